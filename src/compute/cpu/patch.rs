//! Finds an 8x8 patch in an image: by exhaustive correlation, or by inverse-compositional Lucas-Kanade.
//! Both ignore changes of brightness and contrast.

use super::lanes;
use fearless_simd::{f32x8, prelude::*};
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
    let mut sum = a[0] * b[0];
    for y in 1..8 {
        sum = a[y].mul_add(b[y], sum);
    }
    sum.reduce_sum()
}

#[inline(always)]
fn centred<S: Simd>(mut rows: Rows<S>) -> Rows<S> {
    let mean = (rows[0] + rows[1] + rows[2] + rows[3] + rows[4] + rows[5] + rows[6] + rows[7]).reduce_sum() / 64.0;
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

    /// The best-correlated place within `radius` whole pixels of `around`.
    #[inline(always)]
    pub fn search(&self, image: &Image<f32>, around: Vec2, radius: i32) -> Option<Vec2> {
        let (simd, corner) = (self.values[0].simd, (around - HALF).round().as_ivec2());
        let span = |middle: i32, size: usize| {
            middle.saturating_sub(radius).max(0)..=middle.saturating_add(radius).min(size as i32 - 8)
        };
        let (mut best, mut place) = (0.0, None);
        for y in span(corner.y, image.height()) {
            for x in span(corner.x, image.width()) {
                let pixels = &image.pixels()[y as usize * image.width() + x as usize..];
                let mut rows = self.values;
                for (k, row) in rows.iter_mut().enumerate() {
                    *row = f32x8::from_slice(simd, &pixels[k * image.width()..][..8]);
                }
                let product = inner(&self.values, &rows);
                if product > 0.0 {
                    let rows = centred(rows);
                    let score = product * product / (inner(&rows, &rows) + BLANK);
                    if score > best {
                        (best, place) = (score, Some(Vec2::new(x as f32, y as f32) + HALF));
                    }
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
