//! The growing end of the log: segments, marks, and what happens when space runs out or the disk fails.
//!
//! No byte of a segment is ever rewritten: each run starts a new segment, whose header says where the last one
//! ends. A copy of the log can therefore be brought up to date by fetching only what it lacks.

use super::outage::{Health, Role, Room, Unsynced};
use super::scan::Layout;
use super::segment::{self, ENTRY_HEAD_BYTES, HEADER_BYTES, Header, Kind, Location, MAX_PAYLOAD};
use super::state::Stored;
use super::{Archive, folder};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};

/// Keeps files small enough for any file system and copying tool.
const SEGMENT_BYTES: u64 = 64 << 20;
/// Quota kept back for a segment's header and the marks that close the log.
const CLOSING_BYTES: u64 = 128;
/// Free space, beyond what is waiting, without which it is not worth resuming on a disk that was full.
const RESUMING_BYTES: u64 = 4 << 20;

pub(crate) fn lock(tail: &Mutex<Tail>) -> MutexGuard<'_, Tail> {
    tail.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn not_storing() -> Error {
    let cause = "nothing can be stored now: the map is at its quota, or its disk is full or has failed";
    Error::of(ErrorKind::DiskFull, cause)
}

/// Syncs without holding up appends, then leaves a mark that says how far the sync reached.
pub(crate) fn sync(tail: &Mutex<Tail>) {
    let (file, reached, entries) = {
        let mut tail = lock(tail);
        if !std::mem::take(&mut tail.dirty) {
            return;
        }
        let Some(file) = tail.file.clone() else { return };
        (file, tail.end, tail.unsynced.as_ref().map_or(0, |unsynced| unsynced.written))
    };
    let synced = file.sync_data();
    let mut tail = lock(tail);
    match synced {
        Ok(()) if tail.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, &file)) => {
            tail.synced = reached.offset;
            tail.unsynced.iter_mut().for_each(|unsynced| unsynced.release(entries));
            tail.mark(reached.offset);
        }
        Ok(()) => {}
        Err(error) => {
            // The kernel has dropped what it could not write, so a later sync of this file would prove nothing.
            tail.file = None;
            tail.fail(&error);
        }
    }
}

/// The end of the log.
pub(crate) struct Tail {
    log: PathBuf,
    archive: Archive,
    format: u32,
    /// None if there was no room to begin a segment, or a sync has failed.
    file: Option<Arc<File>>,
    pub end: Location,
    /// The bytes of the last segment that are known to be on the disk.
    synced: u64,
    /// Set for a live map, whose failures are reported to `health` and not to the caller.
    unsynced: Option<Unsynced>,
    health: Health,
    /// Whether anything but a mark awaits a sync.
    dirty: bool,
    pub full: bool,
    /// Whether becoming full goes without a warning.
    pub is_quiet: bool,
    /// Set by a failed write or sync. The file's end is then in doubt, so not even a mark may follow.
    stuck: bool,
    failure: Option<Error>,
    entry: Vec<u8>,
}

impl Tail {
    /// Begins a segment after those of `layout`.
    pub(crate) fn after(layout: &Layout, archive: Archive, format: u32) -> Result<Self> {
        let last = layout.extents.last();
        let previous = last.map(|last| Location { segment: last.number, offset: last.end });
        let mut tail = Self {
            log: layout.log.clone(),
            archive,
            format,
            file: None,
            end: previous.unwrap_or_default(),
            synced: previous.map_or(0, |end| end.offset),
            unsynced: None,
            health: Health::default(),
            dirty: false,
            full: false,
            is_quiet: false,
            stuck: false,
            failure: None,
            entry: Vec::new(),
        };
        tail.claim_quota(0);
        if last.is_some() && tail.full {
            return Ok(tail);
        }
        match tail.begin_segment(previous) {
            Err(error) if last.is_some() && folder::is_out_of_space(&error) => tail.fail(&error),
            other => other.context(|| format!("{}: cannot write the log", layout.log.display()))?,
        }
        Ok(tail)
    }

    /// From now on, entries are held until they are synced, so that [`Self::resume`] can write them again.
    pub(crate) fn outlive_failures(&mut self, health: &Health) {
        health.watch(self.map().into());
        (self.unsynced, self.health) = (Some(Unsynced::default()), health.clone());
        if self.stuck {
            self.full = false;
            self.health.fail("the disk is full");
        }
    }

    pub(crate) fn require_storing(&self) -> Result<()> {
        if self.full || self.stuck { Err(not_storing()) } else { Ok(()) }
    }

    /// Goes on where another tail has been sealed, whose log has just taken the place of this one's.
    pub(crate) fn take_over(&mut self, other: &mut Self) {
        (self.file, self.end, self.synced, self.dirty) = (other.file.take(), other.end, other.end.offset, false);
        self.unsynced.iter_mut().for_each(|unsynced| unsynced.release(unsynced.written));
        if let Err(error) = folder::sync_parent(&self.log) {
            self.fail(&error);
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.unsynced.is_some()
    }

    /// Swaps the segment for a file on which writes and syncs fail.
    #[cfg(test)]
    pub(crate) fn break_file(&mut self) {
        self.file = File::open("/dev/null").ok().map(Arc::new);
    }

    /// After a failure, begins a new segment where the last sync ended, and writes into it all that came since.
    pub(crate) fn resume(&mut self) {
        let Some(mut unsynced) = self.unsynced.take_if(|_| self.stuck) else { return };
        let previous = Location { offset: self.synced, ..self.end };
        let is_begun = self.may_resume(unsynced.bytes as u64).is_some() && self.begin_segment(Some(previous)).is_ok();
        let mut features = None;
        let waiting = if is_begun { std::mem::take(&mut unsynced) } else { Unsynced::default() };
        (self.unsynced, self.stuck) = (Some(unsynced), !is_begun);
        for (kind, payload, role) in waiting.entries {
            match (kind, role, self.write_and_hold(kind, &payload, role)) {
                (Kind::Features, _, at) => features = at,
                (_, Role::ViewOf(id), Some(view)) => self.archive.locate(id, Stored { view, features }),
                _ => {}
            }
        }
        if !self.stuck {
            self.failure = None;
            self.health.recover();
        }
    }

    /// None unless there is room, and the folder still holds this log as it was left: the disk may have been
    /// swapped, or mounted again and added to by someone else.
    fn may_resume(&self, waiting: u64) -> Option<()> {
        let disk = rustix::fs::statvfs(&self.log).ok()?;
        let layout = Layout::read(self.map()).ok()?;
        let is_ours = layout.identity == Some(self.archive.identity())
            && layout.extents.iter().any(|extent| extent.number == self.end.segment && extent.end >= self.synced)
            && layout
                .extents
                .iter()
                .all(|extent| extent.number <= self.end.segment || extent.end <= HEADER_BYTES as u64);
        (is_ours && disk.f_bavail.saturating_mul(disk.f_frsize) >= waiting + RESUMING_BYTES).then_some(())
    }

    /// The new header vouches for the previous segment, which is therefore synced first.
    fn begin_segment(&mut self, previous: Option<Location>) -> io::Result<()> {
        if let Some(previous) = previous {
            File::open(folder::segment_path(&self.log, previous.segment))?.sync_data()?;
        }
        let (number, previous_length) = previous.map_or((0, 0), |end| (end.segment.saturating_add(1), end.offset));
        let header =
            Header { format: self.format, number, identity: self.archive.identity(), previous_length }.encode();
        let path = folder::segment_path(&self.log, number);
        let file = self.with_room(|| folder::publish(&path, |mut file| file.write_all(&header)))?;
        self.file = Some(Arc::new(file));
        self.end = Location { segment: number, offset: HEADER_BYTES as u64 };
        self.synced = self.end.offset;
        self.unsynced.iter_mut().for_each(|unsynced| unsynced.release(unsynced.written));
        self.archive.count_bytes(HEADER_BYTES as u64);
        Ok(())
    }

    /// Returns where the entry went, or None if the log is full or the entry is only held for later.
    pub(crate) fn append(&mut self, kind: Kind, payload: &[u8], role: Role) -> Result<Option<Location>> {
        if payload.len() > MAX_PAYLOAD {
            bail!(Internal: "{}: a record of {} bytes is too large for the log", self.log.display(), payload.len());
        }
        self.claim_quota((ENTRY_HEAD_BYTES + payload.len()) as u64);
        match self.unsynced.as_ref().map_or(Room::Enough, |unsynced| unsynced.room(role)) {
            Room::Enough => {}
            Room::NotForPoses => return Ok(None),
            Room::None => self.stop("too much is waiting for the disk"),
        }
        if !self.full
            && !self.stuck
            && self.end.offset >= SEGMENT_BYTES
            && let Err(error) = self.begin_segment(Some(self.end))
        {
            self.fail(&error);
        }
        let at = if self.full { None } else { self.write_and_hold(kind, payload, role) };
        self.failure.clone().filter(|_| !self.is_live()).map_or(Ok(at), Err)
    }

    fn write_and_hold(&mut self, kind: Kind, payload: &[u8], role: Role) -> Option<Location> {
        let at = self.write(kind, payload);
        self.dirty |= at.is_some();
        self.unsynced.iter_mut().for_each(|unsynced| unsynced.push(kind, payload, role, at.is_some()));
        at
    }

    /// Syncs everything, and then a last mark, so that any later loss is known for damage.
    pub(crate) fn seal(&mut self) -> Result<()> {
        self.resume();
        if let Some(file) = self.file.clone() {
            let sealed = file.sync_data().and_then(|()| {
                self.mark(self.end.offset);
                file.sync_data()
            });
            if let Err(error) = sealed {
                self.fail(&error);
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// States that so many bytes of this segment are on the disk.
    fn mark(&mut self, synced: u64) {
        self.write(Kind::Mark, &synced.to_le_bytes());
    }

    fn write(&mut self, kind: Kind, payload: &[u8]) -> Option<Location> {
        let (file, at) = (self.file.as_ref().filter(|_| !self.stuck)?, self.end);
        segment::encode_entry(kind, payload, at, segment::salt(self.archive.identity()), &mut self.entry);
        if let Err(error) = self.with_room(|| file.write_all_at(&self.entry, at.offset)) {
            self.fail(&error);
            return None;
        }
        self.end.offset += self.entry.len() as u64;
        self.archive.count_bytes(self.entry.len() as u64);
        Some(at)
    }

    pub(crate) fn map(&self) -> &Path {
        self.log.parent().unwrap_or(&self.log)
    }

    /// Stops the log unless the quota has room for it to grow by `bytes`. A running volume gives way long before,
    /// so a block file that has to go here was left by an earlier run.
    fn claim_quota(&mut self, bytes: u64) {
        let Some(spare) = self.archive.quota_left().checked_sub(bytes + CLOSING_BYTES) else {
            return self.stop("the map has reached its disk quota");
        };
        if self.archive.has_quota() && spare < folder::blocks_size(self.map()) {
            let _ = folder::remove_blocks(self.map());
        }
    }

    /// On a full disk, removes the block file and writes the same bytes again.
    fn with_room<T>(&self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match write() {
            Err(error) if folder::is_out_of_space(&error) && folder::blocks_size(self.map()) > 0 => {
                folder::remove_blocks(self.map())?;
                write()
            }
            other => other,
        }
    }

    fn fail(&mut self, error: &io::Error) {
        self.stuck = true;
        let (is_live, is_full) = (self.is_live(), folder::is_out_of_space(error));
        if is_live {
            self.health.fail(&if is_full {
                "the disk is full".into()
            } else {
                format!("cannot write the log: {error}")
            });
        } else if is_full {
            self.stop("the disk is full");
        }
        if !is_full {
            let message = format!("{}: cannot write the log: {error}. Check the disk", self.log.display());
            self.failure.get_or_insert(Error::of(ErrorKind::Io, message));
        }
    }

    fn stop(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.full, true) && !self.is_quiet {
            let map = self.map().display();
            log::warn!("{map}: {cause}. The map is sound but grows no more; tracking goes on. Make room, then resume");
        }
    }
}
