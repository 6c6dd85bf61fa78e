//! Streams the mesh. Blocks are taken in Morton order, as many at once as fit, and the order does not depend on how
//! many that is.

use super::Rebuild;
use crate::contribution::Contribution;
use crate::grid::{self, Grid, check_voxel};
use crate::mesher::{Lattice, Patch, Vertex};
use crate::stitcher::Stitcher;
use crate::texels;
use bytemuck::Zeroable;
use glam::{DVec3, IVec3};
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use voxroam_compute::cpu::fuse::CpuFuser;
use voxroam_compute::fusion::{Block, MAX_VIEWS};
use voxroam_compute::pool::{HostPool, MAX_BLOCKS};
use voxroam_core::error::{Error, Result};

/// Memory for each tile of the list of blocks.
const TILE_BYTES: usize = 64;
/// Memory for each block in the pool, besides the block: its place in the lists of a run.
const SLOT_BYTES: usize = 64;
/// Blocks along the edge of a tile, whose 64 blocks are listed in one word.
const TILE: i32 = 4;
/// Blocks along the edge of a group, whose keyframes are looked up together.
const GROUP: i32 = 16;
/// How many blocks are meshed at once: a megabyte or two of patches.
const PATCHES_AT_ONCE: usize = 256;

/// A set of blocks, as one word for each tile.
type Tiles = BTreeMap<[i32; 3], u64>;

/// Where the keyframes' blocks are.
struct Bounds {
    /// For each keyframe, the corners of a box round its own.
    boxes: Vec<[IVec3; 2]>,
    /// The most metres, along any axis, that a box reaches from its camera.
    reach: f64,
}

impl Rebuild {
    /// Hands `sink` the mesh a piece at a time: new vertices, and triangles that may also use any earlier ones.
    pub fn mesh(&self, voxel: f32, mut sink: impl FnMut(&[Vertex], &[[u32; 3]]) -> Result<()>) -> Result<()> {
        check_voxel(voxel)?;
        let grid = Grid { voxel };
        let (tiles, bounds) = self.list_blocks(grid)?;
        let exists = |block: &IVec3| {
            let (tile, bit) = tile_of(*block);
            tiles.get(&tile.to_array()).is_some_and(|blocks| blocks >> bit & 1 == 1)
        };
        let mut order: Vec<[i32; 3]> = tiles.keys().copied().collect();
        order.sort_by_cached_key(|&tile| morton(tile.into()));
        let mut blocks = order.into_iter().flat_map(|tile| {
            let first = IVec3::from(tile) * TILE;
            grid::span(first, first + TILE - 1).filter(exists)
        });
        let capacity = (self.spare(tiles.len() * TILE_BYTES)? / (size_of::<Block>() + SLOT_BYTES)).min(MAX_BLOCKS);
        let (mut pool, mut stitcher) = (HostPool::new()?, Stitcher::default());
        loop {
            let (mut run, mut slots) = (Vec::new(), FxHashMap::default());
            while slots.len() + 8 <= capacity
                && let Some(block) = blocks.next()
            {
                run.push(block);
                for needed in (0..8).map(|neighbour| block + grid::corner(neighbour)).filter(exists) {
                    let next = slots.len() as u32;
                    slots.entry(needed).or_insert(next);
                }
            }
            if run.is_empty() {
                return Ok(());
            }
            let pool = &mut pool.blocks_mut()[..slots.len()];
            self.fuse(grid, &bounds, &slots, pool)?;
            for some in run.chunks(PATCHES_AT_ONCE) {
                let patches: Vec<Patch> =
                    self.threads.install(|| some.par_iter().map(|&block| patch(grid, block, &slots, pool)).collect());
                for (block, patch) in some.iter().zip(&patches) {
                    let too_large = || Error::new("the mesh has over 4 billion vertices. Use a larger --voxel");
                    let (vertices, triangles) = stitcher.add(*block, patch).ok_or_else(too_large)?;
                    sink(&vertices, &triangles)?;
                }
            }
        }
    }

    /// All blocks, and where those of each keyframe are.
    fn list_blocks(&self, grid: Grid) -> Result<(Tiles, Bounds)> {
        let (mut tiles, mut bounds) = (BTreeMap::new(), Vec::new());
        let all: Vec<usize> = (0..self.recipes.len()).collect();
        self.each(
            grid,
            &all,
            |_, keyframe| keyframe.blocks(grid),
            |_, blocks| {
                for (tile, bit) in blocks.iter().map(|&block| tile_of(block)) {
                    *tiles.entry(tile.to_array()).or_default() |= 1 << bit;
                }
                bounds.push(blocks.iter().fold([IVec3::MAX, IVec3::MIN], |[low, high], &b| [low.min(b), high.max(b)]));
                self.spare(tiles.len() * TILE_BYTES).map(drop)
            },
        )?;
        let reach = |([low, high], camera): (&[IVec3; 2], DVec3)| {
            let [low, high] = [low.as_dvec3(), high.as_dvec3() + 1.0].map(|corner| corner * grid.block_edge());
            (camera - low).max(high - camera).max_element()
        };
        let with_blocks = bounds.iter().zip(self.cameras()).filter(|([low, high], _)| low.x <= high.x);
        Ok((tiles, Bounds { reach: with_blocks.map(reach).fold(0.0, f64::max), boxes: bounds }))
    }

    /// The keyframes that have any of these blocks within their `bounds`, rising.
    fn keyframes_meeting(&self, grid: Grid, bounds: &Bounds, slots: &FxHashMap<IVec3, u32>) -> Vec<usize> {
        let mut groups = FxHashMap::<IVec3, Vec<IVec3>>::default();
        slots.keys().for_each(|block| groups.entry(block.div_euclid(IVec3::splat(GROUP))).or_default().push(*block));
        let mut keyframes = BTreeSet::new();
        for (group, blocks) in groups {
            let [first, last] =
                [group, group + 1].map(|corner| corner.as_dvec3() * f64::from(GROUP) * grid.block_edge());
            let meets = |&i: &usize| {
                let [low, high] = bounds.boxes[i];
                blocks.iter().any(|block| block.cmpge(low).all() && block.cmple(high).all())
            };
            let near = self.by_place.between(first - bounds.reach, last + bounds.reach);
            keyframes.extend(near.into_iter().map(|i| i as usize).filter(meets));
        }
        keyframes.into_iter().collect()
    }

    /// Fills the pool with the blocks that `slots` names.
    fn fuse(&self, grid: Grid, bounds: &Bounds, slots: &FxHashMap<IVec3, u32>, pool: &mut [Block]) -> Result<()> {
        pool.fill(Block::zeroed());
        let keyframes = self.keyframes_meeting(grid, bounds, slots);
        let (mut kernel, mut views, corrections) = (CpuFuser::default(), vec![0; pool.len()], &self.corrections);
        let jobs = |i: usize, keyframe: &mut Contribution| {
            texels::correction(&mut keyframe.texels, keyframe.width, &corrections[i]);
            let job = |block| Some(keyframe.job(grid, block, *slots.get(&block)?));
            let mut jobs: Vec<_> = keyframe.blocks(grid).into_iter().filter_map(job).collect();
            jobs.sort_unstable_by_key(|job| job.slot);
            jobs
        };
        self.each(grid, &keyframes, jobs, |keyframe, mut jobs| {
            // A block that is full takes no more keyframes, and so cannot overflow.
            jobs.retain(|job| views[job.slot as usize] < MAX_VIEWS);
            jobs.iter().for_each(|job| views[job.slot as usize] += 1);
            self.threads.install(|| kernel.fuse(&keyframe.projection(grid, 1), &keyframe.texels, &jobs, pool));
            Ok(())
        })
    }
}

/// Interleaves the bits of the coordinates. The result rises with each of them.
fn morton(point: IVec3) -> u128 {
    let biased = point.to_array().map(|c| u128::from(c as u32 ^ 1 << 31));
    (0..96).fold(0, |code, bit| code | (biased[bit % 3] >> (bit / 3) & 1) << bit)
}

fn tile_of(block: IVec3) -> (IVec3, i32) {
    let within = block.rem_euclid(IVec3::splat(TILE));
    (block.div_euclid(IVec3::splat(TILE)), within.x + TILE * (within.y + TILE * within.z))
}

fn patch(grid: Grid, block: IVec3, slots: &FxHashMap<IVec3, u32>, pool: &[Block]) -> Patch {
    let mut lattice = Lattice::new();
    for neighbour in 0..8 {
        if let Some(&slot) = slots.get(&(block + grid::corner(neighbour))) {
            lattice.fill(neighbour, &pool[slot as usize]);
        }
    }
    lattice.mesh(grid, block)
}
