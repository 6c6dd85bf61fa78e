//! The archive that goes with a bug report: a gzipped tar of text files, and a log of all that the sensors sent.
//!
//! The log is a run of events. Each is a line of JSON, `[length, event]`, and then that many bytes.

mod record;
mod replay;

pub(crate) use replay::Replay;

use super::event::Event;
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};

const FOLDER: &str = "voxroam-bundle";
const LOG: &str = "sensors.log";
/// Bytes in an event's line, which may list every mode of several cameras, and in its image.
const LONGEST_LINE: u64 = 4 << 20;
const LARGEST_IMAGE: usize = 64 << 20;
/// Files that are looked through for the log, and the bytes that may come before it.
const MOST_FILES: usize = 1000;
const LATEST_LOG: u64 = 64 << 20;

/// A bundle that is being written.
pub struct Bundle {
    path: PathBuf,
    archive: tar::Builder<GzEncoder<File>>,
}

impl Bundle {
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::create(path).context(|| path.display())?;
        Ok(Self { path: path.into(), archive: tar::Builder::new(GzEncoder::new(file, Compression::default())) })
    }

    pub fn add(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.append(name, bytes.len() as u64, bytes)
    }

    fn append(&mut self, name: &str, length: u64, contents: impl Read) -> Result<()> {
        let mut header = tar::Header::new_gnu();
        header.set_size(length);
        header.set_mode(0o644);
        header.set_mtime(std::time::UNIX_EPOCH.elapsed().map_or(0, |age| age.as_secs()));
        self.archive.append_data(&mut header, format!("{FOLDER}/{name}"), contents).context(|| self.path.display())
    }

    /// Returns its size in bytes.
    pub fn finish(self) -> Result<u64> {
        let file = self.archive.into_inner().and_then(GzEncoder::finish);
        file.and_then(|file| file.sync_all().and(file.metadata()))
            .map(|file| file.len())
            .context(|| self.path.display())
    }

    /// A bundle of nothing but this log.
    #[cfg(any(test, feature = "testing"))]
    pub(super) fn of_log(path: &Path, log: &[u8]) -> Result<u64> {
        let mut bundle = Self::create(path)?;
        bundle.add(LOG, log).and_then(|()| bundle.finish())
    }
}

/// Whether a file is gzipped, as a bundle is and no other recording.
pub(crate) fn is_archive(path: &Path) -> bool {
    let mut magic = [0; 2];
    path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok() && magic == [0x1F, 0x8B]
}

pub(super) fn write_event(log: &mut impl Write, event: &Event, bytes: &[u8]) -> io::Result<()> {
    serde_json::to_writer(&mut *log, &(bytes.len(), event))?;
    log.write_all(b"\n").and_then(|()| log.write_all(bytes))
}

/// A log that is being read.
pub(super) struct Log {
    input: Box<dyn BufRead + Send>,
    line: Vec<u8>,
}

impl Log {
    pub(super) fn new(input: impl BufRead + Send + 'static) -> Self {
        Self { input: Box::new(input), line: Vec::new() }
    }

    fn of_bundle(path: &Path) -> Result<Self> {
        const NO_LOG: &str =
            "it has no sensors.log, so it is not a bundle with sensor data. If it is a recording, unpack it";
        let unpacked = || File::open(path).map(GzDecoder::new).context(|| "opening it");
        let mut archive = tar::Archive::new(unpacked()?.take(LATEST_LOG));
        let files = archive.entries().context(|| "reading it")?.raw(true).take(MOST_FILES);
        let is_log = |file: &tar::Entry<_>| file.path().is_ok_and(|path| path.ends_with(LOG));
        let Some(log) = files.map_while(io::Result::ok).find(is_log) else { bail!("{NO_LOG}") };
        // An entry borrows its archive, so the log is reached once more by its place.
        let mut input = unpacked()?;
        io::copy(&mut (&mut input).take(log.raw_file_position()), &mut io::sink()).context(|| "reading it")?;
        Ok(Self::new(BufReader::new(input.take(log.size()))))
    }

    /// The next event, whose bytes replace those in `bytes`.
    fn next(&mut self, bytes: &mut Vec<u8>) -> Result<Option<Event>> {
        const DAMAGED: &str = "its log is cut off or damaged";
        self.line.clear();
        match (&mut self.input).take(LONGEST_LINE).read_until(b'\n', &mut self.line).context(|| DAMAGED)? as u64 {
            0 => return Ok(None),
            LONGEST_LINE => bail!("a line of its log is over the limit of {} MiB", LONGEST_LINE >> 20),
            _ => {}
        }
        let (length, event): (usize, Event) =
            serde_json::from_slice(&self.line).context(|| format!("{DAMAGED}, or of a newer version"))?;
        if length > LARGEST_IMAGE {
            bail!("an image in its log is over the limit of {} MiB", LARGEST_IMAGE >> 20);
        }
        bytes.clear();
        if (&mut self.input).take(length as u64).read_to_end(bytes).context(|| DAMAGED)? < length {
            bail!("{DAMAGED}");
        }
        Ok(Some(event))
    }
}
