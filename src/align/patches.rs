//! Follows a template's corners into a target image, and turns the matches into weighted rows.

use super::consensus::Pair;
use super::landmarks::{INVERSE_DEPTHS, LEAST_PLACED};
use super::template::Corner;
use super::{Landmarks, Pyramid, Template};
use fearless_simd::{Level, dispatch, prelude::*};
use fearless_simd_macros::simd;
use glam::{Mat2, Vec2, Vec3};
use nalgebra::Matrix6;
use std::ops::RangeInclusive;
use voxroam_compute::cpu::patch::{Found, Patch};
use voxroam_compute::descent::PatchMatch;
use voxroam_compute::registration::{NEAREST, Row, TUKEY, Warp};
use voxroam_core::geometry::pose;

/// About this many corners are searched for widely, to narrow the search for the rest (active matching).
const COARSE_CORNERS: usize = 40;
const LEAST_CORRELATION: f32 = 0.75;
/// What no patch is better than, in pixels: interpolation, blur and the lens all err by about this much.
const PIXEL_FLOOR: f32 = 0.1;
/// A patch's differences are not independent; about this many pixels share one.
const PIXELS_PER_ERROR: f32 = 4.0;

/// A source point and the pixel at which the target saw it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Match {
    pub point: Vec3,
    pub pixel: Vec2,
    /// Takes a pixel error to standard deviations.
    pub whiten: Mat2,
    /// Of `pixel`, without what the point's depth adds.
    pub covariance: Mat2,
    /// Set for a landmark. Its `point` and `whiten` then follow the pose.
    pub bearing: Option<Bearing>,
}

/// What a landmark's match knows besides.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bearing {
    pub landmark: usize,
    is_placed: bool,
    /// The mean and the standard deviation of its inverse depth, beforehand.
    prior: (f32, f32),
    /// Takes the pixel's own error to standard deviations.
    whiten: Mat2,
    /// From where the point is seen to where the prior's mean would be.
    slide: Vec2,
}

/// The matrix that takes an error with this covariance to standard deviations.
pub(crate) fn whitening(covariance: Mat2) -> Mat2 {
    let (a, b) = (covariance.x_axis.x.sqrt(), covariance.x_axis.y / covariance.x_axis.x.sqrt());
    Mat2::from_cols_array(&[a, b, 0.0, (covariance.y_axis.y - b * b).sqrt()]).inverse()
}

impl Match {
    pub(crate) fn of_landmark(all: &Landmarks, landmark: usize, pixel: Vec2, covariance: Mat2, warp: &Warp) -> Self {
        let (point, whiten) = (&all.points[landmark], whitening(covariance));
        let (is_placed, prior) = (point.is_placed(), (point.inverse_depth, point.variance().sqrt()));
        let bearing = Some(Bearing { landmark, is_placed, prior, whiten, slide: Vec2::ZERO });
        let mut found = Self { point: point.corner.point, pixel, whiten, covariance, bearing };
        found.triangulate(warp, 1.0);
        found
    }

    pub(crate) fn error(&self, warp: &Warp) -> Vec2 {
        let slide = self.bearing.map_or(Vec2::ZERO, |bearing| bearing.slide);
        self.whiten * (warp.camera.project(warp.apply(self.point)) - self.pixel + slide)
    }

    /// As a device takes it.
    pub(crate) fn for_device(&self, has_a_say: bool) -> PatchMatch {
        let (prior, whiten) = self.bearing.map_or(((0.0, 0.0), self.whiten), |bearing| (bearing.prior, bearing.whiten));
        let Self { point, pixel, .. } = *self;
        PatchMatch {
            point,
            has_a_say: has_a_say.into(),
            pixel,
            inverse_depth: prior.into(),
            whiten: whiten.to_cols_array(),
        }
    }

    fn is_placed(&self) -> bool {
        self.bearing.is_none_or(|bearing| bearing.is_placed)
    }

    /// Moves a landmark to its likeliest depth at this pose, and weakens its error along the epipolar line to match.
    /// `sigma` scales the pixel's noise.
    fn triangulate(&mut self, warp: &Warp, sigma: f32) {
        let Some(bearing) = &mut self.bearing else { return };
        let (seen, shift, camera) =
            (warp.apply(self.point), Vec3::from(warp.target_from_source.translation), &warp.camera);
        let (inverse_depth, (mean, spread)) = (self.point.z.recip(), bearing.prior);
        let slope = Vec2::new(camera.fx, camera.fy) * (shift.truncate() - seen.truncate() * (shift.z / seen.z))
            / (seen.z * inverse_depth);
        let along = bearing.whiten * slope * (spread / sigma);
        let error = bearing.whiten * (camera.project(seen) - self.pixel + slope * (mean - inverse_depth));
        let variance = 1.0 + along.length_squared();
        let likeliest =
            (mean - along.dot(error) * spread / (sigma * variance)).clamp(INVERSE_DEPTHS.0, INVERSE_DEPTHS.1);
        let weakened = along / (variance + variance.sqrt());
        self.whiten = (Mat2::IDENTITY - Mat2::from_cols(weakened * along.x, weakened * along.y)) * bearing.whiten;
        (self.point, bearing.slide) = (self.point * (inverse_depth / likeliest), slope * (mean - likeliest));
    }

    /// The two planes that meet in the observed ray, with their robust weight. None for an outlier.
    pub(crate) fn rows(&self, warp: &Warp, sigma: f32) -> Option<[Row; 2]> {
        let (camera, depth) = (&warp.camera, warp.apply(self.point).z);
        let error = self.error(warp) / sigma;
        let root = 1.0 - error.length_squared() / (TUKEY * TUKEY);
        (root > 0.0 && depth > NEAREST).then(|| {
            let across = Vec3::new(camera.fx, 0.0, camera.cx - self.pixel.x);
            let down = Vec3::new(0.0, camera.fy, camera.cy - self.pixel.y);
            let row = |axis: usize| {
                let mix = self.whiten.row(axis) * (root / (sigma * depth));
                Row { point: self.point, normal: across * mix.x + down * mix.y, residual: error[axis] * root }
            };
            [row(0), row(1)]
        })
    }
}

/// The test of whether a match has a say in the pose. Points of unknown depth fit a wrong pose, with their depths
/// reversed, almost as well as the right one. So they only count when there are too few others.
pub(crate) fn has_a_say(matches: &[Match]) -> impl Fn(&&Match) -> bool + use<> {
    let are_all_needed = matches.iter().filter(|found| found.is_placed()).count() < LEAST_PLACED;
    move |found| are_all_needed || found.is_placed()
}

/// Brings the matches to a pose. Returns their noise by their median error, given the last such value.
pub(crate) fn weigh(matches: &mut [Match], warp: &Warp, sigma: f32, errors: &mut Vec<f32>) -> f32 {
    /// The median length of a standard normal vector in two dimensions.
    const RAYLEIGH_MEDIAN: f32 = 1.177;
    const LEAST_SIGMA: f32 = 0.2;
    errors.clear();
    matches.iter_mut().for_each(|found| found.triangulate(warp, sigma));
    errors.extend(matches.iter().filter(has_a_say(matches)).map(|found| found.error(warp).length()));
    if errors.is_empty() {
        return sigma;
    }
    let middle = errors.len() / 2;
    (*errors.select_nth_unstable_by(middle, f32::total_cmp).1 / RAYLEIGH_MEDIAN).max(LEAST_SIGMA)
}

/// Where a prior on the pose allows a still point to be seen.
pub(crate) struct PixelGate {
    warp: Warp,
    /// The prior's largest variances, in pixels² and in (pixels x metres)².
    turn: f32,
    shift: f32,
    sigmas: f32,
}

impl PixelGate {
    pub(crate) fn new(warp: Warp, prior: &Matrix6<f64>, sigmas: f32) -> Self {
        let (turn, shift) = pose::halves(&(prior.diagonal() * f64::from(warp.camera.fx).powi(2)));
        Self { warp, turn: turn.max() as f32, shift: shift.max() as f32, sigmas }
    }

    /// The pixels by which a point at this depth may be off.
    pub(crate) fn radius(&self, depth: f32) -> f32 {
        /// The standard deviation of a fair match, in pixels.
        const MATCH_SIGMA: f32 = 0.3;
        self.sigmas * (self.turn + self.shift / (depth * depth) + MATCH_SIGMA * MATCH_SIGMA).sqrt()
    }

    pub(crate) fn allows(&self, source: Vec3, pixel: Vec2) -> bool {
        let point = self.warp.apply(source);
        self.warp.camera.project(point).distance(pixel) < self.radius(point.z)
    }
}

/// Where a corner should appear, and how steps there map back to the source. None if it is out of view,
/// seen from behind, or too distorted to be recognised.
#[inline(always)]
fn predict(corner: &Corner, warp: &Warp, size: Vec2) -> Option<(Vec2, Mat2)> {
    let point = warp.apply(corner.point);
    let pixel = warp.camera.project(point);
    if !(point.z > NEAREST && pixel.cmpgt(Vec2::splat(4.0)).all() && pixel.cmplt(size - 5.0).all()) {
        return None;
    }
    let step = |along: Vec3| warp.camera.project(warp.apply(corner.point + along)) - pixel;
    let target_from_source = Mat2::from_cols(step(corner.across), step(corner.down));
    (0.25..4.0).contains(&target_from_source.determinant()).then(|| (pixel, target_from_source.inverse()))
}

#[inline(always)]
fn at_level(pixel: Vec2, levels_up: i32) -> Vec2 {
    // `powi` is a call, across which the patch's vectors would be spilled.
    const SCALES: [f32; 5] = [4.0, 2.0, 1.0, 0.5, 0.25];
    (pixel + 0.5) * SCALES[(levels_up + 2) as usize] - 0.5
}

/// Refines `pixel`, which is of level 0, at each of `levels` from the smallest image on. A level at which the patch does
/// not fit is passed over. The result is the last level's, but for its pixel.
#[inline(always)]
fn descend<S: Simd>(
    simd: S,
    source: &Pyramid,
    target: &Pyramid,
    corner: &Corner,
    shape: Mat2,
    mut pixel: Vec2,
    levels: RangeInclusive<i32>,
) -> Option<Found> {
    let mut last = None;
    for level in levels.rev() {
        last = match Patch::cut(simd, &source.luma[level as usize], at_level(corner.pixel, level), shape) {
            Some(patch) => patch.refine(&target.luma[level as usize], at_level(pixel, level)),
            None => None,
        };
        last = last.filter(|found| found.correlation > LEAST_CORRELATION);
        pixel = last.map_or(pixel, |found| at_level(found.pixel, -level));
    }
    last.map(|found| Found { pixel, ..found })
}

/// Looks for a few corners within `radius` pixels of level 2 round their predicted places.
pub(crate) fn search(source: &Template, target: &Pyramid, warp: &Warp, radius: i32, pairs: &mut Vec<Pair>) {
    dispatch!(Level::new(), simd => search_corners(simd, source, target, warp, radius, pairs));
}

/// Looks for every corner near its predicted place. Returns how many should have been in view.
pub(crate) fn follow(
    source: &Template,
    target: &Pyramid,
    warp: &Warp,
    top_level: i32,
    matches: &mut Vec<Match>,
) -> usize {
    dispatch!(Level::new(), simd => follow_corners(simd, source, target, warp, top_level, matches))
}

#[simd]
fn search_corners<S: Simd>(
    simd: S,
    source: &Template,
    target: &Pyramid,
    warp: &Warp,
    radius: i32,
    pairs: &mut Vec<Pair>,
) {
    pairs.clear();
    let has_scale = source.has_scale();
    let is_sought = |number: usize| !has_scale || source.landmarks.points[number].is_placed();
    let sought = || source.all_corners().filter(|(_, landmark)| landmark.is_none_or(is_sought));
    for (corner, _) in sought().step_by((sought().count() / (COARSE_CORNERS + radius as usize * 3)).max(1)) {
        let Some((pixel, shape)) = predict(corner, warp, target.size()) else { continue };
        let Some(patch) = Patch::cut(simd, &source.pyramid.luma[2], at_level(corner.pixel, 2), shape) else { continue };
        let Some(rough) = patch.search(&target.luma[2], at_level(pixel, 2), radius) else { continue };
        if let Some(found) = descend(simd, &source.pyramid, target, corner, shape, at_level(rough, -2), 1..=1) {
            pairs.push(Pair { source: corner.point, pixel: found.pixel, target: target.point_at(found.pixel) });
        }
    }
}

#[simd]
fn follow_corners<S: Simd>(
    simd: S,
    source: &Template,
    target: &Pyramid,
    warp: &Warp,
    top_level: i32,
    matches: &mut Vec<Match>,
) -> usize {
    matches.clear();
    let mut in_view = 0;
    for (corner, landmark) in source.all_corners() {
        let Some((pixel, shape)) = predict(corner, warp, target.size()) else { continue };
        in_view += 1;
        let Some(found) = descend(simd, &source.pyramid, target, corner, shape, pixel, 0..=top_level) else { continue };
        let covariance = found.covariance * PIXELS_PER_ERROR + Mat2::IDENTITY * (PIXEL_FLOOR * PIXEL_FLOOR);
        matches.push(match landmark {
            Some(landmark) => Match::of_landmark(&source.landmarks, landmark, found.pixel, covariance, warp),
            None => {
                // An error in the corner's depth slides it along the epipolar line.
                let depth_error = source.pyramid.inverse_depth_noise(corner.point.z) * corner.point.z;
                let slide = warp.camera.project(warp.apply(corner.point * (1.0 + depth_error))) - pixel;
                let whiten = whitening(covariance + Mat2::from_cols(slide * slide.x, slide * slide.y));
                Match { point: corner.point, pixel: found.pixel, whiten, covariance, bearing: None }
            }
        });
    }
    in_view
}

#[test]
fn a_matchs_rows_are_the_slopes_of_its_pixel_error() {
    use voxroam_core::geometry::{Camera, Pose, testing::assert_jacobian};
    let mut pyramid = Pyramid::default();
    pyramid.camera = Camera { fx: 250.0, fy: 240.0, cx: 160.0, cy: 120.0 };
    let warp = |pose: &Pose| Warp { row_delay: 0.0, ..pyramid.luma_warp(pose, &super::FrameMotion::default(), 0) };
    let (point, whiten) = (Vec3::new(0.4, -0.3, 1.5), Mat2::from_cols_array(&[2.0, 0.5, 0.0, 3.0]));
    let seen = Match { point, pixel: pyramid.camera.project(point), whiten, covariance: Mat2::IDENTITY, bearing: None };
    let slopes = seen
        .rows(&warp(&Pose::identity()), 1.0)
        .unwrap()
        .map(|row| pose::twist(pose::double(point.cross(row.normal)), pose::double(row.normal)));
    // Steps are scaled up, to stand clear of single precision.
    assert_jacobian(&(nalgebra::Matrix6x2::from_columns(&slopes).transpose() * 100.0), 1e-3, |step| {
        seen.error(&warp(&pose::from_twist(&(step * 100.0)))).to_array().map(f64::from).into()
    });
}
