//! Lets the fuzzer choose what a camera answers and sends, and what a bundle holds.

use super::bundle::{Bundle, Log, Replay};
use super::emulated::{metadata, report};
use super::fake_camera::FakeCamera;
use super::fake_gemini::FakeGemini;
use super::fake_unit::{FakeUnit, description};
use super::firmware::{ExtensionUnit, Family, Firmware, GET_CUR};
use super::hid::find_interface;
use super::metadata::Metadata;
use super::motion::{BuiltInImu, Merger, Report};
use super::orbbec::Gemini;
use super::realsense::Model;
use std::io;
use std::path::Path;
use voxroam_core::geometry::Frame;

/// Answers every command with the same payload, under a good checksum if it is asked for a table.
struct EchoUnit<'a>(&'a [u8]);

impl ExtensionUnit for EchoUnit<'_> {
    fn query(&self, _: u8, query: u8, message: &mut [u8]) -> io::Result<()> {
        if query == GET_CUR {
            let payload = &self.0[..self.0.len().min(1016)];
            message.copy_within(4..8, 0);
            message[4..4 + payload.len()].copy_from_slice(payload);
            message[1020..].copy_from_slice(&(payload.len() as u32).to_le_bytes());
            if matches!(message[0], 0x15 | 0x4F) && payload.len() >= 16 {
                message[16..20].copy_from_slice(&crc32fast::hash(&payload[16..]).to_le_bytes());
            }
        }
        Ok(())
    }
}

/// Answers every request with the same bytes.
struct RawUnit<'a>(&'a [u8]);

impl ExtensionUnit for RawUnit<'_> {
    fn query(&self, _: u8, _: u8, message: &mut [u8]) -> io::Result<()> {
        message.iter_mut().zip(self.0).for_each(|(to, from)| *to = *from);
        Ok(())
    }
}

/// Whatever a firmware lets through must be usable.
fn ask_everything(firmware: &dyn Firmware, size: [u32; 2]) {
    let lenses = firmware.depth(size).into_iter().chain(firmware.colour(size).map(|colour| colour.0));
    lenses.for_each(|lens| lens.check().unwrap());
    assert!(firmware.depth_unit().ok().is_none_or(|unit| unit > 0.0));
    assert!(firmware.imu().is_none_or(|imu| imu.imu_from_depth.translation.vector.norm() < 0.1));
    firmware.label();
}

pub fn realsense_seeds() -> Vec<Vec<u8>> {
    let unit = FakeUnit::default();
    vec![unit.depth_table, unit.colour_table, description(), super::fake_unit::imu_table()]
}

pub fn realsense(bytes: &[u8]) {
    for (model, size) in [(Model::D435i, [848, 480]), (Model::D405, [640, 480])] {
        ask_everything(&*Family::RealSense(model).firmware(&EchoUnit(bytes)), size);
    }
}

pub fn orbbec_seeds() -> Vec<Vec<u8>> {
    vec![FakeGemini::default().list, b"RB\x04\x00\x1D\x00\x01\x00\x00\x00\x00\x00\x98\x00\x00\x00".into()]
}

pub fn orbbec(bytes: &[u8]) {
    let unit = FakeGemini { list: bytes[..bytes.len() / 152 * 152].into(), ..FakeGemini::default() };
    [[848, 480], [424, 266], [640, 400]].into_iter().for_each(|size| ask_everything(&Gemini::new(&unit), size));
    ask_everything(&Gemini::new(&RawUnit(bytes)), [848, 480]);
}

pub fn packet_seeds() -> Vec<Vec<u8>> {
    let reports =
        |is_wide| [(1, 0), (2, 900), (1, 4000)].map(|(id, ticks)| report(id, ticks, [1, -2, 3], is_wide)).concat();
    let descriptors = [9, 4, 5, 0, 1, 3, 0, 0, 0, 7, 5, 0x86, 3, 64, 0, 1];
    vec![reports(false), reports(true), metadata(7, None), metadata(7, Some(4000)), descriptors.into()]
}

/// The bytes as HID reports, as a frame's metadata and as USB descriptors.
pub fn packets(bytes: &[u8]) {
    let mut merger = Merger::new(BuiltInImu::new([0.0; 3], None, true, true));
    for report in bytes.chunks(32).chain(bytes.chunks(38)).filter_map(Report::parse) {
        merger.add(report, |_, gyro, accel| assert!(gyro.iter().chain(&accel).all(|value| value.is_finite())));
    }
    assert!(Metadata::parse(bytes, true).and_then(|metadata| metadata.optical_time).is_none_or(|time| time <= 0.1));
    assert!(Metadata::parse(bytes, false).is_none_or(|metadata| metadata.optical_time.is_none()));
    assert!(find_interface(bytes).is_none_or(|(_, endpoint)| endpoint >= 0x80));
}

pub fn bundle_seeds() -> Vec<Vec<u8>> {
    let log = FakeCamera { seconds: 0.02, rate: 50, has_blocks: None, is_wide: None }.log();
    let file = tempfile::NamedTempFile::new().unwrap();
    Bundle::of_log(file.path(), &log).unwrap();
    vec![
        log,
        FakeCamera { seconds: 0.02, rate: 50, has_blocks: Some(true), is_wide: Some(true) }.log(),
        std::fs::read(file).unwrap(),
    ]
}

/// The bytes as a log, and the file that holds them as an archive.
pub fn bundle(bytes: &[u8], file: &Path) {
    for mut replay in [Replay::new(Log::new(io::Cursor::new(bytes.to_vec()))), Replay::open(file)].into_iter().flatten()
    {
        let (mut frame, mut latest) = (Frame::default(), None);
        while let Ok(Some(filled)) = replay.step(&mut frame, &mut |_| {}) {
            assert!(!filled || latest.replace(frame.time) < Some(frame.time));
        }
    }
}

/// Writes a bundle of a made-up D435i, in which it looks at a wall for two seconds.
pub fn write_bundle(path: &Path) {
    Bundle::of_log(path, &FakeCamera { seconds: 2.5, rate: 30, has_blocks: Some(false), is_wide: Some(true) }.log())
        .unwrap();
}
