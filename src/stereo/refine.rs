//! Refines matched disparities on the images' own grey levels, by Lucas-Kanade along the rows.
//!
//! A census knows a disparity to about a quarter of a pixel, and favours whole ones. Here the right image is warped by
//! the smoothed disparities, so that a slanted surface needs no model, and each window's remaining shift is solved
//! for. The same sums give the shift's variance, by which plain surfaces and false matches lose their depth.
//!
//! A cell is a pixel of the matched size. NaN stands for no disparity.

use crate::SpeckleFilter;
use fearless_simd::{Level, dispatch, f32x8, prelude::*, u32x8};
use fearless_simd_macros::simd;
use voxroam_compute::stereo::{SUBPIXELS, UNMATCHED};
use voxroam_core::geometry::Image;

const LANES: usize = 8;
/// A window reaches this many cells each way.
const REACH: usize = 3;
const SIDE: usize = 2 * REACH + 1;
/// Steps of Lucas-Kanade. All but the last look at one fine row of each cell only.
const STEPS: usize = 2;
/// Cells of disparity. A cell this far from its window's mean is at an edge, and is not smoothed.
const EDGE: f32 = 1.2;
/// Fine pixels: the largest standard deviation of a sure disparity, and of a likely one.
const SURE: f32 = 0.25;
const LIKELY: f32 = 0.5;
/// Cells of disparity. A second difference over [`REACH`] above this is a bend.
const BEND: f32 = 0.35;
/// A sure cell's window has at most so many bends, where a hole counts as that share of one.
const MOST_BENDS: f32 = 10.0;
const HOLE: f32 = 0.3;
/// Cells of disparity by which a thin thing stands out from what is behind it.
const RIDGE: f32 = 2.0;
/// The least share of a window that must be matched.
const FILLED: f32 = 0.2;
/// Fine pixels. A longer step is beyond what the gradients can tell.
const LONGEST_STEP: f32 = 1.5;
/// The variance that rounding and noise leave in the difference of two images, however well they fit.
const LEAST_VARIANCE: f32 = 0.25;
/// Noise has gradients too. Their squares come to a quarter of the misfit if it is white, and to more if it is not.
const NOISE_GRADIENT: f32 = 0.33;

#[derive(Default)]
pub(crate) struct Refiner {
    /// Disparities in cells, on smooth surfaces with enough texture.
    pub sure: Image<f32>,
    /// Those too, and the ones at edges and on thin things, which may be off by a cell or so.
    pub likely: Image<f32>,
    matched: Image<f32>,
    smooth: Image<f32>,
    /// With g the gradient along the row and e the difference between the images: of 1, g, e, gg, ge and ee.
    sums: [Image<f32>; 6],
    spare: Image<f32>,
    line: Vec<f32>,
    /// A row of the left image and of the warped right one, as the first and the second pixel of each cell.
    rows: [[Vec<f32>; 2]; 2],
    gathered: [Vec<u32>; 2],
}

impl Refiner {
    /// `fine` is the pair at `scale` times the size of `matched`, with `scale` 1 or 2.
    pub(crate) fn apply(&mut self, matched: &Image<u16>, fine: [&Image<u8>; 2], scale: usize) {
        let Self { sure, likely, smooth, sums, spare, .. } = self;
        for image in sums.iter_mut().chain([sure, likely, smooth, spare, &mut self.matched]) {
            image.reshape(matched.width(), matched.height());
        }
        let padded = matched.width().next_multiple_of(LANES);
        self.rows.as_flattened_mut().iter_mut().for_each(|row| row.resize(padded + 2, f32::NAN));
        self.gathered.iter_mut().for_each(|row| row.resize(padded, 0));
        match scale {
            1 => dispatch!(Level::new(), simd => refine::<_, 1>(simd, self, matched, fine)),
            _ => dispatch!(Level::new(), simd => refine::<_, 2>(simd, self, matched, fine)),
        }
    }

    /// Runs the speckle filter on what is left of `matched`. A false match that has passed is part of a small island.
    pub(crate) fn drop_speckles(&mut self, matched: &mut Image<u16>, filter: &mut SpeckleFilter) {
        for (parts, likely) in matched.pixels_mut().iter_mut().zip(self.likely.pixels()) {
            *parts = if likely.is_nan() { UNMATCHED } else { *parts };
        }
        filter.apply(matched);
        for image in [&mut self.sure, &mut self.likely] {
            for (disparity, &parts) in image.pixels_mut().iter_mut().zip(matched.pixels()) {
                *disparity = if parts == UNMATCHED { f32::NAN } else { *disparity };
            }
        }
    }
}

#[simd]
fn refine<S: Simd, const SCALE: usize>(simd: S, refiner: &mut Refiner, matched: &Image<u16>, fine: [&Image<u8>; 2]) {
    for (out, &parts) in refiner.matched.pixels_mut().iter_mut().zip(matched.pixels()) {
        *out = if parts == UNMATCHED { f32::NAN } else { f32::from(parts) / f32::from(SUBPIXELS) };
    }
    refiner.likely.copy_from(&refiner.matched);
    let gain = contrast(fine[0]) / contrast(fine[1]);
    for step in 1..=STEPS {
        let rows = if step == STEPS { SCALE } else { 1 };
        refiner.smooth();
        for y in 0..matched.height() {
            refiner.sums.iter_mut().for_each(|sums| sums.row_mut(y).fill(0.0));
            for row in SCALE * y..SCALE * y + rows {
                refiner.warp::<S, SCALE>(simd, y, fine.map(|image| image.row(row)), gain);
                refiner.compare::<SCALE>(y);
            }
        }
        refiner.solve(SCALE as f32, SCALE * rows);
    }
    refiner.drop_edges();
    refiner.keep_thin_things();
}

/// The sum of the differences along some of the rows. Its ratio is that of the cameras' gains.
#[inline(always)]
fn contrast(image: &Image<u8>) -> f32 {
    let mut sum = 1;
    for row in image.pixels().chunks_exact(image.width()).step_by(4) {
        sum += u64::from(row.iter().zip(&row[4..]).fold(0u32, |sum, (a, b)| sum.wrapping_add(a.abs_diff(*b).into())));
    }
    sum as f32
}

impl Refiner {
    /// Sets `smooth` to each window's mean of `likely`, except at an edge.
    #[inline(always)]
    fn smooth(&mut self) {
        let Self { likely, smooth, sums: [counts, ..], spare, line, .. } = self;
        for ((sum, count), &own) in smooth.pixels_mut().iter_mut().zip(counts.pixels_mut()).zip(likely.pixels()) {
            (*sum, *count) = if own.is_nan() { (0.0, 0.0) } else { (own, 1.0) };
        }
        sum_windows(smooth, spare, line);
        sum_windows(counts, spare, line);
        for ((mean, count), &own) in smooth.pixels_mut().iter_mut().zip(counts.pixels()).zip(likely.pixels()) {
            *mean = if (*mean / count - own).abs() < EDGE { *mean / count } else { own };
        }
    }

    /// Fills `rows` from one fine row of the row of cells `y`.
    #[inline(always)]
    fn warp<S: Simd, const SCALE: usize>(&mut self, simd: S, y: usize, [left, right]: [&[u8]; 2], gain: f32) {
        let Self { smooth, rows: [own, warped], gathered: [starts, words], line, .. } = self;
        let (width, last) = (smooth.width(), right.len() - 4);
        for (phase, own) in own.iter_mut().enumerate().take(SCALE) {
            own[1..].iter_mut().zip(left.as_chunks::<SCALE>().0).for_each(|(out, cell)| *out = cell[phase].into());
        }
        line.resize(starts.len(), 0.0);
        line[..width].copy_from_slice(smooth.row(y));
        line[width..].fill(f32::NAN);
        let mut columns = f32x8::from_fn(simd, |lane| lane as f32);
        for (shares, starts) in line.chunks_exact_mut(LANES).zip(starts.chunks_exact_mut(LANES)) {
            let at = (columns - f32x8::from_slice(simd, shares)) * SCALE as f32;
            let is_inside = at.simd_ge(0.0) & at.simd_le(last as f32);
            let start = is_inside.select(at.floor(), f32x8::splat(simd, 0.0));
            is_inside.select(at - start, f32x8::splat(simd, f32::NAN)).store_slice(shares);
            start.to_int::<u32x8<S>>().store_slice(starts);
            columns += LANES as f32;
        }
        for (word, &start) in words.iter_mut().zip(starts.iter()) {
            *word = right[last.min(start as usize)..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
        }
        for (phase, warped) in warped.iter_mut().enumerate().take(SCALE) {
            for ((out, word), share) in warped[1..].iter_mut().zip(words.iter()).zip(line.iter()) {
                let [a, b] = [phase, phase + 1].map(|byte| f32::from((word >> (8 * byte)) as u8));
                *out = gain * (a + (b - a) * share);
            }
        }
    }

    /// Adds `rows` to the sums of the row of cells `y`.
    #[inline(always)]
    fn compare<const SCALE: usize>(&mut self, y: usize) {
        let width = self.smooth.width();
        for phase in 0..SCALE {
            let [left, right] = self.rows.each_ref().map(|phases| {
                [phase + SCALE - 1, phase + SCALE, phase + SCALE + 1]
                    .map(|at| &phases[at % SCALE][at / SCALE..][..width])
            });
            let [n, g, e, gg, ge, ee] = self.sums.each_mut().map(|sums| sums.row_mut(y));
            add_terms(left, right, n, g, e, gg, ge, ee);
        }
    }

    #[inline(always)]
    fn solve(&mut self, scale: f32, pixels_a_cell: usize) {
        for sums in &mut self.sums {
            sum_windows(sums, &mut self.spare, &mut self.line);
        }
        let (least, cells) = (FILLED * (SIDE * SIDE * pixels_a_cell) as f32, self.smooth.pixels().len());
        let [n, g, e, gg, ge, ee] = self.sums.each_ref().map(|sums| &sums.pixels()[..cells]);
        let (sure, likely) = (&mut self.sure.pixels_mut()[..cells], &mut self.likely.pixels_mut()[..cells]);
        for (i, smooth) in self.smooth.pixels().iter().enumerate() {
            // Taking out the means allows for cameras whose black levels differ.
            let (mean_g, mean_e) = (g[i] / n[i], e[i] / n[i]);
            let (gg, ge, ee) = (gg[i] - g[i] * mean_g, ge[i] - g[i] * mean_e, ee[i] - e[i] * mean_e);
            let step = ge / gg;
            let misfit = (ee - step * ge).max(LEAST_VARIANCE * n[i]);
            let texture = gg - NOISE_GRADIENT * misfit;
            let variance = misfit / (n[i] * texture);
            let is_solved = (n[i] >= least) & (texture > 0.0) & (step.abs() < LONGEST_STEP);
            let refined = smooth + step / scale;
            sure[i] = if is_solved & (variance < SURE * SURE) { refined } else { f32::NAN };
            likely[i] = if is_solved & (variance < LIKELY * LIKELY) { refined } else { f32::NAN };
        }
    }

    /// A window that spans an edge gives a mixture of two surfaces, so no cell near a sharp bend is sure.
    #[inline(always)]
    fn drop_edges(&mut self) {
        let Self { sure, likely, sums: [bends, ..], spare, line, .. } = self;
        bends.pixels_mut().fill(0.0);
        with_neighbours([likely, likely], REACH, bends, |bent, own, [before, after, above, below]| {
            let is_bent = ((before + after - 2.0 * own).abs() > BEND) | ((above + below - 2.0 * own).abs() > BEND);
            *bent = if is_bent {
                1.0
            } else if own.is_nan() {
                HOLE
            } else {
                0.0
            };
        });
        sum_windows(bends, spare, line);
        for (sure, &bends) in sure.pixels_mut().iter_mut().zip(bends.pixels()) {
            *sure = if bends > MOST_BENDS { f32::NAN } else { *sure };
        }
    }

    /// A pole or a rail is all edge. It keeps its matched disparity, if that is well above what is on both sides.
    #[inline(always)]
    fn keep_thin_things(&mut self) {
        let Self { sure, likely, matched, .. } = self;
        with_neighbours([matched, likely], 2 * REACH + 1, sure, |sure, own, [before, after, above, below]| {
            // One side may be in the thing's shadow, and so unmatched: `max` passes over NaN.
            let is_thin = (own - before.max(after) > RIDGE) | (own - above.max(below) > RIDGE);
            *sure = if is_thin & sure.is_nan() { own } else { *sure };
        });
        for ((likely, sure), matched) in likely.pixels_mut().iter_mut().zip(sure.pixels()).zip(matched.pixels()) {
            *likely = if !sure.is_nan() {
                *sure
            } else if matched - *likely > 0.5 {
                *matched
            } else {
                *likely
            };
        }
    }
}

/// Visits the cells of `out` with the same cell of `own`, and those of `around` that are `step` before, after, above
/// and below it. The first and last `step` columns are left out.
#[inline(always)]
fn with_neighbours(
    [own, around]: [&Image<f32>; 2],
    step: usize,
    out: &mut Image<f32>,
    visit: impl Fn(&mut f32, f32, [f32; 4]),
) {
    let (inner, last) = (own.width() - 2 * step, own.height() - 1);
    for y in 0..=last {
        let places = [(y, 0), (y, 2 * step), (y.saturating_sub(step), step), (last.min(y + step), step)];
        let [before, after, above, below] = places.map(|(y, x)| &around.row(y)[x..][..inner]);
        let own = &own.row(y)[step..][..inner];
        for (x, out) in out.row_mut(y)[step..][..inner].iter_mut().enumerate() {
            visit(out, own[x], [before[x], after[x], above[x], below[x]]);
        }
    }
}

/// Each image comes as the pixels before, at and after those that are compared.
#[inline(always)]
#[allow(clippy::too_many_arguments, reason = "only separate arguments are known not to overlap, and so vectorise")]
fn add_terms(
    left: [&[f32]; 3],
    right: [&[f32]; 3],
    n: &mut [f32],
    g: &mut [f32],
    e: &mut [f32],
    gg: &mut [f32],
    ge: &mut [f32],
    ee: &mut [f32],
) {
    let width = left[0].len();
    let (n, g, e) = (&mut n[..width], &mut g[..width], &mut e[..width]);
    let (gg, ge, ee) = (&mut gg[..width], &mut ge[..width], &mut ee[..width]);
    for x in 0..width {
        let gradient = 0.25 * (left[2][x] - left[0][x] + right[2][x] - right[0][x]);
        // The same blur as a central difference has, so that one step goes the whole way on sharp images too.
        let gap =
            (right[0][x] - left[0][x] + 4.0 * (right[1][x] - left[1][x]) + right[2][x] - left[2][x]) * (1.0 / 6.0);
        let (count, gradient, gap) = if gap.is_nan() { (0.0, 0.0, 0.0) } else { (1.0, gradient, gap) };
        (n[x], g[x], e[x]) = (n[x] + count, g[x] + gradient, e[x] + gap);
        (gg[x], ge[x], ee[x]) = (gg[x] + gradient * gradient, ge[x] + gradient * gap, ee[x] + gap * gap);
    }
}

/// Replaces each value with the sum over its window.
#[inline(always)]
fn sum_windows(image: &mut Image<f32>, spare: &mut Image<f32>, line: &mut Vec<f32>) {
    let (width, height) = (image.width(), image.height());
    line.clear();
    line.resize(width + 2 * REACH, 0.0);
    for y in 0..height + REACH {
        if y < height {
            line[REACH..].iter_mut().zip(image.row(y)).for_each(|(sum, value)| *sum += value);
        }
        if y >= SIDE {
            line[REACH..].iter_mut().zip(image.row(y - SIDE)).for_each(|(sum, value)| *sum -= value);
        }
        if y >= REACH {
            for (out, window) in spare.row_mut(y - REACH).iter_mut().zip(line.windows(SIDE)) {
                *out = window.iter().sum();
            }
        }
    }
    std::mem::swap(image, spare);
}
