//! Streams the exact volume of a map from its log, a region at a time, within a memory budget.
//!
//! Blocks are taken in Morton order, as many at once as fit. The order does not depend on how many that is, and
//! sums do not depend on any order, so the result is the same for every budget and thread count.

use super::appearance::{Appearance, Retouch, Swatch};
use super::contribution::{Contribution, Recipe};
use super::grid::{self, Grid, RANGE, REACH, check_voxel};
use super::mesher::{Lattice, Patch, Stitcher, Vertex};
use super::outline::Outline;
use super::pool::{MAX_BLOCKS, Pool};
use super::space::{self, Ballot};
use super::texels;
use super::vanish::{Evidence, Sight};
use crate::compute::cpu::fuse::CpuFuser;
use crate::compute::fusion::{Block, Fuser, MAX_VIEWS};
use crate::error::{Error, Result, bail};
use crate::geometry::{Pose, pose};
use crate::model::{Keyframe, Placement};
use crate::store::{Archive, MapReader};
use bytemuck::Zeroable;
use glam::{DVec3, IVec3, Vec3A};
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The program itself, keyframes being decoded and prepared, patches, and output buffers.
const WORKING_BYTES: usize = 20 << 20;
/// Memory for each keyframe: its place in the map's summary, its thumbnails and its recipe.
const KEYFRAME_BYTES: usize = 9 << 10;
/// Memory for each tile of the list of blocks.
const TILE_BYTES: usize = 64;
/// Blocks along the edge of a tile, whose 64 blocks are listed in one word.
const TILE: i32 = 4;
const MIN_BLOCKS: usize = 256;
/// How many keyframes are prepared at once, and how many blocks meshed, whatever the number of threads.
const KEYFRAMES_AT_ONCE: usize = 2;
const PATCHES_AT_ONCE: usize = 128;

/// Interleaves the bits of the coordinates. The result rises with each of them.
fn morton(point: IVec3) -> u128 {
    let biased = point.to_array().map(|c| u128::from(c as u32 ^ 1 << 31));
    (0..96).fold(0, |code, bit| code | (biased[bit % 3] >> (bit / 3) & 1) << bit)
}

/// The keyframes of a map's main part, with all that is decided about them before any is fused.
pub(crate) struct Rebuild {
    archive: Archive,
    recipes: Vec<Recipe>,
    outlines: Vec<Outline>,
    appearance: Appearance,
    retouches: Vec<Retouch>,
    z_is_up: bool,
    memory: usize,
}

impl Rebuild {
    /// `memory` bounds the resident size of a process that does nothing else.
    pub(crate) fn survey(map: &MapReader, memory: usize) -> Result<Self> {
        let (state, archive) = (map.state(), map.archive());
        let spare = spare_memory(memory, WORKING_BYTES + state.keyframes.len() * KEYFRAME_BYTES)?;
        archive.set_cache_bytes(spare / 8);
        let main = state.main_part();
        let placements: Vec<_> = state.placements().filter(|placement| Some(placement.part) == main).collect();
        if placements.is_empty() {
            bail!("the map has no keyframes yet, so there is no surface to export");
        }
        let mut thumbnails = (Vec::new(), Vec::new());
        for some in placements.chunks(KEYFRAMES_AT_ONCE) {
            let load = |placement: &Placement| {
                let view = &archive.load(placement.keyframe)?.view;
                Ok((Outline::of(&view.camera, &view.depth), (placement.part_from_camera, Swatch::of(view))))
            };
            thumbnails.extend(some.par_iter().map(load).collect::<Result<Vec<_>>>()?);
        }
        let (outlines, shots) = thumbnails;
        let appearance = Appearance::new(shots, &outlines);
        let retouches = (0..outlines.len()).into_par_iter().map(|i| appearance.retouch(i, &outlines)).collect();
        let sight = |i: usize| Sight {
            id: placements[i].keyframe,
            map_from_camera: &placements[i].part_from_camera,
            outline: &outlines[i],
        };
        let mut recipes = Vec::with_capacity(placements.len());
        for (i, placement) in placements.iter().enumerate() {
            let evidence = Evidence::gather(sight(i), (i + 1..placements.len()).map(sight));
            let verdict = |keyframe: Arc<Keyframe>| evidence.verdict(&keyframe.view, &outlines[i]);
            let erased = (!evidence.witnesses.is_empty()).then(|| archive.load(placement.keyframe).map(verdict));
            let (map_from_camera, erased) = (placement.part_from_camera, erased.transpose()?.unwrap_or_default());
            recipes.push(Recipe { keyframe: placement.keyframe, map_from_camera, erased });
        }
        Ok(Self {
            archive,
            recipes,
            outlines,
            appearance,
            retouches,
            z_is_up: main.is_some_and(|main| state.level.contains(&main)),
            memory: memory - spare / 8,
        })
    }

    /// The number of keyframes.
    pub(crate) fn len(&self) -> usize {
        self.recipes.len()
    }

    /// Whether an IMU has levelled the map.
    pub(crate) fn z_is_up(&self) -> bool {
        self.z_is_up
    }

    pub(crate) fn keyframe(&self, index: usize) -> Result<(Arc<Keyframe>, Pose)> {
        Ok((self.archive.load(self.recipes[index].keyframe)?, self.recipes[index].map_from_camera))
    }

    pub(crate) fn cameras(&self) -> impl Iterator<Item = DVec3> {
        self.recipes.iter().map(|recipe| grid::position(&recipe.map_from_camera))
    }

    /// How much brighter each tile of a keyframe is than other views of its surface, where there are any.
    pub(crate) fn excess_brightness(&self, index: usize) -> (Vec<Option<f32>>, &Outline) {
        (self.appearance.excess(index, &self.outlines), &self.outlines[index])
    }

    /// Whether some keyframe saw `clearance` metres past a point, and all round it.
    pub(crate) fn is_seen_through(&self, point: DVec3, clearance: f32) -> bool {
        self.recipes.iter().zip(&self.outlines).any(|(recipe, outline)| {
            let seen = recipe.map_from_camera.inverse_transform_point(&point.to_array().into());
            let seen = Vec3A::from(pose::single(&seen.coords));
            let clear =
                |probe: Vec3A| outline.tile_of(probe).is_some_and(|t| outline.bounds(t)[0] > probe.z + clearance);
            [Vec3A::ZERO, Vec3A::X, Vec3A::NEG_X, Vec3A::Y, Vec3A::NEG_Y]
                .iter()
                .all(|side| clear(seen + side * clearance / 2.0))
        })
    }

    /// The corners of a box round the cameras and what they saw, in some other frame.
    pub(crate) fn bounds(&self, frame_from_map: &Pose) -> [DVec3; 2] {
        (0..self.len())
            .map(|i| self.bounds_of(i, frame_from_map))
            .fold([DVec3::MAX, DVec3::MIN], |all, one| [all[0].min(one[0]), all[1].max(one[1])])
    }

    fn bounds_of(&self, keyframe: usize, frame_from_map: &Pose) -> [DVec3; 2] {
        let (outline, frame_from_camera) =
            (&self.outlines[keyframe], frame_from_map * self.recipes[keyframe].map_from_camera);
        let turn = pose::affine(&frame_from_camera).matrix3;
        let ends = (0..outline.len()).map(|tile| turn * outline.point(tile, outline.bounds(tile)[1].min(RANGE)));
        let ends = ends.filter(|end| end.length() < REACH);
        let corners = ends.fold([Vec3A::ZERO; 2], |[low, high], end| [low.min(end), high.max(end)]);
        corners.map(|corner| grid::position(&frame_from_camera) + corner.as_dvec3())
    }

    /// How many cells of this edge [`Self::space`] may be asked for at once. Fails if that is under `least`.
    pub(crate) fn cells_at_once(&self, cell: f32, least: usize) -> Result<usize> {
        // Ballots take two bytes a cell, and about as much again where blocks are partly in view.
        let ballots = KEYFRAMES_AT_ONCE * 4 * (0.5 * (RANGE / cell).powi(3)) as usize;
        Ok(least + self.spare(ballots + least * size_of::<[i32; 2]>())? / size_of::<[i32; 2]>())
    }

    /// The sums of the votes on a box of cells in some other frame, x fastest.
    pub(crate) fn space(&self, frame_from_map: &Pose, cell: f32, low: IVec3, size: IVec3) -> Result<Vec<[i32; 2]>> {
        let (mut sums, high) = (vec![[0_i32; 2]; size.as_u64vec3().element_product() as usize], low + size - 1);
        let meets = |&i: &usize| {
            let (camera, reach) = (frame_from_map * self.recipes[i].map_from_camera, f64::from(REACH));
            let [first, last] = [-reach, reach].map(|r| ((grid::position(&camera) + r) / f64::from(cell)).floor());
            first.cmple(high.as_dvec3()).all() && last.cmpge(low.as_dvec3()).all()
        };
        let vote = |i: usize, keyframe: &mut Contribution| {
            keyframe.map_from_camera = frame_from_map * keyframe.map_from_camera;
            space::vote(keyframe, &self.outlines[i], cell, [low, high])
        };
        self.each(Grid { voxel: cell }, &(0..self.len()).filter(meets).collect::<Vec<_>>(), vote, |_, ballots| {
            for (cell, vote) in ballots.iter().flat_map(Ballot::votes) {
                let [x, y, z] = (cell - low).to_array().map(|c| c as usize);
                let sums = &mut sums[x + size.x as usize * (y + size.y as usize * z)];
                *sums = [0, 1].map(|i| sums[i].saturating_add(vote[i].into()));
            }
            Ok(())
        })?;
        Ok(sums)
    }

    /// Hands `sink` the mesh a piece at a time: new vertices, and triangles that may also use any earlier ones.
    pub(crate) fn mesh(&self, voxel: f32, mut sink: impl FnMut(&[Vertex], &[[u32; 3]]) -> Result<()>) -> Result<()> {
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
        let capacity = (self.spare(tiles.len() * TILE_BYTES)? / (size_of::<Block>() + 64)).min(MAX_BLOCKS);
        let (mut pool, mut stitcher) = (Pool::new()?, Stitcher::default());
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
                let patches: Vec<Patch> = some.par_iter().map(|&block| patch(grid, block, &slots, pool)).collect();
                for (block, patch) in some.iter().zip(&patches) {
                    let too_large = || Error::new("the mesh has over 4 billion vertices. Use a larger --voxel");
                    let (vertices, triangles) = stitcher.add(*block, patch).ok_or_else(too_large)?;
                    sink(&vertices, &triangles)?;
                }
            }
        }
    }

    /// What is left of the budget when `bytes` more are in use.
    pub(crate) fn spare(&self, bytes: usize) -> Result<usize> {
        spare_memory(self.memory, WORKING_BYTES + self.recipes.len() * KEYFRAME_BYTES + bytes)
    }

    /// Prepares the given keyframes, a few at once, and hands each to `visit` in order with what `derive` made of it.
    fn each<T: Send>(
        &self,
        grid: Grid,
        keyframes: &[usize],
        derive: impl Fn(usize, &mut Contribution) -> T + Sync,
        mut visit: impl FnMut(&Contribution, T) -> Result<()>,
    ) -> Result<()> {
        let mut prepared: [Contribution; KEYFRAMES_AT_ONCE] = Default::default();
        for some in keyframes.chunks(KEYFRAMES_AT_ONCE) {
            let prepare = |(out, &i): (&mut Contribution, &usize)| {
                out.prepare(&self.archive, &self.recipes[i], grid).map(|()| derive(i, out))
            };
            let derived: Vec<Result<T>> = prepared.par_iter_mut().zip(some).map(prepare).collect();
            prepared.iter().zip(derived).try_for_each(|(keyframe, derived)| visit(keyframe, derived?))?;
        }
        Ok(())
    }

    /// All blocks, as a word for each tile; and for each keyframe, the corners of a box round its own.
    fn list_blocks(&self, grid: Grid) -> Result<(BTreeMap<[i32; 3], u64>, Vec<[IVec3; 2]>)> {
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
        Ok((tiles, bounds))
    }

    /// Fills the pool with the blocks that `slots` names.
    fn fuse(&self, grid: Grid, bounds: &[[IVec3; 2]], slots: &FxHashMap<IVec3, u32>, pool: &mut [Block]) -> Result<()> {
        pool.fill(Block::zeroed());
        let meets = |&[low, high]: &[IVec3; 2]| slots.keys().any(|b| b.cmpge(low).all() && b.cmple(high).all());
        let keyframes: Vec<usize> = (0..bounds.len()).filter(|&i| meets(&bounds[i])).collect();
        let (mut kernel, mut views) = (CpuFuser::default(), vec![0; pool.len()]);
        let jobs = |i: usize, keyframe: &mut Contribution| {
            texels::retouch(&mut keyframe.texels, keyframe.width, &self.retouches[i]);
            let job = |block| Some(keyframe.job(grid, block, *slots.get(&block)?));
            let mut jobs: Vec<_> = keyframe.blocks(grid).into_iter().filter_map(job).collect();
            jobs.sort_unstable_by_key(|job| job.slot);
            jobs
        };
        self.each(grid, &keyframes, jobs, |keyframe, mut jobs| {
            // A block that is full takes no more keyframes, and so cannot overflow.
            jobs.retain(|job| views[job.slot as usize] < MAX_VIEWS);
            jobs.iter().for_each(|job| views[job.slot as usize] += 1);
            kernel.fuse(&keyframe.projection(grid, 1), &keyframe.texels, &jobs, pool)
        })
    }
}

fn spare_memory(memory: usize, used: usize) -> Result<usize> {
    let least = used + MIN_BLOCKS * size_of::<Block>();
    if memory < least {
        // The cache of keyframes takes an eighth of what is spare.
        let needed = (least + least / 4).div_ceil(1 << 20);
        bail!("the memory budget is too small for this export. Give --memory {needed}M or more");
    }
    Ok(memory - used)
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
