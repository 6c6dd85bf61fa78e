//! A keyframe's surface as one small plane for each tile of its outline.

use super::grid::RANGE;
use super::outline;
use glam::{Affine3A, Vec2, Vec3};
use voxroam_core::model::{DEPTH_UNIT, View};

/// A tile whose quarters depart from one plane by more than this share of its width holds an edge.
const FLATNESS: f32 = 0.35;
/// The cosine of the most grazing view that is believed.
const GRAZING: f32 = 0.15;

#[derive(Clone, Copy, Debug)]
pub struct Facet {
    pub point: Vec3,
    /// Of unit length, on the camera's side.
    pub normal: Vec3,
}

impl Facet {
    pub fn moved(self, by: &Affine3A) -> Self {
        Self { point: by.transform_point3(self.point), normal: by.transform_vector3(self.normal) }
    }
}

/// In the camera's frame, tile by tile. None where there is a hole or an edge.
pub fn facets(view: &View) -> Vec<Option<Facet>> {
    let (tile, columns, rows) = outline::tiling(view.depth.width(), view.depth.height());
    let half = tile.div_ceil(2);
    let mean = |x: usize, y: usize| {
        let mut counts = (y..y + half).flat_map(|y| &view.depth.row(y)[x..x + half]);
        let sum = counts.try_fold(0.0, |sum, &count| (count != 0).then_some(sum + f32::from(count)))?;
        let centre = Vec2::new(x as f32, y as f32) + (half - 1) as f32 / 2.0;
        Some(view.camera.unproject(centre, sum * DEPTH_UNIT / (half * half) as f32))
    };
    let facet = |index: usize| {
        let (x, y, step) = (index % columns * tile, index / columns * tile, tile - half);
        let [a, b, c, d] = [mean(x, y)?, mean(x + step, y)?, mean(x, y + step)?, mean(x + step, y + step)?];
        let (point, normal) = ((a + b + c + d) / 4.0, (c + d - a - b).cross(b + d - a - c).try_normalize()?);
        let flat = (a + d - b - c).dot(normal).abs() < FLATNESS * tile as f32 * point.z / view.camera.fx;
        (flat && point.z <= RANGE && -normal.dot(point) > GRAZING * point.length()).then_some(Facet { point, normal })
    };
    (0..columns * rows).map(facet).collect()
}
