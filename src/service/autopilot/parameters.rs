//! Reads the autopilot's parameters by name. Nothing here or elsewhere writes one.

use super::requirements::{self, Findings, Values};
use crate::config::Config;
use mavlink::dialects::common::{MavParamType, PARAM_REQUEST_READ_DATA, PARAM_VALUE_DATA};
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::mavlink::{Firmware, Heartbeat, Packet};

/// Requests sent at once, and the seconds between them: well within ArduPilot's queue, and a slow link's room.
const BURST: usize = 5;
const BURST_SECONDS: f64 = 0.08;
/// A parameter that the firmware lacks gets no answer, so each is asked for only this many times.
const ROUNDS: u32 = 3;
const ROUND_SECONDS: f64 = 0.4;
/// While the vehicle is disarmed, they are read again this often, so that a correction shows.
const REREAD_SECONDS: f64 = 10.0;

pub(super) struct Parameters {
    firmware: Firmware,
    names: Vec<String>,
    values: Values,
    /// What is still to be asked for in this round.
    waiting: Vec<String>,
    rounds: u32,
    due: Time,
}

impl Parameters {
    pub fn new(firmware: Firmware, config: &Config, now: Time) -> Self {
        let names = requirements::names(firmware, config);
        Self { firmware, names, values: Values::new(), waiting: Vec::new(), rounds: 0, due: now }
    }

    /// Takes a packet from the autopilot.
    pub fn read(&mut self, packet: &Packet) {
        let Some(message) = packet.message::<PARAM_VALUE_DATA>() else { return };
        let Some(name) = self.names.iter().find(|name| message.param_id.to_str() == Ok(name.as_str())) else { return };
        // PX4 puts an integer's bytes into the float. ArduPilot converts it.
        let value = match (self.firmware, message.param_type) {
            (Firmware::Px4, MavParamType::MAV_PARAM_TYPE_INT32) => f64::from(message.param_value.to_bits() as i32),
            _ => f64::from(message.param_value),
        };
        self.values.insert(name.clone(), value);
    }

    /// Sends the requests that are due. Returns what is wrong whenever a reading has come to its end.
    pub fn advance(
        &mut self,
        (now, heartbeat, config): (Time, &Heartbeat, &Config),
        mut send: impl FnMut(&PARAM_REQUEST_READ_DATA),
    ) -> Option<Findings> {
        if now < self.due || self.rounds > ROUNDS && heartbeat.is_armed {
            return None;
        }
        if self.rounds > ROUNDS {
            (self.rounds, self.values) = (0, Values::new());
        }
        if self.waiting.is_empty() {
            self.rounds += 1;
            self.waiting.extend(self.names.iter().rev().filter(|name| !self.values.contains_key(*name)).cloned());
            if self.waiting.is_empty() || self.rounds > ROUNDS {
                (self.waiting, self.rounds, self.due) = (Vec::new(), ROUNDS + 1, now.plus(REREAD_SECONDS));
                return Some(requirements::check(self.firmware, config, &self.values));
            }
        }
        let (target_system, target_component) = heartbeat.sender;
        for name in std::iter::from_fn(|| self.waiting.pop()).take(BURST) {
            send(&PARAM_REQUEST_READ_DATA {
                param_index: -1,
                target_system,
                target_component,
                param_id: name.as_str().into(),
            });
        }
        self.due = now.plus(if self.waiting.is_empty() { ROUND_SECONDS } else { BURST_SECONDS });
        None
    }
}
