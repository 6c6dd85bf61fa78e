//! Keeps the volume within its memory, as a window that slides with the robot.
//!
//! Space is divided into cubic regions, and the furthest are dropped whole, which takes no fusion and no reading. Each
//! keyframe notes the regions that hold it, so it can still be taken out of those exactly, or added to the others.

use super::Volume;
use crate::checkpoint::Fused;
use crate::grid::{self, Grid, Key, Layer, REACH};
use crate::pager::{GONE_BYTES, INDEX_BYTES};
use glam::{DVec3, IVec3};
use rustc_hash::FxHashMap;
use std::io;
use voxroam_compute::fusion::Block;
use voxroam_compute::pool::MAX_BLOCKS;
use voxroam_obstacles::{BLOCK_SIDE, CELL, GridBlock, NearField};
use voxroam_store::block_file::MAPPED_BYTES;

/// Metres along a region: two blocks of the coarse layer.
const REGION: f64 = 1.6;
/// Metres from the robot within which a sliding volume is kept complete, if it has the room.
const COMPLETE: f64 = 10.0;
/// Metres from the robot within which a keyframe may show some of that.
pub(super) const NEAR: f64 = COMPLETE + REACH as f64;

/// One keyframe of 320x240 being prepared, an answer about the mesh, the pool's bookkeeping, and the near
/// field, which is given its room here.
const WORKING_BYTES: usize = (3 << 20) + GONE_BYTES + MAPPED_BYTES + NearField::BYTES;
/// With fewer, even the blocks shared by two rows of one keyframe would not stay in the pool.
const MIN_BLOCKS: usize = 256;
/// The pool shrinks by this many blocks at a time as the placements grow.
const RESIZE_STEP: usize = 64;
/// The index gets a sixth of what is spare, or half of what is beyond a pool that holds one keyframe's blocks.
const INDEX_SHARE: usize = 6;
const USEFUL_POOL: usize = 32 << 20;
/// From a large room, to about a kilometre of corridor at 2 cm. This bounds the block file too.
const INDEX_LIMITS: [usize; 2] = [2 << 20, 64 << 20];
/// A full index frees an eighth of itself at once, or this much if that is less.
const TRIM_BYTES: usize = 512 << 10;

/// How the volume's memory is divided.
#[derive(Clone, Copy)]
pub(crate) struct Shares {
    /// The bytes for the index of blocks, the verdicts on space and the fused keyframes.
    pub index: usize,
    /// The blocks in the pool.
    pub pool: usize,
}

impl Shares {
    pub(super) fn of(memory: usize) -> Self {
        let spare = memory.saturating_sub(WORKING_BYTES);
        let index = (spare / INDEX_SHARE).max(spare.saturating_sub(USEFUL_POOL) / 2);
        let index = index.clamp(INDEX_LIMITS[0], INDEX_LIMITS[1]);
        let pool = spare.saturating_sub(index) / size_of::<Block>() / RESIZE_STEP * RESIZE_STEP;
        Self { index, pool: pool.clamp(MIN_BLOCKS, MAX_BLOCKS) }
    }

    /// How many keyframes may be kept in one place. The other half of the index is for their blocks.
    pub(super) fn keyframes(self) -> usize {
        self.index / 2 / Fused::BYTES
    }
}

/// The part of space that the volume may hold.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub robot: DVec3,
    /// Set once the whole map does not fit. Only keyframes that are [`NEAR`] are then fused.
    pub is_sliding: bool,
    /// Without a block file, every block has to be in the pool.
    pub has_file: bool,
    /// Where the robot was when regions were last dropped, and the metres from there to the nearest of them.
    rim: Option<(DVec3, f64)>,
}

impl Window {
    pub(super) const WHOLE: Self = Self { robot: DVec3::ZERO, is_sliding: false, has_file: true, rim: None };

    pub(super) fn follow(&mut self, robot: DVec3) {
        self.robot = robot;
        self.rim.take_if(|(middle, _)| middle.distance(robot) > REGION);
    }

    pub(super) fn is_near(&self, camera: DVec3) -> bool {
        camera.distance(self.robot) <= NEAR
    }

    /// Whether a region may hold blocks.
    pub(super) fn admits(&self, region: IVec3) -> bool {
        self.rim.is_none_or(|(middle, radius)| distance(region, middle) < radius)
    }

    /// Whether a region should have all the keyframes that show it.
    pub(super) fn wants(&self, region: IVec3) -> bool {
        self.admits(region) && (!self.is_sliding || distance(region, self.robot) < COMPLETE)
    }
}

fn distance(region: IVec3, place: DVec3) -> f64 {
    ((region.as_dvec3() + 0.5) * REGION).distance(place)
}

/// The region that has a block's middle.
pub(super) fn region_of(Key(block, layer): Key, grid: Grid) -> IVec3 {
    let edge = if layer == Layer::Surface { grid.block_edge() } else { f64::from(CELL) * f64::from(BLOCK_SIDE) };
    ((IVec3::from(block).as_dvec3() + 0.5) * (edge / REGION)).floor().as_ivec3()
}

impl Volume {
    pub(crate) fn shares(&self) -> Shares {
        Shares::of(self.memory.saturating_sub(self.placements.bytes()))
    }

    /// What is in use of the index's share.
    pub(crate) fn index_bytes(&self) -> usize {
        let verdicts = self.occupancy.read().map_or(0, |grid| grid.bytes());
        self.pager.blocks() * self.block_bytes() + verdicts + self.fused_bytes
    }

    /// What a block is charged. Without a file that is so much that the index is full when the pool is.
    fn block_bytes(&self) -> usize {
        let Shares { index, pool } = self.shares();
        if self.window.has_file { INDEX_BYTES } else { index.div_ceil(pool).max(INDEX_BYTES) }
    }

    /// Brings the pool and the index within their shares, with room for the `incoming` blocks that the window admits.
    pub(super) fn fit(&mut self, incoming: &[Key]) -> io::Result<()> {
        let Shares { index, pool } = self.shares();
        let block_bytes = self.block_bytes();
        let cost = |key: &Key| block_bytes + if key.1 == Layer::Space { GridBlock::BYTES } else { 0 };
        let is_new = |key: &&Key| self.window.admits(region_of(**key, self.grid)) && !self.pager.holds(**key);
        if self.index_bytes() + incoming.iter().filter(is_new).map(cost).sum::<usize>() > index {
            let keys = self.pager.keys().chain(incoming.iter().filter(is_new));
            let costs = keys.map(|key| (region_of(*key, self.grid), cost(key)));
            let radius = self.radius_for(costs, index - (index / 8).min(TRIM_BYTES));
            self.slide();
            self.window.rim = Some((self.window.robot, radius));
            let window = self.window;
            self.drop_regions(|region| !window.admits(region));
        }
        self.pager.resize(pool)
    }

    /// The distance from the robot of the nearest region that does not fit in so many bytes.
    fn radius_for(&self, blocks: impl Iterator<Item = (IVec3, usize)>, bytes: usize) -> f64 {
        let (robot, mut regions) = (self.window.robot, FxHashMap::<IVec3, usize>::default());
        blocks.for_each(|(region, cost)| *regions.entry(region).or_default() += cost);
        // A keyframe stays for as long as it is near, or any region holds it.
        let keyframes = self.fused.values().map(|fused| {
            let nearest = fused.regions.iter().map(|region| distance((*region).into(), robot)).fold(f64::MAX, f64::min);
            let is_near = self.window.is_near(grid::position(&fused.recipe.map_from_camera));
            (if is_near { 0.0 } else { nearest }, fused.bytes())
        });
        let mut costs: Vec<_> =
            regions.into_iter().map(|(at, cost)| (distance(at, robot), cost)).chain(keyframes).collect();
        costs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut sum = 0;
        let first_out = costs.into_iter().find(|(_, cost)| {
            sum += cost;
            sum > bytes
        });
        first_out.map_or(f64::INFINITY, |(distance, _)| distance)
    }

    pub(super) fn slide(&mut self) {
        if !std::mem::replace(&mut self.window.is_sliding, true) {
            log::info!("the live volume now covers only the robot's surroundings; the map loses nothing");
        }
    }

    /// Makes these regions unknown, and forgets the far keyframes that are then in none.
    pub(super) fn drop_regions(&mut self, is_dropped: impl Fn(IVec3) -> bool) {
        let (grid, window, mut cleared) = (self.grid, self.window, Vec::new());
        self.pager.drop_blocks(|key| {
            let goes = is_dropped(region_of(key, grid));
            cleared.extend((goes && key.1 == Layer::Space).then_some(IVec3::from(key.0)));
            goes
        });
        self.fused.retain(|_, fused| {
            fused.missing.extend(fused.regions.extract_if(.., |region| is_dropped((*region).into())));
            !fused.regions.is_empty() || window.is_near(grid::position(&fused.recipe.map_from_camera))
        });
        self.fused_bytes = self.fused.values().map(Fused::bytes).sum();
        let mut occupancy = self.write_occupancy();
        cleared.into_iter().for_each(|number| occupancy.set(number, GridBlock::default()));
    }
}
