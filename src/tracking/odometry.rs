//! The frame of the smooth pose. It takes up every correction of the map, so that the pose in it does not jump.

use super::motion::Belief;
use nalgebra::{Matrix3, Matrix6, Quaternion, Vector3};
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::TrackingState;

/// A pose in the odometry frame. The library's `Odometry` documents each field.
#[derive(Clone, Copy, Debug)]
pub struct SmoothPose {
    pub time: Time,
    pub state: TrackingState,
    pub odometry_from_camera: Pose,
    pub velocity: Vector3<f64>,
    pub angular_velocity: Vector3<f64>,
    pub pose_covariance: Matrix6<f64>,
    pub velocity_covariance: Matrix3<f64>,
    pub resets: u32,
    pub is_level: bool,
}

#[derive(Default)]
pub(crate) struct OdometryFrame {
    odometry_from_world: Pose,
    resets: u32,
    is_level: bool,
}

impl OdometryFrame {
    /// The camera's pose in the world has changed from `before` to `after` without the camera moving.
    /// In a level world only heading and position are taken up, so that z stays up.
    pub(crate) fn absorb(&mut self, before: &Pose, after: &Pose, is_level: bool) {
        let kept = self.odometry_from_world * before;
        let mut rotation = kept.rotation * after.rotation.inverse();
        if is_level {
            let heading = Rotation::try_new(Quaternion::new(rotation.w, 0.0, 0.0, rotation.k), 1e-6);
            rotation = heading.filter(|_| self.is_level).unwrap_or_default();
        }
        let origin = kept.translation.vector - rotation * after.translation.vector;
        self.odometry_from_world = pose::normalised(Pose::from_parts(origin.into(), rotation));
        self.resets = self.resets.wrapping_add(u32::from(is_level != self.is_level));
        self.is_level = is_level;
    }

    /// The way from the last pose to the next is unknown.
    pub(crate) fn reset(&mut self) {
        self.resets = self.resets.wrapping_add(1);
    }

    pub(crate) fn express(&self, belief: &Belief, state: TrackingState) -> SmoothPose {
        let odometry_from_camera = self.odometry_from_world * belief.world_from_camera;
        let ((turn_rate, velocity), rotation) =
            (pose::halves(&belief.velocity), pose::matrix(&odometry_from_camera.rotation));
        let mut axes = Matrix6::zeros();
        axes.fixed_view_mut::<3, 3>(0, 3).copy_from(&rotation);
        axes.fixed_view_mut::<3, 3>(3, 0).copy_from(&rotation);
        SmoothPose {
            time: belief.time,
            state,
            odometry_from_camera,
            velocity: rotation * velocity,
            angular_velocity: turn_rate,
            pose_covariance: axes * belief.covariance * axes.transpose(),
            velocity_covariance: Matrix3::identity() * belief.velocity_variance,
            resets: self.resets,
            is_level: self.is_level,
        }
    }
}
