//! Corners that the depth image does not reach, each as a bearing and an uncertain inverse depth.
//!
//! They are handed on from one reference view to the next, and are [triangulated](super::triangulation) on the way.
//! Their errors are not independent, since they come from the same poses. All share an error of scale, which is kept
//! apart so that they never vouch for it. The next largest common errors are kept as a few modes.

use super::template::Corner;
use glam::{Mat3, Vec2, Vec3};
use voxroam_core::geometry::Camera;
use voxroam_core::model::Landmark;

/// How many errors that the landmarks have in common are kept, besides that of scale.
pub(crate) const MODES: usize = 6;
/// The bounds of an inverse depth in 1/m. A point that is a kilometre off serves as one at infinity.
pub(crate) const INVERSE_DEPTHS: (f32, f32) = (1e-3, 10.0);
/// A landmark is placed once its depth is known to this share.
const PLACED: f32 = 0.15;
/// The standard deviation of a new landmark's inverse depth, in multiples of the guess.
const UNPLACED: f32 = 2.0;
/// Fewer points of known depth than this carry no scale.
pub(crate) const LEAST_PLACED: usize = 8;
/// The standard deviation of a scale that is only a guess.
pub(crate) const UNKNOWN_SCALE: f32 = 0.5;
/// The surface at a pixel is fitted to the points within this share of the focal length.
const NEIGHBOURHOOD: f32 = 0.16;
/// Those points lie on one plane if there are this many, and they miss it by less than this share of its depth.
const PLANAR: (usize, f32) = (4, 0.04);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    /// Where the newest frame suggests that it is. This only predicts where to look.
    pub corner: Corner,
    /// What was known before this view was tracked: the mean, the variance that is its own, and its part in each mode.
    pub inverse_depth: f32,
    pub own_variance: f32,
    pub modes: [f32; MODES],
}

impl Point {
    /// One whose error is all its own. It faces the camera until its neighbours say otherwise.
    pub(crate) fn new(camera: &Camera, pixel: Vec2, inverse_depth: f32, sigma: f32) -> Self {
        let inverse_depth = inverse_depth.clamp(INVERSE_DEPTHS.0, INVERSE_DEPTHS.1);
        let corner = corner_on(camera, pixel, inverse_depth, Vec2::ZERO);
        Self { corner, inverse_depth, own_variance: sigma * sigma, modes: [0.0; MODES] }
    }

    /// One of which only the bearing is known.
    pub(crate) fn unplaced(camera: &Camera, pixel: Vec2, guess: f32) -> Self {
        Self::new(camera, pixel, guess, UNPLACED * guess)
    }

    pub(crate) fn variance(&self) -> f32 {
        self.own_variance + self.modes.iter().map(|part| part * part).sum::<f32>()
    }

    pub(crate) fn is_placed(&self) -> bool {
        self.variance() < (PLACED * self.inverse_depth).powi(2)
    }
}

/// A corner on the plane whose inverse depth changes by `slope` with each pixel.
fn corner_on(camera: &Camera, pixel: Vec2, inverse_depth: f32, slope: Vec2) -> Corner {
    let at = |step: Vec2| camera.unproject(pixel + step, (inverse_depth + slope.dot(step)).recip());
    let point = at(Vec2::ZERO);
    Corner { pixel, point, across: at(Vec2::X) - point, down: at(Vec2::Y) - point }
}

/// What the placed points round a pixel say of the surface there.
#[derive(Clone, Copy)]
pub(crate) struct Surface {
    pub inverse_depth: f32,
    /// Of the inverse depth, for each pixel. None unless they lie on one plane.
    pub slope: Option<Vec2>,
}

#[derive(Debug, Default)]
pub struct Landmarks {
    pub(crate) points: Vec<Point>,
    /// The standard deviation of their common scale, as a share of it.
    pub scale_sigma: f32,
    /// The pixel and the inverse depth of each that is placed, sorted by inverse depth.
    placed: Vec<Vec3>,
}

impl Landmarks {
    pub fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// Whether enough of them are placed to carry a scale.
    pub fn have_scale(&self) -> bool {
        self.placed.len() >= LEAST_PLACED
    }

    /// The median depth of those that are placed.
    pub fn range(&self) -> Option<f32> {
        self.have_scale().then(|| self.placed[self.placed.len() / 2].z.recip())
    }

    pub fn clear(&mut self) {
        self.points.clear();
        self.placed.clear();
        self.scale_sigma = 0.0;
    }

    /// Keeps those whose pixels pass a test.
    pub fn retain(&mut self, is_wanted: impl Fn(Vec2) -> bool) {
        self.points.retain(|point| is_wanted(point.corner.pixel));
        self.placed.retain(|placed| is_wanted(placed.truncate()));
    }

    /// Multiplies all distances by a factor.
    pub fn rescale(&mut self, factor: f32) {
        for point in &mut self.points {
            point.corner.stretch(factor);
            point.inverse_depth /= factor;
            point.own_variance /= factor * factor;
            point.modes = point.modes.map(|part| part / factor);
        }
        self.placed.iter_mut().for_each(|placed| placed.z /= factor);
    }

    pub fn stored(&self) -> Vec<Landmark> {
        let stored = |point: &Point| Landmark {
            pixel: point.corner.pixel.into(),
            inverse_depth: if point.is_placed() { point.inverse_depth } else { point.corner.point.z.recip() },
            sigma: point.variance().sqrt(),
        };
        self.points.iter().map(stored).collect()
    }

    pub(crate) fn load(&mut self, camera: &Camera, stored: &[Landmark], scale_sigma: f32) {
        self.points.clear();
        self.points.extend(stored.iter().map(|it| Point::new(camera, it.pixel.into(), it.inverse_depth, it.sigma)));
        self.scale_sigma = scale_sigma;
        self.index();
        self.orient(camera);
    }

    /// Call after adding points that may be placed.
    pub(crate) fn index(&mut self) {
        let placed = self.points.iter().filter(|point| point.is_placed());
        self.placed.clear();
        self.placed.extend(placed.map(|point| point.corner.pixel.extend(point.inverse_depth)));
        self.placed.sort_unstable_by(|a, b| a.z.total_cmp(&b.z));
    }

    /// Lays each patch on the plane through its neighbours, so that it is warped as the surface is.
    pub(crate) fn orient(&mut self, camera: &Camera) {
        for index in 0..self.points.len() {
            let Point { corner: Corner { pixel, .. }, inverse_depth, .. } = self.points[index];
            if let Some(Surface { inverse_depth: fitted, slope: Some(slope) }) = self.surface_at(camera, pixel) {
                self.points[index].corner = corner_on(camera, pixel, inverse_depth, slope * (inverse_depth / fitted));
            }
        }
    }

    /// Inverse depth is linear across a plane, so this is a weighted linear fit. None if no placed point is near.
    pub(crate) fn surface_at(&self, camera: &Camera, pixel: Vec2) -> Option<Surface> {
        /// Keeps the slope small across a line of points.
        const RIDGE: f32 = 1e-3;
        /// No surface that can be tracked changes its depth by more than this share over a pixel.
        const STEEPEST: f32 = 0.05;
        let radius = NEIGHBOURHOOD * camera.fx;
        let (mut moments, mut sums, mut squares, mut count) = (Mat3::ZERO, Vec3::ZERO, 0.0, 0);
        let mut nearest = (f32::INFINITY, 0.0);
        for placed in &self.placed {
            let offset = (placed.truncate() - pixel) / radius;
            let distance = offset.length_squared();
            if distance < 1.0 {
                let (row, weight) = (offset.extend(1.0), (1.0 - distance).powi(2));
                moments += Mat3::from_cols(row * row.x, row * row.y, row) * weight;
                (sums, squares) = (sums + row * (weight * placed.z), squares + weight * placed.z * placed.z);
                count += 1;
                nearest = if distance < nearest.0 { (distance, placed.z) } else { nearest };
            }
        }
        let total = moments.z_axis.z;
        if total <= 0.0 {
            return None;
        }
        let fit = (moments + Mat3::from_diagonal(Vec3::new(RIDGE, RIDGE, 0.0) * total)).inverse() * sums;
        let (misfit, slope) = ((squares - fit.dot(sums)) / total, fit.truncate() / radius);
        let is_plane = count >= PLANAR.0 && misfit < (PLANAR.1 * fit.z).powi(2) && slope.length() < STEEPEST * fit.z;
        Some(if is_plane {
            Surface { inverse_depth: fit.z, slope: Some(slope) }
        } else {
            Surface { inverse_depth: nearest.1, slope: None }
        })
    }
}
