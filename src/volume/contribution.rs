//! What one keyframe adds to the volume. It follows from a small recipe and the log, so it can be made again,
//! bit for bit, to take the keyframe out.

use super::grid::{self, Grid, RANGE, REACH};
use super::{texels, vanish};
use glam::{IVec3, Vec2, Vec3A};
use nalgebra::Vector3;
use serde::{Deserialize, Serialize};
use voxroam_compute::fusion::{DEPTH_BITS, FRACTION_BITS, Job, Projection, Texel};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Camera, Pose};
use voxroam_core::model::{BodyMask, DEPTH_UNIT, KeyframeId};
use voxroam_store::Archive;

/// Every so many rows and columns are looked at to find the blocks and cells that a keyframe's surface meets.
const STRIDE: usize = 2;
/// The share of the band, round each point, whose blocks are updated. The rest would rarely reach the mesh.
const ALLOCATED_BAND: f32 = 0.45;
/// Ranges of blocks that are remembered as already listed.
const RECENT: usize = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recipe {
    pub keyframe: KeyframeId,
    pub map_from_camera: Pose,
    /// The tiles of its outline whose surface has left.
    pub erased: Vec<u16>,
    /// Those whose surface is covered. They add nothing to the mesh, and still vote on space.
    pub covered: Vec<u16>,
    /// The rows of the robot's mask, if the keyframe was made before that was learnt and shows the robot.
    pub body: Option<Box<[u64; BodyMask::ROWS]>>,
}

/// A keyframe, ready to fuse. Reuse one to spare its allocations.
#[derive(Default)]
pub(crate) struct Contribution {
    pub texels: Vec<Texel>,
    pub camera: Camera,
    pub width: usize,
    pub map_from_camera: Pose,
    /// Metres of depth up to which it is fused.
    pub range: f32,
    /// A sample of the surface, in the camera's frame.
    pub points: Vec<Vec3A>,
}

impl Contribution {
    pub(crate) fn prepare(&mut self, archive: &Archive, recipe: &Recipe, grid: Grid) -> Result<()> {
        let keyframe = archive.load(recipe.keyframe)?;
        let mut masked = (!recipe.erased.is_empty()).then(|| vanish::erase(&keyframe.view, &recipe.erased));
        if let Some(rows) = &recipe.body {
            BodyMask { rows: **rows }.erase_near(masked.get_or_insert_with(|| keyframe.view.depth.clone()));
        }
        let depth = masked.as_ref().unwrap_or(&keyframe.view.depth);
        texels::prepare(&keyframe.view, depth, grid, &mut self.texels);
        self.camera = keyframe.view.camera;
        self.width = depth.width().max(1);
        self.map_from_camera = recipe.map_from_camera;
        self.range = grid.range(keyframe.view.inverse_depth_sigma);
        let reach = self.reach();
        self.points.clear();
        let rays: Vec<f32> = (0..self.width).map(|x| self.camera.unproject(Vec2::new(x as f32, 0.0), 1.0).x).collect();
        for (y, row) in self.texels.chunks_exact(self.width).enumerate().step_by(STRIDE) {
            let ray_y = self.camera.unproject(Vec2::new(0.0, y as f32), 1.0).y;
            // Staggered, so that an upright one pixel wide is not missed.
            let sampled = row.iter().zip(&rays).skip(y / STRIDE % STRIDE).step_by(STRIDE);
            self.points.extend(sampled.filter_map(|(texel, &ray_x)| {
                let point = Vec3A::new(ray_x, ray_y, 1.0) * ((texel.shape & 0xffff) as f32 * DEPTH_UNIT);
                (texel.trust != 0 && point.length_squared() < reach * reach).then_some(point)
            }));
        }
        if !recipe.covered.is_empty() {
            let shown = vanish::erase(&keyframe.view, &recipe.covered);
            let hidden = self.texels.iter_mut().zip(shown.pixels()).filter(|(_, count)| **count == 0);
            hidden.for_each(|(texel, _)| *texel = Texel::default());
        }
        Ok(())
    }

    fn reach(&self) -> f32 {
        REACH * (self.range / RANGE)
    }

    /// The surface blocks that the keyframe updates, each once, in a fixed order.
    pub(crate) fn blocks(&self, grid: Grid) -> Vec<IVec3> {
        let Some((base, blocks_from_camera)) = grid::anchor(&self.map_from_camera, grid.block_edge()) else {
            return Vec::new();
        };
        let radius = ALLOCATED_BAND * grid.band() / grid.block_edge() as f32;
        // Shifted to be positive, where truncation is the same as rounding down, and cheaper.
        let shift = (self.reach() / grid.block_edge() as f32 + radius) as i32 + 2;
        // Neighbouring points mostly give the same range of blocks, along a row and in the rows before.
        let (mut seen, mut recent) = (rustc_hash::FxHashSet::default(), [[IVec3::MAX; 2]; RECENT]);
        for point in &self.points {
            let centre = blocks_from_camera.transform_point3a(*point) + shift as f32;
            let range = [(centre - radius).as_ivec3(), (centre + radius).as_ivec3()];
            let place = (range[0] + range[1]).dot(IVec3::new(1, 37, 421)) as usize % RECENT;
            if std::mem::replace(&mut recent[place], range) != range {
                seen.extend(grid::span(range[0], range[1]));
            }
        }
        let mut blocks: Vec<IVec3> = seen.into_iter().map(|block| base + block - shift).collect();
        blocks.sort_unstable_by_key(IVec3::to_array);
        blocks
    }

    pub(crate) fn projection(&self, grid: Grid, sign: i32) -> Projection {
        let step = |axis| self.map_from_camera.inverse_transform_vector(&Vector3::ith(axis, grid.voxel.into()));
        let (width, height) = (self.width as i32, (self.texels.len() / self.width) as i32);
        let fade = (256.0 * DEPTH_UNIT / grid.band() * (1 << (16 - FRACTION_BITS)) as f32) as i32;
        Projection { steps: [0, 1, 2].map(|axis| self.fixed_point(step(axis))), width, height, fade, sign }
    }

    pub(crate) fn job(&self, grid: Grid, block: IVec3, slot: u32) -> Job {
        let first = self.map_from_camera.inverse_transform_point(&grid.first_voxel(block).to_array().into());
        Job { origin: self.fixed_point(first.coords), slot }
    }

    /// A vector of the camera's frame in the kernel's projected coordinates.
    fn fixed_point(&self, vector: Vector3<f64>) -> [i32; 3] {
        let ([x, y, z], camera) = (<[f64; 3]>::from(vector / f64::from(DEPTH_UNIT)), self.camera);
        let image = |focal: f32, centre: f32, across: f64| {
            (f64::from(focal) * across + (f64::from(centre) + 0.5) * z) * f64::from(1 << FRACTION_BITS)
        };
        [image(camera.fx, camera.cx, x), image(camera.fy, camera.cy, y), z * f64::from(1 << DEPTH_BITS)]
            .map(|value| value.round() as i32)
    }
}
