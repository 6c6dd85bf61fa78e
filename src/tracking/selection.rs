//! When the reference changes, and to what. Keyframes are made for new or changed views, never for time alone.
//!
//! Nothing here changes the reference: a candidate is prepared in the spare, and the tracker is told of it.

use crate::estimator::Estimator;
use crate::frame::{Frames, WorkingFrame};
use crate::kalman::isotropic;
use crate::local_map::LocalMap;
use crate::reference::{ReferencePose, References};
use crate::search::{Basis, Expectation, Found, Searcher, observation};
use crate::state::State;
use voxroam_align::{Alignment, Fit, Request, Search, ViewSample};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Anchor, BodyMask, KeyframeId, Origin};

/// A view is new once this share of it is outside the reference, or the camera has moved by
/// [`NEW_BASELINE`] of the scene's distance.
const NEW_SHARE: f64 = 0.25;
const NEW_BASELINE: f64 = 0.22;
/// At the far end of a swing, this share of a view that no keyframe has is worth one.
const SWING_SHARE: f64 = 0.08;
/// A reference with no depth is replaced when this share of the view has some.
const DEPTH_IS_BACK: f64 = 0.15;
/// An old keyframe serves for views this many times newer than a fresh one does. Without that slack, every
/// lap of a known room would add keyframes between the old ones.
const OLD_NOVELTY_LIMIT: f64 = 1.5;
/// An old keyframe is only taken up within this share of its limit, or it would be left again at once.
const SERVES_WELL: f64 = 0.9;
/// The newest keyframes get no slack, or the camera would never leave them behind.
const RECENT: u32 = 5;
/// An old keyframe that puts the camera further than this from where it was, in metres, is a loop to be verified.
const SAME_PLACE: f64 = 0.06;

/// A keyframe that the IMU has placed to within this many metres stays in the same part.
const WORST_RECKONING: f64 = 0.5;
/// The graph is told that such a keyframe is this many times less sure than the filter has it, since it gets the
/// IMU's own factor as well, and at best this many radians and metres.
const RECKONING_MARGIN: f64 = 1.5;
const BEST_RECKONING: (f64, f64) = (0.01, 0.03);
/// How far off a keyframe may be that was reached through views which are not in the map.
const UNMAPPED_WAY: (f64, f64) = (0.3, 1.0);

/// A better reference, which waits in the spare, and the current frame's alignment with it.
pub(crate) enum Switch {
    /// A stored keyframe.
    Recalled(ReferencePose, Alignment),
    /// The previous frame.
    Promoted(Origin, Alignment),
    /// None is better, because even the previous frame does not move as the IMU says.
    Disputed(Alignment),
}

/// How new a view is to a reference: 1 at the point where it is worth a keyframe.
fn novelty(view: &ViewSample, reference_from_view: &Pose) -> f64 {
    let baseline = reference_from_view.translation.vector.norm() / (NEW_BASELINE * view.range);
    if baseline > OLD_NOVELTY_LIMIT {
        baseline
    } else {
        baseline.max((1.0 - view.overlap(reference_from_view)) / NEW_SHARE)
    }
}

/// The share of a view that no keyframe sees, or zero if the reference leaves too little of it out to matter.
pub(crate) fn unseen_share(
    map: &LocalMap,
    reference: &ReferencePose,
    view: &ViewSample,
    camera_from_reference: &Pose,
) -> f64 {
    if 1.0 - view.overlap(&camera_from_reference.inverse()) <= SWING_SHARE {
        return 0.0;
    }
    let world_from_camera = reference.world_from_reference * camera_from_reference.inverse();
    let part = reference.anchor.and_then(|anchor| map.resolve(&anchor)).map(|(part, _)| part);
    let is_near =
        |pose: &Pose| (pose.translation.vector - world_from_camera.translation.vector).norm() < 0.5 * view.range;
    let near = part.into_iter().flat_map(|part| map.poses_in(part)).filter(is_near);
    view.unseen(near.chain([reference.world_from_reference]).map(|pose| pose.inv_mul(&world_from_camera)))
}

pub(crate) struct Selector<'a> {
    pub map: &'a LocalMap,
    pub frames: &'a Frames,
    pub references: &'a mut References,
    pub searcher: &'a mut Searcher,
    pub estimator: &'a Estimator,
    pub body: &'a BodyMask,
    /// As of the previous frame.
    pub state: State,
}

impl Selector<'_> {
    /// `found` is the current frame's alignment with the reference.
    pub(crate) fn choose(&mut self, found: Option<&Alignment>) -> Option<Switch> {
        match found {
            Some(_) if self.shows_new_ground() => self.promote_previous(found),
            Some(alignment)
                if !self.shows_more() && self.serves(&alignment.target_from_source.inverse(), alignment.fit) =>
            {
                None
            }
            Some(alignment) => self.revisit(alignment).or_else(|| self.promote_previous(found)),
            None => self.promote_previous(None),
        }
    }

    /// Whether the previous frame shows enough that no keyframe does. The far end of a swing counts for more than
    /// a view on the way: nothing later will cover it.
    pub(crate) fn shows_new_ground(&self) -> bool {
        let (now, before) = (self.frames.current.unseen, self.frames.previous.unseen);
        !self.map.is_full() && (now > NEW_SHARE || (before > SWING_SHARE && now < before))
    }

    /// Whether the light or the depth has come back, which the reference lacks.
    fn shows_more(&self) -> bool {
        let (Frames { current, previous, .. }, reference) = (self.frames, &self.references.active.template);
        let has_depth_again = !reference.sample.has_depth() && previous.sample.share_of_view(|_| true) > DEPTH_IS_BACK;
        (current.pyramid.lit && !reference.pyramid.lit) || has_depth_again
    }

    /// Whether the reference still serves for the current frame.
    pub(crate) fn serves(&self, reference_from_camera: &Pose, fit: Fit) -> bool {
        let (Some(reference), current) = (self.references.pose, &self.frames.current) else { return false };
        // A reference that leaves the pose loose is given up sooner: the next view may have more to hold on to.
        let limit = reference.novelty_limit * if fit == Fit::Full { 1.0 } else { 0.5 };
        let is_outdated = reference.keyframe().is_some_and(|keyframe| self.map.is_outdated(keyframe));
        !is_outdated && novelty(&current.sample, reference_from_camera) <= limit
    }

    /// Loads the stored keyframe that best serves the current frame into the spare, if one serves well.
    pub(crate) fn recall(&mut self, world_from_camera: &Pose) -> Option<ReferencePose> {
        let (own, current, map) = (self.references.pose?, &self.frames.current, self.map);
        let limit = |keyframe: KeyframeId| if map.age_of(keyframe) > RECENT { OLD_NOVELTY_LIMIT } else { 1.0 };
        let others = map
            .stored_in(map.resolve(&own.anchor?)?.0)
            .filter(|p| Some(p.keyframe) != own.keyframe() && !map.is_outdated(p.keyframe));
        let scored = others
            .map(|p| (novelty(&current.sample, &p.part_from_camera.inv_mul(world_from_camera)) / limit(p.keyframe), p));
        let (_, best) = scored.filter(|(score, _)| *score < SERVES_WELL).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let keyframe =
            map.load(best.keyframe).filter(|keyframe| !current.pyramid.lit || !keyframe.view.luma.is_empty())?;
        self.references.spare.recall(&keyframe, self.body);
        Some(ReferencePose {
            anchor: Some(Anchor::at(best.keyframe)),
            world_from_reference: best.part_from_camera,
            time: keyframe.time,
            novelty_limit: limit(best.keyframe),
        })
    }

    /// An old keyframe that sees this view where the map says that it should.
    fn revisit(&mut self, found: &Alignment) -> Option<Switch> {
        let world_from_camera = self.references.pose?.world_from_reference * found.target_from_source.inverse();
        let old = self.recall(&world_from_camera)?;
        let guess = world_from_camera.inv_mul(&old.world_from_reference);
        let alignment = self.searcher.aligner.align(&Request {
            motion: found.motion,
            prior: self.estimator.belief().is_inertial().then(|| self.searcher.prior(isotropic(0.0, SAME_PLACE / 3.0))),
            ..Request::new(&self.references.spare.template, &self.frames.current.pyramid, guess, Search::Narrow)
        });
        let is_sound = alignment.fit >= found.fit && (found.is_doubtful() || !alignment.is_doubtful());
        let is_near = pose::displacement(&alignment.target_from_source, &guess, 1.0) < SAME_PLACE;
        (is_sound && is_near).then_some(Switch::Recalled(old, alignment))
    }

    /// The previous frame, if the current one can be aligned with it. After a loss, it starts a new part.
    fn promote_previous(&mut self, found: Option<&Alignment>) -> Option<Switch> {
        let (previous, reference) = (&self.frames.previous, self.references.pose);
        if !previous.is_usable() || previous.is_reference {
            return None;
        }
        let (before, now, seconds) = (self.estimator.previous(), self.estimator.belief(), self.frames.interval());
        let mut motion = previous.motion;
        let mut source_from_camera = before.world_from_camera().inv_mul(now.world_from_camera());
        if let (Some(found), Some(reference)) = (found, reference) {
            source_from_camera = previous
                .world_from_camera
                .inv_mul(&(reference.world_from_reference * found.target_from_source.inverse()));
            if !now.is_inertial() {
                motion.velocity = (motion.velocity + found.motion.velocity) / 2.0;
            }
        }
        let (covariance, gate) = (now.step_covariance(seconds), self.estimator.consistency.sudden);
        let basis = match self.state {
            _ if now.is_inertial() => Basis::Inertial(covariance, gate),
            State::Visual(_) => Basis::Previous(Pose::identity(), seconds),
            _ => Basis::Adjacent,
        };
        // Two frames in a row cannot be a false loop, so they may correct a velocity that is far adrift.
        let is_adrift = now.is_adrift();
        let is_allowed = |alignment: &Alignment| {
            is_adrift
                && gate.excess(&observation(alignment, &Pose::identity()), &source_from_camera, &covariance) <= 1.0
        };
        self.find_foreground(previous);
        self.references.start_spare(previous, &motion, self.body);
        // With no IMU, nothing could ever tell the size of a scene that is seen afresh and has no depth.
        if !self.references.spare.template.has_scale() && !now.is_inertial() && !self.state.is_visual() {
            return None;
        }
        match self.searcher.align(
            &self.references.spare,
            &self.frames.current,
            &Expectation { source_from_camera, basis },
        )? {
            Found { alignment, is_expected } if is_expected || is_allowed(&alignment) => {
                Some(Switch::Promoted(self.origin_of_previous(alignment.fit)?, alignment))
            }
            Found { alignment, .. } => found.is_none().then_some(Switch::Disputed(alignment)),
        }
    }

    /// How the previous frame would hang on the map. None if it would have to start a part, and cannot.
    fn origin_of_previous(&self, fit: Fit) -> Option<Origin> {
        let (reference, belief) = (self.references.pose, self.estimator.previous());
        let is_reckoned = belief.is_reckoned() && !self.state.is_visual() && belief.position_sigma() < WORST_RECKONING;
        let parent = reference.and_then(|reference| reference.anchor_of(&self.frames.previous.world_from_camera));
        let is_adjacent = reference.and_then(|reference| reference.keyframe()).is_some();
        match parent.filter(|_| self.state.is_visual() || is_reckoned) {
            Some(parent) if !is_adjacent => Some(Origin::Reckoned(parent, UNMAPPED_WAY)),
            Some(parent) if is_reckoned => {
                let (turn, shift) = pose::halves(
                    &(belief.pose_covariance().diagonal() * self.estimator.consistency.gradual.inflation()),
                );
                let widened = |variance: f64, best: f64| best + RECKONING_MARGIN * variance.max(0.0).sqrt();
                Some(Origin::Reckoned(
                    parent,
                    (widened(turn.max(), BEST_RECKONING.0), widened(shift.max(), BEST_RECKONING.1)),
                ))
            }
            Some(parent) => Some(Origin::Tracked(parent)),
            None => (self.state.has_pose() || fit == Fit::Full).then_some(Origin::Unknown),
        }
    }

    fn find_foreground(&mut self, view: &WorkingFrame) {
        let References { active, spare, pose, .. } = self.references;
        match pose.filter(|_| self.state.is_firm() || (self.state.has_pose() && self.estimator.belief().is_inertial()))
        {
            Some(pose) => {
                let reference_from_view = pose.world_from_reference.inv_mul(&view.world_from_camera);
                spare.foreground.find_newcomers(&view.pyramid, view.time, &active.foreground, &reference_from_view);
            }
            None => spare.foreground.clear(&view.pyramid, view.time),
        }
    }
}
