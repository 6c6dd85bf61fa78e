//! Averages a frame's depth into a keyframe's, by looking each keyframe pixel up in the frame.

use super::lanes::{self, RUN, only};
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
    // A reading r moves the depth by r * slope - here.
    let (mut offsets, mut readings, mut lines) = ([[0; LANES]; RUN], [[0.0; LANES]; RUN], [(ramp, ramp); RUN]);
    for y in 0..depth.height() {
        let (depths, weights) = (depth.row_mut(y), weight.row_mut(y));
        for first in (0..width).step_by(RUN * LANES) {
            let count = (width - first).div_ceil(LANES).min(RUN);
            // The last group overlaps the one before it, whose lanes are then left as they are.
            let column = |group: usize| (first + group * LANES).min(width - LANES);
            for group in 0..count {
                let x = column(group);
                let (z, columns) = (f32x8::from_slice(simd, &depths[x..x + LANES]), ramp + x as i32 as f32);
                let p = lanes::warp(warp, lanes::unproject_row(camera, columns, y, z));
                let (at, [across, down]) = lanes::nearest_pixel(&warp.camera, frame, p);
                let slope = across.mul_add(optical_axis[0], down.mul_add(optical_axis[1], optical_axis[2]));
                (offsets[group], lines[group]) = (at, (slope, lanes::dot(optical_axis, p)));
            }
            lanes::gather(frame, &offsets[..count], &mut readings);
            for group in 0..count {
                let (x, (slope, here)) = (column(group), lines[group]);
                let (depths, weights) = (&mut depths[x..x + LANES], &mut weights[x..x + LANES]);
                let (z, w) = (f32x8::from_slice(simd, depths), f32x8::from_slice(simd, weights));
                let reading = f32x8::load_array(simd, readings[group]);
                let valid = reading.simd_gt(0.0) & ramp.simd_ge((first + group * LANES - x) as i32 as f32);
                // It is NaN outside the frame, and then fails every test.
                let step = reading.mul_sub(slope, here);
                let limit = z.mul_add(SAME_SURFACE * DEPTH_NOISE[1], SLOPE).mul_add(z, SAME_SURFACE * DEPTH_NOISE[0]);
                let (agrees, is_guess) = (valid & step.abs().simd_lt(limit), w.simd_eq(0.0));
                let moves = agrees | (valid & is_guess & (z + step).simd_gt(0.0));
                (z + only(moves, step / (w + 1.0))).store_slice(depths);
                let one = f32x8::splat(simd, 1.0);
                (w + only(agrees, one) - only(valid & !is_guess & step.simd_gt(limit), one)).store_slice(weights);
            }
        }
    }
}
