//! Turns a keyframe's pixels into weighted pieces of plane, ready for the fusion kernel.
//!
//! Only correctly rounded operations are used, so every processor gives the same texels.

use super::appearance::ColourCorrection;
use super::grid::{Grid, RANGE};
use super::outline;
use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};
use fearless_simd_macros::simd;
use voxroam_compute::fusion::{BAND, FRACTION_BITS, Texel};
use voxroam_core::geometry::{Camera, Image};
use voxroam_core::model::{DEPTH_UNIT, View};

/// Pixels to the neighbours that give a slope. Adjacent ones share too much of their noise.
const STEP: usize = 2;
const LANES: usize = 8;
/// Metres. Depth noise grows with the square of depth; nearer than this, errors of pose and calibration exceed it.
/// For a view whose range is not [`RANGE`], it is in proportion.
const TRUSTED_DEPTH: f32 = 1.5;
/// A change of slope above this share of the depth, over [`STEP`] pixels, is an edge and not a surface.
const EDGE: f32 = 0.04;
/// The cosine of the most grazing view that is believed. Beyond it lie pixels that smear across an edge.
const GRAZING: f32 = 0.1;
/// Limits on distance per unit of depth. The lower keeps the band short along grazing rays.
const FORESHORTENING: [f32; 2] = [0.25, 1.2];
/// The weight of a pixel beside an edge or a hole, where depth and colour are least reliable.
const BESIDE_EDGE: f32 = 0.25;
/// The colour weight of the poorest view. It still outweighs several highlights, whose weight is one.
const LEAST_COLOUR: f32 = 12.0;

/// A texel's weight for a head-on view at this depth and of this range: the inverse of its variance, up to 255.
pub(crate) fn range_weight(depth: f32, range: f32) -> f32 {
    let nearness = ((TRUSTED_DEPTH * (range / RANGE)).powi(2) / (depth * depth)).min(1.0);
    255.0 * nearness * nearness
}

/// Replaces `texels` with those of `view`, using `depth` in place of its own.
pub(crate) fn prepare(view: &View, depth: &Image<u16>, grid: Grid, texels: &mut Vec<Texel>) {
    let (width, height) = (depth.width(), depth.height());
    let stride = width.next_multiple_of(LANES) + 2 * STEP;
    let mut padded = vec![0.0; stride * (height + 2 * STEP)];
    for y in 0..height {
        let row = &mut padded[(y + STEP) * stride + STEP..][..width];
        row.iter_mut().zip(depth.row(y)).for_each(|(out, &count)| *out = count.into());
    }
    texels.resize(width * height, Texel::default());
    let per_gap = BAND as f32 * DEPTH_UNIT / grid.band() * (1 << (16 - FRACTION_BITS)) as f32;
    let scales = [per_gap, grid.range(view.inverse_depth_sigma)];
    let (level, mut row) = (Level::new(), vec![[[0; LANES]; 3]; width.div_ceil(LANES)]);
    for (y, texels) in texels.chunks_exact_mut(width.max(1)).enumerate() {
        let rows = &padded[y * stride..][..(2 * STEP + 1) * stride];
        dispatch!(level, simd => fit_planes(simd, rows, &view.camera, y, scales, &mut row));
        for (texels, [shape, trust, colour]) in texels.chunks_mut(LANES).zip(&row) {
            for (lane, texel) in texels.iter_mut().enumerate().take(LANES) {
                *texel = Texel { shape: shape[lane], trust: trust[lane], colour: colour[lane] };
            }
        }
        paint(view, y, texels);
    }
}

/// The slope per pixel along one axis, and whether the surface is smooth there. At an edge, the gentler side's.
#[inline(always)]
fn slope<S: Simd>(before: f32x8<S>, depth: f32x8<S>, after: f32x8<S>) -> (f32x8<S>, fearless_simd::mask32x8<S>) {
    let (back, forth) = (depth - before, after - depth);
    let smooth = (forth - back).abs().simd_lt(depth * EDGE);
    let one_sided = back.abs().simd_lt(forth.abs()).select(back, forth);
    (smooth.select((back + forth) * 0.5, one_sided) * (1.0 / STEP as f32), smooth)
}

/// `rows` holds padded rows of depth round row `y`. Leaves only the weight in each colour word.
#[simd]
fn fit_planes<S: Simd>(
    simd: S,
    rows: &[f32],
    camera: &Camera,
    y: usize,
    scales: [f32; 2],
    out: &mut [[[i32; LANES]; 3]],
) {
    let [per_gap, range] = scales;
    let stride = rows.len() / (2 * STEP + 1);
    let (one, lanes) = (f32x8::splat(simd, 1.0), f32x8::from_fn(simd, |lane| lane as f32));
    let dy = y as f32 - camera.cy;
    let ray_y = dy / camera.fy;
    for (group, out) in out.iter_mut().enumerate() {
        let x = group * LANES;
        let depth = f32x8::from_slice(simd, &rows[STEP * stride + x + STEP..][..LANES]);
        let left = f32x8::from_slice(simd, &rows[STEP * stride + x..][..LANES]);
        let right = f32x8::from_slice(simd, &rows[STEP * stride + x + 2 * STEP..][..LANES]);
        let above = f32x8::from_slice(simd, &rows[x + STEP..][..LANES]);
        let below = f32x8::from_slice(simd, &rows[2 * STEP * stride + x + STEP..][..LANES]);
        let ((per_column, smooth_x), (per_row, smooth_y)) = (slope(left, depth, right), slope(above, depth, below));

        let dx = lanes + (x as f32 - camera.cx);
        let (nx, ny, nz) = (per_column * camera.fx, per_row * camera.fy, depth + per_column * dx + per_row * dy);
        let foreshortening = depth / (nx * nx + ny * ny + nz * nz + 1.0).sqrt();
        let ray_x = dx * (1.0 / camera.fx);
        let cosine = foreshortening / (ray_x * ray_x + (ray_y * ray_y + 1.0)).sqrt();
        let valid = cosine.simd_gt(GRAZING) & depth.simd_le(range / DEPTH_UNIT);

        let nearness = (one * (TRUSTED_DEPTH * (range / RANGE) / DEPTH_UNIT).powi(2) / (depth * depth + 1.0)).min(1.0);
        let quality = cosine * nearness * (smooth_x & smooth_y).select(one, one * BESIDE_EDGE);
        let weight: i32x8<S> = (quality * nearness * 254.0 + 1.0).to_int();
        // Colour blurs with the size of a pixel on the surface, which grows more slowly than depth's noise.
        let colour_weight: i32x8<S> = (quality * (255.0 - LEAST_COLOUR) + LEAST_COLOUR).to_int();
        let scale: i32x8<S> = (foreshortening.max(FORESHORTENING[0]).min(FORESHORTENING[1]) * per_gap).to_int();
        let per_column: i32x8<S> = per_column.max(-127.0).min(127.0).round_ties_even().to_int();
        let per_row: i32x8<S> = per_row.max(-127.0).min(127.0).round_ties_even().to_int();
        let shape = depth.to_int::<i32x8<S>>() | ((per_column & 255) << 16) | (per_row << 24);
        let zero = i32x8::splat(simd, 0);
        out[0] = valid.select(shape, zero).to_array();
        out[1] = valid.select(weight | (scale << 8), zero).to_array();
        out[2] = valid.select(colour_weight << 24, zero).to_array();
    }
}

fn paint(view: &View, y: usize, texels: &mut [Texel]) {
    if view.chroma.is_empty() {
        return texels.iter_mut().for_each(|texel| texel.colour = 0);
    }
    let chroma = view.chroma.row((y / 2).min(view.chroma.height() - 1));
    for (x, (texel, &luma)) in texels.iter_mut().zip(view.luma.row(y)).enumerate() {
        let [blue, red] = chroma[(x / 2).min(chroma.len() - 1)];
        texel.colour |= i32::from_le_bytes([luma, blue, red, 0]);
    }
}

/// Corrects the exposure of an image's texels, and takes nearly all weight from the colour of its highlights.
pub(crate) fn correction(texels: &mut [Texel], width: usize, correction: &ColourCorrection) {
    let (tile, columns, rows) = outline::tiling(width, texels.len() / width);
    let gain = (correction.gain * 256.0).round() as i32;
    let scaled = |value: i32, zero: i32| (zero + (((value - zero) * gain + 128) >> 8)).clamp(0, 255);
    let [luma, chroma]: [[i32; 256]; 2] = [0, 128].map(|zero| std::array::from_fn(|value| scaled(value as i32, zero)));
    for (y, row) in texels.chunks_exact_mut(width).enumerate().filter(|_| columns * rows > 0) {
        for (column, texels) in row.chunks_mut(tile).enumerate() {
            let bit = (y / tile).min(rows - 1) * columns + column.min(columns - 1);
            let most = if correction.glare[bit / 64] >> (bit % 64) & 1 == 1 { 1 } else { 255 };
            for texel in texels {
                let [bright, blue, red, weight] = texel.colour.to_le_bytes().map(usize::from);
                texel.colour = luma[bright] | chroma[blue] << 8 | chroma[red] << 16 | (weight as i32).min(most) << 24;
            }
        }
    }
}

#[test]
fn stereo_depth_is_weighted_by_its_own_noise_and_ends_where_that_outgrows_the_band() {
    let weight = |metres: f32, inverse_depth_sigma: f32, voxel: f32| {
        let camera = Camera { fx: 100.0, fy: 100.0, cx: 8.0, cy: 8.0 };
        let depth = Image::from_fn(16, 16, |_, _| (metres / DEPTH_UNIT) as u16);
        let mut texels = Vec::new();
        prepare(&View { camera, inverse_depth_sigma, ..View::default() }, &depth, Grid { voxel }, &mut texels);
        texels[8 * 16 + 8].trust & 255
    };
    // A depth camera's range is the same for any voxel.
    assert_eq!([weight(3.0, 0.0, 0.02), weight(3.0, 0.0, 0.1), weight(5.1, 0.0, 0.1)], [16, 16, 0]);
    // The same noise in metres earns the same weight, and twice the noise a quarter.
    assert_eq!([weight(3.0, 0.002, 0.02), weight(6.0, 0.0005, 0.02), weight(3.0, 0.004, 0.02)], [16, 16, 4]);
    assert_eq!([weight(3.6, 0.004, 0.02), weight(20.0, 0.0005, 0.02), weight(20.0, 0.0005, 0.1)], [0, 0, 4]);
}
