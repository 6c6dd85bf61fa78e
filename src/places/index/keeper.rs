//! The thread that writes full batches out as runs, merges the runs, and rebuilds lost ones from the log.

use super::batch::{self, Batch};
use super::files::Files;
use super::run::{self, Run};
use crate::ferns;
use std::cmp::Reverse;
use std::collections::binary_heap::{BinaryHeap, PeekMut};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use voxroam_align::Pyramid;
use voxroam_core::model::{KeyframeId, Keyframes};

/// Each run is kept at least this many times as large as all newer ones together. More means fewer runs to read
/// in a query, and more rewriting.
const GROWTH: u64 = 3;
/// While a map is being loaded, runs are merged only once there are this many, so that each is rewritten less often.
const MOST_RUNS: usize = 64;
/// Relocalisation depends on a new run, so that may take the last of the disk or the quota. A merge can wait, and
/// leaves the log as many bytes as the block file does.
const MERGE_RESERVE: u64 = 32 << 20;
/// A merge looks for more urgent work after this many entries.
const MERGE_STEP: u64 = 1 << 16;
const RETRY: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 10 });

#[derive(Default)]
pub(super) struct State {
    /// By rising keyframe numbers.
    pub runs: Vec<Arc<Run>>,
    /// Runs that are in a map which may not be changed have numbers below this, and are not merged.
    pub fixed_below: u32,
    /// Sorted, and not yet in a run.
    pub full: Option<Arc<Batch>>,
    /// The keyframes that are in no run and no batch.
    pub missing: Vec<Range<u32>>,
    /// Whether the last attempt to write a batch failed.
    pub is_failing: bool,
    /// Whether the user has been told of that failure, which costs nothing until a keyframe is missing.
    pub has_warned: bool,
    pub is_loading: bool,
    pub is_closing: bool,
    /// Set when a merge has failed or none is due, until there is a new run.
    pub is_merged: bool,
}

pub(super) struct Keeper {
    pub files: Files,
    pub keyframes: Arc<dyn Keyframes>,
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl Keeper {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_all();
    }

    pub(super) fn wait_until(&self, is_so: impl Fn(&State) -> bool) {
        drop(self.changed.wait_while(self.state(), |state| !is_so(state)));
    }

    pub(super) fn work(&self) {
        let _ = rustix::process::nice(5);
        loop {
            self.wait_until(|state| state.is_closing || state.has_work());
            let outcome = self.write_full().and_then(|()| self.rebuild());
            if self.state().is_closing {
                return;
            }
            match outcome {
                Ok(()) => self.merge(),
                Err(cause) => {
                    self.fail(&cause);
                    drop(self.changed.wait_timeout_while(self.state(), RETRY, |state| !state.is_closing));
                }
            }
        }
    }

    pub(super) fn fail(&self, cause: &io::Error) {
        self.change(|state| {
            state.is_failing = true;
            if !state.missing.is_empty() && !std::mem::replace(&mut state.has_warned, true) {
                log::warn!(
                    "the place index cannot be written: {cause}. Until it can, some places may not be recognised"
                );
            }
        });
    }

    /// Gives up a run that cannot be read.
    pub(super) fn discard(&self, run: &Arc<Run>, cause: &io::Error) {
        if self.state().runs.iter().any(|own| Arc::ptr_eq(own, run)) {
            log::warn!("the place index cannot be read: {cause}. It is being rebuilt from the log");
            self.refile(run);
        }
    }

    /// Removes a run, whose keyframes are then filed again from the log.
    pub(super) fn refile(&self, run: &Arc<Run>) {
        let mut state = self.state();
        let Some(place) = state.runs.iter().position(|own| Arc::ptr_eq(own, run)) else { return };
        state.runs.remove(place);
        drop(state);
        self.files.remove(run);
        self.change(|state| state.missing.push(run.ids.clone()));
    }

    fn write_full(&self) -> io::Result<()> {
        let Some(batch) = self.state().full.clone() else { return Ok(()) };
        let run = self.write(&batch)?;
        let mut state = self.state();
        if state.full.take_if(|full| Arc::ptr_eq(full, &batch)).is_some() {
            state.add(run);
            self.changed.notify_all();
        } else {
            // The disk was so slow that the next batch has pushed this one out, to be filed again from the log.
            drop(state);
            self.files.remove(&run);
        }
        Ok(())
    }

    /// Files a batch of the missing keyframes. The log has their ferns in no known place, so those are computed anew.
    fn rebuild(&self) -> io::Result<()> {
        let Some(ids) = self.state().missing.first().cloned() else { return Ok(()) };
        self.require_room(Run::bytes_for(batch::MOST_ENTRIES as u64))?;
        let end = ids.end.min(ids.start.saturating_add(batch::KEYFRAMES as u32));
        let (mut batch, mut view) = (Batch::default(), Pyramid::default());
        for id in (ids.start..end).map(KeyframeId) {
            if self.state().is_closing {
                return Ok(());
            }
            if let Some(keyframe) = self.keyframes.load(id) {
                view.fill_from_view(&keyframe.view);
                batch.add(id, &keyframe.features, &ferns::encode(&view));
            } else if self.files.folder.as_ref().is_some_and(|folder| folder.archive().contains(id)) && end - id.0 > 1 {
                // Either this keyframe is damaged, or the disk has failed and the next is no better.
                let next = self.keyframes.features(KeyframeId(id.0 + 1));
                next.ok_or_else(|| io::Error::other("the log cannot be read"))?;
            }
        }
        batch.sort();
        let run = (!batch.ids().is_empty()).then(|| self.write(&batch)).transpose()?;
        self.change(|state| {
            state.missing[0].start = end;
            state.missing.retain(|ids| !ids.is_empty());
            run.into_iter().for_each(|run| state.add(run));
        });
        Ok(())
    }

    fn require_room(&self, bytes: u64) -> io::Result<()> {
        if self.files.room() < bytes { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn write(&self, batch: &Batch) -> io::Result<Run> {
        let (entries, salt) = (batch.entries(), self.files.salt(batch.ids().iter().copied()));
        self.require_room(Run::bytes_for(entries.len() as u64))?;
        self.files.write(batch.range(), salt, entries.len() as u64, |writer| {
            entries.iter().try_for_each(|entry| writer.push(*entry))
        })
    }

    /// Makes one run of the newest ones, if they have grown too large beside the one before.
    fn merge(&self) {
        let room = self.files.room().saturating_sub(MERGE_RESERVE);
        let mut inputs = Vec::new();
        self.change(|state| {
            inputs = state.due_for_merging(room);
            state.is_merged = inputs.is_empty();
        });
        let [first, .., last] = &inputs[..] else { return };
        let salt = inputs.iter().map(|run| run.salt).fold(0, u64::wrapping_add);
        let (ids, entries) = (first.ids.start..last.ids.end, inputs.iter().map(|run| run.entries).sum());
        match self.files.write(ids, salt, entries, |writer| self.interleave(&inputs, writer)) {
            Ok(run) => {
                let mut state = self.state();
                let is_input = |own: &Arc<Run>| inputs.iter().any(|input| Arc::ptr_eq(input, own));
                // A query may have discarded an input meanwhile, whose keyframes are then to be filed again.
                if state.runs.iter().filter(|own| is_input(own)).count() < inputs.len() {
                    drop(state);
                    return self.files.remove(&run);
                }
                state.runs.retain(|own| !is_input(own));
                state.add(run);
                drop(state);
                inputs.iter().for_each(|input| self.files.remove(input));
            }
            Err(cause) => {
                log::debug!("the place index's files were not merged: {cause}");
                self.change(|state| state.is_merged = true);
            }
        }
    }

    fn interleave(&self, inputs: &[Arc<Run>], writer: &mut run::Writer) -> io::Result<()> {
        let mut readers: Vec<_> = inputs.iter().map(|run| run.reader()).collect();
        let mut next = |input: usize| {
            let entry = readers[input].next().inspect_err(|cause| self.discard(&inputs[input], cause))?;
            io::Result::Ok(entry.map(|entry| Reverse((run::key(&entry), entry[2], input as u32))))
        };
        let heads: io::Result<BinaryHeap<_>> = (0..inputs.len()).filter_map(|input| next(input).transpose()).collect();
        let (mut heads, mut written) = (heads?, 0u64);
        while let Some(mut least) = heads.peek_mut() {
            let Reverse((key, value, input)) = *least;
            writer.push(run::entry(key, value))?;
            match next(input as usize)? {
                Some(head) => *least = head,
                None => drop(PeekMut::pop(least)),
            }
            written += 1;
            if written.is_multiple_of(MERGE_STEP) {
                let State { is_closing, is_loading, .. } = *self.state();
                if is_closing {
                    return Err(ErrorKind::Interrupted.into());
                } else if !is_loading {
                    self.write_full()?;
                }
            }
        }
        Ok(())
    }
}

impl State {
    pub(super) fn has_work(&self) -> bool {
        self.full.is_some() || !self.missing.is_empty() || !self.is_merged
    }

    fn add(&mut self, run: Run) {
        self.runs.insert(self.runs.partition_point(|own| own.ids.start < run.ids.start), Arc::new(run));
        (self.is_failing, self.has_warned, self.is_merged) = (false, false, false);
    }

    /// The newest runs, back to the oldest one that is too small, as far as their sum fits in `room`.
    fn due_for_merging(&self, room: u64) -> Vec<Arc<Run>> {
        let is_in_a_hurry = self.is_loading || !self.missing.is_empty();
        if is_in_a_hurry && self.runs.len() < MOST_RUNS {
            return Vec::new();
        }
        // A run must hold every keyframe of its range, so none may reach across those that are missing.
        let gaps = self.missing.iter().cloned().chain(self.full.as_ref().map(|batch| batch.range()));
        let limit = gaps.map(|ids| ids.start).min().unwrap_or(u32::MAX);
        let runs = &self.runs[..self.runs.partition_point(|run| run.ids.start < limit)];
        let (mut first, mut newer) = (runs.len(), 0);
        for (place, run) in runs.iter().enumerate().rev().take(MOST_RUNS) {
            let all = newer + run.entries;
            if run.ids.start < self.fixed_below || Run::bytes_for(all) > room || all > u32::MAX.into() {
                break;
            }
            first = if run.entries < GROWTH * newer { place } else { first };
            newer = all;
        }
        runs[first..].to_vec()
    }
}
