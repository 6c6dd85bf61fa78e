//! Randomised ferns (Glocker and others): a whole view as a short code, for places that show no features.

use glam::Vec2;
use voxroam_align::Pyramid;
use voxroam_core::model::Ferns;

const FERNS: usize = 128;
/// The bits of each word that test depth.
const DEPTH_BITS: u32 = 0x3333_3333;

/// The tests are part of the map format, and so come from a fixed low-discrepancy sequence.
pub(crate) fn encode(view: &Pyramid) -> Ferns {
    let spread = |fern: usize, step: f32| (0.5 + (fern + 1) as f32 * step).fract();
    let mut code = Ferns::default();
    for fern in 0..FERNS {
        let here = Vec2::new(spread(fern, 0.754_877_7), spread(fern, 0.569_840_3));
        let there = (here + Vec2::new(spread(fern, 0.414_213_57), spread(fern, 0.302_775_65)) * 0.6 + 0.2).fract();
        let (mut depths, mut greys) = ([0.0; 2], [0.0; 2]);
        for (i, place) in [here, there].into_iter().enumerate() {
            depths[i] = blurred(&view.depth[2], place);
            greys[i] = if view.lit { blurred(&view.luma[2], place) } else { 0.0 };
        }
        let threshold = spread(fern, 0.618_034);
        let tests = [
            depths[0] > 0.8 + 3.0 * threshold * threshold,
            depths[0] > depths[1],
            greys[0] > 60.0 + 130.0 * threshold,
            greys[0] > greys[1],
        ];
        code[fern / 8] |= tests.iter().rev().fold(0, |bits, test| bits << 1 | u32::from(*test)) << (4 * (fern % 8));
    }
    code
}

/// The two bits of a fern that test depth. The numbers wrap round.
pub(crate) fn depth_tests(code: &Ferns, fern: usize) -> u32 {
    code[fern % FERNS / 8] >> (4 * (fern % 8)) & DEPTH_BITS & 15
}

/// The share of the ferns that agree, on depth alone unless both views are lit.
pub(crate) fn similarity(a: &Ferns, b: &Ferns) -> f32 {
    let is_lit = |code: &Ferns| code.iter().any(|word| word & !DEPTH_BITS != 0);
    let mask = if is_lit(a) && is_lit(b) { u32::MAX } else { DEPTH_BITS };
    let differing = a
        .iter()
        .zip(b)
        .map(|(a, b)| (a ^ b) & mask)
        .map(|x| ((x | x >> 1 | x >> 2 | x >> 3) & 0x1111_1111).count_ones());
    1.0 - differing.sum::<u32>() as f32 / FERNS as f32
}

/// The mean of the positive values in the 5x5 pixels round a place, given as shares of the image's size.
fn blurred(image: &voxroam_core::geometry::Image<f32>, place: Vec2) -> f32 {
    let start = |share: f32, size: usize| (share * size.saturating_sub(5) as f32) as usize;
    let rows = (start(place.y, image.height())..image.height()).take(5);
    let values = rows.flat_map(|y| image.row(y)[start(place.x, image.width())..].iter().take(5));
    let (sum, count) =
        values.filter(|value| **value > 0.0).fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f32::max(count, 1.0)
}
