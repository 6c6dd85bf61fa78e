//! Keeps a board's timings in a file. If that is missing, stale, damaged or cannot be written, they are taken again.

use super::Timings;
use crate::Task;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The `XDG_CACHE_HOME` of the systemd unit.
const SERVICE: &str = "/var/cache/voxroam";
const FILE: &str = "voxroam/kernels.json";
/// Several times what is ever written.
const MOST_BYTES: u64 = 16 << 10;

/// The service's file, so that `doctor` shows what the service does; then the user's own, which is all that a
/// rehearsal has.
pub(super) fn files(is_rehearsal: bool) -> Vec<PathBuf> {
    let folder = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|folder| folder.is_absolute());
    let own = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
    (!is_rehearsal).then(|| SERVICE.into()).into_iter().chain(own).map(|folder: PathBuf| folder.join(FILE)).collect()
}

pub(super) fn load(files: &[PathBuf], key: &str) -> Option<Timings> {
    let read = |file: &PathBuf| {
        fs::metadata(file).ok().filter(|about| about.is_file() && about.len() <= MOST_BYTES)?;
        serde_json::from_slice::<Timings>(&fs::read(file).ok()?).ok()
    };
    let is_sound = |timings: &Timings| {
        let mut costs = timings.tasks.iter().flat_map(|timed| timed.on_gpu.into_iter().chain([timed.on_cpu]));
        timings.tasks.map(|timed| timed.task) == Task::ALL && costs.all(|cost| cost.cpu_ms.min(cost.wall_ms) >= 0.0)
    };
    files.iter().filter_map(read).find(|timings| timings.key == key && is_sound(timings))
}

pub(super) fn save(files: &[PathBuf], timings: &Timings) {
    if let Some(file) = files.last()
        && let Err(cause) = replace(file, timings)
    {
        log::warn!("{}: {cause}. The kernels will be timed again at the next start", file.display());
    }
}

/// A reader, or a power cut, finds either the old file or the new one.
fn replace(file: &Path, timings: &Timings) -> io::Result<()> {
    let folder = file.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let mut new = tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o644)).tempfile_in(folder)?;
    new.write_all(&serde_json::to_vec_pretty(timings)?)?;
    new.as_file().sync_all()?;
    new.persist(file)?;
    Ok(())
}
