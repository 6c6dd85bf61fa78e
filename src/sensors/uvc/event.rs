//! All that passes between the drivers and the code that makes sense of a camera. A bundle is a log of these events.

use super::discovery::UsbCamera;
use super::firmware::ExtensionUnit;
use super::pairing::Side;
use super::settings::Settings;
use serde::{Deserialize, Serialize};
use std::io;
use voxroam_core::geometry::Time;

/// A filled buffer, ours until it is given back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Buffer {
    pub index: u32,
    pub length: usize,
    /// From the driver, its arrival. Once it has been accepted, the middle of its exposure.
    pub time: Time,
    pub sequence: u32,
    pub flagged: bool,
}

/// Where an event has bytes, they travel beside it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Event {
    /// What was plugged in, and what was asked for, with the text of a stereo calibration.
    Cameras { cameras: Vec<UsbCamera>, settings: Box<Settings> },
    /// A query of the extension unit, with the bytes sent or received, and the system's error number if it failed.
    Control { selector: u8, query: u8, error: Option<i32> },
    /// The streams have been started, with these bytes from one row to the next, and perhaps the built-in IMU.
    Started { strides: [usize; 2], uses_imu: bool, time: Time },
    /// The exposure of the frames that arrive from `time` on.
    Exposure { side: Side, seconds: f64, time: Time },
    /// The metadata of the frame with this sequence number.
    Metadata { side: Side, sequence: u32, has_blocks: bool },
    /// An image, as it was taken from the driver at `time`.
    Image { side: Side, buffer: Buffer, time: Time },
    /// A HID report of the built-in IMU.
    Report { time: Time },
    /// A serial IMU has been found. `settings` is the configuration's `[imu]` table, with its protocol and baud rate.
    SerialImu { settings: serde_json::Value, time: Time },
    /// One read from its port.
    Serial { time: Time },
}

/// Is shown each event.
pub(super) type Tap<'a> = &'a (dyn Fn(&Event, &[u8]) + Sync);

/// An extension unit whose queries are shown to a tap.
pub(super) struct Tapped<'a>(pub &'a dyn ExtensionUnit, pub Tap<'a>);

impl ExtensionUnit for Tapped<'_> {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        let outcome = self.0.query(selector, query, data);
        let error = outcome.as_ref().err().map(|error| error.raw_os_error().unwrap_or(libc::EIO));
        self.1(&Event::Control { selector, query, error }, data);
        outcome
    }
}
