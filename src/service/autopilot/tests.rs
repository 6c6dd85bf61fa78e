//! The poses as the autopilot gets them.

use super::local_frame::{Withheld, heading};
use super::odometry::{Context, Translator, body_from_camera};
use super::vehicle::Vehicle;
use crate::config::{Autopilot, LocalFrame};
use crate::estimate::{CameraPose, Odometry};
use crate::service::handover::Handover;
use mavlink::MessageData;
use mavlink::dialects::common::{ATTITUDE_DATA, LOCAL_POSITION_NED_DATA, MavFrame, ODOMETRY_DATA};
use nalgebra::{Matrix3, Matrix6, Quaternion, Vector3};
use std::f64::consts::FRAC_PI_2;
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::TrackingState;
use voxroam_sensors::serial::mavlink::{Packet, Sender};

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
        velocity_covariance: (Matrix3::identity() * 1e-4).into(),
        resets: 0,
        gravity_aligned: true,
    }
}

/// A translator, and what it is told besides the poses.
struct Link {
    translator: Translator,
    vehicle: Vehicle,
    camera_lag: f64,
    listened: f64,
}

impl Link {
    fn new(settings: &Autopilot, earlier: &Handover) -> Self {
        Self {
            translator: Translator::new(settings, earlier),
            vehicle: Vehicle::default(),
            camera_lag: 0.0,
            listened: 9.0,
        }
    }

    fn message(&mut self, generation: u32, odometry: &Odometry) -> Option<ODOMETRY_DATA> {
        let context =
            Context { generation, camera_lag: self.camera_lag, vehicle: &self.vehicle, listened: self.listened };
        self.translator.message(odometry, &context).map(|(message, _)| message)
    }

    fn hear(&mut self, seconds: f64, message: &impl MessageData) {
        self.vehicle.read(&Packet::of(Sender::new(1).frame(message)), Time::from_seconds(seconds));
    }
}

fn translator(position: [f64; 3], angles: [f64; 3]) -> Link {
    Link::new(
        &Autopilot { camera_position: position, camera_angles: angles, ..Autopilot::default() },
        &Handover::default(),
    )
}

fn angles(m: &ODOMETRY_DATA) -> [f32; 3] {
    sent_pose(m).rotation.cast::<f32>().euler_angles().into()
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
    let mut translator = translator([0.0; 3], [0.0; 3]);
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
    let mut translator = translator([0.5, 0.0, 0.0], [0.0, 0.0, 90.0]);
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
    let settings =
        Autopilot { camera_position: [0.3, -0.2, 0.1], camera_angles: [5.0, -30.0, 20.0], ..Autopilot::default() };
    let mut translator = Link::new(&settings, &Handover::default());
    translator.message(1, &looking(1.0, [1.0, 2.0, 3.0], 0.4));
    let later = looking(2.0, [2.0, 1.0, 3.0], 1.3);
    let (camera, sent) = (later.pose.to_pose().unwrap(), sent_pose(&translator.message(1, &later).unwrap()));
    let camera_from_body = body_from_camera(&settings).inverse();
    let body = |moved: &Pose| sent * (camera * camera_from_body).inv_mul(&(moved * camera_from_body));
    let yaw = heading(&body(&camera).rotation);
    for (axis, column) in translator.translator.pose_jacobian(&camera, yaw).column_iter().enumerate() {
        let moved = body(&pose::retract(&camera, &pose::Twist::ith((axis + 3) % 6, 1e-6)));
        let turn = pose::exp(Vector3::z() * -yaw) * pose::log(&(moved.rotation * body(&camera).rotation.inverse()));
        let change = pose::twist(moved.translation.vector - body(&camera).translation.vector, turn) / 1e-6;
        assert!((change - column).norm() < 1e-5, "{axis}");
    }
}

#[test]
fn a_loss_keeps_the_motion_that_the_mapper_carried_and_its_velocity_is_unknown() {
    let mut link = translator([0.0; 3], [0.0; 3]);
    let before = link.message(1, &looking(1.0, [0.0; 3], 0.0)).unwrap();
    let vague = Odometry {
        velocity: [0.1; 3],
        velocity_covariance: Matrix3::identity().into(),
        ..looking(7.0, [0.8, 0.0, 0.0], -1.0)
    };
    let m = link.message(1, &Odometry { resets: 1, ..vague }).unwrap();
    assert_near([m.x, m.y, angles(&m)[2]], [0.8, 0.0, 1.0]);
    assert_eq!(m.reset_counter, before.reset_counter + 1);
    assert!([m.vx, m.vy, m.vz, m.velocity_covariance[0], before.vx].iter().all(|x| x.is_nan()));
    assert_eq!(link.message(1, &Odometry { resets: 1, ..looking(7.1, [0.8, 0.0, 0.0], -1.0) }).unwrap().vx, 0.0);
}

#[test]
fn a_new_map_carries_on_from_the_last_pose_at_its_velocity() {
    let mut link = translator([0.1, 0.0, 0.0], [0.0; 3]);
    link.message(1, &looking(1.0, [0.0; 3], 0.0));
    let before =
        link.message(1, &Odometry { velocity: [0.0, -1.0, 0.0], ..looking(2.0, [2.1, 0.0, 0.0], 0.0) }).unwrap();
    let m = link.message(2, &looking(2.2, [7.0; 3], 1.0)).unwrap();
    assert_near([m.x, m.y, m.z, angles(&m)[2]], [2.1, 0.2, 0.0, 0.0]);
    assert_eq!(m.reset_counter, before.reset_counter + 1);
}

#[test]
fn a_restart_carries_on_from_the_autopilots_estimate_or_else_from_the_last_pose() {
    let mut earlier = Handover::default();
    earlier.note_pose(5, &Pose::new(Vector3::new(3.0, -1.0, -2.0), Vector3::z() * 2.0));
    let (mut link, first) = (Link::new(&Autopilot::default(), &earlier), looking(1.0, [0.0; 3], 0.3));
    let m = link.message(1, &first).unwrap();
    assert_near([m.x, m.y, m.z, angles(&m)[2], m.reset_counter.into()], [3.0, -1.0, -2.0, 2.0, 6.0]);

    for earlier in [earlier, Handover::default()] {
        let mut link = Link { listened: 0.1, ..Link::new(&Autopilot::default(), &earlier) };
        link.hear(0.9, &ATTITUDE_DATA { yaw: -2.5, yawspeed: 1.0, ..Default::default() });
        assert!(link.message(1, &first).is_none() && link.translator.withheld == Some(Withheld::AwaitingAutopilot));
        link.hear(0.9, &LOCAL_POSITION_NED_DATA { x: 4.0, z: -2.0, vy: 1.0, ..Default::default() });
        let m = link.message(1, &first).unwrap();
        assert_near([m.x, m.y, m.z, angles(&m)[2]], [4.0, 0.1, -2.0, -2.4]);
    }
}

#[test]
fn without_gravity_poses_are_level_by_the_autopilots_attitude_or_are_not_sent() {
    let mut link = translator([0.0; 3], [0.0; 3]);
    let blind = |seconds, x| Odometry { gravity_aligned: false, ..looking(seconds, [x, 0.0, 0.0], 0.0) };
    link.hear(0.0, &ATTITUDE_DATA::default());
    link.hear(1.0, &ATTITUDE_DATA { roll: f32::NAN, ..Default::default() });
    assert!(link.message(1, &blind(1.0, 0.0)).is_none() && link.translator.withheld == Some(Withheld::NotLevel));
    link.hear(1.1, &ATTITUDE_DATA { roll: 0.1, pitch: 0.3, ..Default::default() });
    assert_near(angles(&link.message(1, &blind(1.1, 0.0)).unwrap()), [0.1, 0.3, 0.0]);
    // The nose is up, so a metre straight ahead climbs.
    let m = link.message(1, &blind(2.0, 1.0)).unwrap();
    assert_near([m.x, m.y, m.z], [0.3f32.cos(), 0.0, -0.3f32.sin()]);
    assert_eq!(link.translator.withheld, None);
}

#[test]
fn stamps_are_of_the_exposure_and_never_go_back_and_the_frame_is_declared_as_set() {
    let mut link = Link::new(&Autopilot { frame: LocalFrame::Ned, ..Autopilot::default() }, &Handover::default());
    let stamps = [(1.0, 0.0), (1.01, 0.04), (1.1, 0.04)].map(|(seconds, lag)| {
        link.camera_lag = lag;
        let m = link.message(1, &looking(seconds, [0.0; 3], 0.0)).unwrap();
        assert_eq!(m.frame_id, MavFrame::MAV_FRAME_LOCAL_NED);
        (m.time_usec + 500) / 1000
    });
    assert_eq!(stamps, [1000, 1001, 1060]);
}

#[test]
fn a_lost_old_or_non_finite_pose_is_not_sent() {
    let mut translator = translator([0.0; 3], [0.0; 3]);
    let good = looking(2.0, [0.0; 3], 0.0);
    assert!(translator.message(1, &Odometry { state: TrackingState::Lost, ..good }).is_none());
    assert!(translator.message(1, &Odometry { velocity: [f64::NAN; 3], ..good }).is_none());
    assert_eq!(translator.message(1, &Odometry { state: TrackingState::InertialOnly, ..good }).unwrap().quality, 25);
    assert!(translator.message(1, &looking(1.0, [0.0; 3], 0.0)).is_none());
}
