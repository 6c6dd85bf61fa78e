//! Gathers tracking's results into batches for the back end, and picks the instants for IMU states.

use nalgebra::Matrix6;
use std::collections::VecDeque;
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{
    Anchor, Batch, BodyMask, Edge, FramePose, Keyframe, Origin, PoseSample, Reading, TrackingState, WheelLog,
};

/// A batch covers at most this many seconds. With the log's own sync, a power cut then costs under two.
const BATCH_SECONDS: f64 = 0.6;
/// While the camera seeks its place in the map, batches are this short, so that it hears the answer sooner.
const SEEKING_SECONDS: f64 = 0.15;
/// Seconds between IMU states: long enough for vision to measure the change in velocity.
const SAMPLE_STRIDE: f64 = 0.25;
/// Inertial poses that never meet vision again are kept for only this many seconds.
const UNSMOOTHED_SECONDS: f64 = 0.3;
/// With this many batches unsent no more keyframes are made, and at [`MAX_BATCHES`] poses are dropped too.
const CONGESTED: usize = 6;
const MAX_BATCHES: usize = 64;
/// Bounds the IMU readings held while no frames come, and the frames held if their times barely advance.
const MAX_ITEMS: usize = 8192;
/// A batch starts with room for a 60 Hz camera and a 400 Hz IMU, so that the frames within it allocate nothing.
const ROOM_FOR_FRAMES: usize = 40;
const ROOM_FOR_SAMPLES: usize = 4;
const ROOM_FOR_READINGS: usize = 256;

/// A frame that the IMU placed.
struct Carried {
    frame: FramePose,
    world_from_camera: Pose,
    /// Where vision had it, if the two were in conflict.
    camera_from_vision: Option<Pose>,
}

#[derive(Default)]
pub(crate) struct Batcher {
    pub outbox: VecDeque<Batch>,
    open: Batch,
    /// Held until vision returns.
    carried: Vec<Carried>,
    /// Pose samples, oldest first, are held for as long as they may have to be withdrawn.
    held: VecDeque<PoseSample>,
    /// A pose sample is only entered at the frame after it, since that frame may make a keyframe of it instead.
    candidate: Option<PoseSample>,
    last_sample: Option<Time>,
    opened: Option<Time>,
}

impl Batcher {
    pub(crate) fn is_congested(&self) -> bool {
        self.outbox.len() >= CONGESTED
    }

    pub(crate) fn is_due(&self, now: Time, is_seeking: bool) -> bool {
        let seconds = if is_seeking { SEEKING_SECONDS } else { BATCH_SECONDS };
        self.opened.is_some_and(|opened| now.since(opened) >= seconds) || self.open.frames.len() >= MAX_ITEMS
    }

    pub(crate) fn add_reading(&mut self, reading: Reading) {
        if self.open.readings.len() >= MAX_ITEMS {
            self.open.readings.drain(..MAX_ITEMS / 2);
        }
        self.open.readings.push(reading);
    }

    pub(crate) fn wheel_log(&mut self) -> &mut WheelLog {
        &mut self.open.wheels
    }

    pub(crate) fn drop_readings(&mut self) {
        self.open.readings.clear();
    }

    /// The last frame has become a keyframe.
    pub(crate) fn add_keyframe(&mut self, time: Time, anchor: Anchor, is_firm: bool) {
        self.held.push_back(PoseSample { time, anchor, information: None, is_firm });
        (self.candidate, self.last_sample, self.opened) = (None, Some(time), Some(time));
    }

    pub(crate) fn add_crossing(&mut self, edge: Edge) {
        self.open.crossings.push(edge);
    }

    pub(crate) fn add_body(&mut self, body: BodyMask) {
        self.open.body = Some(body);
    }

    /// Vision has been wrong since this time. The IMU's states must not be tied to it.
    pub(crate) fn withdraw_samples(&mut self, since: Time) {
        self.candidate = None;
        self.held.retain(|sample| sample.time <= since);
    }

    /// A frame that vision placed.
    pub(crate) fn add_frame(
        &mut self,
        time: Time,
        state: TrackingState,
        anchor: Anchor,
        information: Option<&Matrix6<f64>>,
    ) {
        self.enter_candidate(SAMPLE_STRIDE);
        self.opened.get_or_insert(time);
        self.open.frames.push(FramePose { time, state, anchor, blend: None, sigma: f32::NAN });
        self.candidate = information.map(|known| PoseSample {
            time,
            anchor,
            information: Some(*known),
            is_firm: state == TrackingState::Tracking,
        });
    }

    /// A frame that the IMU placed: alone, or against vision's word.
    pub(crate) fn add_carried(
        &mut self,
        time: Time,
        anchor: Anchor,
        world_from_camera: Pose,
        camera_from_vision: Option<Pose>,
    ) {
        // The last sighting before a blackout is worth a state, however soon it comes.
        self.enter_candidate(0.0);
        let state = if camera_from_vision.is_some() { TrackingState::Degraded } else { TrackingState::InertialOnly };
        if self.carried.len() < MAX_ITEMS {
            self.carried.push(Carried {
                frame: FramePose { time, state, anchor, blend: None, sigma: f32::NAN },
                world_from_camera,
                camera_from_vision,
            });
        }
    }

    /// Gives the frame at `time`, if it was the last to be added, the deviation of its position.
    pub(crate) fn set_sigma(&mut self, time: Time, sigma: f32) {
        let newest = self.open.frames.last_mut().into_iter().chain(self.carried.last_mut().map(|last| &mut last.frame));
        newest.filter(|frame| frame.time == time).for_each(|frame| frame.sigma = sigma);
    }

    /// The IMU was at fault: the carried frames take vision's poses, and those that have none are dropped.
    pub(crate) fn prefer_vision(&mut self) {
        self.open.frames.extend(self.carried.drain(..).filter_map(|Carried { frame, camera_from_vision, .. }| {
            Some(FramePose { anchor: frame.anchor.then(&camera_from_vision?), ..frame })
        }));
    }

    /// Vision is back at `anchor`, where the IMU expected `world_from_camera`. The carried frames share the
    /// difference, most of it late: dead reckoning's error grows faster than time.
    pub(crate) fn smooth_carried(&mut self, time: Time, anchor: &Anchor, world_from_camera: &Pose) {
        let Some(start) = self.carried.first().map(|first| first.frame.time) else { return };
        for Carried { frame, world_from_camera: pose, .. } in self.carried.drain(..) {
            let progress = frame.time.since(start) / time.since(start).max(1e-9);
            let share = progress * progress * (2.0 - progress);
            self.open.frames.push(FramePose {
                blend: Some((anchor.then(&world_from_camera.inv_mul(&pose)), share as f32)),
                ..frame
            });
        }
    }

    /// Vision is not coming back.
    pub(crate) fn abandon_carried(&mut self) {
        let Some(start) = self.carried.first().map(|first| first.frame.time) else { return };
        self.open.frames.extend(
            self.carried
                .drain(..)
                .map(|carried| carried.frame)
                .filter(|frame| frame.state == TrackingState::Degraded || frame.time.since(start) < UNSMOOTHED_SECONDS),
        );
    }

    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
        self.carried
            .iter_mut()
            .for_each(|carried| carried.world_from_camera = new_from_old * carried.world_from_camera);
    }

    /// Ends the open batch. Pose samples after `settled` stay behind.
    pub(crate) fn flush(&mut self, keyframe: Option<(Keyframe, Origin)>, settled: Time) {
        self.opened = None;
        let count = self.held.partition_point(|sample| sample.time <= settled);
        self.open.pose_samples.extend(self.held.drain(..count));
        let is_empty = self.open.frames.is_empty() && self.open.pose_samples.is_empty();
        if keyframe.is_some() || (!is_empty && self.outbox.len() < MAX_BATCHES) {
            self.outbox.push_back(Batch { keyframe, ..std::mem::take(&mut self.open) });
        }
        let Batch { readings, wheels, body, .. } = std::mem::take(&mut self.open);
        self.open = Batch { readings, wheels, body, ..Batch::default() };
        self.open.frames.reserve(ROOM_FOR_FRAMES);
        self.open.pose_samples.reserve(ROOM_FOR_SAMPLES);
        self.open.readings.reserve(ROOM_FOR_READINGS.saturating_sub(self.open.readings.len()));
    }

    fn enter_candidate(&mut self, stride: f64) {
        if let Some(pose_sample) =
            self.candidate.take().filter(|s| self.last_sample.is_none_or(|last| s.time.since(last) > stride))
        {
            self.last_sample = Some(pose_sample.time);
            self.held.push_back(pose_sample);
        }
    }
}
