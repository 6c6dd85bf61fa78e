//! What every protocol's parser yields.

/// When a reading was taken, as far as the device tells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stamp {
    Seconds(f64),
    /// A count that grows evenly with time, at a rate that has to be measured.
    Ticks(f64),
}

/// A sample in SI units that is not yet on our clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Reading {
    pub stamp: Stamp,
    pub gyro: [f64; 3],
    pub accel: [f64; 3],
}
