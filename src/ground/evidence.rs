//! Gathers the patches that keyframes have seen in a tile, oldest keyframe first, and drops those that have left.

use crate::DriveLimits;
use crate::limits::ERROR_PER_METRE;
use crate::scan::Scan;
use crate::sight::{Beneath, Sight};
use crate::tile::{CELLS, Surface};
use glam::IVec2;

/// All four quarters of a cell. Its middle then lies on the patch, even at the edge of a drop.
pub(crate) const WHOLE: u8 = 15;
/// Metres. An upright surface is kept in slices of this height, each of which can leave by itself.
pub(crate) const SLICE: f32 = 0.1;
/// Metres for each count of a patch's range.
const RANGE_UNIT: f32 = 0.05;
/// Ground is given up when this many keyframes running have seen under it, where only false depth is likely.
const MOST_UNDERCUTS: u8 = 3;
/// Metres above the ground from which a ray passes well clear of it.
const CLEARANCE: f32 = 0.13;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    /// With a bit for each quarter of the cell in which it was seen from above.
    Level(u8),
    Upright,
    /// No surface: the ground beside this cell is at this height, and here the camera saw far below it.
    Drop,
}

/// A piece of surface in one cell. Its heights are in metres above the storey's floor.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patch {
    cell: u16,
    pub shape: Shape,
    /// The least from which it was seen.
    range: u8,
    undercuts: u8,
    pub low: f32,
    pub high: f32,
}

impl Patch {
    /// Only the cell's place within its tile is taken from `number`.
    pub fn new(number: u32, shape: Shape, [low, high]: [f32; 2], range: f32) -> Self {
        Self { cell: (number % CELLS as u32) as u16, shape, range: (range / RANGE_UNIT) as u8, undercuts: 0, low, high }
    }

    pub fn range(&self) -> f32 {
        f32::from(self.range) * RANGE_UNIT
    }

    pub fn is_whole(&self) -> bool {
        self.shape == Shape::Level(WHOLE)
    }

    /// Its height where it is nearest to the storey's floor.
    fn nearest_floor(&self) -> f32 {
        self.low.max(0.0).min(self.high)
    }

    /// Whether both are sightings of one surface.
    fn matches(&self, other: &Self, limits: &DriveLimits) -> bool {
        let (apart, range) = ((self.low - other.low).abs(), self.range().max(other.range()));
        match (self.shape, other.shape) {
            (Shape::Level(_), Shape::Level(_)) => apart < 0.6 * limits.max_step + 1.5 * ERROR_PER_METRE * range,
            (Shape::Upright, Shape::Upright) => (self.low / SLICE).floor() == (other.low / SLICE).floor(),
            (Shape::Drop, Shape::Drop) => apart < SLICE,
            _ => false,
        }
    }

    fn absorb(&mut self, new: &Self) {
        if let (Shape::Level(old_quarters), Shape::Level(new_quarters)) = (self.shape, new.shape) {
            // The inverse of a stereo camera's variance. A part of a cell may be the foot of something.
            let weight = |patch: &Self| (if patch.is_whole() { 1.0 } else { 0.1 }) / (1.0 + patch.range().powi(4));
            self.low += (new.low - self.low) * weight(new) / (weight(new) + weight(self));
            (self.high, self.shape) = (self.low, Shape::Level(old_quarters | new_quarters));
        } else {
            (self.low, self.high) = (self.low.min(new.low), self.high.max(new.high));
        }
        self.range = self.range.min(new.range);
        if new.is_whole() {
            self.undercuts = 0;
        }
    }
}

fn nearest_floor<'a>(patches: impl Iterator<Item = &'a Patch>) -> Option<f32> {
    patches.map(Patch::nearest_floor).min_by(|a, b| a.abs().total_cmp(&b.abs()))
}

/// Splits off the first patches, as far as they are in this cell.
fn take_cell<'a>(patches: &mut &'a [Patch], cell: u16) -> &'a [Patch] {
    patches.split_off(..patches.iter().take_while(|patch| patch.cell == cell).count()).unwrap_or_default()
}

/// The patches of a tile, by cell.
#[derive(Default)]
pub(crate) struct Evidence(Vec<Patch>);

impl Evidence {
    pub fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<Patch>()
    }

    /// Takes in a keyframe that is newer than all so far. `news` are its patches in this tile.
    pub fn add(&mut self, tile: IVec2, scan: &Scan, mut news: &[Patch], limits: &DriveLimits) {
        let (mut olds, mut all) = (&self.0[..], Vec::with_capacity(self.0.len() + news.len()));
        while let Some(cell) = [olds, news].iter().filter_map(|patches| Some(patches.first()?.cell)).min() {
            let (old, new) = (take_cell(&mut olds, cell), take_cell(&mut news, cell));
            let ground = nearest_floor(old.iter().chain(new).filter(|patch| patch.is_whole()));
            let ground_now = nearest_floor(new.iter().filter(|patch| patch.is_whole()));
            let start = all.len();
            all.extend(old.iter().filter_map(|patch| match patch.shape {
                Shape::Drop => Some(*patch),
                Shape::Level(WHOLE) if Some(patch.high) == ground => weigh_ground(*patch, tile, scan, limits),
                _ => (!has_left(patch, tile, scan, ground_now, limits)).then_some(*patch),
            }));
            for patch in new {
                let matching = all[start..].iter_mut().filter(|old| old.matches(patch, limits));
                match matching.min_by(|a, b| (a.low - patch.low).abs().total_cmp(&(b.low - patch.low).abs())) {
                    Some(old) => old.absorb(patch),
                    None => all.push(*patch),
                }
            }
        }
        all.shrink_to_fit();
        self.0 = all;
    }

    /// Each cell in which anything was seen, with what that amounts to and its height.
    pub fn surfaces(&self, limits: &DriveLimits) -> impl Iterator<Item = (usize, Surface, f32)> {
        self.0.chunk_by(|a, b| a.cell == b.cell).map(|patches| {
            let (surface, height) = surface_of(patches, limits);
            (patches[0].cell.into(), surface, height)
        })
    }
}

/// A wire vanishes with distance, and a floor mirrors more. So a view from much farther away says nothing of either.
fn is_near_enough(patch: &Patch, range: f32) -> bool {
    range < 2.0 * patch.range() + 0.6
}

/// The ground as it is after a newer keyframe. None if a hole has opened there.
fn weigh_ground(mut patch: Patch, tile: IVec2, scan: &Scan, limits: &DriveLimits) -> Option<Patch> {
    let place = scan.place(tile, patch.cell, patch.high);
    let range = place.distance(scan.camera());
    let step = limits.sure_step(range + patch.range());
    match scan.beneath(place, step) {
        Beneath::Hole => return None,
        Beneath::Nothing if scan.is_before_rim(place, step) => return None,
        Beneath::Undercut if is_near_enough(&patch, range) => patch.undercuts += 1,
        _ => {}
    }
    (patch.undercuts < MOST_UNDERCUTS).then_some(patch)
}

/// Whether a newer keyframe sees past a patch. `ground` is the height of bare ground that it shows in the same cell.
fn has_left(patch: &Patch, tile: IVec2, scan: &Scan, ground: Option<f32>, limits: &DriveLimits) -> bool {
    // A ray past the foot of a thing ends just behind it. But bare ground shows that nothing stands there.
    let clear = ground.filter(|ground| patch.high > ground + limits.max_step).map_or(f32::MIN, |z| z + CLEARANCE);
    let [low, high] = [patch.low, patch.high].map(|height| height.max(clear));
    let middle = scan.place(tile, patch.cell, (low + high) / 2.0);
    is_near_enough(patch, middle.distance(scan.camera())) && scan.sees_past(middle, (high - low) / 2.0 + 0.01)
}

fn surface_of(patches: &[Patch], limits: &DriveLimits) -> (Surface, f32) {
    let solids = || patches.iter().filter(|patch| patch.shape != Shape::Drop);
    let wholes = || patches.iter().filter(|patch| patch.is_whole());
    let is_blocked = |ground: f32| {
        solids()
            .any(|patch| patch.high > ground + limits.sure_step(patch.range()) && patch.low < ground + limits.headroom)
    };
    let is_face_below = |patch: &Patch, top: f32| {
        patch.shape == Shape::Upright
            && patch.high > top - 2.0 * SLICE
            && patch.low < top - limits.sure_step(patch.range())
    };
    let base = nearest_floor(solids());
    // Of two surfaces with no headroom between them, only the upper can be driven on. The lower may be false depth.
    let top = |lowest: f32| wholes().map(|patch| patch.high).filter(|z| *z < lowest + limits.headroom).reduce(f32::max);
    let ground = nearest_floor(wholes()).and_then(top).filter(|z| base.is_some_and(|base| z - base < limits.headroom));
    let edge = nearest_floor(patches.iter().filter(|patch| patch.shape == Shape::Drop));
    match (ground, base, edge) {
        (Some(ground), ..) => (if is_blocked(ground) { Surface::Obstacle } else { Surface::Ground }, ground),
        (None, base, Some(edge)) if base.is_none_or(|base| edge.abs() < base.abs() + SLICE) => (Surface::Brink, edge),
        (None, Some(base), _) if is_blocked(base) => (Surface::Obstacle, base),
        (None, Some(base), _) if solids().any(|patch| is_face_below(patch, base)) => (Surface::Brink, base),
        (None, Some(base), _) => (Surface::Partial, base),
        (None, None, _) => (Surface::Unseen, 0.0),
    }
}
