//! Takes the delays out of a stream's timestamps.
//!
//! The driver stamps a frame when it gets round to its first USB packet, which on a busy host is late now and then.
//! The camera's own beat is steady, so a stamp that lags behind that beat is held to it.

use voxroam_core::geometry::Time;

/// The period is the mean of this many intervals, without so many of the shortest and of the longest, which come of
/// late frames. A median would be off by the jitter wherever most delays shrink and a few grow.
const INTERVALS: usize = 15;
const TRIMMED: usize = 3;
/// A stamp may fall behind the beat by this many seconds a frame, which takes up any error in the period.
const SLACK: f64 = 0.0005;
/// A stamp further than this share of a period from the beat belongs to a new beat.
const REACH: f64 = 0.35;

#[derive(Default)]
pub(super) struct Cadence {
    intervals: heapless::HistoryBuf<f64, INTERVALS>,
    /// The last stamp, and what was made of it.
    last: Option<(Time, Time)>,
}

impl Cadence {
    /// Stamps must rise. So do the results, and none is later than its stamp.
    pub fn steady(&mut self, stamp: Time) -> Time {
        let mut time = stamp;
        if let Some((last_stamp, last_time)) = self.last {
            self.intervals.write(stamp.since(last_stamp));
            if let Ok(mut sorted) = <[f64; INTERVALS]>::try_from(self.intervals.as_slice()) {
                sorted.sort_unstable_by(f64::total_cmp);
                // An interval that spans lost frames counts by the frame.
                let median = sorted[INTERVALS / 2];
                sorted = sorted.map(|interval| interval / (interval / median).round().max(1.0));
                sorted.sort_unstable_by(f64::total_cmp);
                let kept = &sorted[TRIMMED..INTERVALS - TRIMMED];
                let (period, elapsed) = (kept.iter().sum::<f64>() / kept.len() as f64, stamp.since(last_time));
                let beat = (elapsed / period).round().max(1.0) * period;
                if elapsed - beat < REACH * period {
                    time = stamp.min(last_time.plus(beat + SLACK));
                }
            }
        }
        self.last = Some((stamp, time));
        time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_stamps_are_held_to_the_beat_and_a_new_rate_is_followed() {
        let (mut cadence, mut rng) = (Cadence::default(), fastrand::Rng::with_seed(5));
        for i in (0..600).filter(|i| i % 50 != 49) {
            let taken = Time::from_seconds(f64::from(i.min(300)) * 0.0334 + f64::from((i - 300).max(0)) * 0.04);
            let delay = rng.f64() * 0.0002 + if i % 7 == 0 { 0.008 } else { 0.0 };
            let error = cadence.steady(taken.plus(delay)).since(taken);
            assert!(i % 300 < 30 || (0.0..0.001).contains(&error), "{error} at frame {i}");
        }
    }
}
