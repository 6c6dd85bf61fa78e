//! How far one depth image saw in each direction.

use crate::CELL;
use crate::pool::Pooled;
use glam::{Affine3A, Vec2, Vec3A};
use voxroam_core::geometry::{Camera, Image};

/// The standard deviation of a depth camera's inverse depth, in 1/m. No stereo pair is taken to be better.
const LEAST_SIGMA: f32 = 0.002;

/// Metres by which the camera must see past a point at this depth: a cell, then three sigma.
#[inline(always)]
fn margin(depth: f32, inverse_depth_sigma: f32) -> f32 {
    CELL + 3.0 * inverse_depth_sigma.max(LEAST_SIGMA) * depth * depth
}

/// What an image says of a point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sight {
    OutOfView,
    /// There is a surface at the point, or before it.
    Blocked,
    /// Its pixels have no reading. That is open sky, but also glass, black cloth or a thing too near to measure.
    NoReading,
    SeenThrough,
}

#[derive(Default)]
pub(crate) struct View {
    /// Projects to tiles, counted from the image's corner.
    camera: Camera,
    /// From the frame in which points are given, to the depth camera's.
    pub view_from_camera: Affine3A,
    /// The least depth in each tile and the eight round it, or infinity. Negative if the tile is mostly holes.
    limits: Image<f32>,
    /// Whether so little of the image has depth that the lens is probably covered.
    pub is_blind: bool,
    pub inverse_depth_sigma: f32,
}

/// The share of its tiles in which a working camera has depth, even if it is aimed at the horizon.
const LEAST_SEEING_SHARE: f32 = 0.05;

impl View {
    /// `scratch` only spares an allocation.
    pub fn fill(&mut self, pooled: &Pooled, camera: &Camera, unit: f32, scratch: &mut Image<f32>) {
        let (tiles, scaled) = (&pooled.tiles, camera.scaled(1.0 / pooled.edge as f32));
        let (columns, rows) = (tiles.width(), tiles.height());
        self.camera = Camera { cx: scaled.cx + 0.5, cy: scaled.cy + 0.5, ..scaled };
        self.limits.reshape(columns, rows);
        scratch.reshape(columns + 2, 1);
        let line = scratch.pixels_mut();
        line.fill(f32::INFINITY);
        for y in 0..rows {
            let [above, own, below] = [y.saturating_sub(1), y, (y + 1).min(rows - 1)].map(|y| tiles.row(y));
            for (least, ((a, b), c)) in line[1..].iter_mut().zip(above.iter().zip(own).zip(below)) {
                let count = a.nearest.wrapping_sub(1).min(b.nearest.wrapping_sub(1)).min(c.nearest.wrapping_sub(1));
                *least = if count == u16::MAX { f32::INFINITY } else { f32::from(count + 1) * unit };
            }
            for ((limit, three), tile) in self.limits.row_mut(y).iter_mut().zip(line.windows(3)).zip(own) {
                let least = three[0].min(three[1]).min(three[2]);
                *limit = if tile.is_dense { least } else { -least };
            }
        }
        let seeing = tiles.pixels().iter().filter(|tile| tile.is_dense).count();
        self.is_blind = (seeing as f32) < LEAST_SEEING_SHARE * tiles.pixels().len() as f32;
    }

    /// As `clone_from`, but sure to keep the allocation.
    pub fn copy_from(&mut self, other: &Self) {
        (self.camera, self.view_from_camera, self.is_blind) = (other.camera, other.view_from_camera, other.is_blind);
        self.inverse_depth_sigma = other.inverse_depth_sigma;
        self.limits.copy_from(&other.limits);
    }

    /// The point at a depth of one behind the first tile's centre, and the steps to the next column and row.
    pub fn rays(&self) -> [Vec3A; 3] {
        let first = self.camera.unproject(Vec2::splat(0.5), 1.0).into();
        [first, Vec3A::X / self.camera.fx, Vec3A::Y / self.camera.fy]
    }

    /// The tile in which a point is seen, and the point's depth.
    #[inline(always)]
    pub fn tile_of(&self, point: Vec3A) -> Option<([usize; 2], f32)> {
        let point = self.view_from_camera.transform_point3a(point);
        let (at, size) = (self.camera.project(point.into()), [self.limits.width(), self.limits.height()]);
        let is_inside =
            (point.z > 0.0) & (at.x >= 0.0) & (at.y >= 0.0) & (at.x < size[0] as f32) & (at.y < size[1] as f32);
        is_inside.then_some(([at.x as u32 as usize, at.y as u32 as usize], point.z))
    }

    #[inline(always)]
    pub fn sight(&self, point: Vec3A) -> Sight {
        let Some(([x, y], depth)) = self.tile_of(point) else { return Sight::OutOfView };
        match self.limits.at(x, y) {
            limit if limit.abs() <= depth + margin(depth, self.inverse_depth_sigma) => Sight::Blocked,
            limit if limit < 0.0 => Sight::NoReading,
            _ => Sight::SeenThrough,
        }
    }
}
