//! Takes a rolling shutter's shear out of a grey image, by looking up where each pixel's surface was seen.

use super::lanes::{self, RUN};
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

#[simd]
fn straighten_rows<S: Simd>(simd: S, luma: &Image<f32>, depth: &Image<f32>, warp: &Warp, out: &mut Image<f32>) {
    let (width, ramp) = (depth.width(), f32x8::from_fn(simd, |lane| lane as f32));
    let mut places = [(ramp, ramp); RUN];
    for y in 0..depth.height() {
        let (depths, greys) = (depth.row(y), out.row_mut(y));
        for first in (0..width).step_by(RUN * LANES) {
            // The last group overlaps the one before it.
            let columns = (first..width).step_by(LANES).map(|start| start.min(width - LANES));
            for (place, x) in places.iter_mut().zip(columns.clone()) {
                let z = f32x8::from_slice(simd, &depths[x..x + LANES]);
                let seen = lanes::warp(warp, lanes::unproject_row(&warp.camera, ramp + x as f32, y, z));
                *place = lanes::project(&warp.camera, seen);
            }
            for ((u, v), x) in places.iter().zip(columns) {
                lanes::sample_anywhere(luma, *u, *v).store_slice(&mut greys[x..x + LANES]);
            }
        }
    }
}
