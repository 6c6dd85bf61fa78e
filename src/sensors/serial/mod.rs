//! IMUs on a serial port: WitMotion, MAVLink, Xsens, VectorNav and plain text.
//!
//! `search` finds the device. Its bytes then pass through `framing`, a protocol's parser and `clock`, with no
//! allocation on the way.

mod clock;
mod csv;
mod decoder;
pub mod framing;
pub mod mavlink;
pub mod port;
mod px4_bias;
mod reading;
pub mod requests;
mod search;
mod stream;
#[cfg(test)]
mod tests;
mod vectornav;
mod witmotion;
mod xsens;

pub use decoder::Protocol;
pub use search::{Place, Search};
pub use stream::Stream;

use ::mavlink::dialects::common::MavState;
use port::Port;
use serde::Deserialize;
use std::path::PathBuf;
use std::time::Duration;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{ImuSample, Time};

/// No good frame for this long is a stall. An autopilot's heartbeat comes every second.
const STALL_SECONDS: f64 = 2.5;

/// The configuration's `[imu]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub port: PortChoice,
    pub protocol: Option<Protocol>,
    pub baud: Option<u32>,
    /// Samples a second to ask of an autopilot.
    pub rate: f64,
    pub csv: csv::Layout,
}

impl Default for Settings {
    fn default() -> Self {
        Self { port: PortChoice::Auto, protocol: None, baud: None, rate: 200.0, csv: csv::Layout::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum PortChoice {
    /// The autopilot's link if there is one, and else USB, and else the camera's own.
    Auto,
    Usb,
    Autopilot,
    Camera,
    None,
    Path(PathBuf),
}

impl TryFrom<String> for PortChoice {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        Ok(match text.as_str() {
            "auto" => Self::Auto,
            "usb" => Self::Usb,
            "autopilot" => Self::Autopilot,
            "camera" => Self::Camera,
            "none" => Self::None,
            path if path.starts_with('/') => Self::Path(path.into()),
            _ => {
                return Err(format!(
                    "`{text}` is not auto, usb, autopilot, camera, none or a path such as /dev/ttyTHS1"
                ));
            }
        })
    }
}

/// An IMU that has been found.
pub struct Imu {
    port: Port,
    baud: u32,
    pub stream: Stream,
    last_frame: Time,
    sender: mavlink::Sender,
    /// For MAVLink: the requests for its stream, and what finds their acknowledgements.
    requests: (requests::Requests, framing::Framer),
}

impl Imu {
    fn new(port: Port, baud: u32, decoder: decoder::Decoder, settings: &Settings) -> Self {
        port.hurry();
        let now = Time::monotonic();
        let stream = Stream::resume(decoder, Some(baud), settings, now);
        Self { port, baud, stream, last_frame: now, sender: mavlink::Sender::new(1), requests: Default::default() }
    }

    pub fn baud(&self) -> u32 {
        self.baud
    }

    pub fn describe(&self) -> String {
        format!("{} on {} at {} baud", self.stream.protocol().name(), self.port.path().display(), self.baud)
    }

    /// What keeps it from being useful, and how to mend it.
    pub fn problem(&self) -> Option<&str> {
        self.stream.problem().map(|problem| self.requests.0.imu_refusal(Time::monotonic()).unwrap_or(problem))
    }

    /// Waits up to `timeout` for bytes, and emits the samples in them. Fails when the device is gone or stalled.
    pub fn read(&mut self, timeout: Duration, emit: impl FnMut(ImuSample)) -> Result<()> {
        self.read_raw(timeout, |_, _| {}, emit)
    }

    /// The same, but first shows the bytes and their arrival to `tap`.
    pub fn read_raw(
        &mut self,
        timeout: Duration,
        tap: impl FnOnce(&[u8], Time),
        emit: impl FnMut(ImuSample),
    ) -> Result<()> {
        let mut buffer = [0; 4096];
        let bytes = self.port.read(&mut buffer, timeout)?;
        let (now, frames) = (Time::monotonic(), self.stream.frames());
        tap(bytes, now);
        self.stream.feed(bytes, now, emit);
        if self.stream.frames() > frames {
            self.last_frame = now;
        } else if now.since(self.last_frame) > STALL_SECONDS {
            bail!(Device: "{} has stopped sending", self.port.path().display());
        }
        let (requests, framer) = &mut self.requests;
        if self.stream.protocol() == Protocol::Mavlink {
            framer.feed(bytes, mavlink::judge, |frame| requests.read(&mavlink::Packet::of(frame), now));
        }
        if let Some(request) = requests.is_ready(now).then(|| self.stream.request(now)).flatten() {
            requests.note(&request, now);
            // A request that does not fit is repeated anyway.
            self.sender.system = request.target_system;
            self.port.write(self.sender.heartbeat(MavState::MAV_STATE_ACTIVE));
            self.port.write(self.sender.frame(&request));
        }
        Ok(())
    }
}
