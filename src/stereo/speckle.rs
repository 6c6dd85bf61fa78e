//! The speckle filter: takes out small islands of disparity, which are nearly always false matches.
//!
//! Each row is cut into runs of like disparity, and runs that touch are joined by union-find.

use voxroam_compute::stereo::{SUBPIXELS, UNMATCHED};
use voxroam_core::geometry::Image;

/// Neighbours whose disparities differ by no more than this are of one surface.
const SAME_SURFACE: u16 = SUBPIXELS;
/// The pixels in the smallest island that is kept. A pole two pixels wide needs a sixth of the image's height.
const SMALLEST: u32 = 80;

struct Run {
    start: u32,
    length: u32,
    parent: u32,
    /// The pixels of all runs under it.
    area: u32,
}

#[derive(Default)]
pub struct SpeckleFilter {
    runs: Vec<Run>,
    /// The run of the newest pixel in each column.
    columns: Vec<u32>,
}

impl SpeckleFilter {
    pub fn apply(&mut self, disparities: &mut Image<u16>) {
        let (Self { runs, columns }, width) = (self, disparities.width());
        runs.clear();
        columns.resize(width, 0);
        for y in 0..disparities.height() {
            let (row, above) = (disparities.row(y), disparities.row(y.saturating_sub(1)));
            let mut x = 0;
            while x < width {
                if row[x] == UNMATCHED {
                    x += 1;
                    continue;
                }
                let (run, start) = (runs.len() as u32, x);
                x += 1 + row[x..].windows(2).take_while(|pair| pair[0].abs_diff(pair[1]) <= SAME_SURFACE).count();
                let length = (x - start) as u32;
                runs.push(Run { start: (y * width + start) as u32, length, parent: run, area: length });
                let mut joined = run;
                for ((column, own), above) in columns[start..x].iter_mut().zip(&row[start..x]).zip(&above[start..x]) {
                    if *column != joined && y > 0 && own.abs_diff(*above) <= SAME_SURFACE {
                        joined = *column;
                        join(runs, run, joined);
                    }
                    *column = run;
                }
            }
        }
        for run in 0..runs.len() {
            let (island, Run { start, length, .. }) = (root(runs, run as u32), &runs[run]);
            if runs[island].area < SMALLEST {
                disparities.pixels_mut()[*start as usize..][..*length as usize].fill(UNMATCHED);
            }
        }
    }
}

fn root(runs: &mut [Run], run: u32) -> usize {
    let mut at = run as usize;
    while runs[at].parent as usize != at {
        runs[at].parent = runs[runs[at].parent as usize].parent;
        at = runs[at].parent as usize;
    }
    at
}

fn join(runs: &mut [Run], a: u32, b: u32) {
    let (a, b) = (root(runs, a), root(runs, b));
    if a != b {
        runs[a.max(b)].parent = a.min(b) as u32;
        runs[a.min(b)].area += runs[a.max(b)].area;
    }
}

#[test]
fn islands_are_those_of_a_flood_fill() {
    let (mut random, mut filter) = (fastrand::Rng::with_seed(1), SpeckleFilter::default());
    for (width, height) in [(90, 70), (33, 120), (200, 3)] {
        let pixel = |_, _| if random.u8(..8) == 0 { UNMATCHED } else { random.u16(..45) };
        let before = Image::from_fn(width, height, pixel);
        let expected = Image::from_fn(width, height, |x, y| {
            let (mut island, mut next) = (vec![(x, y)], 0);
            while let Some(&(x, y)) = island.get(next).filter(|_| island.len() < SMALLEST as usize) {
                for (u, v) in [(x + 1, y), (x, y + 1), (x.wrapping_sub(1), y), (x, y.wrapping_sub(1))] {
                    let is_new = u < width && v < height && !island.contains(&(u, v));
                    island.extend(
                        (is_new && before.at(u, v).abs_diff(before.at(x, y)) <= SAME_SURFACE).then_some((u, v)),
                    );
                }
                next += 1;
            }
            if island.len() < SMALLEST as usize { UNMATCHED } else { before.at(x, y) }
        });
        let mut after = before.clone();
        filter.apply(&mut after);
        assert!(after == expected && after != before, "{width}x{height}");
        assert!(height == 3 || after.pixels().iter().any(|&disparity| disparity != UNMATCHED));
    }
}
