//! The time from opening the link to losing it. Its timers run on CLOCK_MONOTONIC.

use super::local_frame::Withheld;
use super::odometry::{Context, Translator};
use super::parameters::Parameters;
use super::requirements::Findings;
use super::vehicle::Vehicle;
use super::{SILENT, Wire, affordable_rate, is_fresh, obstacles};
use crate::config::Config;
use crate::service::hub::{Hub, TICK};
use crate::service::lock;
use mavlink::dialects::common::{MavState, TIMESYNC_DATA};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::framing::Framer;
use voxroam_sensors::serial::mavlink::{self as wire_format, COMPONENT, Packet, Sender};
use voxroam_sensors::serial::requests::{Requests, stream_request};
use voxroam_sensors::serial::{Protocol, Stream};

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
/// The autopilot's usual component, which is listened to until a heartbeat names another.
const AUTOPILOT_COMPONENT: u8 = 1;
const CONGESTED: &str = "the link cannot keep up, and poses are dropped. Lower autopilot.rate, or raise the baud rate";
const NOT_LEVEL: &str = "no pose is sent, since nothing says which way is down: the IMU is not calibrated, and the \
    autopilot sends no ATTITUDE. Move and turn the vehicle about every axis by hand, or set map.imu_calibration";

pub(super) struct Session<'a> {
    hub: &'a Hub,
    config: &'a Config,
    wire: Wire,
    name: String,
    sender: Sender,
    framer: Framer,
    imu: Option<Stream>,
    /// The system id of the first autopilot heard, if none is configured.
    system: Option<u8>,
    vehicle: Vehicle,
    requests: Requests,
    parameters: Option<Parameters>,
    findings: Option<Findings>,
    /// Poses a second, and a complaint if that is fewer than configured.
    rate: (f64, Option<String>),
    opened: Time,
    last_heard: Time,
    last_congestion: Option<Time>,
    last_pose: Option<Time>,
    next_pose: Time,
    next_heartbeat: Time,
}

fn is_within(now: Time, then: Option<Time>, seconds: f64) -> bool {
    then.is_some_and(|then| now.since(then) < seconds)
}

impl<'a> Session<'a> {
    pub fn new(hub: &'a Hub, wire: Wire, name: String, config: &'a Config, with_imu: bool) -> Self {
        let (settings, now) = (&config.autopilot, Time::monotonic());
        let baud = matches!(wire, Wire::Serial(_)).then_some(settings.baud);
        let system = settings.system_id.map(u8::from);
        Self {
            hub,
            config,
            wire,
            name,
            sender: Sender::new(system.unwrap_or(1)),
            framer: Framer::default(),
            imu: with_imu.then(|| Stream::new(Protocol::Mavlink, baud, &config.imu, now).only_from(system)),
            system,
            vehicle: Vehicle::default(),
            requests: Requests::default(),
            parameters: None,
            findings: None,
            rate: affordable_rate(settings),
            opened: now,
            last_heard: now,
            last_congestion: None,
            last_pose: None,
            next_pose: now,
            next_heartbeat: now,
        }
    }

    /// Waits a moment for the autopilot, and sends what is due. Fails when the link is lost.
    pub fn step(&mut self, translator: &mut Translator) -> Result<()> {
        let mut buffer = [0; 4096];
        let wait = self.next_pose.since(Time::monotonic()).clamp(POSE_POLL_SECONDS, TICK.as_secs_f64());
        let bytes = self.wire.read(&mut buffer, Duration::from_secs_f64(wait))?;
        let now = Time::monotonic();
        self.receive(bytes, now);
        if now >= self.next_pose {
            let period = 1.0 / self.rate.0;
            if self.send_pose(translator, now) {
                self.next_pose = self.next_pose.plus(period).max(now.plus(period / 2.0));
                self.last_pose = Some(now);
            } else if !is_within(now, self.last_pose, POLLING_SECONDS) {
                self.next_pose = now.plus(period);
            }
            self.hub.poses.announce_taking(self.next_pose);
        }
        if let Some(obstacles) = obstacles::take(self.hub) {
            self.wire.send(self.sender.frame(&obstacles));
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now.plus(HEARTBEAT_SECONDS);
            let is_active = is_within(now, self.last_pose, ACTIVE_SECONDS);
            self.wire.send(self.sender.heartbeat(if is_active {
                MavState::MAV_STATE_ACTIVE
            } else {
                MavState::MAV_STATE_CRITICAL
            }));
        }
        self.ask(now);
        self.report(translator.withheld, now);
        Ok(())
    }

    /// The system id of the autopilot, once it has been heard.
    pub fn autopilot(&self) -> Option<u8> {
        self.vehicle.heartbeat.map(|heartbeat| heartbeat.sender.0)
    }

    fn receive(&mut self, bytes: &[u8], now: Time) {
        self.framer.feed(bytes, wire_format::judge, |frame| {
            let packet = Packet::of(frame);
            let is_heartbeat = packet.autopilot_heartbeat().is_some();
            if is_heartbeat && *self.system.get_or_insert(packet.sender.0) == packet.sender.0 {
                self.sender.system = packet.sender.0;
                self.last_heard = now;
            }
            let is_autopilots = match self.vehicle.heartbeat {
                Some(heartbeat) => heartbeat.sender == packet.sender,
                None => {
                    self.system.is_none_or(|id| id == packet.sender.0)
                        && (is_heartbeat || packet.sender.1 == AUTOPILOT_COMPONENT)
                }
            };
            if is_autopilots {
                self.vehicle.read(&packet, self.hub.now());
                self.requests.read(&packet, now);
                self.parameters.iter_mut().for_each(|parameters| parameters.read(&packet));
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
        *lock(&self.hub.vehicle) = self.vehicle;
        if let Some(imu) = &mut self.imu {
            imu.feed(bytes, now, |sample| self.hub.deliver_sample(sample));
        }
    }

    /// Asks for the streams that are missing, one at a time, and for the parameters.
    fn ask(&mut self, now: Time) {
        if self.requests.is_ready(now) {
            let for_pose = self.vehicle.heartbeat.and_then(|heartbeat| {
                let mut missing = self.vehicle.missing_streams(self.hub.now());
                missing
                    .find(|(id, _)| self.requests.is_due(*id, now))
                    .map(|(id, rate)| stream_request(heartbeat.sender, id, rate))
            });
            if let Some(request) = self.imu.as_mut().and_then(|imu| imu.request(now)).or(for_pose) {
                self.requests.note(&request, now);
                self.wire.send(self.sender.frame(&request));
            }
        }
        let Some(heartbeat) = self.vehicle.heartbeat.filter(|_| !self.is_silent(now)) else { return };
        let parameters = self.parameters.get_or_insert_with(|| Parameters::new(heartbeat.firmware, self.config, now));
        let send = |request: &_| _ = self.wire.send(self.sender.frame(request));
        if let Some(findings) = parameters.advance((now, &heartbeat, self.config), send) {
            self.findings = Some(findings);
        }
    }

    /// Whether there was a new, good pose to send.
    fn send_pose(&mut self, translator: &mut Translator, now: Time) -> bool {
        let latest = self.hub.poses.take_latest().filter(|(_, pose)| is_fresh(self.hub, pose.time));
        let Some((generation, odometry)) = latest else { return false };
        let (camera_lag, listened) = (self.hub.camera_lag(), now.since(self.opened));
        let context = Context { generation, camera_lag, vehicle: &self.vehicle, listened };
        let Some((message, local_from_body)) = translator.message(&odometry, &context) else { return false };
        let sent = self.wire.send(self.sender.frame(&message));
        lock(&self.hub.handover).note_pose(message.reset_counter, &local_from_body);
        let mut status = self.hub.status();
        status.autopilot.get_or_insert_default().count += u64::from(sent);
        if !sent {
            status.dropped.poses += 1;
            self.last_congestion = Some(now);
        }
        true
    }

    fn is_silent(&self, now: Time) -> bool {
        now.since(self.last_heard) >= SILENCE_SECONDS
    }

    fn report(&self, withheld: Option<Withheld>, now: Time) {
        let silent = self.is_silent(now);
        let problem = [
            (withheld == Some(Withheld::NotLevel)).then_some(NOT_LEVEL),
            self.rate.1.as_deref(),
            silent.then_some(SILENT),
            is_within(now, self.last_congestion, CONGESTED_SECONDS).then_some(CONGESTED),
        ];
        let is_disarmed = self.vehicle.heartbeat.is_some_and(|heartbeat| !heartbeat.is_armed);
        let too_near = (is_disarmed && self.hub.is_hemmed_in.load(Relaxed)).then_some(obstacles::TOO_NEAR);
        let (faults, warnings) =
            self.findings.as_ref().map_or((&[][..], &[][..]), |found| (&found.faults, &found.warnings));
        let warnings = warnings.iter().map(String::as_str).chain(self.requests.refusals(now)).chain(too_near);
        let mut status = self.hub.status();
        status.autopilot.get_or_insert_default().report(
            "autopilot",
            Some(&self.name),
            problem.into_iter().flatten().next(),
        );
        status.autopilot_setup.report(self.findings.is_some(), faults.iter().map(String::as_str), warnings);
        if let Some(imu) = &self.imu {
            let refused = imu.problem().and_then(|_| self.requests.imu_refusal(now));
            let problem = if silent { Some("the autopilot is silent") } else { refused.or(imu.problem()) };
            status.imu.get_or_insert_default().report("IMU", (!silent).then_some("the autopilot's"), problem);
        }
    }
}
