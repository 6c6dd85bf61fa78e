//! Image pyramids: conversion from a camera's formats, and halving. The loops are written to vectorise.

use fearless_simd::{Level, dispatch, prelude::*};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// Depths in one 2x2 cell that differ by more than this share straddle an edge, and are not averaged.
const DEPTH_EDGE: f32 = 0.08;

/// Converts colour to luma, at full size or, with `halve`, at half.
pub fn luma_of(colour: &Image<[u8; 3]>, halve: bool, out: &mut Image<f32>) {
    dispatch!(Level::new(), simd => convert_luma(simd, colour, halve, out));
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

/// Cb and Cr of the two diagonal pixels at the middle of each `step` x `step` cell.
pub fn chroma_of(colour: &Image<[u8; 3]>, step: usize, out: &mut Image<[u8; 2]>) {
    out.reshape(colour.width() / step, colour.height() / step);
    for y in 0..out.height() {
        let (top, bottom) = (colour.row(y * step + step / 2 - 1), colour.row(y * step + step / 2));
        for ((out, top), bottom) in out.row_mut(y).iter_mut().zip(top.chunks_exact(step)).zip(bottom.chunks_exact(step))
        {
            let sum = |c: usize| i32::from(top[step / 2 - 1][c]) + i32::from(bottom[step / 2][c]);
            let (r, g, b, byte) = (sum(0), sum(1), sum(2), |c: i32| (((c + 256) >> 9) + 128).min(255) as u8);
            *out = [byte(-43 * r - 85 * g + 128 * b), byte(128 * r - 107 * g - 21 * b)];
        }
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

#[simd]
fn convert_luma<S: Simd>(_: S, colour: &Image<[u8; 3]>, halve: bool, out: &mut Image<f32>) {
    const RUN: usize = 128;
    let luma = |p: &[u8; 3]| 77 * u16::from(p[0]) + 150 * u16::from(p[1]) + 29 * u16::from(p[2]);
    if !halve {
        out.reshape(colour.width(), colour.height());
        for (out, pixel) in out.pixels_mut().iter_mut().zip(colour.pixels()) {
            *out = f32::from(luma(pixel)) / 256.0;
        }
        return;
    }
    out.reshape(colour.width() / 2, colour.height() / 2);
    let mut columns = [0u16; RUN];
    for y in 0..out.height() {
        let rows = colour.row(2 * y).chunks(RUN).zip(colour.row(2 * y + 1).chunks(RUN));
        for (out, (top, bottom)) in out.row_mut(y).chunks_mut(RUN / 2).zip(rows) {
            for ((column, top), bottom) in columns.iter_mut().zip(top).zip(bottom) {
                *column = (luma(top) >> 2) + (luma(bottom) >> 2);
            }
            for (out, [left, right]) in out.iter_mut().zip(columns.as_chunks().0) {
                *out = f32::from(left + right) / 256.0;
            }
        }
    }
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
