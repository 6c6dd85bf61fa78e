//! Redraws a depth image as another camera sees it: each pixel is projected and splatted into a z-buffer.
//!
//! A splat keeps the slope of its surface, so a slanted floor comes out smooth and not in steps.

use super::Lens;
use fearless_simd::{Level, dispatch, f32x8, i32x8, mask16x16, prelude::*, u16x16, u32x8};
use fearless_simd_macros::simd;
use glam::{Mat2, Mat3, Vec2, Vec3};
use voxroam_core::geometry::{Camera, Image, Pose, pose};

/// Neighbours whose depths differ by less than this share are one surface, and any gap between them is closed.
const SAME_SURFACE: f32 = 0.05;
/// Readings in one 2x2 cell that differ by more than this share straddle an edge, and are not averaged.
const CELL_EDGE: f32 = 0.08;
/// Pixels by which splats overlap, against rounding.
const OVERLAP: f32 = 0.03;
const LANES: usize = 8;
const COLUMNS: [f32; LANES] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
/// The z-buffer holds depth less one, so that "no reading" is the farthest value.
const NOTHING: u32 = u16::MAX as u32;

/// A row of pixels in the target: columns, rows and depths. A depth of zero is no pixel.
type Row = [Vec<f32>; 3];

pub(super) struct Register {
    /// Whether each 2x2 cell of the image that comes in is one pixel of the source.
    halves: bool,
    source: Camera,
    /// For a lens that distorts, x and y of each source pixel's ray at depth 1. Rows are padded to `stride`.
    rays: Option<[Vec<f32>; 2]>,
    stride: usize,
    /// From a point in the source's frame, in metres, to the target's homogeneous pixel coordinates.
    matrix: Mat3,
    origin: Vec3,
    /// Half the size of a source pixel in the target.
    reach: Vec2,
    /// From the differences across two source pixels, along a row and a column, to the slopes in the target.
    slopes: Mat2,
    size: (usize, usize),
    row: Row,
    above: Row,
    /// The source's rows above, at and below the current one, each after one zero.
    depths: [Vec<f32>; 3],
}

impl Register {
    /// If it `halves`, it takes images of `lens` at half their size.
    pub(super) fn new(lens: &Lens, halves: bool, target: &Lens, target_from_source: &Pose) -> Self {
        let source = if halves { lens.halved() } else { *lens };
        let (from, to, motion) = (source.camera, target.camera, pose::affine(target_from_source));
        let to_pixels = Mat3::from_cols(Vec3::X * to.fx, Vec3::Y * to.fy, Vec3::new(to.cx, to.cy, 1.0));
        let stride = source.width.next_multiple_of(LANES);
        let ray = |i: usize| {
            let seen = from.unproject(Vec2::new((i % stride) as f32, (i / stride) as f32), 1.0);
            source.distortion.remove(seen.truncate()).unwrap_or(Vec2::NAN)
        };
        let table = || (0..stride * source.height).map(ray).map(<(f32, f32)>::from).unzip().into();
        let focal = Vec2::new(to.fx, to.fy);
        let across = motion.matrix3.x_axis.truncate() * focal / from.fx;
        let down = motion.matrix3.y_axis.truncate() * focal / from.fy;
        let row = || std::array::from_fn(|_| vec![0.0; stride + 2]);
        Self {
            halves,
            source: from,
            rays: (!source.distortion.is_none()).then(table),
            stride,
            matrix: to_pixels * Mat3::from(motion.matrix3),
            origin: to_pixels * Vec3::from(motion.translation),
            reach: (across.abs() + down.abs()) * 0.5 + OVERLAP,
            slopes: Mat2::from_cols(across, down).inverse_or_zero().transpose() * 0.5,
            size: (target.width, target.height),
            row: row(),
            above: row(),
            depths: row(),
        }
    }

    /// The bytes of its table.
    pub(super) fn bytes(&self) -> usize {
        self.rays.iter().flatten().map(|plane| size_of_val(&plane[..])).sum()
    }

    pub(super) fn apply(&mut self, source: &Image<u16>, depth_unit: f32, out: &mut Image<u16>) {
        // Splats are drawn through windows of two rows and a vector, so rows are added that none of them changes.
        out.reshape(self.size.0, self.size.1 + 1 + (2 * LANES).div_ceil(self.size.0));
        dispatch!(Level::new(), simd => redraw(simd, self, source, self.origin / depth_unit, out.pixels_mut()));
        out.reshape(self.size.0, self.size.1);
    }
}

#[simd]
fn redraw<S: Simd>(simd: S, register: &mut Register, source: &Image<u16>, origin: Vec3, out: &mut [u16]) {
    out.fill(u16::MAX);
    register.row[2].fill(0.0);
    register.depths[1].fill(0.0);
    read_row(simd, source, register.halves, 0, &mut register.depths[2][1..]);
    for y in 0..source.height() >> usize::from(register.halves) {
        std::mem::swap(&mut register.row, &mut register.above);
        let [above, own, below] = &mut register.depths;
        std::mem::swap(above, own);
        std::mem::swap(own, below);
        read_row(simd, source, register.halves, y + 1, &mut below[1..]);
        project(simd, register, y, origin);
        splat(simd, register, out);
    }
    out.iter_mut().for_each(|value| *value = value.wrapping_add(1));
}

#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32], at: usize) -> f32x8<S> {
    f32x8::from_slice(simd, &values[at..at + LANES])
}

/// The mean of two readings that agree, or zero.
#[inline(always)]
fn mean<S: Simd>(a: f32x8<S>, b: f32x8<S>) -> f32x8<S> {
    (a - b).abs().simd_lt(a * CELL_EDGE).select((a + b) * 0.5, f32x8::splat(a.simd, 0.0))
}

/// The left and the right readings of eight cells.
#[inline(always)]
fn sides<S: Simd>(simd: S, readings: &[u16; 2 * LANES]) -> [f32x8<S>; 2] {
    let pairs: u32x8<S> = u16x16::load_array_ref(simd, readings).bitcast();
    [(pairs & 0xFFFF).bitcast::<i32x8<S>>().to_float(), (pairs >> 16).bitcast::<i32x8<S>>().to_float()]
}

/// The mean over each cell's diagonals that are whole. Any other subset would shift a slanted surface.
#[inline(always)]
fn halve_cells<S: Simd>(simd: S, top: &[u16; 2 * LANES], bottom: &[u16; 2 * LANES]) -> f32x8<S> {
    let (top, bottom) = (sides(simd, top), sides(simd, bottom));
    let (a, b) = (mean(top[0], bottom[1]), mean(top[1], bottom[0]));
    (a * b).simd_gt(0.0).select(mean(a, b), a + b)
}

/// A row of the source as floats. Below the last, there are no readings.
#[inline(always)]
fn read_row<S: Simd>(simd: S, image: &Image<u16>, halves: bool, y: usize, out: &mut [f32]) {
    if y >= image.height() >> usize::from(halves) {
        out.fill(0.0);
    } else if halves {
        let ((top, top_rest), (bottom, bottom_rest)) = (image.row(2 * y).as_chunks(), image.row(2 * y + 1).as_chunks());
        for ((out, top), bottom) in out.as_chunks_mut().0.iter_mut().zip(top).zip(bottom) {
            halve_cells(simd, top, bottom).store_array(out);
        }
        if top_rest.len() >= 2 {
            let [mut a, mut b] = [[0; 2 * LANES]; 2];
            a[..top_rest.len()].copy_from_slice(top_rest);
            b[..top_rest.len()].copy_from_slice(bottom_rest);
            halve_cells(simd, &a, &b).store_slice(&mut out[top.len() * LANES..][..LANES]);
        }
    } else {
        out.iter_mut().zip(image.row(y)).for_each(|(to, &from)| *to = from.into());
    }
}

#[inline(always)]
fn project<S: Simd>(simd: S, register: &mut Register, y: usize, origin: Vec3) {
    let Register { source, stride, matrix: Mat3 { x_axis, y_axis, z_axis }, .. } = *register;
    let Register { rays, depths: [_, depths, _], row: [us, vs, zs], .. } = register;
    let (us, vs, zs, depths) = (&mut us[..stride], &mut vs[..stride], &mut zs[..stride], &depths[1..][..stride]);
    let (zero, down) = (f32x8::splat(simd, 0.0), f32x8::splat(simd, (y as f32 - source.cy) / source.fy));
    let mut columns = f32x8::load_array(simd, COLUMNS) - source.cx;
    for x in (0..stride / LANES).map(|group| group * LANES) {
        let (a, b) = match rays {
            Some([xs, ys]) => (load(simd, xs, y * stride + x), load(simd, ys, y * stride + x)),
            None => (columns * source.fx.recip(), down),
        };
        columns += LANES as f32;
        let depth = load(simd, depths, x);
        let z = a.mul_add(x_axis.z, b.mul_add(y_axis.z, z_axis.z)).mul_add(depth, origin.z);
        let u = a.mul_add(x_axis.x, b.mul_add(y_axis.x, z_axis.x)).mul_add(depth, origin.x);
        let v = a.mul_add(x_axis.y, b.mul_add(y_axis.y, z_axis.y)).mul_add(depth, origin.y);
        let (seen, inverse) = (depth.simd_gt(0.0) & z.simd_ge(1.0) & z.simd_lt(65535.0), z.recip());
        seen.select(u * inverse, zero).store_slice(&mut us[x..x + LANES]);
        seen.select(v * inverse, zero).store_slice(&mut vs[x..x + LANES]);
        seen.select(z, zero).store_slice(&mut zs[x..x + LANES]);
    }
}

/// The first pixel centre after a coordinate, from zero to `limit`.
#[inline(always)]
fn first<S: Simd>(at: f32x8<S>, limit: usize) -> f32x8<S> {
    (at + 1.0).max(0.0).min(limit as f32).floor()
}

/// The difference across a pixel, or zero if it and its two neighbours do not lie on one surface.
#[inline(always)]
fn difference<S: Simd>(before: f32x8<S>, own: f32x8<S>, after: f32x8<S>) -> f32x8<S> {
    let is_straight = (before + after - own - own).abs().simd_lt(before.min(after) * SAME_SURFACE);
    is_straight.select(after - before, f32x8::splat(own.simd, 0.0))
}

/// A depth, less a half, as the z-buffer holds it.
#[inline(always)]
fn count<S: Simd>(depth: f32x8<S>) -> u32x8<S> {
    depth.max(0.0).min(65534.0).to_int::<i32x8<S>>().bitcast()
}

/// Draws the current row. The rare splat of over 2x2 pixels is flat.
#[inline(always)]
fn splat<S: Simd>(simd: S, register: &Register, out: &mut [u16]) {
    let Register { stride, reach, slopes, size: (width, height), .. } = *register;
    let Register { row: [us, vs, zs], above: [_, vs_above, zs_above], depths, .. } = register;
    let (us, vs, zs) = (&us[..stride + 1], &vs[..stride], &zs[..stride + 1]);
    let (vs_above, zs_above) = (&vs_above[..stride], &zs_above[..stride]);
    let (upper, middle, lower) = (&depths[0][1..][..stride], &depths[1][..stride + 2], &depths[2][1..][..stride]);
    let (nothing, no_pair) = (u32x8::splat(simd, NOTHING), u32x8::splat(simd, u32::MAX));
    for x in (0..stride / LANES).map(|group| group * LANES) {
        let (u, v, z) = (load(simd, us, x), load(simd, vs, x), load(simd, zs, x));
        let next_left = load(simd, us, x + 1) - reach.x;
        let joins_right = (load(simd, zs, x + 1) - z).abs().simd_lt(z * SAME_SURFACE) & next_left.simd_gt(u);
        let joins_above = (load(simd, zs_above, x) - z).abs().simd_lt(z * SAME_SURFACE);
        let right = joins_right.select(next_left, u + reach.x);
        let top = joins_above.select((load(simd, vs_above, x) + reach.y).min(v - reach.y), v - reach.y);
        let (left, top) = (first(u - reach.x, width), first(top, height));
        let (columns, rows) = (first(right, width) - left, first(v + reach.y, height) - top);
        let shown = columns.min(rows).min(z).simd_gt(0.0);
        if !shown.any_true() {
            continue;
        }
        let starts: u32x8<S> = (top.to_int::<i32x8<S>>() * width as i32 + left.to_int::<i32x8<S>>()).bitcast();
        let large = shown & columns.max(rows).simd_gt(2.0);
        if large.any_true() {
            let sizes = [columns.to_array(), rows.to_array()];
            draw_large(large.to_bitmask(), starts.to_array(), sizes, count(z - 0.5).to_array(), width, out);
        }
        let own = load(simd, middle, x + 1);
        let across = difference(load(simd, middle, x), own, load(simd, middle, x + 2));
        let down = difference(load(simd, upper, x), own, load(simd, lower, x));
        let per_column = across.mul_add(slopes.x_axis.x, down * slopes.y_axis.x);
        let per_row = across.mul_add(slopes.x_axis.y, down * slopes.y_axis.y);
        let corner = (left - u).mul_add(per_column, (top - v).mul_add(per_row, z - 0.5));
        let (is_wide, small) = (columns.simd_gt(1.0), shown & !large);
        let uppers = count(corner) | is_wide.select(count(corner + per_column), nothing) << 16;
        let (uppers, is_tall, corner) = (small.select(uppers, no_pair), small & rows.simd_gt(1.0), corner + per_row);
        let lowers = count(corner) | is_wide.select(count(corner + per_column), nothing) << 16;
        let lowers = is_tall.select(lowers, no_pair);

        // On a smooth surface each splat begins where the last one ends, and all eight are drawn at once.
        let ends = starts + small.select(columns.to_int::<i32x8<S>>().bitcast(), u32x8::splat(simd, 0));
        if ends.simd_eq(starts.slide::<1>(ends.reverse())).all_true() {
            let (start, uppers) = (starts[0] as usize, uppers.bitcast::<u16x16<S>>());
            let is_pixel = uppers.simd_lt(u16::MAX);
            draw_run(uppers, is_pixel, &mut out[start..]);
            if is_tall.any_true() {
                draw_run(lowers.bitcast(), is_pixel, &mut out[start + width..]);
            }
        } else {
            draw_each(small.to_bitmask(), starts.to_array(), [uppers.to_array(), lowers.to_array()], width, out);
        }
    }
}

/// Draws the values that are pixels, side by side.
#[inline(always)]
fn draw_run<S: Simd>(values: u16x16<S>, is_pixel: mask16x16<S>, out: &mut [u16]) {
    let (run, out) = (values.compress_merge(is_pixel, u16x16::splat(values.simd, u16::MAX)), &mut out[..2 * LANES]);
    run.min(u16x16::from_slice(values.simd, out)).store_slice(out);
}

/// Draws these lanes' upper and lower pairs of values.
#[inline(always)]
fn draw_each(mut lanes: u64, starts: [u32; LANES], pairs: [[u32; LANES]; 2], width: usize, out: &mut [u16]) {
    while lanes != 0 {
        let i = lanes.trailing_zeros() as usize % LANES;
        lanes &= lanes - 1;
        for (start, pair) in [(starts[i] as usize, pairs[0][i]), (starts[i] as usize + width, pairs[1][i])] {
            let old = &mut out[start..start + 2];
            (old[0], old[1]) = (old[0].min(pair as u16), old[1].min((pair >> 16) as u16));
        }
    }
}

#[cold]
fn draw_large(
    lanes: u64,
    starts: [u32; LANES],
    [columns, rows]: [[f32; LANES]; 2],
    values: [u32; LANES],
    width: usize,
    out: &mut [u16],
) {
    for i in (0..LANES).filter(|i| lanes >> i & 1 == 1) {
        for row in 0..rows[i] as usize {
            let covered = &mut out[starts[i] as usize + row * width..][..columns[i] as usize];
            covered.iter_mut().for_each(|old| *old = (values[i] as u16).min(*old));
        }
    }
}
