//! Gives each depth image the nearest colour image, unless that is too far off or taken.

use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

/// Seconds by which a colour image may miss its depth image: half a period, but within these.
const TOLERANCE: (f64, f64) = (0.02, 0.1);
/// Seconds. With a period below this the tolerance is cut to match, or an image would take its neighbour's partner.
const FAST_PERIOD: f64 = 0.025;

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
    /// Takes the times of a few images in a row of each stream. An infinite tolerance may be set afterwards.
    pub(super) fn new(depth: &[Time], colour: &[Time]) -> Self {
        let period = |times: &[Time]| {
            let mut steps: Vec<f64> = times.windows(2).map(|pair| pair[1].since(pair[0])).collect();
            steps.sort_by(f64::total_cmp);
            steps.get(steps.len() / 2).copied().filter(|&step| step > 0.0)
        };
        let tolerance = match [depth, colour].into_iter().filter_map(period).reduce(f64::min) {
            Some(period) if period < FAST_PERIOD => 0.6 * period,
            period => (period.unwrap_or(0.0) / 2.0).clamp(TOLERANCE.0, TOLERANCE.1),
        };
        Self { candidates: None, taken: false, tolerance, unpaired: 0 }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_of_any_rates_pair_their_nearest_images() {
        for (depth_rate, colour_rate, lag, pairs) in
            [(30, 30, 0.015, 30), (30, 15, 0.001, 15), (90, 30, 0.002, 30), (15, 60, 0.003, 15), (5, 5, 0.07, 5)]
        {
            let times = |rate: u32, lag: f64| -> Vec<Time> {
                (0..rate).map(|i| Time::from_seconds(f64::from(i) / f64::from(rate) + lag)).collect()
            };
            let (depth, colour) = (times(depth_rate, lag), times(colour_rate, 0.0));
            let (mut pairing, mut stream) = (Pairing::new(&depth, &colour), colour.iter().map(|&time| (time, time)));
            for &time in &depth {
                if pairing.seek(time, || Ok(stream.next())).unwrap() {
                    assert!((time.since(*pairing.nearest().unwrap()) - lag).abs() < 1e-6, "{depth_rate} Hz at {time}");
                }
            }
            assert_eq!(u64::from(depth_rate) - pairing.unpaired, pairs);
        }
    }
}
