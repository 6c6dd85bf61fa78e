//! The outlines and thumbnails of keyframes. Only those last used are held; the rest are made again from the log.

use super::Rebuild;
use crate::appearance::{Posed, Thumbnail};
use crate::outline::Outline;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use std::cell::Ref;
use voxroam_core::error::Result;

/// Memory for one, of a square image.
pub(super) const SUMMARY_BYTES: usize = 8 << 10;
/// Keyframes whose work is shared among the threads at once.
const AT_ONCE: usize = 16;

pub(super) struct Summaries {
    /// By the keyframe's index, each with the request that last named it.
    held: FxHashMap<u32, (Outline, Thumbnail, u64)>,
    /// It is raised only if one request needs more.
    pub capacity: usize,
    requests: u64,
}

impl Summaries {
    pub(super) fn new(capacity: usize) -> Self {
        Self { held: FxHashMap::default(), capacity, requests: 0 }
    }

    /// Makes room for the `wanted` ones, and returns those of them that are not held.
    fn request(&mut self, mut wanted: Vec<u32>) -> Vec<u32> {
        self.requests += 1;
        wanted.retain(|index| self.held.get_mut(index).map(|(.., used)| *used = self.requests).is_none());
        if self.held.len() + wanted.len() > self.capacity {
            let mut others: Vec<_> = self.held.iter().map(|(index, (.., used))| (*used, *index)).collect();
            others.retain(|(used, _)| *used < self.requests);
            others.sort_unstable();
            // An eighth more, so that this is not done at every request.
            let excess = self.held.len() + wanted.len() - self.capacity + self.capacity / 8;
            others.iter().take(excess).for_each(|(_, index)| drop(self.held.remove(index)));
        }
        wanted
    }
}

impl Rebuild {
    /// Runs `job` on each of some keyframes, with the others that `related` names, and hands on the results in order.
    pub(super) fn compare<T: Send>(
        &self,
        keyframes: impl IntoIterator<Item = u32>,
        related: impl Fn(u32) -> Vec<u32>,
        job: impl Fn(Posed, &[Posed]) -> Result<T> + Sync,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let (mut keyframes, recipes) = (keyframes.into_iter(), &self.recipes);
        loop {
            let some: Vec<(u32, Vec<u32>)> = keyframes.by_ref().take(AT_ONCE).map(|own| (own, related(own))).collect();
            if some.is_empty() {
                return Ok(());
            }
            let summaries =
                self.summarise(some.iter().flat_map(|(own, others)| others.iter().chain([own])).copied())?;
            let held = &summaries.held;
            let posed = |&index: &u32| {
                let ((outline, thumbnail, _), recipe) = (&held[&index], &recipes[index as usize]);
                Posed { index, id: recipe.keyframe, map_from_camera: &recipe.map_from_camera, outline, thumbnail }
            };
            let run = |(own, others): &(u32, Vec<u32>)| job(posed(own), &others.iter().map(posed).collect::<Vec<_>>());
            let results: Vec<Result<T>> = self.threads.install(|| some.par_iter().map(run).collect());
            results.into_iter().try_for_each(|result| take(result?))?;
        }
    }

    fn summarise(&self, wanted: impl Iterator<Item = u32>) -> Result<Ref<'_, Summaries>> {
        let mut wanted: Vec<u32> = wanted.collect();
        wanted.sort_unstable();
        wanted.dedup();
        let more = wanted.len().saturating_sub(self.summaries.borrow().capacity);
        self.spare(more * SUMMARY_BYTES)?;
        let (mut summaries, archive, recipes) = (self.summaries.borrow_mut(), &self.archive, &self.recipes);
        summaries.capacity += more;
        let (missing, request) = (summaries.request(wanted), summaries.requests);
        let make = |&index: &u32| {
            let view = &archive.load(recipes[index as usize].keyframe)?.view;
            Ok((index, (Outline::of(&view.camera, &view.depth), Thumbnail::of(view), request)))
        };
        summaries.held.extend(self.threads.install(|| missing.par_iter().map(make).collect::<Result<Vec<_>>>())?);
        drop(summaries);
        Ok(self.summaries.borrow())
    }
}
