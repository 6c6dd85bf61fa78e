//! The samples of a view that alignment looks for in another: corners, landmarks, surfels and texels.

use super::pyramid::WORKING_WIDTH;
use super::{Landmarks, Pyramid, ViewSample};
use glam::{Vec2, Vec3};
use voxroam_compute::cpu::corners::corner_response;
use voxroam_compute::registration::{LANES, Surfels, Texels};
use voxroam_core::geometry::Image;
use voxroam_core::model::View;

/// One corner is kept in each cell of a grid this many cells wide, so that they spread over the view.
const CORNER_COLUMNS: usize = 20;
/// The weakest corner response; sensor noise alone reaches about a third of it.
pub(crate) const LEAST_CORNER: f32 = 4.0;
/// Corners stay this many pixels from the border, so that their patches fit.
pub(crate) const BORDER: usize = 6;
/// A texel's gradient must be this many grey levels a pixel, or it would only tell of noise.
const LEAST_GRADIENT: f32 = 3.0;
/// Brighter pixels are clipped or highlights, and do not move with the surface.
pub(crate) const BRIGHTEST: f32 = 245.0;
/// Inverse depth is linear across a plane. A second difference above this share of it marks an edge.
const CREASE: f32 = 0.03;

/// A well-textured point, with the steps along its surface that one pixel right and one down make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Corner {
    pub pixel: Vec2,
    pub point: Vec3,
    pub across: Vec3,
    pub down: Vec3,
}

impl Corner {
    /// Moves it along its ray, to this many times its distance.
    pub(crate) fn stretch(&mut self, factor: f32) {
        [&mut self.point, &mut self.across, &mut self.down].into_iter().for_each(|vector| *vector *= factor);
    }
}

#[derive(Debug, Default)]
pub struct Template {
    pub pyramid: Pyramid,
    pub(crate) corners: Vec<Corner>,
    pub landmarks: Landmarks,
    /// From level 2, compared at level 1.
    pub surfels: Vec<Surfels>,
    /// The steepest pixel of each 2x2 cell of level 1.
    pub(crate) texels: Vec<Texels>,
    pub sample: ViewSample,
    /// The corner response of level 0. Empty unless the pyramid is lit.
    pub(crate) response: Image<f32>,
    slopes: Image<Vec2>,
    steepness: Image<f32>,
}

impl Template {
    /// Takes a stored view's images and landmarks. Prepare it afterwards.
    pub fn load(&mut self, view: &View) {
        self.pyramid.fill_from_view(view);
        self.landmarks.load(&view.camera, &view.landmarks, view.scale_sigma);
    }

    /// The distance at which the view is taken to be where it has no depth.
    pub fn far_range(&self) -> f32 {
        let guess = self.landmarks.points.last().map(|point| point.inverse_depth.recip());
        self.landmarks.range().or(guess).unwrap_or(self.sample.range as f32)
    }

    /// Whether its distances are known: from depth, or from landmarks that have been placed.
    pub fn has_scale(&self) -> bool {
        self.sample.has_depth() || self.landmarks.have_scale()
    }

    /// The point that a level-0 pixel shows: by its depth, or else by the landmarks round it.
    pub(crate) fn point_at(&self, pixel: Vec2) -> Option<Vec3> {
        let camera = &self.pyramid.camera;
        let between = || Some(camera.unproject(pixel, self.landmarks.surface_at(camera, pixel)?.inverse_depth.recip()));
        self.pyramid.point_at(pixel).or_else(between)
    }

    /// The corners with depth, and then the landmarks with their numbers.
    pub(crate) fn all_corners(&self) -> impl Iterator<Item = (&Corner, Option<usize>)> {
        let landmarks = self.landmarks.points.iter().enumerate().map(|(index, point)| (&point.corner, Some(index)));
        self.corners.iter().map(|corner| (corner, None)).chain(landmarks)
    }

    pub(crate) fn fill_sample(&mut self) {
        let far_range = (!self.landmarks.is_empty()).then(|| self.far_range());
        self.sample.fill(&self.pyramid, far_range);
    }

    /// Call after filling `pyramid`.
    pub fn prepare(&mut self) {
        if self.pyramid.lit {
            corner_response(&self.pyramid.luma[0], &mut self.response);
        } else {
            self.response.reshape(0, 0);
        }
        self.resample();
    }

    /// Counted in whole groups.
    pub(crate) fn surfel_count(&self) -> usize {
        self.surfels.len() * LANES
    }

    /// About this many of the texels' points, spread over the view.
    pub(crate) fn texel_points(&self, count: usize) -> impl Iterator<Item = Vec3> {
        let all = self.texels.len() * LANES;
        let point = |i: usize| Vec3::from(self.texels[i / LANES].point.map(|axis| axis[i % LANES]));
        (0..all).step_by((all / count).max(1)).map(point).filter(|point| point.is_finite())
    }

    /// Call after changing only the pyramid's depth.
    pub fn resample(&mut self) {
        self.prepare_surface();
        if self.pyramid.lit {
            self.pick_corners();
            self.pick_texels();
        }
    }

    /// Like [`Self::prepare`], but leaves corners and texels out.
    pub fn prepare_surface(&mut self) {
        self.fill_sample();
        self.pick_surfels();
        self.corners.clear();
        self.texels.clear();
    }

    /// Normals come from the slope of inverse depth, averaged over 3x3 pixels: on a plain wall, their noise
    /// would otherwise pass for shape.
    fn pick_surfels(&mut self) {
        let (depth, camera) = (&self.pyramid.depth[2], self.pyramid.camera_at(2));
        let (width, height) = (depth.width(), depth.height());
        self.slopes.reshape(width, height);
        self.slopes.pixels_mut().fill(Vec2::NAN);
        for y in 1..height.saturating_sub(1) {
            let (up, row, down) = (depth.row(y - 1), depth.row(y), depth.row(y + 1));
            for (x, slope) in self.slopes.row_mut(y).iter_mut().enumerate().take(width - 1).skip(1) {
                let (before, after) = (Vec2::new(row[x - 1], up[x]).recip(), Vec2::new(row[x + 1], down[x]).recip());
                if ((before + after) * row[x] - 2.0).abs().cmplt(Vec2::splat(CREASE)).all() {
                    *slope = (after - before) * 0.5;
                }
            }
        }
        self.surfels.clear();
        let mut count = 0;
        for y in 1..height.saturating_sub(1) {
            for x in (1..width - 1).filter(|x| !self.slopes.at(*x, y).x.is_nan()) {
                let around = (y - 1..=y + 1).flat_map(|row| &self.slopes.row(row)[x - 1..=x + 1]);
                let (sum, n) =
                    around.filter(|s| !s.x.is_nan()).fold((Vec2::ZERO, 0.0), |(sum, n), s| (sum + *s, n + 1.0));
                let point = camera.unproject(Vec2::new(x as f32, y as f32), depth.at(x, y));
                let tilt = sum / n * Vec2::new(camera.fx, camera.fy);
                let normal = -tilt.extend((1.0 - tilt.dot(point.truncate())) / point.z).normalize();
                let (group, lane) = next_lane(&mut self.surfels, &mut count);
                for axis in 0..3 {
                    (group.point[axis][lane], group.normal[axis][lane]) = (point[axis], normal[axis]);
                }
            }
        }
    }

    fn pick_texels(&mut self) {
        let (luma, depth, camera) = (&self.pyramid.luma[1], &self.pyramid.depth[1], self.pyramid.camera_at(1));
        measure_steepness(luma, depth, &mut self.steepness);
        let mut count = 0;
        for top in (1..luma.height().saturating_sub(2)).step_by(2) {
            let (upper, lower) = (self.steepness.row(top), self.steepness.row(top + 1));
            for left in (1..luma.width().saturating_sub(2)).step_by(2) {
                let cell = [upper[left], upper[left + 1], lower[left], lower[left + 1]];
                let best = (1..4).fold(0, |best, i| if cell[i] > cell[best] { i } else { best });
                if cell[best] <= (2.0 * LEAST_GRADIENT).powi(2) {
                    continue;
                }
                let (x, y) = (left + best % 2, top + best / 2);
                let point = camera.unproject(Vec2::new(x as f32, y as f32), depth.at(x, y));
                let (group, lane) = next_lane(&mut self.texels, &mut count);
                group.luma[lane] = luma.at(x, y);
                for axis in 0..3 {
                    group.point[axis][lane] = point[axis];
                }
            }
        }
    }

    /// The weakest response that noise on a bare wall, or along an edge, does not reach in this image.
    pub(crate) fn least_corner(&self) -> f32 {
        /// The tenth of the image that responds least shows the noise, whose peaks are up to this many times higher.
        const NOISE_PEAKS: f32 = 12.0;
        /// An image with no bare part seems noisier than it is.
        const MOST: f32 = 3.0 * LEAST_CORNER;
        const SIDE: usize = 12;
        let inner = |size: usize, i: usize| size * (2 * i + 3) / (2 * SIDE + 4);
        let (width, height) = (self.response.width(), self.response.height());
        let mut samples: [f32; SIDE * SIDE] =
            std::array::from_fn(|i| self.response.at(inner(width, i % SIDE), inner(height, i / SIDE)));
        (NOISE_PEAKS * *samples.select_nth_unstable_by(SIDE * SIDE / 10, f32::total_cmp).1).clamp(LEAST_CORNER, MOST)
    }

    /// The side of the cells that each keep one corner.
    pub(crate) fn cell(&self) -> usize {
        (self.response.width() / CORNER_COLUMNS).max(8)
    }

    /// Visits the pixel of each cell that responds most, and more than `least`, among those whose depth is `allowed`.
    pub(crate) fn for_each_peak(&self, least: f32, is_allowed: impl Fn(f32) -> bool, mut visit: impl FnMut(Vec2)) {
        let (width, height, cell) = (self.response.width(), self.response.height(), self.cell());
        let columns = BORDER.min(width)..width.saturating_sub(BORDER).clamp(BORDER.min(width), WORKING_WIDTH);
        let row =
            |y: usize| self.response.row(y)[columns.clone()].iter().zip(&self.pyramid.depth[0].row(y)[columns.clone()]);
        for top in (BORDER..height.saturating_sub(BORDER)).step_by(cell) {
            // The best of each column comes first, since that loop vectorises.
            let (mut highest, mut rows) = ([least; WORKING_WIDTH], [0u32; WORKING_WIDTH]);
            for y in top..(top + cell).min(height - BORDER) {
                for ((highest, at), (response, depth)) in highest.iter_mut().zip(&mut rows).zip(row(y)) {
                    let is_better = (*response > *highest) & is_allowed(*depth);
                    (*highest, *at) = if is_better { (*response, y as u32) } else { (*highest, *at) };
                }
            }
            for left in (0..columns.len()).step_by(cell) {
                let better = |best: usize, x: usize| if highest[x] > highest[best] { x } else { best };
                let best = (left..columns.len().min(left + cell)).fold(left, better);
                if highest[best] > least {
                    visit(Vec2::new((BORDER + best) as f32, rows[best] as f32));
                }
            }
        }
    }

    fn pick_corners(&mut self) {
        let mut corners = std::mem::take(&mut self.corners);
        self.for_each_peak(self.least_corner(), |depth| depth > 0.0, |at| corners.extend(corner_at(&self.pyramid, at)));
        self.corners = corners;
    }
}

/// The squared central difference of each inner pixel, or zero where it has no depth or is a highlight.
fn measure_steepness(luma: &Image<f32>, depth: &Image<f32>, out: &mut Image<f32>) {
    out.reshape(luma.width(), luma.height());
    let inner = luma.width().saturating_sub(2);
    for y in 1..luma.height().saturating_sub(1) {
        let [up, down, left, grey, right] =
            [(1, y - 1), (1, y + 1), (0, y), (1, y), (2, y)].map(|(x, y)| &luma.row(y)[x..][..inner]);
        let (depths, out) = (&depth.row(y)[1..][..inner], &mut out.row_mut(y)[1..][..inner]);
        for x in 0..inner {
            let steepness = (right[x] - left[x]).powi(2) + (down[x] - up[x]).powi(2);
            out[x] = if (depths[x] > 0.0) & (grey[x] < BRIGHTEST) { steepness } else { 0.0 };
        }
    }
}

/// None on a highlight, and where the pixel lies just behind an edge: what is seen there slides with the foreground.
fn corner_at(pyramid: &Pyramid, pixel: Vec2) -> Option<Corner> {
    const REACH: f32 = 3.0;
    const OCCLUDED: f32 = 0.88;
    let point = pyramid.point_at(pixel).filter(|_| pyramid.luma[0].sample(pixel) < BRIGHTEST)?;
    let step = |direction: Vec2| {
        let ends = [-REACH, REACH].map(|reach| pyramid.point_at(pixel + direction * reach));
        match ends {
            _ if ends.iter().flatten().any(|end| end.z < OCCLUDED * point.z) => None,
            [Some(a), Some(b)] if (point.z / a.z + point.z / b.z - 2.0).abs() < CREASE => Some((b - a) / (2.0 * REACH)),
            _ => Some(pyramid.camera.unproject(pixel + direction, point.z) - point),
        }
    };
    Some(Corner { pixel, point, across: step(Vec2::X)?, down: step(Vec2::Y)? })
}

/// The group and lane for sample number `count`, which is then advanced. New groups start as NaN.
fn next_lane<'a, T: bytemuck::Pod>(groups: &'a mut Vec<T>, count: &mut usize) -> (&'a mut T, usize) {
    let (index, lane) = (*count / LANES, *count % LANES);
    if lane == 0 {
        groups.push(T::zeroed());
        bytemuck::cast_slice_mut::<T, f32>(&mut groups[index..]).fill(f32::NAN);
    }
    *count += 1;
    (&mut groups[index], lane)
}
