//! What lets a live map outlast a disk that fails, stalls or fills up: the entries that are not yet known to be on
//! it, and a note of what is wrong that can be read without waiting for it.

use super::segment::Kind;
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use voxroam_core::model::KeyframeId;

/// No keyframes are made during an outage, so this holds those that were on their way and many minutes of poses.
/// Later poses are dropped. If even [`MOST_BYTES`] do not suffice, the map stops growing for good.
const MOST_BYTES_FOR_POSES: usize = 3 << 20;
const MOST_BYTES: usize = 6 << 20;
/// A disk that takes longer than this over one write and sync has stalled.
const STALL: Duration = Duration::from_secs(3);

/// What has to be known of an entry, besides its bytes, if it cannot be written now.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// The map is whole without it.
    Poses,
    /// The archive must be told where it went.
    ViewOf(KeyframeId),
    Other,
}

/// Whether there is room to hold an entry.
#[derive(PartialEq)]
pub(crate) enum Room {
    Enough,
    NotForPoses,
    None,
}

/// The entries since the last sync that succeeded, oldest first.
#[derive(Default)]
pub(crate) struct Unsynced {
    pub entries: VecDeque<(Kind, Vec<u8>, Role)>,
    /// How many of them are in the file.
    pub written: usize,
    pub bytes: usize,
}

impl Unsynced {
    pub fn room(&self, role: Role) -> Room {
        match self.bytes {
            MOST_BYTES_FOR_POSES.. if role == Role::Poses => Room::NotForPoses,
            MOST_BYTES.. => Room::None,
            _ => Room::Enough,
        }
    }

    pub fn push(&mut self, kind: Kind, payload: &[u8], role: Role, is_written: bool) {
        self.entries.push_back((kind, payload.into(), role));
        self.written += usize::from(is_written);
        self.bytes += payload.len();
    }

    /// Lets go of the first so many, which are on the disk.
    pub fn release(&mut self, count: usize) {
        self.bytes -= self.entries.drain(..count).map(|(_, payload, _)| payload.len()).sum::<usize>();
        self.written -= count;
    }
}

#[derive(Default)]
struct Condition {
    map: PathBuf,
    failure: Option<String>,
    busy_since: Option<Instant>,
    is_stalled: bool,
}

/// Whether a live map is being stored. The default always is.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<Condition>>);

impl Health {
    /// Why nothing is being stored just now.
    pub fn problem(&self) -> Option<String> {
        let mut condition = self.lock();
        if condition.failure.is_some() || condition.busy_since.is_none_or(|since| since.elapsed() < STALL) {
            return condition.failure.clone();
        }
        let problem = announcement(&condition, "the disk has stalled");
        if !std::mem::replace(&mut condition.is_stalled, true) {
            log::error!("{problem}");
        }
        Some(problem)
    }

    pub(crate) fn watch(&self, map: PathBuf) {
        self.lock().map = map;
    }

    /// Notes a failure. One that lasts is logged once.
    pub(crate) fn fail(&self, cause: &str) {
        let mut condition = self.lock();
        let problem = announcement(&condition, cause);
        if condition.failure.replace(problem.clone()).is_none() {
            log::error!("{problem}");
        }
    }

    pub(crate) fn recover(&self) {
        let mut condition = self.lock();
        condition.failure = None;
        log::info!("{}: storing has resumed", condition.map.display());
    }

    /// Runs work that waits for the disk.
    pub(crate) fn time(&self, work: impl FnOnce()) {
        self.lock().busy_since = Some(Instant::now());
        work();
        let mut condition = self.lock();
        condition.busy_since = None;
        if std::mem::take(&mut condition.is_stalled) {
            log::info!("{}: the disk answers again", condition.map.display());
        }
    }

    fn lock(&self) -> MutexGuard<'_, Condition> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn announcement(condition: &Condition, cause: &str) -> String {
    format!("{}: {cause}. Tracking goes on, and storing resumes when it can", condition.map.display())
}
