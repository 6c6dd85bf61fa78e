//! The keyframes that a grid is made from.

use voxroam_core::error::Result;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{BodyMask, KeyframeId, PartId, View};
use voxroam_store::{Archive, MapReader};

/// Some keyframes of one part of a map.
#[derive(Clone)]
pub struct Views {
    pub archive: Archive,
    /// Each with its `map_from_camera`, by rising number.
    pub poses: Vec<(KeyframeId, Pose)>,
    /// Whether the map's z is known to be up.
    pub z_is_up: bool,
    pub body: BodyMask,
}

impl Views {
    /// All keyframes of a part of a stored map.
    pub fn of(map: &MapReader, part: Option<PartId>) -> Self {
        let state = map.state();
        let own = state.placements().filter(|placement| Some(placement.part) == part);
        Self {
            archive: map.archive(),
            poses: own.map(|placement| (placement.keyframe, placement.part_from_camera)).collect(),
            z_is_up: part.is_some_and(|part| state.level.contains(&part)),
            body: state.body_mask.unwrap_or_default(),
        }
    }

    /// Those whose pose passes a test.
    pub(crate) fn only(&self, keep: impl Fn(&Pose) -> bool) -> Self {
        let poses = self.poses.iter().filter(|(_, pose)| keep(pose)).copied().collect();
        Self { archive: self.archive.clone(), poses, ..*self }
    }

    pub(crate) fn pose(&self, id: KeyframeId) -> Option<&Pose> {
        self.poses.binary_search_by_key(&id, |(id, _)| *id).ok().map(|index| &self.poses[index].1)
    }

    /// A keyframe's depth, without the robot's own body.
    pub(crate) fn depth(&self, id: KeyframeId) -> Result<View> {
        let mut view = self.archive.depth(id)?;
        self.body.erase_near(&mut view.depth);
        Ok(view)
    }
}
