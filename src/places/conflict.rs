//! Whether two views that should show one place cannot: much of one lies in space that the other sees through.

use glam::{Vec2, Vec3};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{DEPTH_UNIT, View};

/// The points of each view that are tried, across and down.
const GRID: (usize, usize) = (20, 15);
/// Fewer points in common than this say nothing.
const LEAST_VISIBLE: usize = 60;
/// The share of them that must be seen through: more than a person or a moved chair takes up.
const SEEN_THROUGH: f32 = 0.3;
/// A point is seen through if the other depth is further by these metres and this share: well above drift and noise.
const MARGIN: (f32, f32) = (0.2, 0.05);

pub(crate) fn views_conflict(old: &View, new: &View, old_from_new: &Pose) -> bool {
    is_seen_through(new, old, old_from_new) || is_seen_through(old, new, &old_from_new.inverse())
}

fn is_seen_through(own: &View, other: &View, other_from_own: &Pose) -> bool {
    let size = |view: &View| Vec2::new(view.depth.width() as f32, view.depth.height() as f32);
    let depth = |view: &View, pixel: Vec2| {
        let is_inside = pixel.cmpge(Vec2::ZERO).all() && pixel.cmplt(size(view)).all();
        is_inside
            .then(|| f32::from(view.depth.at(pixel.x as usize, pixel.y as usize)) * DEPTH_UNIT)
            .filter(|z| *z > 0.0)
    };
    let moved = pose::affine(other_from_own);
    let judge = |index: usize| {
        let cell = Vec2::new((index % GRID.0) as f32, (index / GRID.0) as f32) + 0.5;
        let pixel = (cell / Vec2::new(GRID.0 as f32, GRID.1 as f32) * size(own)).floor();
        let point: Vec3 = moved.transform_point3(own.camera.unproject(pixel, depth(own, pixel)?));
        let seen = depth(other, other.camera.project(point) + 0.5).filter(|_| point.z > 0.0)?;
        Some(seen > point.z + MARGIN.0 + MARGIN.1 * point.z)
    };
    let verdicts = (0..GRID.0 * GRID.1).filter_map(judge);
    let (visible, through) =
        verdicts.fold((0, 0), |(all, through), is_through| (all + 1, through + usize::from(is_through)));
    visible >= LEAST_VISIBLE && through as f32 > SEEN_THROUGH * visible as f32
}
