//! Sorts one keyframe's points into the cells of the grid, and sums up each cell's as a few patches.
//!
//! This is a multi-level surface map (Triebel and others, 2006): a thin run of heights is a level patch, and a tall
//! one is upright. No normals are needed, which depth is too noisy to give at the scale of a cell.

use crate::DriveLimits;
use crate::evidence::{Patch, SLICE, Shape, WHOLE};
use crate::sight::{Beneath, Sight, margin};
use crate::tile::SIDE;
use glam::{Affine3A, IVec2, Vec2, Vec3, Vec3A, Vec3Swizzles};
use std::ops::Range;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{DEPTH_UNIT, View};
use voxroam_volume::position;

/// Metres of depth that are used, as in the volume, and metres from the camera within which all of that lies.
const RANGE: f32 = 5.0;
pub(crate) const REACH: f32 = 7.0;
/// Metres. Stereo depth is used until its standard deviation is this, about a depth camera's at [`RANGE`].
const NOISIEST: f32 = 0.05;
/// The tangents of the most grazing view that is believed, and of the most that is if level ground would look so.
/// Beyond them lie pixels that smear across an edge.
const GRAZING: [f32; 2] = [3.0, 10.0];
/// Metres between neighbouring pixels' points across which the ground is taken to run on.
const WIDEST_SPACING: f32 = 0.1;
/// Metres. Heights are sorted in these steps, and a point is left out if a neighbour's is in the same step of four.
const HEIGHT_STEP: f32 = 0.002;
/// Metres of height without a point that end a run, at least.
const LEAST_BREAK: f32 = 0.04;
/// Cells beyond the ground's edge that are tried for a drop, since a depth image has no readings at an edge.
const EDGE_CELLS: i32 = 3;
/// Bounds the memory that a scan takes. A depth image's points come to a fifth of this.
const MOST_POINTS: usize = 1 << 18;

/// One keyframe in a level frame whose origin is the corner of a tile nearby, at the height of the storey's floor.
pub(crate) struct Scan {
    view: View,
    cell: f32,
    first_tile: IVec2,
    local_from_camera: Affine3A,
    camera_from_local: Affine3A,
    /// By tile, and in each by cell.
    patches: Vec<Patch>,
    /// The tiles that it shows or looks across, each with its share of `patches`.
    pub tiles: Vec<(IVec2, Range<usize>)>,
}

/// A cell's number, which sorts by tile first. A scan is fewer than [`SIDE`] tiles wide.
fn number_of(cell: IVec2) -> u32 {
    let (tile, within) = (cell.as_uvec2() / SIDE as u32, cell.as_uvec2() % SIDE as u32);
    tile.y << 15 | tile.x << 10 | within.y << 5 | within.x
}

fn cell_of(number: u32) -> IVec2 {
    IVec2::new((number >> 10 & 31) as i32, (number >> 15) as i32) * SIDE
        + IVec2::new((number & 31) as i32, (number >> 5 & 31) as i32)
}

impl Scan {
    pub fn new(view: View, grid_from_camera: &Pose, cell: f32, limits: &DriveLimits) -> Self {
        let (place, edge) = (position(grid_from_camera), f64::from(cell) * f64::from(SIDE));
        let first_tile = ((place.xy() - f64::from(REACH) - 1.0) / edge).floor();
        let mut local_from_camera = pose::affine(grid_from_camera);
        local_from_camera.translation = (place - (first_tile * edge).extend(0.0)).as_vec3a();
        let mut scan = Self {
            view,
            cell,
            first_tile: first_tile.as_ivec2(),
            local_from_camera,
            camera_from_local: local_from_camera.inverse(),
            patches: Vec::new(),
            tiles: Vec::new(),
        };
        let mut patches = scan.patches_of(&scan.points(limits), limits);
        patches.extend(scan.drops(&patches, limits));
        patches.sort_by_key(|(number, _)| *number);
        scan.list_tiles(&patches);
        scan.patches = patches.into_iter().map(|(_, patch)| patch).collect();
        scan
    }

    pub fn patches(&self, range: &Range<usize>) -> &[Patch] {
        &self.patches[range.clone()]
    }

    /// The point at a height over the middle of a tile's cell.
    pub fn place(&self, tile: IVec2, cell: u16, height: f32) -> Vec3A {
        self.over((tile - self.first_tile) * SIDE + cell_of(cell.into()), height)
    }

    fn over(&self, cell: IVec2, height: f32) -> Vec3A {
        ((cell.as_vec2() + 0.5) * self.cell).extend(height).into()
    }

    /// Sorted keys of the cell's number, the height's step, and two bits for the quarter of the cell.
    fn points(&self, limits: &DriveLimits) -> Vec<u64> {
        let (View { camera, depth, .. }, eye) = (&self.view, self.camera());
        let (width, height, per_quarter) = (depth.width(), depth.height(), 2.0 / self.cell);
        let key = |point: Vec3A| {
            let (quarter, step) = ((point.xy() * per_quarter).as_ivec2(), (point.z - eye.z + REACH) / HEIGHT_STEP);
            let corner = (quarter.x & 1 | (quarter.y & 1) << 1) as u64;
            u64::from(number_of(quarter >> 1)) << 18 | u64::from(step as u16) << 2 | corner
        };
        let (mut keys, mut above) = (Vec::new(), vec![(Vec3A::NAN, 0); width]);
        let (across, gradient) = (self.local_from_camera.x_axis / camera.fx, limits.gradient());
        let range = (NOISIEST / self.view.inverse_depth_sigma).sqrt().min(RANGE);
        for y in 0..height {
            let first = self.local_from_camera.matrix3 * Vec3A::from(camera.unproject(Vec2::new(0.0, y as f32), 1.0));
            let [upper, row, lower] =
                [y.wrapping_sub(1), y, y + 1].map(|y| if y < height { depth.row(y) } else { &[] });
            let mut left = (Vec3A::NAN, 0);
            for (x, (&count, above)) in row.iter().zip(&mut above).enumerate() {
                let gap = |row: &[u16], x: usize| row.get(x).map_or(count, |other| other.abs_diff(count));
                let rise = gap(row, x.wrapping_sub(1)).min(gap(row, x + 1)).max(gap(upper, x).min(gap(lower, x)));
                let z = f32::from(count) * DEPTH_UNIT;
                let ray = (first + across * x as f32) * z;
                let grazing = (1.5 * z / ray.z.abs()).clamp(GRAZING[0], GRAZING[1]);
                let is_sound = z <= range && f32::from(rise) * camera.fx < grazing * f32::from(count);
                // Nothing higher can be in the way of a robot on ground that this camera sees.
                if !(is_sound && ray.length_squared() < REACH * REACH && ray.z < limits.headroom + gradient * z) {
                    (left, *above) = ((Vec3A::NAN, 0), (Vec3A::NAN, 0));
                    continue;
                }
                let (point, has_room) = (eye + ray, keys.len() < MOST_POINTS);
                let own = key(point);
                if [left.1, above.1].iter().all(|other| (other ^ own) & !0b1100 != 0) && has_room {
                    keys.push(own);
                }
                for way in [left.0 - point, above.0 - point] {
                    let squared = way.xy().length_squared();
                    let is_sparse = squared * per_quarter * per_quarter > 0.5 && squared < WIDEST_SPACING.powi(2);
                    if is_sparse && way.z * way.z < squared && has_room {
                        let parts = (1.5 * squared.sqrt() * per_quarter) as u32 + 1;
                        keys.extend((1..parts).map(|part| key(point + way * (part as f32 / parts as f32))));
                    }
                }
                (left, *above) = ((point, own), (point, own));
            }
        }
        keys.sort_unstable();
        keys
    }

    fn patches_of(&self, points: &[u64], limits: &DriveLimits) -> Vec<(u32, Patch)> {
        let height = |key: &u64| (f32::from((key >> 2) as u16) + 0.5) * HEIGHT_STEP - REACH + self.camera().z;
        let (longest_break, mut patches) = ((limits.max_step.max(LEAST_BREAK) / HEIGHT_STEP) as u64, Vec::new());
        let slope_in_cell = limits.gradient() * self.cell * std::f32::consts::SQRT_2;
        for run in points.chunk_by(|a, b| (b >> 2) - (a >> 2) <= longest_break) {
            let (number, ends) = ((run[0] >> 18) as u32, |run: &[u64]| [height(&run[0]), height(&run[run.len() - 1])]);
            let [low, high] = ends(run);
            let range = self.over(cell_of(number), low).distance(self.camera());
            if high - low <= limits.sure_step(range).max(slope_in_cell) {
                let mean = low + run.iter().map(|key| height(key) - low).sum::<f32>() / run.len() as f32;
                let quarters = run.iter().fold(0, |quarters, key| quarters | 1 << (key & 3));
                // The underside of a table is no ground, but a slope may rise above the camera.
                let is_top = mean < self.camera().z + limits.gradient() * range;
                let shape = Shape::Level(if is_top { quarters } else { 0 });
                patches.push((number, Patch::new(number, shape, [mean; 2], range)));
            } else {
                let slices = run.chunk_by(|a, b| (height(a) / SLICE).floor() == (height(b) / SLICE).floor());
                patches.extend(slices.map(|slice| {
                    let range = self.over(cell_of(number), ends(slice)[0]).distance(self.camera());
                    (number, Patch::new(number, Shape::Upright, ends(slice), range))
                }));
            }
        }
        patches
    }

    /// The cells next to level patches where the camera sees far below those. The foot of a drop is often hidden.
    fn drops(&self, patches: &[(u32, Patch)], limits: &DriveLimits) -> Vec<(u32, Patch)> {
        let mut drops = Vec::new();
        let is_whole = |cell: IVec2| {
            let from = &patches[patches.partition_point(|(number, _)| *number < number_of(cell))..];
            from.iter().take_while(|(number, _)| *number == number_of(cell)).any(|(_, patch)| patch.is_whole())
        };
        for (number, patch) in patches.iter().filter(|(_, patch)| patch.shape == Shape::Level(WHOLE)) {
            let (own, step) = (cell_of(*number), limits.sure_step(patch.range()));
            let outward = (self.over(own, 0.0) - self.camera()).xy().signum().as_ivec2();
            for way in [outward.with_x(0), outward.with_y(0)] {
                let mut beyond = (1..=EDGE_CELLS).map(|cells| own + way * cells).take_while(|&cell| !is_whole(cell));
                if beyond.any(|cell| self.beneath(self.over(cell, patch.high), step) == Beneath::Hole) {
                    let number = number_of(own + way);
                    drops.push((number, Patch::new(number, Shape::Drop, [patch.high; 2], patch.range())));
                }
            }
        }
        drops
    }

    fn list_tiles(&mut self, patches: &[(u32, Patch)]) {
        let mut ranges = vec![None; (SIDE * SIDE) as usize];
        let (mut start, eye) = (0, self.camera().xy() / self.cell);
        for tile in patches.chunk_by(|a, b| a.0 >> 10 == b.0 >> 10) {
            ranges[(tile[0].0 >> 10) as usize] = Some(start..start + tile.len());
            start += tile.len();
            // What has left may have stood anywhere on the way.
            let end = cell_of(tile[tile.len() / 2].0).as_vec2();
            for eighth in 0..8u8 {
                let passed = number_of(eye.lerp(end, f32::from(eighth) / 8.0).as_ivec2());
                ranges[(passed >> 10) as usize].get_or_insert(0..0);
            }
        }
        let listed = (0..).zip(ranges).filter_map(|(tile, range)| Some((cell_of(tile << 10) / SIDE, range?)));
        self.tiles = listed.map(|(tile, range)| (self.first_tile + tile, range)).collect();
    }

    /// The pixel that a point is seen in, and the point's depth.
    fn project(&self, point: Vec3A) -> Option<([usize; 2], f32)> {
        let (seen, depth) = (Vec3::from(self.camera_from_local.transform_point3a(point)), &self.view.depth);
        let at = self.view.camera.project(seen) + 0.5;
        let is_inside = at.min_element() >= 0.0 && at.x < depth.width() as f32 && at.y < depth.height() as f32;
        (is_inside && seen.z > 0.0).then_some(([at.x as usize, at.y as usize], seen.z))
    }

    /// Whether the camera sees past all of a cell between two heights. `middle` is the middle of that box.
    pub fn sees_past(&self, middle: Vec3A, half_height: f32) -> bool {
        let Some(([x, y], depth)) = self.project(middle) else { return false };
        let beyond = ((depth + margin(depth)) / DEPTH_UNIT) as u16;
        if self.view.depth.at(x, y) <= beyond {
            return false;
        }
        let (half, mut low, mut high) = (Vec3A::new(0.6 * self.cell, 0.6 * self.cell, half_height), [x, y], [x, y]);
        for corner in 0..8 {
            let signs = Vec3A::from_array([1, 2, 4].map(|bit| if corner & bit == 0 { -1.0 } else { 1.0 }));
            let Some(([x, y], _)) = self.project(middle + half * signs) else { return false };
            (low, high) = ([low[0].min(x), low[1].min(y)], [high[0].max(x), high[1].max(y)]);
        }
        let pixels = || (low[1]..=high[1]).flat_map(|y| &self.view.depth.row(y)[low[0]..=high[0]]);
        pixels().all(|&count| count == 0 || count > beyond)
            && 2 * pixels().filter(|&&count| count == 0).count() <= pixels().count()
    }
}

impl Sight for Scan {
    fn camera(&self) -> Vec3A {
        self.local_from_camera.translation
    }

    /// The nearest of nine pixels, so that a few stray ones make no hole.
    fn reading(&self, point: Vec3A) -> Option<f32> {
        let (([x, y], own), depth) = (self.project(point)?, &self.view.depth);
        let around = |at: usize, size: usize| at.saturating_sub(1)..size.min(at + 2);
        let pixels = around(y, depth.height()).flat_map(|y| &depth.row(y)[around(x, depth.width())]);
        let nearest = pixels.filter(|&&count| count != 0).min().filter(|_| depth.at(x, y) != 0)?;
        Some(f32::from(*nearest) * DEPTH_UNIT / own)
    }
}
