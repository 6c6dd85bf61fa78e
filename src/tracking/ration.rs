//! The few keyframes that tracking may make once the log is full. They are never stored, and serve to find the camera's
//! place in the map again. Each stays in the graph, so they are rationed.

use voxroam_core::geometry::Time;

/// Keyframes in a run: twice what it takes to confirm a join.
const RUN: u32 = 6;
/// Seconds that earn one keyframe.
const SECONDS_EACH: f64 = 5.0;

/// A token bucket, which once empty waits until it has a whole run to give.
#[derive(Default)]
pub(crate) struct Ration {
    /// The keyframes that were taken and are not yet earned, as of a time.
    owed: (f64, Time),
    is_waiting: bool,
}

impl Ration {
    /// Takes one keyframe, if there is one. `is_lost_anew` if the camera has just lost its place in the map.
    pub(crate) fn take(&mut self, now: Time, is_lost_anew: bool) -> bool {
        let earned = now.since(self.owed.1).abs() / SECONDS_EACH;
        let owed = if is_lost_anew { 0.0 } else { (self.owed.0 - earned).max(0.0) };
        self.is_waiting = owed > f64::from(if self.is_waiting { RUN } else { 2 * RUN - 1 });
        self.owed = (owed + f64::from(!self.is_waiting), now);
        !self.is_waiting
    }
}

#[test]
fn keyframes_come_in_runs_at_a_bounded_rate_and_at_once_after_a_loss() {
    let mut ration = Ration::default();
    let taken: Vec<bool> =
        (0..7200).map(|half| ration.take(Time::from_seconds(f64::from(half) / 2.0), false)).collect();
    let runs: Vec<usize> = taken.chunk_by(|a, b| a == b).filter(|run| run[0]).map(<[bool]>::len).collect();
    assert!(runs[0] >= 12 && runs[..runs.len() - 1].iter().all(|run| *run >= 6), "{runs:?}");
    assert!((700..740).contains(&runs.iter().sum::<usize>()));
    let end = Time::from_seconds(3600.0);
    while ration.take(end, false) {}
    assert!(ration.take(end, true));
}
