//! Evens out exposure between keyframes, and finds highlights, by comparing thumbnails where they see the same surface.
//!
//! A highlight moves with the camera, so it is whatever is much brighter than the same place in another view.

use super::facet::facets;
use super::outline::Outline;
use super::vanish::PosedOutline;
use glam::Affine3A;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{DEPTH_UNIT, KeyframeId, View};

/// Other keyframes that each is compared with, spread over all that overlap it.
const PARTNERS: usize = 16;
/// Every so many tiles are tried to see whether two keyframes overlap.
const SPARSE: usize = 13;
/// Tiles in common that make a ratio of brightness believable.
const LEAST_TILES: usize = 60;
/// Brightness outside this range is crushed or clipped, and says nothing about exposure.
const EXPOSED: std::ops::Range<f32> = 16.0..240.0;
/// How strongly each gain is drawn to one, against each pair's weight of one. Keeps long chains from drifting.
const PRIOR: f32 = 0.02;
/// Enough Gauss-Seidel sweeps for a correction to cross the few dozen keyframes that the prior lets it reach.
const SWEEPS: usize = 200;
/// Gains beyond a factor of two would mostly amplify noise.
const GAIN_LIMITS: [f32; 2] = [0.5, 2.0];
/// The share of the contrast between neighbouring tiles that may be put down to their not lining up.
const MISALIGNMENT: f32 = 0.25;
/// Excess brightness from which a tile's colour is hardly used.
const GLARE: f32 = 8.0;

/// The mean brightness and depth of each tile of a keyframe's outline. Empty without colour.
pub(crate) struct Thumbnail {
    luma: Vec<u8>,
    /// Zero where the tile is not one flat piece.
    depth: Vec<u16>,
}

impl Thumbnail {
    pub(crate) fn of(view: &View) -> Self {
        if view.luma.is_empty() {
            return Self { luma: Vec::new(), depth: Vec::new() };
        }
        let (tile, columns, rows) = super::outline::tiling(view.depth.width(), view.depth.height());
        let mean = |index: usize| {
            let (x, y) = (index % columns * tile, index / columns * tile);
            let sum: usize = (y..y + tile).flat_map(|y| &view.luma.row(y)[x..x + tile]).map(|&l| usize::from(l)).sum();
            ((sum + tile * tile / 2) / (tile * tile)) as u8
        };
        let depth = facets(view).iter().map(|facet| facet.map_or(0, |f| (f.point.z / DEPTH_UNIT) as u16)).collect();
        Self { luma: (0..columns * rows).map(mean).collect(), depth }
    }
}

/// How a keyframe's colour is corrected before it is fused.
#[derive(Clone, Debug)]
pub(crate) struct ColourCorrection {
    pub gain: f32,
    /// A bit for each tile that is in or beside a highlight.
    pub glare: Vec<u64>,
}

impl ColourCorrection {
    /// `gains` are those of all keyframes.
    pub(crate) fn of(own: Posed, partners: &[Posed], gains: &[f32]) -> Self {
        let (excess, mut glare) = (excess(own, partners, gains), vec![0; own.outline.len().div_ceil(64)]);
        for tile in (0..excess.len()).filter(|&tile| excess[tile].is_some_and(|excess| excess > GLARE)) {
            own.outline.around(tile).for_each(|tile| glare[tile / 64] |= 1 << (tile % 64));
        }
        Self { gain: gains[own.index as usize], glare }
    }
}

/// A keyframe as it is compared with others.
#[derive(Clone, Copy)]
pub(crate) struct Posed<'a> {
    /// Its place among those that are exported.
    pub index: u32,
    pub id: KeyframeId,
    pub map_from_camera: &'a Pose,
    pub outline: &'a Outline,
    pub thumbnail: &'a Thumbnail,
}

impl<'a> Posed<'a> {
    pub(crate) fn outlined(&self) -> PosedOutline<'a> {
        PosedOutline { id: self.id, map_from_camera: self.map_from_camera, outline: self.outline }
    }
}

/// A keyframe that another is compared with.
pub(crate) struct Partner {
    pub index: u32,
    /// The logarithm of how much brighter it shows things. NaN if they have too little in common to tell.
    log_ratio: f32,
}

/// Chooses among the keyframes that may overlap this one, which come oldest first.
pub(crate) fn partners(own: Posed, others: &[Posed]) -> Box<[Partner]> {
    let all: Vec<_> =
        others.iter().filter(|other| matches(own, **other, SPARSE).nth(LEAST_TILES / SPARSE).is_some()).collect();
    let count = all.len().min(PARTNERS);
    let chosen = (0..count).map(|i| *all[(2 * i + 1) * all.len() / (2 * count)]);
    chosen.map(|other| Partner { index: other.index, log_ratio: log_ratio(own, other).unwrap_or(f32::NAN) }).collect()
}

/// The gain of each keyframe, given the partners of each.
pub(crate) fn gains(partners: &[Box<[Partner]>]) -> Vec<f32> {
    let pairs = || {
        let all = partners.iter().enumerate().flat_map(|(own, others)| others.iter().map(move |other| (own, other)));
        all.filter(|(_, other)| !other.log_ratio.is_nan()).flat_map(|(own, other)| {
            [(own, other.index, other.log_ratio), (other.index as usize, own as u32, -other.log_ratio)]
        })
    };
    let mut counts = vec![0; partners.len()];
    pairs().for_each(|(own, ..)| counts[own] += 1);
    let mut links: Vec<Vec<(u32, f32)>> = counts.into_iter().map(Vec::with_capacity).collect();
    pairs().for_each(|(own, other, ratio)| links[own].push((other, ratio)));
    let mut logs = vec![0.0; links.len()];
    for (own, links) in (0..SWEEPS).flat_map(|_| links.iter().enumerate()) {
        let wanted: f32 = links.iter().map(|&(other, ratio)| logs[other as usize] + ratio).sum();
        logs[own] = wanted / (links.len() as f32 + PRIOR);
    }
    logs.iter().map(|log| log.exp().clamp(GAIN_LIMITS[0], GAIN_LIMITS[1])).collect()
}

/// For each tile, how much brighter it is than in the darkest of the partners. None where none of them sees it.
pub(crate) fn excess(own: Posed, partners: &[Posed], gains: &[f32]) -> Vec<Option<f32>> {
    let mut excess = vec![None; own.thumbnail.luma.len()];
    for other in partners {
        for Match { tile, own: luma, other: seen, contrast } in matches(own, *other, 1) {
            // A clipped pixel is brighter than it says.
            let diffuse = (seen + MISALIGNMENT * contrast) * gains[other.index as usize];
            let more = if seen < EXPOSED.end { luma * gains[own.index as usize] - diffuse } else { 0.0 };
            excess[tile] = Some(more.max(excess[tile].unwrap_or(0.0)));
        }
    }
    excess
}

/// The logarithm of how much brighter `other` shows things than `own` does: a median, to pass over highlights.
fn log_ratio(own: Posed, other: Posed) -> Option<f32> {
    let exposed = matches(own, other, 1).filter(|m| EXPOSED.contains(&m.own) && EXPOSED.contains(&m.other));
    let mut ratios: Vec<f32> = exposed.map(|m| m.other / m.own).collect();
    let middle = ratios.len() / 2;
    (ratios.len() >= LEAST_TILES).then(|| ratios.select_nth_unstable_by(middle, f32::total_cmp).1.ln())
}

/// Every `step`th tile of `own`, if `other` sees its surface too.
fn matches<'a>(own: Posed<'a>, other: Posed<'a>, step: usize) -> impl Iterator<Item = Match> {
    let (ours, theirs) = (own.thumbnail, other.thumbnail);
    let other_from_own: Affine3A = pose::affine(&other.map_from_camera.inv_mul(own.map_from_camera));
    let (columns, rows) = (other.outline.columns, other.outline.rows());
    let tiles = if theirs.luma.is_empty() { 0 } else { ours.depth.len() };
    (0..tiles).step_by(step).filter(|&tile| ours.depth[tile] != 0).filter_map(move |tile| {
        let point = own.outline.point(tile, f32::from(ours.depth[tile]) * DEPTH_UNIT);
        let point = other_from_own.transform_point3a(point);
        let at = other.outline.project(point) - 0.5;
        let (x, y) = (at.x as u16 as usize, at.y as u16 as usize);
        if !(point.z > 0.0 && at.min_element() >= 0.0) || x + 1 >= columns || y + 1 >= rows {
            return None;
        }
        let corners = [0, 1, columns, columns + 1].map(|offset| y * columns + x + offset);
        let (right, down) = (at.x - x as f32, at.y - y as f32);
        let blend = |[a, b, c, d]: [f32; 4]| (a + (b - a) * right) * (1.0 - down) + (c + (d - c) * right) * down;
        let (depths, [a, b, c, d]) =
            (corners.map(|i| f32::from(theirs.depth[i])), corners.map(|i| f32::from(theirs.luma[i])));
        let same = !depths.contains(&0.0) && (blend(depths) * DEPTH_UNIT - point.z).abs() < 0.02 + 0.02 * point.z;
        let contrast = a.max(b).max(c).max(d) - a.min(b).min(c).min(d);
        same.then(|| Match { tile, own: ours.luma[tile].into(), other: blend([a, b, c, d]), contrast })
    })
}

/// A tile's brightness in two keyframes.
struct Match {
    tile: usize,
    own: f32,
    other: f32,
    /// The range of the other's tiles round the place.
    contrast: f32,
}
