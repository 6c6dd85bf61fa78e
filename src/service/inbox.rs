//! Where measurements wait for the tracker. Only the newest frame is kept, so latency cannot build up.

use super::lock;
use std::sync::{Condvar, Mutex};
use std::time::Duration;
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, RawDepth};

/// Two seconds at 1 kHz.
const SAMPLES: usize = 2048;

#[derive(Default)]
struct Waiting {
    frame: Frame,
    fresh: bool,
    samples: heapless::Deque<ImuSample, SAMPLES>,
    odometry: std::collections::VecDeque<OdometrySample>,
}

#[derive(Default)]
pub(super) struct Inbox {
    waiting: Mutex<Waiting>,
    arrived: Condvar,
}

impl Inbox {
    /// Swaps the frame for a spare one. True if that drops a frame which was still waiting.
    pub fn put_frame(&self, frame: &mut Frame) -> bool {
        let mut waiting = lock(&self.waiting);
        std::mem::swap(&mut waiting.frame, frame);
        self.arrived.notify_one();
        std::mem::replace(&mut waiting.fresh, true)
    }

    /// True if the oldest sample had to make room.
    pub fn put_sample(&self, sample: ImuSample) -> bool {
        let samples = &mut lock(&self.waiting).samples;
        let dropped = samples.is_full() && samples.pop_front().is_some();
        self.arrived.notify_one();
        samples.push_back(sample).is_err() || dropped
    }

    /// True if the oldest sample had to make room. It wakes nobody, since it is of no use before the next frame.
    pub fn put_odometry(&self, sample: OdometrySample) -> bool {
        let odometry = &mut lock(&self.waiting).odometry;
        let dropped = odometry.len() >= SAMPLES && odometry.pop_front().is_some();
        odometry.push_back(sample);
        dropped
    }

    /// The oldest sample of wheel odometry that is waiting.
    pub fn take_odometry(&self) -> Option<OdometrySample> {
        lock(&self.waiting).odometry.pop_front()
    }

    /// Waits up to `timeout` for anything. Replaces `samples` with those waiting, and tells whether `frame` is new.
    pub fn take(&self, frame: &mut Frame, samples: &mut Vec<ImuSample>, timeout: Duration) -> bool {
        let idle = |waiting: &mut Waiting| !waiting.fresh && waiting.samples.is_empty();
        let waited = self.arrived.wait_timeout_while(lock(&self.waiting), timeout, idle);
        let mut waiting = waited.unwrap_or_else(|poisoned| poisoned.into_inner()).0;
        samples.clear();
        samples.extend(std::iter::from_fn(|| waiting.samples.pop_front()));
        if waiting.fresh {
            std::mem::swap(&mut waiting.frame, frame);
        }
        std::mem::take(&mut waiting.fresh)
    }
}

/// As `clone_from`, but sure to keep the images' allocations.
pub(super) fn copy_frame(from: &Frame, to: &mut Frame) {
    (to.time, to.depth_time, to.camera, to.depth_unit) = (from.time, from.depth_time, from.camera, from.depth_unit);
    (to.global_shutter_depth, to.baseline) = (from.global_shutter_depth, from.baseline);
    to.right.copy_from(&from.right);
    to.depth.copy_from(&from.depth);
    to.colour.copy_from(&from.colour);
    to.raw_depth = from.raw_depth.as_ref().map(|raw| {
        let mut depth = to.raw_depth.take().unwrap_or_default().depth;
        depth.copy_from(&raw.depth);
        RawDepth { depth, ..*raw }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use voxroam_core::geometry::Time;
    use voxroam_core::geometry::testing::edited;

    #[test]
    fn a_busy_tracker_finds_only_the_newest_frame_and_the_newest_samples() {
        let (inbox, mut frame, mut samples) = (Inbox::default(), Frame::default(), Vec::new());
        let dropped =
            [1, 2, 3].map(|i| inbox.put_frame(&mut edited(Frame::default(), |frame| frame.time = Time::from_nanos(i))));
        let overflow =
            (0..2050).filter(|&i| inbox.put_sample(ImuSample { time: Time::from_nanos(i), ..Default::default() }));
        assert_eq!((dropped, overflow.count()), ([false, true, true], 2));
        assert!(inbox.take(&mut frame, &mut samples, Duration::ZERO));
        assert_eq!((frame.time.nanos(), samples[0].time.nanos(), samples.len()), (3, 2, SAMPLES));
        assert!(!inbox.take(&mut frame, &mut samples, Duration::ZERO) && samples.is_empty());
    }
}
