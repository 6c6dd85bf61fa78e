//! Makes things that have left vanish: an older keyframe loses the surfaces that newer ones see through.
//!
//! Outlines give evidence tile by tile, and the verdict falls on whole patches. An error of pose, which only
//! nibbles at a patch's edge, then removes nothing; and a thing goes whole, though its foot was never seen again.
//!
//! A surface that something new has covered cannot be seen through. It leaves the mesh, where it would lie inside the
//! new thing and eat into it, but it stays an obstacle.

use super::facet::{Facet, facets};
use super::grid::{RANGE, REACH, position};
use super::outline::Outline;
use voxroam_core::geometry::{Image, Pose, pose};
use voxroam_core::model::{DEPTH_UNIT, KeyframeId, View};

/// Tiles that a keyframe must see through to count against an older one: about a hand at a metre.
const LEAST_TILES: usize = 4;
/// A patch goes if it is seen through on this many times more tiles than it is seen again,
const MAJORITY: usize = 2;
/// and on at least one in this many of all its tiles.
const QUORUM: usize = 8;
/// The cosine of 35°, within which a facet's normal joins a patch: loose enough for noise, tight enough for a crease.
const SAME_PATCH: f32 = 0.82;
/// The sine of 30°. A step to the next facet that leaves the patch's plane more steeply is a jump in depth.
const STEEPEST_STEP: f32 = 0.5;

/// Metres in front of a surface within which a new thing covers it. One that is further off is only in the way.
const COVERS_WITHIN: f32 = 0.5;

/// Metres by which a newer keyframe must see past a point at this depth: errors of pose, then three sigma of depth.
fn margin(depth: f32) -> f32 {
    0.04 + 0.008 * depth * depth
}

/// A keyframe as the search for contradicting keyframes sees it.
#[derive(Clone, Copy)]
pub(crate) struct PosedOutline<'a> {
    pub id: KeyframeId,
    pub map_from_camera: &'a Pose,
    pub outline: &'a Outline,
}

/// Metres between two cameras beyond which they cannot pass [`may_overlap`], with some to spare.
pub(crate) const OVERLAP_REACH: f64 = (RANGE + REACH * 2.0 / 3.0) as f64 + 0.1;

/// Whether two keyframes are near enough to have much in view in common.
pub(crate) fn may_overlap(a: &Pose, b: &Pose) -> bool {
    let middle = |pose: &Pose| position(&(pose * Pose::translation(0.0, 0.0, f64::from(RANGE) / 2.0)));
    middle(a).distance(middle(b)) < f64::from(REACH) * 2.0 / 3.0
}

/// What a newer keyframe sees of an older one's tile.
#[derive(Clone, Copy, PartialEq)]
enum Finding {
    SeenAgain,
    SeenThrough,
    /// There is a surface close in front of it, where the older keyframe saw none.
    Covered,
}

/// Whether all that a keyframe shows at a tile, and round it, lies beyond this depth.
fn is_beyond(outline: &Outline, tile: usize, depth: f32) -> bool {
    outline.around(tile).all(|tile| outline.bounds(tile)[0] > depth)
}

/// The tiles of `old` of which `new` has something to say.
fn compare(old: PosedOutline, new: PosedOutline) -> Vec<(usize, Finding)> {
    if !may_overlap(old.map_from_camera, new.map_from_camera) {
        return Vec::new();
    }
    let new_from_old = pose::affine(&new.map_from_camera.inv_mul(old.map_from_camera));
    let old_from_new = new_from_old.inverse();
    let judge = |(tile, ray): (usize, glam::Vec3A)| {
        let far = Some(old.outline.bounds(tile)[1]).filter(|far| *far > 0.0 && *far <= RANGE)?;
        let point = new_from_old.transform_point3a(ray * far);
        let (seen, margin) = (new.outline.tile_of(point)?, margin(point.z.max(far)));
        let [least, most] = new.outline.bounds(seen);
        if least > point.z + margin {
            is_beyond(new.outline, seen, point.z + margin).then_some((tile, Finding::SeenThrough))
        } else if most > point.z - margin {
            Some((tile, Finding::SeenAgain))
        } else if most > (point.z - COVERS_WITHIN).max(0.0) {
            let cover = old_from_new.transform_point3a(point * (most / point.z));
            is_beyond(old.outline, old.outline.tile_of(cover)?, cover.z).then_some((tile, Finding::Covered))
        } else {
            None
        }
    };
    old.outline.rays().enumerate().filter_map(judge).collect()
}

/// Whether `new` sees through or covers enough of `old`, beyond the tiles that were so already, to judge it again.
pub(crate) fn brings_news(old: PosedOutline, [doubted, covered]: [&[u16]; 2], new: PosedOutline) -> bool {
    let is_news = |(tile, found): &(usize, Finding)| match found {
        Finding::SeenAgain => false,
        Finding::SeenThrough => doubted.binary_search(&(*tile as u16)).is_err(),
        Finding::Covered => covered.binary_search(&(*tile as u16)).is_err(),
    };
    compare(old, new).into_iter().filter(is_news).count() >= LEAST_TILES
}

/// What newer keyframes say of one tile.
#[derive(Clone, Copy, Default)]
struct TileHistory {
    first_through: Option<KeyframeId>,
    last_through: Option<KeyframeId>,
    last_covered: Option<KeyframeId>,
    last_seen: Option<KeyframeId>,
}

impl TileHistory {
    fn is_gone(&self) -> bool {
        self.last_through > self.last_seen
    }
}

/// What newer keyframes say of an older one.
pub(crate) struct Evidence {
    /// Those that see through or cover some of it.
    pub contradicted_by: Vec<KeyframeId>,
    tiles: Vec<TileHistory>,
}

impl Evidence {
    /// `newer` comes oldest first.
    pub(crate) fn gather<'a>(old: PosedOutline, newer: impl Iterator<Item = PosedOutline<'a>>) -> Self {
        let mut evidence = Self { contradicted_by: Vec::new(), tiles: vec![TileHistory::default(); old.outline.len()] };
        for new in newer {
            let findings = compare(old, new);
            let counts = |kind| findings.iter().filter(|(_, found)| *found == kind).count() >= LEAST_TILES;
            let [sees_through, covers] = [Finding::SeenThrough, Finding::Covered].map(counts);
            if sees_through || covers {
                evidence.contradicted_by.push(new.id);
            }
            for (tile, found) in findings {
                let tile = &mut evidence.tiles[tile];
                match found {
                    Finding::SeenAgain => tile.last_seen = Some(new.id),
                    Finding::SeenThrough if sees_through => {
                        tile.first_through.get_or_insert(new.id);
                        tile.last_through = Some(new.id);
                    }
                    Finding::Covered if covers => tile.last_covered = Some(new.id),
                    Finding::SeenThrough | Finding::Covered => {}
                }
            }
        }
        evidence
    }

    /// The tiles that any contradicting keyframe sees through, rising.
    pub(crate) fn doubted(&self) -> Vec<u16> {
        self.tiles_where(|tile| tile.last_through.is_some())
    }

    /// The tiles that have been covered, and not seen since, rising.
    pub(crate) fn covered(&self) -> Vec<u16> {
        self.tiles_where(|tile| tile.last_covered > tile.last_seen)
    }

    fn tiles_where(&self, is_so: impl Fn(&TileHistory) -> bool) -> Vec<u16> {
        (0..).zip(&self.tiles).filter(|(_, tile)| is_so(tile)).map(|(tile, _)| tile).collect()
    }

    /// The tiles whose surface has left, rising.
    pub(crate) fn verdict(&self, view: &View, outline: &Outline) -> Vec<u16> {
        if !self.tiles.iter().any(TileHistory::is_gone) {
            return Vec::new();
        }
        let (facets, gone) = (facets(view), |tile: usize| self.tiles[tile].is_gone());
        let (mut left, mut taken) = (vec![false; outline.len()], vec![false; outline.len()]);
        for seed in (0..outline.len()).filter(|&tile| gone(tile)) {
            // The middle of a wide opening needs no patch: a door in a wall, or something rough.
            if outline.around(seed).all(gone) {
                outline.around(seed).for_each(|tile| left[tile] = true);
            }
            let patch = grow_patch(seed, &facets, outline, &mut taken);
            let mut times: Vec<_> = patch.iter().filter(|&&t| gone(t)).map(|&t| self.tiles[t].first_through).collect();
            times.sort_unstable();
            // Sightings from before the thing left are no argument that it is still there.
            let Some(departure) = times.get(times.len() / 2) else { continue };
            let seen_again =
                patch.iter().filter(|&&tile| !gone(tile) && self.tiles[tile].last_seen >= *departure).count();
            if times.len() >= LEAST_TILES.max(MAJORITY * seen_again).max(patch.len() / QUORUM) {
                patch.into_iter().for_each(|tile| left[tile] = true);
            }
        }
        let has_left = |&tile: &usize| left[tile] || gone(tile) && outline.around(tile).any(|next| left[next]);
        (0..outline.len()).filter(has_left).map(|tile| tile as u16).collect()
    }
}

/// The tiles not yet `taken` that make one roughly flat surface with `seed`.
fn grow_patch(seed: usize, facets: &[Option<Facet>], outline: &Outline, taken: &mut [bool]) -> Vec<usize> {
    let Some(first) = facets[seed].filter(|_| !std::mem::replace(&mut taken[seed], true)) else { return Vec::new() };
    let (mut patch, mut normals, mut done) = (vec![(seed, first)], first.normal, 0);
    while let Some(&(tile, here)) = patch.get(done) {
        for (next, facet) in outline.around(tile).filter_map(|next| Some((next, facets[next]?))) {
            let (normal, step) = (normals.normalize(), facet.point - here.point);
            if !taken[next]
                && facet.normal.dot(normal) > SAME_PATCH
                && step.normalize().dot(normal).abs() < STEEPEST_STEP
            {
                taken[next] = true;
                normals += facet.normal;
                patch.push((next, facet));
            }
        }
        done += 1;
    }
    patch.into_iter().map(|(tile, _)| tile).collect()
}

/// A keyframe's depth without what has left: the pixels of the `erased` tiles, and those beside them that lie at
/// about the same depth. The background in a tile on a silhouette stays.
pub(crate) fn erase(view: &View, erased: &[u16]) -> Image<u16> {
    let (outline, mut depth) = (Outline::of(&view.camera, &view.depth), view.depth.clone());
    let (edge, ..) = super::outline::tiling(depth.width(), depth.height());
    for tile in erased.iter().map(|&tile| usize::from(tile)).filter(|&tile| tile < outline.len()) {
        let [near, far] = outline.bounds(tile);
        // A slanted surface runs on as it does within the tile, and a side face turns away.
        let slack = far - near + 2.0 * edge as f32 * far / view.camera.fx;
        let same = ((near - slack) / DEPTH_UNIT) as u16..=((far + slack) / DEPTH_UNIT) as u16;
        let around =
            |at: usize, size: usize| (at * edge).saturating_sub(3 * edge / 2)..size.min(at * edge + 5 * edge / 2);
        let columns = around(tile % outline.columns, depth.width());
        for y in around(tile / outline.columns, depth.height()) {
            depth.row_mut(y)[columns.clone()]
                .iter_mut()
                .filter(|count| same.contains(count))
                .for_each(|count| *count = 0);
        }
    }
    depth
}
