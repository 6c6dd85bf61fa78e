//! The factors' Jacobians, against finite differences.

mod condense;
mod loops;
mod verifier;

use super::factors::{ImuFactor, Shared, State, relative_jacobians};
use fastrand::Rng;
use voxroam_core::geometry::testing::{assert_jacobian, random_pose, vector};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{Motion, Preintegrated};
use voxroam_core::preintegration::Noise;

#[test]
fn edge_jacobians_match_finite_differences() {
    let random = &mut Rng::with_seed(1);
    let (target, source) = (random_pose(random, 1.0), random_pose(random, 1.0));
    let relative = target.inv_mul(&source);
    let [by_target, by_source] = relative_jacobians(&target, &relative);
    let step = |target: Pose, source: Pose| pose::to_twist(&(target.inv_mul(&source) * relative.inverse()));
    assert_jacobian(&by_target, 1e-7, |d| step(pose::retract(&target, &d), source));
    assert_jacobian(&by_source, 1e-7, |d| step(target, pose::retract(&source, &d)));
}

#[test]
fn imu_jacobians_match_finite_differences() {
    let random = &mut Rng::with_seed(2);
    let mut state = || State {
        part_from_camera: random_pose(random, 0.3),
        motion: Motion { velocity: vector(random, 1.0), bias: vector(random, 0.05) },
    };
    let (from, to) = (state(), state());
    let shared = Shared { camera_from_imu: random_pose(random, 0.5), timeshift: 0.01 };
    let mut delta =
        Preintegrated::nothing(Twist::zeros(), 0.0).step(0.4, &vector(random, 1.0), &Noise { gyro: 1e-3, accel: 1e-2 });
    delta.jacobian.set_column(6, &vector(random, 1.0));
    let factor = ImuFactor::new(delta).unwrap();
    let jacobians = factor.jacobians(&from, &to, &shared, &factor.residual(&from, &to, &shared));
    for (unknown, jacobian) in jacobians.iter().enumerate() {
        assert_jacobian(jacobian, 1e-7, |d| {
            let (mut from, mut to, mut shared) = (from, to, shared);
            match unknown {
                0 => from.part_from_camera = pose::retract(&from.part_from_camera, &d),
                1 => from.motion.velocity += d.xyz(),
                2 => from.motion.bias += d,
                3 => to.part_from_camera = pose::retract(&to.part_from_camera, &d),
                4 => to.motion.velocity += d.xyz(),
                5 => shared.camera_from_imu = pose::retract(&shared.camera_from_imu, &d),
                _ => shared.timeshift += d.x,
            }
            factor.residual(&from, &to, &shared)
        });
    }
}
