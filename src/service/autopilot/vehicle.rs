//! What the autopilot says of itself: which it is, whether it is armed, and its own estimate of its pose.

use mavlink::MessageData;
use mavlink::dialects::common::{ATTITUDE_DATA, ATTITUDE_QUATERNION_DATA, LOCAL_POSITION_NED_DATA};
use nalgebra::{Quaternion, Vector3};
use voxroam_core::geometry::{Rotation, Time, pose};
use voxroam_sensors::serial::mavlink::{Heartbeat, Packet};

/// Seconds over which an estimate is carried by its own rates. One that is further off is not used.
const FRESH_SECONDS: f64 = 0.4;
/// Metres. An estimate that is farther from its origin has diverged.
const FARTHEST: f64 = 1e5;
/// The streams to ask for, with their rates. They are only a starting point, so the rates are low.
const ATTITUDE: (u32, f64) = (ATTITUDE_DATA::ID, 20.0);
const POSITION: (u32, f64) = (LOCAL_POSITION_NED_DATA::ID, 10.0);

/// Times are those of arrival, on the sensors' clock.
#[derive(Clone, Copy, Default)]
pub(in crate::service) struct Vehicle {
    pub heartbeat: Option<Heartbeat>,
    /// `local_from_body`, with the turn rate about the body's axes.
    attitude: Option<(Time, Rotation, Vector3<f64>)>,
    /// With the velocity.
    position: Option<(Time, Vector3<f64>, Vector3<f64>)>,
}

fn vector(values: [f32; 3]) -> Vector3<f64> {
    values.map(f64::from).into()
}

impl Vehicle {
    /// Takes a packet from the autopilot.
    pub fn read(&mut self, packet: &Packet, now: Time) {
        self.heartbeat = packet.autopilot_heartbeat().or(self.heartbeat);
        let by_angles = packet.message::<ATTITUDE_DATA>().map(|m| {
            let rotation = Rotation::from_euler_angles(m.roll.into(), m.pitch.into(), m.yaw.into());
            (now, rotation, vector([m.rollspeed, m.pitchspeed, m.yawspeed]))
        });
        let by_quaternion = packet.message::<ATTITUDE_QUATERNION_DATA>().and_then(|m| {
            let rotation = Rotation::try_new(Quaternion::new(m.q1, m.q2, m.q3, m.q4).cast(), 0.5)?;
            Some((now, rotation, vector([m.rollspeed, m.pitchspeed, m.yawspeed])))
        });
        let is_finite =
            |(_, rotation, rate): &(Time, Rotation, Vector3<f64>)| (rotation.norm() + rate.norm()).is_finite();
        self.attitude = by_angles.or(by_quaternion).filter(is_finite).or(self.attitude);
        if let Some(m) = packet.message::<LOCAL_POSITION_NED_DATA>() {
            let (position, velocity) = (vector([m.x, m.y, m.z]), vector([m.vx, m.vy, m.vz]));
            self.position = (position.norm() + velocity.norm() < FARTHEST).then_some((now, position, velocity));
        }
    }

    pub fn attitude(&self, time: Time) -> Option<Rotation> {
        let (then, rotation, rate) = self.attitude?;
        (time.since(then).abs() < FRESH_SECONDS).then(|| rotation * pose::exp(rate * time.since(then)))
    }

    pub fn position(&self, time: Time) -> Option<Vector3<f64>> {
        let (then, position, velocity) = self.position?;
        (time.since(then).abs() < FRESH_SECONDS).then(|| position + velocity * time.since(then))
    }

    /// The ids and rates of the streams that are not coming.
    pub fn missing_streams(&self, now: Time) -> impl Iterator<Item = (u32, f64)> + use<> {
        [self.attitude(now).is_none().then_some(ATTITUDE), self.position(now).is_none().then_some(POSITION)]
            .into_iter()
            .flatten()
    }
}
