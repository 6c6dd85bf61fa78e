//! Turns the camera's smooth pose into the airframe's, as MAVLink's ODOMETRY.
//!
//! Both autopilots take LOCAL_FRD (level, z down, any heading) with BODY_FRD, and velocity along the body's axes.

use crate::config::Autopilot;
use crate::estimate::Odometry;
use mavlink::dialects::common::{MavEstimatorType, MavFrame, ODOMETRY_DATA};
use nalgebra::{Matrix3, Matrix6, Quaternion, Vector3};
use std::path::PathBuf;
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::TrackingState;

/// The turn rate's variance, which the mapper does not estimate: (0.1 rad/s)², so that nobody leans on it.
const TURN_RATE_VARIANCE: f64 = 0.01;

/// While none of these changes, the odometry frame stays the same.
#[derive(Clone, Copy, PartialEq)]
struct Epoch {
    generation: u32,
    resets: u32,
    gravity_aligned: bool,
}

pub(super) struct Translator {
    camera_from_body: Pose,
    local_from_odometry: Pose,
    /// At the last pose.
    epoch: Option<Epoch>,
    last: Option<(Time, Pose)>,
    reset_counter: u8,
    /// Keeps the counter across a restart of the service, which is a jump too.
    counter_file: PathBuf,
}

/// The camera's optical frame on the airframe.
pub(super) fn body_from_camera(settings: &Autopilot) -> Pose {
    let [roll, pitch, yaw] = settings.camera_angles.map(f64::to_radians);
    // Right, down, forward to forward, right, down.
    let upright = Rotation::new_normalize(Quaternion::new(1.0, 1.0, 1.0, 1.0));
    Pose::from_parts(settings.camera_position.into(), Rotation::from_euler_angles(roll, pitch, yaw) * upright)
}

fn heading(rotation: &Rotation) -> f64 {
    rotation.euler_angles().2
}

/// The upper triangle, row by row.
fn triangle(matrix: &Matrix6<f64>) -> [f32; 21] {
    let mut entries = (0..6).flat_map(|row| (row..6).map(move |column| matrix[(row, column)] as f32));
    std::array::from_fn(|_| entries.next().unwrap_or(f32::NAN))
}

impl Translator {
    pub fn new(settings: &Autopilot, counter_file: PathBuf) -> Self {
        let reset_counter = std::fs::read_to_string(&counter_file).ok().and_then(|text| text.parse().ok()).unwrap_or(0);
        let (camera_from_body, local_from_odometry) = (body_from_camera(settings).inverse(), Pose::identity());
        Self { camera_from_body, local_from_odometry, epoch: None, last: None, reset_counter, counter_file }
    }

    /// None for a pose that must not be flown by.
    pub fn message(&mut self, generation: u32, odometry: &Odometry) -> Option<ODOMETRY_DATA> {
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
        let epoch = Epoch { generation, resets: odometry.resets, gravity_aligned: odometry.gravity_aligned };
        self.follow(epoch, &odometry_from_body);
        let local_from_body = self.local_from_odometry * odometry_from_body;

        let (lever, camera_turn) = (self.camera_from_body.translation.vector, Vector3::from(odometry.angular_velocity));
        let velocity = Vector3::from(odometry.velocity) + odometry_from_camera.rotation * camera_turn.cross(&lever);
        let body_axes = pose::matrix(&odometry_from_body.rotation).transpose();
        let (velocity, turn) = (body_axes * velocity, self.camera_from_body.rotation.inverse() * camera_turn);
        let mut velocity_covariance = Matrix6::identity() * TURN_RATE_VARIANCE;
        let along_body = body_axes * Matrix3::from(odometry.velocity_covariance) * body_axes.transpose();
        velocity_covariance.fixed_view_mut::<3, 3>(0, 0).copy_from(&along_body);
        let jacobian = self.pose_jacobian(&odometry_from_camera, heading(&local_from_body.rotation));
        let pose_covariance = jacobian * Matrix6::from(odometry.pose_covariance) * jacobian.transpose();
        if !velocity.iter().chain(&turn).chain(&pose_covariance).chain(&velocity_covariance).all(|x| x.is_finite()) {
            return None;
        }
        self.last = Some((odometry.time, local_from_body));
        let [[x, y, z], [vx, vy, vz], [rollspeed, pitchspeed, yawspeed]] =
            [local_from_body.translation.vector, velocity, turn].map(|vector| vector.cast::<f32>().into());
        let q = local_from_body.rotation.cast::<f32>();
        Some(ODOMETRY_DATA {
            time_usec: (odometry.time.nanos() / 1000).max(0) as u64,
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
            frame_id: MavFrame::MAV_FRAME_LOCAL_FRD,
            child_frame_id: MavFrame::MAV_FRAME_BODY_FRD,
            reset_counter: self.reset_counter,
            estimator_type: MavEstimatorType::MAV_ESTIMATOR_TYPE_VIO,
            quality,
        })
    }

    /// From a shift and a turn of the camera along the odometry frame's axes, to the body's position in the local
    /// frame and its turn about the level forward, right and down axes: roll, pitch and yaw, for a vehicle near level.
    fn pose_jacobian(&self, odometry_from_camera: &Pose, yaw: f64) -> Matrix6<f64> {
        let axes = pose::matrix(&self.local_from_odometry.rotation);
        let lever = odometry_from_camera.rotation * self.camera_from_body.translation.vector;
        let mut jacobian = Matrix6::zeros();
        jacobian.fixed_view_mut::<3, 3>(0, 0).copy_from(&axes);
        jacobian.fixed_view_mut::<3, 3>(0, 3).copy_from(&(-axes * lever.cross_matrix()));
        jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&(pose::matrix(&pose::exp(Vector3::z() * -yaw)) * axes));
        jacobian
    }

    /// When the odometry frame has been set anew, tells the autopilot so, and carries on from the last pose sent.
    fn follow(&mut self, epoch: Epoch, odometry_from_body: &Pose) {
        let earlier = self.epoch.replace(epoch);
        if earlier == Some(epoch) {
            return;
        }
        self.reset_counter = self.reset_counter.wrapping_add(1);
        if let Err(error) = std::fs::write(&self.counter_file, self.reset_counter.to_string()) {
            log::warn!("{}: {error}", self.counter_file.display());
        }
        // Without gravity, the vehicle is taken to be level at first, and then to stand as it last did.
        let last = self.last.map_or(Pose::identity(), |last| last.1);
        let mut rotation = last.rotation * odometry_from_body.rotation.inverse();
        if epoch.gravity_aligned {
            let down = pose::exp(Vector3::x() * std::f64::consts::PI);
            let turn = heading(&last.rotation) - heading(&(down * odometry_from_body.rotation));
            rotation = pose::exp(Vector3::z() * turn) * down;
        }
        let origin = last.translation.vector - rotation * odometry_from_body.translation.vector;
        self.local_from_odometry = Pose::from_parts(origin.into(), rotation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::CameraPose;
    use std::f64::consts::FRAC_PI_2;

    /// A camera at `position` in a z-up frame, looking level along `yaw` from +x towards +y.
    fn looking(seconds: f64, position: [f64; 3], yaw: f64) -> Odometry {
        let rotation = pose::exp(Vector3::z() * (yaw - FRAC_PI_2)) * pose::exp(Vector3::x() * -FRAC_PI_2);
        Odometry {
            time: Time::from_seconds(seconds),
            state: TrackingState::Tracking,
            pose: CameraPose::of(&Pose::from_parts(position.into(), rotation)),
            velocity: [0.0; 3],
            angular_velocity: [0.0; 3],
            pose_covariance: Matrix6::from_diagonal(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0].into()).into(),
            velocity_covariance: Matrix3::identity().into(),
            resets: 0,
            gravity_aligned: true,
        }
    }

    fn translator(position: [f64; 3], angles: [f64; 3]) -> (Translator, tempfile::TempDir) {
        let settings = Autopilot { camera_position: position, camera_angles: angles, ..Autopilot::default() };
        let folder = tempfile::tempdir().unwrap();
        (Translator::new(&settings, folder.path().join("resets")), folder)
    }

    fn sent_pose(m: &ODOMETRY_DATA) -> Pose {
        let rotation = Rotation::new_normalize(Quaternion::new(m.q[0], m.q[1], m.q[2], m.q[3]).cast());
        Pose::from_parts(Vector3::new(m.x, m.y, m.z).cast().into(), rotation)
    }

    #[track_caller]
    fn assert_near<const N: usize>(got: [f32; N], expected: [f32; N]) {
        assert!(got.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4), "{got:?} is not {expected:?}");
    }

    #[test]
    fn forward_right_up_and_a_right_turn_have_the_autopilots_signs() {
        let (mut translator, _folder) = translator([0.0; 3], [0.0; 3]);
        let first = translator.message(1, &looking(1.0, [5.0, 5.0, 1.0], FRAC_PI_2)).unwrap();
        assert_near([first.x, first.y, first.z, first.q[0].abs()], [0.0, 0.0, 0.0, 1.0]);
        assert_near([0, 6, 11, 15, 18, 20].map(|i| first.pose_covariance[i]), [2.0, 1.0, 3.0, 5.0, 4.0, 6.0]);
        let moved = looking(2.0, [7.0, 6.0, 4.0], 0.0);
        let m = translator
            .message(1, &Odometry { velocity: [1.0, -2.0, 3.0], angular_velocity: [0.1, 0.2, 0.3], ..moved })
            .unwrap();
        assert_near([m.x, m.y, m.z, heading(&sent_pose(&m).rotation) as f32], [1.0, 2.0, -3.0, FRAC_PI_2 as f32]);
        assert_near([m.vx, m.vy, m.vz, m.rollspeed, m.pitchspeed, m.yawspeed], [1.0, 2.0, -3.0, 0.3, 0.1, 0.2]);
        assert_eq!((m.time_usec, m.reset_counter), (2_000_000, first.reset_counter));
    }

    #[test]
    fn a_vehicle_that_turns_on_the_spot_stays_put_though_its_camera_swings_round() {
        // On the nose, looking right.
        let (mut translator, _folder) = translator([0.5, 0.0, 0.0], [0.0, 0.0, 90.0]);
        translator.message(1, &looking(1.0, [0.5, 0.0, 0.0], -FRAC_PI_2));
        let swung = Odometry {
            velocity: [-0.5, 0.0, 0.0],
            angular_velocity: [0.0, -1.0, 0.0],
            ..looking(2.0, [0.0, 0.5, 0.0], 0.0)
        };
        let m = translator.message(1, &swung).unwrap();
        assert_near([m.x, m.y, m.z, m.vx, m.vy, m.vz, m.yawspeed], [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, -1.0]);
        let down = body_from_camera(&Autopilot { camera_angles: [0.0, -90.0, 0.0], ..Autopilot::default() });
        assert!((down * Vector3::z() - Vector3::z()).norm() < 1e-9);
    }

    #[test]
    fn the_covariances_jacobian_matches_finite_differences() {
        let (mut translator, _folder) = translator([0.3, -0.2, 0.1], [5.0, -30.0, 20.0]);
        translator.message(1, &looking(1.0, [1.0, 2.0, 3.0], 0.4));
        let camera = looking(2.0, [2.0, 1.0, 3.0], 1.3).pose.to_pose().unwrap();
        let body = |camera: &Pose| translator.local_from_odometry * camera * translator.camera_from_body;
        let yaw = heading(&body(&camera).rotation);
        for (axis, column) in translator.pose_jacobian(&camera, yaw).column_iter().enumerate() {
            let moved = body(&pose::retract(&camera, &pose::Twist::ith((axis + 3) % 6, 1e-6)));
            let turn = pose::exp(Vector3::z() * -yaw) * pose::log(&(moved.rotation * body(&camera).rotation.inverse()));
            let change = pose::twist(moved.translation.vector - body(&camera).translation.vector, turn) / 1e-6;
            assert!((change - column).norm() < 1e-5, "{axis}");
        }
    }

    #[test]
    fn every_new_frame_raises_the_counter_and_carries_on_from_the_last_pose() {
        let (mut translator, folder) = translator([0.1, 0.0, 0.0], [0.0; 3]);
        let blind = |seconds, x| Odometry { gravity_aligned: false, ..looking(seconds, [x, 0.0, 0.0], 0.0) };
        translator.message(1, &blind(1.0, 0.0));
        let before = translator.message(1, &blind(2.0, 2.0)).unwrap();
        assert_near([before.x, before.y, before.z], [2.0, 0.0, 0.0]);
        let after_loss = Odometry { resets: 1, ..looking(4.0, [-3.0, 0.0, 9.0], -2.0) };
        let jumps = [
            (1, looking(3.0, [7.0, 7.0, 7.0], 1.0)),
            (1, after_loss),
            (2, Odometry { time: Time::from_seconds(5.0), ..after_loss }),
        ];
        for (count, (generation, odometry)) in (1..).zip(jumps) {
            let m = translator.message(generation, &odometry).unwrap();
            assert_eq!(m.reset_counter, before.reset_counter + count);
            assert!(pose::displacement(&sent_pose(&m), &sent_pose(&before), 1.0) < 1e-5);
        }
        let mut restarted = Translator::new(&Autopilot::default(), folder.path().join("resets"));
        assert_eq!(restarted.message(1, &blind(1.0, 0.0)).unwrap().reset_counter, before.reset_counter + 4);
    }

    #[test]
    fn a_lost_old_or_non_finite_pose_is_not_sent() {
        let (mut translator, _folder) = translator([0.0; 3], [0.0; 3]);
        let good = looking(2.0, [0.0; 3], 0.0);
        assert!(translator.message(1, &Odometry { state: TrackingState::Lost, ..good }).is_none());
        assert!(translator.message(1, &Odometry { velocity: [f64::NAN; 3], ..good }).is_none());
        assert_eq!(
            translator.message(1, &Odometry { state: TrackingState::InertialOnly, ..good }).unwrap().quality,
            25
        );
        assert!(translator.message(1, &looking(1.0, [0.0; 3], 0.0)).is_none());
    }
}
