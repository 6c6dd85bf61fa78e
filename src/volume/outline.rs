//! A thumbnail of a keyframe's depth that brackets it from both sides, small enough to keep for every keyframe.

use glam::{Vec2, Vec3, Vec3A};
use serde::{Deserialize, Serialize};
use voxroam_core::geometry::{Camera, Image};
use voxroam_core::model::{BodyMask, DEPTH_UNIT};

/// Tiles along the longer side of the image, at most.
const TILES: usize = 40;
/// Depth counts per stored step: 3.2 cm, up to 8 m.
const STEP: u16 = 64;

/// The pixels along a tile's edge, then the columns and rows of whole tiles.
pub(crate) fn tiling(width: usize, height: usize) -> (usize, usize, usize) {
    let tile = width.max(height).div_ceil(TILES).max(1);
    (tile, width / tile, height / tile)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    pub columns: usize,
    /// Projects to tiles, counted from the image's corner.
    camera: Camera,
    /// The least and greatest depth of each tile in [`STEP`]s. Zeros where most of the tile has no reading.
    bounds: Vec<[u8; 2]>,
}

impl Outline {
    pub(crate) fn of(camera: &Camera, depth: &Image<u16>) -> Self {
        let (width, (tile, columns, rows)) = (depth.width(), tiling(depth.width(), depth.height()));
        let mut bounds = Vec::with_capacity(columns * rows);
        for row in 0..rows {
            // Down the columns first, which vectorises. A hole wraps round to the far end.
            let (mut least, mut most, mut holes) = (vec![u16::MAX; width], vec![0; width], vec![0u16; width]);
            for line in (row * tile..).take(tile).map(|y| depth.row(y)) {
                least.iter_mut().zip(line).for_each(|(least, z)| *least = z.wrapping_sub(1).min(*least));
                most.iter_mut().zip(line).for_each(|(most, &z)| *most = z.max(*most));
                holes.iter_mut().zip(line).for_each(|(holes, &z)| *holes = holes.wrapping_add((z == 0).into()));
            }
            bounds.extend((0..columns).map(|column| {
                let across = column * tile..(column + 1) * tile;
                let holes: usize = holes[across.clone()].iter().map(|&holes| usize::from(holes)).sum();
                let near = least[across.clone()].iter().fold(u16::MAX, |a, &b| a.min(b)) / STEP;
                let far = most[across].iter().fold(0, |a, &b| a.max(b)).div_ceil(STEP);
                if 2 * holes > tile * tile { [0; 2] } else { [near, far].map(|steps| steps.min(255) as u8) }
            }));
        }
        let scaled = camera.scaled(1.0 / tile as f32);
        Self { columns, camera: Camera { cx: scaled.cx + 0.5, cy: scaled.cy + 0.5, ..scaled }, bounds }
    }

    pub fn len(&self) -> usize {
        self.bounds.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bounds.is_empty()
    }

    pub fn rows(&self) -> usize {
        self.len() / self.columns.max(1)
    }

    /// A tile and those beside it: nine, except at the border.
    pub fn around(&self, tile: usize) -> impl Iterator<Item = usize> {
        let near = |at: usize, count: usize| at.saturating_sub(1)..count.min(at + 2);
        let (columns, across) = (self.columns, near(tile % self.columns, self.columns));
        near(tile / columns, self.rows()).flat_map(move |row| across.clone().map(move |column| row * columns + column))
    }

    /// The least and greatest depth in a tile, in metres. Zeros if unknown.
    #[inline]
    pub fn bounds(&self, tile: usize) -> [f32; 2] {
        self.bounds[tile].map(|steps| f32::from(steps) * (f32::from(STEP) * DEPTH_UNIT))
    }

    /// Metres from the camera beyond which it says nothing, however wide the lens.
    pub(crate) fn reach(&self) -> f32 {
        let size = Vec2::new(self.columns as f32, self.rows() as f32);
        let corners = [Vec2::ZERO, Vec2::X, Vec2::Y, Vec2::ONE].map(|corner| corner * size);
        let deepest = f32::from(u8::MAX) * f32::from(STEP) * DEPTH_UNIT;
        corners.map(|corner| self.camera.unproject(corner, deepest).length()).into_iter().fold(0.0, f32::max)
    }

    /// The mask's rows, if anything under it is near enough to be the robot.
    pub(crate) fn shown(&self, body: &BodyMask) -> Option<Box<[u64; BodyMask::ROWS]>> {
        let share = |at: usize, of: usize| (at as f32 + 0.5) / of as f32;
        let is_body = |tile: usize| {
            let [near, far] = self.bounds(tile);
            let (u, v) = (share(tile % self.columns, self.columns), share(tile / self.columns, self.rows()));
            far > 0.0 && near < BodyMask::REACH && body.covers(u, v)
        };
        (!body.is_empty() && (0..self.len()).any(is_body)).then(|| body.rows.into())
    }

    /// The point at this depth behind a tile's centre.
    pub fn point(&self, tile: usize, depth: f32) -> Vec3A {
        let centre = Vec2::new((tile % self.columns) as f32, (tile / self.columns) as f32) + 0.5;
        self.camera.unproject(centre, depth).into()
    }

    /// For every tile in turn, the point behind its centre at a depth of one.
    pub(crate) fn rays(&self) -> impl Iterator<Item = Vec3A> {
        let (first, columns) = (Vec3A::from(self.camera.unproject(Vec2::splat(0.5), 1.0)), self.columns);
        let step = Vec3A::new(self.camera.fx.recip(), self.camera.fy.recip(), 0.0);
        (0..self.rows())
            .flat_map(move |y| (0..columns).map(move |x| first + step * Vec3A::new(x as f32, y as f32, 0.0)))
    }

    /// Where a point in the camera's frame is seen, in tiles from the image's corner.
    #[inline]
    pub fn project(&self, point: Vec3A) -> Vec2 {
        self.camera.project(Vec3::from(point))
    }

    /// The tile in which a point in the camera's frame is seen.
    #[inline]
    pub fn tile_of(&self, point: Vec3A) -> Option<usize> {
        let at = self.project(point);
        let inside = point.z > 0.0 && at.x >= 0.0 && at.y >= 0.0 && at.x < self.columns as f32;
        let tile = inside.then(|| (at.y as u16) as usize * self.columns + (at.x as u16) as usize);
        tile.filter(|&tile| tile < self.len())
    }
}
