//! Turns the camera's smooth pose into the airframe's, as MAVLink's ODOMETRY.
//!
//! Both autopilots take LOCAL_FRD (level, z down, any heading) with BODY_FRD, and velocity along the body's axes.
//! PX4 also takes LOCAL_NED.

use super::local_frame::{Epoch, LocalFrame, Withheld, heading};
use super::vehicle::Vehicle;
use crate::config::{self, Autopilot};
use crate::estimate::Odometry;
use crate::service::handover::Handover;
use mavlink::dialects::common::{MavEstimatorType, MavFrame, ODOMETRY_DATA};
use nalgebra::{Matrix3, Matrix6, Quaternion, Vector3};
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::TrackingState;

/// The turn rate's variance, which the mapper does not estimate: (0.1 rad/s)², so that nobody leans on it.
const TURN_RATE_VARIANCE: f64 = 0.01;
/// (m/s)². ArduPilot reads no velocity covariance and believes any velocity, so a vaguer one is sent as unknown.
const VAGUEST_VELOCITY: f64 = 0.25;

pub(super) struct Translator {
    camera_from_body: Pose,
    declared: MavFrame,
    frame: LocalFrame,
    /// Of the last pose: its time on the camera's clock, and the stamp that it was sent with.
    last: Option<(Time, Time)>,
    /// Why the last pose that was good in itself was not sent.
    pub withheld: Option<Withheld>,
}

/// What a pose's message depends on, besides the pose.
pub(super) struct Context<'a> {
    /// Counts the mappers that this process has opened.
    pub generation: u32,
    /// Seconds from a frame's exposure to its timestamp.
    pub camera_lag: f64,
    pub vehicle: &'a Vehicle,
    /// Seconds for which the link has been open.
    pub listened: f64,
}

/// The camera's optical frame on the airframe.
pub(in crate::service) fn body_from_camera(settings: &Autopilot) -> Pose {
    let [roll, pitch, yaw] = settings.camera_angles.map(f64::to_radians);
    // Right, down, forward to forward, right, down.
    let upright = Rotation::new_normalize(Quaternion::new(1.0, 1.0, 1.0, 1.0));
    Pose::from_parts(settings.camera_position.into(), Rotation::from_euler_angles(roll, pitch, yaw) * upright)
}

/// The upper triangle, row by row.
fn triangle(matrix: &Matrix6<f64>) -> [f32; 21] {
    let mut entries = (0..6).flat_map(|row| (row..6).map(move |column| matrix[(row, column)] as f32));
    std::array::from_fn(|_| entries.next().unwrap_or(f32::NAN))
}

impl Translator {
    pub fn new(settings: &Autopilot, earlier: &Handover) -> Self {
        Self {
            camera_from_body: body_from_camera(settings).inverse(),
            declared: match settings.frame {
                config::LocalFrame::Frd => MavFrame::MAV_FRAME_LOCAL_FRD,
                config::LocalFrame::Ned => MavFrame::MAV_FRAME_LOCAL_NED,
            },
            frame: LocalFrame::new(earlier.reset_counter, earlier.last_pose()),
            last: None,
            withheld: None,
        }
    }

    /// The message, and the pose in it. None for a pose that must not be flown by.
    pub fn message(&mut self, odometry: &Odometry, context: &Context) -> Option<(ODOMETRY_DATA, Pose)> {
        let quality = match odometry.state {
            TrackingState::Tracking => 100,
            TrackingState::Degraded => 50,
            TrackingState::InertialOnly => 25,
            _ => return None,
        };
        if self.last.is_some_and(|(sent, _)| odometry.time <= sent) {
            return None;
        }
        let odometry_from_camera = odometry.pose.to_pose()?;
        let odometry_from_body = odometry_from_camera * self.camera_from_body;
        let Odometry { resets, gravity_aligned, .. } = *odometry;
        let (epoch, exposed) = (
            Epoch { generation: context.generation, resets, gravity_aligned },
            odometry.time.plus(-context.camera_lag),
        );
        let followed = self.frame.follow(epoch, (exposed, &odometry_from_body), (context.vehicle, context.listened));
        self.withheld = followed.err();
        let is_new_frame = followed.ok()?;
        let local_from_body = self.frame.local_from_odometry * odometry_from_body;

        let (lever, camera_turn) = (self.camera_from_body.translation.vector, Vector3::from(odometry.angular_velocity));
        let velocity = Vector3::from(odometry.velocity) + odometry_from_camera.rotation * camera_turn.cross(&lever);
        let body_axes = pose::matrix(&odometry_from_body.rotation).transpose();
        let (velocity, turn) = (body_axes * velocity, self.camera_from_body.rotation.inverse() * camera_turn);
        let mut velocity_covariance = Matrix6::identity() * TURN_RATE_VARIANCE;
        let along_body = body_axes * Matrix3::from(odometry.velocity_covariance) * body_axes.transpose();
        velocity_covariance.fixed_view_mut::<3, 3>(0, 0).copy_from(&along_body);
        let jacobian = self.pose_jacobian(&odometry_from_camera, heading(&local_from_body.rotation));
        let pose_covariance = jacobian * Matrix6::from(odometry.pose_covariance) * jacobian.transpose();
        if !velocity.iter().chain(&turn).chain(&pose_covariance).all(|x| x.is_finite()) {
            return None;
        }
        // The first pose after a gap has none before it to check a velocity against.
        let is_known = !is_new_frame && along_body.diagonal().iter().all(|variance| *variance < VAGUEST_VELOCITY);
        let (velocity, velocity_covariance) = match is_known {
            true => (velocity, velocity_covariance),
            false => (Vector3::repeat(f64::NAN), Matrix6::repeat(f64::NAN)),
        };
        // A new estimate of the lag must not turn time back.
        let stamp = self.last.map_or(exposed, |(_, stamp)| exposed.max(stamp.plus(1e-3)));
        self.last = Some((odometry.time, stamp));
        self.frame
            .sent(local_from_body, (exposed, pose::twist(turn, if is_known { velocity } else { Vector3::zeros() })));
        let [[x, y, z], [vx, vy, vz], [rollspeed, pitchspeed, yawspeed]] =
            [local_from_body.translation.vector, velocity, turn].map(|vector| vector.cast::<f32>().into());
        let q = local_from_body.rotation.cast::<f32>();
        let message = ODOMETRY_DATA {
            time_usec: (stamp.nanos() / 1000).max(0) as u64,
            x,
            y,
            z,
            q: [q.w, q.i, q.j, q.k],
            vx,
            vy,
            vz,
            rollspeed,
            pitchspeed,
            yawspeed,
            pose_covariance: triangle(&pose_covariance),
            velocity_covariance: triangle(&velocity_covariance),
            frame_id: self.declared,
            child_frame_id: MavFrame::MAV_FRAME_BODY_FRD,
            reset_counter: self.frame.reset_counter,
            estimator_type: MavEstimatorType::MAV_ESTIMATOR_TYPE_VIO,
            quality,
        };
        Some((message, local_from_body))
    }

    /// From a shift and a turn of the camera along the odometry frame's axes, to the body's position in the local
    /// frame and its turn about the level forward, right and down axes: roll, pitch and yaw, for a vehicle near level.
    pub(super) fn pose_jacobian(&self, odometry_from_camera: &Pose, yaw: f64) -> Matrix6<f64> {
        let axes = pose::matrix(&self.frame.local_from_odometry.rotation);
        let lever = odometry_from_camera.rotation * self.camera_from_body.translation.vector;
        let mut jacobian = Matrix6::zeros();
        jacobian.fixed_view_mut::<3, 3>(0, 0).copy_from(&axes);
        jacobian.fixed_view_mut::<3, 3>(0, 3).copy_from(&(-axes * lever.cross_matrix()));
        jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&(pose::matrix(&pose::exp(Vector3::z() * -yaw)) * axes));
        jacobian
    }
}
