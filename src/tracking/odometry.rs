//! The frame of the smooth pose. It takes up every correction of the map, so that the pose in it does not jump.

use super::motion::Belief;
use crate::geometry::{Pose, Rotation, pose};
use crate::model::{CameraPose, Odometry, TrackingState};
use nalgebra::{Matrix3, Matrix6, Quaternion};

#[derive(Default)]
pub(super) struct OdometryFrame {
    odometry_from_world: Pose,
    resets: u32,
    is_level: bool,
}

impl OdometryFrame {
    /// The camera's pose in the world has changed from `before` to `after` without the camera moving.
    /// In a level world only heading and position are taken up, so that z stays up.
    pub(super) fn absorb(&mut self, before: &Pose, after: &Pose, is_level: bool) {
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
    pub(super) fn reset(&mut self) {
        self.resets = self.resets.wrapping_add(1);
    }

    pub(super) fn express(&self, belief: &Belief, state: TrackingState) -> Odometry {
        let odometry_from_camera = self.odometry_from_world * belief.world_from_camera;
        let ((turn_rate, velocity), rotation) =
            (pose::halves(&belief.velocity), pose::matrix(&odometry_from_camera.rotation));
        let mut axes = Matrix6::zeros();
        axes.fixed_view_mut::<3, 3>(0, 3).copy_from(&rotation);
        axes.fixed_view_mut::<3, 3>(3, 0).copy_from(&rotation);
        Odometry {
            time: belief.time,
            state,
            pose: CameraPose::of(&odometry_from_camera),
            velocity: (rotation * velocity).into(),
            angular_velocity: turn_rate.into(),
            pose_covariance: (axes * belief.covariance * axes.transpose()).into(),
            velocity_covariance: (Matrix3::identity() * belief.velocity_variance).into(),
            resets: self.resets,
            gravity_aligned: self.is_level,
        }
    }
}
