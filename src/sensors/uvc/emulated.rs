//! A RealSense with an IMU, without the device: it takes the drivers' place, and feeds the code behind them.

use super::assembler::{Assembler, Pool};
use super::calibration::Calibration;
use super::discovery::{Mode, UsbCamera};
use super::event::{Buffer, Event};
use super::inspector::Losses;
use super::motion::{ACCELEROMETER, BuiltInImu, GYROSCOPE};
use super::pairing::Side;
use super::plan::Plan;
use crate::GRAVITY;
use crate::calibration::Mounting;
use crate::pixels::Format;
use crate::rectify::Lens;
use std::io;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Frame, ImuSample, Pose, Time};

/// The camera's Z16, in millimetres, and its YUYV.
struct Buffers<'a>([&'a [u8]; 2]);

impl Pool for Buffers<'_> {
    fn bytes(&self, side: Side, _: &Buffer) -> &[u8] {
        self.0[side as usize]
    }

    fn give_back(&self, _: Side, _: Buffer) -> io::Result<()> {
        Ok(())
    }
}

/// Its clock is that of the times that it is given, and its exposures take no time.
pub struct EmulatedCamera {
    assembler: Assembler,
    sequence: u32,
    pub mounting: Option<Mounting>,
    pub losses: Losses,
}

impl EmulatedCamera {
    /// `colour` is the colour lens and `colour_from_depth`. The IMU has the depth camera's axes, and `imu_from_depth`
    /// is a shift. `rate` is in frames a second, and `full_size` is as in the settings.
    pub fn new(
        depth: Lens,
        colour: (Lens, Pose),
        imu_from_depth: [f64; 3],
        rate: u32,
        full_size: bool,
    ) -> Result<Self> {
        let mode = |lens: &Lens, interface, format| Mode {
            node: Default::default(),
            metadata: None,
            interface,
            format,
            size: [lens.width, lens.height].map(|side| side as u32),
            interval: [1, rate],
        };
        let image = Some(mode(&colour.0, 3, Format::Yuyv));
        let plan = Plan { camera: UsbCamera::default(), depth: mode(&depth, 0, Format::Z16), image };
        let calibration = Calibration {
            depth,
            depth_unit: 0.001,
            image: Some(colour),
            global_shutter: true,
            imu: Some(BuiltInImu::new(imu_from_depth, None, false, true)),
            pair: None,
            problem: None,
        };
        let assembler = Assembler::new(&plan, &calibration, [0; 2], full_size, Time::default())?;
        Ok(Self { assembler, sequence: 0, mounting: calibration.mounting(), losses: Losses::default() })
    }

    /// The report that the device would send for the gyroscope's half of a sample, or else the accelerometer's.
    pub fn report_of(sample: &ImuSample, is_gyroscope: bool) -> Vec<u8> {
        let (id, [x, y, z], unit) = match is_gyroscope {
            true => (GYROSCOPE, sample.gyro, 1e-4f64.to_radians()),
            false => (ACCELEROMETER, sample.accel, 1e-3 * GRAVITY),
        };
        report(id, ticks(sample.time), [-x, y, -z].map(|value| (value / unit).round() as i32), true)
    }

    /// Takes a report, and emits the samples that come of it.
    pub fn take_report(&mut self, bytes: &[u8], arrival: Time, emit: &mut dyn FnMut(ImuSample)) {
        self.assembler.note(&Event::Report { time: arrival }, bytes, emit);
    }

    /// Takes the Z16 and the YUYV buffer of one instant, and tells whether it has converted them into `frame`.
    pub fn convert(&mut self, buffers: [&[u8]; 2], taken: Time, arrival: Time, frame: &mut Frame) -> Result<bool> {
        let (pool, sequence, header) = (Buffers(buffers), self.sequence, metadata(ticks(taken), Some(0)));
        self.sequence = sequence.wrapping_add(1);
        for (side, bytes) in Side::BOTH.into_iter().zip(buffers) {
            self.assembler.note(&Event::Metadata { side, sequence, has_blocks: true }, &header, &mut |_| {});
            let buffer = Buffer { index: 0, length: bytes.len(), time: arrival, sequence, flagged: false };
            self.assembler.add(side, buffer, arrival, &pool, &mut self.losses).context(|| "taking a buffer")?;
        }
        self.assembler.convert(&pool, frame, &mut self.losses).context(|| "converting a buffer")
    }

    /// Finishes a frame that has been converted.
    pub fn register(&mut self, frame: &mut Frame) -> Result<()> {
        self.assembler.rectifier.apply(frame)
    }
}

fn ticks(time: Time) -> u32 {
    (time.nanos() / 1000) as u32
}

/// A HID report with the raw counts, in the wide form or the narrow one.
pub(super) fn report(id: u8, ticks: u32, counts: [i32; 3], is_wide: bool) -> Vec<u8> {
    let axes = counts.iter().flat_map(|count| count.to_le_bytes().into_iter().take(if is_wide { 4 } else { 2 }));
    [id, 0].into_iter().chain((u64::from(ticks) + (5 << 32)).to_le_bytes()).chain(axes).chain([0xEE; 16]).collect()
}

/// A metadata buffer. With an optical time it has a RealSense's own blocks, and else only claims to.
pub(super) fn metadata(ticks: u32, optical_time: Option<u32>) -> Vec<u8> {
    let blocks =
        optical_time.map(|time| [0x8000_0000, 16, 1, 0xFF, 0x8000_0001, 40, 1, 0x3F, 7, time, 0, 2 * time, 0, 0]);
    let blocks = blocks.into_iter().flatten().flat_map(u32::to_le_bytes);
    [0; 10].into_iter().chain([12 + 56, 0x8C]).chain(ticks.to_le_bytes()).chain([0; 6]).chain(blocks).collect()
}
