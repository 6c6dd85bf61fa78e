//! When the reference changes, and to what. Keyframes are made for new views, never for time alone.

use super::motion::Belief;
use super::{Mooring, Tracker};
use crate::align::{Alignment, Fit, Outlook, Request, Search};
use crate::geometry::{Pose, Time, pose};
use crate::model::{Anchor, Edge, EdgeKind, Keyframe, KeyframeId, Origin, PartId, Snapshot, TrackingState};
use nalgebra::Matrix6;
use std::sync::Arc;

/// A view is new once this share of it is outside the reference, or the camera has moved by
/// [`NEW_BASELINE`] of the scene's distance.
const NEW_SHARE: f64 = 0.25;
const NEW_BASELINE: f64 = 0.22;
/// At the far end of a swing, this share of a view that no keyframe has is worth one.
const SWING_SHARE: f64 = 0.08;
/// An old keyframe serves for views this many times newer than a fresh one does. Without that slack, every
/// lap of a known room would add keyframes between the old ones.
const OLD_PATIENCE: f64 = 1.5;
/// The newest keyframes get no slack, or the camera would never leave them behind.
const RECENT: u32 = 5;
/// An old keyframe that puts the camera further than this from where it was, in metres, is a loop to be verified.
const SAME_PLACE: f64 = 0.06;

/// How new a view is to a reference: 1 at the point where it is worth a keyframe.
pub(super) fn novelty(view: &Outlook, reference_from_view: &Pose) -> f64 {
    let baseline = reference_from_view.translation.vector.norm() / (NEW_BASELINE * view.range);
    if baseline > OLD_PATIENCE { baseline } else { baseline.max((1.0 - view.overlap(reference_from_view)) / NEW_SHARE) }
}

impl Tracker {
    /// Takes on the back end's latest estimate.
    pub(crate) fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.unplaced.retain(|(id, _)| snapshot.placement(*id).is_none());
        self.snapshot = snapshot;
        self.remoor();
    }

    fn remoor(&mut self) {
        let place =
            self.mooring.and_then(|mooring| Some((self.resolve(&mooring.anchor?)?, mooring.world_from_reference)));
        let part = place.map(|((part, _), _)| part);
        self.is_level = part.is_some_and(|part| self.snapshot.level_parts.contains(&part));
        self.is_in_main_part = self.snapshot.main_part.is_none_or(|main| part == Some(main));
        self.rebase(&place.map_or(Pose::identity(), |((_, new), old)| new * old.inverse()));
    }

    /// An anchor's part and pose by the snapshot, through any keyframes that it does not have yet.
    fn resolve(&self, anchor: &Anchor) -> Option<(PartId, Pose)> {
        let (part, part_from_keyframe) = match self.snapshot.placement(anchor.keyframe) {
            Some(placement) => (placement.part, placement.part_from_camera),
            None => match self.unplaced.iter().find(|(id, _)| *id == anchor.keyframe)?.1 {
                Origin::Unknown => (PartId(anchor.keyframe.0), Pose::identity()),
                Origin::Tracked(parent) | Origin::Reckoned(parent) => self.resolve(&parent)?,
                Origin::Given(pose) => (self.snapshot.main_part.unwrap_or_default(), pose),
            },
        };
        Some((part, part_from_keyframe * anchor.keyframe_from_camera))
    }

    /// Moves everything that is held in the world's frame, except the smooth pose.
    fn rebase(&mut self, new_from_old: &Pose) {
        let before = self.belief.world_from_camera;
        self.belief.rebase(new_from_old);
        self.odometry.absorb(&before, &self.belief.world_from_camera, self.is_level);
        self.journal.rebase(new_from_old);
        let reference = self.mooring.as_mut().map(|mooring| &mut mooring.world_from_reference);
        for pose in
            [&mut self.current.world_from_camera, &mut self.previous.world_from_camera].into_iter().chain(reference)
        {
            *pose = pose::normalised(new_from_old * *pose);
        }
    }

    pub(super) fn needs_another_reference(&self, alignment: &Alignment) -> bool {
        // A reference that leaves the pose loose is given up sooner: the next view may have more to hold on to.
        let patience =
            self.mooring.map_or(1.0, |mooring| mooring.patience) * if alignment.fit == Fit::Full { 1.0 } else { 0.5 };
        let has_lit_up = self.current.pyramid.lit && !self.reference.template.pyramid.lit;
        has_lit_up || novelty(&self.current.outlook, &alignment.target_from_source.inverse()) > patience
    }

    /// Whether the previous frame shows enough that no keyframe does. The far end of a swing counts for more than
    /// a view on the way: nothing later will cover it.
    pub(super) fn has_fresh_ground(&mut self, camera_from_reference: &Pose) -> bool {
        let (Some(mooring), view) = (self.mooring, &self.current.outlook) else { return false };
        let world_from_camera = mooring.world_from_reference * camera_from_reference.inverse();
        let part = mooring.anchor.and_then(|anchor| self.resolve(&anchor)).map(|(part, _)| part);
        let unplaced = self.unplaced.iter().filter_map(|(keyframe, _)| self.resolve(&Anchor::at(*keyframe)));
        let keyframes = self.snapshot.placements.iter().map(|p| (p.part, p.part_from_camera)).chain(unplaced);
        let near = keyframes.filter(|(own, pose)| {
            Some(*own) == part
                && (pose.translation.vector - world_from_camera.translation.vector).norm() < 0.5 * view.range
        });
        let others = near
            .map(|(_, pose)| pose)
            .chain([mooring.world_from_reference])
            .map(|pose| pose.inv_mul(&world_from_camera));
        let outside = 1.0 - view.overlap(&camera_from_reference.inverse());
        self.current.unseen = if outside > SWING_SHARE { view.unseen(others) } else { 0.0 };
        let (now, before) = (self.current.unseen, self.previous.unseen);
        !self.snapshot.is_full && (now > NEW_SHARE || (before > SWING_SHARE && now < before))
    }

    /// Loads the stored keyframe that best serves the current frame into the spare, if one serves well.
    fn recall(&mut self, world_from_camera: &Pose) -> Option<Mooring> {
        let own = self.mooring?.anchor?;
        let part = self.resolve(&own)?.0;
        let patience =
            |keyframe: KeyframeId| if keyframe.0 + RECENT < self.next_keyframe.0 { OLD_PATIENCE } else { 1.0 };
        let others =
            self.snapshot.placements.iter().filter(|p| {
                p.part == part && (p.keyframe != own.keyframe || own.keyframe_from_camera != Pose::identity())
            });
        let scored = others.map(|p| {
            (novelty(&self.current.outlook, &p.part_from_camera.inv_mul(world_from_camera)) / patience(p.keyframe), p)
        });
        let (_, best) = scored.filter(|(score, _)| *score < 0.9).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let keyframe = self
            .keyframes
            .load(best.keyframe)
            .filter(|keyframe| !self.current.pyramid.lit || !keyframe.view.luma.is_empty())?;
        self.spare.recall(&keyframe.view);
        let anchor = Anchor::at(best.keyframe);
        Some(Mooring {
            anchor: Some(anchor),
            world_from_reference: best.part_from_camera,
            patience: patience(best.keyframe),
        })
    }

    /// Goes back to an old keyframe, if one sees this view where the map says that it should.
    pub(super) fn revisit(&mut self, found: &Alignment, predicted: &mut Belief) -> Option<Alignment> {
        let world_from_camera = self.mooring?.world_from_reference * found.target_from_source.inverse();
        let mooring = self.recall(&world_from_camera)?;
        let guess = world_from_camera.inv_mul(&mooring.world_from_reference);
        let request = Request {
            sweep: found.sweep,
            ..Request::new(&self.spare.template, &self.current.pyramid, guess, Search::Narrow)
        };
        let alignment = self.aligner.align(&request);
        let is_sound = alignment.fit >= found.fit && (found.is_doubtful() || !alignment.is_doubtful());
        (is_sound && pose::displacement(&alignment.target_from_source, &guess, 1.0) < SAME_PLACE).then_some(())?;
        let new_from_old =
            mooring.world_from_reference * alignment.target_from_source.inverse() * world_from_camera.inverse();
        let ends = mooring.anchor.zip(self.mooring?.anchor.filter(|own| own.keyframe_from_camera == Pose::identity()));
        if let Some((target, source)) = ends.filter(|_| found.fit == Fit::Full) {
            let constraint = alignment.through(found);
            self.journal.add_crossing(Edge {
                target: target.keyframe,
                source: source.keyframe,
                kind: EdgeKind::Loop,
                constraint,
            });
        }
        self.rebase(&new_from_old);
        predicted.rebase(&new_from_old);
        self.switch_to_spare(mooring);
        Some(alignment)
    }

    /// Makes the previous frame the reference, if the current one can be aligned with it. After a loss, that
    /// starts a new part. `found` is the alignment with the old reference.
    pub(super) fn promote_previous(&mut self, found: Option<&Alignment>, predicted: &mut Belief) -> Option<Alignment> {
        (self.previous.outlook.is_usable() && !self.previous.is_reference).then_some(())?;
        let (mut sweep, mut guess) = (self.previous.sweep, *predicted);
        if let (Some(found), Some(mooring)) = (found, self.mooring) {
            guess.world_from_camera = mooring.world_from_reference * found.target_from_source.inverse();
            if predicted.filter.is_none() {
                sweep.velocity = (sweep.velocity + found.sweep.velocity) / 2.0;
            }
        }
        match self.mooring.filter(|_| self.previous.state == TrackingState::Tracking) {
            Some(mooring) => {
                let reference_from_view = mooring.world_from_reference.inv_mul(&self.previous.world_from_camera);
                self.spare.intruders.find(
                    &self.previous.pyramid,
                    self.previous.time,
                    &self.reference.intruders,
                    &reference_from_view,
                );
            }
            None => self.spare.intruders.clear(&self.previous.pyramid),
        }
        self.spare.start(&self.previous.pyramid, &self.previous.chroma, &sweep);
        let alignment = self.align_with(true, &{ self.previous.world_from_camera }, &guess)?;
        let parent = self
            .mooring
            .and_then(|m| Some(m.anchor?.then(&m.world_from_reference.inv_mul(&self.previous.world_from_camera))));
        let is_adjacent =
            self.mooring.and_then(|mooring| mooring.anchor).is_some_and(|a| a.keyframe_from_camera == Pose::identity());
        let is_continuous = self.previous.is_seen() || self.previous.state == TrackingState::InertialOnly;
        let origin = match parent.filter(|_| is_continuous) {
            Some(parent) if self.previous.is_seen() && is_adjacent => Origin::Tracked(parent),
            Some(parent) => Origin::Reckoned(parent),
            None if is_continuous || alignment.fit == Fit::Full => Origin::Unknown,
            None => return None,
        };
        let anchor = self.open_keyframe(
            self.previous.time,
            origin,
            self.previous.world_from_camera,
            self.previous.state == TrackingState::Tracking,
        );
        if let Some(anchor) = anchor {
            self.journal.smooth_carried(self.previous.time, &anchor, &self.previous.world_from_camera);
        }
        if !is_continuous {
            anchor
                .into_iter()
                .for_each(|anchor| self.journal.add_frame(self.previous.time, TrackingState::Tracking, anchor, None));
            if self.previous.state == TrackingState::Lost {
                self.odometry.reset();
            }
            self.previous.state = TrackingState::Tracking;
        }
        if matches!(origin, Origin::Unknown) {
            let before = self.previous.world_from_camera;
            self.remoor();
            predicted.rebase(&(self.previous.world_from_camera * before.inverse()));
        }
        Some(alignment)
    }

    /// Makes the spare the reference, and a keyframe too if the map may grow. Returns its anchor.
    fn open_keyframe(
        &mut self,
        time: Time,
        origin: Origin,
        world_from_reference: Pose,
        is_firm: bool,
    ) -> Option<Anchor> {
        let id = self.next_keyframe;
        let may_grow = !self.snapshot.is_full && !self.journal.is_congested();
        let anchor = match origin {
            _ if may_grow => Some(Anchor::at(id)),
            Origin::Tracked(parent) | Origin::Reckoned(parent) => Some(parent),
            Origin::Given(_) => {
                self.mooring.and_then(|m| Some(m.anchor?.then(&m.world_from_reference.inv_mul(&world_from_reference))))
            }
            Origin::Unknown => None,
        };
        self.switch_to_spare(Mooring { anchor, world_from_reference, patience: 1.0 });
        if let Some(anchor) = anchor.filter(|_| may_grow) {
            self.draft = Some((id, time, origin));
            self.unplaced.push((id, origin));
            self.next_keyframe = KeyframeId(id.0 + 1);
            self.journal.add_keyframe(time, anchor, is_firm);
        }
        anchor
    }

    fn switch_to_spare(&mut self, mooring: Mooring) {
        if self.draft.is_some() {
            self.seal();
        }
        std::mem::swap(&mut self.reference, &mut self.spare);
        (self.mooring, self.current.unseen) = (Some(mooring), 0.0);
    }

    /// Ends the open batch. The reference, if it was a draft, is now a keyframe and absorbs no more.
    pub(super) fn seal(&mut self) {
        let keyframe =
            |(id, time, origin)| (Keyframe { id, time, view: self.reference.view(), features: Vec::new() }, origin);
        self.journal.flush(self.draft.take().map(keyframe));
    }

    /// Files the current frame at a pose from the user.
    pub(super) fn follow_given(&mut self, world_from_camera: Pose) {
        let time = self.current.time;
        // The IMU has nothing to add to given poses.
        self.journal.drop_readings();
        let before = if self.previous.is_seen() { self.belief } else { Belief { world_from_camera, ..self.belief } };
        self.belief =
            Belief { time, ..before }.correct(&before, &world_from_camera, &(Matrix6::identity() * 1e6), true, None);
        (self.current.state, self.current.world_from_camera) = (TrackingState::Tracking, world_from_camera);
        self.current.sweep.velocity = self.belief.velocity;
        let is_new = |m: Mooring| {
            novelty(&self.current.outlook, &m.world_from_reference.inv_mul(&world_from_camera)) > m.patience
        };
        let is_new = self.mooring.is_none_or(|mooring| self.current.outlook.is_usable() && is_new(mooring));
        let is_fresh =
            self.mooring.is_some_and(|m| self.has_fresh_ground(&world_from_camera.inv_mul(&m.world_from_reference)));
        if is_new || is_fresh {
            if let Some(mooring) = (!is_fresh).then(|| self.recall(&world_from_camera)).flatten() {
                self.switch_to_spare(mooring);
            } else {
                self.spare.intruders.clear(&self.current.pyramid);
                self.spare.start(&self.current.pyramid, &self.current.chroma, &self.current.sweep);
                self.open_keyframe(time, Origin::Given(world_from_camera), world_from_camera, true);
                (self.current.is_reference, self.is_in_main_part) = (true, true);
            }
        }
        let Some(mooring) = self.mooring else { return };
        let reference_from_camera = mooring.world_from_reference.inv_mul(&world_from_camera);
        if self.draft.is_some() && !self.current.is_reference {
            self.reference.absorb(&self.current.pyramid, &reference_from_camera.inverse(), &self.current.sweep);
        }
        if let Some(anchor) = mooring.anchor {
            self.journal.add_frame(time, TrackingState::Tracking, anchor.then(&reference_from_camera), None);
        }
    }
}
