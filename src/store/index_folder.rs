//! The folder in which the place index keeps its files. They are a cache of the log, and count against the quota.

use super::folder::{self, PLACES};
use super::{Archive, MapReader};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Each file is about a range of keyframe numbers.
#[derive(Clone)]
pub struct IndexFolder {
    map: PathBuf,
    archive: Archive,
}

impl IndexFolder {
    /// Only the holder of the map's lock may change anything through it.
    pub fn of(map: &Path, stored: &MapReader) -> Self {
        Self { map: map.to_owned(), archive: stored.archive() }
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// The ranges that have a file, by their starts; of two that start alike, the longer first.
    pub fn ranges(&self) -> Vec<Range<u32>> {
        let range = |name: &String| {
            let (start, end) = name.strip_suffix(".run")?.split_once('-')?;
            Some(start.parse().ok()?..end.parse().ok()?).filter(|range| !range.is_empty() && file_name(range) == *name)
        };
        let mut ranges: Vec<_> = folder::names(&self.path()).unwrap_or_default().iter().filter_map(range).collect();
        ranges.sort_unstable_by_key(|range| (range.start, std::cmp::Reverse(range.end)));
        ranges
    }

    pub fn open(&self, range: &Range<u32>) -> io::Result<File> {
        File::open(self.path().join(file_name(range)))
    }

    /// Removes every file but those of these ranges, and counts what is left against the quota.
    pub fn keep_only(&self, ranges: &[Range<u32>]) {
        let (kept, mut bytes): (Vec<_>, _) = (ranges.iter().map(file_name).collect(), 0);
        for name in folder::names(&self.path()).unwrap_or_default() {
            let path = self.path().join(&name);
            if kept.contains(&name) || fs::remove_file(&path).is_err() {
                bytes += fs::metadata(path).map_or(0, |found| found.len());
            }
        }
        self.archive.count_index_bytes(bytes as i64);
    }

    /// The bytes that the disk and the quota have left.
    pub fn room(&self) -> u64 {
        self.archive.room(&self.map)
    }

    /// Makes the folder if it is missing.
    pub fn create(&self) -> io::Result<()> {
        match fs::create_dir(self.path()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && self.path().is_dir() => Ok(()),
            made => made.and_then(|()| folder::sync_parent(&self.path())),
        }
    }

    /// Puts a file of exactly `bytes` in place, whole or not at all, once its keyframes are on the disk too.
    pub fn add(&self, range: &Range<u32>, bytes: u64, fill: impl FnOnce(&File) -> io::Result<()>) -> io::Result<File> {
        self.create()?;
        self.archive.count_index_bytes(bytes as i64);
        let path = self.path().join(file_name(range));
        let added = self.archive.sync().and_then(|()| folder::publish(&path, fill)).and_then(|_| File::open(&path));
        added.inspect_err(|_| self.remove(range, bytes))
    }

    pub fn remove(&self, range: &Range<u32>, bytes: u64) {
        // A file that cannot be removed now goes when the map is next opened.
        let _ = fs::remove_file(self.path().join(file_name(range)));
        self.archive.count_index_bytes(-(bytes as i64));
    }

    fn path(&self) -> PathBuf {
        self.map.join(PLACES)
    }
}

fn file_name(range: &Range<u32>) -> String {
    format!("{:08}-{:08}.run", range.start, range.end)
}
