//! Min-pooling: shrinks a depth image to the nearest reading in each tile, so that a wire or a pole survives.
//!
//! A reading counts only together with the one below it, and as the farther of the two. That removes single stray
//! pixels, and keeps anything that is two pixels wide in any direction.

use fearless_simd::{Level, dispatch, prelude::*, u16x16};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// Tiles along the longer side of an image, at most: about a degree each.
pub(crate) const TILES: usize = 80;
/// Counts are held less one, so that zero wraps round to the far end. There it joins 65535, which some cameras use
/// for "no reading".
const NO_READING: u16 = u16::MAX - 1;
const LANES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tile {
    /// The least depth, in the image's counts. Zero if there is no reading.
    pub nearest: u16,
    /// Whether at least half of its pixels have a reading.
    pub is_dense: bool,
}

#[derive(Default)]
pub(crate) struct Pooled {
    /// Pixels along a tile's edge. The last column and row of tiles may be cut short.
    pub edge: usize,
    pub tiles: Image<Tile>,
    /// For each column of pixels in one row of tiles: the least depth, and the number of holes.
    columns: [Vec<u16>; 2],
}

impl Pooled {
    /// The image must be at least [`LANES`] wide and two high.
    pub fn fill(&mut self, depth: &Image<u16>) {
        let (width, height) = (depth.width(), depth.height());
        self.edge = width.max(height).div_ceil(TILES);
        self.tiles.reshape(width.div_ceil(self.edge), height.div_ceil(self.edge));
        let ([least, holes], edge) = (&mut self.columns, self.edge);
        least.resize(width, 0);
        holes.resize(width, 0);
        for row in 0..self.tiles.height() {
            let rows = row * edge..height.min(row * edge + edge);
            dispatch!(Level::new(), simd => pool_columns(simd, depth, rows.clone(), least, holes));
            for ((tile, least), holes) in
                self.tiles.row_mut(row).iter_mut().zip(least.chunks(edge)).zip(holes.chunks(edge))
            {
                let (nearest, missing) =
                    least.iter().zip(holes).fold((u16::MAX, 0), |(a, b), (&z, &n)| (z.min(a), b + usize::from(n)));
                let nearest = if nearest < NO_READING { nearest + 1 } else { 0 };
                *tile = Tile { nearest, is_dense: 2 * missing <= rows.len() * holes.len() };
            }
        }
    }

    pub fn accepts(depth: &Image<u16>) -> bool {
        depth.width() >= LANES && depth.height() >= 2
    }
}

#[simd]
fn pool_columns<S: Simd>(
    simd: S,
    depth: &Image<u16>,
    rows: std::ops::Range<usize>,
    least: &mut [u16],
    holes: &mut [u16],
) {
    let (width, last) = (depth.width(), depth.height() - 1);
    let (zero, one) = (u16x16::splat(simd, 0), u16x16::splat(simd, 1));
    least.fill(u16::MAX);
    holes.fill(0);
    // Row by row, since the image comes from another core, and only so is it fetched ahead.
    for y in rows {
        let (upper, lower) = (depth.row(y), depth.row(if y == last { y - 1 } else { y + 1 }));
        let sums = least.as_chunks_mut().0.iter_mut().zip(holes.as_chunks_mut().0);
        for ((least, holes), (upper, lower)) in sums.zip(upper.as_chunks().0.iter().zip(lower.as_chunks().0)) {
            let pair = (u16x16::load_array_ref(simd, upper) - one).max(u16x16::load_array_ref(simd, lower) - one);
            u16x16::load_array_ref(simd, least).min(pair).store_array(least);
            (u16x16::load_array_ref(simd, holes) + pair.simd_ge(NO_READING).select(one, zero)).store_array(holes);
        }
        for x in width / LANES * LANES..width {
            let pair = upper[x].wrapping_sub(1).max(lower[x].wrapping_sub(1));
            (least[x], holes[x]) = (least[x].min(pair), holes[x] + u16::from(pair >= NO_READING));
        }
    }
}

#[test]
fn pooling_matches_a_plain_reference() {
    let mut random = fastrand::Rng::with_seed(1);
    for (width, height) in [(32, 32), (171, 97), (100, 333), (848, 480)] {
        let reading = |_, _| [0, u16::MAX, random.u16(..), random.u16(..), random.u16(..)][random.usize(..5)];
        let (depth, mut pooled) = (Image::from_fn(width, height, reading), Pooled::default());
        pooled.fill(&depth);
        let edge = pooled.edge;
        let expected = Image::from_fn(width.div_ceil(edge), height.div_ceil(edge), |column, row| {
            let span = |tile: usize, size: usize| tile * edge..size.min(tile * edge + edge);
            let pairs: Vec<[u16; 2]> = span(row, height)
                .flat_map(|y| span(column, width).map(move |x| (x, y)))
                .map(|(x, y)| [depth.at(x, y), depth.at(x, if y + 1 < height { y + 1 } else { y - 1 })])
                .collect();
            let read = pairs.iter().filter(|pair| pair.iter().all(|z| (1..u16::MAX).contains(z)));
            let nearest = read.clone().map(|[a, b]| *a.max(b)).min().unwrap_or(0);
            Tile { nearest, is_dense: 2 * read.count() >= pairs.len() }
        });
        assert!(pooled.tiles == expected, "{width}x{height}");
    }
}
