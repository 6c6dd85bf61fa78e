//! Opens a map for writing, appends to its log, and syncs it from a thread of its own.

use super::folder::{self, LOG};
use super::outage::{Health, Role};
use super::reader::Survey;
use super::scan::Layout;
use super::segment::{FORMAT, Kind};
use super::state::Stored;
use super::tail::{Tail, lock, not_storing, sync};
use super::{Archive, MapReader, codec, format};
use std::fs::{self, File};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, ErrorKind, Result, bail};
use voxroam_core::model::{Keyframe, Record};

/// With a sync that itself takes a second, a power cut still costs under two.
const SYNC_PERIOD: Duration = Duration::from_millis(500);
/// After a failure, the disk is tried again once in this many periods.
const RETRY_PERIODS: usize = 4;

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
pub struct MapWriter {
    tail: Arc<Mutex<Tail>>,
    archive: Archive,
    health: Health,
    syncer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    _lock: File,
}

impl MapWriter {
    /// `quota` bounds the bytes of the whole folder. The first record appended should be a `Record::Session`.
    ///
    /// Also returns what the map held before, so that nobody need verify the log again. The two share one archive.
    pub fn open(map: &Path, mode: Mode, quota: Option<u64>) -> Result<(Self, MapReader)> {
        Self::open_as(map, mode, quota, fastrand::u64(..))
    }

    /// `identity` is for a map that has none yet.
    pub(crate) fn open_as(map: &Path, mode: Mode, quota: Option<u64>, identity: u64) -> Result<(Self, MapReader)> {
        let lock = prepare(map, mode)?;
        let Survey { state, layout, .. } = Survey::quick(map, Layout::read(map)?)?;
        let _ = fs::remove_file(map.join(folder::SUSPECT));
        let identity = layout.identity.unwrap_or(identity);
        let archive = Archive::new(layout.log.clone(), identity, &state, layout.bytes, quota);
        archive.note_damage_in_the_folder();
        let tail = Arc::new(Mutex::new(Tail::after(&layout, archive.clone(), FORMAT)?));
        let (stop, stopped) = mpsc::channel();
        let health = Health::default();
        let (shared, watched) = (tail.clone(), health.clone());
        let syncer = thread::Builder::new().name("log sync".into()).spawn(move || {
            let (mut wait, mut periods) = (SYNC_PERIOD, 0usize);
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                periods += 1;
                watched.time(|| {
                    sync(&shared);
                    if periods.is_multiple_of(RETRY_PERIODS) {
                        super::tail::lock(&shared).resume();
                    }
                });
                wait = SYNC_PERIOD.saturating_sub(start.elapsed());
            }
        });
        let syncer = syncer.context_as(ErrorKind::OutOfMemory, || "starting the thread that syncs the log")?;
        let stored = MapReader::new(state, layout, archive.clone());
        Ok((Self { tail, archive, health, syncer: Some((stop, syncer)), _lock: lock }, stored))
    }

    /// For a live map. From now on no disk error is returned before the end. Instead the writer [is full](Self::is_full)
    /// until the disk is back, and then stores what it was given meanwhile.
    pub fn outlive_failures(&self) -> Health {
        lock(&self.tail).outlive_failures(&self.health);
        self.health.clone()
    }

    pub fn append(&self, record: &Record) -> Result<()> {
        append(&self.tail, record).map(drop)
    }

    /// For a copy, whose caller has its own words for running out of room.
    pub fn keep_quiet(&self) {
        lock(&self.tail).is_quiet = true;
    }

    /// For adding records from other threads.
    pub fn appender(&self) -> Appender {
        Appender(Arc::downgrade(&self.tail))
    }

    /// Stores a keyframe. It counts once a placement for it follows in the same session.
    pub fn append_keyframe(&self, keyframe: &Keyframe) -> Result<()> {
        if self.has_stopped() {
            self.archive.keep(Arc::new(keyframe.clone()));
            return Ok(());
        }
        let view = codec::encode(keyframe)
            .context_as(ErrorKind::Internal, || format!("storing keyframe {}", keyframe.id.0))?;
        let mut tail = lock(&self.tail);
        let features = tail.append(Kind::Features, &codec::encode_features(keyframe), Role::Other)?;
        if let Some(view) = tail.append(Kind::View, &view, Role::ViewOf(keyframe.id))? {
            self.archive.insert(keyframe, Stored { view, features });
        }
        Ok(())
    }

    /// Whether the disk or the quota has run out. Appends then succeed, and store nothing. A live map is
    /// also full for as long as its disk has failed or stalled.
    pub fn is_full(&self) -> bool {
        let tail = lock(&self.tail);
        tail.full || tail.is_live() && self.health.problem().is_some()
    }

    /// Whether it is full for good, and not just until the disk is back.
    pub fn has_stopped(&self) -> bool {
        lock(&self.tail).full
    }

    pub fn archive(&self) -> Archive {
        self.archive.clone()
    }

    /// Puts everything on the disk, and releases the map.
    pub fn finish(mut self) -> Result<()> {
        self.close()
    }

    /// Syncs, then runs `work` while no further sync completes. Returns how much of the segment was synced.
    #[cfg(test)]
    pub(crate) fn sync_then_stall<T>(&mut self, work: impl FnOnce(&Self) -> T) -> (usize, T) {
        let (stop, syncer) = self.syncer.take().unwrap();
        drop(stop);
        syncer.join().unwrap();
        let synced = lock(&self.tail).end.offset as usize;
        sync(&self.tail);
        (synced, work(self))
    }

    pub(crate) fn tail(&self) -> std::sync::MutexGuard<'_, Tail> {
        lock(&self.tail)
    }

    fn close(&mut self) -> Result<()> {
        let Some((stop, syncer)) = self.syncer.take() else { return Ok(()) };
        drop(stop);
        let _ = syncer.join();
        lock(&self.tail).seal()
    }
}

/// Returns whether the record is in the file.
fn append(tail: &Mutex<Tail>, record: &Record) -> Result<bool> {
    let payload = format::encode(record).context_as(ErrorKind::Internal, || "encoding a record")?;
    let role = if matches!(record, Record::Frames(_)) { Role::Poses } else { Role::Other };
    Ok(lock(tail).append(Kind::Record, &payload, role)?.is_some())
}

/// Adds to a log for as long as its writer lasts.
pub struct Appender(Weak<Mutex<Tail>>);

impl Appender {
    /// Unlike the writer, it fails if the record is not stored.
    pub fn append(&self, record: &Record) -> Result<()> {
        let Some(tail) = self.0.upgrade() else { bail!(Stopped: "the map has been closed") };
        lock(&tail).require_storing()?;
        if append(&tail, record)? { Ok(()) } else { Err(not_storing()) }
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
        bail!(AlreadyExists: "{}: a map is a folder, and this is a file. Choose another name", map.display());
    }
    let fresh: Vec<&Path> = map.ancestors().take_while(|path| !path.exists() && *path != Path::new("")).collect();
    let made = fs::create_dir_all(map).and_then(|()| fresh.into_iter().try_for_each(folder::sync_parent));
    made.context(|| format!("{}: cannot make the map's folder", map.display()))?;
    let lock = folder::lock(map)?;
    let log = map.join(LOG);
    match folder::segments(map)? {
        None if folder::names(map).context(|| map.display())?.iter().any(|name| name != "lost+found") => {
            bail!(AlreadyExists: "{}: the folder holds other files and is not a map. Choose a new or empty folder", map.display())
        }
        None => fs::create_dir(&log).and_then(|()| lock.sync_all()).context(|| log.display())?,
        Some(numbers) if numbers.is_empty() || mode == Mode::Resume => {}
        Some(_) if mode == Mode::Create => {
            bail!(AlreadyExists: "{}: a map is already there. Add to it with --resume, or replace it with --overwrite", map.display())
        }
        Some(numbers) => {
            // Refuses a map of a newer format.
            Layout::read(map)?;
            folder::remove_blocks(map).and_then(|()| folder::remove_places(map)).context(|| map.display())?;
            // From the end, so that a sound map is left at every step.
            for path in numbers.iter().rev().map(|&number| folder::segment_path(&log, number)) {
                fs::remove_file(&path).and_then(|()| folder::sync_parent(&path)).context(|| path.display())?;
            }
        }
    }
    // What a compaction that was cut short has left would count against the quota.
    let _ = fs::remove_dir_all(map.join(folder::COMPACTING));
    Ok(lock)
}
