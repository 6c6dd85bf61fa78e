//! Turns bursty arrival times into steady sample times on our clock.
//!
//! A sample can arrive late but never early, so the least delayed sample of each window shows where the device's
//! clock stands. A phase-locked loop follows those minima.

use super::reading::Stamp;
use voxroam_core::geometry::Time;

/// Long enough to hold a promptly delivered sample behind a USB adapter that batches for 16 ms.
const WINDOW_SECONDS: f64 = 0.5;
/// Shares of a window's error that go into the phase and the rate: close to critical damping.
const PHASE_GAIN: f64 = 0.5;
const RATE_GAIN: f64 = 0.1;
/// A device that counts seconds does so to within this share, even on an RC oscillator.
const RATE_TOLERANCE: f64 = 0.02;
/// Against such a device, a larger lag in one window is a busy host or link, and not drift.
const LARGEST_DRIFT_SECONDS: f64 = 0.002;
/// Counted samples that stay this late for `GAP_PROOF_SECONDS` follow a hole in the stream, not a delay.
const GAP_SECONDS: f64 = 0.06;
const GAP_PROOF_SECONDS: f64 = 0.04;
/// Being off by this much means a restarted device, or one that changed its rate: lock on afresh.
const UNLOCK_SECONDS: f64 = 0.25;

#[derive(Default)]
pub(super) struct SteadyClock {
    state: State,
    latest: Option<Time>,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// Measuring the length of a tick, from the last sample of the first burst.
    Measuring {
        ticks: f64,
        arrival: Time,
    },
    Locked(Lock),
}

struct Lock {
    /// The previous sample.
    ticks: f64,
    time: Time,
    tick_seconds: f64,
    /// Added to `tick_seconds` for one window, to work off the phase error without a step.
    slew: f64,
    window_start: (f64, Time),
    least_lag: f64,
    /// How far samples that came sooner than expected have pulled the clock back in this window.
    pulled: f64,
    late_since: Option<Time>,
    /// Whether this window began with a step over a hole.
    stepped: bool,
    /// Counted ticks may hide a hole; a device's seconds cannot.
    counted: bool,
}

impl SteadyClock {
    /// The sample's time, later than all before it. None while the clock is locking on.
    pub fn time(&mut self, stamp: Stamp, arrival: Time) -> Option<Time> {
        let (Stamp::Seconds(ticks) | Stamp::Ticks(ticks)) = stamp;
        let time = match &mut self.state {
            State::Locked(lock) if ticks == lock.ticks => return None,
            State::Locked(lock) => lock.advance(ticks, arrival),
            &mut State::Measuring { ticks: first, arrival: start } if ticks > first && arrival > start => {
                let elapsed = arrival.since(start);
                if elapsed < WINDOW_SECONDS {
                    return None;
                }
                let counted = matches!(stamp, Stamp::Ticks(_));
                self.state = State::Locked(Lock {
                    ticks,
                    time: arrival,
                    tick_seconds: if counted { elapsed / (ticks - first) } else { 1.0 },
                    slew: 0.0,
                    window_start: (ticks, arrival),
                    least_lag: f64::INFINITY,
                    pulled: 0.0,
                    late_since: None,
                    stepped: false,
                    counted,
                });
                return None;
            }
            _ => None,
        };
        if time.is_none() {
            self.state = State::Measuring { ticks, arrival };
        }
        let time = time.filter(|&time| Some(time) > self.latest)?;
        self.latest = Some(time);
        Some(time)
    }
}

impl Lock {
    /// None when the lock is lost.
    fn advance(&mut self, ticks: f64, arrival: Time) -> Option<Time> {
        let step = ticks - std::mem::replace(&mut self.ticks, ticks);
        self.time = self.time.plus(step * (self.tick_seconds + self.slew));
        let mut lag = arrival.since(self.time);
        self.pulled += lag.min(0.0);
        if step < 0.0 || self.pulled < -UNLOCK_SECONDS {
            return None;
        }
        self.late_since = (self.counted && lag > GAP_SECONDS).then(|| self.late_since.unwrap_or(arrival));
        let after_gap = self.late_since.is_some_and(|since| arrival.since(since) > GAP_PROOF_SECONDS);
        if lag < 0.0 || after_gap {
            (self.time, lag) = (arrival, 0.0);
        }
        if after_gap {
            // A second hole in one window is no hole: the device has slowed down.
            if std::mem::replace(&mut self.stepped, true) {
                return None;
            }
            (self.window_start, self.late_since) = ((ticks, arrival), None);
        }
        self.least_lag = self.least_lag.min(lag);
        let span = ticks - self.window_start.0;
        if arrival.since(self.window_start.1) >= WINDOW_SECONDS && span * self.tick_seconds >= WINDOW_SECONDS / 2.0 {
            if self.least_lag > UNLOCK_SECONDS {
                return None;
            }
            // What follows a step tells of the step's error, not of the rate's.
            if !std::mem::take(&mut self.stepped) {
                self.steer(span);
            }
            (self.window_start, self.least_lag, self.pulled) = ((ticks, arrival), f64::INFINITY, 0.0);
        }
        Some(self.time)
    }

    /// Corrects phase and rate at the end of a window of `span` ticks.
    fn steer(&mut self, span: f64) {
        if self.counted {
            // The first estimate of a tick is rough, and being pulled back is certain evidence against it.
            self.slew = PHASE_GAIN * self.least_lag / span;
            self.tick_seconds += (RATE_GAIN * self.least_lag + 2.0 * RATE_GAIN * self.pulled) / span;
        } else {
            let lag = self.least_lag.min(LARGEST_DRIFT_SECONDS);
            self.slew = PHASE_GAIN * lag / span;
            let rate = self.tick_seconds + RATE_GAIN * (lag + self.pulled.max(-LARGEST_DRIFT_SECONDS)) / span;
            self.tick_seconds = rate.clamp(1.0 - RATE_TOLERANCE, 1.0 + RATE_TOLERANCE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The truth and the estimate for each sample that gets a time. `sent` gives (stamp, true time) pairs.
    fn through_adapter(sent: impl Iterator<Item = (Stamp, f64)>, stall: std::ops::Range<f64>) -> Vec<(f64, f64)> {
        let mut clock = SteadyClock::default();
        let timed = sent.filter_map(|(stamp, taken)| {
            let batch = (taken / 0.016).ceil();
            let jitter = fastrand::Rng::with_seed(batch as u64).f64() * 0.002;
            let arrival = if stall.contains(&(batch * 0.016)) { stall.end } else { batch * 0.016 + jitter };
            Some((taken, clock.time(stamp, Time::from_seconds(arrival))?.since(Time::default())))
        });
        timed.collect()
    }

    fn worst_error(times: &[(f64, f64)], from: f64) -> f64 {
        assert!(times.windows(2).all(|pair| pair[1].1 > pair[0].1));
        let late: Vec<_> = times.iter().filter(|(taken, _)| *taken > from).collect();
        assert!(late.len() > 100);
        late.iter().map(|(taken, time)| (time - taken).abs()).fold(0.0, f64::max)
    }

    #[test]
    fn batches_of_16_ms_and_a_stalled_reader_leave_under_2_ms_of_error() {
        let taken = |i: i32| f64::from(i) * 0.005_001;
        let stamped = (0..6000).map(|i| (Stamp::Seconds(77.0 + f64::from(i) * 0.005), taken(i)));
        let counted = (0..6000).map(|i| (Stamp::Ticks(f64::from(i)), taken(i)));
        for (times, settled) in
            [(through_adapter(stamped, 20.0..20.8), 1.0), (through_adapter(counted, 20.0..20.8), 8.0)]
        {
            assert!(times.len() > 5850, "{}", times.len());
            assert!(worst_error(&times, settled) < 0.002, "{}", worst_error(&times, settled));
        }
    }

    #[test]
    fn a_hole_in_counted_samples_is_stepped_over() {
        let sent =
            (0..4000).map(|i| (Stamp::Ticks(f64::from(i)), f64::from(i) * 0.005 + if i > 2000 { 0.4 } else { 0.0 }));
        let times = through_adapter(sent, 0.0..0.0);
        assert!(worst_error(&times, 10.6) < 0.004, "{}", worst_error(&times, 10.6));
    }

    #[test]
    fn a_restarted_device_or_a_new_rate_is_locked_on_to_afresh() {
        let restarted = (0..4000).map(|i| (Stamp::Seconds(f64::from(i % 2000) * 0.005), f64::from(i) * 0.005));
        assert!(worst_error(&through_adapter(restarted, 0.0..0.0), 11.0) < 0.003);
        for (before, after) in [(0.02, 0.005), (0.005, 0.02)] {
            let taken = |i: i32| f64::from(i.min(1000)) * before + f64::from((i - 1000).max(0)) * after;
            let times = through_adapter((0..4000).map(|i| (Stamp::Ticks(f64::from(i)), taken(i))), 0.0..0.0);
            assert!(
                worst_error(&times, taken(1000) + 8.0) < 0.004,
                "{before}: {}",
                worst_error(&times, taken(1000) + 8.0)
            );
        }
    }
}
