//! Makes a half-size, undistorted colour image straight from a camera's YUV 4:2:2 buffer, in one pass.
//!
//! A pixel's brightness is the mean of the 2x2 camera pixels round its ray, so it takes in up to 3x3 of them. That is
//! as sharp as undistorting the whole image and halving it afterwards. Its colour is that of the nearest pair.

use super::Lens;
use fearless_simd::{Level, dispatch, i32x8, prelude::*, u8x32, u16x8, u16x16, u32x8};
use fearless_simd_macros::simd;
use glam::Vec2;
use voxroam_core::geometry::Image;

/// Places between two pixels are given in so many steps.
const STEPS: u32 = 64;
const LANES: usize = 8;
/// In place of a group's start: its windows are not evenly spaced.
const SCATTERED: u32 = u32::MAX;
/// Bytes that are read from each of three rows: four pixels.
const WINDOW: usize = 8;
/// Packs the three colour bytes of four words together.
const PACK: [u8; 32] =
    [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0, 0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0];

/// How a buffer of YUV 4:2:2 is laid out.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    /// Bytes from one row to the next.
    pub stride: usize,
    /// UYVY, and not YUYV.
    pub chroma_first: bool,
}

pub(super) struct Halver {
    pub packing: Packing,
    /// For each group of output pixels, the first byte of the first one's window. The others follow two pixels apart.
    starts: Vec<u32>,
    /// The first byte of every window, for each group that is [`SCATTERED`].
    scattered: Vec<[u32; LANES]>,
    /// For each pixel, the steps to the right in bits 0 to 6, and down in bits 8 to 14. Bit 15 is set if the column is odd.
    shares: Vec<[u16; LANES]>,
    size: (usize, usize),
}

impl Halver {
    /// From buffers of `source` to images of the pinhole `target`, at the same place.
    pub(super) fn new(source: &Lens, packing: Packing, target: &Lens) -> Self {
        let last = Vec2::new(source.width as f32 - 2.0, source.height as f32 - 2.0);
        let tap = |i: usize| {
            let ray = target.camera.unproject(Vec2::new((i % target.width) as f32, (i / target.width) as f32), 1.0);
            let exact = source.camera.project(source.distortion.apply(ray.truncate()).extend(1.0)) - 0.5;
            let at = if exact.is_finite() { exact.clamp(Vec2::ZERO, last) } else { Vec2::ZERO };
            let corner = at.floor().min(last - 1.0);
            let [right, down] = ((at - corner) * STEPS as f32).round().to_array().map(|steps| steps as u16);
            let (x, y) = (corner.x as usize, corner.y as usize);
            // The last window of all would run past the buffer's end.
            let x = x - usize::from((x + 3, y + 3) == (source.width, source.height));
            ((y * packing.stride + 2 * x) as u32, right | down << 8 | (x as u16 & 1) << 15)
        };
        let (size, count) = ((target.width, target.height), target.width * target.height);
        let mut halver = Self { packing, starts: Vec::new(), scattered: Vec::new(), shares: Vec::new(), size };
        for first in (0..count).step_by(LANES) {
            let taps: [_; LANES] = std::array::from_fn(|i| tap((first + i).min(count - 1)));
            let starts = taps.map(|(start, _)| start);
            let is_even = starts.windows(2).all(|pair| pair[1] == pair[0] + 4);
            halver.starts.push(if is_even { starts[0] } else { SCATTERED });
            halver.scattered.extend((!is_even).then_some(starts));
            halver.shares.push(taps.map(|(_, shares)| shares));
        }
        halver
    }

    /// The bytes of its tables.
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.starts[..]) + size_of_val(&self.scattered[..]) + size_of_val(&self.shares[..])
    }

    /// The buffer must hold a whole image.
    pub(super) fn apply(&self, bytes: &[u8], out: &mut Image<[u8; 3]>) {
        // The last group writes into an added row.
        out.reshape(self.size.0, self.size.1 + 1);
        dispatch!(Level::new(), simd => halve(simd, self, bytes, out.pixels_mut().as_flattened_mut()));
        out.reshape(self.size.0, self.size.1);
    }
}

#[simd]
fn halve<S: Simd>(simd: S, halver: &Halver, bytes: &[u8], out: &mut [u8]) {
    let Packing { stride, chroma_first } = halver.packing;
    let rows = [bytes, &bytes[stride..], &bytes[2 * stride..]];
    let mut scattered = halver.scattered.iter();
    for (group, (&start, shares)) in halver.starts.iter().zip(&halver.shares).enumerate() {
        let windows = match if start == SCATTERED { scattered.next() } else { None } {
            Some(starts) => {
                [gather(simd, rows[0], starts), gather(simd, rows[1], starts), gather(simd, rows[2], starts)]
            }
            None => [load(simd, rows[0], start), load(simd, rows[1], start), load(simd, rows[2], start)],
        };
        let (low, high) = u16x8::load_array_ref(simd, shares).widen();
        let (luma, chroma) = sample(simd, windows, low.combine(high), chroma_first);
        let words: u8x32<S> = rgb(luma, chroma).bitcast();
        let (first, second) = words.swizzle_dyn_within_blocks(u8x32::load_array(simd, PACK)).split();
        let out = &mut out[3 * LANES * group..][..28];
        first.store_slice(&mut out[..16]);
        second.store_slice(&mut out[12..]);
    }
}

/// The first two pixels of eight windows, and the last two.
type Windows<S> = (u32x8<S>, u32x8<S>);

#[inline(always)]
fn load<S: Simd>(simd: S, row: &[u8], start: u32) -> Windows<S> {
    let bytes = &row[start as usize..start as usize + 36];
    (u8x32::from_slice(simd, &bytes[..32]).bitcast(), u8x32::from_slice(simd, &bytes[4..]).bitcast())
}

#[inline(always)]
fn gather<S: Simd>(simd: S, row: &[u8], starts: &[u32; LANES]) -> Windows<S> {
    let mut windows = [[0u64; LANES / 2]; 2];
    for (window, &start) in windows.as_flattened_mut().iter_mut().zip(starts) {
        *window = bytemuck::pod_read_unaligned(&row[start as usize..start as usize + WINDOW]);
    }
    let [first, second]: [[u32; LANES]; 2] = bytemuck::cast(windows);
    u32x8::load_array(simd, first).deinterleave(u32x8::load_array(simd, second))
}

/// The lumas of a pair of pixels, in the halves of a word.
#[inline(always)]
fn lumas<S: Simd>(pair: u32x8<S>, chroma_first: bool) -> u16x16<S> {
    ((pair >> (8 * u32::from(chroma_first))) & 0x00FF_00FF).bitcast()
}

/// Eight pixels' luma in 16ths of a level, and their U and V in the halves of a word.
#[inline(always)]
fn sample<S: Simd>(
    simd: S,
    [top, middle, bottom]: [Windows<S>; 3],
    shares: u32x8<S>,
    chroma_first: bool,
) -> (i32x8<S>, u32x8<S>) {
    let (right, down) = (shares & 0x7F, (shares >> 8) & 0x7F);
    let down: u16x16<S> = (down | down << 16).bitcast();
    let up = u16x16::splat(simd, STEPS as u16) - down;
    let mut columns = [shares; 2];
    for (columns, [top, middle, bottom]) in
        columns.iter_mut().zip([[top.0, middle.0, bottom.0], [top.1, middle.1, bottom.1]])
    {
        let outer = lumas(top, chroma_first) * up + lumas(bottom, chroma_first) * down;
        *columns = (outer + lumas(middle, chroma_first) * STEPS as u16).bitcast();
    }
    let (first, second, third) = (columns[0] & 0xFFFF, columns[0] >> 16, columns[1] & 0xFFFF);
    // The weights add up to (2 * STEPS)², or 14 bits.
    let luma = ((first + second) * STEPS + (third - first) * right + (1 << 9)) >> 10;
    let pair = shares.simd_ge(1 << 15).select(middle.0 >> 16 | middle.1 << 16, middle.0);
    (luma.bitcast(), lumas(pair, !chroma_first).bitcast())
}

/// BT.601 with studio swing, UVC's default. Red, green and blue are a word's low bytes.
#[inline(always)]
fn rgb<S: Simd>(luma: i32x8<S>, chroma: u32x8<S>) -> i32x8<S> {
    let chroma: i32x8<S> = chroma.bitcast();
    let (grey, u, v) = ((((luma - 16 * 16) * 298) >> 4) + 128, (chroma & 0xFF) - 128, (chroma >> 16) - 128);
    let (red, green, blue) = (grey + v * 409, grey - u * 100 - v * 208, grey + u * 516);
    (red >> 8).max(0).min(255) | (green >> 8).max(0).min(255) << 8 | (blue >> 8).max(0).min(255) << 16
}
