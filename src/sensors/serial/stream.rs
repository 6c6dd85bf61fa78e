//! An IMU's bytes to timed samples, with its rate measured and, on MAVLink, asked for.

use super::Settings;
use super::clock::SteadyClock;
use super::decoder::{Decoder, Parser, Protocol};
use super::mavlink::affordable_rate;
use mavlink::dialects::common::COMMAND_LONG_DATA;
use voxroam_core::geometry::{ImuSample, Time};

/// Below this, a drone's vibration aliases and preintegration adds little to vision.
const USEFUL_RATE: f64 = 45.0;
const RATE_WINDOW_SECONDS: f64 = 2.0;
/// Autopilots round an interval to their loop's period, so this share of the rate counts as granted.
const GRANTED_SHARE: f64 = 0.6;
/// A serial link fuller than this has no room for a higher rate.
const FULL_LINK: f64 = 0.4;
/// Below this many baud, no protocol here carries a useful rate.
const SLOW_BAUD: u32 = 38_400;
/// With the start and the stop bit.
const BITS_A_BYTE: f64 = 10.0;
/// Locking on costs a window a quarter of its readings. If under this share get a time, the stamps are at fault.
const TIMED_SHARE: f64 = 0.25;

/// What came in one window.
#[derive(Default)]
struct Counts {
    readings: u32,
    /// The readings that the clock gave a time.
    timed: u32,
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Measured {
    /// Readings a second.
    rate: f64,
    /// The share of the link in use.
    load: f64,
    is_timed: bool,
}

pub struct Stream {
    decoder: Decoder,
    clock: SteadyClock,
    baud: Option<u32>,
    wanted_rate: f64,
    window_start: Time,
    window: Counts,
    /// Over the last full window.
    measured: Option<Measured>,
    last_request: Option<Time>,
    last_raw_request: Option<Time>,
}

impl Stream {
    /// `baud` is None for a link that has no such limit.
    pub fn new(protocol: Protocol, baud: Option<u32>, settings: &Settings, now: Time) -> Self {
        Self::resume(Decoder::new(protocol, settings.csv), baud, settings, now)
    }

    pub(super) fn resume(decoder: Decoder, baud: Option<u32>, settings: &Settings, now: Time) -> Self {
        Self {
            decoder,
            clock: SteadyClock::default(),
            baud,
            wanted_rate: affordable_rate(settings.rate, baud),
            window_start: now,
            window: Counts::default(),
            measured: None,
            last_request: None,
            last_raw_request: None,
        }
    }

    /// Leaves out the IMUs of all other MAVLink systems.
    pub fn only_from(mut self, system: Option<u8>) -> Self {
        if let Parser::Mavlink(parser) = &mut self.decoder.parser {
            parser.system = system;
        }
        self
    }

    /// Takes the bytes of one read. Call it with none after a timeout too, so that the rate stays true.
    pub fn feed(&mut self, bytes: &[u8], arrival: Time, mut emit: impl FnMut(ImuSample)) {
        self.decoder.feed(bytes, |reading| {
            self.window.readings += 1;
            if let Some(time) = self.clock.time(reading.stamp, arrival) {
                self.window.timed += 1;
                emit(ImuSample { time, gyro: reading.gyro, accel: reading.accel });
            }
        });
        self.window.bytes += bytes.len();
        let elapsed = arrival.since(self.window_start);
        if elapsed >= RATE_WINDOW_SECONDS {
            let Counts { readings, timed, bytes } = std::mem::take(&mut self.window);
            self.measured = Some(Measured {
                rate: f64::from(readings) / elapsed,
                load: self.baud.map_or(0.0, |baud| bytes as f64 * BITS_A_BYTE / elapsed / f64::from(baud)),
                is_timed: f64::from(timed) >= TIMED_SHARE * f64::from(readings),
            });
            self.window_start = arrival;
        }
    }

    /// The command to send now, if an autopilot has yet to grant the rate, or PX4 to send its raw samples too.
    pub fn request(&mut self, now: Time) -> Option<COMMAND_LONG_DATA> {
        let Parser::Mavlink(parser) = &mut self.decoder.parser else { return None };
        if parser.needs_raw() && self.last_raw_request.is_none_or(|last| now.since(last) >= RATE_WINDOW_SECONDS) {
            self.last_raw_request = Some(now);
            if let Some(request) = parser.raw_request() {
                return Some(request);
            }
        }
        let granted = self.measured.is_some_and(|measured| measured.rate >= GRANTED_SHARE * self.wanted_rate);
        if granted || self.last_request.is_some_and(|last| now.since(last) < RATE_WINDOW_SECONDS) {
            return None;
        }
        let request = parser.request(self.wanted_rate)?;
        self.last_request = Some(now);
        Some(request)
    }

    pub fn protocol(&self) -> Protocol {
        self.decoder.protocol
    }

    /// Good frames so far, with or without a sample in them.
    pub fn frames(&self) -> u64 {
        self.decoder.frames
    }

    /// Samples a second, once measured.
    pub fn rate(&self) -> Option<f64> {
        self.measured.map(|measured| measured.rate)
    }

    /// What keeps this IMU from being useful, and how to mend it. The words do not change with each measurement.
    pub fn problem(&self) -> Option<&'static str> {
        let Measured { rate, load, is_timed } = self.measured?;
        if rate >= USEFUL_RATE && is_timed {
            None
        } else if rate >= USEFUL_RATE {
            Some("its timestamps do not advance, so its samples are not used. For text, check imu.csv.columns")
        } else if load > FULL_LINK || self.baud.is_some_and(|baud| baud < SLOW_BAUD) {
            Some("the link is too slow for 50 samples a second. Raise the device's baud rate to 115200 or more")
        } else if rate == 0.0 {
            Some("the device sends no acceleration and turn rate. Switch both outputs on with its maker's tool")
        } else {
            Some("the device sends under 50 samples a second. Set it to 100 or 200 with its maker's tool")
        }
    }
}
