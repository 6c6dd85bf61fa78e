//! What every kind of recording provides, and the few tools that they share.

use super::Options;
use crate::calibration::Mounting;
use std::fmt::Display;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, Time};

/// Frames in the ring: one in use, one being decoded, and two to ride out a keyframe's extra work.
pub(super) const RING: usize = 4;
/// IMU samples in one batch. A longer run without a frame is split.
pub(super) const MAX_BATCH: usize = 4096;
/// Seconds of IMU samples kept before the first frame, to start integrating from.
const IMU_RUN_UP: f64 = 1.0;
/// Faults of one kind that are reported one by one.
const MAX_WARNINGS: u64 = 10;

/// A recording that is being read.
pub(super) trait Source: Send {
    /// Fills an empty batch. False if it is the last.
    fn fill(&mut self, window: &Window, batch: &mut Batch) -> Result<bool>;
}

pub(super) struct Opened {
    pub source: Box<dyn Source>,
    pub identity: String,
    pub frame_count: Option<u64>,
    pub window: Window,
    pub mounting: Option<Mounting>,
    /// The bytes that reading takes, beyond the decoded frames.
    pub memory: usize,
}

/// A frame, after the IMU samples and the wheel odometry that go before it.
#[derive(Default)]
pub(super) struct Batch {
    pub imu: Vec<ImuSample>,
    pub odometry: Vec<OdometrySample>,
    pub frame: Frame,
    pub has_frame: bool,
    /// Bad frames met since the last batch.
    pub skipped: u64,
}

impl Batch {
    pub(super) fn clear(&mut self) {
        self.imu.clear();
        self.odometry.clear();
        (self.has_frame, self.skipped) = (false, 0);
    }
}

/// The times of the frames to deliver, both ends included.
#[derive(Clone, Copy, Debug)]
pub(super) struct Window {
    pub first: Time,
    pub last: Time,
    /// The start has been mapped before, so it is no fault if nothing is left.
    pub resumed: bool,
}

impl Window {
    /// What `--start` and `--end` select of a recording whose first frame is at `origin`.
    pub(super) fn new(origin: Time, options: &Options) -> Self {
        let last = options.end.map_or(Time::from_nanos(i64::MAX), |end| origin.plus(end));
        Self { first: origin.plus(options.start.unwrap_or(0.0)), last, resumed: false }
    }

    pub(super) fn contains(&self, time: Time) -> bool {
        (self.first..=self.last).contains(&time)
    }

    pub(super) fn first_imu(&self) -> Time {
        self.first.plus(-IMU_RUN_UP)
    }

    pub(super) fn refuse_as_empty<T>(seconds: f64) -> Result<T> {
        bail!("--start and --end select no frame. They count from the first frame, and the last is at {seconds:.2} s")
    }
}

/// The width and height of a frame's depth or right image, and then of its colour.
pub(super) fn sizes(frame: &Frame) -> [usize; 4] {
    [frame.size()[0], frame.size()[1], frame.colour.width(), frame.colour.height()]
}

/// The sizes that most images have, so that one odd frame is the one to be skipped. Absent colour does not count.
pub(super) fn commonest(sizes: &[[usize; 4]]) -> Option<[usize; 4]> {
    let of = |at: usize| {
        let all = sizes.iter().map(|sizes| [sizes[at], sizes[at + 1]]).filter(|&size| size != [0, 0]);
        all.clone().rev().max_by_key(|&size| all.clone().filter(|&other| other == size).count())
    };
    let ([width, height], [colour_width, colour_height]) = (of(0)?, of(2).unwrap_or_default());
    Some([width, height, colour_width, colour_height])
}

/// Counts faults and warns of the first few.
#[derive(Default)]
pub(super) struct Faults {
    pub count: u64,
    /// The first one's message.
    pub first: String,
    /// For a pass that only looks ahead.
    pub quiet: bool,
}

impl Faults {
    pub(super) fn report(&mut self, fault: impl Display) {
        self.count += 1;
        if self.count == 1 {
            self.first = fault.to_string();
        }
        if !self.quiet && self.count <= MAX_WARNINGS {
            let more = if self.count == MAX_WARNINGS { "; any more go unreported" } else { "" };
            log::warn!("{fault} (skipped{more})");
        }
    }
}

/// Digests a recording's times and a sample of its content.
#[derive(Default)]
pub(super) struct Identity {
    pub times: crc32fast::Hasher,
    pub content: crc32fast::Hasher,
}

impl Identity {
    pub(super) fn finish(self) -> String {
        format!("{:08x}{:08x}", self.times.finalize(), self.content.finalize())
    }
}

/// Seconds by which an IMU's clock is roughly ahead of the camera's, given the first and last stamps of each.
///
/// It only decides when the samples are delivered: the mapper finds the true offset, within 3 s of this one. The
/// clocks are taken to be one unless the two spans do not meet, or are plainly the same span shifted.
pub(super) fn rough_offset(imu: [Time; 2], frames: [Time; 2]) -> f64 {
    let (start, end) = (imu[0].since(frames[0]), imu[1].since(frames[1]));
    let is_apart = imu[0] > frames[1] || imu[1] < frames[0];
    if is_apart || 4.0 * (start - end).abs() < start.abs() { (start + end) / 2.0 } else { 0.0 }
}

#[test]
fn only_spans_that_are_apart_or_shifted_are_on_two_clocks() {
    let offset = |imu: [f64; 2]| rough_offset(imu.map(Time::from_seconds), [100.0, 160.0].map(Time::from_seconds));
    let spans = [[95.0, 170.0], [95.0, 130.0], [110.0, 161.0], [12.0, 72.0], [105.0, 165.5], [998.0, 1062.0]];
    assert_eq!(spans.map(offset), [0.0, 0.0, 0.0, -88.0, 5.25, 900.0]);
}
