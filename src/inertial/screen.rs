//! Catches the faults that show in an IMU's samples alone.

use super::Warnings;
use nalgebra::Vector6;
use voxroam_core::geometry::ImuSample;
use voxroam_core::model::Reading;

/// Seconds between samples beyond which the motion in between is unknown.
pub(crate) const LONGEST_GAP: f64 = 0.06;
/// No working sensor repeats three noisy numbers exactly this many times.
const FROZEN_AFTER: u32 = 10;
/// An axis that reads exactly its largest value this many times is at the end of its range.
const CLIPPED_AFTER: u32 = 6;
/// Below these (rad/s, m/s²) a repeated extreme is a quiet, coarse sensor, not a clipped one.
const LEAST_RANGE: [f64; 2] = [0.2, 10.5];
/// Beyond any sensor, even one that reports degrees.
const ABSURD: f64 = 1e4;

#[derive(Default)]
pub struct Screen {
    last: Option<Reading>,
    repeats: [u32; 2],
    /// For each axis, the largest magnitude so far and how often it was read.
    extremes: [(f64, u32); 6],
    pub warnings: Warnings,
}

impl Screen {
    /// None for a sample that is of no use at all.
    pub fn check(&mut self, sample: &ImuSample) -> Option<Reading> {
        let values = Vector6::from_iterator(sample.gyro.into_iter().chain(sample.accel));
        if !values.iter().all(|value| value.abs() < ABSURD) {
            self.warnings.raise("the IMU sent NaN, infinite or absurd values; those samples are dropped");
            return None;
        }
        match self.last.map(|last| sample.time.since(last.time)) {
            Some(0.0) => return None,
            Some(..0.0) => self
                .warnings
                .raise("the IMU's clock stepped backwards; it is used only while it agrees with the camera"),
            Some(LONGEST_GAP..) => {
                self.warnings.raise("the IMU's samples have a gap of over 60 ms, or its clock stepped forwards; vision alone covers gaps");
            }
            _ => {}
        }
        let (frozen, clipped) = (self.is_frozen(&values), self.is_clipped(&values));
        if frozen {
            self.warnings.raise("the IMU's values are frozen; it is not used until they change");
        } else if clipped {
            self.warnings
                .raise("the IMU is clipping; those moments are not used. Raise its range, or damp its mounting");
        }
        self.last = Some(Reading { time: sample.time, values, sound: !frozen && !clipped });
        self.last
    }

    fn is_frozen(&mut self, values: &Vector6<f64>) -> bool {
        for (sensor, repeats) in self.repeats.iter_mut().enumerate() {
            let axes = values.fixed_rows::<3>(3 * sensor);
            // Some gyroscopes report exact zeros whenever they are at rest.
            let is_resting = sensor == 0 && axes.norm() == 0.0;
            let is_same = self.last.is_some_and(|last| last.values.fixed_rows::<3>(3 * sensor) == axes);
            *repeats = if is_same && !is_resting { repeats.saturating_add(1) } else { 0 };
        }
        self.repeats.iter().any(|repeats| *repeats >= FROZEN_AFTER)
    }

    fn is_clipped(&mut self, values: &Vector6<f64>) -> bool {
        let mut clipped = false;
        for (axis, (extreme, hits)) in self.extremes.iter_mut().enumerate() {
            let size = values[axis].abs();
            if size > *extreme {
                (*extreme, *hits) = (size, 1);
            } else if size == *extreme && size > LEAST_RANGE[axis / 3] {
                *hits = hits.saturating_add(1);
                clipped |= *hits >= CLIPPED_AFTER;
            }
        }
        clipped
    }
}
