//! Resamples an image through a table made once: bilinear for colour, nearest for depth, which must not be blended.

use super::Lens;
use fearless_simd::{Level, dispatch, prelude::*, u32x8};
use fearless_simd_macros::simd;
use glam::{Quat, Vec2};
use voxroam_core::geometry::Image;

/// Where an output pixel lies in the source.
#[derive(Clone, Copy)]
struct Tap {
    /// The source pixel above and left of it.
    index: u32,
    /// The way to the next column and row, in 128ths.
    right: u8,
    down: u8,
    /// False where the source does not reach: colour repeats its border there, and depth is missing.
    inside: bool,
}

pub(super) const TAP_BYTES: usize = size_of::<Tap>();

pub(super) struct Remap {
    taps: Vec<Tap>,
    size: (usize, usize),
}

impl Remap {
    /// From images of `source` to those of the pinhole `target` at the same place.
    pub(super) fn new(source: &Lens, target: &Lens) -> Self {
        Self::turned(source, target, Quat::IDENTITY)
    }

    /// The same for a `target` that faces another way.
    pub(super) fn turned(source: &Lens, target: &Lens, source_from_target: Quat) -> Self {
        let last = Vec2::new(source.width as f32 - 1.0, source.height as f32 - 1.0);
        let tap = |i: usize| {
            let ray = target.camera.unproject(Vec2::new((i % target.width) as f32, (i / target.width) as f32), 1.0);
            let ray = source_from_target * ray;
            let exact = source.camera.project(source.distortion.apply(ray.truncate() / ray.z).extend(1.0));
            let at = if exact.is_finite() { exact.clamp(Vec2::ZERO, last) } else { Vec2::ZERO };
            let corner = at.floor().min(last - 1.0);
            let share = ((at - corner) * 128.0).round();
            Tap {
                index: corner.y as u32 * source.width as u32 + corner.x as u32,
                right: share.x as u8,
                down: share.y as u8,
                inside: exact.abs_diff_eq(at, 0.5),
            }
        };
        Self { taps: (0..target.width * target.height).map(tap).collect(), size: (target.width, target.height) }
    }

    pub(super) fn colour(&self, source: &Image<[u8; 3]>, out: &mut Image<[u8; 3]>) {
        out.reshape(self.size.0, self.size.1);
        dispatch!(Level::new(), simd => bilinear(simd, &self.taps, source, out.pixels_mut()));
    }

    pub(super) fn grey(&self, source: &Image<u8>, out: &mut Image<u8>) {
        out.reshape(self.size.0, self.size.1);
        dispatch!(Level::new(), simd => bilinear_grey(simd, &self.taps, source, out.pixels_mut()));
    }

    pub(super) fn depth(&self, source: &Image<u16>, out: &mut Image<u16>) {
        out.reshape(self.size.0, self.size.1);
        for (pixel, tap) in out.pixels_mut().iter_mut().zip(&self.taps) {
            let offset = usize::from(tap.right >= 64) + usize::from(tap.down >= 64) * source.width();
            *pixel = source.pixels()[tap.index as usize + offset] * u16::from(tap.inside);
        }
    }
}

#[simd]
fn bilinear<S: Simd>(simd: S, taps: &[Tap], source: &Image<[u8; 3]>, out: &mut [[u8; 3]]) {
    const BATCH: usize = 64;
    let (bytes, stride) = (source.pixels().as_flattened(), source.width() * 3);
    // The four neighbours, each in the low bytes of a word, and the two shares.
    let mut words = [[0u32; BATCH]; 6];
    for (taps, out) in taps.chunks(BATCH).zip(out.chunks_mut(BATCH)) {
        for (i, tap) in taps.iter().enumerate().take(BATCH) {
            for (row, start) in [0, stride].into_iter().enumerate() {
                let pair = &bytes[tap.index as usize * 3 + start..][..6];
                words[2 * row][i] = u32::from_le_bytes([pair[0], pair[1], pair[2], pair[3]]);
                words[2 * row + 1][i] = u32::from_le_bytes([pair[2], pair[3], pair[4], pair[5]]) >> 8;
            }
            (words[4][i], words[5][i]) = (tap.right.into(), tap.down.into());
        }
        for i in (0..BATCH).step_by(8) {
            let [a, b, c, d, right, down] = &mut words;
            let (right, down) = (u32x8::from_slice(simd, &right[i..i + 8]), u32x8::from_slice(simd, &down[i..i + 8]));
            let top = blend(u32x8::from_slice(simd, &a[i..i + 8]), u32x8::from_slice(simd, &b[i..i + 8]), right);
            let bottom = blend(u32x8::from_slice(simd, &c[i..i + 8]), u32x8::from_slice(simd, &d[i..i + 8]), right);
            blend(top, bottom, down).store_slice(&mut a[i..i + 8]);
        }
        for (pixel, word) in out.iter_mut().zip(&words[0]) {
            pixel.copy_from_slice(&word.to_le_bytes()[..3]);
        }
    }
}

#[simd]
fn bilinear_grey<S: Simd>(simd: S, taps: &[Tap], source: &Image<u8>, out: &mut [u8]) {
    const BATCH: usize = 64;
    // The four neighbours in the bytes of a word, and the two shares.
    let mut words = [[0u32; BATCH]; 3];
    for (taps, out) in taps.chunks(BATCH).zip(out.chunks_mut(BATCH)) {
        for (i, tap) in taps.iter().enumerate().take(BATCH) {
            let (cell, below) = (&source.pixels()[tap.index as usize..][..source.width() + 2], source.width());
            words[0][i] = u32::from_le_bytes([cell[0], cell[1], cell[below], cell[below + 1]]);
            (words[1][i], words[2][i]) = (tap.right.into(), tap.down.into());
        }
        for i in (0..BATCH).step_by(8) {
            let [cells, right, down] = &mut words;
            let (right, down) = (u32x8::from_slice(simd, &right[i..i + 8]), u32x8::from_slice(simd, &down[i..i + 8]));
            let (four, whole) = (u32x8::from_slice(simd, &cells[i..i + 8]), u32x8::splat(simd, 128));
            let rows = (four & 0xFF_00FF) * (whole - right) + ((four >> 8) & 0xFF_00FF) * right;
            (((rows & 0xFFFF) * (whole - down) + (rows >> 16) * down + 0x2000) >> 14).store_slice(&mut cells[i..i + 8]);
        }
        out.iter_mut().zip(&words[0]).for_each(|(pixel, word)| *pixel = *word as u8);
    }
}

/// Mixes packed pixels by 128ths: red and blue at once in the halves of a word, and then green.
#[inline(always)]
fn blend<S: Simd>(a: u32x8<S>, b: u32x8<S>, share: u32x8<S>) -> u32x8<S> {
    let rest = u32x8::splat(share.token(), 128) - share;
    let outer = ((a & 0xFF_00FF) * rest + (b & 0xFF_00FF) * share + 0x40_0040) >> 7;
    let green = ((a & 0xFF00) * rest + (b & 0xFF00) * share + 0x4000) >> 7;
    (outer & 0xFF_00FF) | (green & 0xFF00)
}
