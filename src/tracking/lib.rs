//! A frame to a pose, at frame rate.
//!
//! Each frame is aligned with one reference view. When that view no longer serves, an old keyframe that does
//! takes its place, or else the frame before this one becomes a keyframe: by then its velocity is known from both
//! sides, which is what brings its depth to the colour image's instant.

mod batcher;
mod change;
mod foreground;
mod frame;
mod local_map;
mod motion;
mod odometry;
mod reference;
mod search;
mod selection;
mod shutter;
mod state;

pub use odometry::SmoothPose;

use batcher::Batcher;
use frame::Frames;
use local_map::LocalMap;
use motion::{Belief, INERTIAL_ALLOWANCE};
use nalgebra::Matrix6;
use odometry::OdometryFrame;
use reference::{ReferencePose, References};
use search::{Expectation, SILENCE, Searcher};
use selection::{Selector, Switch};
use shutter::Shutter;
use state::{Event, State};
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_align::{Aligner, Alignment, Fit, FrameMotion};
use voxroam_core::geometry::{Frame, ImuSample, Pose, Time, pose};
use voxroam_core::model::{Anchor, Batch, Edge, EdgeKind, KeyframeId, Keyframes, Origin, Snapshot, TrackingState};
use voxroam_inertial::{History, Screen};

/// A given pose counts as known to a millimetre and a milliradian.
const GIVEN_INFORMATION: f64 = 1e6;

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
    history: History,
    /// At the last frame. While lost, it holds the last known pose.
    belief: Belief,
    odometry: OdometryFrame,
}

impl Tracker {
    pub fn new(
        aligner: Aligner,
        keyframes: Arc<dyn Keyframes>,
        snapshot: Arc<Snapshot>,
        next_keyframe: KeyframeId,
    ) -> Self {
        Self {
            state: State::Starting,
            frames: Frames::default(),
            references: References::default(),
            searcher: Searcher::new(aligner),
            map: LocalMap::new(keyframes, snapshot, next_keyframe),
            batcher: Batcher::default(),
            shutter: Shutter::default(),
            screen: Screen::default(),
            history: History::new(INERTIAL_ALLOWANCE + 1.0),
            belief: Belief::default(),
            odometry: OdometryFrame::default(),
        }
    }

    pub fn push_imu(&mut self, sample: &ImuSample) {
        if let Some(reading) = self.screen.check(sample) {
            self.history.push(reading);
            self.batcher.add_reading(reading);
        }
    }

    /// Tracks a frame that is later than the last, or takes `given` as its pose.
    pub fn track(&mut self, frame: &Frame, given: Option<Pose>) -> Tracked {
        self.frames.advance(frame, self.shutter.readout());
        let event = match given {
            Some(world_from_camera) => self.follow_given(world_from_camera),
            None => self.follow_images(),
        };
        self.state = self.state.after(event, self.frames.previous.time);
        self.batcher.set_sigma(frame.time, self.belief.covariance.fixed_view::<3, 3>(3, 3).trace().sqrt() as f32);
        if self.batcher.is_due(frame.time) {
            self.end_batch();
        }
        self.report()
    }

    fn follow_images(&mut self) -> Event {
        let mut predicted = self.predict();
        let found = self.align(&predicted);
        self.learn_from(found.as_ref());
        let found = self.select_reference(found, &mut predicted);
        match (found, self.references.pose) {
            (Some(alignment), Some(reference)) => self.correct(&alignment, &reference, &predicted),
            _ => self.propagate(predicted),
        }
    }

    /// Takes on the back end's latest estimate.
    pub fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.map.update(snapshot);
        self.follow_map();
    }

    /// The smooth pose at the newest IMU sample. None without a calibrated IMU, or once it may no longer carry the pose.
    pub fn odometry(&self) -> Option<SmoothPose> {
        let time = self.history.newest()?.plus(-self.map.inertial()?.calibration.timeshift).max(self.belief.time);
        if time.since(self.state.last_seen(self.frames.current.time)?) >= INERTIAL_ALLOWANCE {
            return None;
        }
        let belief = self.belief.predict(time, &self.history, self.map.inertial());
        let state =
            if time.since(self.belief.time) > SILENCE { TrackingState::InertialOnly } else { self.state.public() };
        belief.filter.is_some().then(|| self.odometry.express(&belief, state))
    }

    /// The batches that are ready for the back end, oldest first.
    pub fn outbox(&mut self) -> &mut VecDeque<Batch> {
        &mut self.batcher.outbox
    }

    /// Moves all that is still held to the outbox.
    pub fn finish(&mut self) {
        self.batcher.abandon_carried();
        self.end_batch();
    }

    pub fn imu_warnings(&self) -> &[&'static str] {
        self.screen.warnings.all()
    }

    fn predict(&mut self) -> Belief {
        let time = self.frames.current.time;
        let mut predicted = self.belief.predict(time, &self.history, self.map.inertial());
        if self.state.last_seen(self.frames.previous.time).is_none_or(|seen| time.since(seen) > INERTIAL_ALLOWANCE) {
            predicted.filter = None;
        }
        self.frames.current.motion.velocity = predicted.velocity;
        predicted
    }

    fn align(&mut self, predicted: &Belief) -> Option<Alignment> {
        let reference = self.references.pose.filter(|_| self.frames.current.sample.is_usable())?;
        let expectation =
            Expectation { frames: &self.frames, predicted: *predicted, follows_a_sighting: self.state.is_visual() };
        self.searcher.align(&self.references.active, &reference.world_from_reference, false, &expectation)
    }

    /// What a sure alignment shows of the shutter, and of changes in the scene.
    fn learn_from(&mut self, found: Option<&Alignment>) {
        let Some(sure) = found.filter(|found| found.fit == Fit::Full && self.state.is_visual()) else { return };
        if let Some(motion) = &self.references.active.motion {
            self.shutter.observe(self.searcher.aligner.rows_of(sure), sure, &self.frames.current.pyramid, motion);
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
        let Self { map, frames, references, searcher, state, .. } = self;
        Selector { map, frames, references, searcher, state: *state }
    }

    /// Changes the reference if need be. Returns the alignment with whichever one is active then.
    fn select_reference(&mut self, found: Option<Alignment>, predicted: &mut Belief) -> Option<Alignment> {
        if !self.frames.current.sample.is_usable() {
            return None;
        }
        found.inspect(|found| self.measure_unseen(&found.target_from_source));
        let mut selector = self.selector();
        let expectation = Expectation {
            frames: selector.frames,
            predicted: *predicted,
            follows_a_sighting: selector.state.is_visual(),
        };
        let (alignment, new_from_old) = match selector.choose(found.as_ref(), &expectation) {
            Some(Switch::Recalled(old, alignment)) => (alignment, self.return_to(old, &alignment, &found?)),
            Some(Switch::Promoted(origin, alignment)) => (alignment, self.promote_previous(origin)),
            None => return found,
        };
        new_from_old.inspect(|new_from_old| predicted.rebase(new_from_old));
        Some(alignment)
    }

    /// Goes back to a stored keyframe. Returns how that moves the world.
    fn return_to(&mut self, old: ReferencePose, alignment: &Alignment, found: &Alignment) -> Option<Pose> {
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
        Some(new_from_old)
    }

    /// Makes the previous frame the reference. Returns how that moves the world, if it starts a new part.
    fn promote_previous(&mut self, origin: Origin) -> Option<Pose> {
        let (time, world_from_camera) = (self.frames.previous.time, self.frames.previous.world_from_camera);
        if let Some(anchor) = self.open_keyframe(time, origin, world_from_camera, self.state.is_firm()) {
            self.batcher.smooth_carried(time, &anchor, &world_from_camera);
            if !self.state.has_pose() {
                self.batcher.add_frame(time, TrackingState::Tracking, anchor, None);
            }
        }
        if matches!(self.state, State::Lost) {
            self.odometry.reset();
        }
        if !self.state.has_pose() {
            self.state = self.state.after(Event::Seen { is_firm: true }, time);
        }
        matches!(origin, Origin::Unknown).then(|| {
            self.follow_map();
            self.frames.previous.world_from_camera * world_from_camera.inverse()
        })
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
            Origin::Tracked(parent) | Origin::Reckoned(parent) => Some(parent),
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

    fn end_batch(&mut self) {
        self.batcher.flush(self.references.seal());
    }

    /// The images gave a pose.
    fn correct(&mut self, alignment: &Alignment, reference: &ReferencePose, predicted: &Belief) -> Event {
        let (time, is_firm) = (self.frames.current.time, alignment.fit == Fit::Full);
        let seen = pose::normalised(reference.world_from_reference * alignment.target_from_source.inverse());
        let was_lost = !self.state.is_visual() && predicted.filter.is_none();
        // After a loss, the step from the last pose says nothing of the velocity.
        let before = if was_lost { Belief { world_from_camera: seen, ..self.belief } } else { self.belief };
        self.belief = predicted.correct(&before, &seen, &alignment.information, is_firm, self.map.inertial());
        let world_from_camera = if is_firm { seen } else { self.belief.world_from_camera };
        if was_lost {
            self.odometry.reset();
            self.batcher.abandon_carried();
        } else if !self.state.is_firm() && is_firm && predicted.filter.is_some() {
            self.odometry.absorb(&predicted.world_from_camera, &self.belief.world_from_camera, self.map.is_level());
        }
        if let Some(anchor) = reference.anchor_of(&world_from_camera) {
            let state = if is_firm { TrackingState::Tracking } else { TrackingState::Degraded };
            self.batcher.smooth_carried(time, &anchor, &predicted.world_from_camera);
            self.batcher.add_frame(time, state, anchor, Some(&alignment.information));
        }
        if is_firm && self.references.is_draft() {
            self.references.active.absorb(
                &self.frames.current.pyramid,
                &alignment.target_from_source,
                &alignment.motion,
            );
        }
        self.frames.current.world_from_camera = world_from_camera;
        self.frames.current.motion = alignment.motion;
        Event::Seen { is_firm }
    }

    /// The images gave no pose.
    fn propagate(&mut self, predicted: Belief) -> Event {
        let event = if let (Some(reference), Some(_)) = (self.references.pose, predicted.filter) {
            self.belief = predicted;
            if let Some(anchor) = reference.anchor_of(&predicted.world_from_camera) {
                self.batcher.add_carried(predicted.time, anchor, predicted.world_from_camera);
            }
            Event::Propagated
        } else {
            self.belief =
                Belief { time: predicted.time, world_from_camera: self.belief.world_from_camera, ..Belief::default() };
            self.batcher.abandon_carried();
            Event::Nothing
        };
        self.frames.current.world_from_camera = self.belief.world_from_camera;
        event
    }

    /// Files the current frame at a pose from the user.
    fn follow_given(&mut self, world_from_camera: Pose) -> Event {
        let time = self.frames.current.time;
        // The IMU has nothing to add to given poses.
        self.batcher.drop_readings();
        let before = if self.state.is_visual() { self.belief } else { Belief { world_from_camera, ..self.belief } };
        let information = Matrix6::identity() * GIVEN_INFORMATION;
        self.belief = Belief { time, ..before }.correct(&before, &world_from_camera, &information, true, None);
        self.frames.current.world_from_camera = world_from_camera;
        self.frames.current.motion.velocity = self.belief.velocity;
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
        Event::Seen { is_firm: true }
    }

    /// Keeps the reference while it serves. Otherwise takes an old keyframe, or makes one of the current frame.
    fn select_given_reference(&mut self, world_from_camera: Pose) {
        if let Some(reference) = self.references.pose {
            self.measure_unseen(&world_from_camera.inv_mul(&reference.world_from_reference));
            if !self.selector().shows_new_ground() {
                let reference_from_camera = reference.world_from_reference.inv_mul(&world_from_camera);
                self.look_for_change(&reference_from_camera.inverse(), &{ self.frames.current.motion });
                if !self.frames.current.sample.is_usable() || self.selector().serves(&reference_from_camera, Fit::Full)
                {
                    return;
                }
                if let Some(old) = self.selector().recall(&world_from_camera) {
                    self.leave_reference();
                    return self.references.switch(old, None);
                }
            }
        }
        let (current, spare) = (&self.frames.current, &mut self.references.spare);
        spare.foreground.clear(&current.pyramid);
        spare.start(&current.pyramid, &current.chroma, &current.motion);
        self.open_keyframe(current.time, Origin::Given(world_from_camera), world_from_camera, true);
        self.frames.current.is_reference = true;
        self.map.enter_main_part();
    }

    fn report(&self) -> Tracked {
        let (state, current) = (self.state.public(), &self.frames.current);
        Tracked {
            time: current.time,
            state,
            map_from_camera: (self.state.has_pose() && self.map.is_in_main_part()).then_some(current.world_from_camera),
            odometry: self.state.has_pose().then(|| self.odometry.express(&self.belief, state)),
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
        let before = self.belief.world_from_camera;
        self.belief.rebase(new_from_old);
        self.odometry.absorb(&before, &self.belief.world_from_camera, self.map.is_level());
        self.batcher.rebase(new_from_old);
        let Frames { current, previous } = &mut self.frames;
        let reference = self.references.pose.as_mut().map(|pose| &mut pose.world_from_reference);
        for pose in [&mut current.world_from_camera, &mut previous.world_from_camera].into_iter().chain(reference) {
            *pose = pose::normalised(new_from_old * *pose);
        }
    }
}
