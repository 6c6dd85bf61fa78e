//! Follows a template's corners into a target image, and turns the matches into weighted rows.

use super::consensus::Pair;
use super::template::Corner;
use super::{Pyramid, Template};
use fearless_simd::{Level, dispatch, prelude::*};
use fearless_simd_macros::simd;
use glam::{Mat2, Vec2, Vec3};
use nalgebra::Matrix6;
use voxroam_compute::cpu::patch::{Found, Patch};
use voxroam_compute::registration::{DEPTH_NOISE, NEAREST, Row, TUKEY, Warp};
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
}

impl Match {
    pub(crate) fn error(&self, warp: &Warp) -> Vec2 {
        self.whiten * (warp.camera.project(warp.apply(self.point)) - self.pixel)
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

    pub(crate) fn allows(&self, source: Vec3, pixel: Vec2) -> bool {
        /// The standard deviation of a fair match, in pixels.
        const MATCH_SIGMA: f32 = 0.3;
        let point = self.warp.apply(source);
        let variance = self.turn + self.shift / (point.z * point.z) + MATCH_SIGMA * MATCH_SIGMA;
        self.warp.camera.project(point).distance_squared(pixel) < self.sigmas * self.sigmas * variance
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

/// Refines from `start` at `top` down to level 0. A level at which the patch does not fit is passed over.
#[inline(always)]
fn descend<S: Simd>(
    simd: S,
    source: &Pyramid,
    target: &Pyramid,
    corner: &Corner,
    shape: Mat2,
    mut pixel: Vec2,
    top: i32,
) -> Option<Found> {
    let mut last = None;
    for level in (0..=top).rev() {
        last = match Patch::cut(simd, &source.luma[level as usize], at_level(corner.pixel, level), shape) {
            Some(patch) => patch.refine(&target.luma[level as usize], at_level(pixel, level)),
            None => None,
        };
        last = last.filter(|found| found.correlation > LEAST_CORRELATION);
        pixel = last.map_or(pixel, |found| at_level(found.pixel, -level));
    }
    last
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
    for corner in source.corners.iter().step_by((source.corners.len() / (COARSE_CORNERS + radius as usize * 3)).max(1))
    {
        let Some((pixel, shape)) = predict(corner, warp, target.size()) else { continue };
        let Some(patch) = Patch::cut(simd, &source.pyramid.luma[2], at_level(corner.pixel, 2), shape) else { continue };
        let Some(rough) = patch.search(&target.luma[2], at_level(pixel, 2), radius) else { continue };
        if let Some(found) = descend(simd, &source.pyramid, target, corner, shape, at_level(rough, -2), 1) {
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
    for corner in &source.corners {
        let Some((pixel, shape)) = predict(corner, warp, target.size()) else { continue };
        in_view += 1;
        let Some(found) = descend(simd, &source.pyramid, target, corner, shape, pixel, top_level) else { continue };
        // An error in the corner's depth slides it along the epipolar line.
        let depth_error = DEPTH_NOISE[0] / corner.point.z + DEPTH_NOISE[1] * corner.point.z;
        let slide = warp.camera.project(warp.apply(corner.point * (1.0 + depth_error))) - pixel;
        let covariance = found.covariance * PIXELS_PER_ERROR
            + Mat2::from_cols(slide * slide.x, slide * slide.y)
            + Mat2::IDENTITY * (PIXEL_FLOOR * PIXEL_FLOOR);
        let (a, b) = (covariance.x_axis.x.sqrt(), covariance.x_axis.y / covariance.x_axis.x.sqrt());
        let root = Mat2::from_cols_array(&[a, b, 0.0, (covariance.y_axis.y - b * b).sqrt()]);
        matches.push(Match { point: corner.point, pixel: found.pixel, whiten: root.inverse() });
    }
    in_view
}

#[test]
fn a_matchs_rows_are_the_slopes_of_its_pixel_error() {
    use voxroam_core::geometry::{Camera, Pose, testing::assert_jacobian};
    let pyramid = Pyramid { camera: Camera { fx: 250.0, fy: 240.0, cx: 160.0, cy: 120.0 }, ..Pyramid::default() };
    let warp = |pose: &Pose| Warp { row_delay: 0.0, ..pyramid.luma_warp(pose, &super::FrameMotion::default(), 0) };
    let (point, whiten) = (Vec3::new(0.4, -0.3, 1.5), Mat2::from_cols_array(&[2.0, 0.5, 0.0, 3.0]));
    let seen = Match { point, pixel: pyramid.camera.project(point), whiten };
    let slopes = seen
        .rows(&warp(&Pose::identity()), 1.0)
        .unwrap()
        .map(|row| pose::twist(pose::double(point.cross(row.normal)), pose::double(row.normal)));
    // Steps are scaled up, to stand clear of single precision.
    assert_jacobian(&(nalgebra::Matrix6x2::from_columns(&slopes).transpose() * 100.0), 1e-3, |step| {
        seen.error(&warp(&pose::from_twist(&(step * 100.0)))).to_array().map(f64::from).into()
    });
}
