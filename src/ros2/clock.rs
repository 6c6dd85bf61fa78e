//! ROS's clock, and its offset from the clock that the measurements are on.

use crate::lock;
use std::sync::Mutex;
use std::time::{Instant, SystemTime, UNIX_EPOCH};
use voxroam_core::geometry::Time;

/// Seconds by which the offset must change before stamps follow, so that they keep the measurements' own spacing.
/// The system's clock only ever steps, while a simulated one is known no better than its ticks.
const SYSTEM_STEP: f64 = 0.002;
const SIMULATED_STEP: f64 = 0.05;
/// Seconds for which simulated time is taken to run on after a tick: the period of a slow `/clock`.
const LONGEST_TICK: f64 = 0.1;

#[derive(Default)]
struct State {
    tick: Option<(Time, Instant)>,
    /// Nanoseconds from the measurements' clock to ROS's.
    offset: Option<i64>,
    is_pinned: bool,
}

pub struct Clock {
    is_simulated: bool,
    state: Mutex<State>,
}

impl Clock {
    pub fn new(is_simulated: bool) -> Self {
        Self { is_simulated, state: Mutex::default() }
    }

    /// Takes a message of `/clock`.
    pub fn tick(&self, time: Time) {
        lock(&self.state).tick = Some((time, Instant::now()));
    }

    /// None while simulated time has not begun.
    pub fn now(&self) -> Option<Time> {
        if self.is_simulated {
            return lock(&self.state)
                .tick
                .map(|(time, came)| time.plus(came.elapsed().as_secs_f64().min(LONGEST_TICK)));
        }
        Some(Time::from_nanos(SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()?))
    }

    /// For measurements that came with ROS's stamps: their times are those plus `shift` nanoseconds.
    pub fn pin(&self, shift: i64) {
        let mut state = lock(&self.state);
        (state.offset, state.is_pinned) = (Some(-shift), true);
    }

    /// Nanoseconds from the measurements' clock, which `read` reads, to ROS's.
    pub fn offset(&self, read: impl Fn() -> Time) -> Option<i64> {
        let (before, now, after) = (read(), self.now(), read());
        let (mut state, step) = (lock(&self.state), if self.is_simulated { SIMULATED_STEP } else { SYSTEM_STEP });
        if let Some(now) = now.filter(|_| !state.is_pinned) {
            // The thread may have been held up between the readings, so the offset lies anywhere within these.
            let [least, most] = [after, before].map(|own| now.nanos().saturating_sub(own.nanos()));
            let margin = Time::from_seconds(step).nanos();
            let holds = |offset: &i64| (least.saturating_sub(margin)..=most.saturating_add(margin)).contains(offset);
            state.offset = state.offset.filter(holds).or(Some(least.midpoint(most)));
        }
        state.offset
    }

    /// A measurement's time on ROS's clock. None if a header cannot hold it.
    pub fn stamp(&self, time: Time, read: impl Fn() -> Time) -> Option<Time> {
        let nanos = time.nanos().checked_add(self.offset(read)?)?;
        (0..=i64::from(i32::MAX)).contains(&nanos.div_euclid(1_000_000_000)).then_some(Time::from_nanos(nanos))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_as_old_on_the_system_clock_as_the_measurement_is_on_its_own() {
        let (clock, taken) = (Clock::new(false), Time::monotonic().plus(-40.0));
        let first = clock.stamp(taken, Time::monotonic).unwrap();
        assert!((39.0..70.0).contains(&clock.now().unwrap().since(first)));
    }

    #[test]
    fn simulated_time_gives_no_stamp_before_it_begins_then_keeps_the_spacing_and_follows_a_jump() {
        let (clock, at) = (Clock::new(true), Time::from_seconds);
        assert_eq!(clock.stamp(at(500.0), || at(500.0)), None);
        // A tick of long ago has run on as far as it ever will.
        let tick = |time: f64| {
            lock(&clock.state).tick =
                Some((at(time - LONGEST_TICK), Instant::now() - std::time::Duration::from_secs(1)))
        };
        tick(10.0);
        assert_eq!(clock.stamp(at(499.75), || at(500.0)), Some(at(9.75)));
        tick(10.98);
        assert_eq!(clock.stamp(at(500.75), || at(501.0)), Some(at(10.75)));
        tick(2.0);
        assert_eq!(clock.stamp(at(501.75), || at(502.0)), Some(at(1.75)));
        assert_eq!(clock.stamp(at(499.0), || at(502.0)), None, "before the epoch");
    }

    #[test]
    fn measurements_from_ros_get_their_own_stamps_back() {
        let clock = Clock::new(false);
        clock.pin(7);
        assert_eq!(clock.stamp(Time::from_nanos(1007), Time::monotonic), Some(Time::from_nanos(1000)));
    }
}
