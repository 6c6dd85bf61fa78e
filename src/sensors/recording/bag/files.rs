//! A bag as one run of messages, whatever its container and however many files it is split into.

use super::container::{Container, Filter, Index, Message, inflate};
use super::{mcap_file, ros1_file, sqlite_file};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use voxroam_core::error::{Context, Result, bail};

const ZSTD_MAGIC: &[u8] = b"\x28\xB5\x2F\xFD";

/// The files of a bag, in order.
pub(super) struct Files {
    paths: Vec<PathBuf>,
    /// Several cursors may meet the same damage.
    warned: Vec<AtomicBool>,
}

/// A file's first bytes.
pub(super) fn magic(path: &Path) -> Result<Vec<u8>> {
    if !path.is_file() {
        bail!("{} is not a file or a folder. A recording is read more than once", path.display());
    }
    let mut magic = Vec::new();
    File::open(path).and_then(|file| file.take(16).read_to_end(&mut magic)).context(|| path.display())?;
    Ok(magic)
}

/// None for an index that would cost as much as reading the file.
fn open(path: &Path, for_index: bool) -> Result<Option<Box<dyn Container>>> {
    let (magic, file) = (magic(path)?, File::open(path).context(|| "cannot be opened")?);
    Ok(Some(if magic.starts_with(mcap::MAGIC) {
        Box::new(mcap_file::Reader::new(file))
    } else if magic.starts_with(ros1_file::MAGIC) {
        Box::new(ros1_file::Reader::new(file)?)
    } else if magic.starts_with(sqlite_file::MAGIC) {
        Box::new(sqlite_file::Reader::new(path)?)
    } else if magic.starts_with(ZSTD_MAGIC) && for_index {
        return Ok(None);
    } else if magic.starts_with(ZSTD_MAGIC) {
        let (mut unpacked, mut inner) = (zstd::Decoder::new(file).context(|| "zstd")?, [0; 16]);
        unpacked.read_exact(&mut inner).context(|| "zstd")?;
        let whole = std::io::Cursor::new(inner).chain(unpacked);
        match inner.starts_with(sqlite_file::MAGIC) {
            true => Box::new(sqlite_file::Reader::unpack(whole)?),
            false => Box::new(mcap_file::Reader::streaming(Box::new(whole))),
        }
    } else if magic.is_empty() {
        bail!("the file is empty")
    } else {
        bail!("not an MCAP, SQLite or ROS 1 (version 2.0) bag")
    }))
}

impl Files {
    pub(super) fn new(paths: Vec<PathBuf>) -> Arc<Self> {
        Arc::new(Self { warned: paths.iter().map(|_| AtomicBool::new(false)).collect(), paths })
    }

    /// The indexes of all files in a row, if all have one.
    pub(super) fn index(&self) -> Option<Index> {
        let indexes = self.paths.iter().map(|path| open(path, true).ok()??.index());
        Some(indexes.collect::<Option<Vec<_>>>()?.concat())
    }
}

/// A place in a bag.
pub(super) struct Cursor {
    files: Arc<Files>,
    part: usize,
    container: Option<Box<dyn Container>>,
    /// Whether any message has been read. Damage before that is an error, and after it the end of a file.
    begun: bool,
}

impl Cursor {
    pub(super) fn new(files: &Arc<Files>) -> Self {
        Self { files: files.clone(), part: 0, container: None, begun: false }
    }

    /// A cursor for a bag whose start is known to be good.
    pub(super) fn resumed(files: &Arc<Files>) -> Self {
        Self { begun: true, ..Self::new(files) }
    }

    pub(super) fn next(&mut self, wanted: Filter) -> Result<Option<Message>> {
        while self.part < self.files.paths.len() {
            match self.next_in_part(wanted) {
                Ok(Some(message)) => {
                    self.begun = true;
                    return Ok(Some(message));
                }
                Ok(None) => {}
                Err(fault) => {
                    let path = self.files.paths[self.part].display();
                    if !self.begun {
                        bail!("{path}: {fault}");
                    }
                    if !self.files.warned[self.part].swap(true, Ordering::Relaxed) {
                        log::warn!("{path}: {fault}. It is read up to there");
                    }
                }
            }
            (self.part, self.container) = (self.part + 1, None);
        }
        Ok(None)
    }

    fn next_in_part(&mut self, wanted: Filter) -> Result<Option<Message>> {
        if self.container.is_none() {
            self.container = open(&self.files.paths[self.part], false)?;
        }
        let Some(container) = &mut self.container else { return Ok(None) };
        let Some(mut message) = container.next(wanted)? else { return Ok(None) };
        // rosbag2 can compress each message, and no CDR starts like this.
        if message.topic.cdr && message.data.starts_with(ZSTD_MAGIC) {
            let packed = std::mem::take(&mut message.data);
            inflate(zstd::Decoder::with_buffer(&packed[..]).context(|| "zstd")?, &mut message.data)?;
        }
        Ok(Some(message))
    }
}
