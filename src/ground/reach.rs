//! Finds the passable ground that is connected to where the robot has been.
//!
//! A camera never sees the ground under itself, and one that is carried or flown passes over tables too. So the
//! flood starts from the ground round each camera, but only from that at the lowest of its common heights.

use crate::tile::{Flags, SIDE, Tiles, has, locate, set};
use glam::{DVec2, DVec3, IVec2, Vec3Swizzles};
use rustc_hash::FxHashMap;

/// The directions in which ground is looked for round a camera, and how many metres of unseen ground may come first.
const DIRECTIONS: u8 = 16;
const BLIND_RANGE: f64 = 3.0;
/// Passable cells in a row that are more than a speck.
const LEAST_RUN: usize = 4;
/// Metres within which starts are at one height.
const SAME_HEIGHT: f32 = 0.06;
/// A height is common if it has one in this many of the starts that the commonest has.
const COMMON: usize = 4;
/// Metres. A camera whose height above the ground varies by less is on wheels.
const STEADY: f32 = 0.03;

struct Start {
    cell: IVec2,
    height: f32,
    /// Metres up to the camera.
    below_camera: f32,
}

/// The reached cells of each tile. `cameras` are in the grid's frame. With `at_floor`, the robot is known to have been
/// at the height of the storey's floor.
pub(crate) fn flood(tiles: &Tiles, cameras: &[DVec3], cell: f32, at_floor: bool) -> FxHashMap<IVec2, Flags> {
    let starts: Vec<Start> = cameras.iter().flat_map(|&camera| starts_round(tiles, camera, cell.into())).collect();
    let (mut reached, mut waiting) = (FxHashMap::<IVec2, Flags>::default(), Vec::new());
    for start in on_the_ground(&starts, at_floor) {
        let (tile, cell) = locate(start.cell);
        set(reached.entry(tile).or_default(), cell);
    }
    waiting.extend(reached.keys());
    while let Some(number) = waiting.pop() {
        let own = fill(reached[&number], &tiles[&number].passable);
        reached.insert(number, own);
        for way in [IVec2::X, IVec2::NEG_X, IVec2::Y, IVec2::NEG_Y] {
            let Some(next) = tiles.get(&(number + way)) else { continue };
            let (flags, mut has_grown) = (reached.entry(number + way).or_default(), false);
            for ((row, entered), passable) in flags.iter_mut().zip(across(&own, way)).zip(next.passable) {
                has_grown |= entered & passable & !*row != 0;
                *row |= entered & passable;
            }
            waiting.extend(has_grown.then_some(number + way));
        }
    }
    reached
}

/// The first passable ground in each direction from a camera, unless something blocks the way to it.
fn starts_round(tiles: &Tiles, camera: DVec3, edge: f64) -> impl Iterator<Item = Start> {
    (0..DIRECTIONS).filter_map(move |direction| {
        let way = DVec2::from_angle(std::f64::consts::TAU * f64::from(direction) / f64::from(DIRECTIONS));
        let mut run = 0;
        for step in 0..(BLIND_RANGE / edge) as i32 {
            let cell = (camera.xy() / edge + way * f64::from(step)).floor().as_ivec2();
            let (number, within) = locate(cell);
            let tile = tiles.get(&number);
            if tile.is_some_and(|tile| has(&tile.blocked, within)) {
                return None;
            }
            let height = tile.filter(|tile| has(&tile.passable, within)).map(|tile| tile.height(within));
            run = if height.is_some() { run + 1 } else { 0 };
            if let Some(height) = height.filter(|_| run == LEAST_RUN) {
                return Some(Start { cell, height, below_camera: camera.z as f32 - height });
            }
        }
        None
    })
}

/// Those that are not on a table or in a pit.
fn on_the_ground(starts: &[Start], at_floor: bool) -> impl Iterator<Item = &Start> {
    let mut heights: Vec<f32> = starts.iter().map(|start| start.height).collect();
    heights.sort_unstable_by(f32::total_cmp);
    let run = |i: usize| &heights[i..heights.partition_point(|height| *height <= heights[i] + SAME_HEIGHT)];
    let most = (0..heights.len()).map(|i| run(i).len()).max().unwrap_or(0);
    let common = (0..heights.len()).map(run).find(|run| COMMON * run.len() >= most);
    let ground = common.filter(|_| !at_floor).map_or(0.0, |run| run[run.len() / 2]);
    let is_on_ground = move |start: &Start| (start.height - ground).abs() <= SAME_HEIGHT;
    // A camera on wheels keeps its height, which tells the ground on a hill, or where the map has drifted.
    let mut drops: Vec<f32> = starts.iter().filter(|s| is_on_ground(s)).map(|start| start.below_camera).collect();
    drops.sort_unstable_by(f32::total_cmp);
    let decile = |tenths: usize| drops.get(drops.len() * tenths / 10).copied().unwrap_or(f32::NAN);
    let mounted_at = (decile(9) - decile(1) < STEADY).then(|| decile(5));
    starts.iter().filter(move |start| {
        is_on_ground(start) || mounted_at.is_some_and(|height| (start.below_camera - height).abs() < STEADY)
    })
}

/// Spreads through the passable cells of one tile, from side to side and not by corners.
fn fill(mut reached: Flags, passable: &Flags) -> Flags {
    loop {
        let before = reached;
        for y in (0..reached.len()).chain((0..reached.len()).rev()) {
            let beside = [y.wrapping_sub(1), y + 1].map(|y| reached.get(y).copied().unwrap_or(0));
            let (mut row, mut last) = ((reached[y] | beside[0] | beside[1]) & passable[y], 0);
            while row != std::mem::replace(&mut last, row) {
                row |= (row << 1 | row >> 1) & passable[y];
            }
            reached[y] = row;
        }
        if reached == before {
            return reached;
        }
    }
}

/// The cells of the next tile that touch those of this one.
fn across(flags: &Flags, way: IVec2) -> Flags {
    let last = SIDE as usize - 1;
    std::array::from_fn(|y| match (way.x, way.y) {
        (1, _) => flags[y] >> last,
        (-1, _) => flags[y] << last,
        (_, 1) if y == 0 => flags[last],
        (_, -1) if y == last => flags[0],
        _ => 0,
    })
}
