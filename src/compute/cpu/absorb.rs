//! Averages a frame's depth into a keyframe's, by looking each keyframe pixel up in the frame.

use super::lanes::{self, only};
use crate::registration::{DEPTH_NOISE, LANES, Warp};
use fearless_simd::{Level, dispatch, f32x8, prelude::*};
use fearless_simd_macros::simd;
use voxroam_core::geometry::{Camera, Image};

/// Readings this many times [`DEPTH_NOISE`] apart, plus [`SLOPE`] of the depth, are of different surfaces.
const SAME_SURFACE: f32 = 5.0;
const SLOPE: f32 = 0.01;

/// `depth` is a running mean of `weight` readings. Where the weight is zero it is only a guess, which is moved
/// towards the surface that `frame` shows along that ray, and counts once a frame confirms it. A reading
/// behind the mean is a vote against it; one in front may be an occluder, and is ignored.
pub fn absorb(camera: &Camera, depth: &mut Image<f32>, weight: &mut Image<f32>, frame: &Image<f32>, warp: &Warp) {
    dispatch!(Level::new(), simd => absorb_rows(simd, camera, depth, weight, frame, warp));
}

#[simd]
fn absorb_rows<S: Simd>(
    simd: S,
    camera: &Camera,
    depth: &mut Image<f32>,
    weight: &mut Image<f32>,
    frame: &Image<f32>,
    warp: &Warp,
) {
    let (width, ramp) = (depth.width(), f32x8::from_fn(simd, |lane| lane as f32));
    let optical_axis = lanes::splat(simd, warp.target_from_source.matrix3.z_axis.into());
    for y in 0..depth.height() {
        let (depths, weights) = (depth.row_mut(y), weight.row_mut(y));
        for start in (0..width).step_by(LANES) {
            // The last group overlaps the one before it, whose lanes are then left as they are.
            let x = start.min(width - LANES);
            let (depths, weights) = (&mut depths[x..x + LANES], &mut weights[x..x + LANES]);
            let (z, w, column) = (f32x8::from_slice(simd, depths), f32x8::from_slice(simd, weights), ramp + x as f32);
            let p = lanes::warp(warp, lanes::unproject_row(camera, column, y, z));
            let (seen, valid) = lanes::observe(&warp.camera, frame, p);
            let valid = valid & column.simd_ge(start as f32);
            let step = lanes::dot(optical_axis, [seen[0] - p[0], seen[1] - p[1], seen[2] - p[2]]);
            let limit = z.mul_add(SAME_SURFACE * DEPTH_NOISE[1], SLOPE).mul_add(z, SAME_SURFACE * DEPTH_NOISE[0]);
            let (agrees, is_guess) = (valid & step.abs().simd_lt(limit), w.simd_eq(0.0));
            let moves = agrees | (valid & is_guess & (z + step).simd_gt(0.0));
            (z + only(moves, step / (w + 1.0))).store_slice(depths);
            let one = f32x8::splat(simd, 1.0);
            (w + only(agrees, one) - only(valid & !is_guess & step.simd_gt(limit), one)).store_slice(weights);
        }
    }
}
