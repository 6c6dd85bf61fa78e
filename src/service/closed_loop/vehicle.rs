//! A multirotor, and a stand-in for its autopilot. It is no real autopilot: a filter and a controller of a few lines.
//!
//! All is in north, east and down from where the flight starts. The stand-in knows its own commands and its tilt.
//! Its position, heading and obstacles come only from the MAVLink bytes, which the `mavlink` crate decodes.

use mavlink::dialects::common::*;
use mavlink::{MavHeader, MavlinkReader, write_v2_msg};
use nalgebra::{Quaternion, Vector3};
use std::net::{SocketAddr, UdpSocket};
use voxroam_core::geometry::{Pose, Rotation, pose};

/// Seconds between IMU samples, and between steps of the controller.
pub(super) const STEP: f64 = 0.005;
const GRAVITY: Vector3<f64> = Vector3::new(0.0, 0.0, 9.81);
/// rad/s at which the thrust's direction follows its command.
const AGILITY: f64 = 12.0;
/// Metres that the stand-in keeps from an obstacle ahead.
pub(super) const KEPT_DISTANCE: f64 = 0.9;

/// A point mass that tilts to accelerate.
#[derive(Clone, Copy, Default)]
pub(super) struct Airframe {
    pub position: Vector3<f64>,
    velocity: Vector3<f64>,
    /// What thrust and gravity give together, and its rate of change.
    acceleration: Vector3<f64>,
    jerk: Vector3<f64>,
    pub yaw: f64,
}

impl Airframe {
    pub fn pose(&self) -> Pose {
        let tilt = Rotation::rotation_between(&Vector3::z(), &(GRAVITY - self.acceleration)).unwrap();
        Pose::from_parts(self.position.into(), tilt * pose::exp(Vector3::z() * self.yaw))
    }

    /// Moves on by one step, and returns the turn rate and specific force in the middle of it.
    pub fn advance(&mut self, (command, yaw_rate): (Vector3<f64>, f64), wind: Vector3<f64>) -> [Vector3<f64>; 2] {
        let before = *self;
        self.jerk += ((command - self.acceleration) * AGILITY - self.jerk * 2.0) * AGILITY * STEP;
        self.acceleration += self.jerk * STEP;
        let mean = (before.acceleration + self.acceleration) / 2.0 + wind;
        self.position += (self.velocity + mean * STEP / 2.0) * STEP;
        self.velocity += mean * STEP;
        self.yaw += yaw_rate * STEP;
        let turn = pose::log(&before.pose().inv_mul(&self.pose()).rotation);
        [turn / STEP, (before.pose().rotation * pose::exp(turn / 2.0)).inverse() * (mean - GRAVITY)]
    }
}

pub(super) struct StandIn {
    socket: UdpSocket,
    /// Like PX4, it answers only the first address that it hears from.
    peer: Option<SocketAddr>,
    estimate: Airframe,
    wind: Vector3<f64>,
    reset_counter: Option<u8>,
    last_pose: f64,
    /// The farthest north that it may go.
    limit: f64,
    /// Each pose that came, with the time of flight at which it did.
    pub poses: Vec<(f64, ODOMETRY_DATA)>,
    /// The same for the metres to the nearest obstacle ahead.
    pub ahead: Vec<(f64, f64)>,
}

pub(super) fn heading(message: &ODOMETRY_DATA) -> f64 {
    let [w, x, y, z] = message.q.map(f64::from);
    Rotation::new_normalize(Quaternion::new(w, x, y, z)).euler_angles().2
}

impl StandIn {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        let (estimate, wind, poses, ahead) = Default::default();
        Self { socket, peer: None, estimate, wind, reset_counter: None, last_pose: 0.0, limit: f64::MAX, poses, ahead }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// Sends its own estimate.
    pub fn report(&self) {
        let (roll, pitch, yaw) = self.estimate.pose().rotation.cast::<f32>().euler_angles();
        let [[x, y, z], [vx, vy, vz]] =
            [self.estimate.position, self.estimate.velocity].map(|v| v.cast::<f32>().into());
        let base_mode = MavModeFlag::MAV_MODE_FLAG_SAFETY_ARMED;
        for message in [
            MavMessage::HEARTBEAT(HEARTBEAT_DATA {
                autopilot: MavAutopilot::MAV_AUTOPILOT_GENERIC,
                base_mode,
                ..Default::default()
            }),
            MavMessage::ATTITUDE(ATTITUDE_DATA { roll, pitch, yaw, ..Default::default() }),
            MavMessage::LOCAL_POSITION_NED(LOCAL_POSITION_NED_DATA { x, y, z, vx, vy, vz, time_boot_ms: 0 }),
        ] {
            let mut bytes = Vec::new();
            write_v2_msg(&mut bytes, MavHeader { system_id: 1, component_id: 1, sequence: 0 }, &message).unwrap();
            self.peer.map(|peer| self.socket.send_to(&bytes, peer));
        }
    }

    pub fn listen(&mut self, now: f64) {
        let mut buffer = [0; 512];
        while let Ok((count, from)) = self.socket.recv_from(&mut buffer) {
            assert_eq!(*self.peer.get_or_insert(from), from, "the service's port has changed");
            match MavlinkReader::new(&buffer[..count]).read_any_message().unwrap().1 {
                MavMessage::ODOMETRY(message) => self.fuse(now, message),
                MavMessage::OBSTACLE_DISTANCE(message) => {
                    let metres = f64::from([71, 0, 1].map(|i| message.distances[i]).into_iter().min().unwrap()) / 100.0;
                    self.limit = self.estimate.position.x + metres - KEPT_DISTANCE;
                    self.ahead.push((now, metres));
                }
                _ => {}
            }
        }
    }

    /// Like ArduPilot, it takes a new position at a reset, but never a new heading.
    fn fuse(&mut self, now: f64, message: ODOMETRY_DATA) {
        let age = now - (message.time_usec as f64 * 1e-6 - super::EPOCH);
        let error = Vector3::new(message.x, message.y, message.z).cast() + self.estimate.velocity * age
            - self.estimate.position;
        let seconds = (now - std::mem::replace(&mut self.last_pose, now)).min(0.1);
        if self.reset_counter.replace(message.reset_counter) != Some(message.reset_counter) {
            self.estimate.position += error;
        } else {
            self.estimate.position += error * 7.5 * seconds;
            self.estimate.velocity += error * 19.0 * seconds;
            self.wind += error * 15.0 * seconds;
        }
        self.estimate.yaw += (heading(&message) - self.estimate.yaw).sin() * 2.0 * seconds;
        self.poses.push((now, message));
    }

    /// One step towards a position, with its velocity and acceleration. Returns the acceleration along the axes of
    /// its own heading, and the yaw rate.
    pub fn steer(
        &mut self,
        [mut position, mut velocity, mut acceleration]: [Vector3<f64>; 3],
        yaw: f64,
    ) -> (Vector3<f64>, f64) {
        // It brakes a second ahead.
        if position.x + velocity.x > self.limit {
            (position.x, velocity.x, acceleration.x) = (self.limit, 0.0, 0.0);
        }
        let Airframe { position: at, velocity: speed, yaw: heading, .. } = self.estimate;
        let command = (acceleration + (position - at) * 4.0 + (velocity - speed) * 3.4 - self.wind).cap_magnitude(3.0);
        let yaw_rate = 3.0 * (yaw - heading);
        self.estimate.advance((command, yaw_rate), self.wind);
        (pose::exp(Vector3::z() * -heading) * command, yaw_rate)
    }
}
