//! The nearest obstacle in each direction round the vehicle, as MAVLink's OBSTACLE_DISTANCE.
//!
//! It has a thread of its own, since a query may wait for the volume and poses must not.

use super::is_fresh;
use super::odometry::body_from_camera;
use crate::config::Autopilot;
use crate::service::hub::Hub;
use crate::service::lock;
use mavlink::dialects::common::{MavDistanceSensor, MavFrame, OBSTACLE_DISTANCE_DATA};
use nalgebra::Vector3;
use std::time::Duration;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_volume::Sector;

/// Messages a second: what both autopilots ask for.
pub(super) const RATE: f64 = 10.0;
/// The map's cells are this many centimetres. ArduPilot ignores a distance under the stated minimum.
const NEAREST: u16 = 10;

pub(in crate::service) fn run(hub: &Hub, settings: &Autopilot) {
    let camera_from_body = body_from_camera(settings).inverse();
    while hub.running() {
        hub.rest(Duration::from_secs_f64(1.0 / RATE));
        let place = hub.poses.take_place().filter(|place| is_fresh(hub, place.time));
        let message = place.and_then(|place| {
            let map_from_body = place.map_pose?.to_pose()? * camera_from_body;
            let map_from_body = if place.odometry?.gravity_aligned { levelled(&map_from_body) } else { map_from_body };
            Some((place.time, message(place.time, hub.surroundings().ok()?.sectors(&map_from_body).ok()?)))
        });
        *lock(&hub.obstacles) = message;
    }
}

/// The message that waits to be sent, unless a slow query or a broken link has let it grow old.
pub(super) fn take(hub: &Hub) -> Option<OBSTACLE_DISTANCE_DATA> {
    let (time, message) = lock(&hub.obstacles).take()?;
    is_fresh(hub, time).then_some(message)
}

/// Forward, right and down with the vehicle's heading, but without its tilt, in a map whose z is up.
fn levelled(map_from_body: &Pose) -> Pose {
    let forward = map_from_body.rotation * Vector3::x();
    let rotation =
        pose::exp(Vector3::z() * forward.y.atan2(forward.x)) * pose::exp(Vector3::x() * std::f64::consts::PI);
    Pose::from_parts(map_from_body.translation, rotation)
}

fn message(time: Time, sectors: [Sector; 72]) -> OBSTACLE_DISTANCE_DATA {
    let farthest = (Sector::RANGE * 100.0).round() as u16;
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
            *lock(&hub.obstacles) = Some((time, message(time, [Sector::Obstacle(1.5); 72])));
            assert_eq!(take(&hub).map(|message| message.distances[0]), expected);
            assert!(take(&hub).is_none());
        }
    }
}
