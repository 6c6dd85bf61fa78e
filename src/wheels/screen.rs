//! Turns poses into steps, and catches the faults that show in the odometry alone.

use crate::{Fault, Warnings};
use nalgebra::{Quaternion, Rotation2, Vector2, Vector3};
use voxroam_core::geometry::{OdometrySample, Pose, Rotation, Time, pose};
use voxroam_core::model::WheelStep;

/// Seconds between samples beyond which the way between them is unknown.
const LONGEST_GAP: f64 = 0.55;
/// A stamp that goes back by more seconds than this is on a new clock, and not merely out of order.
const CLOCK_STEP: f64 = 1.0;
/// How far a quaternion's length may be from one.
const ROUNDING: f64 = 0.02;
/// A step is a jump if it is longer than this many metres, plus what the robot could cover at twice its recent speed
/// and [`SPURT`] m/s more. No robot is faster than [`FASTEST`] m/s.
const LEAST_JUMP: f64 = 0.05;
const SPURT: f64 = 2.0;
const FASTEST: f64 = 12.0;
/// Likewise for a turn, in radians and rad/s.
const LEAST_TURN: f64 = 0.1;
const FASTEST_TURN: f64 = 10.0;
/// The weight of each step in the recent speed.
const SMOOTHING: f64 = 0.3;
/// This many jumps in a row are no reset, but a unit that is too small.
const RUNAWAY: u32 = 10;

#[derive(Default)]
pub struct Screen {
    last: Option<(Time, Pose)>,
    speed: f64,
    /// The jumps in a row, and whether the first of them came out of the blue.
    jumps: u32,
    is_sudden: bool,
}

impl Screen {
    /// Whether the odometry is being left out for a unit that is too small.
    pub fn is_running_away(&self) -> bool {
        self.jumps >= RUNAWAY
    }

    /// The step from the last sample to this one, if it is of use.
    pub fn check(&mut self, sample: &OdometrySample, warnings: &Warnings) -> Option<WheelStep> {
        let quaternion = Quaternion::from(sample.orientation);
        if !(sample.position.iter().all(|x| x.abs() < 1e12) && (quaternion.norm() - 1.0).abs() < ROUNDING) {
            warnings.raise(Fault::NotFinite);
            return None;
        }
        if self.last.is_some_and(|(last, _)| (0.0..CLOCK_STEP).contains(&last.since(sample.time))) {
            return None;
        }
        let now = Pose::from_parts(sample.position.into(), Rotation::from_quaternion(quaternion));
        let (from, before) = self.last.replace((sample.time, now))?;
        let seconds = Some(sample.time.since(from)).filter(|seconds| (0.0..LONGEST_GAP).contains(seconds))?;
        let motion = arc(&before.inv_mul(&now));
        let (metres, reach) = (motion.xy().norm(), LEAST_JUMP + (2.0 * self.speed + SPURT).min(FASTEST) * seconds);
        let was_slow = self.speed < FASTEST / 2.0;
        self.speed += SMOOTHING * ((metres / seconds).min(FASTEST) - self.speed);
        if metres > reach || motion.z.abs() > LEAST_TURN + FASTEST_TURN * seconds {
            self.is_sudden = if self.jumps == 0 { was_slow } else { self.is_sudden };
            self.jumps = self.jumps.saturating_add(1);
            if self.jumps == RUNAWAY {
                warnings.raise(Fault::WrongUnit);
            }
            return None;
        }
        if (1..=2).contains(&std::mem::take(&mut self.jumps)) && self.is_sudden && metres < FASTEST / 2.0 * seconds {
            warnings.raise(Fault::Reset);
        }
        Some(WheelStep { from, to: sample.time, motion })
    }
}

/// The length of the arc's chord, as a share of the arc's.
pub(crate) fn chord_share(turn: f64) -> f64 {
    if turn.abs() < 1e-6 { 1.0 } else { (turn / 2.0).sin() / (turn / 2.0) }
}

/// The steady motion in the plane that leads to a pose.
fn arc(step: &Pose) -> Vector3<f64> {
    let turn = pose::log(&step.rotation).z;
    let along: Vector2<f64> = Rotation2::new(-turn / 2.0) * step.translation.vector.xy() / chord_share(turn);
    along.push(turn)
}
