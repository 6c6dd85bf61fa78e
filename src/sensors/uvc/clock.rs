//! Puts a camera's microsecond counter on our clock.
//!
//! Its frames and its IMU's samples go through the same line, so their order and spacing stay the camera's own. Data
//! can arrive late but never early, so a phase-locked loop holds that line to the least delayed arrival of each
//! window. The line never steps. The counter has 32 bits and wraps every 71.6 minutes, so only its differences are used.

use std::ops::Range;
use voxroam_core::geometry::Time;

/// Seconds for which arrivals are watched before any time is given.
pub(super) const SETTLING_SECONDS: f64 = 0.4;
/// A counter that gains or loses this many seconds while it is watched does not count microseconds.
const UNSETTLED: f64 = 0.1;
const WINDOW_SECONDS: f64 = 1.0;
/// Shares of a window's error that go into the phase and the rate: close to critical damping.
const PHASE_GAIN: f64 = 0.5;
const RATE_GAIN: f64 = 0.08;
/// Seconds. A larger error in one window is a busy host, and not drift.
const LARGEST_ERROR: f64 = 0.002;
/// Ten times a crystal's tolerance.
const RATE_TOLERANCE: f64 = 0.001;
/// Seconds from a stamp to its arrival. One stream may be quicker than the one that the line follows.
const PLAUSIBLE_DELAY: Range<f64> = -0.1..1.0;
/// So many implausible stamps in a row mean that the counter has started again.
const STRIKES: u32 = 10;

#[derive(Default)]
pub(super) struct DeviceClock(Option<Line>);

struct Line {
    ticks: u32,
    time: Time,
    /// By how much our clock is the faster, as a share, and what is added for one window to work off the phase error.
    drift: f64,
    slew: f64,
    window_start: Time,
    /// The least delay in this window. While settling, how far early arrivals have pulled the line back, negated.
    least_delay: f64,
    is_settled: bool,
    strikes: u32,
}

impl Line {
    fn at(&self, ticks: u32) -> Time {
        self.time.plus(f64::from(ticks.wrapping_sub(self.ticks) as i32) * 1e-6 * (1.0 + self.drift + self.slew))
    }

    /// False if the counter does not fit the line.
    fn settle(&mut self, ticks: u32, arrival: Time, delay: f64) -> bool {
        if delay < 0.0 {
            (self.ticks, self.time, self.least_delay) = (ticks, arrival, self.least_delay + delay);
        }
        let fits = delay < UNSETTLED && self.least_delay > -UNSETTLED;
        if arrival.since(self.window_start) >= SETTLING_SECONDS {
            (self.is_settled, self.window_start, self.least_delay) = (true, arrival, f64::INFINITY);
        }
        fits
    }

    /// False if the counter no longer fits the line.
    fn follow(&mut self, ticks: u32, arrival: Time, delay: f64) -> bool {
        if !PLAUSIBLE_DELAY.contains(&delay) {
            self.strikes += 1;
            return self.strikes < STRIKES;
        }
        (self.strikes, self.least_delay) = (0, self.least_delay.min(delay));
        let span = arrival.since(self.window_start);
        if span >= WINDOW_SECONDS {
            let error = self.least_delay.clamp(-LARGEST_ERROR, LARGEST_ERROR) / span;
            (self.time, self.ticks) = (self.at(ticks), ticks);
            self.drift = (self.drift + RATE_GAIN * error).clamp(-RATE_TOLERANCE, RATE_TOLERANCE);
            (self.slew, self.window_start, self.least_delay) = (PHASE_GAIN * error, arrival, f64::INFINITY);
        }
        true
    }
}

impl DeviceClock {
    /// Notes that something which was stamped `ticks` has arrived.
    pub fn observe(&mut self, ticks: u32, arrival: Time) {
        let fits = self.0.as_mut().is_some_and(|line| {
            let delay = arrival.since(line.at(ticks));
            if line.is_settled { line.follow(ticks, arrival, delay) } else { line.settle(ticks, arrival, delay) }
        });
        if !fits {
            let (drift, slew, least_delay, window_start) = (0.0, 0.0, 0.0, arrival);
            self.0 = Some(Line {
                ticks,
                time: arrival,
                drift,
                slew,
                window_start,
                least_delay,
                is_settled: false,
                strikes: 0,
            });
        }
    }

    pub fn is_settling(&self) -> bool {
        self.0.as_ref().is_some_and(|line| !line.is_settled)
    }

    /// The time of a stamp. None while the clock settles, and for a stamp that does not suit its arrival.
    pub fn time(&self, ticks: u32, arrival: Time) -> Option<Time> {
        let time = self.0.as_ref().filter(|line| line.is_settled)?.at(ticks);
        PLAUSIBLE_DELAY.contains(&arrival.since(time)).then_some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The true time and the error of each of 200 samples a second that gets a time. The host stalls at 40 s.
    fn errors(seconds: u32, counter: impl Fn(f64) -> f64) -> Vec<(f64, f64)> {
        let (mut clock, mut rng) = (DeviceClock::default(), fastrand::Rng::with_seed(3));
        let timed = (0..200 * seconds).filter_map(|i| {
            let taken = f64::from(i) / 200.0;
            let arrival = if (40.0..40.7).contains(&taken) { 40.7 } else { taken + 0.001 + 0.004 * rng.f64() };
            let (ticks, arrival) = (counter(taken).round() as i64 as u32, Time::from_seconds(arrival));
            clock.observe(ticks, arrival);
            Some((taken, clock.time(ticks, arrival)?.since(Time::from_seconds(taken + 0.001))))
        });
        timed.collect()
    }

    #[test]
    fn a_drifting_counter_is_followed_through_its_wraps_without_a_step() {
        for drift in [-300e-6, 0.0, 500e-6] {
            let errors = errors(4400, |taken| 4.28e9 + taken * 1e6 * (1.0 + drift));
            assert_eq!(errors.len(), 200 * 4400 - 80, "{drift}");
            assert!(
                errors.iter().all(|&(taken, error)| error.abs() < if taken < 20.0 { 15e-4 } else { 2e-4 }),
                "{drift}"
            );
            assert!(errors.windows(2).all(|pair| (pair[1].1 - pair[0].1).abs() < 1e-5), "{drift}");
        }
    }

    #[test]
    fn a_restarted_counter_is_found_again_and_one_wild_stamp_is_only_left_out() {
        let restarted = errors(20, |taken| (taken % 10.0) * 1e6);
        assert!(restarted.len() > 3800 && restarted.iter().all(|(_, error)| error.abs() < 0.001));
        assert_eq!(errors(20, |taken| if taken == 5.0 { 9e8 } else { taken * 1e6 }).len(), 4000 - 81);
    }

    #[test]
    fn a_counter_that_does_not_count_microseconds_gives_no_time() {
        for ticks_a_second in [0.0, 1e3, 2e6, 48e6] {
            assert_eq!(errors(5, |taken| taken * ticks_a_second), [], "{ticks_a_second}");
        }
    }
}
