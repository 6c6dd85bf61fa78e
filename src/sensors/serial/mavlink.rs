//! MAVLink 1 and 2: framing, an autopilot's IMU messages, and the request that starts them.

use super::framing::Front;
use super::px4_bias::{RAW_RATE, RemovedBias};
use super::reading::{Reading, Stamp};
use super::requests::stream_request;
use crate::GRAVITY;
use mavlink::dialects::common::{
    COMMAND_LONG_DATA, HEARTBEAT_DATA, HIGHRES_IMU_DATA, MavAutopilot, MavMessage, MavState, MavType, RAW_IMU_DATA,
    SCALED_IMU_DATA,
};
use mavlink::{MAVLinkV2MessageRaw, MavHeader, MavlinkVersion, Message, MessageData, calculate_crc};

/// MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY.
pub const COMPONENT: u8 = 197;
/// Best first: floats, then integers timed in microseconds, then in milliseconds.
pub(super) const IMU_MESSAGES: [u32; 3] = [HIGHRES_IMU_DATA::ID, RAW_IMU_DATA::ID, SCALED_IMU_DATA::ID];
/// Another IMU stream takes over after this many of its messages with none of the one in use.
const TAKEOVER: u32 = 50;
/// A HIGHRES_IMU frame on the wire, with start and stop bits.
const IMU_FRAME_BITS: f64 = 750.0;
/// The IMU may fill this share of a serial link; the autopilot's other telemetry needs the rest.
const LINK_SHARE: f64 = 0.7;
const SIGNATURE_BYTES: usize = 13;

pub fn judge(bytes: &[u8]) -> Front {
    let (header, signature) = match *bytes {
        [0xFD | 0xFE] | [0xFD, _] => return Front::Incomplete,
        [0xFE, ..] => (6, 0),
        [0xFD, _, signed @ 0..=1, ..] => (10, usize::from(signed) * SIGNATURE_BYTES),
        _ => return Front::Noise(1),
    };
    let end = header + usize::from(bytes[1]);
    let Some(frame) = bytes.get(..end + 2 + signature) else { return Front::Incomplete };
    let (extra, sent) = (MavMessage::extra_crc(Packet::of(frame).id), u16::from_le_bytes([frame[end], frame[end + 1]]));
    if calculate_crc(&frame[1..end], extra) == sent {
        return Front::Frame(frame.len());
    }
    // A message of another dialect, such as ArduPilot's own, is checksummed with an extra byte that we lack. If some
    // byte fits, all of it is skipped: a false start inside it would hold up the samples behind.
    let before_extra = calculate_crc(&frame[1..end - 1], frame[end - 1]);
    let fits = |byte: u8| {
        let mixed = u16::from(byte ^ (byte << 4));
        (before_extra >> 8) ^ (mixed << 8) ^ (mixed << 3) ^ (mixed >> 4) == sent
    };
    Front::Noise(if frame[0] == 0xFD && extra == 0 && (0..=255).any(fits) { frame.len() } else { 1 })
}

/// The parts of a frame.
pub struct Packet<'a> {
    /// The system and the component.
    pub sender: (u8, u8),
    pub id: u32,
    payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Takes apart a whole frame, as `judge` delimits them.
    pub fn of(frame: &'a [u8]) -> Self {
        let (sender, id, header) = match frame[0] {
            0xFE => ((frame[3], frame[4]), u32::from(frame[5]), 6),
            _ => ((frame[5], frame[6]), u32::from_le_bytes([frame[7], frame[8], frame[9], 0]), 10),
        };
        Self { sender, id, payload: &frame[header..][..usize::from(frame[1])] }
    }

    /// The message, if it is of this kind.
    pub fn message<D: MessageData>(&self) -> Option<D> {
        if self.id == D::ID { D::deser(MavlinkVersion::V2, self.payload).ok() } else { None }
    }

    /// The heartbeat of a flight controller, and not of a ground station, gimbal or companion.
    /// It reads the bytes itself, since the typed message refuses vehicle types that are newer than the crate.
    pub fn autopilot_heartbeat(&self) -> Option<Heartbeat> {
        const ARMED: u8 = 0x80;
        let firmware = match *self.payload.get(5).filter(|_| self.id == HEARTBEAT_DATA::ID)? {
            kind if kind == MavAutopilot::MAV_AUTOPILOT_INVALID as u8 => return None,
            kind if kind == MavAutopilot::MAV_AUTOPILOT_PX4 as u8 => Firmware::Px4,
            kind if kind == MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA as u8 => Firmware::ArduPilot,
            _ => Firmware::Other,
        };
        let is_armed = self.payload.get(6).is_some_and(|mode| mode & ARMED != 0);
        Some(Heartbeat { sender: self.sender, firmware, is_armed })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    Px4,
    ArduPilot,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    /// The system and the component.
    pub sender: (u8, u8),
    pub firmware: Firmware,
    pub is_armed: bool,
}

/// Numbers and signs off our outgoing messages.
pub struct Sender {
    pub system: u8,
    sequence: u8,
    frame: MAVLinkV2MessageRaw,
}

impl Sender {
    pub fn new(system: u8) -> Self {
        Self { system, sequence: 0, frame: MAVLinkV2MessageRaw::new() }
    }

    pub fn frame(&mut self, message: &impl MessageData) -> &[u8] {
        let header = MavHeader { system_id: self.system.into(), component_id: COMPONENT, sequence: self.sequence };
        self.sequence = self.sequence.wrapping_add(1);
        self.frame.serialize_message_data(header, message);
        self.frame.raw_bytes()
    }

    pub fn heartbeat(&mut self, state: MavState) -> &[u8] {
        self.frame(&HEARTBEAT_DATA {
            custom_mode: 0,
            mavtype: MavType::MAV_TYPE_ONBOARD_CONTROLLER,
            autopilot: MavAutopilot::MAV_AUTOPILOT_INVALID,
            base_mode: mavlink::dialects::common::MavModeFlag::empty(),
            system_status: state,
            mavlink_version: 3,
        })
    }
}

/// The IMU rate to ask for: the one wanted, or what a serial link can carry.
pub(super) fn affordable_rate(wanted: f64, baud: Option<u32>) -> f64 {
    baud.map_or(wanted, |baud| wanted.min(LINK_SHARE * f64::from(baud) / IMU_FRAME_BITS))
}

/// One IMU stream among the several that a link may carry. The better stream sorts first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Source {
    rank: usize,
    instance: u8,
    sender: (u8, u8),
}

#[derive(Default)]
pub(super) struct Parser {
    /// The one vehicle to listen to, on a link that may carry several.
    pub system: Option<u8>,
    autopilot: Option<(u8, u8)>,
    source: Option<Source>,
    passed_over: u32,
    requests: usize,
    /// Set for PX4.
    removed_bias: Option<Box<RemovedBias>>,
    /// Whether SCALED_IMU has come since [`Self::raw_request`] last looked.
    has_raw: bool,
}

impl Parser {
    pub fn read(&mut self, frame: &[u8]) -> Option<Reading> {
        let packet = Packet::of(frame);
        if self.system.is_some_and(|system| system != packet.sender.0) {
            return None;
        }
        if let Some(heartbeat) = packet.autopilot_heartbeat() {
            if heartbeat.firmware == Firmware::Px4 {
                self.removed_bias.get_or_insert_default();
            }
            self.system = Some(packet.sender.0);
            self.autopilot.get_or_insert(packet.sender);
            self.source = self.source.filter(|source| source.sender.0 == packet.sender.0);
        }
        let rank = IMU_MESSAGES.iter().position(|&id| id == packet.id)?;
        let (instance, mut reading) = imu_reading(&packet)?;
        match (&mut self.removed_bias, packet.id) {
            (Some(bias), HIGHRES_IMU_DATA::ID) => reading = bias.restore(&reading),
            (Some(bias), SCALED_IMU_DATA::ID) => {
                bias.observe(&reading);
                self.has_raw = true;
            }
            _ => {}
        }
        let source = Source { rank, instance, sender: packet.sender };
        if self.source.is_some_and(|current| current < source) && self.passed_over < TAKEOVER {
            self.passed_over += 1;
            return None;
        }
        (self.source, self.passed_over) = (Some(source), 0);
        Some(reading)
    }

    pub fn autopilot(&self) -> Option<(u8, u8)> {
        self.autopilot.or(self.source.map(|source| source.sender))
    }

    /// Asks for the stream that is already heard, or else for each kind in turn.
    pub fn request(&mut self, rate: f64) -> Option<COMMAND_LONG_DATA> {
        let autopilot = self.autopilot()?;
        // On PX4, SCALED_IMU is heard because it was asked for beside HIGHRES_IMU, and not in its place.
        let heard = self.source.filter(|source| self.removed_bias.is_none() || source.rank == 0);
        let rank = heard.map_or(self.requests % IMU_MESSAGES.len(), |source| source.rank);
        self.requests += 1;
        Some(stream_request(autopilot, IMU_MESSAGES[rank], rate))
    }

    /// Whether the samples in use have PX4's bias estimate taken out.
    pub fn needs_raw(&self) -> bool {
        self.removed_bias.is_some() && self.source.is_some_and(|source| source.rank == 0)
    }

    /// Asks for the samples that show that estimate, unless some have come since the last call.
    pub fn raw_request(&mut self) -> Option<COMMAND_LONG_DATA> {
        let autopilot = self.autopilot().filter(|_| !std::mem::take(&mut self.has_raw))?;
        Some(stream_request(autopilot, SCALED_IMU_DATA::ID, RAW_RATE))
    }
}

/// The reading, with the number of the IMU that it comes from.
fn imu_reading(packet: &Packet) -> Option<(u8, Reading)> {
    let scaled = |seconds: f64, gyro: [i16; 3], accel: [i16; 3]| Reading {
        stamp: Stamp::Seconds(seconds),
        gyro: gyro.map(|x| f64::from(x) * 1e-3),
        accel: accel.map(|x| f64::from(x) * 1e-3 * GRAVITY),
    };
    if let Some(m) = packet.message::<HIGHRES_IMU_DATA>() {
        let (gyro, accel) = ([m.xgyro, m.ygyro, m.zgyro].map(f64::from), [m.xacc, m.yacc, m.zacc].map(f64::from));
        return Some((m.id, Reading { stamp: Stamp::Seconds(m.time_usec as f64 * 1e-6), gyro, accel }));
    }
    if let Some(m) = packet.message::<RAW_IMU_DATA>() {
        return Some((m.id, scaled(m.time_usec as f64 * 1e-6, [m.xgyro, m.ygyro, m.zgyro], [m.xacc, m.yacc, m.zacc])));
    }
    let m = packet.message::<SCALED_IMU_DATA>()?;
    Some((0, scaled(f64::from(m.time_boot_ms) * 1e-3, [m.xgyro, m.ygyro, m.zgyro], [m.xacc, m.yacc, m.zacc])))
}
