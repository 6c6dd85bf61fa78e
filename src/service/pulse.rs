//! How a thread shows the supervisor that it is still moving.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use voxroam_core::geometry::Time;

/// A thread that makes no round of its loop in this many seconds has hung.
const PULSE_SECONDS: f64 = 5.0;

/// A thread's promise to be heard from again by a certain time.
#[derive(Default)]
pub(super) struct Pulse(AtomicI64);

impl Pulse {
    pub fn beat(&self) {
        self.allow(PULSE_SECONDS);
    }

    /// Announces work that may take this long.
    pub fn allow(&self, seconds: f64) {
        self.0.store(Time::monotonic().plus(seconds).nanos(), Relaxed);
    }

    pub fn is_overdue(&self) -> bool {
        Time::monotonic().nanos() > self.0.load(Relaxed)
    }
}
