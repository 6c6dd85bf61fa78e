//! Finds an 8x8 patch in an image: by exhaustive correlation, or by inverse-compositional Lucas-Kanade.
//! Both ignore changes of brightness and contrast.

use super::lanes;
use fearless_simd::{Level, dispatch, f32x8, prelude::*};
use fearless_simd_macros::simd;
use glam::{Mat2, Vec2};
use voxroam_core::geometry::Image;

/// From a patch's centre to its outermost pixels' centres.
const HALF: f32 = 3.5;
const MAX_STEPS: usize = 8;
/// Lucas-Kanade stops at steps of this many pixels.
const CONVERGED: f32 = 0.02;
/// A patch whose grey levels vary less than this (a sum of squares) is blank.
const BLANK: f32 = 64.0;

type Rows<S> = [f32x8<S>; 8];

/// A patch of the source as the target should see it, with its mean taken off.
pub struct Patch<S: Simd> {
    values: Rows<S>,
    slope_x: Rows<S>,
    slope_y: Rows<S>,
    energy: f32,
    /// The inverse of the gradients' second moment.
    spread: Mat2,
}

/// Where a patch was found.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub pixel: Vec2,
    /// Normalised cross-correlation.
    pub correlation: f32,
    /// Of `pixel`, if the remaining differences were independent noise.
    pub covariance: Mat2,
}

#[inline(always)]
fn inner<S: Simd>(a: &Rows<S>, b: &Rows<S>) -> f32 {
    let (mut even, mut odd) = (a[0] * b[0], a[1] * b[1]);
    for y in [2, 4, 6] {
        (even, odd) = (a[y].mul_add(b[y], even), a[y + 1].mul_add(b[y + 1], odd));
    }
    (even + odd).reduce_sum()
}

#[inline(always)]
fn total<S: Simd>(rows: &Rows<S>) -> f32x8<S> {
    ((rows[0] + rows[1]) + (rows[2] + rows[3])) + ((rows[4] + rows[5]) + (rows[6] + rows[7]))
}

#[inline(always)]
fn centred<S: Simd>(mut rows: Rows<S>) -> Rows<S> {
    let mean = total(&rows).reduce_sum() / 64.0;
    for row in &mut rows {
        *row -= mean;
    }
    rows
}

/// Whether a box reaching `reach` from `centre` can be sampled bilinearly. False for NaN.
#[inline(always)]
fn fits(image: &Image<f32>, centre: Vec2, reach: Vec2) -> bool {
    let limit = Vec2::new(image.width() as f32, image.height() as f32) - 1.01;
    (centre - reach).cmpge(Vec2::splat(0.01)).all() && (centre + reach).cmplt(limit).all()
}

impl<S: Simd> Patch<S> {
    /// Cuts the patch round `centre`; a step in the target is `source_from_target` times that in `image`.
    #[inline(always)]
    pub fn cut(simd: S, image: &Image<f32>, centre: Vec2, source_from_target: Mat2) -> Option<Self> {
        let (across, down) = (source_from_target.x_axis, source_from_target.y_axis);
        if !fits(image, centre, (across.abs() + down.abs()) * (HALF + 1.0)) {
            return None;
        }
        let ramp = f32x8::from_fn(simd, |lane| lane as f32 - HALF);
        let mut rows = [ramp; 10];
        for (y, row) in rows.iter_mut().enumerate() {
            let middle = centre + down * (y as f32 - HALF - 1.0);
            *row = lanes::sample(image, ramp.mul_add(across.x, middle.x), ramp.mul_add(across.y, middle.y));
        }
        let (left, right) = (centre - across * (HALF + 1.0), centre + across * (HALF + 1.0));
        let left = lanes::sample(image, ramp.mul_add(down.x, left.x), ramp.mul_add(down.y, left.y));
        let right = lanes::sample(image, ramp.mul_add(down.x, right.x), ramp.mul_add(down.y, right.y));
        let (mut values, mut slope_x, mut slope_y) = ([ramp; 8], [ramp; 8], [ramp; 8]);
        for y in 0..8 {
            values[y] = rows[y + 1];
            slope_x[y] =
                (values[y].shift_elements_left::<1>(right[y]) - values[y].shift_elements_right::<1>(left[y])) * 0.5;
            slope_y[y] = (rows[y + 2] - rows[y]) * 0.5;
        }
        let (values, slope_x, slope_y) = (centred(values), centred(slope_x), centred(slope_y));
        let (energy, mixed) = (inner(&values, &values), inner(&slope_x, &slope_y));
        let moment =
            Mat2::from_cols_array(&[inner(&slope_x, &slope_x) + 1.0, mixed, mixed, inner(&slope_y, &slope_y) + 1.0]);
        (energy > BLANK).then(|| Self { values, slope_x, slope_y, energy, spread: moment.inverse() })
    }

    /// The best-correlated place within `radius` whole pixels of `around`. Each lane tries one column.
    #[inline(always)]
    pub fn search(&self, image: &Image<f32>, around: Vec2, radius: i32) -> Option<Vec2> {
        let (simd, corner) = (self.values[0].simd, (around - HALF).round().as_ivec2());
        let span = |middle: i32, size: usize| {
            middle.saturating_sub(radius).max(0)..middle.saturating_add(radius + 1).min(size as i32 - 7)
        };
        let (columns, rows) = (span(corner.x, image.width()), span(corner.y, image.height()));
        let (zero, ramp) = (f32x8::splat(simd, 0.0), f32x8::from_fn(simd, |lane| lane as f32));
        let (mut best, mut place) = (0.0, None);
        for first in columns.clone().step_by(8).filter(|_| !rows.is_empty()) {
            let left = (first as usize).min(image.width().checked_sub(15)?);
            let is_wanted =
                (ramp + left as f32).simd_ge(first as f32) & (ramp + left as f32).simd_lt(columns.end as f32);
            // The sums and the sums of squares along each of the last eight lines.
            let mut lines = [(zero, zero); 8];
            for y in rows.start as usize..rows.end as usize + 7 {
                let (line, (mut sum, mut squares)) = (&image.row(y)[left..][..15], (zero, zero));
                for x in 0..8 {
                    let grey = f32x8::from_slice(simd, &line[x..x + 8]);
                    (sum, squares) = (sum + grey, grey.mul_add(grey, squares));
                }
                lines[y % 8] = (sum, squares);
                let Some(top) = y.checked_sub(7).filter(|top| *top >= rows.start as usize) else { continue };
                let (mut products, mut sum, mut squares) = ([zero; 8], zero, zero);
                for (k, values) in self.values.iter().enumerate() {
                    let line = &image.row(top + k)[left..][..15];
                    for x in 0..8 {
                        products[x] = f32x8::from_slice(simd, &line[x..x + 8]).mul_add(values[x], products[x]);
                    }
                    (sum, squares) = (sum + lines[k].0, squares + lines[k].1);
                }
                let product = total(&products);
                let variation = (sum * sum).mul_add(-1.0 / 64.0, squares) + BLANK;
                let scores = lanes::only(is_wanted & product.simd_gt(0.0), product * product / variation);
                if scores.simd_gt(best).any_true() {
                    best = scores.reduce_max();
                    let x = left + scores.simd_eq(best).to_bitmask().trailing_zeros() as usize;
                    place = Some(Vec2::new(x as f32, top as f32) + HALF);
                }
            }
        }
        place
    }

    /// Slides the patch from `pixel` to where it fits best.
    #[inline(always)]
    pub fn refine(&self, image: &Image<f32>, mut pixel: Vec2) -> Option<Found> {
        let (simd, mut correlation) = (self.values[0].simd, 0.0);
        for _ in 0..MAX_STEPS {
            if !fits(image, pixel, Vec2::splat(HALF)) {
                return None;
            }
            let corner = (pixel - HALF).floor();
            let (share, pixels) =
                (pixel - HALF - corner, &image.pixels()[corner.y as usize * image.width() + corner.x as usize..]);
            let (mut rows, mut above) = (self.values, self.values[0]);
            for y in 0..9 {
                let line = &pixels[y * image.width()..][..9];
                let left = f32x8::from_slice(simd, &line[..8]);
                let row = (f32x8::from_slice(simd, &line[1..]) - left).mul_add(share.x, left);
                if y > 0 {
                    rows[y - 1] = (row - above).mul_add(share.y, above);
                }
                above = row;
            }
            let mut rows = centred(rows);
            let gain = (self.energy / (inner(&rows, &rows) + 1e-3)).sqrt();
            correlation = inner(&rows, &self.values) * gain / self.energy;
            for (row, value) in rows.iter_mut().zip(self.values) {
                *row = row.mul_sub(gain, value);
            }
            let step = self.spread * Vec2::new(inner(&rows, &self.slope_x), inner(&rows, &self.slope_y));
            pixel -= step;
            if step.length_squared() < CONVERGED * CONVERGED {
                break;
            }
        }
        let variance = 2.0 * (1.0 - correlation).max(0.0) * self.energy / 64.0;
        Some(Found { pixel, correlation, covariance: self.spread * variance })
    }
}

/// Bilinear samples at `centre + turn * offset` for each offset, whose x and y are given apart.
pub fn sample_round(image: &Image<f32>, centre: Vec2, turn: Mat2, offsets: [&[f32]; 2], out: &mut [f32]) {
    dispatch!(Level::new(), simd => sample_groups(simd, image, centre, turn, offsets, out));
}

#[simd]
fn sample_groups<S: Simd>(
    simd: S,
    image: &Image<f32>,
    centre: Vec2,
    turn: Mat2,
    offsets: [&[f32]; 2],
    out: &mut [f32],
) {
    for ((x, y), out) in offsets[0].as_chunks().0.iter().zip(offsets[1].as_chunks().0).zip(out.as_chunks_mut().0) {
        let (x, y) = (f32x8::load_array(simd, *x), f32x8::load_array(simd, *y));
        let u = x.mul_add(turn.x_axis.x, y.mul_add(turn.y_axis.x, centre.x));
        let v = x.mul_add(turn.x_axis.y, y.mul_add(turn.y_axis.y, centre.y));
        *out = lanes::sample_anywhere(image, u, v).to_array();
    }
}
