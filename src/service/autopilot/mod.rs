//! Talks MAVLink to PX4 or ArduPilot: odometry out, heartbeats and time both ways, and the autopilot's IMU in.

mod link;
mod local_frame;
pub(super) mod obstacles;
pub(super) mod odometry;
mod parameters;
mod requirements;
mod session;
#[cfg(test)]
mod tests;
mod vehicle;

pub(super) use vehicle::Vehicle;

use super::hub::Hub;
use super::lock;
use super::pulse::Pulse;
use super::status::Status;
use crate::config::{Autopilot, Config, Link};
use link::Wire;
use odometry::Translator;
use session::Session;
use std::time::Duration;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::port::lasting_name;

/// An ODOMETRY and an OBSTACLE_DISTANCE frame on a serial line, with start and stop bits.
const POSE_BITS: f64 = 2450.0;
const OBSTACLE_BITS: f64 = 1790.0;
/// Poses may fill this share of a serial link. Heartbeats and time replies need the rest.
const LINK_SHARE: f64 = 0.85;
/// Both autopilots give up on a pose that is older than this.
const OLDEST_POSE_SECONDS: f64 = 0.4;
/// Opening may have to look up a name.
const OPENING_SECONDS: f64 = 60.0;
const RETRY: Duration = Duration::from_millis(500);
const SILENT: &str =
    "no heartbeat from the autopilot. Check the wiring, autopilot.baud, and that its port speaks MAVLink 2";
/// Seconds for which `examine` waits for a heartbeat, listens at least, and listens at most.
const EXAMINATION: [f64; 3] = [2.5, 3.0, 10.0];

/// Whether what was measured at `time` may still be flown by.
fn is_fresh(hub: &Hub, time: Time) -> bool {
    hub.now().since(time) < OLDEST_POSE_SECONDS
}

/// The poses a second that the link carries, and a complaint if that is fewer than configured.
fn affordable_rate(settings: &Autopilot) -> (f64, Option<String>) {
    let obstacles = if settings.obstacles { obstacles::RATE * OBSTACLE_BITS } else { 0.0 };
    let most = ((LINK_SHARE * f64::from(settings.baud) - obstacles) / POSE_BITS).max(1.0);
    if !matches!(settings.link, Some(Link::Serial(_))) || most >= settings.rate {
        return (settings.rate, None);
    }
    let (baud, rate, needed) = (settings.baud, settings.rate, (settings.rate * POSE_BITS + obstacles) / LINK_SHARE);
    let advice = format!("Raise autopilot.baud, and the autopilot's, above {needed:.0}");
    (most, Some(format!("the link is too slow: {baud} baud carries {most:.0} poses a second, not {rate}. {advice}")))
}

pub(super) fn run(hub: &Hub, pulse: &Pulse, mut link: Link, config: &Config, with_imu: bool) {
    let mut translator = Translator::new(&config.autopilot, &lock(&hub.handover));
    while hub.running() {
        pulse.allow(OPENING_SECONDS);
        let talked = Wire::open(&link, &config.autopilot).and_then(|wire| {
            let name = link.to_string();
            if let Link::Serial(path) = &mut link {
                *path = lasting_name(path);
            }
            let mut session = Session::new(hub, wire, name, config, with_imu);
            while hub.running() {
                pulse.beat();
                session.step(&mut translator)?;
            }
            Ok(())
        });
        if let Err(error) = talked {
            let mut status = hub.status();
            status.autopilot.get_or_insert_default().report("autopilot", None, Some(&error.to_string()));
            if with_imu {
                status.imu.get_or_insert_default().report("IMU", None, Some("the autopilot's link is down"));
            }
            drop(status);
            hub.rest(RETRY);
        }
    }
}

/// Talks to the autopilot as the service would, but without poses, until its parameters and streams are known.
pub(super) fn examine(link: &Link, config: &Config) -> Result<Status> {
    let (hub, wire, start) = (Hub::default(), Wire::open(link, &config.autopilot)?, Time::monotonic());
    let mut session = Session::new(&hub, wire, link.to_string(), config, config.imu_is_autopilots());
    let (mut translator, [for_heartbeat, least, most]) =
        (Translator::new(&config.autopilot, &Default::default()), EXAMINATION);
    loop {
        session.step(&mut translator)?;
        let (seconds, mut status) = (Time::monotonic().since(start), hub.status());
        match session.autopilot() {
            None if seconds > for_heartbeat => bail!(Device: "{link}: {SILENT}"),
            Some(system) if seconds > most || seconds > least && status.autopilot_setup.is_read => {
                status.autopilot.get_or_insert_default().device = Some(format!("system {system} on {link}"));
                status.measure_rates(&Status::default(), seconds);
                return Ok(status.clone());
            }
            _ => {}
        }
    }
}
