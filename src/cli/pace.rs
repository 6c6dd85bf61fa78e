//! Feeds a recording at the pace at which it was made, and times each frame's way to its pose.

use crate::{Estimate, Mapper};
use std::time::{Duration, Instant};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Frame, Time};

/// Latencies are counted in this many bins of [`BIN_MS`]; the last takes all that are longer.
const BINS: usize = 5000;
const BIN_MS: f64 = 0.05;
/// Seconds. A longer step between two frames is a jump of the clock or a wrong stamp, and is not waited for.
const LONGEST_PAUSE: f64 = 60.0;

pub(super) struct Pace {
    /// The first frame's time, and when it was fed.
    start: Option<(Time, Instant)>,
    last: Option<Time>,
    /// When the mapper was done with the last frame, had that frame come on time.
    ready: Option<Instant>,
    to_pose: Histogram,
    whole: Histogram,
    /// Frames that came while the one before was still being tracked: a live camera might have dropped them.
    late: u64,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { start: None, last: None, ready: None, to_pose: Histogram::new(), whole: Histogram::new(), late: 0 }
    }

    /// Pushes a frame when it is due.
    pub(super) fn feed(&mut self, mapper: &mut Mapper, frame: &Frame) -> Result<Estimate> {
        let time = frame.time;
        if self.last.replace(time).is_some_and(|last| time.since(last).abs() > LONGEST_PAUSE) {
            self.start = None;
        }
        let (first, began) = *self.start.get_or_insert((time, Instant::now()));
        let due = began + Duration::try_from_secs_f64(time.since(first)).unwrap_or_default();
        self.late += u64::from(self.ready.is_some_and(|ready| ready > due));
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let called = Instant::now();
        let result = mapper.push_frame_with(frame, |_, _| self.to_pose.add(called.elapsed()));
        self.ready = Some(due + called.elapsed());
        self.whole.add(called.elapsed());
        result
    }

    pub(super) fn summary(&self) -> String {
        format!("latency    {}; {} late\nwhole call {}", self.to_pose.summary(), self.late, self.whole.summary())
    }
}

struct Histogram(Vec<u64>);

impl Histogram {
    fn new() -> Self {
        Self(vec![0; BINS])
    }

    fn add(&mut self, time: Duration) {
        self.0[((time.as_secs_f64() * 1e3 / BIN_MS) as usize).min(BINS - 1)] += 1;
    }

    fn summary(&self) -> String {
        let quantile = |share: f64| {
            let mut left = (share * self.0.iter().sum::<u64>() as f64).ceil() as u64;
            let bin = self.0.iter().position(|count| {
                left = left.saturating_sub(*count);
                left == 0
            });
            (bin.unwrap_or(0) + 1) as f64 * BIN_MS
        };
        format!("median {:.2} ms, p99 {:.2} ms, longest {:.2} ms", quantile(0.5), quantile(0.99), quantile(1.0))
    }
}
