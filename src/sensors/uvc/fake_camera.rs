//! Writes the log that a D435i would give, for the tests and the fuzzer.

use super::bundle::write_event;
use super::calibration::Calibration;
use super::discovery::{Mode, UsbCamera};
use super::emulated::{metadata, report};
use super::event::{Buffer, Event, Tapped};
use super::fake_unit::FakeUnit;
use super::pairing::Side;
use super::plan::Plan;
use super::settings::Settings;
use crate::pixels::Format;
use std::sync::Mutex;
use voxroam_core::geometry::Time;

pub(super) const SIZE: [u32; 2] = [64, 36];

/// Of a frame, in seconds.
pub(super) fn exposure(frame: u32, side: Side) -> f64 {
    0.002 + 0.004 * f64::from((frame / 5 + side as u32 * 3) % 7)
}

/// A camera at rest and level, which turns at 10 °/s about its x axis only by its gyroscope's account. Frame `i` is
/// read out at `i / rate` seconds. Its clock drifts and wraps, its exposures change, and all arrives late.
pub(super) struct FakeCamera {
    pub seconds: f64,
    pub rate: u32,
    /// None without a metadata node, and else whether the driver grants a RealSense's own blocks.
    pub has_blocks: Option<bool>,
    /// None without the IMU, and else whether its reports are wide.
    pub is_wide: Option<bool>,
}

impl FakeCamera {
    pub fn log(&self) -> Vec<u8> {
        let mode = |node: &str, interface, format| Mode {
            node: node.into(),
            metadata: None,
            interface,
            format,
            size: SIZE,
            interval: [1, self.rate],
        };
        let modes = vec![mode("z", 0, Format::Z16), mode("rgb", 3, Format::Yuyv)];
        let cameras = vec![UsbCamera {
            name: "D435i".into(),
            id: [0x8086, 0x0B3A],
            megabits: 5000.0,
            modes,
            ..UsbCamera::default()
        }];
        let (log, settings) = (Mutex::new(Vec::new()), Settings::default());
        let tap = |event: &Event, bytes: &[u8]| write_event(&mut *log.lock().unwrap(), event, bytes).unwrap();
        tap(&Event::Cameras { cameras: cameras.clone(), settings: Box::default() }, &[]);
        Calibration::gather(&Plan::new(cameras, &settings).unwrap(), &settings, &Tapped(&FakeUnit::default(), &tap))
            .unwrap();
        tap(&Event::Started { strides: [0; 2], uses_imu: self.is_wide.is_some(), time: Time::default() }, &[]);
        let mut events = self.events();
        events.sort_by_key(|event| event.0);
        events.iter().for_each(|(_, event, bytes)| tap(event, bytes));
        log.into_inner().unwrap()
    }

    fn events(&self) -> Vec<(Time, Event, Vec<u8>)> {
        let ticks = |seconds: f64| (seconds * 1.0002e6 - 1.2e6).round() as i64 as u32;
        // Under 3 ms, and now and then none.
        let jitter = |i: u32| f64::from(i.wrapping_mul(2_654_435_761) >> 29) * 4e-4;
        let mut events = Vec::new();
        for (i, side) in
            (0..(self.seconds * f64::from(self.rate)) as u32).flat_map(|i| Side::BOTH.map(|side| (i, side)))
        {
            let (exposure, read_out) = (exposure(i, side), f64::from(i) / f64::from(self.rate));
            let time = Time::from_seconds(read_out + 0.012 + jitter(i));
            let blocks = self.has_blocks == Some(true);
            if side == Side::Image || !blocks {
                events.push((time, Event::Exposure { side, seconds: exposure, time }, Vec::new()));
            }
            if let Some(has_blocks) = self.has_blocks.filter(|_| i != 40) {
                let optical_time = if side == Side::Depth { (exposure * 0.5e6) as u32 } else { 32 };
                events.push((
                    time,
                    Event::Metadata { side, sequence: i, has_blocks },
                    metadata(ticks(read_out), blocks.then_some(optical_time)),
                ));
            }
            let pixels = [1500u16.to_le_bytes(), [128; 2]][side as usize].repeat((SIZE[0] * SIZE[1]) as usize);
            let buffer = Buffer { index: 0, length: pixels.len(), time, sequence: i, flagged: false };
            events.push((time, Event::Image { side, buffer, time }, pixels));
        }
        for (is_wide, id, rate) in
            self.is_wide.into_iter().flat_map(|is_wide| [(is_wide, 1, 250.0), (is_wide, 2, 200.0)])
        {
            for i in 0..(self.seconds * rate) as u32 {
                let counts = if id == 1 { [0, -1000, 0] } else { [if is_wide { -100_000 } else { -100 }, 0, 0] };
                let time = Time::from_seconds(f64::from(i) / rate + jitter(i));
                events.push((time, Event::Report { time }, report(id, ticks(f64::from(i) / rate), counts, is_wide)));
            }
        }
        events
    }
}
