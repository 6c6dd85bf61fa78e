//! A bag as one run of messages, whatever its container and however many files it is split into.

use super::{mcap_file, ros1_file, sqlite_file};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use voxroam_core::error::{Context, Result, bail};

/// Bytes in a message or a chunk, before or after decompression. A 4K colour image is 25 MB.
pub(super) const MAX_RECORD: usize = 128 << 20;
/// Topics in a file. A whole robot has a few hundred.
pub(super) const MAX_TOPICS: usize = 10_000;
const ZSTD_MAGIC: &[u8] = b"\x28\xB5\x2F\xFD";

/// The message types that are of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Image,
    CompressedImage,
    CameraInfo,
    Imu,
    StaticTransforms,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Topic {
    pub name: String,
    pub kind: Kind,
    /// Serialised as ROS 2's CDR, and not as ROS 1 does it.
    pub cdr: bool,
}

impl Topic {
    /// None for a topic that is of no use.
    pub(super) fn new(name: &str, message_type: &str, serialisation: &str) -> Option<Arc<Self>> {
        let kind = match message_type.replace("/msg/", "/").as_str() {
            "sensor_msgs/Image" => Kind::Image,
            "sensor_msgs/CompressedImage" => Kind::CompressedImage,
            "sensor_msgs/CameraInfo" => Kind::CameraInfo,
            "sensor_msgs/Imu" => Kind::Imu,
            "tf2_msgs/TFMessage" | "tf/tfMessage" if name.ends_with("tf_static") => Kind::StaticTransforms,
            _ => return None,
        };
        let name = format!("/{}", name.trim_start_matches('/'));
        (matches!(serialisation, "cdr" | "ros1") && name.len() < 1024)
            .then(|| Arc::new(Self { name, kind, cdr: serialisation == "cdr" }))
    }
}

pub(super) struct Message {
    pub topic: Arc<Topic>,
    /// When the recorder got it, in nanoseconds. Only its differences are used.
    pub logged: i64,
    pub data: Vec<u8>,
}

/// Each useful topic of a file, with its number of messages.
pub(super) type Index = Vec<(Arc<Topic>, u64)>;
pub(super) type Filter<'a> = &'a dyn Fn(&Topic) -> bool;

/// One file of a bag.
pub(super) trait Container: Send {
    /// The next message on a `wanted` topic, in the file's order.
    fn next(&mut self, wanted: Filter) -> Result<Option<Message>>;

    /// The file's index, if that is whole. It spends the reader.
    fn index(self: Box<Self>) -> Option<Index>;
}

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

/// Appends all that `source` gives, even if it then fails, up to the limit on records.
pub(super) fn inflate(source: impl Read, out: &mut Vec<u8>) -> Result<()> {
    source.take(MAX_RECORD as u64 + 1).read_to_end(out).context(|| "decompressing")?;
    check_length(out.len() as u64)
}

pub(super) fn check_length(bytes: u64) -> Result<()> {
    if bytes > MAX_RECORD as u64 {
        bail!("a record is over the limit of {} MiB", MAX_RECORD >> 20);
    }
    Ok(())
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
