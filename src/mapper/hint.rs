//! A person's guess at where the camera is. It says where to look, and chooses between places that look alike, but it
//! confirms nothing: the images must still agree, and the verifier must still be convinced.

use super::builder::MapBuilder;
use super::linking::{Added, VICINITY};
use nalgebra::Vector3;
use voxroam_align::Search;
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{FramePose, KeyframeId, Placement};
use voxroam_places::Candidate;

/// A place fits within three deviations, but within no fewer metres than this and no more than that.
const RADIUS: (f64, f64) = (1.0, 5.0);
/// And within this many radians.
const TURN: f64 = 0.8;
/// The keyframes for which a hint holds, after which drift has spoilt it.
const LIFE: u32 = 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Hint {
    /// Its height is ignored, since people point at a plan.
    pub map_from_camera: Pose,
    pub up: Vector3<f64>,
    /// Metres.
    pub sigma: f64,
}

/// A hint that has been tied to a keyframe, so that it moves on with the camera.
#[derive(Clone, Copy)]
pub(super) struct Anchored {
    keyframe: KeyframeId,
    /// For that keyframe's camera.
    hint: Hint,
    keyframes_left: u32,
}

impl Hint {
    fn radius(&self) -> f64 {
        (3.0 * self.sigma).clamp(RADIUS.0, RADIUS.1)
    }

    /// The way from the hint to a pose: along the floor, and upwards.
    fn way_to(&self, pose: &Pose) -> (f64, Vector3<f64>) {
        let way = pose.translation.vector - self.map_from_camera.translation.vector;
        let rise = self.up * way.dot(&self.up);
        ((way - rise).norm(), rise)
    }

    fn fits(&self, pose: &Pose) -> bool {
        self.way_to(pose).0 <= self.radius() && pose::log(&self.map_from_camera.inv_mul(pose).rotation).norm() <= TURN
    }
}

impl MapBuilder {
    /// Looks where a hint says that the newest keyframe is: as the hint comes, and with each new keyframe.
    pub(super) fn follow_hint(&mut self, new: Option<&Added>, frames: &[FramePose]) -> Result<()> {
        let given = frames.last().and_then(|frame| {
            let hint = self.guidance.shared.take_hint()?;
            let map_from_camera = hint.map_from_camera * frame.anchor.keyframe_from_camera.inverse();
            Some(Anchored {
                keyframe: frame.anchor.keyframe,
                hint: Hint { map_from_camera, ..hint },
                keyframes_left: LIFE,
            })
        });
        if given.is_none() && new.is_none() {
            return Ok(());
        }
        let (anchored, earlier) = (given.or(self.guidance.hint), self.guidance.newest.take());
        self.guidance.hint =
            anchored.and_then(|it| Some(Anchored { keyframes_left: it.keyframes_left.checked_sub(1)?, ..it }));
        let outcome =
            anchored.zip(new.or(earlier.as_ref())).and_then(|(anchored, added)| self.look_at_hint(&anchored, added));
        self.guidance.newest = earlier;
        outcome.unwrap_or(Ok(()))
    }

    /// None if the hint has nothing to say about this keyframe.
    fn look_at_hint(&mut self, anchored: &Anchored, added: &Added) -> Option<Result<()>> {
        let (own, part) = (self.graph.placement(added.id).filter(|_| !added.is_given)?, self.main_part()?);
        let anchor = self.graph.placement(anchored.keyframe).filter(|anchor| anchor.part == own.part)?;
        // From here on, all is in the solver's frame.
        let part_from_map = self.graph.map_from_part(part).unwrap_or_default().inverse();
        let expected =
            part_from_map * anchored.hint.map_from_camera * anchor.part_from_camera.inv_mul(&own.part_from_camera);
        let hint = Hint { map_from_camera: expected, up: part_from_map * anchored.hint.up, ..anchored.hint };
        if own.part == part && hint.fits(&own.part_from_camera) {
            return None;
        }
        let mut is_known = self.graph.vicinity(added.id, VICINITY);
        let reach = hint.radius() + self.places.range();
        let is_near = |old: &Placement| {
            old.part == part && !is_known.contains(old.keyframe) && hint.way_to(&old.part_from_camera).0 < reach
        };
        let olds: Vec<_> = self.graph.placements().filter(is_near).collect();
        let place = |keyframe| olds.iter().find(|old| old.keyframe == keyframe);

        let mut candidates =
            self.places.alike(&added.features, &added.ferns, true, |keyframe| place(keyframe).is_some());
        candidates
            .retain(|found| place(found.keyframe).is_some_and(|old| hint.fits(&(old.part_from_camera * found.guess))));
        let (_, rise) = olds.iter().map(|old| hint.way_to(&old.part_from_camera)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let guessed = Placement { part, part_from_camera: Pose::from(rise) * expected, ..own };
        let near = self.places.near(&guessed, olds.iter().copied());
        candidates.extend(near.into_iter().map(|candidate| Candidate { search: Search::Wide, ..candidate }));
        candidates.retain(|candidate| !self.verifier.has_claim([candidate.keyframe, added.id]));
        let outcome = self.try_loops(added, &candidates, &mut is_known);
        let own = self.graph.placement(added.id)?;
        self.verifier.favour(&self.graph, &own, part, |pose| hint.fits(pose));
        Some(outcome)
    }
}
