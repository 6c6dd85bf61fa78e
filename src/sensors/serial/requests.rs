//! Asking an autopilot for a stream of messages, and learning from COMMAND_ACK whether it refused.
//!
//! An acknowledgement names the command but not the stream, so only one request is under way at a time.

use super::mavlink::{COMPONENT, IMU_MESSAGES, Packet};
use mavlink::Message;
use mavlink::dialects::common::{COMMAND_ACK_DATA, COMMAND_LONG_DATA, MavCmd, MavMessage, MavResult};
use voxroam_core::geometry::Time;

/// Seconds for which a request waits for its acknowledgement.
const ACK_SECONDS: f64 = 0.25;
/// Seconds between requests for a stream that does not come.
const REPEAT_SECONDS: f64 = 2.0;
/// A request is repeated for as long as it matters, so a refusal that is older than this no longer does.
const REFUSAL_SECONDS: f64 = 10.0;

/// The command that asks this system and component for a message so many times a second.
pub fn stream_request((target_system, target_component): (u8, u8), id: u32, rate: f64) -> COMMAND_LONG_DATA {
    COMMAND_LONG_DATA {
        command: MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL,
        param1: id as f32,
        param2: (1e6 / rate).round() as f32,
        target_system,
        target_component,
        ..COMMAND_LONG_DATA::DEFAULT
    }
}

struct Asked {
    id: u32,
    rate: f32,
    time: Time,
    refusal: Option<String>,
}

/// The latest request for each of the few streams that are ever asked for.
#[derive(Default)]
pub struct Requests {
    asked: Vec<Asked>,
    /// The one that awaits its acknowledgement.
    open: Option<usize>,
}

impl Requests {
    /// Whether another request may be sent.
    pub fn is_ready(&self, now: Time) -> bool {
        self.open.is_none_or(|open| now.since(self.asked[open].time) >= ACK_SECONDS)
    }

    /// Whether it is time to ask for this stream, if it is still missing.
    pub fn is_due(&self, id: u32, now: Time) -> bool {
        !self.asked.iter().any(|asked| asked.id == id && now.since(asked.time) < REPEAT_SECONDS)
    }

    /// Notes a [`stream_request`] that is being sent.
    pub fn note(&mut self, request: &COMMAND_LONG_DATA, time: Time) {
        let (id, rate) = (request.param1 as u32, 1e6 / request.param2);
        let index = self.asked.iter().position(|asked| asked.id == id).unwrap_or(self.asked.len());
        match self.asked.get_mut(index) {
            Some(asked) => (asked.rate, asked.time) = (rate, time),
            None => self.asked.push(Asked { id, rate, time, refusal: None }),
        }
        self.open = Some(index);
    }

    /// Takes a packet from the autopilot.
    pub fn read(&mut self, packet: &Packet, now: Time) {
        let is_ours = |ack: &COMMAND_ACK_DATA| {
            ack.command == MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL && [0, COMPONENT].contains(&ack.target_component)
        };
        let Some(ack) = packet.message::<COMMAND_ACK_DATA>().filter(is_ours) else { return };
        let Some(asked) = self.open.take().map(|open| &mut self.asked[open]) else { return };
        let is_refused = !matches!(ack.result, MavResult::MAV_RESULT_ACCEPTED | MavResult::MAV_RESULT_IN_PROGRESS);
        asked.refusal = (is_refused && now.since(asked.time) < REPEAT_SECONDS).then(|| {
            let name =
                MavMessage::default_message_from_id(asked.id).map_or("a message", |message| message.message_name());
            let advice = match IMU_MESSAGES.contains(&asked.id) {
                true => ". Its firmware may lack that message. On ArduPilot, raise SCHED_LOOP_RATE or lower imu.rate",
                false => "",
            };
            format!("the autopilot refused to send {name} at {:.0} Hz ({:?}){advice}", asked.rate, ack.result)
        });
    }

    fn refused(&self, now: Time) -> impl Iterator<Item = (u32, &str)> + Clone {
        let recent = self.asked.iter().filter(move |asked| now.since(asked.time) < REFUSAL_SECONDS);
        recent.filter_map(|asked| Some((asked.id, asked.refusal.as_deref()?)))
    }

    /// What has been refused of late, in words.
    pub fn refusals(&self, now: Time) -> impl Iterator<Item = &str> + Clone {
        self.refused(now).map(|(_, refusal)| refusal)
    }

    /// The first of those that is about the IMU's samples.
    pub fn imu_refusal(&self, now: Time) -> Option<&str> {
        self.refused(now).find(|(id, _)| IMU_MESSAGES.contains(id)).map(|(_, refusal)| refusal)
    }
}
