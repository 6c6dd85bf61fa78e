//! The frame of the smooth pose. It takes up every correction of the map, so that the pose in it does not jump.

use crate::estimator::Belief;
use nalgebra::{Matrix3, Matrix6, Vector3};
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::TrackingState;

/// An error that has become part of the frame stays in the covariance for about this many seconds: long enough for
/// a controller that compares the pose with an earlier one.
const MEMORY: f64 = 0.5;
/// Keeping the frame level turns it. More than these radians in about a second is no longer a smooth pose.
const FASTEST_LEVELLING: f64 = 0.045;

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
    /// Whether a pose in it has been given out. Until then it can change without a reset.
    is_in_use: bool,
    /// The covariance of recent drift: a turn and a shift along this frame's axes.
    drift: Matrix6<f64>,
    /// The turn by which the frame has been levelled over about the last second.
    levelling: Vector3<f64>,
}

impl OdometryFrame {
    /// The camera's pose in the world has changed from `before` to `after` without the camera moving.
    pub(crate) fn absorb(&mut self, before: &Pose, after: &Pose) {
        self.odometry_from_world = pose::normalised(self.odometry_from_world * before * after.inverse());
    }

    /// Like [`Self::absorb`], for a correction of the pose itself: the smooth pose stays off by it.
    pub(crate) fn absorb_correction(&mut self, before: &Pose, after: &Pose) {
        let step = pose::to_twist(&before.inv_mul(after));
        self.absorb(before, after);
        self.add_drift(after, &(step * step.transpose()));
    }

    /// `covariance` is that of a step in the camera's frame.
    pub(crate) fn add_drift(&mut self, world_from_camera: &Pose, covariance: &Matrix6<f64>) {
        let axes = self.axes(world_from_camera);
        self.drift += axes * covariance * axes.transpose();
    }

    /// Call once a frame that has a pose. Turns the frame about the camera so that its z is along `up`, where that
    /// direction of the world is known. It starts with the map's heading if `is_map_level`, else with the camera's.
    pub(crate) fn advance(
        &mut self,
        seconds: f64,
        world_from_camera: &Pose,
        up: Option<Vector3<f64>>,
        is_map_level: bool,
    ) {
        self.drift *= (-seconds.max(0.0) / MEMORY).exp();
        self.levelling *= (-seconds.max(0.0)).exp();
        if let Some(up) = up {
            let now = self.odometry_from_world.rotation;
            let turn = pose::turn_between(&(now * up), &Vector3::z());
            let mut rotation = turn * now;
            self.levelling += pose::log(&turn);
            if self.levelling.norm() > FASTEST_LEVELLING {
                self.reset();
            }
            if !self.is_level {
                let forward = rotation * world_from_camera.rotation * Vector3::z();
                let facing_x = pose::exp(Vector3::z() * -forward.y.atan2(forward.x)) * rotation;
                rotation = if is_map_level { Rotation::identity() } else { facing_x };
                self.reset();
            }
            let origin = self.odometry_from_world * world_from_camera;
            let origin = origin.translation.vector - rotation * world_from_camera.translation.vector;
            self.odometry_from_world = pose::normalised(Pose::from_parts(origin.into(), rotation));
        }
        (self.is_level, self.is_in_use) = (self.is_level || up.is_some(), true);
    }

    /// The way from the last pose to the next is not known as well as a controller would assume.
    pub(crate) fn reset(&mut self) {
        self.resets = self.resets.wrapping_add(self.is_in_use.into());
        (self.is_in_use, self.levelling) = (false, Vector3::zeros());
    }

    /// What was taken for up is no longer known to be.
    pub(crate) fn lose_level(&mut self) {
        if std::mem::take(&mut self.is_level) {
            self.reset();
        }
    }

    /// Takes a turn and a shift from the camera's axes to this frame's.
    fn axes(&self, world_from_camera: &Pose) -> Matrix6<f64> {
        pose::adjoint(&Pose::from_parts(
            Default::default(),
            self.odometry_from_world.rotation * world_from_camera.rotation,
        ))
    }

    /// `doubts` are added to the covariance of a step in the camera's frame, and to the velocity's variance.
    pub(crate) fn express(&self, belief: &Belief, state: TrackingState, doubts: &(Matrix6<f64>, f64)) -> SmoothPose {
        let odometry_from_camera = self.odometry_from_world * belief.world_from_camera();
        let (axes, rotation) = (self.axes(belief.world_from_camera()), pose::matrix(&odometry_from_camera.rotation));
        let levelling = pose::twist(self.levelling, Vector3::zeros());
        let covariance = axes * (belief.pose_covariance() + doubts.0) * axes.transpose()
            + self.drift
            + levelling * levelling.transpose();
        let (turn_rate, velocity) = pose::halves(belief.velocity());
        SmoothPose {
            time: belief.time,
            state,
            odometry_from_camera,
            velocity: rotation * velocity,
            angular_velocity: turn_rate,
            pose_covariance: Matrix6::from_fn(|i, j| covariance[((i + 3) % 6, (j + 3) % 6)]),
            velocity_covariance: rotation * belief.velocity_covariance() * rotation.transpose()
                + Matrix3::identity() * doubts.1,
            resets: self.resets,
            is_level: self.is_level,
        }
    }
}

#[test]
fn levelling_is_smooth_while_it_is_slow_and_a_reset_when_it_is_not() {
    let resets = |radians_a_second: f64| {
        let mut frame = OdometryFrame::default();
        for step in 0..=30 {
            let up = pose::exp(Vector3::x() * radians_a_second * f64::from(step) / 30.0) * Vector3::z();
            frame.advance(1.0 / 30.0, &Pose::identity(), Some(up), true);
        }
        frame.resets
    };
    assert_eq!((resets(0.03), resets(0.09)), (0, 1));
}
