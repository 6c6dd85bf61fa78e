//! Finds the keyframes that those of a later visit have replaced.

use super::rewrite::{Heirs, relative};
use super::{Edges, MapReader, MapState};
use glam::{IVec3, Vec2, Vec3};
use rustc_hash::{FxHashMap, FxHashSet};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Camera, Image, pose};
use voxroam_core::model::{DEPTH_UNIT, EdgeKind, KeyframeId, View};

/// Seconds between keyframes of one session that make them two visits.
const NEXT_VISIT: f64 = 10.0;
/// An heir is within this many metres and radians, so that the place can still be recognised from there.
const HEIR_SHIFT: f64 = 0.7;
const HEIR_TURN: f64 = 0.6;
/// And within this many edges. Two keyframes that only seem near, across a loop that is still open, must not merge.
const HEIR_HOPS: usize = 6;
/// Metres within which later keyframes count towards replacing one, and the most that do.
const NEARBY: f64 = 1.5;
const MOST_NEARBY: usize = 24;
/// The share of a keyframe's depth that they must have in view.
const COVERED: f32 = 0.95;
/// They count from up to this many times as far, plus so many metres.
const FARTHER: (f32, f32) = (1.3, 0.5);
/// Samples along the longer side of an image.
const SAMPLES: usize = 40;

/// For each keyframe, the nearest that were made on later visits.
pub(crate) struct Successors(Vec<(KeyframeId, Vec<KeyframeId>)>);

impl Successors {
    /// Of the keyframes that may have an heir, by their poses alone.
    pub(crate) fn of(state: &MapState) -> Self {
        let cell = |id: &KeyframeId| {
            let place = state.keyframes[id].placement.part_from_camera.translation.vector / NEARBY;
            IVec3::from_array(place.map(|x| x.floor().clamp(-1e9, 1e9) as i32).into())
        };
        let (mut cells, mut found) = (FxHashMap::<IVec3, Vec<KeyframeId>>::default(), Vec::new());
        for (id, own) in state.keyframes.iter().rev() {
            let is_later = |other: &&KeyframeId| {
                let other = &state.keyframes[*other];
                other.session > own.session || other.time.since(own.time).abs() > NEXT_VISIT
            };
            let around = (0..27).filter_map(|i| cells.get(&(cell(id) + IVec3::new(i % 3, i / 3 % 3, i / 9) - 1)));
            let near: Vec<_> = around
                .flatten()
                .filter(is_later)
                .filter(|other| gap(state, *id, **other).0 < NEARBY)
                .copied()
                .collect();
            if near.iter().any(|other| may_inherit(state, *id, *other)) {
                found.push((*id, near));
            }
            cells.entry(cell(id)).or_default().push(*id);
        }
        Self(found)
    }

    /// The most keyframes that can be retired.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Goes from the newest keyframe to the oldest, so that only those which stay replace others.
    /// It ends early if `go_on` says no.
    pub(crate) fn heirs(self, map: &MapReader, go_on: &mut dyn FnMut() -> bool) -> Result<Heirs> {
        let (state, archive, links) = (map.state(), map.archive(), Links::of(&Edges::of(map)?));
        let (mut heirs, mut thumbnails) = (Heirs::new(), FxHashMap::default());
        for (id, mut near) in self.0.into_iter().take_while(|_| go_on()) {
            near.retain(|other| !heirs.contains_key(other));
            let unlikeness = |other: &KeyframeId| {
                let (shift, turn) = gap(state, id, *other);
                shift / HEIR_SHIFT + turn / HEIR_TURN
            };
            near.sort_by(|a, b| unlikeness(a).total_cmp(&unlikeness(b)).then(b.cmp(a)));
            near.truncate(MOST_NEARBY);
            for id in near.iter().chain([&id]) {
                if !thumbnails.contains_key(id) {
                    thumbnails.insert(*id, Thumbnail::of(&archive.load(*id)?.view));
                }
            }
            near.retain(|other| thumbnails[other].has_colour || !thumbnails[&id].has_colour);
            let linked = links.within_reach(id, &heirs);
            let heir = near.iter().find(|other| may_inherit(state, id, **other) && linked(**other));
            let views: Vec<_> = near
                .iter()
                .filter_map(|other| Some((&thumbnails[other], pose::affine(&relative(state, *other, id)?))))
                .collect();
            let points: Vec<Vec3> = thumbnails[&id].points().collect();
            let is_covered = |point: &&Vec3| {
                views.iter().any(|(view, from_own)| view.covers(from_own.transform_point3(**point), point.z))
            };
            let covered = points.iter().filter(is_covered).count();
            // A keyframe without depth holds landmarks, of which nothing here tells whether they are seen again.
            if let Some(heir) = heir.filter(|_| covered > 0 && covered as f32 >= COVERED * points.len() as f32) {
                heirs.insert(id, *heir);
                thumbnails.remove(&id);
            }
        }
        Ok(heirs)
    }
}

/// The metres and radians between two keyframes. Infinite across parts.
fn gap(state: &MapState, a: KeyframeId, b: KeyframeId) -> (f64, f64) {
    relative(state, a, b)
        .map_or((f64::INFINITY, f64::INFINITY), |way| (way.translation.vector.norm(), way.rotation.angle()))
}

fn may_inherit(state: &MapState, old: KeyframeId, new: KeyframeId) -> bool {
    let (shift, turn) = gap(state, old, new);
    shift < HEIR_SHIFT && turn < HEIR_TURN
}

/// Which keyframes have seen one place, and which have poses that the user gave.
#[derive(Default)]
struct Links {
    neighbours: FxHashMap<KeyframeId, Vec<KeyframeId>>,
    given: FxHashSet<KeyframeId>,
}

impl Links {
    fn of(edges: &Edges) -> Self {
        let mut links = Self::default();
        for (edge, [a, b]) in edges.iter().flat_map(|e| [(e, [e.target, e.source]), (e, [e.source, e.target])]) {
            if edge.kind == EdgeKind::Given {
                links.given.insert(a);
            } else if edge.kind != EdgeKind::Plane && edge.constraint.has_points() {
                links.neighbours.entry(a).or_default().push(b);
            }
        }
        links
    }

    /// Tells whether another keyframe is within [`HEIR_HOPS`] of this one. A retired keyframe is where its heir is.
    fn within_reach(&self, id: KeyframeId, heirs: &Heirs) -> impl Fn(KeyframeId) -> bool + use<'_> {
        let (mut reached, mut front) = (FxHashSet::from_iter([id]), vec![id]);
        for _ in 0..HEIR_HOPS {
            let next = front.iter().filter_map(|id| self.neighbours.get(id)).flatten();
            front = next.flat_map(|id| [*id, *heirs.get(id).unwrap_or(id)]).filter(|id| reached.insert(*id)).collect();
        }
        move |other| reached.contains(&other) || (self.given.contains(&id) && self.given.contains(&other))
    }
}

struct Thumbnail {
    camera: Camera,
    /// The least depth in each square of pixels, or zero.
    depth: Image<u16>,
    has_colour: bool,
}

impl Thumbnail {
    fn of(View { camera, depth, luma, .. }: &View) -> Self {
        let edge = depth.width().max(depth.height()).div_ceil(SAMPLES).max(1);
        let nearest = |x: usize, y: usize| {
            let square = (y * edge..(y + 1) * edge).flat_map(|y| &depth.row(y)[x * edge..(x + 1) * edge]);
            square.copied().filter(|count| *count != 0).min().unwrap_or(0)
        };
        let depth = Image::from_fn(depth.width() / edge, depth.height() / edge, nearest);
        Self { camera: camera.scaled(1.0 / edge as f32), depth, has_colour: !luma.is_empty() }
    }

    fn points(&self) -> impl Iterator<Item = Vec3> {
        let pixel = |i: usize| Vec2::new((i % self.depth.width()) as f32, (i / self.depth.width()) as f32);
        let read = self.depth.pixels().iter().enumerate().filter(|(_, count)| **count != 0);
        read.map(move |(i, count)| self.camera.unproject(pixel(i), f32::from(*count) * DEPTH_UNIT))
    }

    /// Whether it has a reading towards a point that was seen at this depth: the same, or what is there now instead.
    fn covers(&self, point: Vec3, seen_at: f32) -> bool {
        let at = self.camera.project(point) + 0.5;
        let is_inside =
            at.min_element() >= 0.0 && at.x < self.depth.width() as f32 && at.y < self.depth.height() as f32;
        (0.0..FARTHER.0 * seen_at + FARTHER.1).contains(&point.z)
            && is_inside
            && self.depth.at(at.x as usize, at.y as usize) != 0
    }
}
