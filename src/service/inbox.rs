//! Where measurements wait for the tracker. Only the newest frame is kept, so latency cannot build up.
//!
//! The IMU's samples wake the tracker only when somebody is about to take the pose that comes of them.

use super::lock;
use std::sync::{Condvar, Mutex};
use std::time::Duration;
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, RawDepth, Time};

/// Two seconds at 1 kHz.
const SAMPLES: usize = 2048;
/// Seconds over which a long pause between two samples is forgotten.
const PAUSE_MEMORY: f64 = 0.1;
/// A sample is left waiting if a pose is not wanted within this many of the longest recent pauses.
const PAUSE_MARGIN: f64 = 1.5;

#[derive(Default)]
struct Waiting {
    frame: Frame,
    fresh: bool,
    samples: heapless::Deque<ImuSample, SAMPLES>,
    /// Whether the samples are not to wait for the next frame.
    is_urgent: bool,
    /// When the last sample came, and the seconds that the next may take.
    pace: Option<(Time, f64)>,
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
        let overtook = std::mem::replace(&mut waiting.fresh, true);
        drop(waiting);
        self.arrived.notify_one();
        overtook
    }

    /// The sample has come `now`, and the next pose is `wanted` then, if at all. True if the oldest had to make room.
    pub fn put_sample(&self, sample: ImuSample, now: Time, wanted: Option<Time>) -> bool {
        let mut waiting = lock(&self.waiting);
        let pause = waiting.pace.map_or(0.0, |(last, pause)| {
            let latest = now.since(last);
            latest.max(pause * (1.0 - latest / PAUSE_MEMORY))
        });
        let is_urgent = wanted.is_some_and(|wanted| wanted.since(now) <= PAUSE_MARGIN * pause);
        let is_urgent = is_urgent || waiting.samples.len() >= SAMPLES / 2;
        (waiting.pace, waiting.is_urgent) = (Some((now, pause)), waiting.is_urgent || is_urgent);
        let dropped = waiting.samples.is_full() && waiting.samples.pop_front().is_some();
        let dropped = waiting.samples.push_back(sample).is_err() || dropped;
        // Unlocked first, or the tracker would wake only to wait for the lock.
        drop(waiting);
        if is_urgent {
            self.arrived.notify_one();
        }
        dropped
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

    /// Waits up to `timeout` for a frame or an urgent sample. Replaces `samples` with all those waiting, and tells
    /// whether `frame` is new.
    pub fn take(&self, frame: &mut Frame, samples: &mut Vec<ImuSample>, timeout: Duration) -> bool {
        let idle = |waiting: &mut Waiting| !waiting.fresh && !waiting.is_urgent;
        let waited = self.arrived.wait_timeout_while(lock(&self.waiting), timeout, idle);
        let mut waiting = waited.unwrap_or_else(|poisoned| poisoned.into_inner()).0;
        waiting.is_urgent = false;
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
    use voxroam_core::geometry::testing::edited;

    #[test]
    fn a_busy_tracker_finds_only_the_newest_frame_and_the_newest_samples() {
        let (inbox, mut frame, mut samples) = (Inbox::default(), Frame::default(), Vec::new());
        let dropped =
            [1, 2, 3].map(|i| inbox.put_frame(&mut edited(Frame::default(), |frame| frame.time = Time::from_nanos(i))));
        let overflow = (0..2050).filter(|&i| {
            inbox.put_sample(ImuSample { time: Time::from_nanos(i), ..Default::default() }, Time::default(), None)
        });
        assert_eq!((dropped, overflow.count()), ([false, true, true], 2));
        assert!(inbox.take(&mut frame, &mut samples, Duration::ZERO));
        assert_eq!((frame.time.nanos(), samples[0].time.nanos(), samples.len()), (3, 2, SAMPLES));
        assert!(!inbox.take(&mut frame, &mut samples, Duration::ZERO) && samples.is_empty());
    }

    #[test]
    fn the_last_sample_before_a_pose_is_wanted_wakes_the_tracker_and_most_others_do_not() {
        // Steady IMUs, and one whose serial adapter passes its samples on in bursts of eight.
        for (period, burst, most_wakes) in [(0.005, 1, 2), (0.001, 1, 2), (0.02, 1, 2), (0.002, 8, 16)] {
            let (inbox, arrival) = (Inbox::default(), |i: u32| f64::from(i / burst * burst) * period);
            let wanted = |i: u32| (arrival(i) * 30.0).floor() / 30.0 + 1.0 / 30.0;
            let mut wakes = 0;
            for i in 0..1000 {
                let [now, due] = [arrival(i), wanted(i)].map(Time::from_seconds);
                inbox.put_sample(ImuSample::default(), now, Some(due));
                let wakes_now = lock(&inbox.waiting).is_urgent;
                inbox.take(&mut Frame::default(), &mut Vec::new(), Duration::ZERO);
                assert!(wakes_now || wanted(i + 1) == wanted(i) || i < burst, "{period}: {i}");
                wakes += u32::from(wakes_now);
            }
            assert!(f64::from(wakes) <= f64::from(most_wakes) * 30.0 * 1000.0 * period, "{period}: {wakes}");
        }
    }
}
