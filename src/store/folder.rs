//! The files of a map's folder, its one-writer lock, and the durable replacement of a file.

use rustix::fs::{CWD, RenameFlags};
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use voxroam_core::error::{self, Context, Result, bail};

pub const LOG: &str = "log";
pub const BLOCKS: &str = "blocks.bin";
pub const CHECKPOINT: &str = "blocks.index";
/// The folder of the place index.
pub const PLACES: &str = "places";
/// The map in which a compacted log is put together.
pub(crate) const COMPACTING: &str = "compacting.part";
/// An empty file, left by a writer that could not read a keyframe. The next opening then verifies the whole log.
pub(crate) const SUSPECT: &str = "suspect";
/// The extension of a file that is still being written, and means nothing until it is renamed.
pub const UNFINISHED: &str = "part";

pub fn segment_name(number: u32) -> String {
    format!("{number:08}.vxlog")
}

/// The number of the segment with this file name, if it is one.
pub fn segment_number(name: &str) -> Option<u32> {
    name.strip_suffix(".vxlog")?.parse().ok().filter(|&number| segment_name(number) == name)
}

pub fn segment_path(log: &Path, number: u32) -> PathBuf {
    log.join(segment_name(number))
}

/// The numbers of a map's segments, rising. None if the folder is not a map. A map whose creation was cut short
/// has no segment.
pub fn segments(map: &Path) -> Result<Option<Vec<u32>>> {
    let log = map.join(LOG);
    let names = match names(&log) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
        other => other.context(|| log.display())?,
    };
    let mut numbers: Vec<u32> = names.iter().filter_map(|name| segment_number(name)).collect();
    numbers.sort_unstable();
    let foreign = numbers.is_empty() && names.iter().any(|name| !name.ends_with(UNFINISHED));
    Ok((!foreign).then_some(numbers))
}

/// As [`segments`], for a folder that has to be a map.
pub fn require_map(map: &Path) -> Result<Vec<u32>> {
    match segments(map)? {
        Some(numbers) => Ok(numbers),
        None if !map.exists() => {
            bail!(NotFound: "{}: no such map. `voxroam map RECORDING --out MAP` makes one", map.display())
        }
        None => bail!("{}: not a map, as it has no {LOG}/*.vxlog. Give the folder that --out named", map.display()),
    }
}

pub(crate) fn names(folder: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}

/// Takes the writer's lock, which lasts until the returned handle is closed or the process ends.
pub fn lock(map: &Path) -> Result<File> {
    let folder = File::open(map).context(|| map.display())?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => {
            bail!(Busy: "{}: another process is writing this map. Stop it first, or choose another folder", map.display())
        }
        Err(TryLockError::Error(cause)) => bail!(Io: "{}: cannot lock the map: {cause}", map.display()),
    }
}

/// Makes the creation, renaming or removal of `path` survive a power cut.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()
}

/// Puts a file at `path` whole or not at all, whenever the power fails. Returns it, still open for writing.
pub(crate) fn publish(path: &Path, fill: impl FnOnce(&File) -> io::Result<()>) -> io::Result<File> {
    let draft = path.with_extension(UNFINISHED);
    let file = File::create(&draft)?;
    if let Err(error) = fill(&file).and_then(|()| file.sync_all()) {
        let _ = fs::remove_file(&draft);
        return Err(error);
    }
    fs::rename(&draft, path)?;
    sync_parent(path)?;
    Ok(file)
}

/// Swaps the logs of two maps in one step, so that each is a whole map whenever the power fails.
pub fn exchange_logs(map: &Path, other: &Path) -> Result<()> {
    remove_blocks(map).and_then(|()| remove_places(map)).context(|| map.display())?;
    exchange(map, other)?;
    sync_parent(&map.join(LOG)).context(|| map.display())
}

/// The swap alone.
pub(crate) fn exchange(map: &Path, other: &Path) -> Result<()> {
    let log = map.join(LOG);
    rustix::fs::renameat_with(CWD, &log, CWD, other.join(LOG), RenameFlags::EXCHANGE)
        .context(|| format!("{}: this file system cannot replace the log in one step, so it stays", log.display()))
}

pub(crate) fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

pub(crate) fn blocks_size(map: &Path) -> u64 {
    [BLOCKS, CHECKPOINT].iter().filter_map(|name| fs::metadata(map.join(name)).ok()).map(|found| found.len()).sum()
}

/// Removes the block file and its checkpoint, which the log can rebuild.
pub fn remove_blocks(map: &Path) -> io::Result<()> {
    let checkpoint = map.join(CHECKPOINT);
    [checkpoint.with_extension(UNFINISHED), checkpoint, map.join(BLOCKS)].iter().try_for_each(|f| remove_if_present(f))
}

/// Removes the place index, which the log can rebuild.
pub fn remove_places(map: &Path) -> io::Result<()> {
    match fs::remove_dir_all(map.join(PLACES)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// On the disk that holds `path`. Without limit if the system does not say.
pub(crate) fn free_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

pub fn is_out_of_space(error: &io::Error) -> bool {
    error::ErrorKind::of_io(error) == error::ErrorKind::DiskFull
}
