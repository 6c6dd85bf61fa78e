//! Finds old keyframes by their descriptors or their ferns, with no vocabulary, in memory that does not grow.
//!
//! A code is filed in several tables, each sorted by other bits of it. A query takes from each table the entries that
//! share the shortest prefix which few enough share, so keys grow longer as the map does (an LSH forest; Bawa and
//! others, 2005). The newest entries are in memory, and the rest in sorted runs on the disk, as in a log-structured
//! merge tree. An answer depends on which keyframes are filed, and not on where their entries are.

mod batch;
mod files;
mod keeper;
mod keys;
mod run;
#[cfg(test)]
mod tests;

pub(crate) use keys::FILED;

use batch::Batch;
use files::Files;
use keeper::{Keeper, State};
use run::{Entry, Run};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::ops::{Range, RangeInclusive};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};
use voxroam_core::model::{Feature, Ferns, KeyframeId, Keyframes};
use voxroam_store::{IndexFolder, MapState};

/// A query uses this many of a keyframe's features.
pub(crate) const ASKED: usize = 256;
/// A prefix that more entries than this share is made longer, by [`LONGER`] bits. That bounds a query's time.
const COMMON: usize = 256;
const LONGER: usize = 2;
/// The first prefix tried is one that about this many descriptors would share if their bits were independent.
const EXPECTED: u64 = 48;
/// Keys of descriptors that differ in this many bits count for nothing; nearer ones count for more.
const FARTHEST: u32 = 10;

/// What a run does with a stored map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The map's folder stays as it is.
    Read,
    /// The caller holds the map's lock, and can wait for the disk.
    Write,
    /// The same, but a new keyframe never waits.
    WriteLive,
}

pub(crate) struct Index {
    newest: Batch,
    keeper: Arc<Keeper>,
    /// Started when it is first needed.
    thread: Option<JoinHandle<()>>,
    access: Access,
    /// While a map is being loaded, the keyframes that its runs already hold.
    loaded: Option<Vec<Range<u32>>>,
}

impl Index {
    /// An empty one, in temporary files.
    pub(crate) fn new(keyframes: Arc<dyn Keyframes>) -> Self {
        Self::with(keyframes, Files::default(), Vec::new(), Access::Read)
    }

    /// With the sound runs of a stored map. Each of its keyframes must then be [restored](Self::restore), in order.
    pub(crate) fn open(keyframes: Arc<dyn Keyframes>, folder: IndexFolder, state: &MapState, access: Access) -> Self {
        let mut files = Files { folder: Some(folder.clone()), is_written: false };
        let runs = files.sound_runs(state);
        if access != Access::Read {
            let ranges: Vec<_> = runs.iter().map(|run| run.ids.clone()).collect();
            folder.keep_only(&ranges);
            let unfiled = state.keyframes.keys().filter(|id| !covers(&ranges, **id)).count();
            let needed = Run::bytes_for((unfiled * keys::MOST_ENTRIES) as u64) * 101 / 100;
            // What fits in two batches can stay in memory.
            files.is_written = unfiled < 2 * batch::KEYFRAMES || (folder.room() >= needed && folder.create().is_ok());
        }
        Self::with(keyframes, files, runs, access)
    }

    fn with(keyframes: Arc<dyn Keyframes>, files: Files, runs: Vec<Run>, access: Access) -> Self {
        let loaded = Some(runs.iter().map(|run| run.ids.clone()).collect());
        let fixed_below = runs.last().filter(|_| !files.is_written).map_or(0, |run| run.ids.end);
        let runs = runs.into_iter().map(Arc::new).collect();
        let state = Mutex::new(State { runs, fixed_below, is_loading: true, ..State::default() });
        let keeper = Arc::new(Keeper { files, keyframes, state, changed: Condvar::new() });
        Self { newest: Batch::default(), keeper, thread: None, access, loaded }
    }

    /// Files a stored keyframe, unless a run already holds it.
    pub(crate) fn restore(&mut self, id: KeyframeId, ferns: &Ferns) {
        if !self.loaded.as_ref().is_some_and(|ranges| covers(ranges, id)) {
            self.add(id, &self.keeper.keyframes.features(id).unwrap_or_default(), ferns);
        } else if !self.newest.ids().is_empty() {
            // No run may reach across another.
            self.hand_over();
        }
    }

    /// Keyframes come by rising number.
    pub(crate) fn insert(&mut self, id: KeyframeId, features: &[Feature], ferns: &Ferns) {
        self.end_loading();
        self.add(id, features, ferns);
    }

    /// After a compaction. The runs belong to the old log, so they are made again from the new one.
    pub(crate) fn forget(&mut self, retired: &[KeyframeId]) {
        let held: Vec<_> = self.newest.ids().iter().copied().filter(|id| retired.contains(id)).collect();
        held.into_iter().for_each(|id| self.newest.remove(id));
        let runs = self.keeper.state().runs.clone();
        runs.iter().for_each(|run| self.keeper.refile(run));
        if !runs.is_empty() {
            self.start_keeper();
        }
    }

    /// The keyframes that share anything with these features, the likeliest first.
    pub(crate) fn by_features(&mut self, features: &[Feature]) -> Vec<KeyframeId> {
        let keys = features.iter().take(ASKED).flat_map(|feature| keys::of_descriptor(&feature.descriptor));
        let mut search = self.search();
        let shortest = (search.entries() / keys::DESCRIPTOR_TABLES as u64 / EXPECTED).max(1).ilog2();
        search.rank(keys.collect(), shortest, FARTHEST)
    }

    /// The keyframes whose depth is most like this, with their own ferns; the likeliest first.
    pub(crate) fn by_ferns(&mut self, ferns: &Ferns) -> impl Iterator<Item = (KeyframeId, Ferns)> {
        let mut search = self.search();
        search.rank(keys::of_ferns(ferns).into(), 0, keys::BITS / 2).into_iter().filter_map(move |id| {
            let mut words = search.find(&keys::code_of(id))?.iter().map(|entry| entry[2]);
            Some((id, std::array::from_fn(|_| words.next().unwrap_or(0))))
        })
    }

    fn add(&mut self, id: KeyframeId, features: &[Feature], ferns: &Ferns) {
        self.newest.add(id, features, ferns);
        if self.newest.ids().len() < batch::KEYFRAMES {
            return;
        }
        // Keyframes that came after the log was full make way, oldest first, and never reach a file.
        let log = self.keeper.files.folder.as_ref().filter(|_| self.access != Access::Read).map(IndexFolder::archive);
        match log.and_then(|log| self.newest.ids().iter().find(|id| !log.contains(**id))) {
            Some(&unstored) => self.newest.remove(unstored),
            None => self.hand_over(),
        }
    }

    fn hand_over(&mut self) {
        self.newest.sort();
        let batch = Arc::new(std::mem::take(&mut self.newest));
        self.keeper.change(|state| {
            let unwritten = state.full.replace(batch).map(|batch| batch.range());
            match (state.missing.last_mut(), unwritten) {
                (Some(last), Some(ids)) if last.end == ids.start => last.end = ids.end,
                (_, ids) => state.missing.extend(ids),
            }
        });
        self.start_keeper();
        // Waiting makes the point at which a quota is reached the same in every replay.
        if self.access != Access::WriteLive || self.loaded.is_some() {
            self.keeper.wait_until(|state| state.full.is_none() || state.is_failing);
        }
    }

    fn end_loading(&mut self) {
        if self.loaded.take().is_some() {
            self.keeper.change(|state| (state.is_loading, state.is_merged) = (false, false));
        }
    }

    fn start_keeper(&mut self) {
        if self.thread.is_none() {
            let keeper = self.keeper.clone();
            let thread = thread::Builder::new().name("place index".into()).spawn(move || keeper.work());
            self.thread = thread.inspect_err(|cause| self.keeper.fail(cause)).ok();
        }
    }

    fn search(&mut self) -> Search<'_> {
        self.end_loading();
        self.newest.sort();
        let (runs, full) = {
            let state = self.keeper.state();
            (state.runs.clone(), state.full.clone())
        };
        if !runs.is_empty() {
            self.start_keeper();
        }
        Search { index: self, runs, full, found: Vec::with_capacity(COMMON + 1) }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.keeper.change(|state| state.is_closing = true);
        self.thread.take().map(JoinHandle::join);
    }
}

fn covers(ranges: &[Range<u32>], id: KeyframeId) -> bool {
    ranges.get(ranges.partition_point(|ids| ids.end <= id.0)).is_some_and(|ids| ids.contains(&id.0))
}

/// All the entries as they were at one moment.
struct Search<'a> {
    index: &'a Index,
    runs: Vec<Arc<Run>>,
    full: Option<Arc<Batch>>,
    found: Vec<Entry>,
}

impl Search<'_> {
    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.full.as_deref().into_iter().chain([&self.index.newest])
    }

    fn entries(&self) -> u64 {
        let in_memory = self.batches().map(|batch| batch.entries().len() as u64);
        self.runs.iter().map(|run| run.entries).chain(in_memory).sum()
    }

    /// None if the entries with these keys are too many.
    fn find(&mut self, keys: &RangeInclusive<u64>) -> Option<&[Entry]> {
        let mut found = std::mem::take(&mut self.found);
        found.clear();
        self.runs.retain(|run| {
            found.len() > COMMON
                || run.collect(keys, COMMON, &mut found).inspect_err(|e| self.index.keeper.discard(run, e)).is_ok()
        });
        for batch in self.batches() {
            run::collect(batch.entries(), keys, COMMON, &mut found);
        }
        self.found = found;
        Some(&self.found[..]).filter(|found| found.len() <= COMMON)
    }

    /// Each entry near one of the keys votes for its keyframe, the more the nearer it is. Of equals, the older is first.
    fn rank(&mut self, mut keys: Vec<u64>, shortest: u32, farthest: u32) -> Vec<KeyframeId> {
        let mut votes = FxHashMap::<u32, u32>::default();
        keys.sort_unstable();
        for key in keys {
            if (shortest..=keys::BITS).step_by(LONGER).any(|bits| self.find(&keys::sharing(key, bits)).is_some()) {
                for entry in &self.found {
                    let distance = (run::key(entry) ^ key).count_ones();
                    if distance < farthest {
                        *votes.entry(entry[2]).or_default() += farthest - distance;
                    }
                }
            }
        }
        let mut ranked: Vec<_> = votes.into_iter().collect();
        ranked.sort_unstable_by_key(|&(id, votes)| (Reverse(votes), id));
        ranked.into_iter().map(|(id, _)| KeyframeId(id)).collect()
    }
}
