//! Resamples an image through a table made once: bilinear for colour, nearest for depth, which must not be blended.

use super::Lens;
use crate::geometry::Image;
use glam::Vec2;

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

pub(super) struct Remap {
    taps: Vec<Tap>,
    size: (usize, usize),
}

impl Remap {
    /// From images of `source` to those of the pinhole `target` at the same place.
    pub(super) fn new(source: &Lens, target: &Lens) -> Self {
        let last = Vec2::new(source.width as f32 - 1.0, source.height as f32 - 1.0);
        let tap = |i: usize| {
            let ray = target.camera.unproject(Vec2::new((i % target.width) as f32, (i / target.width) as f32), 1.0);
            let exact = source.camera.project(source.distortion.apply(ray.truncate()).extend(1.0));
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
        const LANES: u64 = 0x0000_00FF_00FF_00FF;
        out.reshape(self.size.0, self.size.1);
        let (bytes, stride) = (source.pixels().as_flattened(), source.width() * 3);
        // The three channels are blended at once, in 16-bit lanes of one integer.
        let spread = |p: &[u8]| u64::from(p[0]) | u64::from(p[1]) << 16 | u64::from(p[2]) << 32;
        let blend = |a: u64, b: u64, share: u8| {
            (a * u64::from(128 - share) + b * u64::from(share) + 0x0040_0040_0040) >> 7 & LANES
        };
        for (pixel, tap) in out.pixels_mut().iter_mut().zip(&self.taps) {
            let along = |start: usize| {
                let pair = &bytes[start..start + 6];
                blend(spread(&pair[..3]), spread(&pair[3..]), tap.right)
            };
            let start = tap.index as usize * 3;
            let mixed = blend(along(start), along(start + stride), tap.down);
            *pixel = [mixed as u8, (mixed >> 16) as u8, (mixed >> 32) as u8];
        }
    }

    pub(super) fn depth(&self, source: &Image<u16>, out: &mut Image<u16>) {
        out.reshape(self.size.0, self.size.1);
        for (pixel, tap) in out.pixels_mut().iter_mut().zip(&self.taps) {
            let offset = usize::from(tap.right >= 64) + usize::from(tap.down >= 64) * source.width();
            *pixel = source.pixels()[tap.index as usize + offset] * u16::from(tap.inside);
        }
    }
}
