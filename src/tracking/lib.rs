//! A frame to a pose, at frame rate.
//!
//! Each frame is aligned with one reference view. When that view no longer serves, an old keyframe that does
//! takes its place, or else the frame before this one becomes a keyframe: by then its velocity is known from both
//! sides, which is what brings its depth to the colour image's instant.

mod change;
mod given;
mod intruders;
mod journal;
mod keyframes;
mod mooring;
mod motion;
mod odometry;
mod reference;
mod shutter;

pub use odometry::SmoothPose;

use journal::Journal;
use mooring::Mooring;
use motion::{Belief, INERTIAL_ALLOWANCE};
use odometry::OdometryFrame;
use reference::Reference;
use rustc_hash::FxHashSet;
use shutter::Shutter;
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_align::{Aligner, Alignment, Fit, Outlook, Pyramid, Request, Search, Sweep, Template, features};
use voxroam_compute::cpu::resample;
use voxroam_core::geometry::{Frame, Image, ImuSample, Pose, Time, pose};
use voxroam_core::model::{Batch, InertialEstimate, KeyframeId, Keyframes, Origin, Snapshot, TrackingState};
use voxroam_inertial::{History, Screen};

/// After a blackout, vision may move the IMU's pose by this many metres. More is a loop, for the graph to judge.
const REACQUIRE: f64 = 0.08;
/// Seconds without a frame after which the pose counts as inertial only.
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

/// A frame, and what became of it.
#[derive(Default)]
struct Shot {
    pyramid: Pyramid,
    chroma: Image<[u8; 2]>,
    outlook: Outlook,
    time: Time,
    sweep: Sweep,
    state: TrackingState,
    world_from_camera: Pose,
    /// The share of it that no keyframe sees, if that is enough to matter.
    unseen: f64,
    /// Whether the reference was made from it.
    is_reference: bool,
}

impl Shot {
    fn is_seen(&self) -> bool {
        matches!(self.state, TrackingState::Tracking | TrackingState::Degraded)
    }
}

pub struct Tracker {
    aligner: Aligner,
    keyframes: Arc<dyn Keyframes>,
    snapshot: Arc<Snapshot>,
    current: Shot,
    previous: Shot,
    reference: Reference,
    /// Candidates for the reference are prepared here.
    spare: Reference,
    /// The current frame is prepared here, when only descriptors can find it.
    described: Template,
    mooring: Option<Mooring>,
    /// The keyframe that the reference will be sealed as, while it still absorbs depth.
    draft: Option<(KeyframeId, Origin)>,
    /// Keyframes that the snapshot does not have yet.
    unplaced: Vec<(KeyframeId, Origin)>,
    /// Keyframes of a place that has changed since.
    outdated: FxHashSet<KeyframeId>,
    next_keyframe: KeyframeId,
    journal: Journal,
    shutter: Shutter,
    screen: Screen,
    history: History,
    /// At the last frame. While lost, it holds the last known pose.
    belief: Belief,
    last_seen: Time,
    odometry: OdometryFrame,
    is_level: bool,
    is_in_main_part: bool,
}

impl Tracker {
    pub fn new(
        aligner: Aligner,
        keyframes: Arc<dyn Keyframes>,
        snapshot: Arc<Snapshot>,
        next_keyframe: KeyframeId,
    ) -> Self {
        Self {
            aligner,
            keyframes,
            snapshot,
            current: Shot::default(),
            previous: Shot::default(),
            reference: Reference::default(),
            spare: Reference::default(),
            described: Template::default(),
            mooring: None,
            draft: None,
            unplaced: Vec::new(),
            outdated: FxHashSet::default(),
            next_keyframe,
            journal: Journal::default(),
            shutter: Shutter::default(),
            screen: Screen::default(),
            history: History::new(INERTIAL_ALLOWANCE + 1.0),
            belief: Belief::default(),
            last_seen: Time::default(),
            odometry: OdometryFrame::default(),
            is_level: false,
            is_in_main_part: false,
        }
    }

    pub fn push_imu(&mut self, sample: &ImuSample) {
        if let Some(reading) = self.screen.check(sample) {
            self.history.push(reading);
            self.journal.add_reading(reading);
        }
    }

    /// Tracks a frame that is later than the last, or takes `given` as its pose.
    pub fn track(&mut self, frame: &Frame, given: Option<Pose>) -> Tracked {
        self.take_in(frame);
        match given {
            Some(world_from_camera) => self.follow_given(world_from_camera),
            None => self.follow_images(),
        }
        if self.journal.is_due(frame.time) {
            self.seal();
        }
        let state = self.current.state;
        let has_pose = !matches!(state, TrackingState::Starting | TrackingState::Lost);
        Tracked {
            time: frame.time,
            state,
            map_from_camera: (has_pose && self.is_in_main_part).then_some(self.current.world_from_camera),
            odometry: has_pose.then(|| self.odometry.express(&self.belief, state)),
        }
    }

    /// The smooth pose at the newest IMU sample. None without a calibrated IMU, or once it may no longer carry the pose.
    pub fn odometry(&self) -> Option<SmoothPose> {
        let time = self.history.newest()?.plus(-self.inertial()?.calibration.timeshift).max(self.belief.time);
        if time.since(self.last_seen) >= INERTIAL_ALLOWANCE {
            return None;
        }
        let belief = self.belief.predict(time, &self.history, self.inertial());
        let state =
            if time.since(self.belief.time) > SILENCE { TrackingState::InertialOnly } else { self.current.state };
        belief.filter.is_some().then(|| self.odometry.express(&belief, state))
    }

    /// The batches that are ready for the back end, oldest first.
    pub fn outbox(&mut self) -> &mut VecDeque<Batch> {
        &mut self.journal.outbox
    }

    /// Moves all that is still held to the outbox.
    pub fn finish(&mut self) {
        self.journal.abandon_carried();
        self.seal();
    }

    pub fn imu_warnings(&self) -> &[&'static str] {
        self.screen.warnings.all()
    }

    fn inertial(&self) -> Option<&InertialEstimate> {
        self.snapshot.inertial.as_ref().filter(|_| self.is_level)
    }

    fn take_in(&mut self, frame: &Frame) {
        std::mem::swap(&mut self.current, &mut self.previous);
        let shot = &mut self.current;
        shot.pyramid.fill(frame);
        shot.outlook.fill(&shot.pyramid);
        if shot.pyramid.lit {
            resample::chroma_of(&frame.colour, 2 * Pyramid::reduction(frame), &mut shot.chroma);
        }
        (shot.time, shot.unseen, shot.is_reference) = (frame.time, 0.0, false);
        shot.sweep = Sweep {
            depth_lag: frame.depth_time.since(frame.time),
            readout: self.shutter.readout(),
            ..Sweep::default()
        };
    }

    fn follow_images(&mut self) {
        let mut predicted = self.belief.predict(self.current.time, &self.history, self.inertial());
        if self.current.time.since(self.last_seen) > INERTIAL_ALLOWANCE {
            predicted.filter = None;
        }
        self.current.sweep.velocity = predicted.velocity;
        let found = self.current.outlook.is_usable().then(|| self.locate(&mut predicted)).flatten();
        match (found, self.mooring) {
            (Some(alignment), Some(mooring)) => self.accept(&alignment, &mooring, &predicted),
            _ => self.carry(predicted),
        }
    }

    /// Aligns the frame with the reference, after changing that if need be.
    fn locate(&mut self, predicted: &mut Belief) -> Option<Alignment> {
        let found = self.mooring.and_then(|mooring| self.align_with(false, &mooring.world_from_reference, predicted));
        if let Some(sure) = found.filter(|found| found.fit == Fit::Full && self.previous.is_seen()) {
            if let Some(sweep) = &self.reference.sweep {
                self.shutter.observe(self.aligner.rows_of(&sure), &sure, &self.current.pyramid, sweep);
            }
            self.look_for_change(&sure.target_from_source, &sure.sweep);
        }
        match found {
            Some(alignment) if self.has_fresh_ground(&alignment.target_from_source) => {
                self.promote_previous(Some(&alignment), predicted).or(found)
            }
            Some(alignment) if !self.needs_another_reference(&alignment) => found,
            Some(alignment) => self
                .revisit(&alignment, predicted)
                .or_else(|| self.promote_previous(Some(&alignment), predicted))
                .or(found),
            None => self.promote_previous(None, predicted),
        }
    }

    /// Aligns the frame with the reference or the spare, searching ever more widely.
    fn align_with(&mut self, use_spare: bool, world_from_source: &Pose, predicted: &Belief) -> Option<Alignment> {
        let reference = if use_spare { &self.spare } else { &self.reference };
        let source = &reference.template;
        let is_inertial = predicted.filter.is_some();
        let seconds = self.current.time.since(self.previous.time);
        let request = Request {
            sweep: self.current.sweep,
            earlier: (!is_inertial && self.previous.is_seen())
                .then(|| (self.previous.world_from_camera.inv_mul(world_from_source), seconds)),
            ..Request::new(
                source,
                &self.current.pyramid,
                predicted.world_from_camera.inv_mul(world_from_source),
                Search::Medium,
            )
        };
        let is_carried = is_inertial && !(self.previous.is_seen() && seconds < SILENCE);
        let search = if is_inertial && !is_carried { Search::Narrow } else { Search::Medium };
        let mut best = self.aligner.align(&Request { search, ..request });
        if source.pyramid.lit && request.target.lit && best.is_doubtful() {
            best = best.or_better(self.aligner.align(&Request { search: Search::Wide, ..request }));
            if best.is_doubtful() && !is_carried {
                self.described.pyramid.copy_from(request.target);
                self.described.prepare();
                if let Some(guess) =
                    self.aligner.recognise(reference.features(), &features::describe(&self.described), request.target)
                {
                    best = best.or_better(self.aligner.align(&Request { guess, search: Search::Narrow, ..request }));
                }
            }
        }
        // Bare geometry repeats, so it may only confirm a pose that was nearly known.
        let is_known = use_spare || is_inertial || self.previous.is_seen();
        let is_plausible = if is_carried {
            pose::displacement(&best.target_from_source, &request.guess, 1.0) < REACQUIRE
        } else {
            is_known || best.fit == Fit::Full
        };
        (best.fit != Fit::Failed && is_plausible).then_some(best)
    }

    fn accept(&mut self, alignment: &Alignment, mooring: &Mooring, predicted: &Belief) {
        let (time, is_full) = (self.current.time, alignment.fit == Fit::Full);
        let seen = pose::normalised(mooring.world_from_reference * alignment.target_from_source.inverse());
        let was_lost = !self.previous.is_seen() && predicted.filter.is_none();
        // After a loss, the step from the last pose says nothing of the velocity.
        let before = if was_lost { Belief { world_from_camera: seen, ..self.belief } } else { self.belief };
        self.belief = predicted.correct(&before, &seen, &alignment.information, is_full, self.inertial());
        let world_from_camera = if is_full { seen } else { self.belief.world_from_camera };
        let state = if is_full { TrackingState::Tracking } else { TrackingState::Degraded };
        if was_lost {
            self.odometry.reset();
            self.journal.abandon_carried();
        } else if self.previous.state != TrackingState::Tracking && is_full && predicted.filter.is_some() {
            self.odometry.absorb(&predicted.world_from_camera, &self.belief.world_from_camera, self.is_level);
        }
        if let Some(anchor) = mooring.anchor_of(&world_from_camera) {
            self.journal.smooth_carried(time, &anchor, &predicted.world_from_camera);
            self.journal.add_frame(time, state, anchor, Some(&alignment.information));
        }
        if is_full && self.draft.is_some() {
            self.reference.absorb(&self.current.pyramid, &alignment.target_from_source, &alignment.sweep);
        }
        self.last_seen = time;
        self.current.state = state;
        self.current.world_from_camera = world_from_camera;
        self.current.sweep = alignment.sweep;
    }

    /// The images gave no pose.
    fn carry(&mut self, predicted: Belief) {
        if let (Some(mooring), Some(_)) = (self.mooring, predicted.filter) {
            self.belief = predicted;
            self.current.state = TrackingState::InertialOnly;
            if let Some(anchor) = mooring.anchor_of(&predicted.world_from_camera) {
                self.journal.add_carried(predicted.time, anchor, predicted.world_from_camera);
            }
        } else {
            self.belief =
                Belief { time: predicted.time, world_from_camera: self.belief.world_from_camera, ..Belief::default() };
            self.current.state = if self.mooring.is_some() { TrackingState::Lost } else { TrackingState::Starting };
            self.journal.abandon_carried();
        }
        self.current.world_from_camera = self.belief.world_from_camera;
    }
}
