//! Residuals and Jacobians. Poses are updated as in [`pose::retract`], everything else by addition.

use super::block::Block;
use nalgebra::{Matrix3, SMatrix, SVector};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{Motion, Preintegrated};
use voxroam_core::preintegration::Matrix9;
use voxroam_inertial::GRAVITY;

/// What is estimated for one instant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    pub part_from_camera: Pose,
    pub motion: Motion,
}

/// What is estimated once for the whole graph.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shared {
    pub camera_from_imu: Pose,
    pub timeshift: f64,
}

/// How δ in exp(δ) `target_from_source` follows the steps of the target and of the source.
pub(crate) fn relative_jacobians(target: &Pose, target_from_source: &Pose) -> [Block; 2] {
    let back = pose::matrix(&target.rotation).transpose();
    let mut by_source = Block::zeros();
    by_source.fixed_view_mut::<3, 3>(0, 0).copy_from(&back);
    by_source.fixed_view_mut::<3, 3>(3, 3).copy_from(&back);
    let by_target = -by_source;
    by_source.fixed_view_mut::<3, 3>(3, 0).copy_from(&(target_from_source.translation.vector.cross_matrix() * back));
    [by_target, by_source]
}

#[derive(Clone, Debug)]
pub(crate) struct ImuFactor {
    pub delta: Preintegrated,
    /// Takes the residual to standard deviations.
    pub whiten: Matrix9,
}

pub(crate) type ImuJacobian = SMatrix<f64, 9, 6>;

impl ImuFactor {
    pub(crate) fn new(delta: Preintegrated) -> Option<Self> {
        // Micrometres and microradians: keeps a very short interval from being infinitely stiff.
        let root = (delta.covariance + Matrix9::identity() * 1e-10).cholesky()?;
        Some(Self { whiten: root.l().solve_lower_triangular(&Matrix9::identity())?, delta })
    }

    /// Rotation, velocity and position errors in the IMU's first frame; not whitened.
    pub(crate) fn residual(&self, from: &State, to: &State, shared: &Shared) -> SVector<f64, 9> {
        let (first, second) =
            (from.part_from_camera * shared.camera_from_imu, to.part_from_camera * shared.camera_from_imu);
        let (rotation, velocity, position) = self.delta.corrected(&from.motion.bias, shared.timeshift);
        let (seconds, back) = (self.delta.seconds, first.rotation.inverse());
        let gained = to.motion.velocity - from.motion.velocity - GRAVITY * seconds;
        let moved = second.translation.vector
            - first.translation.vector
            - (from.motion.velocity + GRAVITY * (seconds / 2.0)) * seconds;
        let parts = [
            pose::log(&(rotation.inverse() * back * second.rotation)),
            back * gained - velocity,
            back * moved - position,
        ];
        SVector::from_iterator(parts.iter().flatten().copied())
    }

    pub(crate) fn cost(&self, from: &State, to: &State, shared: &Shared) -> f64 {
        (self.whiten * self.residual(from, to, shared)).norm_squared()
    }

    /// Of [`Self::residual`], by the first pose, velocity and bias, the second pose and velocity, the mounting
    /// and the time offset.
    pub(crate) fn jacobians(
        &self,
        from: &State,
        to: &State,
        shared: &Shared,
        residual: &SVector<f64, 9>,
    ) -> [ImuJacobian; 7] {
        let imu_rotation =
            |state: &State| pose::matrix(&(state.part_from_camera.rotation * shared.camera_from_imu.rotation));
        let (back, seconds) = (imu_rotation(from).transpose(), self.delta.seconds);
        let (_, velocity, position) = self.delta.corrected(&from.motion.bias, shared.timeshift);
        let unturn = pose::right_jacobian(&residual.xyz()).try_inverse().unwrap_or_else(Matrix3::identity);
        let turn = unturn * imu_rotation(to).transpose();
        let (gained, moved) = (residual.fixed_rows::<3>(3) + velocity, residual.fixed_rows::<3>(6) + position);
        // First by turns and shifts of the IMU itself, in the part's frame.
        let first = blocks(&[
            (0, 0, -turn),
            (3, 0, gained.cross_matrix() * back),
            (6, 0, moved.cross_matrix() * back),
            (6, 3, -back),
        ]);
        let second = blocks(&[(0, 0, turn), (6, 3, back)]);
        let by_pose = |by_imu: &ImuJacobian, state: &State| {
            let lever = state.part_from_camera.rotation * shared.camera_from_imu.translation.vector;
            by_imu - blocks(&[(6, 0, by_imu.fixed_view::<3, 3>(6, 3) * lever.cross_matrix())])
        };
        let by_mounting = |by_imu: &ImuJacobian, state: &State| {
            let (rotation, mut out) = (pose::matrix(&state.part_from_camera.rotation), *by_imu);
            for column in [0, 3] {
                out.fixed_columns_mut::<3>(column).copy_from(&(by_imu.fixed_columns::<3>(column) * rotation));
            }
            out
        };
        let correction = self.delta.change(&from.motion.bias, shared.timeshift).xyz();
        let chain = unturn * pose::matrix(&pose::exp(-residual.xyz())) * pose::right_jacobian(&correction);
        let mut by_correction = -self.delta.jacobian;
        by_correction.fixed_rows_mut::<3>(0).copy_from(&(-chain * self.delta.jacobian.fixed_rows::<3>(0)));
        let mut by_timeshift = ImuJacobian::zeros();
        by_timeshift.set_column(0, &by_correction.column(6));
        [
            by_pose(&first, from),
            blocks(&[(3, 0, -back), (6, 0, back * -seconds)]),
            by_correction.fixed_columns::<6>(0).into(),
            by_pose(&second, to),
            blocks(&[(3, 0, back)]),
            by_mounting(&first, from) + by_mounting(&second, to),
            by_timeshift,
        ]
    }
}

fn blocks(entries: &[(usize, usize, Matrix3<f64>)]) -> ImuJacobian {
    let mut out = ImuJacobian::zeros();
    for (row, column, block) in entries {
        out.fixed_view_mut::<3, 3>(*row, *column).copy_from(block);
    }
    out
}

/// Weights for three turns and three shifts (or gyroscope and accelerometer axes) with these deviations.
pub(crate) fn weights(first_sigma: f64, second_sigma: f64) -> Twist {
    Twist::from_fn(|i, _| if i < 3 { first_sigma } else { second_sigma }.powi(-2))
}

/// The weights of the change in bias over an interval: a random walk, in rad/s/√s and m/s²/√s.
pub(crate) fn bias_walk_weights(seconds: f64) -> Twist {
    const WALK: (f64, f64) = (5e-5, 2e-3);
    weights(WALK.0, WALK.1) / seconds.max(0.01)
}
