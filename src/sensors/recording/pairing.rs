//! Gives each depth image the nearest colour image, unless that is too far off or taken.
//!
//! While colour flows, a depth image without a partner is left out, since its neighbours serve better. Where colour is
//! missing, depth goes on alone. A stereo pair's right and left images are paired as depth and colour are.

use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

/// Seconds by which a colour image may miss its depth image: half a period, but within these.
const TOLERANCE: (f64, f64) = (0.02, 0.1);
/// Seconds. With a period below this the tolerance is cut to match, or an image would take its neighbour's partner.
const FAST_PERIOD: f64 = 0.025;

/// Colour flows while its images are at most this many periods apart, and this many seconds: a little under 10 Hz.
const LONGEST_STEP: (f64, f64) = (1.5, 0.11);

/// What becomes of a depth image.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Paired,
    Alone,
    LeftOut,
}

/// Pairs two streams that are each in time order. `T` stands for a colour image.
pub(super) struct Pairing<T> {
    /// The colour image nearest to the last depth image, and the one after it. None before the first.
    candidates: Option<[Option<(Time, T)>; 2]>,
    taken: bool,
    /// The time of the colour image before those, and of the last frame that was made.
    passed: Option<Time>,
    latest: Option<Time>,
    /// Seconds.
    pub tolerance: f64,
    longest_step: f64,
    /// The depth images of each [`Outcome`].
    counts: [u64; 3],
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
        let longest_step = period(colour).map_or(0.0, |period| LONGEST_STEP.1.min(LONGEST_STEP.0 * period));
        Self { candidates: None, taken: false, passed: None, latest: None, tolerance, longest_step, counts: [0; 3] }
    }

    /// Finds the partner of the next depth image, drawing on `next_colour` as needed.
    pub(super) fn seek(
        &mut self,
        depth: Time,
        mut next_colour: impl FnMut() -> Result<Option<(Time, T)>>,
    ) -> Result<Outcome> {
        let candidates = match &mut self.candidates {
            Some(candidates) => candidates,
            empty => empty.insert([next_colour()?, next_colour()?]),
        };
        let gap = |colour: &Option<(Time, T)>| colour.as_ref().map_or(f64::INFINITY, |c| c.0.since(depth).abs());
        while gap(&candidates[1]) < gap(&candidates[0]) {
            self.passed = candidates[0].as_ref().map(|colour| colour.0);
            *candidates = [candidates[1].take(), next_colour()?];
            self.taken = false;
        }
        let [nearest, next] = candidates.each_ref().map(|colour| colour.as_ref().map(|colour| colour.0));
        let around = if nearest <= Some(depth) { nearest.zip(next) } else { self.passed.zip(nearest) };
        let outcome = if !self.taken && nearest > self.latest && gap(&candidates[0]) <= self.tolerance {
            (self.taken, self.latest) = (true, nearest);
            Outcome::Paired
        } else if Some(depth) <= self.latest
            || around.is_some_and(|(before, after)| after.since(before) <= self.longest_step)
        {
            Outcome::LeftOut
        } else {
            self.latest = Some(depth);
            Outcome::Alone
        };
        self.counts[outcome as usize] += 1;
        Ok(outcome)
    }

    pub(super) fn count(&self, outcome: Outcome) -> u64 {
        self.counts[outcome as usize]
    }

    /// The colour image that `seek` last came to.
    pub(super) fn nearest(&self) -> Option<&T> {
        Some(&self.candidates.as_ref()?[0].as_ref()?.1)
    }

    /// What there is to say of the depth images without colour. Free-running cameras miss each other now and then,
    /// which is not worth a word.
    pub(super) fn complaint(&self) -> Option<String> {
        let ([paired, alone, left_out], within) = (self.counts, self.tolerance * 1e3);
        if paired == 0 && alone > 0 {
            let hint =
                if self.nearest().is_some() { "Are the two on different clocks?" } else { "There is no colour image" };
            return Some(format!(
                "no depth image has a colour image within {within:.0} ms, so depth is used alone. {hint}"
            ));
        }
        let findings = [
            (alone > 0).then(|| format!("{alone} depth images have no colour near them in time, and are used alone")),
            (left_out > paired / 10).then(|| {
                format!(
                    "{left_out} depth images have no colour image of their own within {within:.0} ms, and are left out"
                )
            }),
        ];
        findings.into_iter().flatten().reduce(|a, b| format!("{a}; {b}"))
    }
}

/// How well the stamps of a stereo pair's images agree.
#[derive(Default)]
pub(super) struct Simultaneity {
    pairs: u64,
    /// Those whose stamps are further apart than a driver's jitter, and the sum of their gaps.
    apart: u64,
    seconds: f64,
}

impl Simultaneity {
    const JITTER: f64 = 0.002;

    pub(super) fn add(&mut self, left: Time, right: Time) {
        let gap = right.since(left).abs();
        self.pairs += 1;
        if gap > Self::JITTER {
            (self.apart, self.seconds) = (self.apart + 1, self.seconds + gap);
        }
    }

    /// What there is to say of the pairs that `pairing` has made. It is an error if there are none.
    pub(super) fn judge<T>(&self, pairing: &Pairing<T>) -> Result<Option<String>> {
        let (single, within) =
            (pairing.count(Outcome::Alone) + pairing.count(Outcome::LeftOut), pairing.tolerance * 1e3);
        if self.pairs == 0 {
            bail!(
                "the stereo pair is out of step: no right image has a left one within {within:.0} ms. Are the two on different clocks?"
            );
        }
        let findings = [
            (2 * self.apart > self.pairs).then(|| {
                format!(
                    "the stereo pair is out of step by its stamps, which are {:.0} ms apart. Unless only the stamps \
                     are wrong, there is no depth while the camera moves",
                    1e3 * self.seconds / self.apart as f64
                )
            }),
            (single > 1)
                .then(|| format!("{single} right images have no left one within {within:.0} ms, and are left out")),
        ];
        Ok(findings.into_iter().flatten().reduce(|a, b| format!("{a}; {b}")))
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
                if pairing.seek(time, || Ok(stream.next())).unwrap() == Outcome::Paired {
                    assert!((time.since(*pairing.nearest().unwrap()) - lag).abs() < 1e-6, "{depth_rate} Hz at {time}");
                }
            }
            assert_eq!(pairing.count(Outcome::Paired), pairs);
            assert!(pairing.count(Outcome::Alone) <= 2, "only after the last colour image");
        }
    }

    #[test]
    fn whatever_colour_is_missing_frames_rise_and_depth_is_never_left_out_for_long() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..300 {
            let mut times = |kept: f64| -> Vec<Time> {
                let (period, start) = (0.01 + 0.1 * rng.f64(), rng.f64());
                let all: Vec<_> =
                    (0..60).map(|i| Time::from_seconds(start + period * (f64::from(i) + 0.3 * rng.f64()))).collect();
                all.into_iter().filter(|_| rng.f64() < kept).collect()
            };
            let (depth, colour) = (times(1.0), times(0.5));
            let (mut pairing, mut stream) = (Pairing::new(&depth, &colour), colour.iter().map(|&time| (time, time)));
            let mut latest = None;
            for &time in &depth {
                match pairing.seek(time, || Ok(stream.next())).unwrap() {
                    Outcome::Paired => {
                        assert!(latest.replace(*pairing.nearest().unwrap()) < pairing.nearest().copied())
                    }
                    Outcome::Alone => assert!(latest.replace(time) < Some(time)),
                    Outcome::LeftOut => assert!(pairing.nearest().unwrap().since(time).abs() <= 0.1),
                }
            }
        }
    }
}
