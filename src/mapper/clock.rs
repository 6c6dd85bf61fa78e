//! Keeps one frame with a stamp far in the future from blocking the frames after it.
//!
//! Frames must come in time order, and a wrong stamp looks just like a real gap until the next frame comes. So a frame
//! that leaps ahead is held back until then. So is the first frame, which has no pose in any case.

use voxroam_core::geometry::{Frame, Pose, Time};
use voxroam_core::model::TrackingState;

/// A frame leaps if it comes this many seconds after the last, and this many of the usual steps.
const LEAP: f64 = 1.0;
const LEAP_STEPS: f64 = 4.0;
/// With only one other frame to go by, a stamp must be this many seconds ahead to be taken for wrong.
const FAR: f64 = 60.0;
/// An IMU that has sent this many samples since the last frame, up to a new frame's time, bears that time out.
const IMU_SAMPLES: usize = 10;

#[derive(Default)]
pub(super) struct FrameClock {
    /// Of the last frame that was tracked, and the seconds of the last two steps.
    last: Option<Time>,
    steps: [Option<f64>; 2],
    /// The newest IMU sample's time, and how many have come since that frame.
    imu: (Time, usize),
    /// With the pose that was given for it.
    held: Option<(Frame, Option<Pose>)>,
}

impl FrameClock {
    pub(super) fn note_imu(&mut self, time: Time) {
        self.imu = (time, self.imu.1.saturating_add(1));
    }

    /// The time that a frame at `time` has to be later than.
    pub(super) fn must_follow(&self, time: Time) -> Option<Time> {
        self.last.or(self.held.as_ref().map(|(first, _)| first.time).filter(|first| first.since(time) < FAR))
    }

    #[cfg(feature = "service")]
    pub(super) fn is_in_doubt(&self) -> bool {
        self.held.is_some() && self.last.is_some()
    }

    /// The frame that was held, if the `next` one's time bears it out. None for `next` means that no more will come.
    pub(super) fn release(&mut self, next: Option<Time>) -> Option<(Frame, Option<Pose>)> {
        let (frame, given) = self.held.take()?;
        let is_right = next.map_or_else(|| !self.leaps(frame.time, FAR), |next| next > frame.time);
        if !is_right {
            log::warn!("the frame at {} s is stamped far ahead of the others, and is left out", frame.time);
            return None;
        }
        self.advance(frame.time);
        Some((frame, given))
    }

    /// Holds a frame back if its time is in doubt, and then gives the state to report. Otherwise it is to be tracked.
    pub(super) fn hold(&mut self, frame: &Frame, given: Option<Pose>) -> Option<TrackingState> {
        let imu_agrees = self.imu.1 >= IMU_SAMPLES && frame.time.since(self.imu.0).abs() < LEAP;
        let state = match self.last {
            None if given.is_none() => TrackingState::Starting,
            _ if self.leaps(frame.time, LEAP) && !imu_agrees => TrackingState::Lost,
            _ => {
                self.advance(frame.time);
                return None;
            }
        };
        self.held = Some((frame.clone(), given));
        Some(state)
    }

    fn leaps(&self, time: Time, seconds: f64) -> bool {
        let usual = self.steps.into_iter().flatten().reduce(f64::min).unwrap_or(0.0);
        self.last.is_some_and(|last| time.since(last) > seconds.max(LEAP_STEPS * usual))
    }

    fn advance(&mut self, time: Time) {
        self.steps = [self.last.replace(time).map(|last| time.since(last)), self.steps[0]];
        self.imu.1 = 0;
    }
}
