//! A frame to a pose, at frame rate.
//!
//! Each frame is aligned with one reference view. When that view no longer serves, an old keyframe that does
//! takes its place, or else the frame before this one becomes a keyframe: by then its velocity is known from both
//! sides, which is what brings its depth to the colour image's instant. That work waits until the pose is out,
//! unless the pose needs it.

mod batcher;
mod camera_fixed;
mod change;
mod colour;
mod conflict;
mod consistency;
mod constant_velocity;
mod estimator;
mod filter;
mod focal_length;
mod foreground;
mod frame;
mod kalman;
mod local_map;
mod odometry;
mod probation;
mod ration;
mod reference;
mod search;
mod selection;
mod shutter;
mod stages;
mod state;
mod wheels;

pub use odometry::SmoothPose;
pub use wheels::Grip;

use batcher::Batcher;
use camera_fixed::{CameraFixed, Step};
use consistency::LOOK_BACK;
use constant_velocity::STALE;
use estimator::Estimator;
use focal_length::FocalLength;
use frame::Frames;
use kalman::isotropic;
use local_map::LocalMap;
use nalgebra::{Matrix6, Vector3};
use odometry::OdometryFrame;
use reference::References;
use search::{Basis, Expectation, Found, Searcher, observation};
use shutter::Shutter;
use stages::upkeep::{Placed, Upkeep};
use state::{Blind, Event, Quality, State};
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_align::{Aligner, Alignment, Fit};
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, Pose, Time, pose};
use voxroam_core::model::{Batch, BodyMask, KeyframeId, Keyframes, Snapshot, TrackingState};
use voxroam_inertial::Screen;
use voxroam_wheels::Warnings;

/// A pose that rests on landmarks alone is good while the IMU or the wheels hold their scale to this share.
const GOOD_SCALE: f32 = 0.03;
/// Seconds without a frame, or without an alignment in a conflict, after which the pose counts as inertial only.
const SILENCE: f64 = 0.3;

/// What tracking made of one frame.
#[derive(Clone, Copy, Debug)]
pub struct Tracked {
    pub time: Time,
    pub state: TrackingState,
    /// None without a pose, and outside the map's main part.
    pub map_from_camera: Option<Pose>,
    pub odometry: Option<SmoothPose>,
}

/// The front end. Only this file and [`stages`] change its fields; the other modules are given the parts that they need.
pub struct Tracker {
    state: State,
    frames: Frames,
    references: References,
    searcher: Searcher,
    map: LocalMap,
    batcher: Batcher,
    shutter: Shutter,
    screen: Screen,
    focal_length: FocalLength,
    camera_fixed: CameraFixed,
    estimator: Estimator,
    odometry: OdometryFrame,
    upkeep: Upkeep,
}

impl Tracker {
    pub fn new(
        aligner: Aligner,
        keyframes: Arc<dyn Keyframes>,
        snapshot: Arc<Snapshot>,
        next_keyframe: KeyframeId,
        body: BodyMask,
        wheel_warnings: Warnings,
    ) -> Self {
        let wheels = wheels::Wheels::new(snapshot.wheels, wheel_warnings);
        let map = LocalMap::new(keyframes, snapshot, next_keyframe);
        Self {
            state: State::Starting,
            frames: Frames::default(),
            references: References::default(),
            searcher: Searcher::new(aligner),
            batcher: Batcher::default(),
            shutter: Shutter::default(),
            screen: Screen::default(),
            focal_length: FocalLength::default(),
            camera_fixed: CameraFixed::new(body),
            estimator: Estimator::new(map.inertial(), wheels),
            map,
            odometry: OdometryFrame::default(),
            upkeep: Upkeep::default(),
        }
    }

    pub fn push_imu(&mut self, sample: &ImuSample) {
        if let Some(reading) = self.screen.check(sample) {
            self.estimator.push(reading);
            self.batcher.add_reading(reading);
        }
    }

    pub fn push_odometry(&mut self, sample: &OdometrySample) {
        self.estimator.wheels.push(sample);
    }

    /// What is made of the wheels now, how often they have slipped, and what has been wrong with them.
    pub fn wheels(&self) -> (Grip, u64, &Warnings) {
        let wheels = &self.estimator.wheels;
        (wheels.grip(), wheels.slips, &wheels.warnings)
    }

    /// Tracks a frame that is later than the last, or takes `given` as its pose. Call [`Self::keep_up`] next.
    pub fn track(&mut self, frame: &Frame, given: Option<Pose>) -> Tracked {
        self.take_in(frame, given.is_none());
        let event = match given {
            Some(world_from_camera) => self.follow_given(frame, world_from_camera),
            None => self.follow_images(),
        };
        let step = self.enter(event);
        self.learn_what_moves_with_the_camera(step);
        self.report()
    }

    fn follow_images(&mut self) -> Event {
        self.predict();
        if let Some(event) = self.follow_conflict() {
            return event;
        }
        let found = self.align();
        self.learn_from(found.and_then(Found::expected));
        if let Some((alignment, reference)) = found.and_then(Found::expected).zip(self.references.pose)
            && self.can_select_later(&alignment)
        {
            self.upkeep.to_select = Some(self.state);
            return self.correct(&alignment, &reference.world_from_reference);
        }
        match self.select_reference(found, self.state, false) {
            Some((Found { alignment, is_expected: true }, world_from_source)) => {
                self.correct(&alignment, &world_from_source)
            }
            Some((Found { alignment, .. }, world_from_source)) => self.start_conflict(&alignment, &world_from_source),
            None => self.unseen(),
        }
    }

    /// Takes on the back end's latest estimate.
    pub fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.estimator.wheels.estimate = snapshot.wheels;
        self.map.update(snapshot);
        self.follow_map();
        if self.estimator.set_imu(self.map.inertial()) && !self.map.is_level() {
            self.odometry.lose_level();
        }
    }

    /// Whether a few keyframes may be made though the map is full, to find the camera's place in it by.
    pub fn allow_search(&mut self, is_allowed: bool) {
        self.map.may_search = is_allowed;
    }

    /// Names the keyframes that are about to be retired, by rising number. They are not tracked against.
    pub fn leave(&mut self, keyframes: Arc<[KeyframeId]>) {
        self.map.leaving = keyframes;
    }

    /// The smooth pose at the newest IMU sample. None without a calibrated IMU, or once it may no longer carry the pose.
    pub fn odometry(&self) -> Option<SmoothPose> {
        let (last_frame, time) = (self.frames.current.time, self.estimator.newest()?.max(self.estimator.belief().time));
        if !self.state.has_pose() || time >= self.estimator.deadline(self.state.last_seen(last_frame)?) {
            return None;
        }
        let state = if time.since(last_frame) > SILENCE { TrackingState::InertialOnly } else { self.state.public() };
        Some(self.odometry.express(&self.estimator.extrapolate(time)?, state, &self.doubts()))
    }

    /// The batches that are ready for the back end, oldest first.
    pub fn outbox(&mut self) -> &mut VecDeque<Batch> {
        &mut self.batcher.outbox
    }

    /// Moves all that is still held to the outbox.
    pub fn finish(&mut self) {
        self.batcher.abandon_carried();
        self.estimator.wheels.hand_over(self.batcher.wheel_log());
        self.batcher.flush(self.references.seal(), self.frames.current.time);
    }

    /// When the view that frames are aligned with was taken.
    pub fn reference_time(&self) -> Option<Time> {
        self.references.pose.map(|pose| pose.time)
    }

    pub fn imu_warnings(&self) -> &[&'static str] {
        self.screen.warnings.all()
    }

    /// What has been found wrong with the camera.
    pub fn camera_warnings(&self) -> impl Iterator<Item = String> {
        let pattern = self.camera_fixed.has_fixed_pattern().then(|| camera_fixed::FIXED_PATTERN.into());
        self.focal_length.warning(&self.frames.given_camera).into_iter().chain(pattern)
    }

    /// Where the robot's own body is in the image.
    pub fn body_mask(&self) -> &BodyMask {
        self.camera_fixed.body()
    }

    fn take_in(&mut self, frame: &Frame, is_tracked: bool) {
        self.focal_length.note_frame(&frame.camera);
        let camera = self.focal_length.corrected(&frame.camera);
        self.frames.advance(frame, &camera, self.shutter.readout(), is_tracked.then_some(&mut self.camera_fixed));
        self.frames.sample(self.references.active.template.far_range(), self.camera_fixed.body());
    }

    fn predict(&mut self) {
        let time = self.frames.current.time;
        self.estimator.predict(time);
        let belief = self.estimator.belief();
        self.frames.current.motion.velocity = *belief.velocity();
        if belief.is_reckoned() && self.state.is_visual() && time > self.estimator.deadline(self.frames.previous.time) {
            // Frames that never came are a blackout like any other.
            self.state = State::Lost(Blind { last_seen: self.frames.previous.time });
            self.frames.previous.is_frozen = true;
        }
    }

    /// Aligns the frame with the reference, unless the camera may have gone anywhere since that was seen.
    fn align(&mut self) -> Option<Found> {
        let (reference, Frames { current, previous, .. }) = (self.references.pose?, &self.frames);
        let (belief, last_seen) = (self.estimator.belief(), self.state.last_seen(previous.time)?);
        let basis = match self.state {
            _ if !current.is_usable() => return None,
            _ if belief.is_inertial() => Basis::Inertial(belief.pose_covariance(), self.estimator.consistency.sudden),
            _ if current.time.since(last_seen) > STALE => return None,
            State::Visual(_) => Basis::Previous(
                previous.world_from_camera.inv_mul(&reference.world_from_reference),
                self.frames.interval(),
            ),
            _ => Basis::LastSeen,
        };
        let source_from_camera = reference.world_from_reference.inv_mul(belief.world_from_camera());
        self.searcher.align(&self.references.active, current, &Expectation { source_from_camera, basis })
    }

    /// Nothing has followed the camera to where the previous frame is now taken to be.
    fn restart_at(&mut self, world_from_camera: Pose) {
        self.estimator.restart_at(world_from_camera);
        self.odometry.reset();
        if !self.map.is_level() {
            self.odometry.lose_level();
        }
    }

    fn end_batch(&mut self) {
        self.estimator.wheels.hand_over(self.batcher.wheel_log());
        let held = if self.estimator.belief().is_inertial() { LOOK_BACK } else { 0.0 };
        self.batcher.flush(self.references.seal(), self.frames.current.time.plus(-held));
    }

    /// The images gave a pose that the prediction allows.
    fn correct(&mut self, alignment: &Alignment, world_from_source: &Pose) -> Event {
        let (seen, is_full) = (observation(alignment, world_from_source), alignment.fit == Fit::Full);
        if self.estimator.consistency.has_drifted(&seen) {
            return self.start_conflict(alignment, world_from_source);
        }
        let is_inertial = self.estimator.belief().is_inertial();
        if !self.estimator.belief().is_reckoned() && !self.state.is_visual() {
            self.batcher.abandon_carried();
            self.restart_at(seen.world_from_camera);
        }
        let predicted = *self.estimator.belief().world_from_camera();
        let ends_a_guess = is_full && matches!(self.state, State::Visual(Quality::Partial));
        let is_surprise = !is_inertial && (ends_a_guess || self.estimator.surprise(&seen) > 1.0);
        let template = &mut self.references.active.template;
        self.searcher.aligner.follow_landmarks(template, alignment);
        if let Some((factor, sigma)) = self.estimator.correct(&seen, &alignment.information, is_full, alignment.scale) {
            template.landmarks.rescale(factor as f32);
            template.landmarks.scale_sigma = sigma as f32;
        }
        let is_held = is_inertial || self.estimator.belief().is_rolling();
        let is_scale_adrift = !template.sample.has_depth() && (!is_held || template.landmarks.scale_sigma > GOOD_SCALE);
        let corrected = *self.estimator.belief().world_from_camera();
        if is_surprise {
            let jump = pose::to_twist(&predicted.inv_mul(&corrected));
            self.odometry.add_drift(&corrected, &(jump * jump.transpose()));
        } else if is_inertial && is_full && !self.state.is_firm() {
            self.odometry.absorb_correction(&predicted, &corrected);
        }
        if !self.state.has_pose() {
            self.odometry.reset();
        }
        let is_doubted = is_surprise
            || is_scale_adrift
            || self.focal_length.suspected_error().is_some()
            || (!is_inertial && (alignment.has_rival() || self.estimator.wheels.dispute().is_some()));
        let quality = if !is_full {
            Quality::Partial
        } else if is_doubted {
            Quality::Doubted
        } else {
            Quality::Firm
        };
        self.frames.current.world_from_camera = if is_full && is_inertial { seen.world_from_camera } else { corrected };
        self.frames.current.motion = alignment.motion;
        self.searcher.learn_noise(alignment);
        self.upkeep.placed = Some(Placed { alignment: *alignment, quality, predicted });
        Event::Seen(quality)
    }

    /// The images gave no pose.
    fn unseen(&mut self) -> Event {
        let belief = self.estimator.belief();
        let inertial_sigma = belief.is_reckoned().then(|| belief.position_sigma());
        if inertial_sigma.is_none() && self.state.is_visual() && self.frames.is_brief_repeat() {
            self.frames.current.world_from_camera = *belief.world_from_camera();
            return Event::Seen(Quality::Partial);
        }
        if inertial_sigma.is_none() {
            self.estimator.stand_still();
        }
        self.frames.current.world_from_camera = *self.estimator.belief().world_from_camera();
        let last_seen = self.state.last_seen(self.frames.previous.time);
        let is_in_time = last_seen.is_some_and(|seen| self.frames.current.time <= self.estimator.deadline(seen));
        Event::Unseen { inertial_sigma: inertial_sigma.filter(|_| is_in_time) }
    }

    /// Makes the transition, and does what goes with the new state. Returns the camera's step, if it was followed.
    fn enter(&mut self, event: Event) -> Option<Step> {
        let (before, Frames { current, previous, .. }) = (self.state, &self.frames);
        self.state = before.after(event, previous.time);
        let anchor = self.references.pose.and_then(|reference| reference.anchor_of(&current.world_from_camera));
        match (self.state, anchor) {
            (State::Conflict(conflict), Some(anchor)) => self.batcher.add_carried(
                current.time,
                anchor,
                current.world_from_camera,
                Some(conflict.camera_from_vision),
            ),
            (State::Inertial(_), Some(anchor)) => {
                self.batcher.add_carried(current.time, anchor, current.world_from_camera, None)
            }
            (State::Lost(_), _) => self.batcher.abandon_carried(),
            _ => {}
        }
        let belief = self.estimator.belief();
        if self.state.has_pose() {
            let up = if self.map.is_level() { Some(Vector3::z()) } else { belief.up() };
            self.odometry.advance(self.frames.interval(), belief.world_from_camera(), up, self.map.is_level());
        }
        let is_sure = belief.is_inertial() && self.estimator.previous().is_inertial();
        let earlier_from_camera = previous.world_from_camera.inv_mul(&current.world_from_camera);
        (is_sure || (before.is_visual() && self.state.is_visual())).then_some(Step { earlier_from_camera, is_sure })
    }

    /// What the belief's own covariance leaves out: of a step in the camera's frame, and of the speed.
    fn doubts(&self) -> (Matrix6<f64>, f64) {
        let (speed, mut covariance) =
            (pose::halves(self.estimator.belief().velocity()).1, self.estimator.unmodelled_covariance());
        // An error of scale goes on from one reference to the next. This covers a second of it.
        let template = &self.references.active.template;
        let stretch = speed * f64::from(template.landmarks.scale_sigma) * f64::from(!template.sample.has_depth());
        let mut shift = covariance.fixed_view_mut::<3, 3>(3, 3);
        shift += stretch * stretch.transpose();
        match (&self.state, self.focal_length.suspected_error()) {
            (State::Conflict(conflict), _) => (covariance + conflict.covariance(), conflict.speed_gap().powi(2)),
            (_, Some(error)) => {
                let lens = self.share_of_motion(error);
                (covariance + lens, lens[(3, 3)])
            }
            _ => (covariance, stretch.norm_squared()),
        }
    }

    /// The covariance of an error that is this share of a second's motion, as the scene sees it.
    fn share_of_motion(&self, share: f64) -> Matrix6<f64> {
        let (turn_rate, velocity) = pose::halves(self.estimator.belief().velocity());
        isotropic(
            share * turn_rate.norm(),
            share * (velocity.norm() + turn_rate.norm() * self.frames.current.sample.range),
        )
    }

    fn report(&self) -> Tracked {
        let (state, current) = (self.state.public(), &self.frames.current);
        Tracked {
            time: current.time,
            state,
            map_from_camera: (self.state.has_pose() && self.map.is_in_main_part()).then_some(current.world_from_camera),
            odometry: self
                .state
                .has_pose()
                .then(|| self.odometry.express(self.estimator.belief(), state, &self.doubts())),
        }
    }

    /// Moves the world's frame to where the map now has the reference.
    fn follow_map(&mut self) {
        let place =
            self.references.pose.and_then(|pose| Some((self.map.resolve(&pose.anchor?)?, pose.world_from_reference)));
        self.map.enter(place.map(|((part, _), _)| part));
        self.rebase(&place.map_or(Pose::identity(), |((_, new), old)| new * old.inverse()));
    }

    /// Moves everything that is held in the world's frame, except the smooth pose.
    fn rebase(&mut self, new_from_old: &Pose) {
        let before = *self.estimator.belief().world_from_camera();
        self.estimator.rebase(new_from_old);
        self.odometry.absorb(&before, self.estimator.belief().world_from_camera());
        self.batcher.rebase(new_from_old);
        let Frames { current, previous, .. } = &mut self.frames;
        let reference = self.references.pose.as_mut().map(|pose| &mut pose.world_from_reference);
        for pose in [&mut current.world_from_camera, &mut previous.world_from_camera].into_iter().chain(reference) {
            *pose = pose::normalised(new_from_old * *pose);
        }
    }
}
