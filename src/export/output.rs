//! Output files that appear whole or not at all.

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};
use voxroam_store::folder;

const DESCRIPTORS: &str = "/proc/self/fd";

/// Finds out before any long work whether the outputs can be written, and that none would replace another or a
/// file of the map.
pub fn check_paths(map: &Path, paths: &[&Path]) -> Result<()> {
    let map = resolve(map);
    let mut targets = Vec::new();
    for path in paths.iter().filter(|path| !is_stream(path)) {
        let target = resolve(path);
        if [folder::LOG, folder::BLOCKS, folder::CHECKPOINT, folder::PLACES]
            .iter()
            .any(|own| target.starts_with(map.join(own)))
        {
            bail!("{}: that place belongs to the map itself. Choose another", path.display());
        }
        if targets.contains(&target) {
            bail!("{}: two outputs would go to this one file. Give each its own name", path.display());
        }
        Output::create(path)?;
        targets.push(target);
    }
    Ok(())
}

/// Opens a file that is to be read while it grows.
pub fn open_in_place(path: &Path) -> Result<File> {
    let file = if is_stream(path) { File::options().append(true).open(path) } else { File::create(path) };
    file.context(|| format!("{}: cannot write there", path.display()))
}

/// Follows links, so that the file behind one is replaced and not the link.
fn resolve(path: &Path) -> PathBuf {
    let in_folder = || Some(fs::canonicalize(Path::new(".").join(path.parent()?)).ok()?.join(path.file_name()?));
    fs::canonicalize(path).ok().or_else(in_folder).unwrap_or_else(|| path.to_owned())
}

fn is_stream(path: &Path) -> bool {
    // Behind a descriptor there may be a plain file, which the shell has opened and which must stay the same file.
    let descriptor = ["/dev/stdout", "/dev/stderr", "/dev/fd", DESCRIPTORS].iter().any(|own| path.starts_with(own));
    descriptor || fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
}

/// A file in a folder that has no name yet, so that nothing is left if the process is killed.
fn nameless(folder: &Path) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    let file = rustix::fs::open(folder, flags, Mode::from_raw_mode(0o666)).ok();
    file.filter(|_| Path::new(DESCRIPTORS).exists()).map(File::from)
}

/// A file being written without a name, or under another. Until [`Output::commit`], whatever is at its path stays as
/// it was.
pub struct Output {
    path: PathBuf,
    /// The draft's name, and the file that it replaces. None for a pipe or a device, which is written in place.
    draft: Option<(PathBuf, PathBuf)>,
    file: BufWriter<File>,
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        let target = resolve(path);
        let Some(name) = target.file_name().filter(|_| !target.is_dir()) else {
            bail!("{}: this is a folder. Give a file name", path.display());
        };
        let draft = (!is_stream(path)).then(|| {
            let name: String = name.to_string_lossy().chars().take(48).collect();
            (target.with_file_name(format!(".{name}.{:08x}.part", fastrand::u32(..))), target.clone())
        });
        let file = match &draft {
            Some((draft, _)) => draft.parent().and_then(nameless).map_or_else(|| File::create(draft), Ok),
            None => File::options().append(true).open(path),
        };
        let file = file.context(|| format!("{}: cannot write there", path.display()))?;
        Ok(Self { path: path.to_owned(), draft, file: BufWriter::with_capacity(1 << 16, file) })
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).context(|| self.path.display())
    }

    /// A place for bytes that have to wait for a header. It is beside the output, since /tmp may be memory.
    pub(crate) fn spool(&self) -> Result<Spool> {
        let folder = self.draft.as_ref().and_then(|(draft, _)| draft.parent());
        let name = format!(".voxroam.{:016x}.part", fastrand::u64(..));
        let path = folder.map_or_else(std::env::temp_dir, Path::to_owned).join(name);
        let file = File::create_new(&path).and_then(|file| fs::remove_file(&path).map(|()| file));
        Ok(Spool(BufWriter::with_capacity(1 << 16, file.context(|| path.display())?), self.path.clone()))
    }

    pub(crate) fn put_spool(&mut self, Spool(mut spool, _): Spool) -> Result<()> {
        spool
            .rewind()
            .and_then(|()| io::copy(spool.get_mut(), &mut self.file))
            .map(drop)
            .context(|| self.path.display())
    }

    pub fn commit(mut self) -> Result<()> {
        self.publish().context(|| self.path.display())
    }

    fn publish(&mut self) -> io::Result<()> {
        self.file.flush()?;
        if let Some((draft, target)) = &self.draft {
            self.file.get_ref().sync_data()?;
            if !draft.exists() {
                let descriptor = format!("{DESCRIPTORS}/{}", self.file.get_ref().as_raw_fd());
                rustix::fs::linkat(CWD, descriptor, CWD, draft, AtFlags::SYMLINK_FOLLOW)?;
            }
            fs::rename(draft, target)?;
        }
        self.draft = None;
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some((draft, _)) = &self.draft {
            let _ = fs::remove_file(draft);
        }
    }
}

/// A file with no name, and the output that it is for.
pub(crate) struct Spool(BufWriter<File>, PathBuf);

impl Spool {
    pub(crate) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).context(|| self.1.display())
    }
}
