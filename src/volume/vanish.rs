//! Makes things that have left vanish: an older keyframe loses the pixels that newer ones see through.
//!
//! Outlines pick a few such witnesses cheaply; their full images then decide each pixel.

use super::grid::{RANGE, REACH, position};
use super::outline::Outline;
use crate::geometry::{Image, Pose, pose};
use crate::model::{DEPTH_UNIT, KeyframeId, View};
use glam::{Affine3A, Vec2, Vec3A};

/// Each costs a decoding whenever the older keyframe is fused. A person close by is covered by about three.
pub(super) const MAX_WITNESSES: usize = 4;
/// Tiles that a witness must newly see through: about a hand at a metre. Fewer are usually errors at edges.
const LEAST_TILES: usize = 4;
/// Pixels round a point's image that must all lie behind it, so that an error of pose does not eat into edges.
const SURROUND: usize = 2;

/// Metres by which a witness must see past a point at this depth: errors of pose, then three sigma of depth.
fn margin(depth: f32) -> f32 {
    0.04 + 0.008 * depth * depth
}

/// A keyframe as the search for witnesses sees it.
#[derive(Clone, Copy)]
pub(super) struct Sight<'a> {
    pub id: KeyframeId,
    pub map_from_camera: &'a Pose,
    pub outline: &'a Outline,
}

/// Whether two keyframes are near enough to have anything in view in common.
pub(crate) fn may_overlap(a: &Pose, b: &Pose) -> bool {
    let middle = |pose: &Pose| position(&(pose * Pose::translation(0.0, 0.0, f64::from(RANGE) / 2.0)));
    middle(a).distance(middle(b)) < f64::from(REACH) * 2.0 / 3.0
}

/// The tiles of `old` whose surface `new` sees through.
fn seen_through(old: Sight, new: Sight) -> Vec<u16> {
    if !may_overlap(old.map_from_camera, new.map_from_camera) {
        return Vec::new();
    }
    let new_from_old = pose::affine(&new.map_from_camera.inv_mul(old.map_from_camera));
    let gone = |&tile: &usize| {
        let [_, far] = old.outline.bounds(tile);
        let point = new_from_old.transform_point3a(old.outline.point(tile, far));
        let behind = |tile| new.outline.bounds(tile)[0] > point.z + margin(point.z.max(far));
        // Probes half a tile to each side as well, to stay clear of silhouettes.
        let aside = new.outline.point(1, point.z).x - new.outline.point(0, point.z).x;
        let probes = [(0.0, 0.0), (0.5, 0.5), (-0.5, 0.5), (0.5, -0.5), (-0.5, -0.5)];
        far > 0.0
            && far <= RANGE
            && probes
                .iter()
                .all(|&(x, y)| new.outline.tile_of(point + Vec3A::new(x, y, 0.0) * aside).is_some_and(behind))
    };
    (0..old.outline.len()).filter(gone).map(|tile| tile as u16).collect()
}

/// The newer keyframes that together see through the most of `old`, and all its tiles that any sees through, rising.
pub(super) fn witnesses<'a>(old: Sight, newer: impl Iterator<Item = Sight<'a>>) -> (Vec<(KeyframeId, Pose)>, Vec<u16>) {
    let mut claims: Vec<_> =
        newer.map(|new| (new, seen_through(old, new))).filter(|c| c.1.len() >= LEAST_TILES).collect();
    let mut doubted: Vec<u16> = claims.iter().flat_map(|(_, tiles)| tiles).copied().collect();
    doubted.sort_unstable();
    doubted.dedup();
    doubted.shrink_to_fit();
    let mut chosen = Vec::new();
    while chosen.len() < MAX_WITNESSES
        && let Some(best) = (0..claims.len()).max_by_key(|&i| claims[i].1.len())
        && claims[best].1.len() >= LEAST_TILES
    {
        let (witness, covered) = claims.remove(best);
        claims.iter_mut().for_each(|(_, tiles)| tiles.retain(|tile| covered.binary_search(tile).is_err()));
        chosen.push((witness.id, *witness.map_from_camera));
    }
    (chosen, doubted)
}

/// Whether `new` sees through enough of `old`, beyond the tiles already `doubted`, to choose its witnesses again.
pub(super) fn brings_news(old: Sight, doubted: &[u16], new: Sight) -> bool {
    seen_through(old, new).iter().filter(|tile| doubted.binary_search(tile).is_err()).count() >= LEAST_TILES
}

/// Zeroes the pixels of `depth`, which belongs to `old`, that `witness` sees through.
pub(super) fn erase(old: &View, depth: &mut Image<u16>, witness: &View, witness_from_old: &Affine3A) {
    let (width, height) = (witness.depth.width(), witness.depth.height());
    for y in 0..depth.height() {
        for (x, count) in depth.row_mut(y).iter_mut().enumerate().filter(|(_, count)| **count != 0) {
            let z = f32::from(*count) * DEPTH_UNIT;
            let point = witness_from_old.transform_point3(old.camera.unproject(Vec2::new(x as f32, y as f32), z));
            let corner = witness.camera.project(point) + (0.5 - SURROUND as f32);
            let (column, row) = (corner.x as u16 as usize, corner.y as u16 as usize);
            if !(point.z > 0.0 && corner.min_element() >= 0.0)
                || column + 2 * SURROUND >= width
                || row + 2 * SURROUND >= height
            {
                continue;
            }
            let beyond = ((point.z + margin(point.z.max(z))) / DEPTH_UNIT) as u16;
            let behind = |(dx, dy)| witness.depth.at(column + dx * SURROUND, row + dy * SURROUND) > beyond;
            if [(1, 1), (0, 0), (2, 0), (0, 2), (2, 2)].into_iter().all(behind) {
                *count = 0;
            }
        }
    }
}
