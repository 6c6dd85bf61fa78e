//! When the reference changes, and to what. Keyframes are made for new or changed views, never for time alone.

use super::motion::Belief;
use super::{Mooring, Shot, Tracker};
use voxroam_align::{Alignment, Fit, Outlook, Request, Search};
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{Anchor, Edge, EdgeKind, Keyframe, KeyframeId, Origin, TrackingState};

/// A view is new once this share of it is outside the reference, or the camera has moved by
/// [`NEW_BASELINE`] of the scene's distance.
const NEW_SHARE: f64 = 0.25;
const NEW_BASELINE: f64 = 0.22;
/// At the far end of a swing, this share of a view that no keyframe has is worth one.
const SWING_SHARE: f64 = 0.08;
/// An old keyframe serves for views this many times newer than a fresh one does. Without that slack, every
/// lap of a known room would add keyframes between the old ones.
const OLD_PATIENCE: f64 = 1.5;
/// An old keyframe is only taken up within this share of its patience, or it would be left again at once.
const SERVES_WELL: f64 = 0.9;
/// The newest keyframes get no slack, or the camera would never leave them behind.
const RECENT: u32 = 5;
/// An old keyframe that puts the camera further than this from where it was, in metres, is a loop to be verified.
const SAME_PLACE: f64 = 0.06;

/// How new a view is to a reference: 1 at the point where it is worth a keyframe.
pub(crate) fn novelty(view: &Outlook, reference_from_view: &Pose) -> f64 {
    let baseline = reference_from_view.translation.vector.norm() / (NEW_BASELINE * view.range);
    if baseline > OLD_PATIENCE { baseline } else { baseline.max((1.0 - view.overlap(reference_from_view)) / NEW_SHARE) }
}

impl Tracker {
    pub(crate) fn needs_another_reference(&self, alignment: &Alignment) -> bool {
        // A reference that leaves the pose loose is given up sooner: the next view may have more to hold on to.
        let patience =
            self.mooring.map_or(1.0, |mooring| mooring.patience) * if alignment.fit == Fit::Full { 1.0 } else { 0.5 };
        let has_lit_up = self.current.pyramid.lit && !self.reference.template.pyramid.lit;
        has_lit_up
            || self.is_outdated()
            || novelty(&self.current.outlook, &alignment.target_from_source.inverse()) > patience
    }

    /// Whether the previous frame shows enough that no keyframe does. The far end of a swing counts for more than
    /// a view on the way: nothing later will cover it.
    pub(crate) fn has_fresh_ground(&mut self, camera_from_reference: &Pose) -> bool {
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
    pub(crate) fn recall(&mut self, world_from_camera: &Pose) -> Option<Mooring> {
        let own = self.mooring?;
        let part = self.resolve(&own.anchor?)?.0;
        let patience =
            |keyframe: KeyframeId| if keyframe.0 + RECENT < self.next_keyframe.0 { OLD_PATIENCE } else { 1.0 };
        let others =
            self.snapshot.placements.iter().filter(|p| {
                p.part == part && Some(p.keyframe) != own.keyframe() && !self.outdated.contains(&p.keyframe)
            });
        let scored = others.map(|p| {
            (novelty(&self.current.outlook, &p.part_from_camera.inv_mul(world_from_camera)) / patience(p.keyframe), p)
        });
        let (_, best) = scored.filter(|(score, _)| *score < SERVES_WELL).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let keyframe = self
            .keyframes
            .load(best.keyframe)
            .filter(|keyframe| !self.current.pyramid.lit || !keyframe.view.luma.is_empty())?;
        self.spare.recall(&keyframe.view);
        let anchor = Anchor::at(best.keyframe);
        Some(Mooring {
            anchor: Some(anchor),
            world_from_reference: best.part_from_camera,
            time: keyframe.time,
            patience: patience(best.keyframe),
        })
    }

    /// Goes back to an old keyframe, if one sees this view where the map says that it should.
    pub(crate) fn revisit(&mut self, found: &Alignment, predicted: &mut Belief) -> Option<Alignment> {
        let world_from_camera = self.mooring?.world_from_reference * found.target_from_source.inverse();
        let mooring = self.recall(&world_from_camera)?;
        let guess = world_from_camera.inv_mul(&mooring.world_from_reference);
        let request = Request {
            sweep: found.sweep,
            ..Request::new(&self.spare.template, &self.current.pyramid, guess, Search::Narrow)
        };
        let alignment = self.aligner.align(&request);
        let is_sound = alignment.fit >= found.fit && (found.is_doubtful() || !alignment.is_doubtful());
        let is_near = pose::displacement(&alignment.target_from_source, &guess, 1.0) < SAME_PLACE;
        if !(is_sound && is_near) {
            return None;
        }
        let new_from_old =
            mooring.world_from_reference * alignment.target_from_source.inverse() * world_from_camera.inverse();
        if let (Some(target), Some(source), Fit::Full) = (mooring.keyframe(), self.mooring?.keyframe(), found.fit) {
            let constraint = alignment.through(found);
            self.journal.add_crossing(Edge { target, source, kind: EdgeKind::Loop, constraint });
        }
        self.rebase(&new_from_old);
        predicted.rebase(&new_from_old);
        self.switch_to_spare(mooring);
        Some(alignment)
    }

    /// Makes the previous frame the reference, if the current one can be aligned with it. After a loss, that
    /// starts a new part. `found` is the alignment with the old reference.
    pub(crate) fn promote_previous(&mut self, found: Option<&Alignment>, predicted: &mut Belief) -> Option<Alignment> {
        if !self.previous.outlook.is_usable() || self.previous.is_reference {
            return None;
        }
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
        let Shot { time, world_from_camera, state, .. } = self.previous;
        let alignment = self.align_with(true, &world_from_camera, &guess)?;
        let parent = self.mooring.and_then(|mooring| mooring.anchor_of(&world_from_camera));
        let is_adjacent = self.mooring.and_then(|mooring| mooring.keyframe()).is_some();
        let is_continuous = self.previous.is_seen() || state == TrackingState::InertialOnly;
        let origin = match parent.filter(|_| is_continuous) {
            Some(parent) if self.previous.is_seen() && is_adjacent => Origin::Tracked(parent),
            Some(parent) => Origin::Reckoned(parent),
            None if is_continuous || alignment.fit == Fit::Full => Origin::Unknown,
            None => return None,
        };
        if let Some(anchor) = self.open_keyframe(time, origin, world_from_camera, state == TrackingState::Tracking) {
            self.journal.smooth_carried(time, &anchor, &world_from_camera);
            if !is_continuous {
                self.journal.add_frame(time, TrackingState::Tracking, anchor, None);
            }
        }
        if state == TrackingState::Lost {
            self.odometry.reset();
        }
        if !is_continuous {
            self.previous.state = TrackingState::Tracking;
        }
        if matches!(origin, Origin::Unknown) {
            self.remoor();
            predicted.rebase(&(self.previous.world_from_camera * world_from_camera.inverse()));
        }
        Some(alignment)
    }

    /// Makes the spare the reference, and a keyframe too if the map may grow. Returns its anchor.
    pub(crate) fn open_keyframe(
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
            Origin::Given(_) => self.mooring.and_then(|mooring| mooring.anchor_of(&world_from_reference)),
            Origin::Unknown => None,
        };
        self.switch_to_spare(Mooring { anchor, world_from_reference, time, patience: 1.0 });
        if let Some(anchor) = anchor.filter(|_| may_grow) {
            self.draft = Some((id, origin));
            self.unplaced.push((id, origin));
            self.next_keyframe = KeyframeId(id.0 + 1);
            self.journal.add_keyframe(time, anchor, is_firm);
        }
        anchor
    }

    pub(crate) fn switch_to_spare(&mut self, mooring: Mooring) {
        if self.draft.is_some() {
            self.seal();
        }
        std::mem::swap(&mut self.reference, &mut self.spare);
        self.mooring = Some(mooring);
        self.current.unseen = 0.0;
    }

    /// Ends the open batch. The reference, if it was a draft, is now a keyframe and absorbs no more.
    pub(crate) fn seal(&mut self) {
        let keyframe = self.draft.take().zip(self.mooring).map(|((id, origin), Mooring { time, .. })| {
            (Keyframe { id, time, view: self.reference.view(), features: Vec::new() }, origin)
        });
        self.journal.flush(keyframe);
    }
}
