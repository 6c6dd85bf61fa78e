//! Instants on a sensor's clock.

use serde::{Deserialize, Serialize};
use std::fmt;

/// An instant on a sensor's clock, in whole nanoseconds. The epoch is the caller's choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(i64);

impl Time {
    /// The instant this many nanoseconds after the epoch.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// The instant this many seconds after the epoch.
    pub fn from_seconds(seconds: f64) -> Self {
        Self(0).plus(seconds)
    }

    /// Nanoseconds since the epoch.
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Seconds from `earlier` to this instant; negative if it is in fact later.
    pub fn since(self, earlier: Time) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 * 1e-9
    }

    /// Now, on CLOCK_MONOTONIC: the clock of V4L2's timestamps.
    #[doc(hidden)]
    pub fn monotonic() -> Self {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
        Self(now.tv_sec * 1_000_000_000 + now.tv_nsec)
    }

    #[doc(hidden)]
    pub fn plus(self, seconds: f64) -> Self {
        Self(self.0.saturating_add((seconds * 1e9).round() as i64))
    }
}

/// Seconds, with six decimals where that is exact and nine otherwise.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let (whole, nanos) = (self.0.unsigned_abs() / 1_000_000_000, self.0.unsigned_abs() % 1_000_000_000);
        match nanos % 1000 {
            0 => write!(f, "{sign}{whole}.{:06}", nanos / 1000),
            _ => write!(f, "{sign}{whole}.{nanos:09}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_every_digit_that_it_holds() {
        assert_eq!(Time::from_nanos(1_305_031_452_791_720_000).to_string(), "1305031452.791720");
        assert_eq!(Time::from_nanos(-1_500_000_001).to_string(), "-1.500000001");
    }
}
