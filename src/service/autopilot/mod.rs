//! Talks MAVLink to PX4 or ArduPilot: odometry out, heartbeats and time both ways, and the autopilot's IMU in.

mod link;
pub(super) mod obstacles;
mod odometry;

pub(super) use link::Wire;

use super::hub::{Hub, TICK};
use super::pulse::Pulse;
use crate::config::{Autopilot, Config, Link};
use mavlink::dialects::common::{MavState, TIMESYNC_DATA};
use odometry::Translator;
use std::time::Duration;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::framing::Framer;
use voxroam_sensors::serial::mavlink::{self as wire_format, COMPONENT, Packet, Sender};
use voxroam_sensors::serial::port::lasting_name;
use voxroam_sensors::serial::{Protocol, Stream};

/// An ODOMETRY and an OBSTACLE_DISTANCE frame on a serial line, with start and stop bits.
const POSE_BITS: f64 = 2450.0;
const OBSTACLE_BITS: f64 = 1790.0;
/// Poses may fill this share of a serial link. Heartbeats and time replies need the rest.
const LINK_SHARE: f64 = 0.85;
/// Both autopilots give up on a pose that is older than this.
const OLDEST_POSE_SECONDS: f64 = 0.4;
/// MAVLink's custom.
const HEARTBEAT_SECONDS: f64 = 1.0;
/// A heartbeat says "active" for this long after a pose: more than a period at the lowest `autopilot.rate`.
const ACTIVE_SECONDS: f64 = 1.5;
/// A dropped pose is reported for this long, so that whoever asks for the status sees it.
const CONGESTED_SECONDS: f64 = 10.0;
/// Three missed heartbeats.
const SILENCE_SECONDS: f64 = 3.5;
/// How soon to look again for a pose that was not there when it was due, and for how long after the last one.
const POSE_POLL_SECONDS: f64 = 0.003;
const POLLING_SECONDS: f64 = 1.0;
/// Opening may have to look up a name.
const OPENING_SECONDS: f64 = 60.0;
const RETRY: Duration = Duration::from_millis(500);
pub(super) const SILENT: &str =
    "no heartbeat from the autopilot. Check the wiring, autopilot.baud, and that its port speaks MAVLink 2";
const CONGESTED: &str = "the link cannot keep up, and poses are dropped. Lower autopilot.rate, or raise the baud rate";

/// Whether what was measured at `time` may still be flown by.
fn is_fresh(hub: &Hub, time: Time) -> bool {
    hub.now().since(time) < OLDEST_POSE_SECONDS
}

/// The poses a second that the link carries, and a complaint if that is fewer than configured.
pub(super) fn affordable_rate(settings: &Autopilot) -> (f64, Option<String>) {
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
    let mut translator = Translator::new(&config.autopilot, config.service.maps.join(".resets"));
    while hub.running() {
        pulse.allow(OPENING_SECONDS);
        let talked = Wire::open(&link, config.autopilot.baud).and_then(|wire| {
            let name = link.to_string();
            if let Link::Serial(path) = &mut link {
                *path = lasting_name(path);
            }
            Session::new(hub, wire, name, config, with_imu).talk(pulse, &mut translator)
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

/// The time from opening the link to losing it. Its timers run on CLOCK_MONOTONIC.
struct Session<'a> {
    hub: &'a Hub,
    settings: &'a Autopilot,
    wire: Wire,
    name: String,
    sender: Sender,
    framer: Framer,
    imu: Option<Stream>,
    /// The system id of the first autopilot heard, if none is configured.
    system: Option<u8>,
    last_heard: Time,
    last_congestion: Option<Time>,
}

impl<'a> Session<'a> {
    fn new(hub: &'a Hub, wire: Wire, name: String, config: &'a Config, with_imu: bool) -> Self {
        let (settings, now) = (&config.autopilot, Time::monotonic());
        let baud = matches!(wire, Wire::Serial(_)).then_some(settings.baud);
        let system = settings.system_id.map(u8::from);
        let imu = with_imu.then(|| Stream::new(Protocol::Mavlink, baud, &config.imu, now).only_from(system));
        let (sender, framer) = (Sender::new(system.unwrap_or(1)), Framer::default());
        Self { hub, settings, wire, name, sender, framer, imu, system, last_heard: now, last_congestion: None }
    }

    fn talk(&mut self, pulse: &Pulse, translator: &mut Translator) -> Result<()> {
        let (rate, too_slow) = affordable_rate(self.settings);
        let (mut next_pose, mut next_heartbeat) = (Time::monotonic(), Time::monotonic());
        let (mut buffer, mut last_pose) = ([0; 4096], None::<Time>);
        while self.hub.running() {
            pulse.beat();
            let wait = next_pose.since(Time::monotonic()).clamp(POSE_POLL_SECONDS, TICK.as_secs_f64());
            let bytes = self.wire.read(&mut buffer, Duration::from_secs_f64(wait))?;
            let now = Time::monotonic();
            self.receive(bytes, now);
            let recent = |time: Option<Time>, seconds| time.is_some_and(|time| now.since(time) < seconds);
            if now >= next_pose {
                if self.send_pose(translator, now) {
                    next_pose = next_pose.plus(1.0 / rate).max(now.plus(0.5 / rate));
                    last_pose = Some(now);
                } else if !recent(last_pose, POLLING_SECONDS) {
                    next_pose = now.plus(1.0 / rate);
                }
            }
            if let Some(obstacles) = obstacles::take(self.hub) {
                self.wire.send(self.sender.frame(&obstacles));
            }
            if now >= next_heartbeat {
                next_heartbeat = now.plus(HEARTBEAT_SECONDS);
                let state = if recent(last_pose, ACTIVE_SECONDS) {
                    MavState::MAV_STATE_ACTIVE
                } else {
                    MavState::MAV_STATE_CRITICAL
                };
                self.wire.send(self.sender.heartbeat(state));
            }
            let silent = !recent(Some(self.last_heard), SILENCE_SECONDS);
            let congested = recent(self.last_congestion, CONGESTED_SECONDS).then_some(CONGESTED);
            let problem = too_slow.as_deref().or(silent.then_some(SILENT)).or(congested);
            let mut status = self.hub.status();
            status.autopilot.get_or_insert_default().report("autopilot", Some(&self.name), problem);
            if let Some(imu) = &self.imu {
                let problem = if silent { Some("the autopilot is silent") } else { imu.problem() };
                status.imu.get_or_insert_default().report("IMU", (!silent).then_some("the autopilot's"), problem);
            }
        }
        Ok(())
    }

    fn receive(&mut self, bytes: &[u8], now: Time) {
        self.framer.feed(bytes, wire_format::judge, |frame| {
            let packet = Packet::of(frame);
            if packet.is_autopilot_heartbeat() && *self.system.get_or_insert(packet.sender.0) == packet.sender.0 {
                self.sender.system = packet.sender.0;
                self.last_heard = now;
            }
            let for_us = |ask: &TIMESYNC_DATA| {
                [0, self.sender.system].contains(&ask.target_system) && [0, COMPONENT].contains(&ask.target_component)
            };
            if let Some(ask) = packet.message::<TIMESYNC_DATA>().filter(|ask| ask.tc1 == 0 && for_us(ask)) {
                let (tc1, (target_system, target_component)) = (self.hub.now().nanos(), packet.sender);
                self.wire.send(self.sender.frame(&TIMESYNC_DATA {
                    tc1,
                    ts1: ask.ts1,
                    target_system,
                    target_component,
                }));
            }
        });
        if let Some(imu) = &mut self.imu {
            imu.feed(bytes, now, |sample| self.hub.deliver_sample(sample));
            if let Some(request) = imu.request(now) {
                self.wire.send(self.sender.frame(&request));
            }
        }
    }

    /// Whether there was a new, good pose to send.
    fn send_pose(&mut self, translator: &mut Translator, now: Time) -> bool {
        let fresh = self.hub.poses.take_latest().filter(|(_, pose)| is_fresh(self.hub, pose.time));
        let Some(message) = fresh.and_then(|(map, pose)| translator.message(map, &pose)) else { return false };
        let sent = self.wire.send(self.sender.frame(&message));
        let mut status = self.hub.status();
        status.autopilot.get_or_insert_default().count += u64::from(sent);
        if !sent {
            status.dropped.poses += 1;
            self.last_congestion = Some(now);
        }
        true
    }
}
