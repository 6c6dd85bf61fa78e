//! The drivable grid of a map that is being made: that of the robot's storey, with the near field laid over it.

use crate::scan::REACH;
use crate::sight::{Beneath, Sight};
use crate::storeys::LevelSurfaces;
use crate::terrain::{KEYFRAME_BYTES, TILE_BYTES, WORKING_BYTES};
use crate::tile::{self, CELLS, SIDE};
use crate::{CELL, DriveLimits, Level, Terrain, Views};
use glam::{Affine3A, DVec2, IVec2, Vec3A, Vec3Swizzles};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::MapFrameId;
use voxroam_obstacles::{Occupancy, Snapshot};
use voxroam_volume::position;

/// About the most keyframes that one call reads.
const BUDGET: usize = 48;
/// The grid is begun again if the floor is found this many metres away, or up this many radians.
const FLOOR_MOVED: f64 = 0.3;
const UP_MOVED: f64 = 0.02;
/// Metres by which the near field's points may be too high for each metre of range, since each is a tile's nearest.
const POOLING_ERROR: f32 = 0.01;
/// Metres from which the near field's older points may have been seen.
const REMEMBERED_FROM: f32 = 4.5;
/// Metres above the ground up to which the near field cannot see past a point by enough to forget it.
const LINGERING: f32 = 0.3;
/// Metres within which the newest frame is searched for holes.
const HOLE_RANGE: f32 = 3.0;

/// Where a robot on wheels can drive on one storey.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DrivableGrid {
    /// The id of the map's frame, as in an estimate.
    pub map_frame: u32,
    /// The storey that the robot is on, counted from the lowest so far, which is 0.
    pub storey: usize,
    /// The edge of a cell, in metres.
    pub cell: f32,
    /// The first cell's outer corner in the map's frame, at the height of the floor. As the grid grows, this moves by
    /// whole cells.
    pub origin: [f64; 3],
    /// Turns the grid's axes, whose z is up, into the map's: x, y, z, w. It is no turn at all if the map is level.
    pub orientation: [f64; 4],
    /// Cells along the grid's x.
    pub width: usize,
    /// Cells along the grid's y.
    pub height: usize,
    /// Row after row from the origin, with x fastest.
    pub cells: Vec<Occupancy>,
    /// False while the grid is catching up with the map. What may be wrong is unknown meanwhile. Asking again helps.
    pub is_complete: bool,
}

/// Holds nothing until it is first asked.
#[derive(Default)]
pub struct LiveGrid {
    limits: DriveLimits,
    /// The map's frame, and whether its z is known to be up.
    frame: Option<(MapFrameId, bool)>,
    /// With the number of keyframes that it was found from.
    level: (Level, usize),
    surfaces: LevelSurfaces,
    /// With its floor, and the tile in the middle of its window.
    terrain: Option<(Terrain, f64, IVec2)>,
}

impl LiveGrid {
    /// The least memory that it works in, which holds a square of about 20 m.
    pub const LEAST_BYTES: usize = 6 << 20;

    pub fn new(limits: DriveLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// The metres from the robot within which keyframes can show in a grid of so many bytes, and how many of them
    /// there is room for.
    pub fn scope(memory: usize) -> (f64, usize) {
        // The window moves once the robot is half way to its edge.
        let side = (1.5 * f64::from(window_radius(memory)) + 1.0) * f64::from(SIDE) * f64::from(CELL);
        (side * std::f64::consts::SQRT_2 + f64::from(REACH), memory / 4 / KEYFRAME_BYTES)
    }

    /// How many keyframes have been read for this storey.
    #[cfg(test)]
    pub(crate) fn scans(&self) -> usize {
        self.terrain.as_ref().map_or(0, |(terrain, ..)| terrain.scans)
    }

    #[cfg(test)]
    pub(crate) fn bytes(&self) -> usize {
        self.terrain.as_ref().map_or(0, |(terrain, ..)| terrain.bytes())
    }

    /// Catches up with the map's main part, within `memory` bytes, of which the answer is a part.
    pub fn update(
        &mut self,
        views: &Views,
        frame: MapFrameId,
        near: Option<&Snapshot>,
        memory: usize,
    ) -> Result<DrivableGrid> {
        let (level, newest) = (self.level(views, frame)?, views.poses.last());
        let storeys = self.surfaces.storeys(views, level, newest.map(|(id, _)| *id))?;
        let near = near.and_then(|near| Some((near, near.map_from_camera?)));
        let camera = near.map(|(_, pose)| pose).or(newest.map(|(_, pose)| *pose)).filter(|_| !storeys.list.is_empty());
        let Some(robot) = camera.map(|pose| level.place_of(&pose)) else {
            bail!(NotFound: "there is no drivable grid yet, since no floor has been seen");
        };
        let storey = storeys.at(robot.z);
        let (floor, views) = (storeys.list[storey].floor, storeys.views_on(storey, views));
        self.terrain.take_if(|(_, own, _)| (*own - floor).abs() > FLOOR_MOVED);
        let (terrain, floor, middle) =
            self.terrain.get_or_insert_with(|| (Terrain::new(level, floor, CELL, self.limits), floor, IVec2::ZERO));

        let radius = window_radius(memory.saturating_sub(views.poses.len() * KEYFRAME_BYTES));
        if 2 * (terrain.tile_at(robot.xy()) - *middle).abs().max_element() > radius {
            *middle = terrain.tile_at(robot.xy());
        }
        let answers = 2 * CELLS * (2 * radius as usize + 1).pow(2);
        terrain.confine([*middle - radius, *middle + radius], memory.saturating_sub(answers));
        let is_complete = terrain.update(&views, robot.xy(), BUDGET)?;

        let (first, size) = terrain.bounds().unwrap_or((terrain.tile_at(robot.xy()) * SIDE, IVec2::splat(SIDE)));
        let (corner, map_from_level) = (first.as_dvec2() * f64::from(CELL), level.rotation.inverse());
        let mut grid = DrivableGrid {
            map_frame: frame.0,
            storey,
            cell: CELL,
            origin: (map_from_level * corner.extend(*floor)).into(),
            orientation: map_from_level.to_array().map(|x| x + 0.0),
            width: size.x as usize,
            height: size.y as usize,
            cells: vec![Occupancy::Unknown; size.element_product() as usize],
            is_complete,
        };
        (0..).zip(grid.cells.chunks_mut(grid.width)).for_each(|(y, row)| terrain.row(first + IVec2::Y * y, row));
        if let Some((near, map_from_camera)) = near {
            let near = Near::new(near, &(terrain.grid_from_map() * map_from_camera), corner);
            near.mark(terrain, first, &mut grid, &self.limits);
        }
        Ok(grid)
    }

    /// Without an IMU, up is found again whenever the map has doubled, but is kept unless it was clearly wrong.
    fn level(&mut self, views: &Views, frame: MapFrameId) -> Result<Level> {
        if self.frame != Some((frame, views.z_is_up)) {
            *self = Self { frame: Some((frame, views.z_is_up)), ..Self::new(self.limits) };
        }
        if views.poses.len() > 2 * self.level.1 {
            let found = Level::of(views)?;
            if found.rotation.angle_between(self.level.0.rotation) > UP_MOVED {
                (self.level.0, self.surfaces, self.terrain) = (found, LevelSurfaces::default(), None);
            }
            self.level.1 = views.poses.len();
        }
        Ok(self.level.0)
    }
}

/// In tiles. They, and the answer with a copy, get half of what is spare. The evidence gets the rest.
fn window_radius(memory: usize) -> i32 {
    let tiles = memory.saturating_sub(WORKING_BYTES) / 2 / (TILE_BYTES + 2 * CELLS);
    (tiles.isqrt().saturating_sub(1) / 2).min(1 << 10) as i32
}

/// The near field, in metres from the origin of a grid.
struct Near<'a> {
    snapshot: &'a Snapshot,
    local_from_camera: Affine3A,
    camera_from_local: Affine3A,
}

impl<'a> Near<'a> {
    fn new(snapshot: &'a Snapshot, grid_from_camera: &Pose, origin: DVec2) -> Self {
        let mut local_from_camera = pose::affine(grid_from_camera);
        local_from_camera.translation = (position(grid_from_camera) - origin.extend(0.0)).as_vec3a();
        Self { snapshot, local_from_camera, camera_from_local: local_from_camera.inverse() }
    }

    /// Marks as occupied the cells in which it shows an obstacle or a hole. It frees none.
    fn mark(&self, terrain: &Terrain, first: IVec2, grid: &mut DrivableGrid, limits: &DriveLimits) {
        let size = IVec2::new(grid.width as i32, grid.height as i32);
        let index = |cell: IVec2| cell.x as usize + grid.width * cell.y as usize;
        let cell_of = |point: Vec3A| (point.xy() / CELL).floor().as_ivec2();
        let ground = |cell: IVec2| {
            let (number, within) = tile::locate(first + cell);
            terrain.tiles.get(&number).filter(|tile| tile::has(&tile.reached, within)).map(|tile| tile.height(within))
        };
        let step = |range: f32| limits.sure_step(range) + POOLING_ERROR * range;
        let newest = self.snapshot.newest_points().map(|point| (point, Some(point.length())));
        for (point, range) in newest.chain(self.snapshot.remembered_points().map(|point| (point, None))) {
            let (point, from) = (self.local_from_camera.transform_point3a(point), range.unwrap_or(REMEMBERED_FROM));
            let cell = cell_of(point);
            if from <= REMEMBERED_FROM && cell.min_element() >= 0 && cell.cmplt(size).all() {
                let nearby = || tile::ground_near(&terrain.tiles, tile::locate(first + cell).0)[1];
                let ground = ground(cell).unwrap_or_else(nearby);
                let is_bare = || self.end(point).is_some_and(|end| end.z < ground + limits.max_step);
                let has_left = range.is_none() && point.z < ground + LINGERING && is_bare();
                if (step(from)..limits.headroom).contains(&(point.z - ground)) && !has_left {
                    grid.cells[index(cell)] = Occupancy::Occupied;
                }
            }
        }
        let [low, high] = [-HOLE_RANGE, HOLE_RANGE].map(|way| cell_of(self.camera() + way).clamp(IVec2::ZERO, size));
        for cell in (low.y..high.y).flat_map(|y| (low.x..high.x).map(move |x| IVec2::new(x, y))) {
            let Some(place) = ground(cell).map(|z| Vec3A::from(((cell.as_vec2() + 0.5) * CELL).extend(z))) else {
                continue;
            };
            let range = place.distance(self.camera());
            if range < HOLE_RANGE && self.beneath(place, step(range)) == Beneath::Hole {
                grid.cells[index(cell)] = Occupancy::Occupied;
            }
        }
    }
}

impl Sight for Near<'_> {
    fn camera(&self) -> Vec3A {
        self.local_from_camera.translation
    }

    fn reading(&self, point: Vec3A) -> Option<f32> {
        let point = self.camera_from_local.transform_point3a(point);
        self.snapshot.nearest_towards(point).map(|surface| surface.z / point.z)
    }
}
