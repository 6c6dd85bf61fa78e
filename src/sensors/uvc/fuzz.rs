//! Lets the fuzzer choose what a RealSense answers.

use super::fake_unit::FakeUnit;
use super::realsense::{ExtensionUnit, GET_CUR, Model, RealSense};
use std::io;

/// Answers every command with the same payload, under a good checksum if it is asked for a table.
struct EchoUnit<'a>(&'a [u8]);

impl ExtensionUnit for EchoUnit<'_> {
    fn query(&self, _: u8, _: u8, query: u8, message: &mut [u8]) -> io::Result<()> {
        if query == GET_CUR {
            let payload = &self.0[..self.0.len().min(1016)];
            message.copy_within(4..8, 0);
            message[4..4 + payload.len()].copy_from_slice(payload);
            message[1020..].copy_from_slice(&(payload.len() as u32).to_le_bytes());
            if message[0] == 0x15 && payload.len() >= 16 {
                message[16..20].copy_from_slice(&crc32fast::hash(&payload[16..]).to_le_bytes());
            }
        }
        Ok(())
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let unit = FakeUnit::default();
    vec![unit.depth_table, unit.colour_table]
}

pub fn run(bytes: &[u8]) {
    for (model, size) in [(Model::Other, [848, 480]), (Model::D405, [640, 480])] {
        let camera = RealSense { unit: &EchoUnit(bytes), model };
        let imagers = camera.depth(size).into_iter().chain(camera.colour(size).map(|colour| colour.0));
        assert!(imagers.flat_map(|imager| imager.intrinsics).all(|number| number > 0.0 && number.is_finite()));
        assert!(camera.depth_unit().ok().is_none_or(|unit| unit > 0.0));
    }
}
