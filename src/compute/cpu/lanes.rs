//! Eight points at a time: the vector arithmetic that the per-point kernels share.

use crate::registration::{LANES, NEAREST, Warp};
use fearless_simd::{f32x8, i32x8, mask32x8, prelude::*};
use glam::{Mat3A, Vec3};
use voxroam_core::geometry::{Camera, Image};

/// A kernel that projects, loads and then computes does each for this many groups before it does the next. In one loop
/// they would make a chain too long for the processor to overlap with the next group's.
pub(super) const RUN: usize = 16;

pub(super) type Points<S> = [f32x8<S>; 3];

#[inline(always)]
pub(super) fn load<S: Simd>(simd: S, arrays: &[[f32; LANES]; 3]) -> Points<S> {
    [f32x8::load_array(simd, arrays[0]), f32x8::load_array(simd, arrays[1]), f32x8::load_array(simd, arrays[2])]
}

#[inline(always)]
pub(super) fn dot<S: Simd>(a: Points<S>, b: Points<S>) -> f32x8<S> {
    a[0].mul_add(b[0], a[1].mul_add(b[1], a[2] * b[2]))
}

#[inline(always)]
pub(super) fn cross<S: Simd>(a: Points<S>, b: Points<S>) -> Points<S> {
    [a[1].mul_sub(b[2], a[2] * b[1]), a[2].mul_sub(b[0], a[0] * b[2]), a[0].mul_sub(b[1], a[1] * b[0])]
}

#[inline(always)]
pub(super) fn splat<S: Simd>(simd: S, v: Vec3) -> Points<S> {
    [f32x8::splat(simd, v.x), f32x8::splat(simd, v.y), f32x8::splat(simd, v.z)]
}

/// `value` where `keep` is set, and zero elsewhere, even if it is NaN there.
#[inline(always)]
pub(super) fn only<S: Simd>(keep: mask32x8<S>, value: f32x8<S>) -> f32x8<S> {
    keep.select(value, f32x8::splat(value.simd, 0.0))
}

#[inline(always)]
pub(super) fn rotate<S: Simd>(m: &Mat3A, p: Points<S>) -> Points<S> {
    let simd = p[0].simd;
    [dot(splat(simd, m.row(0).into()), p), dot(splat(simd, m.row(1).into()), p), dot(splat(simd, m.row(2).into()), p)]
}

/// [`Warp::apply`].
#[inline(always)]
pub(super) fn warp<S: Simd>(warp: &Warp, source: Points<S>) -> Points<S> {
    let (turned, t) = (rotate(&warp.target_from_source.matrix3, source), warp.target_from_source.translation);
    let p = [turned[0] + t.x, turned[1] + t.y, turned[2] + t.z];
    if warp.delay == 0.0 && warp.row_delay == 0.0 {
        return p;
    }
    let seconds = (p[1] / p[2]).mul_add(warp.camera.fy, warp.camera.cy).mul_add(warp.row_delay, warp.delay);
    let (spin, v) = (cross(splat(p[0].simd, warp.turn_rate), p), warp.velocity);
    [p[0] - (spin[0] + v.x) * seconds, p[1] - (spin[1] + v.y) * seconds, p[2] - (spin[2] + v.z) * seconds]
}

/// The points at depths `z`, in these columns of one row.
#[inline(always)]
pub(super) fn unproject_row<S: Simd>(camera: &Camera, columns: f32x8<S>, row: usize, z: f32x8<S>) -> Points<S> {
    [(columns - camera.cx) * (1.0 / camera.fx) * z, z * ((row as f32 - camera.cy) / camera.fy), z]
}

/// The column and row of each point.
#[inline(always)]
pub(super) fn project<S: Simd>(camera: &Camera, p: Points<S>) -> (f32x8<S>, f32x8<S>) {
    let scale = p[2].recip();
    ((p[0] * scale).mul_add(camera.fx, camera.cx), (p[1] * scale).mul_add(camera.fy, camera.cy))
}

/// Where points land in an image, kept `margin` pixels inside its outermost pixel centres.
pub(super) struct Projected<S: Simd> {
    /// Zero where not `inside`.
    pub u: f32x8<S>,
    pub v: f32x8<S>,
    pub inside: mask32x8<S>,
}

#[inline(always)]
pub(super) fn land<S: Simd>(camera: &Camera, image: &Image<f32>, p: Points<S>, margin: f32) -> Projected<S> {
    let (u, v) = project(camera, p);
    let (right, bottom) = (image.width() as f32 - 1.0 - margin, image.height() as f32 - 1.0 - margin);
    let inside = p[2].simd_gt(NEAREST) & u.simd_ge(margin) & v.simd_ge(margin) & u.simd_lt(right) & v.simd_lt(bottom);
    Projected { u: only(inside, u), v: only(inside, v), inside }
}

/// The offsets of whole pixel coordinates.
#[inline(always)]
pub(super) fn offsets<S: Simd>(image: &Image<f32>, u: f32x8<S>, v: f32x8<S>) -> [i32; LANES] {
    v.mul_add(image.width() as f32, u).to_int::<i32x8<S>>().to_array()
}

/// The pixels at these offsets. The image must not be empty.
#[inline(always)]
pub(super) fn gather(image: &Image<f32>, offsets: &[[i32; LANES]], out: &mut [[f32; LANES]]) {
    let pixels = image.pixels();
    for (out, offset) in out.as_flattened_mut().iter_mut().zip(offsets.as_flattened()) {
        *out = pixels[*offset as u32 as usize];
    }
}

/// The 2x2 cells whose first pixels are at these offsets: the upper two pixels, and then the lower two.
#[inline(always)]
pub(super) fn cells<S: Simd>(simd: S, image: &Image<f32>, offsets: &[i32; LANES]) -> [f32x8<S>; 4] {
    let lower = &image.pixels()[image.width()..];
    let (upper, last) = (&image.pixels()[..lower.len()], lower.len() - 2);
    let mut pairs = [[[0.0; 2]; LANES]; 2];
    for lane in 0..LANES {
        let at = offsets[lane] as u32 as usize;
        assert!(at <= last);
        (pairs[0][lane], pairs[1][lane]) = ([upper[at], upper[at + 1]], [lower[at], lower[at + 1]]);
    }
    let [upper, lower] = [pairs[0].as_flattened(), pairs[1].as_flattened()];
    let (a, b) = f32x8::from_slice(simd, &upper[..LANES]).deinterleave(f32x8::from_slice(simd, &upper[LANES..]));
    let (c, d) = f32x8::from_slice(simd, &lower[..LANES]).deinterleave(f32x8::from_slice(simd, &lower[LANES..]));
    [a, b, c, d]
}

/// Bilinear samples at points that are known to lie inside the image.
#[inline(always)]
pub(super) fn sample<S: Simd>(image: &Image<f32>, u: f32x8<S>, v: f32x8<S>) -> f32x8<S> {
    let (left, top) = (u.floor(), v.floor());
    let [a, b, c, d] = cells(u.simd, image, &offsets(image, left, top));
    let (upper, lower) = ((b - a).mul_add(u - left, a), (d - c).mul_add(u - left, c));
    (lower - upper).mul_add(v - top, upper)
}

/// Bilinear samples of an image that is held constant beyond its border. NaN counts as zero.
#[inline(always)]
pub(super) fn sample_anywhere<S: Simd>(image: &Image<f32>, u: f32x8<S>, v: f32x8<S>) -> f32x8<S> {
    let (right, bottom) = (image.width() as f32 - 1.001, image.height() as f32 - 1.001);
    sample(image, only(u.simd_gt(0.0), u).min(right), only(v.simd_gt(0.0), v).min(bottom))
}

/// The offset of the pixel nearest to each of `p`, and that pixel's point at a depth of one, which is NaN outside the image.
#[inline(always)]
pub(super) fn nearest_pixel<S: Simd>(
    camera: &Camera,
    image: &Image<f32>,
    p: Points<S>,
) -> ([i32; LANES], [f32x8<S>; 2]) {
    let at = land(camera, image, p, -0.49);
    let (u, v) = (at.u.round_ties_even(), at.v.round_ties_even());
    let across = at.inside.select((u - camera.cx) * (1.0 / camera.fx), f32x8::splat(u.simd, f32::NAN));
    (offsets(image, u, v), [across, (v - camera.cy) * (1.0 / camera.fy)])
}
