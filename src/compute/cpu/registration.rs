//! The registration kernels in portable SIMD.

use super::lanes::{self, Points, RUN, only};
use crate::registration::{
    DEPTH_NOISE, DenseSums, DenseTerm, LANES, Nearest, RegistrationKernels, Row, Samples, Surfels, TUKEY, Texels,
};
use fearless_simd::{Level, dispatch, f32x8, f64x8, mask32x8, prelude::*, u32x8};
use fearless_simd_macros::simd;
use glam::Affine3A;
use nalgebra::Matrix6;
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{Descriptor, Moments};

pub struct CpuRegistration;

impl RegistrationKernels for CpuRegistration {
    fn dense_sums(&mut self, term: &DenseTerm) -> DenseSums {
        dispatch!(Level::new(), simd => dense_sums(simd, term))
    }

    fn dense_moments(&mut self, term: &DenseTerm) -> Moments {
        dispatch!(Level::new(), simd => dense_moments(simd, term))
    }

    fn row_moments(&mut self, rows: &[Row]) -> Moments {
        dispatch!(Level::new(), simd => row_moments(simd, rows))
    }

    fn nearest(&mut self, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest> {
        dispatch!(Level::new(), simd => nearest(simd, queries, sets))
    }
}

/// Eight weighted rows. Every field is finite; a rejected lane has a zero normal and residual.
#[derive(Clone, Copy)]
struct Rows<S: Simd> {
    source: Points<S>,
    target: Points<S>,
    normal: Points<S>,
    residual: f32x8<S>,
}

trait Reduction<S: Simd> {
    fn add(&mut self, rows: &Rows<S>);
}

/// The upper triangle of [J r]ᵀ [J r].
struct Normal<S: Simd>([f32x8<S>; 28]);

impl<S: Simd> Reduction<S> for Normal<S> {
    #[inline(always)]
    fn add(&mut self, rows: &Rows<S>) {
        let (turn, n) = (lanes::cross(rows.target, rows.normal), rows.normal);
        let row = [turn[0], turn[1], turn[2], n[0], n[1], n[2], rows.residual];
        for i in 0..7 {
            for j in 0..=i {
                self.0[triangle(i, j)] = row[i].mul_add(row[j], self.0[triangle(i, j)]);
            }
        }
    }
}

/// The upper triangle of [n ⊗ (q, 1), r]ᵀ [n ⊗ (q, 1), r].
struct Outer<S: Simd>([f32x8<S>; 91]);

impl<S: Simd> Reduction<S> for Outer<S> {
    #[inline(always)]
    fn add(&mut self, rows: &Rows<S>) {
        let mut row = [rows.residual; 13];
        for (entries, n) in row.chunks_exact_mut(4).zip(rows.normal) {
            entries.copy_from_slice(&[n * rows.source[0], n * rows.source[1], n * rows.source[2], n]);
        }
        for i in 0..13 {
            for j in 0..=i {
                self.0[triangle(i, j)] = row[i].mul_add(row[j], self.0[triangle(i, j)]);
            }
        }
    }
}

impl<S: Simd> Outer<S> {
    #[inline(always)]
    fn moments(&self) -> Moments {
        let sums = totals(&self.0);
        Moments::from_fn(|i, j| sums[triangle(i.max(j), i.min(j))])
    }
}

#[inline(always)]
const fn triangle(row: usize, column: usize) -> usize {
    row * (row + 1) / 2 + column
}

#[inline(always)]
fn totals<S: Simd, const N: usize>(vectors: &[f32x8<S>; N]) -> [f64; N] {
    let mut sums = [0.0; N];
    for (sum, vector) in sums.iter_mut().zip(vectors) {
        *sum = vector.to_array().into_iter().map(f64::from).sum();
    }
    sums
}

/// The square root of Tukey's weight for an error in standard deviations.
#[inline(always)]
fn root_weight<S: Simd>(valid: mask32x8<S>, error: f32x8<S>) -> f32x8<S> {
    let root = (error * error).mul_add(-1.0 / (TUKEY * TUKEY), 1.0);
    only(valid & root.simd_gt(0.0), root)
}

#[inline(always)]
fn masked<S: Simd>(keep: mask32x8<S>, p: Points<S>) -> Points<S> {
    [only(keep, p[0]), only(keep, p[1]), only(keep, p[2])]
}

/// Inliers, visible samples and the six extras.
type Counts<S> = [f32x8<S>; 8];

/// Feeds the term's rows to `reduction`, and returns the totals of its [`Counts`].
#[inline(always)]
fn reduce<S: Simd>(simd: S, term: &DenseTerm, reduction: &mut impl Reduction<S>) -> [f64; 8] {
    if term.image.width() < 2 || term.image.height() < 2 {
        return [0.0; 8];
    }
    let zero = f32x8::splat(simd, 0.0);
    let (mut counts, mut rows) =
        ([zero; 8], [Rows { source: [zero; 3], target: [zero; 3], normal: [zero; 3], residual: zero }; RUN]);
    let groups = match term.samples {
        Samples::Surface { surfels, .. } => surfels.len(),
        Samples::Texture { texels, .. } => texels.len(),
    };
    for first in (0..groups).step_by(RUN) {
        let rows = &mut rows[..RUN.min(groups - first)];
        match term.samples {
            Samples::Surface { surfels, gate } => surface_rows(simd, term, &surfels[first..], gate, rows, &mut counts),
            Samples::Texture { texels, gain } => texture_rows(simd, term, &texels[first..], gain, rows, &mut counts),
        }
        for rows in rows {
            reduction.add(rows);
        }
    }
    totals(&counts)
}

#[inline(always)]
fn surface_rows<S: Simd>(
    simd: S,
    term: &DenseTerm,
    surfels: &[Surfels],
    gate: f32,
    rows: &mut [Rows<S>],
    counts: &mut Counts<S>,
) {
    let one = f32x8::splat(simd, 1.0);
    let (mut offsets, mut readings, mut rays) = ([[0; LANES]; RUN], [[0.0; LANES]; RUN], [[one; 2]; RUN]);
    for (((rows, group), offsets), ray) in rows.iter_mut().zip(surfels).zip(&mut offsets).zip(&mut rays) {
        rows.target = lanes::warp(&term.warp, lanes::load(simd, &group.point));
        (*offsets, *ray) = lanes::nearest_pixel(&term.warp.camera, term.image, rows.target);
    }
    lanes::gather(term.image, &offsets[..rows.len()], &mut readings);
    for (((rows, group), reading), [across, down]) in rows.iter_mut().zip(surfels).zip(&readings).zip(&rays) {
        let (p, reading) = (rows.target, f32x8::load_array(simd, *reading));
        let n = lanes::rotate(&term.warp.target_from_source.matrix3, lanes::load(simd, &group.normal));
        let valid = across.simd_eq(*across) & reading.simd_gt(0.0) & lanes::dot(n, p).simd_lt(0.0);
        let (behind, z) = (reading - p[2], (reading + p[2]) * 0.5);
        let limit = (z + 1.0) * gate;
        let near = valid & behind.abs().simd_lt(limit);
        let precision = ((z * z).mul_add(DEPTH_NOISE[1], DEPTH_NOISE[0]) * term.sigma).recip();
        let error = lanes::dot(n, [p[0] - *across * reading, p[1] - *down * reading, -behind]) * precision;
        let root = root_weight(near, error);
        let (scale, p) = (only(near, root * precision), masked(near, p));
        *rows = Rows {
            source: masked(near, lanes::load(simd, &group.point)),
            target: p,
            normal: masked(near, [n[0] * scale, n[1] * scale, n[2] * scale]),
            residual: only(near, error * root),
        };
        let (w, through) = (scale * scale, only(valid & behind.simd_gt(limit), one));
        let terms = [root * root, only(valid, one), through, w, w * p[0], w * p[1], w * p[2], w * lanes::dot(p, p)];
        for i in 0..8 {
            counts[i] += terms[i];
        }
    }
}

#[inline(always)]
fn texture_rows<S: Simd>(
    simd: S,
    term: &DenseTerm,
    texels: &[Texels],
    gain: f32,
    rows: &mut [Rows<S>],
    counts: &mut Counts<S>,
) {
    let (one, camera) = (f32x8::splat(simd, 1.0), &term.warp.camera);
    // A point outside the image is NaN of the way across its cell.
    let (mut offsets, mut within, mut cells) = ([[0; LANES]; RUN], [[one; 2]; RUN], [[one; 4]; RUN]);
    for (((rows, group), offsets), within) in rows.iter_mut().zip(texels).zip(&mut offsets).zip(&mut within) {
        rows.target = lanes::warp(&term.warp, lanes::load(simd, &group.point));
        let at = lanes::land(camera, term.image, rows.target, 0.0);
        let (u, v) = (at.u.floor(), at.v.floor());
        *offsets = lanes::offsets(term.image, u, v);
        *within = [at.inside.select(at.u - u, f32x8::splat(simd, f32::NAN)), at.v - v];
    }
    for (cell, offsets) in cells.iter_mut().zip(&offsets[..rows.len()]) {
        *cell = lanes::cells(simd, term.image, offsets);
    }
    for (((rows, group), cell), &[across, down]) in rows.iter_mut().zip(texels).zip(&cells).zip(&within) {
        let (p, inside) = (rows.target, across.simd_eq(across));
        let (top_slope, bottom_slope) = (cell[1] - cell[0], cell[3] - cell[2]);
        let top = top_slope.mul_add(across, cell[0]);
        let (slope_x, slope_y) =
            ((bottom_slope - top_slope).mul_add(down, top_slope), bottom_slope.mul_add(across, cell[2]) - top);
        let (a, b) = (only(inside, f32x8::load_array(simd, group.luma)), only(inside, slope_y.mul_add(down, top)));
        let error = (b - a * gain) * (1.0 / term.sigma);
        let (root, inverse) = (root_weight(inside, error), p[2].recip());
        let scale = root * inverse * (1.0 / term.sigma);
        let (x, y) = (slope_x * scale * camera.fx, slope_y * scale * camera.fy);
        *rows = Rows {
            source: masked(inside, lanes::load(simd, &group.point)),
            target: masked(inside, p),
            normal: masked(inside, [x, y, -(x * p[0] + y * p[1]) * inverse]),
            residual: error * root,
        };
        let terms = [root * root, only(inside, one), a, b, a * a, b * b, a * b];
        for i in 0..7 {
            counts[i] += terms[i];
        }
    }
}

#[simd]
fn dense_sums<S: Simd>(simd: S, term: &DenseTerm) -> DenseSums {
    let mut normal = Normal([f32x8::splat(simd, 0.0); 28]);
    let [inliers, visible, extras @ ..] = reduce(simd, term, &mut normal);
    let sums = totals(&normal.0);
    DenseSums {
        hessian: Matrix6::from_fn(|i, j| sums[triangle(i.max(j), i.min(j))]),
        gradient: Twist::from_fn(|i, _| sums[triangle(6, i)]),
        squares: sums[27],
        inliers,
        visible,
        extras,
    }
}

#[simd]
fn dense_moments<S: Simd>(simd: S, term: &DenseTerm) -> Moments {
    let mut outer = Outer([f32x8::splat(simd, 0.0); 91]);
    reduce(simd, term, &mut outer);
    outer.moments()
}

#[simd]
fn row_moments<S: Simd>(simd: S, rows: &[Row]) -> Moments {
    let mut outer = Outer([f32x8::splat(simd, 0.0); 91]);
    for group in rows.chunks(LANES) {
        let (mut point, mut normal, mut residual) = ([[0.0; LANES]; 3], [[0.0; LANES]; 3], [0.0; LANES]);
        for (lane, row) in group.iter().enumerate() {
            for axis in 0..3 {
                (point[axis][lane], normal[axis][lane]) = (row.point[axis], row.normal[axis]);
            }
            residual[lane] = row.residual;
        }
        let (source, residual) = (lanes::load(simd, &point), f32x8::load_array(simd, residual));
        outer.add(&Rows { source, target: source, normal: lanes::load(simd, &normal), residual });
    }
    outer.moments()
}

/// The number of bits in which two descriptors differ.
#[inline(always)]
pub fn hamming(a: &Descriptor, b: &Descriptor) -> u16 {
    let (a, b): ([u64; 4], [u64; 4]) = (bytemuck::cast(*a), bytemuck::cast(*b));
    ((a[0] ^ b[0]).count_ones() + (a[1] ^ b[1]).count_ones() + (a[2] ^ b[2]).count_ones() + (a[3] ^ b[3]).count_ones())
        as u16
}

/// Eight queries at a time. A distance and its index share a word, so that the least word is the first nearest.
#[simd]
fn nearest<S: Simd>(simd: S, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest> {
    const INDEX_BITS: u32 = 22;
    let none = u32x8::splat(simd, u32::MAX);
    let distance = |key: u32| if key == u32::MAX { u16::MAX } else { (key >> INDEX_BITS) as u16 };
    let mut found = Vec::with_capacity(queries.len() * sets.len());
    for set in sets {
        for group in queries.chunks(LANES) {
            let mut words = [none; 8];
            for (index, word) in words.iter_mut().enumerate() {
                *word = u32x8::from_fn(simd, |lane| group[lane.min(group.len() - 1)][index]);
            }
            let (mut best, mut second) = (none, none);
            for (index, other) in (0..1 << INDEX_BITS).zip(*set) {
                let mut bits = (words[0] ^ other[0]).count_ones();
                for word in 1..8 {
                    bits += (words[word] ^ other[word]).count_ones();
                }
                let key = (bits << INDEX_BITS) | index;
                (best, second) = (best.min(key), second.min(best.max(key)));
            }
            found.extend(best.to_array().into_iter().zip(second.to_array()).take(group.len()).map(|(best, second)| {
                let index = if best == u32::MAX { 0 } else { best % (1 << INDEX_BITS) };
                Nearest { index, distance: distance(best), second: distance(second) }
            }));
        }
    }
    found
}

/// JᵀJ and Jᵀr of rows whose points are moved by `target_from_source`.
pub fn normal_equations(rows: &[Row], target_from_source: &Pose) -> (Matrix6<f64>, Twist) {
    let sums = dispatch!(Level::new(), simd => row_sums(simd, rows, &pose::affine(target_from_source)));
    (Matrix6::from_fn(|i, j| sums[i][j]), Twist::from_fn(|i, _| sums[i][6]))
}

/// In double precision: landmarks leave directions that are nearly free.
#[simd]
fn row_sums<S: Simd>(simd: S, rows: &[Row], moved: &Affine3A) -> [[f64; 8]; 6] {
    let mut sums = [f64x8::splat(simd, 0.0); 6];
    for Row { point, normal, residual } in rows {
        let turn = moved.transform_point3(*point).cross(*normal);
        let row = [turn.x, turn.y, turn.z, normal.x, normal.y, normal.z, *residual, 0.0].map(f64::from);
        let vector = f64x8::load_array(simd, row);
        for i in 0..6 {
            sums[i] = vector.mul_add(row[i], sums[i]);
        }
    }
    sums.map(|sum| sum.to_array())
}
