//! The registration kernels in portable SIMD.

use super::lanes::{self, Points, only};
use crate::registration::{
    DEPTH_NOISE, DenseSums, DenseTerm, LANES, Nearest, RegistrationKernels, Row, Samples, TUKEY,
};
use fearless_simd::{Level, dispatch, f32x8, mask32x8, prelude::*};
use fearless_simd_macros::simd;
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

/// Feeds the term's rows to `reduction`. Returns inliers, visible samples and the six extras.
#[inline(always)]
fn reduce<S: Simd>(simd: S, term: &DenseTerm, reduction: &mut impl Reduction<S>) -> [f64; 8] {
    let (one, camera) = (f32x8::splat(simd, 1.0), &term.warp.camera);
    let mut counts = [f32x8::splat(simd, 0.0); 8];
    if term.image.width() < 2 || term.image.height() < 2 {
        return [0.0; 8];
    }
    match term.samples {
        Samples::Surface { surfels, gate } => {
            for group in surfels {
                let source = lanes::load(simd, &group.point);
                let p = lanes::warp(&term.warp, source);
                let n = lanes::rotate(&term.warp.target_from_source.matrix3, lanes::load(simd, &group.normal));
                let (seen, valid) = lanes::observe(camera, term.image, p);
                let valid = valid & lanes::dot(n, p).simd_lt(0.0);
                let (behind, z) = (seen[2] - p[2], (seen[2] + p[2]) * 0.5);
                let limit = (z + 1.0) * gate;
                let near = valid & behind.abs().simd_lt(limit);
                let precision = ((z * z).mul_add(DEPTH_NOISE[1], DEPTH_NOISE[0]) * term.sigma).recip();
                let error = lanes::dot(n, [p[0] - seen[0], p[1] - seen[1], -behind]) * precision;
                let root = root_weight(near, error);
                let (scale, p) = (only(near, root * precision), masked(near, p));
                let normal = masked(near, [n[0] * scale, n[1] * scale, n[2] * scale]);
                reduction.add(&Rows {
                    source: masked(near, source),
                    target: p,
                    normal,
                    residual: only(near, error * root),
                });
                let (w, through) = (scale * scale, only(valid & behind.simd_gt(limit), one));
                let terms =
                    [root * root, only(valid, one), through, w, w * p[0], w * p[1], w * p[2], w * lanes::dot(p, p)];
                for i in 0..8 {
                    counts[i] += terms[i];
                }
            }
        }
        Samples::Texture { texels, gain } => {
            for group in texels {
                let source = lanes::load(simd, &group.point);
                let p = lanes::warp(&term.warp, source);
                let at = lanes::land(camera, term.image, p, 0.0);
                let (u, v, width) = (at.u.floor(), at.v.floor(), term.image.width());
                let (offsets, across, down) = (lanes::offsets(term.image, u, v), at.u - u, at.v - v);
                let (first, second) =
                    (lanes::gather(simd, term.image, &offsets, 0), lanes::gather(simd, term.image, &offsets, width));
                let top_slope = lanes::gather(simd, term.image, &offsets, 1) - first;
                let bottom_slope = lanes::gather(simd, term.image, &offsets, width + 1) - second;
                let top = top_slope.mul_add(across, first);
                let (slope_x, slope_y) =
                    ((bottom_slope - top_slope).mul_add(down, top_slope), bottom_slope.mul_add(across, second) - top);
                let (a, b) =
                    (only(at.inside, f32x8::load_array(simd, group.luma)), only(at.inside, slope_y.mul_add(down, top)));
                let error = (b - a * gain) * (1.0 / term.sigma);
                let (root, inverse) = (root_weight(at.inside, error), p[2].recip());
                let scale = root * inverse * (1.0 / term.sigma);
                let (x, y) = (slope_x * scale * camera.fx, slope_y * scale * camera.fy);
                let normal = masked(at.inside, [x, y, -(x * p[0] + y * p[1]) * inverse]);
                let (source, target) = (masked(at.inside, source), masked(at.inside, p));
                reduction.add(&Rows { source, target, normal, residual: error * root });
                let terms = [root * root, only(at.inside, one), a, b, a * a, b * b, a * b];
                for i in 0..7 {
                    counts[i] += terms[i];
                }
            }
        }
    }
    totals(&counts)
}

#[simd]
fn dense_sums<S: Simd>(simd: S, term: &DenseTerm) -> DenseSums {
    let mut normal = Normal([f32x8::splat(simd, 0.0); 28]);
    let [inliers, visible, extras @ ..] = reduce(simd, term, &mut normal);
    let sums = totals(&normal.0);
    DenseSums {
        hessian: nalgebra::Matrix6::from_fn(|i, j| sums[triangle(i.max(j), i.min(j))]),
        gradient: nalgebra::Vector6::from_fn(|i, _| sums[triangle(6, i)]),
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

#[simd]
fn nearest<S: Simd>(_: S, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest> {
    let mut found = Vec::with_capacity(queries.len() * sets.len());
    for set in sets {
        for query in queries {
            let mut best = Nearest { index: 0, distance: u16::MAX, second: u16::MAX };
            for (index, other) in set.iter().enumerate() {
                let distance = hamming(query, other);
                if distance < best.distance {
                    best = Nearest { index: index as u32, distance, second: best.distance };
                } else if distance < best.second {
                    best.second = distance;
                }
            }
            found.push(best);
        }
    }
    found
}
