//! Where all keyframes are now: the only thing that the live volume holds of the whole map.

use crate::grid::position;
use crate::spatial::SpatialIndex;
use glam::DVec3;
use std::collections::BTreeMap;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{self, KeyframeId, PartId, Placement};
use voxroam_store::ByKeyframe;

/// Memory for a keyframe: 72 bytes in the table, and its share of the spatial index.
const PLACEMENT_BYTES: usize = 88;

#[derive(Default)]
pub(super) struct Placements {
    table: ByKeyframe<Placement>,
    cameras: SpatialIndex,
    parts: BTreeMap<PartId, usize>,
    main: Option<PartId>,
}

impl Placements {
    /// Returns whether another part has become the main one.
    pub(super) fn extend(&mut self, placements: impl Iterator<Item = Placement>) -> bool {
        for new in placements {
            let old = self.table.insert(new.keyframe, new);
            let was = old.map(|old| position(&old.part_from_camera));
            self.cameras.put(new.keyframe.0, was, position(&new.part_from_camera));
            *self.parts.entry(new.part).or_default() += 1;
            if let Some(count) = old.and_then(|old| self.parts.get_mut(&old.part)) {
                *count -= 1;
            }
        }
        self.parts.retain(|_, count| *count > 0);
        let main = model::main_part(self.parts.iter().map(|(part, count)| (*part, *count)));
        std::mem::replace(&mut self.main, main) != main
    }

    pub(super) fn remove(&mut self, id: KeyframeId) {
        if let Some(old) = self.table.remove(&id) {
            self.cameras.remove(id.0, position(&old.part_from_camera));
            self.parts.entry(old.part).and_modify(|count| *count -= 1);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.table.len() * PLACEMENT_BYTES
    }

    /// How many keyframes the main part has.
    pub(super) fn count(&self) -> usize {
        self.main.map_or(0, |main| self.parts[&main])
    }

    pub(super) fn is_in_another_part(&self, id: KeyframeId) -> bool {
        self.table.get(&id).is_some_and(|placement| Some(placement.part) != self.main)
    }

    /// Where a keyframe of the main part is.
    pub(super) fn pose(&self, id: KeyframeId) -> Option<&Pose> {
        self.table.get(&id).filter(|p| Some(p.part) == self.main).map(|p| &p.part_from_camera)
    }

    /// The main part's keyframes, rising.
    pub(super) fn all(&self) -> impl DoubleEndedIterator<Item = &Placement> {
        self.table.values().filter(|placement| Some(placement.part) == self.main)
    }

    /// Those of them whose camera is within `radius` of a place.
    pub(super) fn near(&self, place: DVec3, radius: f64) -> impl DoubleEndedIterator<Item = (KeyframeId, &Pose)> {
        let found = self.cameras.near(place, radius).into_iter().map(KeyframeId);
        let posed = found.filter_map(|id| Some((id, self.pose(id)?)));
        posed.filter(move |(_, pose)| position(pose).distance(place) <= radius)
    }
}
