//! Makes the exact volume of a map again from its log, a region at a time, within a memory budget.
//!
//! What depends on other keyframes (exposure, highlights, things that left) is settled first, from thumbnails. Sums
//! do not depend on any order, so the result is the same for every budget and thread count.

mod cells;
mod summaries;
mod surface;
mod survey;

use super::appearance::{ColourCorrection, Partner, Posed};
use super::contribution::{Contribution, Recipe};
use super::grid::{self, Grid, RANGE, REACH};
use super::outline::Outline;
use super::spatial::SpatialIndex;
use glam::{DVec3, Vec3A};
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use summaries::{SUMMARY_BYTES, Summaries};
use voxroam_compute::fusion::Block;
use voxroam_core::error::{Context, ErrorKind, Result, bail};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Keyframe, Placement};
use voxroam_store::{Archive, MapReader};

/// The program itself, keyframes being decoded and prepared, patches, and output buffers.
const WORKING_BYTES: usize = 30 << 20;
/// Memory for each keyframe: its place in the map's summary, its recipe, its partners and its colour's correction.
const KEYFRAME_BYTES: usize = 1 << 10;
/// With fewer at a time, most of the work would go on the blocks round each region.
const MIN_BLOCKS: usize = 256;
/// Each thread prepares one keyframe at a time, and the allocator keeps its leavings. Two threads are part of the
/// working memory; each further one, up to the most that help, needs this much to spare and is charged a quarter.
const SPARE_FOR_THREAD: usize = 32 << 20;
const THREADS: std::ops::RangeInclusive<usize> = 2..=4;
/// The cache of keyframes is charged one part in this many of the spare memory. It holds half of that, up to what
/// one region needs: freed images linger with the thread that decoded them.
const CACHE_SHARE: usize = 4;
const LARGEST_CACHE: usize = 24 << 20;
/// The summaries get one part in this many of the spare memory, up to so many keyframes.
const SUMMARY_SHARE: usize = 16;
const MOST_SUMMARIES: usize = 2048;

/// Keyframes of one part of a map, with all that is decided about them before any is fused.
pub struct Rebuild {
    archive: Archive,
    recipes: Vec<Recipe>,
    /// The keyframes' indices, by where their cameras are.
    by_place: SpatialIndex,
    summaries: RefCell<Summaries>,
    /// The greatest [`Outline::reach`].
    reach: f32,
    partners: Vec<Box<[Partner]>>,
    gains: Vec<f32>,
    corrections: Vec<ColourCorrection>,
    /// The last answer of [`Self::bounds`].
    bounds: Cell<Option<(Pose, [DVec3; 2])>>,
    memory: usize,
    /// What is in use whatever is exported.
    fixed_bytes: usize,
    threads: ThreadPool,
    /// One for each thread.
    prepared: RefCell<Vec<Contribution>>,
}

impl Rebuild {
    /// Of the main part. `memory` bounds the resident size of a process that does nothing else.
    pub fn survey(map: &MapReader, memory: usize) -> Result<Self> {
        let main = map.state().main_part();
        Self::survey_only(map, memory, |placement| Some(placement.part) == main)
    }

    /// Of some keyframes, which must be in one part.
    pub fn survey_only(map: &MapReader, memory: usize, keep: impl Fn(&Placement) -> bool) -> Result<Self> {
        let (state, archive) = (map.state(), map.archive());
        // A sixteenth is left unused, so that the bound also holds for one who meant millions of bytes.
        let memory = memory - memory / 16;
        let fixed_bytes = WORKING_BYTES + state.keyframes.len() * KEYFRAME_BYTES;
        let spare = spare_memory(memory, fixed_bytes)?;
        let extra = (spare / SPARE_FOR_THREAD).min(THREADS.end() - THREADS.start());
        let count = rayon::current_num_threads().min(THREADS.start() + extra);
        let threads = ThreadPoolBuilder::new()
            .num_threads(count)
            .build()
            .context_as(ErrorKind::OutOfMemory, || "starting the export's threads")?;
        archive.set_cache_bytes((spare / CACHE_SHARE / 2).min(LARGEST_CACHE));
        archive.hide(state.body_mask.unwrap_or_default());
        let recipe = |Placement { keyframe, part_from_camera, .. }| Recipe {
            keyframe,
            map_from_camera: part_from_camera,
            erased: Vec::new(),
            covered: Vec::new(),
            body: None,
        };
        let recipes: Vec<_> = state.placements().filter(keep).map(recipe).collect();
        if recipes.is_empty() {
            bail!("the map has no keyframes yet, so there is no surface to export");
        }
        let summaries = (spare / SUMMARY_SHARE / SUMMARY_BYTES).min(MOST_SUMMARIES).min(recipes.len());
        let mut rebuild = Self {
            archive,
            by_place: SpatialIndex::of(recipes.iter().map(|recipe| grid::position(&recipe.map_from_camera))),
            recipes,
            summaries: RefCell::new(Summaries::new(summaries)),
            reach: 0.0,
            partners: Vec::new(),
            gains: Vec::new(),
            corrections: Vec::new(),
            bounds: Cell::new(None),
            memory: memory - spare / CACHE_SHARE - extra * SPARE_FOR_THREAD / 4,
            fixed_bytes,
            prepared: RefCell::new((0..count).map(|_| Contribution::default()).collect()),
            threads,
        };
        rebuild.settle().map(|()| rebuild)
    }

    pub fn keyframe_count(&self) -> usize {
        self.recipes.len()
    }

    pub fn keyframe(&self, index: usize) -> Result<(Arc<Keyframe>, Pose)> {
        Ok((self.archive.load(self.recipes[index].keyframe)?, self.recipes[index].map_from_camera))
    }

    pub fn cameras(&self) -> impl Iterator<Item = DVec3> {
        self.recipes.iter().map(|recipe| grid::position(&recipe.map_from_camera))
    }

    /// Whether some keyframe saw `clearance` metres past a point, and all round it.
    pub fn is_seen_through(&self, point: DVec3, clearance: f32) -> Result<bool> {
        let in_camera = |map_from_camera: &Pose| map_from_camera.inverse_transform_point(&point.to_array().into());
        let sees_through = |Posed { map_from_camera, outline, .. }: Posed, _: &[Posed]| {
            let seen = Vec3A::from(pose::single(&in_camera(map_from_camera).coords));
            let clear =
                |probe: Vec3A| outline.tile_of(probe).is_some_and(|t| outline.bounds(t)[0] > probe.z + clearance);
            let sides = [Vec3A::ZERO, Vec3A::X, Vec3A::NEG_X, Vec3A::Y, Vec3A::NEG_Y];
            Ok(sides.iter().all(|side| clear(seen + side * clearance / 2.0)))
        };
        let (mut near, mut found) = (self.by_place.near(point, self.reach.into()), false);
        near.retain(|&index| in_camera(&self.recipes[index as usize].map_from_camera).z >= 0.0);
        self.compare(
            near,
            |_| Vec::new(),
            sees_through,
            |does| {
                found |= does;
                Ok(())
            },
        )?;
        Ok(found)
    }

    /// The corners of a box round the cameras and what they saw, in some other frame.
    pub fn bounds(&self, frame_from_map: &Pose) -> Result<[DVec3; 2]> {
        if let Some((_, bounds)) = self.bounds.get().filter(|(frame, _)| frame == frame_from_map) {
            return Ok(bounds);
        }
        let of_one = |own: Posed, _: &[Posed]| Ok(bounds_of(own.outline, &(frame_from_map * own.map_from_camera)));
        let mut all = [DVec3::MAX, DVec3::MIN];
        self.compare(
            0..self.recipes.len() as u32,
            |_| Vec::new(),
            of_one,
            |one| {
                all = [all[0].min(one[0]), all[1].max(one[1])];
                Ok(())
            },
        )?;
        self.bounds.set(Some((*frame_from_map, all)));
        Ok(all)
    }

    /// What is left of the budget when `bytes` more are in use.
    pub fn spare(&self, bytes: usize) -> Result<usize> {
        spare_memory(self.memory, self.fixed_bytes + self.summaries.borrow().capacity * SUMMARY_BYTES + bytes)
    }

    /// Prepares the given keyframes, a few at once, and hands each to `visit` in order with what `derive` made of it.
    fn each<T: Send>(
        &self,
        grid: Grid,
        keyframes: &[usize],
        derive: impl Fn(usize, &mut Contribution) -> T + Sync,
        mut visit: impl FnMut(&Contribution, T) -> Result<()>,
    ) -> Result<()> {
        let (prepared, archive, recipes) = (&mut *self.prepared.borrow_mut(), &self.archive, &self.recipes);
        for some in keyframes.chunks(prepared.len()) {
            let prepare = |(out, &i): (&mut Contribution, &usize)| {
                out.prepare(archive, &recipes[i], grid).map(|()| derive(i, out))
            };
            let derived: Vec<Result<T>> =
                self.threads.install(|| prepared.par_iter_mut().zip(some).map(prepare).collect());
            prepared.iter().zip(derived).try_for_each(|(keyframe, derived)| visit(keyframe, derived?))?;
        }
        Ok(())
    }
}

fn bounds_of(outline: &Outline, frame_from_camera: &Pose) -> [DVec3; 2] {
    let turn = pose::affine(frame_from_camera).matrix3;
    let ends = (0..outline.len()).map(|tile| turn * outline.point(tile, outline.bounds(tile)[1].min(RANGE)));
    let ends = ends.filter(|end| end.length() < REACH);
    let corners = ends.fold([Vec3A::ZERO; 2], |[low, high], end| [low.min(end), high.max(end)]);
    corners.map(|corner| grid::position(frame_from_camera) + corner.as_dvec3())
}

fn spare_memory(memory: usize, used: usize) -> Result<usize> {
    let least = used + MIN_BLOCKS * size_of::<Block>();
    if memory < least {
        // With room for the cache of keyframes, and for a list of blocks that is still growing.
        let needed = (least + least / 2).div_ceil(1 << 20);
        bail!(OutOfMemory: "the memory budget is too small for this export. Give --memory {needed}M or more");
    }
    Ok(memory - used)
}
