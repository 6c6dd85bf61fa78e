//! Redraws a depth image as another camera sees it: each pixel is projected and splatted into a z-buffer.

use super::Lens;
use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};
use fearless_simd_macros::simd;
use glam::{Mat3, Vec2, Vec3};
use voxroam_core::geometry::{Image, Pose, pose};

/// Neighbours whose depths differ by less than this share are one surface, and any gap between them is closed.
const SAME_SURFACE: f32 = 0.05;
/// Pixels by which splats overlap, against rounding. More would pull slanted surfaces towards the camera.
const OVERLAP: f32 = 0.03;

/// A row of pixels in the target: columns, rows and depths. A depth of zero is no pixel.
type Row = [Vec<f32>; 3];

pub(super) struct Register {
    /// Each source pixel's ray at depth 1, in the target's homogeneous pixel coordinates, a plane for each.
    /// Rows are padded to `stride`.
    rays: [Vec<f32>; 3],
    stride: usize,
    /// The source's origin in those coordinates, in metres.
    origin: Vec3,
    /// Half the size of a source pixel in the target.
    reach: Vec2,
    size: (usize, usize),
    row: Row,
    above: Row,
    /// A row of the source, as floats.
    depths: Vec<f32>,
}

impl Register {
    pub(super) fn new(source: &Lens, target: &Lens, target_from_source: &Pose) -> Self {
        let (from, to, motion) = (source.camera, target.camera, pose::affine(target_from_source));
        let to_pixels = Mat3::from_cols(Vec3::X * to.fx, Vec3::Y * to.fy, Vec3::new(to.cx, to.cy, 1.0));
        let mut rays = [const { Vec::new() }; 3];
        let stride = source.width.next_multiple_of(8);
        for i in 0..stride * source.height {
            let pixel = Vec2::new((i % stride) as f32, (i / stride) as f32);
            let ray = source.distortion.remove(from.unproject(pixel, 1.0).truncate());
            let ray = ray.map_or(Vec3::NAN, |ray| to_pixels * motion.transform_vector3(ray.extend(1.0)));
            rays.iter_mut().zip(ray.to_array()).for_each(|(plane, value)| plane.push(value));
        }
        let extent = motion.matrix3.x_axis.abs() / from.fx + motion.matrix3.y_axis.abs() / from.fy;
        let row = || std::array::from_fn(|_| vec![0.0; stride + 1]);
        Self {
            rays,
            stride,
            depths: vec![0.0; stride],
            origin: to_pixels * Vec3::from(motion.translation),
            reach: extent.truncate() * Vec2::new(to.fx, to.fy) * 0.5 + OVERLAP,
            size: (target.width, target.height),
            row: row(),
            above: row(),
        }
    }

    pub(super) fn apply(&mut self, source: &Image<u16>, depth_unit: f32, out: &mut Image<u16>) {
        out.reshape(self.size.0, self.size.1);
        // The z-buffer holds depth less one, so that "no reading" is the farthest value.
        out.pixels_mut().fill(u16::MAX);
        self.row[2].fill(0.0);
        let (origin, level) = (self.origin / depth_unit, Level::new());
        for y in 0..source.height() {
            std::mem::swap(&mut self.row, &mut self.above);
            self.depths.iter_mut().zip(source.row(y)).for_each(|(to, &from)| *to = from.into());
            dispatch!(level, simd => project(simd, self, y, origin));
            dispatch!(level, simd => splat(simd, self, out.pixels_mut()));
        }
        out.pixels_mut().iter_mut().for_each(|value| *value = value.wrapping_add(1));
    }
}

#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32], at: usize) -> f32x8<S> {
    f32x8::from_slice(simd, &values[at..at + 8])
}

#[simd]
fn project<S: Simd>(simd: S, register: &mut Register, y: usize, origin: Vec3) {
    let Register { rays: [ray_x, ray_y, ray_z], stride, depths, row: [us, vs, zs], .. } = register;
    for x in (0..*stride).step_by(8) {
        let (depth, at) = (load(simd, depths, x), y * *stride + x);
        let z = depth * load(simd, ray_z, at) + origin.z;
        let seen = depth.simd_gt(0.0) & z.simd_ge(1.0) & z.simd_lt(65535.0);
        let (zero, inverse) = (f32x8::splat(simd, 0.0), z.recip());
        seen.select((depth * load(simd, ray_x, at) + origin.x) * inverse, zero).store_slice(&mut us[x..x + 8]);
        seen.select((depth * load(simd, ray_y, at) + origin.y) * inverse, zero).store_slice(&mut vs[x..x + 8]);
        seen.select(z, zero).store_slice(&mut zs[x..x + 8]);
    }
}

/// The first pixel centre after a coordinate, from zero to `limit`.
#[inline(always)]
fn first<S: Simd>(at: f32x8<S>, limit: usize) -> i32x8<S> {
    (at + 1.0).max(0.0).min(limit as f32).to_int()
}

#[simd]
fn splat<S: Simd>(simd: S, register: &Register, out: &mut [u16]) {
    let Register { row: [us, vs, zs], above: [_, vs_above, zs_above], reach, size: (width, height), .. } = register;
    for x in (0..register.stride).step_by(8) {
        let (u, v, z) = (load(simd, us, x), load(simd, vs, x), load(simd, zs, x));
        let joins_right = (load(simd, zs, x + 1) - z).abs().simd_lt(z * SAME_SURFACE);
        let joins_above = (load(simd, zs_above, x) - z).abs().simd_lt(z * SAME_SURFACE);
        let right = joins_right.select((load(simd, us, x + 1) - reach.x).max(u + reach.x), u + reach.x);
        let top = joins_above.select((load(simd, vs_above, x) + reach.y).min(v - reach.y), v - reach.y);
        let (left, top) = (first(u - reach.x, *width), first(top, *height));
        let (columns, rows) = (first(right, *width) - left, first(v + reach.y, *height) - top);
        let shown = columns.simd_gt(0) & rows.simd_gt(0) & z.simd_gt(0.0);
        let (starts, values) = ((top * *width as i32 + left).to_array(), (z - 0.5).to_int::<i32x8<S>>().to_array());
        let (columns, rows, mut lanes) = (columns.to_array(), rows.to_array(), shown.to_bitmask());
        while lanes != 0 {
            let i = lanes.trailing_zeros() as usize % 8;
            lanes &= lanes - 1;
            let (start, columns, rows) = (starts[i] as usize, columns[i] as usize, rows[i] as usize);
            let value = values[i] as u16;
            if columns.max(rows) <= 2 {
                // Nearly every splat is its own corners. Drawing some twice is cheaper than a branch, as long as all
                // are read before any is written.
                let below = start + (rows - 1) * width;
                let [a, b, c, d] = [start, start + columns - 1, below, below + columns - 1];
                [out[a], out[b], out[c], out[d]] = [out[a], out[b], out[c], out[d]].map(|old| old.min(value));
            } else {
                for row in 0..rows {
                    out[start + row * width..][..columns].iter_mut().for_each(|old| *old = value.min(*old));
                }
            }
        }
    }
}
