//! Changes the reference view, and opens a keyframe for a new one.

use crate::Tracker;
use crate::reference::ReferencePose;
use crate::search::Found;
use crate::selection::{Selector, Switch};
use crate::state::{Quality, State};
use voxroam_align::{Alignment, Fit};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{Anchor, Edge, EdgeKind, Origin, TrackingState};

impl Tracker {
    pub(crate) fn measure_unseen(&mut self, camera_from_reference: &Pose) {
        if let Some(reference) = &self.references.pose {
            self.frames.current.unseen = crate::selection::unseen_share(
                &self.map,
                reference,
                &self.frames.current.sample,
                camera_from_reference,
            );
        }
    }

    /// `state` is that of the previous frame.
    pub(crate) fn selector(&mut self, state: State) -> Selector<'_> {
        let Self { map, frames, references, searcher, estimator, camera_fixed, .. } = self;
        Selector { map, frames, references, searcher, estimator, body: camera_fixed.body(), state }
    }

    /// Changes the reference if need be. Returns the frame's best alignment, and where its source is.
    /// `state` is that of the previous frame. `is_placed` says that the estimator has taken this frame in already.
    pub(crate) fn select_reference(
        &mut self,
        found: Option<Found>,
        state: State,
        is_placed: bool,
    ) -> Option<(Found, Pose)> {
        if !self.frames.current.is_usable() {
            return None;
        }
        let (expected, before) = (found.and_then(Found::expected), self.reference_time());
        expected.inspect(|found| self.measure_unseen(&found.target_from_source));
        let alignment = match self.selector(state).choose(expected.as_ref()) {
            Some(Switch::Recalled(old, alignment)) => self.return_to(old, &alignment, &expected?).map(|()| alignment),
            Some(Switch::Promoted(origin, alignment)) => {
                self.promote_previous(origin, state.is_firm(), is_placed);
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
        if self.reference_time() != before {
            self.estimator.change_reference();
        }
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
    fn promote_previous(&mut self, origin: Origin, is_firm: bool, is_placed: bool) {
        let (time, world_from_camera) = (self.frames.previous.time, self.frames.previous.world_from_camera);
        if let Some(anchor) = self.open_keyframe(time, origin, world_from_camera, is_firm) {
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
        } else if (!is_firm && !is_placed) || !self.references.spare.template.landmarks.is_empty() {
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

    /// Makes the spare the reference, and a keyframe too if the map may grow. Returns its anchor.
    pub(crate) fn open_keyframe(
        &mut self,
        time: Time,
        origin: Origin,
        world_from_reference: Pose,
        is_firm: bool,
    ) -> Option<Anchor> {
        let id = (!self.batcher.is_congested() && self.map.takes_keyframe(time, &origin))
            .then(|| self.map.add_keyframe(origin));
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

    pub(crate) fn leave_reference(&mut self) {
        if self.references.is_draft() {
            self.end_batch();
        }
        self.frames.current.unseen = 0.0;
    }
}
