//! The IMU inside a RealSense D435i, D436 or D455: its calibration, and its HID reports as samples in depth's axes.
//!
//! The accelerometer and the gyroscope report separately. The force is interpolated to the gyroscope's times.

use super::settings::rigid;
use crate::GRAVITY;
use crate::bytes::{field, floats};
use nalgebra::{Matrix3, Vector3};
use voxroam_core::geometry::Pose;

/// The ids of the two sensors' reports.
pub(super) const ACCELEROMETER: u8 = 1;
pub(super) const GYROSCOPE: u8 = 2;
/// Bytes in an input report: with 16 bits an axis before firmware 5.16, and with 32 from it on.
const NARROW: usize = 32;
const WIDE: usize = 38;
/// Microseconds between two accelerometer samples beyond which the force between them is unknown.
const LONGEST_GAP: i32 = 100_000;
/// Gyroscope samples that wait for the next force: two gaps of the slowest accelerometer.
const WAITING: usize = 8;
/// How far a stored correction may be from none. Factory parts are within a few percent, 1 m/s² and 5 °/s.
const LARGEST_SCALE_ERROR: f64 = 0.2;
const LARGEST_BIAS: [f64; 2] = [3.0, 0.2];
/// Metres and radians by which a stored mounting may differ from the drawing's.
const LARGEST_MOUNTING_ERROR: f64 = 0.05;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct BuiltInImu {
    /// For samples as [`Merger`] gives them.
    pub imu_from_depth: Pose,
    /// The accelerometer's and the gyroscope's: corrected = matrix * sample - bias.
    corrections: [(Matrix3<f64>, Vector3<f64>); 2],
    /// The accelerometer is a BMI055, which has 250 Hz where the later ones have 200.
    pub is_bmi055: bool,
    /// The firmware lets the gyroscope's range be chosen.
    pub has_ranges: bool,
}

impl BuiltInImu {
    /// `shift` is the drawing's translation of `imu_from_depth`. What a checked `table` holds replaces the defaults,
    /// as far as it makes sense.
    pub fn new(shift: [f64; 3], table: Option<&[u8]>, is_bmi055: bool, has_ranges: bool) -> Self {
        let table = table.filter(|table| table.starts_with(&[1, 1])).unwrap_or_default();
        // A matrix by columns and a vector, if the byte at `flag` vouches for them.
        let stored = |flag: usize, at: usize| {
            let values = floats::<12>(table, at).ok().filter(|_| table.get(flag) == Some(&1))?.map(f64::from);
            Some((Matrix3::from_column_slice(&values[..9]), Vector3::from_column_slice(&values[9..])))
        };
        let drawn = Pose::translation(shift[0], shift[1], shift[2]);
        let mounting =
            stored(48, 52).and_then(|(r, t)| rigid(&[0, 1, 2].map(|i| [r[(i, 0)], r[(i, 1)], r[(i, 2)], t[i]])).ok());
        let is_near = |pose: &Pose| {
            pose.rotation.angle().max((pose.translation.vector - drawn.translation.vector).norm())
                < LARGEST_MOUNTING_ERROR
        };
        let corrections = [(0, 100, 1.0), (1, 148, 1f64.to_radians())].map(|(sensor, at, unit)| {
            let is_small = |(matrix, bias): &(Matrix3<f64>, Vector3<f64>)| {
                (matrix - Matrix3::identity()).norm() < LARGEST_SCALE_ERROR && bias.norm() < LARGEST_BIAS[sensor]
            };
            let correction = stored(49, at).map(|(matrix, bias)| (matrix, bias * unit));
            correction.filter(is_small).unwrap_or((Matrix3::identity(), Vector3::zeros()))
        });
        Self { imu_from_depth: mounting.filter(is_near).unwrap_or(drawn), corrections, is_bmi055, has_ranges }
    }
}

/// One sensor's input report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Report {
    id: u8,
    /// The low bits of the camera's microseconds, which are all that its frames carry.
    pub ticks: u32,
    /// In m/s² or rad/s, and in the depth camera's axes.
    value: Vector3<f64>,
}

impl Report {
    /// None for any other report.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (counts, degrees) = match bytes.len() {
            NARROW => ([10, 12, 14].map(|at| field(bytes, at).map_or(0, i16::from_le_bytes).into()), 0.1),
            WIDE => ([10, 14, 18].map(|at| field(bytes, at).map_or(0, i32::from_le_bytes)), 1e-4f64),
            _ => return None,
        };
        let unit = match bytes[0] {
            ACCELEROMETER => 1e-3 * GRAVITY,
            GYROSCOPE => degrees.to_radians(),
            _ => return None,
        };
        let [x, y, z] = counts.map(f64::from);
        Some(Self { id: bytes[0], ticks: u32::from_le_bytes(field(bytes, 2)?), value: Vector3::new(-x, y, -z) * unit })
    }
}

/// Joins the two sensors' reports into samples.
pub(super) struct Merger {
    imu: BuiltInImu,
    last_force: Option<Report>,
    waiting: heapless::Deque<Report, WAITING>,
}

impl Merger {
    pub fn new(imu: BuiltInImu) -> Self {
        Self { imu, last_force: None, waiting: heapless::Deque::new() }
    }

    /// Emits the stamp, turn rate and force of each sample that this report completes.
    pub fn add(&mut self, mut report: Report, mut emit: impl FnMut(u32, [f64; 3], [f64; 3])) {
        let (matrix, bias) = &self.imu.corrections[usize::from(report.id == GYROSCOPE)];
        report.value = matrix * report.value - bias;
        if report.id == GYROSCOPE {
            if self.waiting.is_full() {
                self.waiting.pop_front();
            }
            self.waiting.push_back(report).ok();
            return;
        }
        let since = |later: &Report, earlier: &Report| later.ticks.wrapping_sub(earlier.ticks) as i32;
        let before =
            self.last_force.replace(report).filter(|before| (1..=LONGEST_GAP).contains(&since(&report, before)));
        while let Some(&turn) = self.waiting.front().filter(|turn| !(1..LONGEST_GAP).contains(&since(turn, &report))) {
            self.waiting.pop_front();
            if let Some(before) = before.filter(|before| (-LONGEST_GAP..=LONGEST_GAP).contains(&since(&turn, before))) {
                let share = (f64::from(since(&turn, &before)) / f64::from(since(&report, &before))).clamp(0.0, 1.0);
                emit(turn.ticks, turn.value.into(), before.value.lerp(&report.value, share).into());
            }
        }
    }
}
