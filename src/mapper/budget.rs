//! Shares the memory out. The volume gets what the graph and the fixed needs leave.

use crate::settings::Settings;
use voxroam_compute::Compute;
use voxroam_compute::auto::Auto;
use voxroam_core::error::{Error, ErrorKind, Result};
use voxroam_obstacles::NearField;

/// The least budget, with which a replay of small frames makes a map of any size.
const LEAST: u64 = 80 << 20;
/// The program, stacks, frames in flight, pyramids, the place index and the cache of keyframes, for frames of up to
/// so many pixels. Measured, with a margin for the allocator.
const FIXED: u64 = 42 << 20;
const FIXED_PIXELS: usize = 320 * 240;
/// What a live run adds: the camera's buffers, the batches that wait for the back end, and the service.
const LIVE: u64 = 10 << 20;
/// The bytes that each further pixel of a frame takes, in all the buffers that it passes through.
const PER_PIXEL: usize = 32;
/// The graph's own count is multiplied by this, for spare capacity and the copies made while ordering.
const GROWTH_MARGIN: f64 = 1.5;
/// The graph's share grows in these steps, so that the pool is not resized at every keyframe.
const GROWTH_STEP: u64 = 1 << 20;
/// About what a keyframe adds to a graph that is held whole, margin included, without an IMU and with one.
const PER_KEYFRAME: u64 = 36 << 10;
const PER_INERTIAL_KEYFRAME: u64 = 56 << 10;
const LEAST_VOLUME: u64 = voxroam_volume::MIN_MEMORY as u64;

pub(super) struct Budget {
    bytes: u64,
    /// What is in use whatever the frames and the map.
    base: u64,
    /// Of the largest frame so far.
    pub pixels: usize,
    /// A GPU's driver and buffers count too.
    compute: Compute,
}

impl Budget {
    /// What the budget has above the minimum, if reading the input takes `reader` bytes.
    pub(super) fn spare(settings: &Settings, reader: u64) -> Result<u64> {
        let least = LEAST + reader.next_multiple_of(1 << 20);
        let too_small =
            || format!("a memory budget of {}M is too small; the minimum is {}M", settings.memory >> 20, least >> 20);
        settings.memory.checked_sub(least).ok_or_else(|| Error::of(ErrorKind::OutOfMemory, too_small()))
    }

    /// The budget, and the back end that fits in it.
    pub(super) fn open(settings: &Settings, reader: u64) -> Result<(Self, Compute)> {
        let auto = Auto::new(settings.live, voxroam_graph::synthetic::trial);
        let compute = Compute::open(settings.backend, Self::spare(settings, reader)?, &auto)?;
        let base = FIXED + reader + if settings.live { LIVE } else { 0 };
        Ok((Self { bytes: settings.memory, base, pixels: 0, compute: compute.clone() }, compute))
    }

    /// For a run without a near field. The volume keeps room for one, which it then gets back.
    pub(super) fn leave_out_near_field(&mut self) {
        self.base -= NearField::BYTES as u64;
    }

    fn fixed(&self) -> u64 {
        self.base + (self.pixels.saturating_sub(FIXED_PIXELS) * PER_PIXEL + self.compute.bytes()) as u64
    }

    /// The least budget that holds the whole graph of so many keyframes, if this one does not.
    pub(super) fn shortfall(&self, keyframes: usize, has_imu: bool) -> Option<u64> {
        let each = if has_imu { PER_INERTIAL_KEYFRAME } else { PER_KEYFRAME };
        let least = (self.fixed() + LEAST_VOLUME + keyframes as u64 * each).next_multiple_of(1 << 20);
        (least > self.bytes).then_some(least)
    }

    /// The bytes left for the volume when the graph holds `grown`. None if that is too little,
    /// and the map must stop growing.
    pub(super) fn for_volume(&self, grown: usize) -> Option<usize> {
        let grown = ((grown as f64 * GROWTH_MARGIN) as u64 + 1).next_multiple_of(GROWTH_STEP);
        self.bytes.checked_sub(self.fixed() + grown).filter(|left| *left >= LEAST_VOLUME).map(|left| left as usize)
    }
}

#[test]
fn a_whole_graph_is_refused_only_if_it_would_not_fit() {
    let budget = Budget { bytes: 256 << 20, base: FIXED, pixels: 0, compute: Compute::default() };
    for (has_imu, grown_by_each) in [(false, 25 << 10), (true, 40 << 10)] {
        let full = (1..).find(|keyframes| budget.for_volume(keyframes * grown_by_each).is_none()).unwrap();
        assert_eq!(budget.shortfall(full, has_imu), None, "{full}");
        assert!(budget.shortfall(full + full / 5, has_imu).is_some(), "{full}");
    }
}

#[test]
fn the_least_budget_has_room_for_a_full_graph_and_gives_the_volume_the_rest() {
    let settings = |live, megabytes: u64| Settings {
        live,
        memory: megabytes << 20,
        backend: crate::Backend::Cpu,
        ..Settings::default()
    };
    let left = |live, megabytes, pixels| {
        let budget = Budget { pixels, ..Budget::open(&settings(live, megabytes), 0).unwrap().0 };
        budget.for_volume(11 << 20).map(|bytes| bytes >> 20)
    };
    assert_eq!(
        [left(false, 80, 320 * 240), left(true, 96, 640 * 480), left(true, 80, 640 * 480)],
        [Some(21), Some(19), None]
    );
}
