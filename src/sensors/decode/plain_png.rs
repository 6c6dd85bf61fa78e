//! The common kinds of PNG, inflated by libdeflate, which is up to twice as fast as the `png` crate's own inflater.
//!
//! Whatever is unusual or wrong is left to that crate, which also names the fault.

use fearless_simd::{Level, dispatch, i16x8, prelude::*, u8x16};
use fearless_simd_macros::simd;
use std::cell::RefCell;

#[derive(Default)]
struct Inflater {
    decompressor: libdeflater::Decompressor,
    compressed: Vec<u8>,
    /// Each row follows the number of its filter.
    filtered: Vec<u8>,
}

thread_local!(static INFLATER: RefCell<Inflater> = RefCell::default());

/// Fills `pixels`, in rows of `width`, from a PNG whose header has been checked to hold just those, of `N` bytes each.
/// None if the file is not plain and sound.
pub(super) fn decode<const N: usize>(file: &[u8], width: usize, pixels: &mut [[u8; N]]) -> Option<()> {
    INFLATER.with_borrow_mut(|Inflater { decompressor, compressed, filtered }| {
        gather_data(file, compressed)?;
        let size = N * pixels.len() + pixels.len().checked_div(width)?;
        // It only grows, so that colour and depth in turn clear nothing.
        filtered.resize(size.max(filtered.len()), 0);
        let filtered = &mut filtered[..size];
        // The chunks' checksums have covered the data, so zlib's header and checksum are passed over.
        (decompressor.deflate_decompress(compressed.get(2..)?, filtered).ok()? == size).then_some(())?;
        dispatch!(Level::new(), simd => unfilter(simd, filtered, width, pixels))
    })
}

fn gather_data(file: &[u8], data: &mut Vec<u8>) -> Option<()> {
    data.clear();
    let mut rest = file.get(super::PNG_MAGIC.len()..)?;
    loop {
        let (length, after) = rest.split_first_chunk()?;
        let (chunk, after) = after.split_at_checked((u32::from_be_bytes(*length) as usize).checked_add(4)?)?;
        let (sum, after) = after.split_first_chunk()?;
        match chunk.split_at(4) {
            _ if crc32fast::hash(chunk) != u32::from_be_bytes(*sum) => return None,
            (b"IHDR", [.., interlaced]) if *interlaced != 0 => return None,
            (b"tRNS" | b"acTL", _) => return None,
            (b"IDAT", part) => data.extend_from_slice(part),
            (b"IEND", _) => return Some(()),
            _ => {}
        }
        rest = after;
    }
}

#[simd]
fn unfilter<S: Simd, const N: usize>(simd: S, filtered: &[u8], width: usize, pixels: &mut [[u8; N]]) -> Option<()> {
    let mut above: Option<&[[u8; N]]> = None;
    for (line, row) in filtered.chunks_exact(N * width + 1).zip(pixels.chunks_exact_mut(width)) {
        let differences = line[1..].as_chunks().0;
        match (line[0], above) {
            (0, _) | (2, None) => row.copy_from_slice(differences),
            (1, _) | (4, None) => add_up(simd, differences, row),
            (2, Some(above)) => {
                let both = line[1..].iter().zip(above.as_flattened());
                row.as_flattened_mut().iter_mut().zip(both).for_each(|(out, (own, up))| *out = own.wrapping_add(*up));
            }
            (3, None) => predict(
                simd,
                differences,
                differences,
                row,
                #[inline(always)]
                |left, _, _| left >> 1,
            ),
            (3, Some(above)) => predict(
                simd,
                differences,
                above,
                row,
                #[inline(always)]
                |left, up, _| (left + up) >> 1,
            ),
            (4, Some(above)) => predict(simd, differences, above, row, paeth),
            _ => return None,
        }
        above = Some(row);
    }
    Some(())
}

/// The running sums of each channel, by doubling within 16 bytes.
#[inline(always)]
fn add_up<S: Simd, const N: usize>(simd: S, differences: &[[u8; N]], row: &mut [[u8; N]]) {
    let (from, to, whole) = (differences.as_flattened(), row.as_flattened_mut(), 16 / N * N);
    let last_pixel = u8x16::from_fn(simd, |byte| (whole - N + byte % N) as u8);
    let shifts = [1, 2, 4, 8].map(|pixels| u8x16::from_fn(simd, |byte| byte.wrapping_sub(N * pixels) as u8));
    let (mut carry, mut at) = (u8x16::splat(simd, 0), 0);
    while at + 16 <= from.len() {
        let mut sums = u8x16::from_slice(simd, &from[at..at + 16]);
        for shift in &shifts[..(16 / N).next_power_of_two().ilog2() as usize] {
            sums += sums.swizzle_dyn_precise(*shift);
        }
        (sums + carry).store_slice(&mut to[at..at + 16]);
        (carry, at) = (carry + sums.swizzle_dyn(last_pixel), at + whole);
    }
    for byte in at..from.len() {
        to[byte] = from[byte].wrapping_add(byte.checked_sub(N).map_or(0, |before| to[before]));
    }
}

/// `guess` takes the pixels to the left, above, and above to the left, with a channel in each of its first lanes.
#[inline(always)]
fn predict<S: Simd, const N: usize>(
    simd: S,
    differences: &[[u8; N]],
    above: &[[u8; N]],
    row: &mut [[u8; N]],
    guess: impl Fn(i16x8<S>, i16x8<S>, i16x8<S>) -> i16x8<S>,
) {
    // The bytes are widened a run at a time, so that a pixel takes only two loads and a store.
    const RUN: usize = 128;
    let (mut left, mut corner) = (i16x8::splat(simd, 0), i16x8::splat(simd, 0));
    let [mut own, mut up, mut out] = [[0i16; 3 * RUN + 8]; 3];
    for ((row, differences), above) in row.chunks_mut(RUN).zip(differences.chunks(RUN)).zip(above.chunks(RUN)) {
        own.iter_mut().zip(differences.as_flattened()).for_each(|(wide, byte)| *wide = i16::from(*byte));
        up.iter_mut().zip(above.as_flattened()).for_each(|(wide, byte)| *wide = i16::from(*byte));
        for at in (0..row.len().min(RUN)).map(|pixel| N * pixel) {
            let over = i16x8::from_slice(simd, &up[at..at + 8]);
            (left, corner) = ((guess(left, over, corner) + i16x8::from_slice(simd, &own[at..at + 8])) & 255, over);
            left.store_slice(&mut out[at..at + 8]);
        }
        row.as_flattened_mut().iter_mut().zip(&out).for_each(|(byte, wide)| *byte = *wide as u8);
    }
}

/// The neighbour nearest to `left + up - corner`. Comparing the three distances comes down to comparing one pivot with
/// the lower and the higher of the first two.
#[inline(always)]
fn paeth<S: Simd>(left: i16x8<S>, up: i16x8<S>, corner: i16x8<S>) -> i16x8<S> {
    let (low, high, pivot) = (left.min(up), left.max(up), corner + corner + corner - up - left);
    pivot.simd_gt(low).select(high.simd_gt(pivot).select(corner, low), high)
}

#[cfg(test)]
mod tests {
    use super::*;
    use png::{BitDepth, ColorType, Filter};

    fn check<const N: usize>(colour: ColorType, depth: BitDepth) {
        let mut random = fastrand::Rng::with_seed(N as u64);
        let filters = [Filter::NoFilter, Filter::Sub, Filter::Up, Filter::Avg, Filter::Paeth, Filter::Adaptive];
        for filter in filters.repeat(8) {
            let (width, height, most) = (random.usize(1..300), random.usize(1..9), random.u8(3..));
            let pixels: Vec<_> = (0..width * height).map(|_| [0; N].map(|_| random.u8(..=most))).collect();
            let mut file = Vec::new();
            let mut encoder = png::Encoder::new(&mut file, width as u32, height as u32);
            encoder.set_color(colour);
            encoder.set_depth(depth);
            encoder.set_filter(filter);
            encoder.write_header().unwrap().write_image_data(pixels.as_flattened()).unwrap();
            let mut decoded = vec![[7; N]; pixels.len()];
            assert_eq!(decode(&file, width, &mut decoded), Some(()));
            assert_eq!(decoded, pixels, "{filter:?}");
            assert_eq!(decode(&file[..random.usize(..file.len())], width, &mut decoded), None);
            let at = random.usize(8..file.len());
            file[at] ^= 1 << random.u8(..8);
            assert_eq!(decode(&file, width, &mut decoded), None);
        }
    }

    #[test]
    fn every_filter_is_undone_and_damage_is_refused() {
        check::<1>(ColorType::Grayscale, BitDepth::Eight);
        check::<2>(ColorType::Grayscale, BitDepth::Sixteen);
        check::<3>(ColorType::Rgb, BitDepth::Eight);
    }
}
