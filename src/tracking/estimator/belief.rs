//! The estimate at one instant, and how it is carried to the next.

use super::HISTORY;
use crate::constant_velocity::ConstantVelocity;
use crate::filter::InertialFilter;
use crate::kalman::isotropic;
use crate::wheels::Sight;
use nalgebra::{Matrix3, Matrix6, Vector3};
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::Preintegrated;
use voxroam_wheels::Stride;

/// Gravity that is uncertain by this many m/s² does not say which way is up.
const UNKNOWN_GRAVITY: f64 = 1.1;
/// A velocity that is uncertain by this many m/s says nothing of a robot indoors.
const ADRIFT: f64 = 0.5;

/// The camera's state at an instant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Belief {
    pub time: Time,
    /// While there is a filter, this mirrors it, and is ready to take over.
    pub(super) camera: ConstantVelocity,
    pub(super) filter: Option<InertialFilter>,
    pub(super) sight: Sight,
    /// Whether something has followed the camera here from a pose that vision gave, and whether the wheels have.
    pub(super) is_followed: bool,
    pub(super) is_rolling: bool,
}

impl Belief {
    pub(crate) fn world_from_camera(&self) -> &Pose {
        &self.camera.world_from_camera
    }

    /// Turn rate and velocity in the camera's frame.
    pub(crate) fn velocity(&self) -> &Twist {
        &self.camera.velocity
    }

    /// Of a step in the camera's frame, relative to the reference.
    pub(crate) fn pose_covariance(&self) -> Matrix6<f64> {
        self.camera.pose_covariance()
    }

    /// In the camera's frame.
    pub(crate) fn velocity_covariance(&self) -> Matrix3<f64> {
        self.camera.velocity_covariance()
    }

    /// Of the motion over the last `seconds`, by the IMU.
    pub(crate) fn step_covariance(&self, seconds: f64) -> Matrix6<f64> {
        /// rad/s: the gyroscope's bias and noise together, with room to spare.
        const RATE_SIGMA: f64 = 0.005;
        let mut covariance = isotropic(RATE_SIGMA, 0.0);
        covariance.fixed_view_mut::<3, 3>(3, 3).copy_from(&self.velocity_covariance());
        covariance * seconds.powi(2)
    }

    pub(crate) fn position_sigma(&self) -> f64 {
        self.pose_covariance().fixed_view::<3, 3>(3, 3).trace().max(0.0).sqrt()
    }

    pub(crate) fn is_inertial(&self) -> bool {
        self.filter.is_some()
    }

    pub(crate) fn is_rolling(&self) -> bool {
        self.is_rolling
    }

    /// Whether the IMU or the wheels hold the pose where vision does not.
    pub(crate) fn is_reckoned(&self) -> bool {
        self.is_inertial() || self.is_rolling
    }

    /// Whether the velocity is so uncertain that it can no longer speak against vision.
    pub(crate) fn is_adrift(&self) -> bool {
        self.velocity_covariance().trace() > ADRIFT.powi(2)
    }

    /// In the world, if the IMU knows it.
    pub(crate) fn up(&self) -> Option<Vector3<f64>> {
        self.filter.as_ref().filter(|filter| filter.gravity_sigma() < UNKNOWN_GRAVITY).map(InertialFilter::up)
    }

    pub(super) fn of(time: Time, filter: InertialFilter, gyro: &Vector3<f64>) -> Self {
        /// rad/s: how far the turn rate may have strayed by the time that the other model takes over.
        const RATE_SIGMA: f64 = 0.05;
        let mut velocity_covariance = isotropic(RATE_SIGMA, 0.0);
        velocity_covariance.fixed_view_mut::<3, 3>(3, 3).copy_from(&filter.velocity_covariance());
        let (pose, velocity) = (filter.world_from_camera(), filter.camera_velocity(gyro));
        let camera = ConstantVelocity::new(pose, velocity, &filter.pose_covariance(), &velocity_covariance);
        Self { time, camera, filter: Some(filter), is_followed: true, ..Self::default() }
    }

    pub(super) fn after(&self, time: Time, interval: Option<&Interval>, stride: Option<&Stride>) -> Self {
        if let (Some(mut filter), Some(Interval { delta, gyro })) = (self.filter, interval) {
            stride.inspect(|stride| filter.take_in_stride(delta, stride));
            filter.propagate(delta);
            filter.stop_if_adrift();
            return Self { is_rolling: stride.is_some(), ..Self::of(time, filter, gyro) };
        }
        let (mut camera, stride) = (self.camera, stride.filter(|_| self.is_followed));
        match stride {
            Some(stride) => camera.roll(stride),
            None => camera.propagate(time.since(self.time).clamp(0.0, HISTORY)),
        }
        Self { time, camera, is_followed: stride.is_some(), is_rolling: stride.is_some(), ..Self::default() }
    }

    pub(super) fn rebase(&mut self, new_from_old: &Pose) {
        self.camera.world_from_camera = pose::normalised(new_from_old * self.camera.world_from_camera);
        self.filter.iter_mut().for_each(|filter| filter.rebase(new_from_old));
    }
}

/// What the IMU felt up to an instant, and its turn rate then.
pub(super) struct Interval {
    pub(super) delta: Preintegrated,
    pub(super) gyro: Vector3<f64>,
}
