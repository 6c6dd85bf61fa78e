//! The map as tracking has it, for the threads that ask about it.

use super::builder::MapFrame;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{BodyMask, KeyframeId, Placement, Snapshot};
use voxroam_store::{Archive, MapState};
use voxroam_volume::{SpatialIndex, position};

#[derive(Clone)]
pub(super) struct PostedMap {
    pub snapshot: Arc<Snapshot>,
    pub frame: MapFrame,
    pub body: BodyMask,
    /// The keyframe that the snapshot's last frame was tracked from.
    pub reference: Option<KeyframeId>,
    /// The newest frame's time, and its pose in the map if the images gave it one.
    pub camera: Option<(Time, Pose)>,
}

pub(super) struct Posted {
    /// Locked only to copy, so that tracking never waits. None while the map is empty.
    map: Mutex<Option<PostedMap>>,
    /// Every keyframe as the log has it, by rising number. A snapshot of a large map has only some.
    logged: Mutex<Vec<Placement>>,
    /// Their numbers, by where they are. It is locked after `logged`.
    cameras: Mutex<SpatialIndex>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Posted {
    pub(super) fn new(state: &MapState) -> Self {
        let posted = Self { map: Mutex::default(), logged: Mutex::default(), cameras: Mutex::default() };
        state.placements().for_each(|placement| posted.place([&placement]));
        posted
    }

    pub(super) fn set(&self, map: Option<PostedMap>) {
        *lock(&self.map) = map;
    }

    pub(super) fn get(&self) -> Option<PostedMap> {
        lock(&self.map).clone()
    }

    /// Notes placements that are being logged.
    pub(super) fn place<'a>(&self, moved: impl IntoIterator<Item = &'a Placement>) {
        let (mut logged, mut cameras) = (lock(&self.logged), lock(&self.cameras));
        for placement in moved {
            let found = logged.binary_search_by_key(&placement.keyframe, |own| own.keyframe);
            let was = found.ok().map(|index| position(&logged[index].part_from_camera));
            cameras.put(placement.keyframe.0, was, position(&placement.part_from_camera));
            match found {
                Ok(index) => logged[index] = *placement,
                Err(index) => logged.insert(index, *placement),
            }
        }
    }

    /// Drops keyframes, which come by rising number.
    pub(super) fn forget(&self, keyframes: &[KeyframeId]) {
        let (mut logged, mut cameras) = (lock(&self.logged), lock(&self.cameras));
        let gone = logged.extract_if(.., |own| keyframes.binary_search(&own.keyframe).is_ok());
        gone.for_each(|own| cameras.remove(own.keyframe.0, position(&own.part_from_camera)));
    }

    /// Those of these keyframes that the log has in the main part, each with its `map_from_camera`. Those that the
    /// snapshot has are where it says, as the camera is, and any that are newer than it are left out.
    pub(super) fn poses(
        &self,
        ids: impl IntoIterator<Item = KeyframeId>,
        map: &PostedMap,
        archive: &Archive,
    ) -> Vec<(KeyframeId, Pose)> {
        let (logged, snapshot) = (lock(&self.logged), &map.snapshot);
        let (newest, map_from_part) =
            (snapshot.placements.last().map(|last| last.keyframe), map.frame.map_from_part.unwrap_or_default());
        let latest = |id: KeyframeId| {
            let logged = logged[logged.binary_search_by_key(&id, |own| own.keyframe).ok()?];
            let in_map = |own: Placement| Placement { part_from_camera: map_from_part * own.part_from_camera, ..own };
            Some(snapshot.placement(id).map_or(logged, in_map))
        };
        let known = ids.into_iter().filter(|id| Some(*id) <= newest && archive.contains(*id));
        let main = known.filter_map(latest).filter(|own| Some(own.part) == snapshot.main_part);
        main.map(|own| (own.keyframe, own.part_from_camera)).collect()
    }

    /// The keyframes within `radius` of a pose, and some more.
    pub(super) fn round(&self, pose: &Pose, radius: f64) -> impl Iterator<Item = KeyframeId> + use<> {
        lock(&self.cameras).near(position(pose), radius).into_iter().map(KeyframeId)
    }

    /// The poses within `radius` of the camera, or else of the newest. If there are over `most`, the nearest.
    pub(super) fn poses_near(
        &self,
        map: &PostedMap,
        archive: &Archive,
        (radius, most): (f64, usize),
    ) -> Vec<(KeyframeId, Pose)> {
        let is_main = |own: &&Placement| Some(own.part) == map.snapshot.main_part;
        let newest = || lock(&self.logged).iter().rfind(is_main).map(|own| own.part_from_camera);
        let camera = map.camera.map(|(_, pose)| pose).or_else(newest).unwrap_or_default();
        let (middle, mut poses) = (position(&camera), self.poses(self.round(&camera, radius), map, archive));
        poses.retain(|(_, pose)| position(pose).distance(middle) <= radius);
        poses.sort_by(|a, b| position(&a.1).distance(middle).total_cmp(&position(&b.1).distance(middle)));
        poses.truncate(most);
        poses.sort_unstable_by_key(|(id, _)| *id);
        poses
    }
}
