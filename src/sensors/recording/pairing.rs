//! Gives each depth image the nearest colour image, unless that is too far off or taken.

use crate::error::Result;
use crate::geometry::Time;

/// Seconds by which a colour image may miss its depth image: half a period, but within these.
const TOLERANCE: (f64, f64) = (0.02, 0.1);

/// Pairs two streams that are each in time order. `T` stands for a colour image.
pub(super) struct Pairing<T> {
    /// The colour image nearest to the last depth image, and the one after it. None before the first.
    candidates: Option<[Option<(Time, T)>; 2]>,
    taken: bool,
    /// Seconds.
    pub tolerance: f64,
    /// Depth images that were left without colour.
    pub unpaired: u64,
}

impl<T> Pairing<T> {
    /// `times` are those of a few colour images in a row. An infinite tolerance may be set afterwards.
    pub(super) fn new(times: &[Time]) -> Self {
        let mut steps: Vec<f64> = times.windows(2).map(|pair| pair[1].since(pair[0])).collect();
        steps.sort_by(f64::total_cmp);
        let period = steps.get(steps.len() / 2).copied().unwrap_or(0.0);
        Self { candidates: None, taken: false, tolerance: (period / 2.0).clamp(TOLERANCE.0, TOLERANCE.1), unpaired: 0 }
    }

    /// Finds the partner of the next depth image, drawing on `next_colour` as needed. True if there is one.
    pub(super) fn seek(
        &mut self,
        depth: Time,
        mut next_colour: impl FnMut() -> Result<Option<(Time, T)>>,
    ) -> Result<bool> {
        let candidates = match &mut self.candidates {
            Some(candidates) => candidates,
            empty => empty.insert([next_colour()?, next_colour()?]),
        };
        let gap = |colour: &Option<(Time, T)>| colour.as_ref().map_or(f64::INFINITY, |c| c.0.since(depth).abs());
        while gap(&candidates[1]) < gap(&candidates[0]) {
            *candidates = [candidates[1].take(), next_colour()?];
            self.taken = false;
        }
        let found = !self.taken && candidates[0].is_some() && gap(&candidates[0]) <= self.tolerance;
        self.taken |= found;
        self.unpaired += u64::from(!found);
        Ok(found)
    }

    /// The colour image that `seek` last came to.
    pub(super) fn nearest(&self) -> Option<&T> {
        Some(&self.candidates.as_ref()?[0].as_ref()?.1)
    }

    /// What there is to say of the depth images without colour. Free-running cameras miss each other now and then,
    /// which is not worth a word.
    pub(super) fn complaint(&self, paired: u64) -> Option<String> {
        let (count, within) = (self.unpaired, self.tolerance * 1e3);
        let outcome = if paired == 0 { ". Are the two on different clocks?" } else { ", and are left out" };
        (count > paired / 10)
            .then(|| format!("{count} depth images have no colour image of their own within {within:.0} ms{outcome}"))
    }
}
