//! The near field's memory: a sparse voxel grid in the odometry frame that rolls along with the robot.
//!
//! Only cells that have been hit are stored, each with the point that last hit it. One hit fills a cell. It is
//! emptied only after it has been seen through for several frames, and is kept for as long as it is out of sight.

use crate::CELL;
use crate::view::{Sight, View};
use glam::{Affine3A, Vec3, Vec3A};
use rustc_hash::FxHashMap;

/// About 240 m² of surface. When that is not enough, the farthest cells go.
pub(crate) const MOST_CELLS: usize = 24_000;
/// Metres from the camera within which points are remembered. Farther ones are noisier than a cell.
pub(crate) const REMEMBERED: f32 = 4.5;
/// Metres from the camera at which cells are forgotten.
const RADIUS: f32 = 7.0;
/// Seconds for which a cell must be seen through, and the most that one frame counts for.
const CLEARING_SECONDS: f32 = 0.4;
const LONGEST_FRAME: f32 = 0.1;
/// Pixels without a reading clear a cell this much more slowly, or a walker would leave a wall before an open sky.
const NO_READING_WEIGHT: f32 = 0.2;
/// Metres within which a missing reading may mean that the thing is too near to measure.
const NEAREST_DEPTH: f32 = 0.6;
/// A wire vanishes with distance. So a cell is cleared only from within this many times the range of its last hit,
/// plus [`NEAREST_DEPTH`].
const CLEARING_RANGE: f32 = 2.0;
const RECENT: usize = 512;

/// Where in the frame's image a point was seen, in 255ths of its width and height.
pub(crate) type ImagePlace = [u8; 2];

#[derive(Clone, Copy)]
struct Cell {
    point: Vec3,
    key: u32,
    /// Metres from the camera at the last hit.
    range: f32,
    /// Seconds for which it has been seen through since.
    missed: f32,
    /// Set if it was near enough to have been the robot itself.
    place: Option<ImagePlace>,
}

pub(crate) struct Cells {
    cells: Vec<Cell>,
    index: FxHashMap<u32, u32>,
    /// Shrinks from [`RADIUS`] while there is no room.
    radius: f32,
    /// The keys and numbers of some cells that this frame has hit. Neighbouring tiles mostly fall in one cell.
    recent: [(u32, u32); RECENT],
}

/// Ten bits an axis, which repeat only after 100 m.
#[inline(always)]
fn key_of(point: Vec3A) -> u32 {
    // Shifted to be positive, where truncation is the same as rounding down, and cheaper.
    let cell = (point * (1.0 / CELL) + 8192.0).as_ivec3() & 1023;
    (cell.x | cell.y << 10 | cell.z << 20) as u32
}

impl Cells {
    /// Metres from the origin within which [`key_of`] holds.
    pub const EXTENT: f32 = 500.0;

    pub fn new() -> Self {
        // A table that is at most half full never grows, however many entries come and go.
        let index = FxHashMap::with_capacity_and_hasher(2 * MOST_CELLS, Default::default());
        Self { cells: Vec::with_capacity(MOST_CELLS), index, radius: RADIUS, recent: [(u32::MAX, 0); RECENT] }
    }

    pub fn bytes(&self) -> usize {
        self.cells.capacity() * size_of::<Cell>() + (2 * MOST_CELLS).next_power_of_two() * (size_of::<[u32; 2]>() + 1)
    }

    pub fn clear(&mut self) {
        self.cells.clear();
        self.index.clear();
    }

    /// Moves every cell into another frame.
    pub fn transform(&mut self, new_from_old: &Affine3A) {
        self.index.clear();
        self.cells.retain_mut(|cell| {
            cell.point = new_from_old.transform_point3(cell.point);
            cell.key = key_of(cell.point.into());
            let number = self.index.len() as u32;
            *self.index.entry(cell.key).or_insert(number) == number
        });
    }

    #[inline(always)]
    pub fn hit(&mut self, point: Vec3A, range: f32, place: Option<ImagePlace>) {
        let cell = Cell { point: point.into(), key: key_of(point), range, missed: 0.0, place };
        let recent = &mut self.recent[(cell.key.wrapping_mul(0x9E37_79B1) >> 16) as usize % RECENT];
        if recent.0 == cell.key {
            let kept = &mut self.cells[recent.1 as usize];
            if range < kept.range {
                *kept = cell;
            }
        } else if let Some(&number) = self.index.get(&cell.key) {
            self.cells[number as usize] = cell;
            *recent = (cell.key, number);
        } else if self.cells.len() < MOST_CELLS && range < self.radius {
            *recent = (cell.key, self.cells.len() as u32);
            self.index.insert(recent.0, recent.1);
            self.cells.push(cell);
        }
    }

    /// Weighs every cell against `view`, which stands for so many seconds, and drops those that are too far away or
    /// that `is_body` has learnt to be the robot. The rest go to `occupied` or `vacated`, in the camera's frame.
    pub fn sweep(
        &mut self,
        camera_from_cells: &Affine3A,
        (view, seconds): (&View, f32),
        is_body: impl Fn(ImagePlace) -> bool,
        [occupied, vacated]: [&mut Vec<Vec3A>; 2],
    ) {
        let is_crowded = self.cells.len() > MOST_CELLS * 9 / 10;
        self.radius = if is_crowded { self.radius * 0.95 } else { RADIUS.min(self.radius * 1.01) };
        self.recent.fill((u32::MAX, 0));
        let (step, mut number) = (seconds.clamp(0.0, LONGEST_FRAME), 0);
        while let Some(cell) = self.cells.get_mut(number) {
            let point = camera_from_cells.transform_point3a(cell.point.into());
            let squared = point.length_squared();
            let mut is_kept = squared < self.radius * self.radius && !cell.place.is_some_and(&is_body);
            if cell.missed < CLEARING_SECONDS && squared < (CLEARING_RANGE * cell.range + NEAREST_DEPTH).powi(2) {
                match view.sight(point) {
                    Sight::SeenThrough => cell.missed += step,
                    Sight::NoReading if !view.is_blind && point.z > NEAREST_DEPTH => {
                        cell.missed += NO_READING_WEIGHT * step;
                        // It is no longer known to be there, but nor was it seen to leave.
                        is_kept &= cell.missed < CLEARING_SECONDS;
                    }
                    _ => {}
                }
            }
            let has_left = cell.missed >= CLEARING_SECONDS;
            if is_kept && !(has_left && is_crowded) {
                if has_left {
                    vacated.push(point)
                } else {
                    occupied.push(point)
                }
                number += 1;
            } else {
                self.index.remove(&self.cells.swap_remove(number).key);
                if let Some(moved) = self.cells.get(number) {
                    self.index.insert(moved.key, number as u32);
                }
            }
        }
    }
}
