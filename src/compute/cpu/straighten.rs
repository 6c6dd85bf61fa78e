//! Takes a rolling shutter's shear out of a grey image, by looking up where each pixel's surface was seen.

use super::lanes;
use crate::registration::{LANES, Warp};
use fearless_simd::{Level, dispatch, f32x8, prelude::*};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// Fills `out` with what the warp's camera would have seen in one instant, of the surface at `depth`.
/// Beyond its border, `luma` is held constant.
pub fn straighten(luma: &Image<f32>, depth: &Image<f32>, warp: &Warp, out: &mut Image<f32>) {
    out.reshape(depth.width(), depth.height());
    dispatch!(Level::new(), simd => straighten_rows(simd, luma, depth, warp, out));
}

/// Just short of the last of `size` pixels at most, and zero for NaN.
#[inline(always)]
fn within<S: Simd>(place: f32x8<S>, size: usize) -> f32x8<S> {
    lanes::only(place.simd_gt(0.0), place).min(size as f32 - 1.001)
}

#[simd]
fn straighten_rows<S: Simd>(simd: S, luma: &Image<f32>, depth: &Image<f32>, warp: &Warp, out: &mut Image<f32>) {
    let (width, ramp) = (depth.width(), f32x8::from_fn(simd, |lane| lane as f32));
    for y in 0..depth.height() {
        let (depths, greys) = (depth.row(y), out.row_mut(y));
        for start in (0..width).step_by(LANES) {
            // The last group overlaps the one before it.
            let x = start.min(width - LANES);
            let z = f32x8::from_slice(simd, &depths[x..x + LANES]);
            let seen = lanes::warp(warp, lanes::unproject_row(&warp.camera, ramp + x as f32, y, z));
            let (u, v) = lanes::project(&warp.camera, seen);
            let grey = lanes::sample(luma, within(u, luma.width()), within(v, luma.height()));
            grey.store_slice(&mut greys[x..x + LANES]);
        }
    }
}
