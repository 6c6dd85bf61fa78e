//! Ties the reference to the map, and follows the map when the back end moves it.

use super::Tracker;
use std::sync::Arc;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{Anchor, KeyframeId, Origin, PartId, Snapshot};

/// Where the reference is.
#[derive(Clone, Copy)]
pub(crate) struct Mooring {
    /// The identity, unless the map could not grow when the reference was made. None if it was also lost then.
    pub anchor: Option<Anchor>,
    pub world_from_reference: Pose,
    /// When the reference was taken.
    pub time: Time,
    /// How new a view must be to need another reference; see [`super::keyframes::novelty`].
    pub patience: f64,
}

impl Mooring {
    /// A pose in the world, told from the reference's keyframe.
    pub(crate) fn anchor_of(&self, world_from_camera: &Pose) -> Option<Anchor> {
        Some(self.anchor?.then(&self.world_from_reference.inv_mul(world_from_camera)))
    }

    /// The keyframe that the reference is, if it is one.
    pub(crate) fn keyframe(&self) -> Option<KeyframeId> {
        self.anchor.filter(|anchor| anchor.keyframe_from_camera == Pose::identity()).map(|anchor| anchor.keyframe)
    }
}

impl Tracker {
    /// Takes on the back end's latest estimate.
    pub fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.unplaced.retain(|(id, _)| snapshot.placement(*id).is_none());
        self.snapshot = snapshot;
        self.remoor();
    }

    pub(crate) fn remoor(&mut self) {
        let place =
            self.mooring.and_then(|mooring| Some((self.resolve(&mooring.anchor?)?, mooring.world_from_reference)));
        let part = place.map(|((part, _), _)| part);
        self.is_level = part.is_some_and(|part| self.snapshot.level_parts.contains(&part));
        self.is_in_main_part = self.snapshot.main_part.is_none_or(|main| part == Some(main));
        self.rebase(&place.map_or(Pose::identity(), |((_, new), old)| new * old.inverse()));
    }

    /// An anchor's part and pose by the snapshot, through any keyframes that it does not have yet.
    pub(crate) fn resolve(&self, anchor: &Anchor) -> Option<(PartId, Pose)> {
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
    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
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
}
