//! The drivable grid of one storey, which follows the keyframes as they come and move.
//!
//! A tile is a function of the keyframes that show it, taken in order. A new keyframe is added to the evidence of its
//! tiles. A tile is made again from the log if one of its keyframes has moved, or if its evidence was let go for lack
//! of memory. So the grid does not depend on the memory given.

use crate::evidence::Evidence;
use crate::scan::{REACH, Scan};
use crate::tile::{self, SIDE, Tile, Tiles};
use crate::{DriveLimits, Level, Views, reach};
use glam::{DVec2, DVec3, IVec2, Vec3Swizzles};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{BodyMask, KeyframeId};
use voxroam_obstacles::Occupancy;
use voxroam_volume::position;

/// Metres. The usual edge of a cell, to which the measures of slope and step are suited.
pub const CELL: f32 = 0.05;
/// Metres by which a keyframe moves a point at [`LEVER`] before its tiles are made again, and before they are also
/// hidden until then.
const MOVED: f64 = 0.02;
const MISPLACED: f64 = 0.1;
const LEVER: f64 = 3.0;
/// Metres from the origin, and from the floor, beyond which a cell or its height has no number.
const FURTHEST: DVec3 = DVec3::new(1.5e7, 1.5e7, 55.0);
/// Tiles that are made again together, at most: about what one keyframe shows, twice over.
const BATCH: usize = 49;
/// One keyframe's depth, points and patches, and the sample of level surfaces.
pub(crate) const WORKING_BYTES: usize = 3 << 20;
/// A tile and a keyframe, with their places in the tables.
pub(crate) const TILE_BYTES: usize = size_of::<Tile>() + 500;
pub(crate) const KEYFRAME_BYTES: usize = 700;

/// What it takes to keep a tile up to date.
#[derive(Default)]
struct Upkeep {
    /// None once it has been let go.
    evidence: Option<Evidence>,
    newest: Option<KeyframeId>,
    /// The number of the scan that last added to it.
    used: usize,
    state: State,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    #[default]
    Current,
    /// To be made again, and good enough until then.
    Stale,
    /// To be made again, and hidden until then.
    Wrong,
}

/// A keyframe that the grid has taken in.
struct Scanned {
    map_from_camera: Pose,
    tiles: Vec<IVec2>,
}

/// The grid's frame is the level frame, with its origin at the height of the storey's floor.
pub struct Terrain {
    grid_from_map: Pose,
    cell: f32,
    limits: DriveLimits,
    is_floor_given: bool,
    body: BodyMask,
    /// The first and last tile that are kept.
    window: [IVec2; 2],
    memory: usize,
    scanned: BTreeMap<KeyframeId, Scanned>,
    upkeep: FxHashMap<IVec2, Upkeep>,
    pub(crate) tiles: Tiles,
    /// The tiles whose surfaces have changed since the verdicts were given.
    changed: FxHashSet<IVec2>,
    /// How many keyframes have been read so far.
    pub(crate) scans: usize,
}

impl Terrain {
    /// The whole grid of some keyframes, within `memory` bytes. `floor` is a z of the level frame, and the robot is
    /// taken to have been on it if it `is_given`. `cell` should be within half of [`CELL`].
    pub fn of(
        views: &Views,
        (level, floor, is_given): (Level, f64, bool),
        cell: f32,
        limits: DriveLimits,
        memory: usize,
    ) -> Result<Self> {
        let mut terrain = Self { is_floor_given: is_given, memory, ..Self::new(level, floor, cell, limits) };
        terrain.update(views, DVec2::ZERO, usize::MAX)?;
        Ok(terrain)
    }

    pub(crate) fn new(level: Level, floor: f64, cell: f32, limits: DriveLimits) -> Self {
        Self {
            grid_from_map: Pose::translation(0.0, 0.0, -floor) * level.level_from_map(),
            cell,
            limits,
            is_floor_given: false,
            body: BodyMask::default(),
            window: [IVec2::MIN, IVec2::MAX],
            memory: usize::MAX,
            scanned: BTreeMap::new(),
            upkeep: FxHashMap::default(),
            tiles: Tiles::default(),
            changed: FxHashSet::default(),
            scans: 0,
        }
    }

    /// The first cell and the size of a box round all that is known. None if nothing is.
    pub fn bounds(&self) -> Option<(IVec2, IVec2)> {
        let known = self.tiles.iter().filter(|(_, tile)| tile.verdicts(0).any(|v| v != Occupancy::Unknown));
        let [low, high] = known.map(|(number, _)| [*number; 2]).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])?;
        Some((low * SIDE, (high - low + 1) * SIDE))
    }

    /// Fills in the verdicts on a run of cells along x.
    pub fn row(&self, mut cell: IVec2, mut row: &mut [Occupancy]) {
        while !row.is_empty() {
            let ((number, within), run) = (tile::locate(cell), (SIDE - cell.x.rem_euclid(SIDE)) as usize);
            let own;
            (own, row) = row.split_at_mut(run.min(row.len()));
            match self.tiles.get(&number) {
                Some(tile) => own.iter_mut().zip(tile.verdicts(within)).for_each(|(out, verdict)| *out = verdict),
                None => own.fill(Occupancy::Unknown),
            }
            cell.x += run as i32;
        }
    }

    pub(crate) fn grid_from_map(&self) -> &Pose {
        &self.grid_from_map
    }

    pub(crate) fn tile_at(&self, place: DVec2) -> IVec2 {
        (place.clamp(-FURTHEST.xy(), FURTHEST.xy()) / self.tile_edge()).floor().as_ivec2()
    }

    fn tile_edge(&self) -> f64 {
        f64::from(self.cell) * f64::from(SIDE)
    }

    pub(crate) fn bytes(&self) -> usize {
        let evidence: usize = self.upkeep.values().filter_map(|tile| tile.evidence.as_ref()).map(Evidence::bytes).sum();
        WORKING_BYTES + self.tiles.len() * TILE_BYTES + self.scanned.len() * KEYFRAME_BYTES + evidence
    }

    /// From now on, keeps only the tiles from a first to a last, and within so many bytes.
    pub(crate) fn confine(&mut self, window: [IVec2; 2], memory: usize) {
        self.memory = memory;
        if std::mem::replace(&mut self.window, window) == window {
            return;
        }
        self.keep_tiles(|tile| is_within(tile, window));
        let shown = self.scanned.values().flat_map(|scanned| &scanned.tiles);
        let missing: FxHashSet<IVec2> = shown.filter(|tile| !self.tiles.contains_key(tile)).copied().collect();
        self.mark(&Vec::from_iter(missing), State::Wrong);
    }

    /// Catches up with the keyframes, nearest to `near` first, reading about `budget` of them. Returns whether that
    /// was enough. If not, what may be wrong is unknown for now.
    pub(crate) fn update(&mut self, views: &Views, near: DVec2, budget: usize) -> Result<bool> {
        let reach = (f64::from(REACH) / self.tile_edge()).ceil() as i32;
        let views = &views.only(|pose| {
            let (place, [low, high]) = (self.place_of(pose), self.window);
            let seen = [low.saturating_sub(IVec2::splat(reach)), high.saturating_add(IVec2::splat(reach))];
            place.abs().cmplt(FURTHEST).all() && is_within(self.tile_at(place.xy()), seen)
        });
        self.note_moves(views);
        let (end, mut waiting) = (self.scans.saturating_add(budget), views.poses.clone());
        waiting.retain(|(id, _)| !self.scanned.contains_key(id));
        let distance = |(_, pose): &(KeyframeId, Pose)| self.place_of(pose).xy().distance(near);
        waiting.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        let later = waiting.split_off((budget - budget / 4).min(waiting.len()));
        waiting.sort_unstable_by_key(|(id, _)| *id);
        for (id, map_from_camera) in &waiting {
            self.add(views, *id, map_from_camera)?;
        }
        // A keyframe that has not been read may show an obstacle anywhere in its reach.
        let unread: FxHashSet<IVec2> = later.iter().map(|(_, pose)| self.tile_at(self.place_of(pose).xy())).collect();
        let is_unread = |tile: IVec2| unread.iter().any(|camera| (tile - *camera).abs().max_element() <= reach);
        let near = self.tile_at(near);
        while self.scans < end && self.remake(views, near, is_unread)? {}
        for (number, tile) in &mut self.tiles {
            let is_hidden = self.upkeep[number].state == State::Wrong || is_unread(*number);
            if std::mem::replace(&mut tile.is_hidden, is_hidden) != is_hidden {
                self.changed.insert(*number);
            }
        }
        self.judge(views);
        Ok(later.is_empty() && self.upkeep.values().all(|tile| tile.state == State::Current))
    }

    fn place_of(&self, map_from_camera: &Pose) -> DVec3 {
        position(&(self.grid_from_map * map_from_camera))
    }

    fn mark(&mut self, tiles: &[IVec2], state: State) {
        for &number in tiles.iter().filter(|tile| is_within(**tile, self.window)) {
            self.tiles.entry(number).or_default();
            let tile = self.upkeep.entry(number).or_default();
            (tile.state, tile.evidence) = (tile.state.max(state), None);
        }
    }

    fn note_moves(&mut self, views: &Views) {
        let is_body_new = std::mem::replace(&mut self.body, views.body) != views.body;
        let (count, mut scanned) = (self.scanned.len(), std::mem::take(&mut self.scanned));
        scanned.retain(|id, Scanned { map_from_camera: then, tiles }| {
            let now = views.pose(*id).filter(|now| pose::displacement(then, now, LEVER) <= MISPLACED);
            match now {
                None => self.mark(tiles, State::Wrong),
                Some(now) if is_body_new || pose::displacement(then, now, LEVER) > MOVED => {
                    self.mark(tiles, State::Stale);
                    *then = *now;
                }
                Some(_) => {}
            }
            now.is_some()
        });
        self.scanned = scanned;
        if self.scanned.len() < count {
            // A tile that has lost all its keyframes starts afresh, and need not be made twice.
            let shown: FxHashSet<IVec2> = self.scanned.values().flat_map(|scanned| &scanned.tiles).copied().collect();
            self.keep_tiles(|tile| shown.contains(&tile));
        }
    }

    fn keep_tiles(&mut self, keep: impl Fn(IVec2) -> bool) {
        self.changed.extend(self.tiles.keys().filter(|tile| !keep(**tile)));
        self.tiles.retain(|tile, _| keep(*tile));
        self.upkeep.retain(|tile, _| keep(*tile));
    }

    fn scan(&mut self, views: &Views, id: KeyframeId, map_from_camera: &Pose) -> Result<Scan> {
        self.scans += 1;
        Ok(Scan::new(views.depth(id)?, &(self.grid_from_map * map_from_camera), self.cell, &self.limits))
    }

    fn add(&mut self, views: &Views, id: KeyframeId, map_from_camera: &Pose) -> Result<()> {
        let scan = self.scan(views, id, map_from_camera)?;
        for (number, patches) in &scan.tiles {
            if !is_within(*number, self.window) {
                continue;
            }
            self.tiles.entry(*number).or_default();
            let fresh = || Upkeep { evidence: Some(Evidence::default()), ..Upkeep::default() };
            let tile = self.upkeep.entry(*number).or_insert_with(fresh);
            match tile.evidence.as_mut().filter(|_| tile.newest < Some(id)) {
                Some(evidence) => {
                    evidence.add(*number, &scan, scan.patches(patches), &self.limits);
                    (tile.newest, tile.used) = (Some(id), self.scans);
                    self.changed.insert(*number);
                }
                None => self.mark(&[*number], State::Wrong),
            }
        }
        let tiles = scan.tiles.iter().map(|(number, _)| *number).collect();
        self.scanned.insert(id, Scanned { map_from_camera: *map_from_camera, tiles });
        self.make_room(0)
    }

    /// Lets go of the evidence that was used longest ago, until `wanted` more bytes fit or none is left.
    fn make_room(&mut self, wanted: usize) -> Result<()> {
        let mut excess = (self.bytes() + wanted).saturating_sub(self.memory);
        let held = self.upkeep.iter().filter(|(_, tile)| excess > 0 && tile.evidence.is_some());
        let mut held: Vec<_> = held.map(|(number, tile)| (tile.used, number.to_array())).collect();
        held.sort_unstable_by(|a, b| b.cmp(a));
        while let Some(number) = held.pop().filter(|_| excess > 0).map(|(_, number)| IVec2::from(number)) {
            self.take_surfaces(number);
            let evidence = self.upkeep.get_mut(&number).and_then(|tile| tile.evidence.take());
            excess = excess.saturating_sub(evidence.map_or(0, |evidence| evidence.bytes()));
        }
        if excess > wanted {
            bail!(OutOfMemory: "the memory budget is too small for a drivable grid of this map. Raise it");
        }
        Ok(())
    }

    fn take_surfaces(&mut self, number: IVec2) {
        let evidence = self.upkeep.get(&number).and_then(|tile| tile.evidence.as_ref());
        if let Some((tile, evidence)) = self.tiles.get_mut(&number).zip(evidence) {
            tile.take_surfaces(evidence, &self.limits);
        }
    }

    /// Makes the nearest tile that needs it again, with others round it. Returns false if there was none.
    fn remake(&mut self, views: &Views, near: IVec2, is_unread: impl Fn(IVec2) -> bool) -> Result<bool> {
        let due = self.upkeep.iter().filter(|(number, tile)| tile.state != State::Current && !is_unread(**number));
        let mut due: Vec<IVec2> = due.map(|(number, _)| *number).collect();
        let from = |middle: IVec2| move |tile: &IVec2| ((tile - middle).as_i64vec2().length_squared(), tile.to_array());
        let Some(first) = due.iter().copied().min_by_key(from(near)) else { return Ok(false) };
        due.retain(|tile| (tile - first).abs().max_element() <= BATCH.isqrt() as i32);
        due.sort_unstable_by_key(from(first));
        let mut batch: Vec<_> = due.into_iter().take(BATCH).map(|number| (number, Evidence::default(), None)).collect();
        let mut next = KeyframeId(0);
        loop {
            let shows = |scanned: &Scanned| batch.iter().any(|(number, ..)| scanned.tiles.contains(number));
            let is_near =
                |scanned: &Scanned| scanned.tiles.first().is_some_and(|tile| (tile - first).abs().max_element() < SIDE);
            let found = self.scanned.range(next..).find(|(_, scanned)| is_near(scanned) && shows(scanned));
            let Some((id, pose)) = found.map(|(id, scanned)| (*id, scanned.map_from_camera)) else { break };
            let scan = self.scan(views, id, &pose)?;
            for (number, evidence, newest) in &mut batch {
                if let Some((_, patches)) = scan.tiles.iter().find(|(own, _)| own == number) {
                    evidence.add(*number, &scan, scan.patches(patches), &self.limits);
                    *newest = Some(id);
                }
            }
            // A keyframe that has moved may have come to show further tiles.
            let tiles: Vec<IVec2> = scan.tiles.iter().map(|(number, _)| *number).collect();
            let before = self.scanned.insert(id, Scanned { map_from_camera: pose, tiles: tiles.clone() });
            let is_new = |tile: &IVec2| before.as_ref().is_some_and(|before| !before.tiles.contains(tile));
            self.mark(&tiles.into_iter().filter(is_new).collect::<Vec<_>>(), State::Stale);
            let bytes = |batch: &[(_, Evidence, _)]| batch.iter().map(|(_, evidence, _)| evidence.bytes()).sum();
            self.make_room(bytes(&batch))?;
            while batch.len() > 1 && self.bytes() + bytes(&batch) > self.memory {
                batch.pop();
            }
            let Some(after) = id.0.checked_add(1) else { break };
            next = KeyframeId(after);
        }
        for (number, evidence, newest) in batch {
            self.upkeep
                .insert(number, Upkeep { evidence: Some(evidence), newest, used: self.scans, state: State::Current });
            self.changed.insert(number);
        }
        Ok(true)
    }

    /// Gives new verdicts to the tiles that have changed, and to those that have become reachable or ceased to be.
    fn judge(&mut self, views: &Views) {
        let changed = std::mem::take(&mut self.changed);
        if changed.is_empty() {
            return;
        }
        changed.iter().for_each(|number| self.take_surfaces(*number));
        let mut touched: FxHashSet<IVec2> = changed.into_iter().flat_map(tile::around).collect();
        touched.retain(|number| self.tiles.contains_key(number));
        for number in &touched {
            let flags = tile::passability(&self.tiles, *number, self.cell, &self.limits);
            self.tiles.entry(*number).and_modify(|tile| [tile.passable, tile.blocked] = flags);
        }
        let cameras: Vec<DVec3> = views.poses.iter().map(|(_, pose)| self.place_of(pose)).collect();
        let reached = reach::flood(&self.tiles, &cameras, self.cell, self.is_floor_given);
        for (number, tile) in &mut self.tiles {
            let reached = reached.get(number).copied().unwrap_or_default();
            if tile.reached != reached || touched.contains(number) {
                tile.set_reached(reached);
                touched.insert(*number);
            }
        }
        for number in touched.into_iter().flat_map(tile::around).collect::<FxHashSet<_>>() {
            let ground = tile::ground_near(&self.tiles, number);
            self.tiles.entry(number).and_modify(|tile| tile.judge(ground, &self.limits));
        }
    }
}

fn is_within(tile: IVec2, [first, last]: [IVec2; 2]) -> bool {
    tile.cmpge(first).all() && tile.cmple(last).all()
}
