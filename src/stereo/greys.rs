//! One camera's grey image at the two sizes that matching uses, and the way back from disparities to a frame's depth.

use crate::monitor::RowError;
use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// Images are halved until they have no more pixels than this, and are no wider than that.
const MOST_PIXELS: usize = 480 * 320;
const WIDEST: usize = 640;
/// Pixels. Rows that are off by less are left alone, since resampling blurs.
const NEGLIGIBLE: f32 = 0.08;
/// So many pixels of a row are moved by the same amount.
const RUN: usize = 32;

#[derive(Default)]
pub(crate) struct Greys {
    /// What is matched.
    pub coarse: Image<u8>,
    /// What disparities are refined on.
    pub fine: Image<u8>,
    /// How many fine pixels make a coarse one along each axis: 2, or 1 for a small image.
    pub scale: usize,
    /// The same of the camera's own pixels.
    pub reduction: usize,
    spare: Image<u8>,
}

impl Greys {
    pub(crate) fn fill(&mut self, grey: &Image<u8>) {
        self.fine.copy_from(grey);
        self.reduce();
    }

    pub(crate) fn fill_from_colour(&mut self, colour: &Image<[u8; 3]>) {
        dispatch!(Level::new(), simd => luma(simd, colour, &mut self.fine));
        self.reduce();
    }

    fn reduce(&mut self) {
        self.reduction = 1;
        let is_large = |image: &Image<u8>| image.pixels().len() > MOST_PIXELS || image.width() > WIDEST;
        self.scale = 1 + usize::from(is_large(&self.fine));
        loop {
            self.make_coarse();
            self.reduction *= self.scale;
            if !is_large(&self.coarse) {
                return;
            }
            self.fine.copy_from(&self.coarse);
        }
    }

    fn make_coarse(&mut self) {
        match self.scale {
            1 => self.coarse.copy_from(&self.fine),
            _ => dispatch!(Level::new(), simd => halve(simd, &self.fine, &mut self.coarse)),
        }
    }

    /// Moves each part of the image up by the error there.
    pub(crate) fn shift_rows(&mut self, error: RowError) {
        if error.largest(self.fine.width(), self.fine.height()) > NEGLIGIBLE {
            dispatch!(Level::new(), simd => shift(simd, &self.fine, error, &mut self.spare));
            std::mem::swap(&mut self.fine, &mut self.spare);
            self.make_coarse();
        }
    }
}

#[simd]
fn luma<S: Simd>(_: S, colour: &Image<[u8; 3]>, out: &mut Image<u8>) {
    out.reshape(colour.width(), colour.height());
    for (out, &[red, green, blue]) in out.pixels_mut().iter_mut().zip(colour.pixels()) {
        *out = ((77 * u16::from(red) + 150 * u16::from(green) + 29 * u16::from(blue) + 128) >> 8) as u8;
    }
}

#[simd]
fn halve<S: Simd>(_: S, image: &Image<u8>, out: &mut Image<u8>) {
    out.reshape(image.width() / 2, image.height() / 2);
    for y in 0..out.height() {
        let (top, bottom) = (image.row(2 * y).as_chunks().0, image.row(2 * y + 1).as_chunks().0);
        for ((out, &[a, b]), &[c, d]) in out.row_mut(y).iter_mut().zip(top).zip(bottom) {
            *out = ((u16::from(a) + u16::from(b) + u16::from(c) + u16::from(d) + 2) >> 2) as u8;
        }
    }
}

#[simd]
fn shift<S: Simd>(_: S, image: &Image<u8>, error: RowError, out: &mut Image<u8>) {
    let (width, last) = (image.width(), image.height() - 1);
    out.reshape(width, last + 1);
    for y in 0..=last {
        for (run, out) in out.row_mut(y).chunks_mut(RUN).enumerate() {
            let from = (y as f32 + error.at((run * RUN + RUN / 2) as f32, y as f32)).clamp(0.0, last as f32);
            let (row, share) = (from as usize, (from.fract() * 128.0 + 0.5) as u8);
            let (top, bottom) = (&image.row(row)[run * RUN..], &image.row(last.min(row + 1))[run * RUN..]);
            let [upper, lower] = [128 - share, share].map(u16::from);
            for ((out, &top), &bottom) in out.iter_mut().zip(top).zip(bottom) {
                *out = ((u16::from(top) * upper).wrapping_add(u16::from(bottom) * lower + 64) >> 7) as u8;
            }
        }
    }
}

/// Depth is `counts / (scale * disparity - excess(row))`, and zero where that is no reading.
pub(crate) fn depth_of(
    disparities: &Image<f32>,
    scale: f32,
    excess: impl Fn(usize) -> f32,
    counts: f32,
    out: &mut Image<u16>,
) {
    for y in 0..out.height() {
        dispatch!(Level::new(), simd => depth_row(simd, disparities.row(y), [scale, excess(y), counts], out.row_mut(y)));
    }
}

#[simd]
fn depth_row<S: Simd>(_: S, disparities: &[f32], [scale, excess, counts]: [f32; 3], out: &mut [u16]) {
    // Adding this leaves a number, rounded, in the low bits of the float.
    const ROUNDER: f32 = (1 << 23) as f32;
    for (out, disparity) in out.iter_mut().zip(disparities) {
        let depth = counts / (scale * disparity - excess);
        *out = if (depth > 0.0) & (depth < f32::from(u16::MAX - 1)) { (depth + ROUNDER).to_bits() as u16 } else { 0 };
    }
}

/// Repeats each pixel `factor` times each way. What is left over of `out` gets no reading.
pub(crate) fn enlarge(depth: &Image<u16>, factor: usize, out: &mut Image<u16>) {
    let width = out.width();
    for (y, rows) in out.pixels_mut().chunks_mut(factor * width).enumerate() {
        let (first, others) = rows.split_at_mut(width);
        first.fill(0);
        let readings = if y < depth.height() { depth.row(y) } else { &[] };
        match factor {
            2 => first.as_chunks_mut().0.iter_mut().zip(readings).for_each(|(out, &depth)| *out = [depth; 2]),
            _ => first.chunks_mut(factor).zip(readings).for_each(|(out, &depth)| out.fill(depth)),
        }
        others.chunks_exact_mut(width).for_each(|row| row.copy_from_slice(first));
    }
}
