//! Semi-global matching on the CPU: one row at a time, with a pixel's 64 costs in the bytes of one vector.

use crate::stereo::{DISPARITIES, JUMP, MARGIN, Matcher, NOISE, OUTSIDE, RADIUS, STEP, UNMATCHED, interpolate};
use fearless_simd::{Level, dispatch, prelude::*, u8x64};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

const LANES: usize = DISPARITIES;
const SIDE: usize = 2 * RADIUS + 1;
/// The bytes of a pixel's census. Each is kept in a row of its own.
const PLANES: usize = (SIDE * SIDE - 1) / 8;

/// One byte for each disparity, in one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Costs([u8; LANES]);

pub struct CpuMatcher {
    level: Level,
    /// The images with their borders repeated. The right one is mirrored, so that rising disparities lie in a row.
    padded: [Image<u8>; 2],
    rows: Rows,
}

#[derive(Default)]
struct Rows {
    census: [[Vec<u8>; PLANES]; 2],
    costs: Vec<Costs>,
    /// The path from above, less its least cost.
    above: Vec<Costs>,
    sums: Vec<Costs>,
    /// The best disparity of each pixel of the left image, or 255 if it has a rival.
    from_left: Vec<u8>,
    /// The same of the mirrored right image, rivals or not.
    from_right: Vec<u8>,
}

impl Default for CpuMatcher {
    fn default() -> Self {
        Self { level: Level::new(), padded: Default::default(), rows: Rows::default() }
    }
}

impl Matcher for CpuMatcher {
    fn disparities(&mut self, left: &Image<u8>, right: &Image<u8>, out: &mut Image<u16>) {
        let (Self { level, padded, rows }, width) = (self, left.width());
        out.reshape(width, left.height());
        if left.is_empty() {
            return;
        }
        for bytes in rows.census.as_flattened_mut().iter_mut().chain([&mut rows.from_right]) {
            bytes.resize(width + LANES, 0);
        }
        for costs in [&mut rows.costs, &mut rows.above, &mut rows.sums] {
            costs.resize(width, Costs([0; LANES]));
        }
        rows.above.fill(Costs([0; LANES]));
        rows.from_left.resize(width, 0);
        dispatch!(*level, simd => pad(simd, left, false, &mut padded[0]));
        dispatch!(*level, simd => pad(simd, right, true, &mut padded[1]));
        for y in 0..left.height() {
            dispatch!(*level, simd => match_row(simd, padded, y, rows, out.row_mut(y)));
        }
    }
}

#[simd]
fn pad<S: Simd>(_: S, image: &Image<u8>, is_mirrored: bool, out: &mut Image<u8>) {
    let (width, height) = (image.width(), image.height());
    out.reshape(width.next_multiple_of(LANES) + 2 * RADIUS, height + 2 * RADIUS);
    for y in 0..out.height() {
        let (before, rest) = out.row_mut(y).split_at_mut(RADIUS);
        let (inside, after) = rest.split_at_mut(width);
        inside.copy_from_slice(image.row(y.saturating_sub(RADIUS).min(height - 1)));
        if is_mirrored {
            inside.reverse();
        }
        before.fill(inside[0]);
        after.fill(inside[width - 1]);
    }
}

#[simd]
fn match_row<S: Simd>(simd: S, padded: &[Image<u8>; 2], y: usize, rows: &mut Rows, out: &mut [u16]) {
    census(simd, &padded[0], y, false, &mut rows.census[0]);
    census(simd, &padded[1], y, true, &mut rows.census[1]);
    find_costs(simd, rows);
    follow_paths(simd, &rows.costs, &mut rows.above, &mut rows.sums);
    choose(simd, &rows.sums, &mut rows.from_left, &mut rows.from_right);
    let (width, from_right) = (out.len(), &rows.from_right[..]);
    for (x, ((out, &best), Costs(sums))) in out.iter_mut().zip(&rows.from_left).zip(&rows.sums).enumerate() {
        let d = usize::from(best);
        *out = match d {
            _ if d > x || d >= DISPARITIES - 1 || from_right[width - 1 - x + d].abs_diff(best) > 1 => UNMATCHED,
            0 => 0,
            _ => interpolate(best, [sums[d - 1], sums[d], sums[d + 1]]),
        };
    }
}

#[inline(always)]
fn census<S: Simd>(simd: S, padded: &Image<u8>, y: usize, is_mirrored: bool, planes: &mut [Vec<u8>; PLANES]) {
    let (stride, zero) = (padded.width(), u8x64::splat(simd, 0));
    for x in (0..stride - 2 * RADIUS).step_by(LANES) {
        let window = &padded.pixels()[y * stride + x..];
        let darker = u8x64::from_slice(simd, &window[RADIUS * stride + RADIUS..][..LANES]).saturating_sub(NOISE);
        for (byte, plane) in planes.iter_mut().enumerate() {
            let mut bits = zero;
            for bit in 8 * byte..8 * byte + 8 {
                let place = bit + usize::from(bit >= SIDE * SIDE / 2);
                let column = if is_mirrored { SIDE - 1 - place % SIDE } else { place % SIDE };
                let grey = u8x64::from_slice(simd, &window[place / SIDE * stride + column..][..LANES]);
                bits |= grey.simd_lt(darker).select(u8x64::splat(simd, 1 << (bit % 8)), zero);
            }
            bits.store_slice(&mut plane[x..x + LANES]);
        }
    }
}

/// Takes a path one pixel on. Returns its costs there, and leaves them in `path` less their least.
#[inline(always)]
fn advance<S: Simd>(path: &mut u8x64<S>, costs: u8x64<S>) -> u8x64<S> {
    let beside = path.shift_elements_left::<1>(JUMP).min(path.shift_elements_right::<1>(JUMP));
    let reached = costs + path.min(JUMP).min(beside + STEP);
    *path = reached - reached.reduce_min();
    reached
}

#[inline(always)]
fn find_costs<S: Simd>(simd: S, Rows { census: [left, right], costs, sums, .. }: &mut Rows) {
    let (width, lanes, zero) = (costs.len(), u8x64::from_fn(simd, |lane| lane as u8), u8x64::splat(simd, 0));
    let (left, right) = (left.each_ref().map(|row| &row[..width]), right.each_ref().map(|row| &row[..width + LANES]));
    for (x, (costs, sums)) in costs.iter_mut().zip(sums).enumerate() {
        let mut unlike = zero;
        for plane in 0..PLANES {
            unlike += (u8x64::from_slice(simd, &right[plane][width - 1 - x..][..LANES]) ^ left[plane][x]).count_ones();
        }
        if x < LANES {
            unlike = lanes.simd_gt(x as u8).select(u8x64::splat(simd, OUTSIDE), unlike);
        }
        unlike.store_array(&mut costs.0);
        zero.store_array(&mut sums.0);
    }
}

/// Each step along the row waits for the least cost of the one before, so the three paths take turns.
#[inline(always)]
fn follow_paths<S: Simd>(simd: S, costs: &[Costs], above: &mut [Costs], sums: &mut [Costs]) {
    let (sums, above) = (&mut sums[..costs.len()], &mut above[..costs.len()]);
    let (mut from_left, mut from_right) = (u8x64::splat(simd, 0), u8x64::splat(simd, 0));
    for (x, back) in (0..costs.len()).zip((0..costs.len()).rev()) {
        let (here, mut from_above) =
            (u8x64::load_array_ref(simd, &costs[x].0), u8x64::load_array_ref(simd, &above[x].0));
        let (ahead, behind) =
            (advance(&mut from_left, here), advance(&mut from_right, u8x64::load_array_ref(simd, &costs[back].0)));
        for (at, reached) in [(x, ahead + advance(&mut from_above, here)), (back, behind)] {
            (u8x64::load_array_ref(simd, &sums[at].0) + reached).store_array(&mut sums[at].0);
        }
        from_above.store_array(&mut above[x].0);
    }
}

/// Finds the cheapest disparity of each pixel of both images. Lane `d` holds the right pixel `d` columns back.
#[inline(always)]
fn choose<S: Simd>(simd: S, sums: &[Costs], from_left: &mut [u8], from_right: &mut [u8]) {
    let (width, lanes) = (sums.len(), u8x64::from_fn(simd, |lane| lane as u8));
    let (mut right_least, mut right_best) = (u8x64::splat(simd, u8::MAX), lanes);
    for (x, (sums, from_left)) in sums.iter().zip(from_left).enumerate() {
        let sums = u8x64::load_array_ref(simd, &sums.0);
        let excess = sums - sums.reduce_min();
        let best = excess.simd_eq(0).to_bitmask().trailing_zeros();
        let neighbours = (3u64 << best) | (1 << best >> 1);
        *from_left = if excess.simd_lt(MARGIN).to_bitmask() & !neighbours == 0 { best as u8 } else { u8::MAX };

        right_least = right_least.shift_elements_right::<1>(u8::MAX);
        right_best = sums.simd_lt(right_least).select(lanes, right_best.shift_elements_right::<1>(0));
        right_least = right_least.min(sums);
        right_best.store_slice(&mut from_right[width - 1 - x..][..LANES]);
    }
}

#[test]
fn every_simd_level_matches_the_reference_bit_for_bit() {
    let mut out = Image::default();
    for level in [Level::new(), Level::baseline()] {
        let mut matcher = CpuMatcher { level, ..CpuMatcher::default() };
        for (width, height) in [(200, 24), (1, 1), (128, 7), (37, 40)] {
            let [left, right] = crate::trials::stereo_pair(1, width, height);
            matcher.disparities(&left, &right, &mut out);
            assert!(out == crate::stereo::reference(&left, &right), "{width}x{height}");
        }
    }
}
