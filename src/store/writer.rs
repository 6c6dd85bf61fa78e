//! Appends to a map's log, and syncs it from a thread of its own.
//!
//! No byte of a segment is ever rewritten: each run starts a new segment, whose header says where the last one
//! ends. A copy of the log can therefore be brought up to date by fetching only what it lacks.

use super::folder::{self, LOG};
use super::reader::Survey;
use super::scan::Layout;
use super::segment::{self, ENTRY_HEAD_BYTES, HEADER_BYTES, Header, Kind, Location, MAX_PAYLOAD};
use super::state::Stored;
use super::{Archive, MapState, codec};
use crate::error::{Context, Error, Result, bail};
use crate::model::{Keyframe, Record};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// With a sync that itself takes a second, a power cut still costs under two.
const SYNC_PERIOD: Duration = Duration::from_millis(500);
/// Keeps files small enough for any file system and copying tool.
const SEGMENT_BYTES: u64 = 64 << 20;
/// Quota kept back for a segment's header and the marks that close the log.
const CLOSING_BYTES: u64 = 128;

/// What to do about a map that is already in the folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Refuse it.
    Create,
    /// Remove it, and nothing else in the folder.
    Overwrite,
    /// Add to it. If there is none, make one.
    Resume,
}

/// The one writer of a map. Dropping it syncs the log too, but cannot report a failure.
pub(crate) struct MapWriter {
    tail: Arc<Mutex<Tail>>,
    archive: Archive,
    syncer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    _lock: File,
}

impl MapWriter {
    /// `quota` bounds the bytes of the whole folder. The first record appended should be a `Record::Session`.
    pub(crate) fn open(map: &Path, mode: Mode, quota: Option<u64>) -> Result<(Self, MapState)> {
        let lock = prepare(map, mode)?;
        let Survey { state, layout, .. } = Survey::of_sound(map)?;
        let identity = layout.identity.unwrap_or_else(|| fastrand::u64(..));
        let archive = Archive::new(layout.log.clone(), identity, &state, layout.bytes, quota);
        let tail = Arc::new(Mutex::new(Tail::after(&layout, archive.clone())?));
        let ((stop, stopped), shared) = (mpsc::channel(), tail.clone());
        let syncer = thread::Builder::new().name("log sync".into()).spawn(move || {
            let mut wait = SYNC_PERIOD;
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                sync(&shared);
                wait = SYNC_PERIOD.saturating_sub(start.elapsed());
            }
        });
        let syncer = syncer.context(|| "starting the thread that syncs the log")?;
        Ok((Self { tail, archive, syncer: Some((stop, syncer)), _lock: lock }, state))
    }

    pub(crate) fn append(&self, record: &Record) -> Result<()> {
        let payload = postcard::to_stdvec(record).context(|| "encoding a record")?;
        lock(&self.tail).append(Kind::Record, &payload).map(drop)
    }

    /// Stores a keyframe. It counts once a placement for it follows in the same session.
    pub(crate) fn append_keyframe(&self, keyframe: &Keyframe) -> Result<()> {
        if self.is_full() {
            return Ok(());
        }
        let view = codec::encode(keyframe).context(|| format!("storing keyframe {}", keyframe.id.0))?;
        let mut tail = lock(&self.tail);
        let features = tail.append(Kind::Features, &codec::encode_features(keyframe))?;
        if let Some(view) = tail.append(Kind::View, &view)? {
            self.archive.insert(keyframe, Stored { view, features });
        }
        Ok(())
    }

    /// Whether the disk or the quota has run out. Appends then succeed, and store nothing.
    pub(crate) fn is_full(&self) -> bool {
        lock(&self.tail).full
    }

    pub(crate) fn archive(&self) -> Archive {
        self.archive.clone()
    }

    /// Puts everything on the disk, and releases the map.
    pub(crate) fn finish(mut self) -> Result<()> {
        self.close()
    }

    /// Syncs, then runs `work` while no further sync completes. Returns how much of the segment was synced.
    #[cfg(test)]
    pub(super) fn sync_then_stall<T>(&mut self, work: impl FnOnce(&Self) -> T) -> (usize, T) {
        let (stop, syncer) = self.syncer.take().unwrap();
        drop(stop);
        syncer.join().unwrap();
        let synced = lock(&self.tail).end.offset as usize;
        sync(&self.tail);
        (synced, work(self))
    }

    fn close(&mut self) -> Result<()> {
        let Some((stop, syncer)) = self.syncer.take() else { return Ok(()) };
        drop(stop);
        let _ = syncer.join();
        lock(&self.tail).seal()
    }
}

impl Drop for MapWriter {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("{error}");
        }
    }
}

/// Makes the folder ready for writing as `mode` asks, and locks it.
fn prepare(map: &Path, mode: Mode) -> Result<File> {
    if map.exists() && !map.is_dir() {
        bail!("{}: a map is a folder, and this is a file. Choose another name", map.display());
    }
    let fresh: Vec<&Path> = map.ancestors().take_while(|path| !path.exists() && *path != Path::new("")).collect();
    let made = fs::create_dir_all(map).and_then(|()| fresh.into_iter().try_for_each(folder::sync_parent));
    made.context(|| format!("{}: cannot make the map's folder", map.display()))?;
    let (lock, log) = (folder::lock(map)?, map.join(LOG));
    match folder::segments(map)? {
        None if folder::names(map).context(|| map.display())?.iter().any(|name| name != "lost+found") => {
            bail!("{}: the folder holds other files and is not a map. Choose a new or empty folder", map.display())
        }
        None => fs::create_dir(&log).and_then(|()| lock.sync_all()).context(|| log.display())?,
        Some(numbers) if numbers.is_empty() || mode == Mode::Resume => {}
        Some(_) if mode == Mode::Create => {
            bail!("{}: a map is already there. Add to it with --resume, or replace it with --overwrite", map.display())
        }
        Some(numbers) => {
            Layout::read(map)?;
            folder::remove_blocks(map).context(|| map.display())?;
            // From the end, so that a sound map is left at every step.
            for path in numbers.iter().rev().map(|&number| folder::segment_path(&log, number)) {
                fs::remove_file(&path).and_then(|()| folder::sync_parent(&path)).context(|| path.display())?;
            }
        }
    }
    Ok(lock)
}

fn lock(tail: &Mutex<Tail>) -> MutexGuard<'_, Tail> {
    tail.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Syncs without holding up appends, then leaves a mark that says how far the sync reached.
fn sync(tail: &Mutex<Tail>) {
    let (file, reached) = {
        let mut tail = lock(tail);
        let (true, Some(file)) = (std::mem::take(&mut tail.dirty), tail.file.clone()) else { return };
        (file, tail.end)
    };
    let synced = file.sync_data();
    let mut tail = lock(tail);
    match synced {
        Ok(()) if tail.end.segment == reached.segment => drop(tail.write(Kind::Mark, &reached.offset.to_le_bytes())),
        Ok(()) => {}
        Err(error) => tail.fail(&error),
    }
}

/// The end of the log.
pub(super) struct Tail {
    log: PathBuf,
    archive: Archive,
    /// None if there was no room to begin a segment.
    file: Option<Arc<File>>,
    end: Location,
    /// Whether anything but a mark awaits a sync.
    dirty: bool,
    full: bool,
    /// Set by a failed write or sync. The file's end is then in doubt, so not even a mark may follow.
    stuck: bool,
    failure: Option<Error>,
    entry: Vec<u8>,
}

impl Tail {
    /// Begins a segment after those of `layout`.
    pub(super) fn after(layout: &Layout, archive: Archive) -> Result<Self> {
        let (log, end, entry) = (layout.log.clone(), Location::default(), Vec::new());
        let mut tail =
            Self { log, archive, file: None, end, dirty: false, full: false, stuck: false, failure: None, entry };
        let last = layout.extents.last();
        if last.is_some() && tail.archive.quota_left() < CLOSING_BYTES {
            tail.stop("the map has reached its disk quota");
            return Ok(tail);
        }
        let previous = last.map(|last| Location { segment: last.number, offset: last.end });
        let mut begun = tail.begin_segment(previous);
        if begun.as_ref().is_err_and(folder::is_out_of_space)
            && let Some(map) = layout.log.parent()
        {
            begun = folder::remove_blocks(map).and_then(|()| tail.begin_segment(previous));
        }
        match begun {
            Err(error) if last.is_some() && folder::is_out_of_space(&error) => tail.fail(&error),
            other => other.context(|| format!("{}: cannot write the log", layout.log.display()))?,
        }
        Ok(tail)
    }

    /// The new header vouches for the previous segment, which is therefore synced first.
    fn begin_segment(&mut self, previous: Option<Location>) -> io::Result<()> {
        if let Some(previous) = previous {
            File::open(folder::segment_path(&self.log, previous.segment))?.sync_data()?;
        }
        let (number, previous_length) = previous.map_or((0, 0), |end| (end.segment.saturating_add(1), end.offset));
        let header = Header { number, identity: self.archive.identity(), previous_length }.encode();
        let file = folder::publish(&folder::segment_path(&self.log, number), |mut file| file.write_all(&header))?;
        (self.file, self.end) = (Some(Arc::new(file)), Location { segment: number, offset: HEADER_BYTES as u64 });
        self.archive.count_bytes(HEADER_BYTES as u64);
        Ok(())
    }

    /// Returns where the entry went, or None if the log is full.
    pub(super) fn append(&mut self, kind: Kind, payload: &[u8]) -> Result<Option<Location>> {
        if payload.len() > MAX_PAYLOAD {
            bail!("{}: a record of {} bytes is too large for the log", self.log.display(), payload.len());
        }
        if (ENTRY_HEAD_BYTES + payload.len()) as u64 + CLOSING_BYTES > self.archive.quota_left() {
            self.stop("the map has reached its disk quota");
        }
        if !self.full && !self.stuck && self.end.offset >= SEGMENT_BYTES {
            self.begin_segment(Some(self.end)).unwrap_or_else(|error| self.fail(&error));
        }
        let at = if self.full { None } else { self.write(kind, payload) };
        self.dirty |= at.is_some();
        self.failure.clone().map_or(Ok(at), Err)
    }

    /// Syncs everything, and then a last mark, so that any later loss is known for damage.
    pub(super) fn seal(&mut self) -> Result<()> {
        if let Some(file) = self.file.clone() {
            let marked = file.sync_data().map(|()| self.write(Kind::Mark, &self.end.offset.to_le_bytes()));
            marked.and_then(|_| file.sync_data()).unwrap_or_else(|error| self.fail(&error));
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn write(&mut self, kind: Kind, payload: &[u8]) -> Option<Location> {
        let (file, at) = (self.file.as_ref().filter(|_| !self.stuck)?, self.end);
        segment::encode_entry(kind, payload, at, segment::salt(self.archive.identity()), &mut self.entry);
        file.write_all_at(&self.entry, at.offset).map_err(|error| self.fail(&error)).ok()?;
        self.end.offset += self.entry.len() as u64;
        self.archive.count_bytes(self.entry.len() as u64);
        Some(at)
    }

    fn fail(&mut self, error: &io::Error) {
        self.stuck = true;
        if folder::is_out_of_space(error) {
            self.stop("the disk is full");
        } else {
            let message = format!("{}: cannot write the log: {error}. Check the disk", self.log.display());
            self.failure.get_or_insert(Error::new(message));
        }
    }

    fn stop(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.full, true) {
            let map = self.log.parent().unwrap_or(&self.log).display();
            log::warn!("{map}: {cause}. The map is sound but grows no more; tracking goes on. Make room, then resume");
        }
    }
}
