//! Turns what the drivers deliver into frames and IMU samples. It touches no device, so a bundle can be replayed through it.

use super::calibration::Calibration;
use super::clock::{DeviceClock, SETTLING_SECONDS};
use super::discovery::Mode;
use super::event::{Buffer, Event};
use super::inspector::{Inspector, Losses};
use super::metadata::Metadata;
use super::motion::{Merger, Report};
use super::pairing::{Pairing, Side};
use super::plan::Plan;
use super::stereo::Splitter;
use super::timing::Timing;
use crate::pixels::Layout;
use crate::rectify::Rectifier;
use std::io;
use voxroam_core::error::Result;
use voxroam_core::geometry::{Frame, ImuSample, Time};

/// The clock follows the IMU's reports, which are the promptest, unless there has been none for this many seconds.
const IMU_SILENCE: f64 = 1.0;

/// Holds the bytes of the buffers that are ours.
pub(super) trait Pool {
    fn bytes(&self, side: Side, buffer: &Buffer) -> &[u8];
    fn give_back(&self, side: Side, buffer: Buffer) -> io::Result<()>;
}

pub(super) struct Stream {
    layout: Layout,
    pub inspector: Inspector,
    pub timing: Timing,
    latest: Option<Time>,
}

pub(super) struct Assembler {
    /// Depth, and then the image if there is one.
    pub streams: Vec<Stream>,
    pub rectifier: Rectifier,
    /// Set if the first stream is a stereo pair.
    splitter: Option<Splitter>,
    pairing: Pairing,
    clock: DeviceClock,
    /// The arrival of the first depth buffer, and of the IMU's last report.
    first_depth: Option<Time>,
    pub last_report: Option<Time>,
    merger: Option<Merger>,
    last_sample: Option<Time>,
    depth_unit: f32,
    global_shutter: bool,
    scratch: Vec<u8>,
}

impl Assembler {
    /// Without `full_size`, frames may come at the size that tracking works at.
    pub fn new(
        plan: &Plan,
        calibration: &Calibration,
        strides: [usize; 2],
        full_size: bool,
        now: Time,
    ) -> Result<Self> {
        let image = plan.image.as_ref().filter(|_| calibration.image.is_some());
        let stream = |(side, mode): (Side, &Mode)| {
            let [width, height] = mode.size.map(|side| side as usize);
            let stride = strides[side as usize].max(width * mode.format.bytes_per_pixel().unwrap_or(0));
            Stream {
                layout: Layout { format: mode.format, width, height, stride },
                inspector: Inspector::new(side, now),
                timing: Timing::new(mode.interface == plan.depth.interface),
                latest: None,
            }
        };
        let lens = calibration.image.as_ref().map(|(lens, pose)| (lens, pose));
        let streams: Vec<_> = Side::BOTH.into_iter().zip([&plan.depth].into_iter().chain(image)).map(stream).collect();
        let packing = streams.get(1).and_then(|image| image.layout.packing()).filter(|_| !full_size);
        Ok(Self {
            streams,
            rectifier: match (calibration.pair, lens.zip(packing)) {
                (Some(pair), _) => pair.rectifier()?,
                (None, Some((lens, packing))) => Rectifier::for_tracking(&calibration.depth, lens, packing)?,
                (None, None) => Rectifier::new(&calibration.depth, lens)?,
            },
            splitter: calibration.pair.as_ref().map(Splitter::new),
            pairing: Pairing::new(image.map(|image| 1.0 / image.rate().min(plan.depth.rate()))),
            clock: DeviceClock::default(),
            first_depth: None,
            last_report: None,
            merger: calibration.imu.clone().map(Merger::new),
            last_sample: None,
            depth_unit: calibration.depth_unit,
            global_shutter: calibration.global_shutter,
            scratch: Vec::new(),
        })
    }

    /// Takes an exposure, a frame's metadata or an IMU report, and emits the samples that come of it.
    pub fn note(&mut self, event: &Event, bytes: &[u8], emit: &mut dyn FnMut(ImuSample)) {
        match *event {
            Event::Exposure { side, seconds, time } if (0.0..=1.0).contains(&seconds) => {
                self.streams.get_mut(side as usize).into_iter().for_each(|s| s.timing.set_exposure(seconds, time));
            }
            Event::Metadata { side, sequence, has_blocks } => {
                if let Some((stream, metadata)) =
                    self.streams.get_mut(side as usize).zip(Metadata::parse(bytes, has_blocks))
                {
                    stream.timing.add_metadata(sequence, metadata);
                }
            }
            Event::Report { time: arrival } => {
                let Some((merger, report)) = self.merger.as_mut().zip(Report::parse(bytes)) else { return };
                self.last_report = Some(arrival);
                self.clock.observe(report.ticks, arrival);
                merger.add(report, |ticks, gyro, accel| {
                    if let Some(time) = self.clock.time(ticks, arrival).filter(|&time| Some(time) > self.last_sample) {
                        self.last_sample = Some(time);
                        emit(ImuSample { time, gyro, accel });
                    }
                });
            }
            _ => {}
        }
    }

    /// Takes an image, and gives back to the pool whatever is of no more use.
    pub fn add(
        &mut self,
        side: Side,
        buffer: Buffer,
        now: Time,
        pool: &dyn Pool,
        losses: &mut Losses,
    ) -> io::Result<()> {
        let Some(stream) = self.streams.get_mut(side as usize) else { return pool.give_back(side, buffer) };
        if !stream.inspector.accepts(&buffer, stream.layout.is_whole(pool.bytes(side, &buffer)), now, losses) {
            return pool.give_back(side, buffer);
        }
        if side == Side::Depth {
            self.first_depth.get_or_insert(buffer.time);
            let leads = self.last_report.is_none_or(|report| now.since(report) > IMU_SILENCE);
            if let Some(metadata) = stream.timing.metadata(&buffer).filter(|_| leads) {
                self.clock.observe(metadata.ticks, buffer.time);
            }
        }
        let time = stream.timing.mid_exposure(&buffer, &self.clock);
        // The first frames wait for the clock, so that their times do not step when it has settled.
        let is_early = self.first_depth.is_none_or(|first| buffer.time.since(first) < 2.0 * SETTLING_SECONDS);
        if is_early && self.clock.is_settling() {
            return pool.give_back(side, buffer);
        }
        let passed_over = match Some(time) > stream.latest {
            true => self.pairing.add(side, Buffer { time: *stream.latest.insert(time), ..buffer }),
            false => Some(buffer),
        };
        losses.stale += u64::from(side == Side::Depth && passed_over.is_some());
        passed_over.map_or(Ok(()), |buffer| pool.give_back(side, buffer))
    }

    /// Forgets the image buffers, before their stream is started again.
    pub fn restart_images(&mut self, now: Time) {
        self.pairing.forget_images();
        if let Some(stream) = self.streams.get_mut(Side::Image as usize) {
            stream.inspector = Inspector::new(Side::Image, now);
            stream.timing.restart();
        }
    }

    /// Converts the newest pair into `frame`, if there is one. It has yet to go through the rectifier.
    pub fn convert(&mut self, pool: &dyn Pool, frame: &mut Frame, losses: &mut Losses) -> io::Result<bool> {
        let mut returned = Ok(());
        let pair = self.pairing.pair(|side, buffer| {
            losses.stale += u64::from(side == Side::Depth);
            if let Err(error) = pool.give_back(side, buffer) {
                returned = Err(error);
            }
        });
        returned?;
        let Some((depth, image)) = pair else { return Ok(false) };
        let (layout, bytes) = (&self.streams[0].layout, pool.bytes(Side::Depth, &depth));
        (frame.time, frame.depth_time, frame.depth_unit) = (depth.time, depth.time, self.depth_unit);
        if let Some(splitter) = &mut self.splitter {
            let is_sound = splitter.split(layout, bytes, &mut self.scratch, frame);
            losses.damaged += u64::from(!is_sound);
            return pool.give_back(Side::Depth, depth).map(|()| is_sound);
        }
        let mut has_image = false;
        if let Some(image) = image {
            let bytes = pool.bytes(Side::Image, &image);
            has_image = self.rectifier.read_colour(bytes, &mut frame.colour)
                || self.streams[1].layout.colour(bytes, &mut self.scratch, &mut frame.colour);
            losses.damaged += u64::from(!has_image);
            frame.time = if has_image { image.time } else { frame.time };
            pool.give_back(Side::Image, image)?;
        }
        if !has_image {
            frame.colour.reshape(0, 0);
        }
        // That image has the right size already, where the registered one may not.
        if let Some(raw) = &mut frame.raw_depth {
            std::mem::swap(&mut raw.depth, &mut frame.depth);
        }
        // Last, so that registration finds it in the cache.
        layout.depth(bytes, &mut frame.depth);
        frame.global_shutter_depth = self.global_shutter;
        pool.give_back(Side::Depth, depth)?;
        Ok(true)
    }
}
