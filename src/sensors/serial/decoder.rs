//! Bytes to readings, for any of the protocols.

use super::framing::{Framer, Front};
use super::reading::{Reading, Stamp};
use super::{csv, mavlink, vectornav, witmotion, xsens};
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    WitMotion,
    Mavlink,
    Xsens,
    VectorNav,
    Csv,
}

impl Protocol {
    pub(super) const ALL: [Self; 5] = [Self::Mavlink, Self::VectorNav, Self::Xsens, Self::WitMotion, Self::Csv];

    pub fn name(self) -> &'static str {
        match self {
            Self::WitMotion => "WitMotion",
            Self::Mavlink => "MAVLink",
            Self::Xsens => "Xsens",
            Self::VectorNav => "VectorNav",
            Self::Csv => "CSV",
        }
    }
}

pub(super) enum Parser {
    WitMotion(witmotion::Parser),
    Mavlink(mavlink::Parser),
    Xsens(xsens::Parser),
    VectorNav(vectornav::Parser),
    Csv(csv::Parser),
}

pub(super) struct Decoder {
    pub protocol: Protocol,
    pub framer: Framer,
    pub parser: Parser,
    /// Frames that could hardly be another protocol or noise, whether or not they held a reading.
    pub frames: u64,
}

impl Decoder {
    pub fn new(protocol: Protocol, layout: csv::Layout) -> Self {
        let parser = match protocol {
            Protocol::WitMotion => Parser::WitMotion(Default::default()),
            Protocol::Mavlink => Parser::Mavlink(Default::default()),
            Protocol::Xsens => Parser::Xsens(Default::default()),
            Protocol::VectorNav => Parser::VectorNav(Default::default()),
            Protocol::Csv => Parser::Csv(csv::Parser::new(layout)),
        };
        Self { protocol, framer: Framer::default(), parser, frames: 0 }
    }

    pub fn feed(&mut self, bytes: &[u8], mut emit: impl FnMut(Reading)) {
        let judge: fn(&[u8]) -> Front = match self.protocol {
            Protocol::WitMotion => witmotion::judge,
            Protocol::Mavlink => mavlink::judge,
            Protocol::Xsens => xsens::judge,
            Protocol::VectorNav => vectornav::judge,
            Protocol::Csv => csv::judge,
        };
        self.framer.feed(bytes, judge, |frame| {
            let reading = match &mut self.parser {
                Parser::WitMotion(parser) => parser.read(frame),
                Parser::Mavlink(parser) => parser.read(frame),
                Parser::Xsens(parser) => parser.read(frame),
                Parser::VectorNav(parser) => parser.read(frame),
                Parser::Csv(parser) => parser.read(frame),
            };
            self.frames += u64::from(reading.is_some() || self.protocol != Protocol::Csv);
            if let Some(reading) = reading {
                let (Stamp::Seconds(stamp) | Stamp::Ticks(stamp)) = reading.stamp;
                if reading.gyro.iter().chain(&reading.accel).all(|x| x.is_finite()) && stamp.is_finite() {
                    emit(reading);
                }
            }
        });
    }

    /// Whether what was fed so far shows that the device speaks this protocol.
    pub fn convinced(&self) -> bool {
        /// Noise passes an eight-bit checksum about once in a million bytes; three times, never.
        const PROOF: u64 = 3;
        // An autopilot may send nothing but a heartbeat until it is asked.
        self.frames >= PROOF || matches!(&self.parser, Parser::Mavlink(parser) if parser.autopilot().is_some())
    }
}
