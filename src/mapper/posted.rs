//! The map as tracking has it, for the threads that ask about it.

use super::builder::MapFrame;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{BodyMask, KeyframeId, Placement, Snapshot};
use voxroam_store::{Archive, MapState};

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
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Posted {
    pub(super) fn new(state: &MapState) -> Self {
        Self { map: Mutex::default(), logged: Mutex::new(state.placements().collect()) }
    }

    pub(super) fn set(&self, map: Option<PostedMap>) {
        *lock(&self.map) = map;
    }

    pub(super) fn get(&self) -> Option<PostedMap> {
        lock(&self.map).clone()
    }

    /// Notes placements that are being logged.
    pub(super) fn place(&self, moved: &[Placement]) {
        let mut logged = lock(&self.logged);
        for placement in moved {
            match logged.binary_search_by_key(&placement.keyframe, |own| own.keyframe) {
                Ok(index) => logged[index] = *placement,
                Err(index) => logged.insert(index, *placement),
            }
        }
    }

    /// The main part's keyframes that the log has, each with its `map_from_camera`, by rising number. Those that the
    /// snapshot has are where it says, as the camera is, and any that are newer than it are left out.
    pub(super) fn poses(&self, map: &PostedMap, archive: &Archive) -> Vec<(KeyframeId, Pose)> {
        let (snapshot, map_from_part) = (&map.snapshot, map.frame.map_from_part.unwrap_or_default());
        let newest = snapshot.placements.last().map(|last| last.keyframe);
        let latest = |logged: &Placement| match snapshot.placement(logged.keyframe) {
            Some(own) => Placement { part_from_camera: map_from_part * own.part_from_camera, ..own },
            None => *logged,
        };
        let logged = lock(&self.logged);
        let known = logged.iter().filter(|own| Some(own.keyframe) <= newest && archive.contains(own.keyframe));
        let main = known.map(latest).filter(|own| Some(own.part) == snapshot.main_part);
        main.map(|own| (own.keyframe, own.part_from_camera)).collect()
    }
}
