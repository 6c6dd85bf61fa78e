//! The near field's memory: a sparse voxel grid in the odometry frame that rolls along with the robot.
//!
//! Only cells that have been hit are stored, each with the point that last hit it. One hit fills a cell. It is
//! emptied only after it has been seen through for several frames, and is kept for as long as it is out of sight.
//!
//! Every frame goes through all the cells in any case. So they need no index: each looks itself up among that frame's
//! hits, which are few enough to stay in the cache.

use crate::CELL;
use crate::pool::TILES;
use crate::view::{Sight, View};
use glam::{Affine3A, Vec3, Vec3A};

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
/// The bits of a slot's number in the table of a frame's hits, which are at most one a tile.
const SLOT_BITS: u32 = (2 * TILES * TILES).next_power_of_two().ilog2();
const NO_HIT: u16 = u16::MAX;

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
    /// Shrinks from [`RADIUS`] while there is no room.
    radius: f32,
    /// The nearest of this frame's hits in each cell, and their numbers in a hash table with linear probing.
    hits: Vec<Cell>,
    slots: Vec<u16>,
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
        let (cells, hits) = (Vec::with_capacity(MOST_CELLS), Vec::with_capacity(TILES * TILES));
        Self { cells, radius: RADIUS, hits, slots: vec![NO_HIT; 1 << SLOT_BITS] }
    }

    pub fn bytes(&self) -> usize {
        (self.cells.capacity() + self.hits.capacity()) * size_of::<Cell>() + size_of_val(&self.slots[..])
    }

    pub fn clear(&mut self) {
        self.cells.clear();
    }

    /// Moves every cell into another frame.
    pub fn transform(&mut self, new_from_old: &Affine3A) {
        for cell in &mut self.cells {
            cell.point = new_from_old.transform_point3(cell.point);
            cell.key = key_of(cell.point.into());
        }
        // Of two that now share a cell, the one that has been seen through less stays.
        self.cells.sort_unstable_by(|a, b| a.key.cmp(&b.key).then(a.missed.total_cmp(&b.missed)));
        self.cells.dedup_by_key(|cell| cell.key);
    }

    /// The slot of this frame's hit in a cell, or else the empty one for it.
    #[inline(always)]
    fn slot_of(&self, key: u32) -> usize {
        let mut slot = (key.wrapping_mul(0x9E37_79B1) >> (32 - SLOT_BITS)) as usize;
        while self.hits.get(usize::from(self.slots[slot])).is_some_and(|hit| hit.key != key) {
            slot = (slot + 1) % (1 << SLOT_BITS);
        }
        slot
    }

    /// Notes a point of this frame, for the next [`Self::sweep`]. There may be one for each tile.
    #[inline(always)]
    pub fn hit(&mut self, point: Vec3A, range: f32, place: Option<ImagePlace>) {
        let cell = Cell { point: point.into(), key: key_of(point), range, missed: 0.0, place };
        let slot = self.slot_of(cell.key);
        match self.hits.get_mut(usize::from(self.slots[slot])) {
            Some(kept) if range < kept.range => *kept = cell,
            Some(_) => {}
            None => {
                self.slots[slot] = self.hits.len() as u16;
                self.hits.push(cell);
            }
        }
    }

    /// Weighs every cell against `view`, which stands for so many seconds, and drops those that are too far away or
    /// that `is_body` has learnt to be the robot. The rest go to `occupied` or `vacated`, in the camera's frame.
    /// Then it takes in the hits.
    pub fn sweep(
        &mut self,
        camera_from_cells: &Affine3A,
        (view, seconds): (&View, f32),
        is_body: impl Fn(ImagePlace) -> bool,
        [occupied, vacated]: [&mut Vec<Vec3A>; 2],
    ) {
        let is_crowded = self.cells.len() > MOST_CELLS * 9 / 10;
        self.radius = if is_crowded { self.radius * 0.95 } else { RADIUS.min(self.radius * 1.01) };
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
                let key = cell.key;
                let found = self.slots[self.slot_of(key)];
                if let Some(hit) = self.hits.get_mut(usize::from(found)) {
                    self.cells[number] = *hit;
                    // It needs no new cell.
                    hit.range = f32::INFINITY;
                }
                number += 1;
            } else {
                self.cells.swap_remove(number);
            }
        }
        let (room, radius) = (MOST_CELLS - self.cells.len(), self.radius);
        self.cells.extend(self.hits.drain(..).filter(|hit| hit.range < radius).take(room));
        self.slots.fill(NO_HIT);
    }
}
