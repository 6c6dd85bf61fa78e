//! The map's verdict on each cell, at two bits a cell, so that all of it stays in memory and no query reads the disk.

use crate::CELL;
use glam::{DVec3, IVec3};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::sync::LazyLock;

/// Cells along a block's edge.
pub const BLOCK_SIDE: i32 = 8;
const BLOCK_EDGE: f64 = BLOCK_SIDE as f64 * CELL as f64;
/// Metres up to which distances are measured.
pub(crate) const FARTHEST: f32 = 3.0;

/// The steps to all blocks that can hold a cell within [`FARTHEST`], each with the least distance to it, rising.
static NEIGHBOURS: LazyLock<Vec<(f64, IVec3)>> = LazyLock::new(|| {
    let gap = |step: IVec3| (step.abs() - 1).max(IVec3::ZERO).as_dvec3().length() * BLOCK_EDGE;
    let mut steps: Vec<_> = steps_within(FARTHEST).map(|step| (gap(step), step)).collect();
    steps.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.length_squared().cmp(&b.1.length_squared())));
    steps
});

/// What is known of a place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Occupancy {
    /// The camera has not seen it.
    #[default]
    Unknown,
    /// The camera has seen through it.
    Free,
    /// It holds a surface.
    Occupied,
}

/// The verdicts on a cube of cells: a word for each z, and in it a bit for each y and x.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct GridBlock {
    occupied: [u64; BLOCK_SIDE as usize],
    free: [u64; BLOCK_SIDE as usize],
}

impl GridBlock {
    /// The memory that a block takes, with the slack of a hash table while it grows.
    pub const BYTES: usize = 3 * (size_of::<Self>() + size_of::<IVec3>());

    /// `verdict` is given each cell's number, counted with x fastest.
    pub fn from_fn(verdict: impl Fn(usize) -> Occupancy) -> Self {
        let mut block = Self::default();
        for cell in 0..BLOCK_SIDE.pow(3) as usize {
            let verdict = verdict(cell);
            block.occupied[cell / 64] |= u64::from(verdict == Occupancy::Occupied) << (cell % 64);
            block.free[cell / 64] |= u64::from(verdict == Occupancy::Free) << (cell % 64);
        }
        block
    }

    fn for_each_occupied(&self, number: IVec3, mut visit: impl FnMut(DVec3)) {
        for (z, mut bits) in (0..).zip(self.occupied) {
            while bits != 0 {
                let bit = bits.trailing_zeros() as i32;
                let cell = number * BLOCK_SIDE + IVec3::new(bit % BLOCK_SIDE, bit / BLOCK_SIDE, z);
                visit((cell.as_dvec3() + 0.5) * f64::from(CELL));
                bits &= bits - 1;
            }
        }
    }
}

/// Free, occupied and unknown space in the map's frame.
#[derive(Default)]
pub struct OccupancyGrid {
    blocks: FxHashMap<IVec3, GridBlock>,
    /// Set while the map takes in nothing new. Its free space then says nothing of the present.
    pub is_stale: bool,
}

fn cell_of(point: DVec3) -> IVec3 {
    // Far inside the range of an i32, and still beyond any block.
    (point / f64::from(CELL)).floor().as_ivec3().clamp(IVec3::splat(-1 << 30), IVec3::splat(1 << 30))
}

fn block_of(point: DVec3) -> IVec3 {
    cell_of(point).div_euclid(IVec3::splat(BLOCK_SIDE))
}

fn steps_within(metres: f32) -> impl Iterator<Item = IVec3> {
    let most = (f64::from(metres) / BLOCK_EDGE).ceil() as i32;
    let along = move || -most..=most;
    along().flat_map(move |z| along().flat_map(move |y| along().map(move |x| IVec3::new(x, y, z))))
}

impl OccupancyGrid {
    pub fn set(&mut self, number: IVec3, block: GridBlock) {
        if block == GridBlock::default() {
            self.blocks.remove(&number);
        } else {
            self.blocks.insert(number, block);
        }
    }

    pub fn clear(&mut self) {
        self.blocks = FxHashMap::default();
    }

    pub fn bytes(&self) -> usize {
        self.blocks.len() * GridBlock::BYTES
    }

    pub(crate) fn occupancy(&self, point: DVec3) -> Occupancy {
        let Some(block) = self.blocks.get(&block_of(point)) else { return Occupancy::Unknown };
        let cell = cell_of(point).rem_euclid(IVec3::splat(BLOCK_SIDE));
        let is_set = |words: &[u64]| words[cell.z as usize] >> (cell.x + BLOCK_SIDE * cell.y) & 1 == 1;
        match (is_set(&block.occupied), is_set(&block.free)) {
            (true, _) => Occupancy::Occupied,
            (false, true) => Occupancy::Free,
            (false, false) => Occupancy::Unknown,
        }
    }

    /// Metres to the nearest centre of an occupied cell that `counts`, if that is under `bound`, and else `bound`.
    pub(crate) fn distance(&self, point: DVec3, bound: f32, counts: impl Fn(DVec3) -> bool) -> f32 {
        let (own, mut least) = (block_of(point), f64::from(bound));
        for &(gap, step) in NEIGHBOURS.iter() {
            if gap >= least {
                break;
            }
            let low = (own + step).as_dvec3() * BLOCK_EDGE;
            if point.clamp(low, low + BLOCK_EDGE).distance_squared(point) < least * least
                && let Some(block) = self.blocks.get(&(own + step))
            {
                block.for_each_occupied(own + step, |centre| {
                    if centre.distance_squared(point) < least * least && counts(centre) {
                        least = centre.distance(point);
                    }
                });
            }
        }
        least as f32
    }

    /// Visits the centres of the occupied cells within `radius` of `middle` and within `half_height` of it along
    /// `vertical`, and some more.
    pub(crate) fn for_each_occupied(
        &self,
        middle: DVec3,
        (radius, vertical, half_height): (f32, DVec3, f32),
        mut visit: impl FnMut(DVec3),
    ) {
        let reach = f64::from(half_height) + vertical.abs().element_sum() * BLOCK_EDGE / 2.0;
        for number in steps_within(radius).map(|step| block_of(middle) + step) {
            if ((number.as_dvec3() + 0.5) * BLOCK_EDGE - middle).dot(vertical).abs() <= reach
                && let Some(block) = self.blocks.get(&number)
            {
                block.for_each_occupied(number, &mut visit);
            }
        }
    }
}

#[test]
fn distances_match_a_search_of_all_obstacles() {
    let (mut random, mut grid, mut centres) = (fastrand::Rng::with_seed(2), OccupancyGrid::default(), Vec::new());
    for number in [IVec3::ZERO, IVec3::new(-3, 1, 0), IVec3::new(2, -4, 3), IVec3::new(-1, -1, -5)] {
        let cells = [(); 3].map(|()| random.i32(0..BLOCK_SIDE.pow(3)));
        let is_occupied = |cell| cells.contains(&(cell as i32));
        grid.set(number, GridBlock::from_fn(|i| if is_occupied(i) { Occupancy::Occupied } else { Occupancy::Free }));
        centres.extend(cells.map(|i| ((number * 8 + IVec3::new(i % 8, i / 8 % 8, i / 64)).as_dvec3() + 0.5) * 0.1));
    }
    assert!(centres.iter().all(|&centre| grid.occupancy(centre) == Occupancy::Occupied));
    for _ in 0..2000 {
        let point = DVec3::from_array([(); 3].map(|()| 10.0 * random.f64() - 5.0));
        let nearest = centres.iter().map(|centre| centre.distance(point) as f32).fold(FARTHEST, f32::min);
        assert!((grid.distance(point, FARTHEST, |_| true) - nearest).abs() < 1e-5, "{point}");
    }
}
