//! Decides when to restart a camera that has hung. Such a camera still answers on the bus, and opening it again does
//! not bring its frames back.

use voxroam_core::geometry::Time;

/// Attempts in a row that must fail first.
const ATTEMPTS: u32 = 2;
/// Seconds between restarts. The wait doubles while they do not help, as with too weak a power supply.
const FIRST_WAIT: f64 = 30.0;
const LONGEST_WAIT: f64 = 600.0;

/// What one attempt to stream remembers for the next.
#[derive(Default)]
pub struct Recovery {
    /// The camera's bus and its number there, which changes when it is replugged or restarts.
    address: [u32; 2],
    attempts: u32,
    /// The last restart, and the seconds until another is allowed.
    restarted: Option<(Time, f64)>,
}

impl Recovery {
    /// Counts an attempt, and tells whether the camera should be restarted in its place.
    pub(super) fn is_due(&mut self, address: [u32; 2], now: Time) -> bool {
        if std::mem::replace(&mut self.address, address) != address {
            self.attempts = 0;
        }
        self.attempts = self.attempts.saturating_add(1);
        let is_due = self.attempts > ATTEMPTS && self.restarted.is_none_or(|(time, wait)| now.since(time) >= wait);
        if is_due {
            let wait = self.restarted.map_or(FIRST_WAIT, |(_, wait)| LONGEST_WAIT.min(2.0 * wait));
            (self.attempts, self.restarted) = (0, Some((now, wait)));
        }
        is_due
    }

    /// Notes that this attempt has streamed well. If it stalls later, that is the first failure.
    pub(super) fn succeed(&mut self) {
        self.attempts = 1;
        self.restarted = self.restarted.map(|(time, _)| (time, FIRST_WAIT));
    }
}

#[test]
fn a_camera_is_restarted_after_two_stalls_in_a_row_and_ever_less_often() {
    let mut recovery = Recovery::default();
    let mut is_due = |device, seconds: i32| recovery.is_due([1, device], Time::from_seconds(seconds.into()));
    assert!((0..5).all(|replugged| !is_due(replugged + 10, 0)));
    assert_eq!((0..300).step_by(5).filter(|&seconds| is_due(2, seconds)).collect::<Vec<_>>(), [10, 40, 100, 220]);
    recovery.succeed();
    assert_eq!([400, 405].map(|seconds| recovery.is_due([1, 2], Time::from_seconds(seconds.into()))), [false, true]);
}
