//! The live drivable grid. It is brought up to date on the thread that asks for it, so it costs nothing until then.

use super::posted::{Posted, PostedMap};
use nalgebra::Vector3;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use voxroam_core::error::{Result, bail};
use voxroam_ground::{DrivableGrid, DriveLimits, LiveGrid, Views};
use voxroam_store::Archive;
use voxroam_volume::MIN_MEMORY;

/// The most that the grid takes, which holds a square of about 100 m.
const MOST_BYTES: usize = 64 << 20;
/// The cosine of 0.1°, within which the map's z is that of the solver.
const UPRIGHT: f64 = 0.999_998;

/// Divides what the budget has left between the volume and, once it has been asked for, the grid.
#[derive(Default)]
pub(super) struct GridShare {
    room: AtomicUsize,
    is_asked: AtomicBool,
}

impl GridShare {
    /// Notes the bytes that there are for both, and returns the volume's.
    pub(super) fn divide(&self, room: usize) -> usize {
        self.room.store(room, Relaxed);
        room - self.grid_bytes().filter(|_| self.is_asked.load(Relaxed)).unwrap_or(0)
    }

    fn grid_bytes(&self) -> Option<usize> {
        let spare = self.room.load(Relaxed).saturating_sub(MIN_MEMORY);
        (spare >= LiveGrid::LEAST_BYTES).then(|| (spare / 2).clamp(LiveGrid::LEAST_BYTES, MOST_BYTES))
    }
}

pub(super) struct Drivable {
    archive: Archive,
    limits: DriveLimits,
    share: Arc<GridShare>,
    grid: Mutex<Option<LiveGrid>>,
}

impl Drivable {
    pub(super) fn new(archive: Archive, limits: DriveLimits, share: Arc<GridShare>) -> Self {
        Self { archive, limits, share, grid: Mutex::default() }
    }

    pub(super) fn grid(&self, posted: &Posted, near: &voxroam_obstacles::Latest) -> Result<DrivableGrid> {
        let mut slot = self.grid.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(map) = posted.get() else {
            bail!(NotFound: "there is no drivable grid yet, since the map is empty");
        };
        // Taken out, so that it is let go if there is no room for it, or after a panic.
        let mut grid = slot.take().unwrap_or_else(|| LiveGrid::new(self.limits));
        let Some(memory) = self.share.grid_bytes() else {
            let least = LiveGrid::LEAST_BYTES >> 20;
            bail!(OutOfMemory: "the memory budget has no room for a drivable grid. Raise it by {least}M or more");
        };
        self.share.is_asked.store(true, Relaxed);
        let PostedMap { snapshot, frame, body, .. } = &map;
        let views = Views {
            archive: self.archive.clone(),
            poses: posted.poses_near(&map, &self.archive, LiveGrid::scope(memory)),
            z_is_up: snapshot.main_part.is_some_and(|part| snapshot.level_parts.contains(&part))
                && (frame.map_from_part.unwrap_or_default() * Vector3::z()).z > UPRIGHT,
            body: *body,
        };
        let answer = grid.update(&views, frame.id, near.get().as_deref(), memory);
        *slot = Some(grid);
        answer
    }
}

#[test]
fn the_volume_gives_the_grid_room_only_once_it_is_asked_for_and_keeps_its_own_minimum() {
    let share = GridShare::default();
    assert_eq!(share.divide(56 << 20), 56 << 20);
    share.is_asked.store(true, Relaxed);
    assert_eq!([20, 22, 56, 500].map(|room| share.divide(room << 20) >> 20), [20, 16, 36, 436]);
}
