//! A frame to a pose, at frame rate.
//!
//! Each frame is aligned with one reference view. When that view no longer serves, an old keyframe that does
//! takes its place, or else the frame before this one becomes a keyframe: by then its velocity is known from both
//! sides, which is what brings its depth to the colour image's instant.

mod batcher;
mod camera_fixed;
mod change;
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
mod reference;
mod search;
mod selection;
mod shutter;
mod state;
mod wheels;

pub use odometry::SmoothPose;
pub use wheels::Grip;

use batcher::Batcher;
use camera_fixed::{CameraFixed, Step};
use conflict::{Conflict, Verdict};
use consistency::{LOOK_BACK, Observation};
use constant_velocity::STALE;
use estimator::Estimator;
use focal_length::FocalLength;
use frame::Frames;
use kalman::isotropic;
use local_map::LocalMap;
use nalgebra::{Matrix6, Vector3};
use odometry::OdometryFrame;
use reference::{ReferencePose, References};
use search::{Basis, Expectation, Found, Searcher, observation};
use selection::{Selector, Switch};
use shutter::Shutter;
use state::{Blind, Event, Quality, State};
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_align::{Aligner, Alignment, Fit, FrameMotion, Request, Search};
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, Pose, Time, Twist, pose};
use voxroam_core::model::{
    Anchor, Batch, BodyMask, Edge, EdgeKind, KeyframeId, Keyframes, Origin, Snapshot, TrackingState,
};
use voxroam_inertial::Screen;
use voxroam_wheels::Warnings;

/// A given pose counts as known to a millimetre and a milliradian.
const GIVEN_INFORMATION: f64 = 1e6;
/// The share of the motion that may have been missed while something that moves with the camera was tracked.
const DRAGGED: f64 = 0.25;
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

/// The front end. Only this file changes its fields; the other modules are given the parts that they need.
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

    /// Tracks a frame that is later than the last, or takes `given` as its pose.
    pub fn track(&mut self, frame: &Frame, given: Option<Pose>) -> Tracked {
        self.take_in(frame, given.is_none());
        let event = match given {
            Some(world_from_camera) => self.follow_given(world_from_camera),
            None => self.follow_images(),
        };
        let step = self.enter(event);
        self.learn_what_moves_with_the_camera(step);
        let tracked = self.report();
        self.batch(&tracked);
        tracked
    }

    fn follow_images(&mut self) -> Event {
        self.predict();
        if let Some(event) = self.follow_conflict() {
            return event;
        }
        let found = self.align();
        self.learn_from(found.and_then(Found::expected));
        match self.select_reference(found) {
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

    /// What a sure alignment shows of the shutter, of the lens, and of changes in the scene.
    fn learn_from(&mut self, found: Option<Alignment>) {
        let Some(sure) = found.filter(|found| found.fit == Fit::Full && self.state.is_visual()) else { return };
        let (active, current) = (&self.references.active, &self.frames.current.pyramid);
        if let Some(motion) = &active.motion {
            self.shutter.observe(self.searcher.aligner.rows_of(&sure), &sure, current, motion);
        }
        if self.focal_length.wants(&sure.target_from_source)
            && active.template.pyramid.camera == current.camera
            && active.template.landmarks.is_empty()
            && self.searcher.aligner.holds(&sure)
        {
            let request = Request::new(&active.template, current, sure.target_from_source, Search::Narrow);
            let constraint = self.searcher.aligner.constraint(&request, &sure);
            if let Some(error) = self.focal_length.observe(&constraint, &self.frames.given_camera) {
                self.odometry.add_drift(self.estimator.belief().world_from_camera(), &self.share_of_motion(error));
                self.frames.set_camera(&self.focal_length.corrected(&self.frames.given_camera));
                self.map.outdate_all();
            }
        }
        self.look_for_change(&sure.target_from_source, &sure.motion);
    }

    fn look_for_change(&mut self, camera_from_reference: &Pose, motion: &FrameMotion) {
        if let Some(reference) = self.references.pose.filter(|_| !self.map.is_full())
            && let Some(keyframe) = reference.keyframe()
            && change::has_changed(
                &self.references.active.template,
                reference.time,
                &self.frames.current,
                camera_from_reference,
                motion,
            )
        {
            self.map.mark_outdated(keyframe);
        }
    }

    fn measure_unseen(&mut self, camera_from_reference: &Pose) {
        if let Some(reference) = &self.references.pose {
            self.frames.current.unseen =
                selection::unseen_share(&self.map, reference, &self.frames.current.sample, camera_from_reference);
        }
    }

    fn selector(&mut self) -> Selector<'_> {
        let Self { map, frames, references, searcher, estimator, camera_fixed, state, .. } = self;
        Selector { map, frames, references, searcher, estimator, body: camera_fixed.body(), state: *state }
    }

    /// Changes the reference if need be. Returns the frame's best alignment, and where its source is.
    fn select_reference(&mut self, found: Option<Found>) -> Option<(Found, Pose)> {
        if !self.frames.current.is_usable() {
            return None;
        }
        let expected = found.and_then(Found::expected);
        expected.inspect(|found| self.measure_unseen(&found.target_from_source));
        let alignment = match self.selector().choose(expected.as_ref()) {
            Some(Switch::Recalled(old, alignment)) => self.return_to(old, &alignment, &expected?).map(|()| alignment),
            Some(Switch::Promoted(origin, alignment)) => {
                self.promote_previous(origin);
                Some(alignment)
            }
            Some(Switch::Disputed(_)) if !self.state.has_pose() && self.estimator.belief().is_adrift() => {
                self.estimator.restart_at(self.frames.previous.world_from_camera);
                None
            }
            Some(Switch::Disputed(alignment)) => {
                return self
                    .state
                    .has_pose()
                    .then_some((Found { alignment, is_expected: false }, self.frames.previous.world_from_camera));
            }
            None => expected,
        };
        Some((Found { alignment: alignment?, is_expected: true }, self.references.pose?.world_from_reference))
    }

    /// Goes back to a stored keyframe.
    fn return_to(&mut self, old: ReferencePose, alignment: &Alignment, found: &Alignment) -> Option<()> {
        let left = self.references.pose?;
        let world_from_camera = left.world_from_reference * found.target_from_source.inverse();
        let new_from_old =
            old.world_from_reference * alignment.target_from_source.inverse() * world_from_camera.inverse();
        if let (Some(target), Some(source), Fit::Full) = (old.keyframe(), left.keyframe(), found.fit) {
            let constraint = alignment.through(found);
            self.batcher.add_crossing(Edge { target, source, kind: EdgeKind::Loop, constraint });
        }
        self.rebase(&new_from_old);
        self.leave_reference();
        self.references.switch(old, None);
        Some(())
    }

    /// Makes the previous frame the reference.
    fn promote_previous(&mut self, origin: Origin) {
        let (time, world_from_camera) = (self.frames.previous.time, self.frames.previous.world_from_camera);
        if let Some(anchor) = self.open_keyframe(time, origin, world_from_camera, self.state.is_firm()) {
            self.batcher.smooth_carried(time, &anchor, &world_from_camera);
            if !self.state.has_pose() {
                self.batcher.add_frame(time, TrackingState::Tracking, anchor, None);
            }
        }
        if !self.estimator.belief().is_reckoned() && !self.state.is_visual() {
            // Which way is up is not known either.
            self.estimator.forget_imu();
            self.odometry.lose_level();
            self.restart_at(world_from_camera);
        } else if !self.state.is_firm() || !self.references.spare.template.landmarks.is_empty() {
            let unknown = self.estimator.anchor_at_previous();
            self.odometry.add_drift(&world_from_camera, &unknown);
        }
        if !self.state.has_pose() {
            self.odometry.reset();
            self.state = State::Visual(Quality::Firm);
        }
        if matches!(origin, Origin::Unknown) {
            self.follow_map();
            self.estimator.set_imu(self.map.inertial());
        }
    }

    /// Nothing has followed the camera to where the previous frame is now taken to be.
    fn restart_at(&mut self, world_from_camera: Pose) {
        self.estimator.restart_at(world_from_camera);
        self.odometry.reset();
        if !self.map.is_level() {
            self.odometry.lose_level();
        }
    }

    /// Makes the spare the reference, and a keyframe too if the map may grow. Returns its anchor.
    fn open_keyframe(
        &mut self,
        time: Time,
        origin: Origin,
        world_from_reference: Pose,
        is_firm: bool,
    ) -> Option<Anchor> {
        let id = (!self.map.is_full() && !self.batcher.is_congested()).then(|| self.map.add_keyframe(origin));
        let anchor = id.map(Anchor::at).or_else(|| match origin {
            Origin::Tracked(parent) | Origin::Reckoned(parent, _) => Some(parent),
            Origin::Given(_) => self.references.pose?.anchor_of(&world_from_reference),
            Origin::Unknown => None,
        });
        self.leave_reference();
        self.references.switch(
            ReferencePose { anchor, world_from_reference, time, novelty_limit: 1.0 },
            id.map(|id| (id, origin)),
        );
        id.inspect(|id| self.batcher.add_keyframe(time, Anchor::at(*id), is_firm));
        anchor
    }

    fn leave_reference(&mut self) {
        if self.references.is_draft() {
            self.end_batch();
        }
        self.frames.current.unseen = 0.0;
    }

    fn batch(&mut self, tracked: &Tracked) {
        if let Some(odometry) = &tracked.odometry {
            self.batcher
                .set_sigma(tracked.time, odometry.pose_covariance.fixed_view::<3, 3>(0, 0).trace().sqrt() as f32);
        }
        if self.batcher.is_due(tracked.time) {
            self.end_batch();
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
        self.file(alignment, quality, &predicted);
        Event::Seen(quality)
    }

    /// Hands a frame that vision placed to the back end, and to the keyframe that is being made.
    fn file(&mut self, alignment: &Alignment, quality: Quality, predicted: &Pose) {
        let (Some(reference), current) = (self.references.pose, &self.frames.current) else { return };
        if let Some(anchor) = reference.anchor_of(&current.world_from_camera) {
            self.batcher.smooth_carried(current.time, &anchor, predicted);
            self.batcher.add_frame(
                current.time,
                quality.public(),
                anchor,
                Some(&(alignment.earned / self.estimator.inflation())),
            );
        }
        if self.references.is_draft() {
            let (active, seconds) = (&mut self.references.active, current.time.since(reference.time));
            let camera_from_reference = current.world_from_camera.inv_mul(&reference.world_from_reference);
            if quality != Quality::Partial {
                active.absorb(&current.pyramid, &camera_from_reference, &alignment.motion);
            }
            if quality != Quality::Partial || self.estimator.belief().is_inertial() {
                active.watch(&current.pyramid, &camera_from_reference, &alignment.motion, seconds);
            }
        }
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

    /// The images gave a pose that the IMU does not allow.
    fn start_conflict(&mut self, alignment: &Alignment, world_from_source: &Pose) -> Event {
        let seen = observation(alignment, world_from_source);
        self.estimator.roll_back().into_iter().for_each(|since| self.batcher.withdraw_samples(since));
        let belief = self.estimator.belief();
        log::debug!("vision and the IMU are in conflict at {} s", belief.time);
        self.frames.current.world_from_camera = *belief.world_from_camera();
        let conflict = Conflict::new(
            belief.time,
            belief.world_from_camera().inv_mul(&seen.world_from_camera),
            alignment.is_unanimous(),
        );
        if self.estimator.doubts_its_calibration() {
            self.suspend_imu();
        }
        Event::Disputed(conflict)
    }

    /// None unless there is a conflict that goes on.
    fn follow_conflict(&mut self) -> Option<Event> {
        let State::Conflict(mut conflict) = self.state else { return None };
        let before = conflict;
        let verdict = if self.estimator.belief().is_inertial() {
            probation::try_vision(
                &mut conflict,
                &self.frames,
                &mut self.references,
                &mut self.searcher,
                &self.estimator,
                self.camera_fixed.body(),
            )
        } else {
            Verdict::ImuAtFault
        };
        let (belief, last_seen) = (*self.estimator.belief(), conflict.last_aligned);
        match verdict {
            Verdict::Undecided if belief.time.since(last_seen) <= SILENCE => {
                self.frames.current.world_from_camera = *belief.world_from_camera();
                return Some(Event::Disputed(conflict));
            }
            Verdict::ImuAtFault => {
                self.blame_the_imu(&before);
                self.give_way_to_vision(&before);
            }
            Verdict::Agreed if before.was_a_false_alarm() => {
                self.estimator.consistency.gradual.learn(1.0);
                self.give_way_to_vision(&before);
            }
            Verdict::Undecided | Verdict::Agreed => {
                if verdict == Verdict::Agreed {
                    self.estimator.doubt_velocity(conflict.slight_gap());
                }
                self.odometry.add_drift(belief.world_from_camera(), &conflict.lasting_covariance(belief.time));
                self.state = State::Inertial(Blind { last_seen });
            }
        }
        log::debug!("the conflict has ended at {} s: {verdict:?}", belief.time);
        None
    }

    /// The IMU is at fault, or has fallen silent.
    fn blame_the_imu(&mut self, conflict: &Conflict) {
        if self.estimator.belief().is_inertial() {
            self.screen.warnings.raise("the IMU disagrees with the camera in a way that no moving scene explains. Going on by vision alone until it agrees again");
            self.suspend_imu();
            self.odometry.reset();
        } else if !conflict.is_slight() {
            self.odometry.reset();
        }
    }

    fn suspend_imu(&mut self) {
        self.estimator.suspend_imu();
        if !self.map.is_level() {
            self.odometry.lose_level();
        }
    }

    /// Goes on from where vision had the previous frame.
    fn give_way_to_vision(&mut self, conflict: &Conflict) {
        let previous = &mut self.frames.previous;
        previous.world_from_camera = pose::normalised(previous.world_from_camera * conflict.camera_from_vision);
        if conflict.is_slight() {
            self.odometry.add_drift(&previous.world_from_camera, &conflict.covariance());
        }
        self.estimator.restart_at(previous.world_from_camera);
        self.batcher.prefer_vision();
        self.state = State::Visual(Quality::Doubted);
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

    fn learn_what_moves_with_the_camera(&mut self, step: Option<Step>) {
        let (current, before) = (&self.frames.current, *self.camera_fixed.body());
        let had_pattern = self.camera_fixed.has_fixed_pattern();
        if !current.is_frozen {
            self.camera_fixed.learn(&current.pyramid, current.time, step);
        }
        let body = *self.camera_fixed.body();
        if body != before {
            self.references.active.erase(&body);
            self.batcher.add_body(body);
        }
        let cells = |mask: &BodyMask| mask.rows.iter().map(|row| row.count_ones()).sum::<u32>();
        if cells(&body) > 2 * cells(&before) || (self.camera_fixed.has_fixed_pattern() && !had_pattern) {
            self.doubt_the_last_moments(DRAGGED);
        }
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

    /// Something has come to light that has been misleading tracking, by up to this share of the motion.
    fn doubt_the_last_moments(&mut self, share: f64) {
        self.odometry.add_drift(self.estimator.belief().world_from_camera(), &self.share_of_motion(share));
        if self.state.is_firm() {
            self.state = State::Visual(Quality::Doubted);
        }
    }

    /// Files the current frame at a pose from the user.
    fn follow_given(&mut self, world_from_camera: Pose) -> Event {
        let time = self.frames.current.time;
        // The IMU has nothing to add to given poses.
        self.batcher.drop_readings();
        self.estimator.set_imu(None);
        self.estimator.wheels.estimate = None;
        self.estimator.predict(time);
        if !self.state.is_visual() {
            self.estimator.restart_at(world_from_camera);
        }
        let information = Matrix6::identity() * GIVEN_INFORMATION;
        self.estimator.correct(
            &Observation { world_from_camera, information, velocity: Twist::zeros() },
            &information,
            true,
            None,
        );
        self.frames.current.world_from_camera = world_from_camera;
        self.frames.current.motion.velocity = *self.estimator.belief().velocity();
        self.select_given_reference(world_from_camera);
        if let Some(reference) = self.references.pose {
            let (current, reference_from_camera) =
                (&self.frames.current, reference.world_from_reference.inv_mul(&world_from_camera));
            if self.references.is_draft() && !current.is_reference {
                self.references.active.absorb(&current.pyramid, &reference_from_camera.inverse(), &current.motion);
            }
            if let Some(anchor) = reference.anchor_of(&world_from_camera) {
                self.batcher.add_frame(time, TrackingState::Tracking, anchor, None);
            }
        }
        Event::Seen(Quality::Firm)
    }

    /// Keeps the reference while it serves. Otherwise takes an old keyframe, or makes one of the current frame.
    fn select_given_reference(&mut self, world_from_camera: Pose) {
        if let Some(reference) = self.references.pose {
            self.measure_unseen(&world_from_camera.inv_mul(&reference.world_from_reference));
            if !self.selector().shows_new_ground() {
                let reference_from_camera = reference.world_from_reference.inv_mul(&world_from_camera);
                self.look_for_change(&reference_from_camera.inverse(), &{ self.frames.current.motion });
                if !self.frames.current.sample.has_depth() || self.selector().serves(&reference_from_camera, Fit::Full)
                {
                    return;
                }
                if let Some(old) = self.selector().recall(&world_from_camera) {
                    self.leave_reference();
                    return self.references.switch(old, None);
                }
            }
        }
        self.references.start_still_spare(&self.frames.current, self.camera_fixed.body());
        self.open_keyframe(self.frames.current.time, Origin::Given(world_from_camera), world_from_camera, true);
        self.frames.current.is_reference = true;
        self.map.enter_main_part();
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
