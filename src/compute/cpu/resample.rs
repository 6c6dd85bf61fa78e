//! Image pyramids: conversion from a camera's formats, and halving. The loops are written to vectorise.

use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*, u8x16, u8x32, u32x8};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// Depths in one 2x2 cell that differ by more than this share straddle an edge, and are not averaged.
const DEPTH_EDGE: f32 = 0.08;
/// The shares of red, green and blue in JPEG's Y.
const LUMA: [f32; 3] = [77.0 / 256.0, 150.0 / 256.0, 29.0 / 256.0];

/// Converts colour to luma, at full size or, with `halve`, at half.
pub fn luma_of(colour: &Image<[u8; 3]>, halve: bool, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => convert_luma(simd, colour, halve, out));
}

/// The same for a grey image.
pub fn luma_of_grey(grey: &Image<u8>, halve: bool, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => convert_grey(simd, grey, halve, out));
}

/// Converts raw depth to metres, at full size or, with `halve`, at half. From `farthest` on there is no reading.
pub fn metres_of(depth: &Image<u16>, unit: f32, farthest: f32, halve: bool, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => convert_depth(simd, depth, unit, farthest, halve, out));
}

pub fn halve_luma(image: &Image<f32>, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => halve_floats(simd, image, false, out));
}

pub fn halve_depth(image: &Image<f32>, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => halve_floats(simd, image, true, out));
}

/// The mean colour of the two diagonal pixels at the middle of each `step` x `step` cell, red in the lowest byte.
pub fn thumbnail_of(colour: &Image<[u8; 3]>, step: usize, out: &mut Image<u32>) {
    out.reshape(colour.width() / step, colour.height() / step);
    for y in 0..out.height() {
        let [top, bottom] = [0, 1].map(|down| colour.row(y * step + step / 2 - 1 + down).as_flattened());
        let cells = top.chunks_exact(3 * step).zip(bottom.chunks_exact(3 * step));
        let word = |cell: &[u8], at: usize| cell[at..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
        for (out, (top, bottom)) in out.row_mut(y).iter_mut().zip(cells) {
            let (a, b) = (word(top, 3 * (step / 2) - 3), word(bottom, 3 * (step / 2) - 1) >> 8);
            *out = (a & b & 0xFF_FFFF) + (((a ^ b) & 0xFE_FEFE) >> 1);
        }
    }
}

/// Cb and Cr of a thumbnail.
pub fn chroma_of(thumbnail: &Image<u32>, out: &mut Image<[u8; 2]>) {
    out.reshape(thumbnail.width(), thumbnail.height());
    for (out, pixel) in out.pixels_mut().iter_mut().zip(thumbnail.pixels()) {
        let [r, g, b] = [0, 8, 16].map(|shift| (pixel >> shift & 255) as i32);
        let byte = |c: i32| (((c + 128) >> 8) + 128).min(255) as u8;
        *out = [byte(-43 * r - 85 * g + 128 * b), byte(128 * r - 107 * g - 21 * b)];
    }
}

#[inline(always)]
fn halve_with<T: Copy + Default>(image: &Image<T>, out: &mut Image<f32>, cell: impl Fn([T; 2], [T; 2]) -> f32) {
    out.reshape(image.width() / 2, image.height() / 2);
    for y in 0..out.height() {
        let (top, bottom) = (image.row(2 * y).as_chunks().0, image.row(2 * y + 1).as_chunks().0);
        for ((out, top), bottom) in out.row_mut(y).iter_mut().zip(top).zip(bottom) {
            *out = cell(*top, *bottom);
        }
    }
}

/// The mean over the diagonals that are whole. Any other subset would shift a slanted surface.
#[inline(always)]
fn depth_cell(top: [f32; 2], bottom: [f32; 2]) -> f32 {
    let diagonal = |a: f32, b: f32| if (a - b).abs() < DEPTH_EDGE * a { (a + b) * 0.5 } else { 0.0 };
    let (a, b) = (diagonal(top[0], bottom[1]), diagonal(top[1], bottom[0]));
    if a * b > 0.0 { diagonal(a, b) } else { a + b }
}

/// Eight pixels' red and blue, in the halves of a word, and their green.
#[inline(always)]
fn channels<S: Simd>(simd: S, pixels: &[[u8; 3]]) -> [u32x8<S>; 2] {
    // The second four pixels are loaded from four bytes before them, so that nothing beyond the eight is read.
    let spread = u8x32::from_fn(simd, |i| (i % 16 / 4 * 3 + (i % 4).min(2) + i / 16 * 4) as u8);
    let bytes = &pixels.as_flattened()[..24];
    let both = u8x16::from_slice(simd, &bytes[..16]).combine(u8x16::from_slice(simd, &bytes[8..]));
    let words: u32x8<S> = both.swizzle_dyn_within_blocks(spread).bitcast();
    [words & 0xFF_00FF, (words >> 8) & 0xFF]
}

#[inline(always)]
fn weighted<S: Simd>([outer, green]: [u32x8<S>; 2]) -> f32x8<S> {
    let float = |word: u32x8<S>| word.bitcast::<i32x8<S>>().to_float::<f32x8<S>>();
    float(outer & 0xFFFF).mul_add(LUMA[0], float(green).mul_add(LUMA[1], float(outer >> 16) * LUMA[2]))
}

#[simd]
fn convert_luma<S: Simd>(simd: S, colour: &Image<[u8; 3]>, halve: bool, out: &mut Image<f32>) {
    let luma = |p: &[u8; 3]| (0..3).map(|c| LUMA[c] * f32::from(p[c])).sum::<f32>();
    if !halve {
        out.reshape(colour.width(), colour.height());
        let ((groups, rest), (outs, out_rest)) = (colour.pixels().as_chunks::<8>(), out.pixels_mut().as_chunks_mut());
        for (out, group) in outs.iter_mut().zip(groups) {
            *out = weighted(channels(simd, group)).to_array();
        }
        return out_rest.iter_mut().zip(rest).for_each(|(out, pixel)| *out = luma(pixel));
    }
    out.reshape(colour.width() / 2, colour.height() / 2);
    for y in 0..out.height() {
        let ((tops, top_rest), (bottoms, bottom_rest)) =
            (colour.row(2 * y).as_chunks::<16>(), colour.row(2 * y + 1).as_chunks::<16>());
        let (outs, out_rest) = out.row_mut(y).as_chunks_mut();
        for ((out, top), bottom) in outs.iter_mut().zip(tops).zip(bottoms) {
            let ([a, b], [c, d]) = (channels(simd, &top[..8]), channels(simd, &bottom[..8]));
            let ([e, f], [g, h]) = (channels(simd, &top[8..]), channels(simd, &bottom[8..]));
            let (outer, green) = ((a + c).deinterleave(e + g), (b + d).deinterleave(f + h));
            *out = (weighted([outer.0 + outer.1, green.0 + green.1]) * 0.25).to_array();
        }
        for ((out, top), bottom) in out_rest.iter_mut().zip(top_rest.chunks(2)).zip(bottom_rest.chunks(2)) {
            *out = top.iter().chain(bottom).map(luma).sum::<f32>() * 0.25;
        }
    }
}

#[simd]
fn convert_grey<S: Simd>(_: S, grey: &Image<u8>, halve: bool, out: &mut Image<f32>) {
    if halve {
        return halve_with(
            grey,
            out,
            #[inline(always)]
            |top, bottom| {
                let [top, bottom] = [u16::from_le_bytes(top), u16::from_le_bytes(bottom)];
                f32::from((top & 255) + (top >> 8) + (bottom & 255) + (bottom >> 8)) * 0.25
            },
        );
    }
    out.reshape(grey.width(), grey.height());
    out.pixels_mut().iter_mut().zip(grey.pixels()).for_each(|(out, grey)| *out = f32::from(*grey));
}

#[simd]
fn convert_depth<S: Simd>(_: S, depth: &Image<u16>, unit: f32, farthest: f32, halve: bool, out: &mut Image<f32>) {
    let metres = |raw: f32| if raw * unit < farthest { raw * unit } else { 0.0 };
    if halve {
        return halve_with(
            depth,
            out,
            #[inline(always)]
            |[a, b], [c, d]| metres(depth_cell([a.into(), b.into()], [c.into(), d.into()])),
        );
    }
    out.reshape(depth.width(), depth.height());
    for (out, raw) in out.pixels_mut().iter_mut().zip(depth.pixels()) {
        *out = metres(f32::from(*raw));
    }
}

#[simd]
fn halve_floats<S: Simd>(_: S, image: &Image<f32>, is_depth: bool, out: &mut Image<f32>) {
    if is_depth {
        halve_with(image, out, depth_cell);
    } else {
        halve_with(
            image,
            out,
            #[inline(always)]
            |[a, b], [c, d]| (a + b + c + d) * 0.25,
        );
    }
}
