//! Keeps the times of a ROS camera's frames rising when ROS's clock is set back, as when a simulation or a bag begins again.

use voxroam_core::geometry::Time;

/// This many frames in a row, each this many seconds behind, are a new clock and not wrong stamps. A shorter step is
/// waited out.
const BEHIND: (u32, f64) = (3, 1.0);
/// Seconds that the mapper is told have passed across such a step, so that it assumes nothing about the motion.
const GAP: f64 = 2.0;

#[derive(Default)]
pub(super) struct Timeline {
    /// Nanoseconds from a stamp to the mapper's time. Zero until the clock is first set back.
    pub shift: i64,
    last: Option<Time>,
    /// The latest stamp that two frames in a row have reached.
    reached: Option<Time>,
    behind: u32,
}

impl Timeline {
    /// Takes a frame's stamp.
    pub fn follow(&mut self, stamp: Time) {
        let is_rising = self.last < Some(stamp);
        self.reached = self.reached.max(self.last.replace(stamp).min(Some(stamp)));
        let step = self.reached.map_or(0.0, |reached| reached.since(stamp));
        self.behind = if step <= BEHIND.1 { 0 } else { 1 + if is_rising { self.behind } else { 0 } };
        if self.behind >= BEHIND.0 {
            log::warn!("ROS 2: the camera's stamps have gone back by {step:.1} s. Mapping goes on");
            (self.shift, self.reached, self.behind) = (Time::from_nanos(self.shift).plus(step + GAP).nanos(), None, 0);
        }
    }
}

#[test]
fn only_a_clock_that_stays_back_shifts_the_times() {
    let shift = |stamps: &[f64]| {
        let mut timeline = Timeline::default();
        stamps.iter().for_each(|&stamp| timeline.follow(Time::from_seconds(stamp)));
        Time::from_nanos(timeline.shift).since(Time::default()).round()
    };
    assert_eq!(shift(&[50.0, 51.0, 9999.0, 52.0, 53.0, 54.0, 55.0]), 0.0, "one stamp far ahead");
    assert_eq!(shift(&[50.0, 51.0, 0.0, 0.0, 0.0, 0.0, 52.0]), 0.0, "stamps that were not set");
    assert_eq!(shift(&[50.0, 51.0, 52.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0]), 50.0, "the third frame comes after 52 s");
}
