//! Matches a grid of corners between two images, assuming nothing of the rows.
//!
//! Each corner is searched for on the coarse images, by absolute differences of a high-pass, and then placed on the
//! fine ones by Lucas-Kanade.

use crate::greys::Greys;
use fearless_simd::{Level, dispatch, prelude::*, u8x32, u16x16};
use fearless_simd_macros::simd;
use glam::{IVec2, Mat2, Vec2};
use voxroam_core::geometry::Image;

/// The image is cut into so many columns and rows, with at most one corner in each cell.
const GRID: [usize; 2] = [10, 7];
pub(crate) const MOST_CORNERS: usize = GRID[0] * GRID[1];
/// Places that are tried in a cell, each way.
const TRIES: usize = 3;
/// A patch's side.
const PATCH: usize = 8;
/// Coarse pixels that are searched each way, along the rows and across them.
const ALONG: usize = 64;
const ACROSS: usize = 8;
/// A corner's squared gradients, in its weakest direction, are at least this on average.
const WEAKEST: f32 = 6.0;
/// A match costs less than this share of any other place.
const UNIQUE: f32 = 0.7;
/// The most that one pixel costs, so that a patch's row fits in a byte.
const WORST: u8 = 31;

/// A corner of the left image, in fine pixels.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    pub at: Vec2,
    /// From there to where it is in the right image.
    pub shift: Vec2,
    /// How far it has come since the left image before.
    pub flow: Option<Vec2>,
}

#[derive(Default)]
pub(crate) struct Survey {
    /// The corners that were looked for, and those that were found.
    pub corners: usize,
    pub sightings: Vec<Sighting>,
    /// With a margin as wide as the search.
    high_passes: [Image<u8>; 3],
}

impl Survey {
    pub(crate) fn take(&mut self, [left, right, earlier]: [&Greys; 3]) {
        let size = |greys: &Greys| [greys.fine.width(), greys.fine.height(), greys.scale];
        let (level, has_earlier) = (Level::new(), size(earlier) == size(left));
        for (greys, out) in [left, right, earlier].iter().zip(&mut self.high_passes).take(2 + usize::from(has_earlier))
        {
            dispatch!(level, simd => high_pass(simd, &greys.coarse, out));
        }
        self.corners = 0;
        self.sightings.clear();
        let [own, in_right, in_earlier] = &self.high_passes;
        for corner in (0..MOST_CORNERS).filter_map(|cell| corner_in(&left.coarse, [cell % GRID[0], cell / GRID[0]])) {
            let at = corner.map(|c| (c + PATCH / 2) * left.scale);
            let find = |high_pass: &Image<u8>, other: &Greys| {
                let coarse = dispatch!(level, simd => search(simd, own, high_pass, corner))?;
                settle(&left.fine, &other.fine, at, coarse.as_vec2() * left.scale as f32)
            };
            self.corners += 1;
            if let Some(shift) = find(in_right, right) {
                let flow = has_earlier.then(|| find(in_earlier, earlier)).flatten().map(|back| -back);
                self.sightings.push(Sighting { at: Vec2::new(at[0] as f32, at[1] as f32), shift, flow });
            }
        }
    }
}

#[simd]
fn high_pass<S: Simd>(_: S, image: &Image<u8>, out: &mut Image<u8>) {
    out.reshape(image.width() + 2 * ALONG, image.height() + 2 * ACROSS);
    out.pixels_mut().fill(128);
    for y in 2..image.height().saturating_sub(2) {
        let column = image.row(y - 2)[2..].iter().zip(&image.row(y + 2)[2..]);
        for ((out, row), (above, below)) in
            out.row_mut(y + ACROSS)[ALONG + 2..].iter_mut().zip(image.row(y).windows(5)).zip(column)
        {
            let around = i16::from(row[0]) + i16::from(row[4]) + i16::from(*above) + i16::from(*below);
            *out = (128 + i16::from(row[2]) - (around >> 2)).clamp(0, 255) as u8;
        }
    }
}

/// The top left of the patch with the strongest corner in a cell of the grid.
fn corner_in(image: &Image<u8>, cell: [usize; 2]) -> Option<[usize; 2]> {
    const MARGIN: usize = 3;
    let room = [image.width().checked_sub(PATCH + 2 * MARGIN)?, image.height().checked_sub(PATCH + 2 * MARGIN)?];
    let strength = |[x, y]: [usize; 2]| {
        let [mut xx, mut xy, mut yy] = [0; 3];
        for y in y..y + PATCH {
            let [above, row, below] = [y - 1, y, y + 1].map(|y| &image.row(y)[x - 1..][..PATCH + 2]);
            for i in 1..=PATCH {
                let (gx, gy) =
                    (i32::from(row[i + 1]) - i32::from(row[i - 1]), i32::from(below[i]) - i32::from(above[i]));
                (xx, xy, yy) = (xx + gx * gx, xy + gx * gy, yy + gy * gy);
            }
        }
        let least = (xx + yy) as f32 / 2.0 - Vec2::new((xx - yy) as f32 / 2.0, xy as f32).length();
        least / (4 * PATCH * PATCH) as f32
    };
    let place = |i: usize| {
        [0, 1].map(|axis| {
            MARGIN + room[axis] * (cell[axis] * TRIES + [i % TRIES, i / TRIES][axis]) / (GRID[axis] * TRIES - 1)
        })
    };
    let best = (0..TRIES * TRIES).map(place).map(|at| (strength(at), at)).max_by(|a, b| a.0.total_cmp(&b.0))?;
    (best.0 > WEAKEST).then_some(best.1)
}

/// The shift at which a patch of one high-pass fits the other, if it fits nowhere else.
#[simd]
fn search<S: Simd>(simd: S, own: &Image<u8>, other: &Image<u8>, [x, y]: [usize; 2]) -> Option<IVec2> {
    let mut costs = [[0u16; 2 * ALONG]; 2 * ACROSS + 1];
    for (down, costs) in costs.iter_mut().enumerate() {
        for (run, costs) in costs.chunks_exact_mut(32).enumerate() {
            let (mut low, mut high) = (u16x16::splat(simd, 0), u16x16::splat(simd, 0));
            for row in y..y + PATCH {
                let (patch, line) =
                    (&own.row(row + ACROSS)[x + ALONG..][..PATCH], &other.row(row + down)[x + 32 * run..]);
                let (mut sum, line) = (u8x32::splat(simd, 0), &line[..32 + PATCH - 1]);
                for (i, &grey) in patch.iter().enumerate() {
                    let seen = u8x32::from_slice(simd, &line[i..i + 32]);
                    sum += (seen.max(grey) - seen.min(grey)).min(WORST);
                }
                let halves = simd.widen_u8x32(sum);
                (low, high) = (low + halves.0, high + halves.1);
            }
            low.store_slice(&mut costs[..16]);
            high.store_slice(&mut costs[16..]);
        }
    }
    let least = |costs: &[u16]| costs.iter().fold(u16::MAX, |least, &cost| least.min(cost));
    let cost = least(costs.as_flattened());
    let best = costs.as_flattened().iter().position(|&other| other == cost)?;
    let (column, row) = (best % (2 * ALONG), best / (2 * ALONG));
    for costs in costs.iter_mut().take(row + 3).skip(row.saturating_sub(2)) {
        costs[column.saturating_sub(2)..(column + 3).min(2 * ALONG)].fill(u16::MAX);
    }
    let shift = IVec2::new(column as i32 - ALONG as i32, row as i32 - ACROSS as i32);
    (f32::from(cost) < UNIQUE * f32::from(least(costs.as_flattened()))).then_some(shift)
}

/// Lucas-Kanade from `shift`, allowing for a difference in gain and offset.
fn settle(own: &Image<u8>, other: &Image<u8>, [x, y]: [usize; 2], mut shift: Vec2) -> Option<Vec2> {
    const REACH: usize = 5;
    const SIDE: usize = 2 * REACH + 1;
    const AREA: usize = SIDE * SIDE;
    let normalised = |mut greys: [f32; AREA]| {
        let mean = greys.iter().sum::<f32>() / AREA as f32;
        let contrast = (greys.iter().map(|grey| (grey - mean).powi(2)).sum::<f32>() / AREA as f32).sqrt().max(1.0);
        greys.iter_mut().for_each(|grey| *grey = (*grey - mean) / contrast);
        (greys, contrast)
    };
    let grey = |i: usize, right: usize, down: usize| {
        f32::from(own.at(x + i % SIDE + right - REACH - 1, y + i / SIDE + down - REACH - 1))
    };
    let (template, contrast) = normalised(std::array::from_fn(|i| grey(i, 1, 1)));
    let gradients: [Vec2; AREA] = std::array::from_fn(|i| {
        Vec2::new(grey(i, 2, 1) - grey(i, 0, 1), grey(i, 1, 2) - grey(i, 1, 0)) / (2.0 * contrast)
    });
    let inverse = gradients.iter().map(|&g| Mat2::from_cols(g * g.x, g * g.y)).sum::<Mat2>().try_inverse()?;
    let (start, room) = (shift, Vec2::new(other.width() as f32, other.height() as f32) - SIDE as f32);
    for _ in 0..8 {
        let corner = Vec2::new((x - REACH) as f32, (y - REACH) as f32) + shift;
        if !(corner.cmpge(Vec2::ZERO) & corner.cmplt(room)).all() || shift.distance(start) > 2.5 {
            return None;
        }
        let (share, mut seen) = (corner.fract(), [0.0; AREA]);
        for (row, seen) in seen.chunks_exact_mut(SIDE).enumerate() {
            let [top, bottom] =
                [0, 1].map(|down| &other.row(corner.y as usize + row + down)[corner.x as usize..][..=SIDE]);
            for (i, seen) in seen.iter_mut().enumerate() {
                let along = |row: &[u8]| f32::from(row[i]) * (1.0 - share.x) + f32::from(row[i + 1]) * share.x;
                *seen = along(top) * (1.0 - share.y) + along(bottom) * share.y;
            }
        }
        let seen = normalised(seen).0;
        let step = inverse * (0..AREA).map(|i| gradients[i] * (template[i] - seen[i])).sum::<Vec2>();
        shift += step;
        if step.length() < 0.03 {
            let correlation = template.iter().zip(seen).map(|(a, b)| a * b).sum::<f32>() / AREA as f32;
            return (correlation > 0.85).then_some(shift);
        }
    }
    None
}
