//! Tells a bag from other recordings, and puts its files in order.

use super::files::magic;
use super::{ros1_file, sqlite_file};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};

const EXTENSIONS: [&str; 6] = [".mcap", ".db3", ".bag", ".mcap.zstd", ".db3.zstd", ".bag.active"];

/// A file of a split bag. They sort in the order of recording.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    series: String,
    number: Option<u32>,
    stem: String,
    file: PathBuf,
}

/// The bag that a path names, as a file or a folder. None if it is something else.
pub(in crate::recording) fn find(path: &Path) -> Result<Option<Vec<PathBuf>>> {
    let stem = |path: &Path| {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        let stem = EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension))?;
        (!name.starts_with('.')).then(|| stem.to_owned())
    };
    if !path.is_dir() {
        if let Some(folder) = path.parent().filter(|_| path.ends_with("metadata.yaml")) {
            return find(&Path::new(".").join(folder));
        }
        let magic = magic(path)?;
        let known = [mcap::MAGIC, ros1_file::MAGIC, sqlite_file::MAGIC].iter().any(|known| magic.starts_with(known));
        return Ok((known || stem(path).is_some()).then(|| vec![path.to_owned()]));
    }
    if path.join("depth.txt").exists() {
        return Ok(None);
    }
    let mut parts = Vec::new();
    for entry in path.read_dir().context(|| path.display())? {
        let file = entry.context(|| path.display())?.path();
        if let Some(stem) = stem(&file).filter(|_| file.is_file()) {
            // ROS 1 puts the time into each part's name, before its number.
            let series = stem.trim_end_matches(|c: char| c.is_ascii_digit() || matches!(c, '-' | '_')).to_owned();
            let number = stem.rsplit_once('_').and_then(|(_, number)| number.parse().ok());
            parts.push(Part { series, number, stem, file });
        }
    }
    parts.sort();
    // A power cut while a part was being compressed leaves it twice, and the plain one sorts first.
    parts.dedup_by(|b, a| a.stem == b.stem && b.file.extension().is_some_and(|extension| extension == "zstd"));
    for (a, b) in parts.iter().zip(parts.iter().skip(1)) {
        if a.series != b.series || a.number.is_none() || a.number == b.number {
            let (a, b) = (a.file.display(), b.file.display());
            bail!("{a} and {b} are not numbered parts of one bag. Name the file to read");
        }
    }
    Ok((!parts.is_empty()).then(|| parts.into_iter().map(|part| part.file).collect()))
}
