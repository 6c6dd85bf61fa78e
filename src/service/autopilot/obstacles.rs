//! The nearest obstacle in each direction round the vehicle, as MAVLink's OBSTACLE_DISTANCE.
//!
//! It has a thread of its own, so that a scan never delays a pose.

use super::is_fresh;
use super::odometry::body_from_camera;
use crate::config::Autopilot;
use crate::service::hub::Hub;
use crate::service::lock;
use crate::service::pulse::Pulse;
use mavlink::dialects::common::{MavDistanceSensor, MavFrame, OBSTACLE_DISTANCE_DATA};
use nalgebra::Vector3;
use std::time::Duration;
use voxroam_core::geometry::Time;
use voxroam_obstacles::{Body, SECTORS, Scanner, Sector};

/// Messages a second: what both autopilots ask for.
pub(super) const RATE: f64 = 10.0;
/// Centimetres. ArduPilot ignores a distance under the stated minimum.
const NEAREST: u16 = 10;
/// Metres within which an obstacle keeps ArduPilot from arming, and the messages running after which that is pointed out.
const ARMING_DISTANCE: f32 = 0.6;
const LASTING: u32 = 30;
pub(super) const TOO_NEAR: &str = "an obstacle is within 60 cm, which keeps ArduPilot from arming. If it is part of the vehicle, set autopilot.body_size";

pub(in crate::service) fn body(settings: &Autopilot) -> Body {
    Body { body_from_camera: body_from_camera(settings), size: settings.body_size }
}

pub(in crate::service) fn run(hub: &Hub, pulse: &Pulse, settings: &Autopilot) {
    let (mut scanner, mut last, mut too_near) = (Scanner::new(body(settings), settings.obstacle_range), None, 0u32);
    let mut due = Time::monotonic();
    while hub.running() {
        pulse.beat();
        due = due.plus(1.0 / RATE).max(Time::monotonic());
        hub.rest(Duration::from_secs_f64(due.since(Time::monotonic()).max(0.0)));
        let down = lock(&hub.vehicle).attitude(hub.now()).map(|attitude| attitude.inverse() * Vector3::z());
        let scanned = hub.surroundings().ok().and_then(|surroundings| surroundings.sectors(&mut scanner, down));
        let Some((time, sectors)) = scanned.filter(|(time, _)| last.replace(*time) != Some(*time)) else { continue };
        *lock(&hub.obstacles) = Some((time, message(time.plus(-hub.camera_lag()), sectors, settings.obstacle_range)));
        let is_near = sectors.iter().any(|sector| matches!(sector, Sector::Obstacle(..=ARMING_DISTANCE)));
        too_near = if is_near { too_near.saturating_add(1) } else { 0 };
        hub.is_hemmed_in.store(too_near >= LASTING, std::sync::atomic::Ordering::Relaxed);
    }
}

/// The message that waits to be sent, unless a busy machine or a broken link has let it grow old.
pub(super) fn take(hub: &Hub) -> Option<OBSTACLE_DISTANCE_DATA> {
    let (time, message) = lock(&hub.obstacles).take()?;
    is_fresh(hub, time).then_some(message)
}

fn message(time: Time, sectors: [Sector; SECTORS], range: f32) -> OBSTACLE_DISTANCE_DATA {
    let farthest = (range * 100.0).round() as u16;
    OBSTACLE_DISTANCE_DATA {
        time_usec: (time.nanos() / 1000).max(0) as u64,
        distances: sectors.map(|sector| match sector {
            Sector::Unknown => u16::MAX,
            Sector::Clear => farthest + 1,
            Sector::Obstacle(metres) => ((metres * 100.0) as u16).clamp(NEAREST + 1, farthest - 1),
        }),
        min_distance: NEAREST,
        max_distance: farthest,
        sensor_type: MavDistanceSensor::MAV_DISTANCE_SENSOR_LASER,
        increment: 5,
        increment_f: 5.0,
        angle_offset: 0.0,
        frame: MavFrame::MAV_FRAME_BODY_FRD,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn obstacles_are_sent_once_and_never_when_they_have_grown_old() {
        let hub = Hub::default();
        // A time ahead of the clock stays fresh however slowly the test runs.
        for (age, expected) in [(-60.0, Some(150)), (0.5, None)] {
            let time = hub.now().plus(-age);
            *lock(&hub.obstacles) = Some((time, message(time, [Sector::Obstacle(1.5); SECTORS], 6.0)));
            assert_eq!(take(&hub).map(|message| message.distances[0]), expected);
            assert!(take(&hub).is_none());
        }
    }
}
