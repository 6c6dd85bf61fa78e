//! Finds the storeys: the heights at which there is much level surface that cameras have been above.

use crate::level::{PARALLEL, SAMPLED_KEYFRAMES};
use crate::{Level, Views};
use glam::{DVec3, IVec2, Vec3, Vec3Swizzles};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use std::ops::Range;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::pose;
use voxroam_core::model::KeyframeId;
use voxroam_volume::facets;

/// Metres. Level surface is counted once in each box of this size, however often it was seen.
const BOX: DVec3 = DVec3::new(0.4, 0.4, 0.1);
/// Metres within which heights belong to one level surface.
const SAME_HEIGHT: f64 = 0.12;
/// The floor is the lowest level surface with at least this share of the area of the largest, which may be a desk.
const FLOOR_SHARE: f64 = 0.15;
/// Metres from one floor to the next, at least. A platform or a landing is nearer to a floor than this.
const LOWEST_STOREY: f64 = 2.0;
/// A further storey needs this many boxes of floor, about 2 m², which this many keyframes mainly show.
/// The floor of a moving lift is at another height in each.
const LEAST_BOXES: usize = 12;
const LEAST_KEYFRAMES: usize = 2;
/// The fewest boxes by which the newest keyframe alone shows that the robot has reached another storey.
const LEAST_NEW_BOXES: usize = 4;
/// Metres. Heights with no wider gap between them may be one slope.
const WIDEST_GAP: f64 = 0.3;

/// One floor of a building, with all that is on it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Storey {
    /// The floor's height in metres, which is its z if the map is level.
    pub floor: f64,
    /// How many keyframes were made on it.
    pub keyframes: usize,
}

/// The storeys of one part of a map.
#[derive(Clone, Debug)]
pub struct Storeys {
    pub level: Level,
    /// From the lowest up. Empty if no floor was seen.
    pub list: Vec<Storey>,
}

impl Storeys {
    pub fn of(views: &Views) -> Result<Self> {
        LevelSurfaces::default().storeys(views, Level::of(views)?, None)
    }

    /// Refuses the number of a storey that is not there.
    pub fn get(&self, storey: usize) -> Result<Storey> {
        match (self.list.get(storey), self.list.len()) {
            (Some(found), _) => Ok(*found),
            (None, 0) => bail!("there is no storey {storey}: no floor was seen"),
            (None, 1) => bail!("there is no storey {storey}: the map has only storey 0"),
            (None, count) => bail!("there is no storey {storey}: the map has storeys 0 to {}", count - 1),
        }
    }

    /// The storey that a height of the level frame is in. The lowest has no bottom, and the highest no top.
    pub fn at(&self, height: f64) -> usize {
        self.list.partition_point(|storey| storey.floor < height).saturating_sub(1)
    }

    /// The keyframes that were made on a storey.
    pub fn views_on(&self, storey: usize, views: &Views) -> Views {
        views.only(|pose| self.at(self.level.place_of(pose).z) == storey)
    }
}

/// A sample of the level surface that each of some keyframes shows, in its camera's frame.
#[derive(Default)]
pub(crate) struct LevelSurfaces(BTreeMap<KeyframeId, Vec<Vec3>>);

impl LevelSurfaces {
    /// A floor that only `newest` has seen so far counts too. `level` must be the same in every call.
    pub(crate) fn storeys(&mut self, views: &Views, level: Level, newest: Option<KeyframeId>) -> Result<Storeys> {
        let mut chosen = sample(views, level);
        chosen.extend(newest);
        self.0.retain(|id, _| chosen.contains(id));
        let (mut surface, mut shown, mut shown_last) = (FxHashMap::default(), Vec::new(), None);
        for (id, map_from_camera) in views.poses.iter().filter(|(id, _)| chosen.contains(id)) {
            let turn = pose::affine(&(level.level_from_map() * map_from_camera)).matrix3;
            let place = |point: Vec3| level.place_of(map_from_camera) + (turn * point).as_dvec3();
            if !self.0.contains_key(id) {
                let mut boxes = FxHashSet::default();
                let facets = facets(&views.depth(*id)?).into_iter().flatten();
                let points = facets.filter(|facet| (turn * facet.normal).z > PARALLEL).map(|facet| facet.point);
                self.0.insert(*id, points.filter(|&point| boxes.insert((place(point) / BOX).as_ivec3())).collect());
            }
            // A pose beyond single precision gives no height at all.
            let points = self.0[id].iter().map(|&point| place(point)).filter(|point| point.is_finite());
            for point in points.clone() {
                surface.entry((point / BOX).floor().as_ivec3()).or_insert(point.z);
            }
            let heights = sorted(points.map(|point| point.z).collect());
            let main = densest(&heights).filter(|main| 2 * main.len() >= heights.len());
            shown.extend(main.map(middle));
            if Some(*id) == newest {
                shown_last = main.filter(|main| main.len() >= LEAST_NEW_BOXES).map(middle);
            }
        }
        let cameras = sorted(views.poses.iter().map(|(_, pose)| level.place_of(pose).z).collect());
        let surface: Vec<_> = surface.into_iter().map(|(number, height)| (number.xy(), height)).collect();
        let floors = floors(&surface, &shown, shown_last, &cameras);
        let mut storeys = Storeys { level, list: floors.iter().map(|&floor| Storey { floor, keyframes: 0 }).collect() };
        for camera in cameras.into_iter().filter(|_| !floors.is_empty()) {
            let storey = storeys.at(camera);
            storeys.list[storey].keyframes += 1;
        }
        Ok(storeys)
    }
}

/// Some keyframes from each metre of height. They are chosen by a hash, so that few change as the map grows.
fn sample(views: &Views, level: Level) -> FxHashSet<KeyframeId> {
    let rank =
        |&(id, ref pose): &(KeyframeId, _)| (level.place_of(pose).z.floor() as i64, id.0.wrapping_mul(0x9E37_79B1), id);
    let mut ranked: Vec<_> = views.poses.iter().map(rank).collect();
    ranked.sort_unstable();
    ranked.chunk_by(|a, b| a.0 == b.0).flat_map(|band| band.iter().take(SAMPLED_KEYFRAMES)).map(|r| r.2).collect()
}

/// `shown` are the heights of the surfaces that keyframes mainly show, and `cameras` the keyframes' own, rising.
fn floors(surface: &[(IVec2, f64)], shown: &[f64], shown_last: Option<f64>, cameras: &[f64]) -> Vec<f64> {
    let heights = sorted(surface.iter().map(|(_, height)| *height).collect());
    let is_still = |floor: f64| shown.iter().filter(|z| (*z - floor).abs() < SAME_HEIGHT).count() >= LEAST_KEYFRAMES;
    let (mut left, mut peaks) = (heights.clone(), Vec::new());
    while let Some((peak, boxes)) = densest(&left).map(|most| (middle(most), most.len())) {
        let is_floor = peaks.is_empty() || (boxes >= LEAST_BOXES && is_still(peak));
        left.retain(|height| (height - peak).abs() > if is_floor { LOWEST_STOREY } else { SAME_HEIGHT });
        peaks.extend(is_floor.then_some(peak));
    }
    peaks.extend(shown_last.filter(|last| peaks.iter().all(|peak| (last - peak).abs() > LOWEST_STOREY)));
    let (peaks, mut floors, mut below) = (sorted(peaks), Vec::new(), None);
    for (i, &peak) in peaks.iter().enumerate() {
        // A floor that was only looked down on is no storey, and nor is a ceiling's reflection.
        if peaks.get(i + 1).is_some_and(|&next| between(cameras, peak..next).is_empty()) {
            continue;
        }
        if !below.replace(peak).is_some_and(|below| is_one_slope(surface, &heights, below..peak)) {
            let lowest = floors.last().map_or(peak - LOWEST_STOREY, |floor: &f64| floor + LOWEST_STOREY);
            let uncovered = uncovered(surface, lowest.max(peak - LOWEST_STOREY)..peak + SAME_HEIGHT);
            floors.push(lowest_large(&uncovered).filter(|&floor| floors.is_empty() || is_still(floor)).unwrap_or(peak));
        }
    }
    floors
}

/// The rising heights of the top surface in each column, within a range. What a shiny floor shows lies under it.
fn uncovered(surface: &[(IVec2, f64)], range: Range<f64>) -> Vec<f64> {
    sorted(columns(surface, range).map(|[_, top]| top).collect())
}

/// The least and greatest height within a range, for each column that has any.
fn columns(surface: &[(IVec2, f64)], range: Range<f64>) -> impl Iterator<Item = [f64; 2]> {
    let mut columns = FxHashMap::default();
    for &(column, height) in surface.iter().filter(|(_, height)| range.contains(height)) {
        let [low, high] = columns.entry(column).or_insert([height; 2]);
        (*low, *high) = (height.min(*low), height.max(*high));
    }
    columns.into_values()
}

/// Whether the ground rises from one height to another without a break, and nowhere passes over itself.
fn is_one_slope(surface: &[(IVec2, f64)], heights: &[f64], rise: Range<f64>) -> bool {
    let rise = rise.start - SAME_HEIGHT..rise.end + SAME_HEIGHT;
    between(heights, rise.clone()).windows(2).all(|pair| pair[1] - pair[0] < WIDEST_GAP)
        && columns(surface, rise).all(|[low, high]| high - low < LOWEST_STOREY - SAME_HEIGHT)
}

fn sorted(mut heights: Vec<f64>) -> Vec<f64> {
    heights.sort_unstable_by(f64::total_cmp);
    heights
}

fn between(heights: &[f64], range: Range<f64>) -> &[f64] {
    let from = &heights[heights.partition_point(|height| *height < range.start)..];
    &from[..from.partition_point(|height| *height <= range.end)]
}

/// For each of some rising heights, those that make one level surface with it as the lowest.
fn surfaces(heights: &[f64]) -> impl Iterator<Item = &[f64]> {
    heights.iter().map(|&height| between(heights, height..height + SAME_HEIGHT))
}

fn densest(heights: &[f64]) -> Option<&[f64]> {
    surfaces(heights).max_by_key(|surface| surface.len())
}

fn middle(heights: &[f64]) -> f64 {
    heights[heights.len() / 2]
}

fn lowest_large(heights: &[f64]) -> Option<f64> {
    let least = FLOOR_SHARE * densest(heights)?.len() as f64;
    let lowest = surfaces(heights).find(|surface| surface.len() as f64 >= least)?[0];
    Some(middle(between(heights, lowest..lowest + 2.0 * SAME_HEIGHT)))
}
