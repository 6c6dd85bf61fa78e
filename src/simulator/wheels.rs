//! A base on wheels: the path that it drives, and the odometry that it reports.

use super::Flight;
use nalgebra::{Rotation2, Vector3, Vector4};
use std::ops::Range;
use voxroam_core::geometry::testing::vector;
use voxroam_core::geometry::{OdometrySample, Pose, Rotation, Time, pose};

/// With wheels on the rig, a flight is that of the base, and has no wobble.
#[derive(Clone, Debug)]
pub struct Wheels {
    /// Samples a second.
    pub rate: f64,
    pub base_from_camera: Pose,
    /// Seconds: t_odometry = t_cam + timeshift.
    pub timeshift: f64,
    /// What turns the report into the truth: factors on forward, sideways and turn, and the veer in radians a metre.
    pub scales: Vector4<f64>,
    /// The standard deviation after a metre, in metres and radians.
    pub noise: f64,
    /// While the wheels spin, with the m/s that they add.
    pub slips: Vec<(Range<f64>, f64)>,
}

/// Worn tyres, and a camera that looks ahead and a little down.
impl Default for Wheels {
    fn default() -> Self {
        Self {
            rate: 50.0,
            base_from_camera: Self::mounting([0.2, -0.04, 0.45], [0.02, 0.25, -0.05]),
            timeshift: 0.04,
            scales: Vector4::new(0.97, 1.06, 1.04, 0.005),
            noise: 0.003,
            slips: Vec::new(),
        }
    }
}

impl Wheels {
    /// A camera at this place, turned from upright and looking forward by a roll, a pitch down and a yaw.
    pub fn mounting(position: [f64; 3], [roll, pitch, yaw]: [f64; 3]) -> Pose {
        let upright = Rotation::new_normalize([-1.0, 1.0, -1.0, 1.0].into());
        Pose::from_parts(position.into(), Rotation::from_euler_angles(roll, pitch, yaw) * upright)
    }

    /// Sample number `index`. `reported` is the x, y and heading of the one before, and is moved on. The wheels stand
    /// still while the base is off the ground: above z = 0, and not pitched as on a ramp.
    pub(crate) fn sample(&self, flight: &Flight, index: u64, seed: u64, reported: &mut Vector3<f64>) -> OdometrySample {
        let stamp = index as f64 / self.rate;
        let seconds = stamp - self.timeshift;
        let [before, now] = [seconds - 1.0 / self.rate, seconds].map(|seconds| flight.base_pose(seconds));
        let (turn, shift) = pose::halves(&pose::to_twist(&before.inv_mul(&now)));
        let along = Rotation2::new(-turn.z / 2.0) * shift.xy();
        let noise: Vector3<f64> =
            vector(&mut fastrand::Rng::with_seed(!seed ^ index << 20), self.noise * along.norm().sqrt());
        let spin: f64 = self.slips.iter().filter(|(during, _)| during.contains(&seconds)).map(|slip| slip.1).sum();
        let forward = along.x / self.scales[0] + noise.x + spin / self.rate;
        let turn = (turn.z - self.scales[3] * forward) / self.scales[2] + noise.z;
        if now.translation.z < 0.001 || (now.rotation * Vector3::x()).z.abs() > 1e-9 {
            let step = nalgebra::Vector2::new(forward, along.y / self.scales[1]);
            *reported += (Rotation2::new(reported.z + turn / 2.0) * step).push(turn);
        }
        OdometrySample::planar(Time::from_seconds(stamp), reported.x, reported.y, reported.z)
    }
}

impl Flight {
    /// A base that starts at `[x, y, heading]`, and changes speed smoothly from each command to the next. A command is
    /// `[t, forward, sideways, turn]`, in m/s and rad/s.
    pub fn drive(start: [f64; 3], commands: &[[f64; 4]]) -> Self {
        const STEP: f64 = 0.002;
        const STEPS_A_WAYPOINT: usize = 50;
        let rates = |t: f64| {
            let next = commands.partition_point(|command| command[0] <= t).clamp(1, commands.len() - 1);
            let [from, to] = [commands[next - 1], commands[next]].map(Vector4::from);
            let share = ((t - from[0]) / (to[0] - from[0])).clamp(0.0, 1.0);
            from.lerp(&to, share * share * (3.0 - 2.0 * share)).remove_row(0)
        };
        let (mut place, mut waypoints) = (Vector3::from(start), Vec::new());
        for index in 0..=(commands[commands.len() - 1][0] / STEP).round() as usize {
            if index % STEPS_A_WAYPOINT == 0 {
                waypoints.push([index as f64 * STEP, place.x, place.y, 0.0, place.z, 0.0]);
            }
            let step = rates((index as f64 + 0.5) * STEP) * STEP;
            place += (Rotation2::new(place.z + step.z / 2.0) * step.xy()).push(step.z);
        }
        Self { waypoints, sway: 0.0, rock: 0.0 }
    }

    /// `world_from_base`, for a base with x forward and z up.
    pub fn base_pose(&self, seconds: f64) -> Pose {
        let path = self.path(seconds);
        Pose::from_parts(path.xyz().into(), Rotation::from_euler_angles(0.0, -path[4], path[3]))
    }
}
