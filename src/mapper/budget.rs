//! Shares the memory out. The graph and the place index grow with the map; the volume's pool gets what they leave.

use crate::settings::Settings;
use voxroam_compute::Compute;
use voxroam_core::error::{Error, ErrorKind, Result};

/// The program, stacks, frames in flight, pyramids, the index's tables and the cache of keyframes, for frames of
/// up to 640x480. Measured, with a margin for the allocator.
const FIXED: u64 = 56 << 20;
/// The bytes that each further pixel of a frame takes, in all the buffers that it passes through.
const PER_PIXEL: usize = 32;
/// The graph's own count is multiplied by this, for spare capacity and the copies made while ordering.
const GROWTH_MARGIN: f64 = 1.5;
/// The least that a budget must leave for the graph and the index: about 90 keyframes with an IMU.
const LEAST_GROWTH: u64 = 8 << 20;
/// About what a keyframe adds, margin included, without an IMU and with one.
const PER_KEYFRAME: u64 = 36 << 10;
const PER_INERTIAL_KEYFRAME: u64 = 56 << 10;
const LEAST_VOLUME: u64 = voxroam_volume::MIN_MEMORY as u64;

pub(super) struct Budget {
    bytes: u64,
    /// What reading the input takes.
    reader: u64,
    /// Of the largest frame so far.
    pub pixels: usize,
    /// A GPU's driver and buffers count too.
    compute: Compute,
}

impl Budget {
    /// What the budget has above the minimum, if reading the input takes `reader` bytes.
    pub(super) fn spare(settings: &Settings, reader: u64) -> Result<u64> {
        let least = FIXED + LEAST_GROWTH + LEAST_VOLUME + reader.next_multiple_of(1 << 20);
        let too_small =
            || format!("a memory budget of {}M is too small; the minimum is {}M", settings.memory >> 20, least >> 20);
        settings.memory.checked_sub(least).ok_or_else(|| Error::of(ErrorKind::OutOfMemory, too_small()))
    }

    /// The budget, and the back end that fits in it.
    pub(super) fn open(settings: &Settings, reader: u64) -> Result<(Self, Compute)> {
        let compute = Compute::open(settings.backend, Self::spare(settings, reader)?)?;
        Ok((Self { bytes: settings.memory, reader, pixels: 0, compute: compute.clone() }, compute))
    }

    fn fixed(&self) -> u64 {
        FIXED + self.reader + (self.pixels.saturating_sub(640 * 480) * PER_PIXEL + self.compute.bytes()) as u64
    }

    /// The least budget that holds a stored map of so many keyframes, if this one does not.
    pub(super) fn shortfall(&self, keyframes: usize, has_imu: bool) -> Option<u64> {
        let each = if has_imu { PER_INERTIAL_KEYFRAME } else { PER_KEYFRAME };
        let least = (self.fixed() + LEAST_VOLUME + keyframes as u64 * each).next_multiple_of(1 << 20);
        (least > self.bytes).then_some(least)
    }

    /// The bytes left for the volume when the graph and the index hold `grown`. None if that is too little,
    /// and the map must stop growing.
    pub(super) fn for_volume(&self, grown: usize) -> Option<usize> {
        // In steps, so that the pool is not resized at every keyframe.
        let grown = ((grown as f64 * GROWTH_MARGIN) as u64 + 1).next_multiple_of(LEAST_GROWTH / 2);
        self.bytes.checked_sub(self.fixed() + grown).filter(|left| *left >= LEAST_VOLUME).map(|left| left as usize)
    }
}

#[test]
fn a_map_that_filled_a_budget_can_be_resumed_under_it() {
    let budget = Budget { bytes: 256 << 20, reader: 0, pixels: 0, compute: Compute::default() };
    for (has_imu, grown_by_each) in [(false, 25 << 10), (true, 40 << 10)] {
        let full = (1..).find(|keyframes| budget.for_volume(keyframes * grown_by_each).is_none()).unwrap();
        assert_eq!(budget.shortfall(full, has_imu), None, "{full}");
        assert!(budget.shortfall(full + full / 5, has_imu).is_some(), "{full}");
    }
}
