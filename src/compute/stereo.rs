//! The stereo kernel's interface: semi-global matching (Hirschmüller, 2008) of census costs, on a rectified pair.
//!
//! Costs are gathered along three paths, from the left, the right and above, so that the CPU needs one row at a time.
//! The kernel is defined in integers (see `reference`), and all back ends give the same bits.

use voxroam_core::geometry::Image;

/// Whole disparities from zero to one less than this are tried.
pub const DISPARITIES: usize = 64;
/// Disparities are given in this many parts of a pixel.
pub const SUBPIXELS: u16 = 16;
/// In place of the disparity of a pixel that has no sure match.
pub const UNMATCHED: u16 = u16::MAX;

/// The census transform compares a pixel with all others up to this many columns and rows away.
pub(crate) const RADIUS: usize = 2;
/// Grey levels by which one of those must be darker to count as darker. Without it, a plain patch is all noise.
pub(crate) const NOISE: u8 = 2;
/// The cost of a match beyond the right image's edge: between a true match's and a chance one's, so that what only
/// the left camera sees stays unmatched.
pub(crate) const OUTSIDE: u8 = 6;
/// What a path pays for a change of disparity by one, and by more.
pub(crate) const STEP: u8 = 10;
pub(crate) const JUMP: u8 = 24;
/// A match must cost at least this much less than any that is not its neighbour.
pub(crate) const MARGIN: u8 = 6;

/// A back end for stereo matching.
pub trait Matcher: Send {
    /// Finds the disparity of each pixel of `left`: its column less that of its match in `right`, in [`SUBPIXELS`].
    /// The two images must be of one size.
    fn disparities(&mut self, left: &Image<u8>, right: &Image<u8>, out: &mut Image<u16>);
}

/// Where two lines of opposite slope through three costs meet, in [`SUBPIXELS`]. `least` is the cost at `disparity`.
#[inline(always)]
pub(crate) fn interpolate(disparity: u8, [before, least, after]: [u8; 3]) -> u16 {
    let rise = 2 * u16::from(before.max(after) - least).max(1);
    let ahead = (rise + u16::from(before) - u16::from(after)) * SUBPIXELS + rise / 2;
    u16::from(disparity) * SUBPIXELS + ahead / rise - SUBPIXELS
}

/// The definition of the kernel.
#[cfg(test)]
pub(crate) fn reference(left: &Image<u8>, right: &Image<u8>) -> Image<u16> {
    type Costs = [u8; DISPARITIES];
    let (width, height, side) = (left.width(), left.height(), 2 * RADIUS + 1);
    let census = |image: &Image<u8>| {
        Image::from_fn(width, height, |x, y| {
            let near = |at: usize, step: usize, size: usize| (at + step).saturating_sub(RADIUS).min(size - 1);
            let around = (0..side * side).map(|i| image.at(near(x, i % side, width), near(y, i / side, height)));
            around.fold(0u32, |bits, grey| bits << 1 | u32::from(grey < image.at(x, y).saturating_sub(NOISE)))
        })
    };
    let (left, right) = (census(left), census(right));
    let cost = |x: usize, y, d| if d > x { OUTSIDE } else { (left.at(x, y) ^ right.at(x - d, y)).count_ones() as u8 };
    let mut sums: Vec<Costs> = vec![[0; DISPARITIES]; width * height];
    let mut follow = |path: &mut dyn Iterator<Item = (usize, usize)>| {
        let mut before: Costs = [0; DISPARITIES];
        for (x, y) in path {
            let least = *before.iter().min().unwrap();
            before = std::array::from_fn(|d| {
                let beside = before[d.saturating_sub(1)].min(before[(d + 1).min(DISPARITIES - 1)]);
                cost(x, y, d) + before[d].min(beside + STEP).min(least + JUMP) - least
            });
            sums[y * width + x].iter_mut().zip(before).for_each(|(sum, cost)| *sum += cost);
        }
    };
    for y in 0..height {
        follow(&mut (0..width).map(|x| (x, y)));
        follow(&mut (0..width).rev().map(|x| (x, y)));
    }
    (0..width).for_each(|x| follow(&mut (0..height).map(|y| (x, y))));
    Image::from_fn(width, height, |x, y| {
        let (row, costs) = (&sums[y * width..][..width], &sums[y * width + x]);
        let best = (0..DISPARITIES).min_by_key(|&d| costs[d]).unwrap();
        let is_unique = (0..DISPARITIES).all(|d| d.abs_diff(best) <= 1 || costs[d] - costs[best] >= MARGIN);
        if !is_unique || best > x || best == DISPARITIES - 1 {
            return UNMATCHED;
        }
        let from_right = (0..DISPARITIES.min(width - (x - best))).min_by_key(|&d| row[x - best + d][d]).unwrap();
        match best {
            _ if from_right.abs_diff(best) > 1 => UNMATCHED,
            0 => 0,
            _ => interpolate(best as u8, [costs[best - 1], costs[best], costs[best + 1]]),
        }
    })
}
