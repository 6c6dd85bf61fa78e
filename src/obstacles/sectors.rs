//! The nearest obstacle in each level direction round the robot, as an autopilot's collision prevention wants it.

use crate::floor::{Floor, Patch};
use crate::grid::{Occupancy, OccupancyGrid};
use crate::probe::in_camera;
use crate::{Body, CELL, CELL_RADIUS, Snapshot};
use glam::{Affine3A, DVec3, Vec2, Vec3A};
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Rotation, pose};

pub const SECTORS: usize = 72;
const SECTOR_ANGLE: f32 = std::f32::consts::TAU / SECTORS as f32;
/// Metres above and below the body's origin within which an obstacle counts, at least, and beyond a taller body.
const HALF_HEIGHT: f32 = 0.3;
const HEADROOM: f32 = 0.1;
/// Metres round the body that need not have been seen for a sector to be clear: no depth camera sees so near.
const BLIND_RADIUS: f32 = 0.5;
/// Metres from where it was measured within which a floor that is out of sight is still believed.
const FLOOR_REACH: f32 = 6.0;

/// What lies in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sector {
    /// No obstacle is known, but part of the way has not been seen.
    Unknown,
    /// Free as far as the scanner looks.
    Clear,
    /// The nearest obstacle is this many metres from the body's origin.
    Obstacle(f32),
}

/// Makes the sectors, and remembers the floor from one scan to the next.
pub struct Scanner {
    body: Body,
    /// Metres.
    range: f32,
    /// In the camera's frame at the odometry pose and count of resets that go with it.
    floor: Option<(Floor, Pose, u32)>,
    patches: Vec<Patch>,
}

impl Scanner {
    /// The body's axes are forward, right and down.
    pub fn new(body: Body, range: f32) -> Self {
        Self { body, range, floor: None, patches: Vec::new() }
    }

    /// Sectors of 5°, clockwise from the nose. `down` is the direction of gravity in the body's frame, for use while
    /// the odometry does not know it. Without either, the body is taken to be level.
    pub fn scan(&mut self, near: &Snapshot, map: &OccupancyGrid, down: Option<Vector3<f64>>) -> [Sector; SECTORS] {
        let level_pose = self.level_from_camera(near, down);
        let level_from_camera = pose::affine(&level_pose);
        let floor = self.floor(near, &level_from_camera);
        let half_height = HALF_HEIGHT.max(self.body.size[2] as f32 / 2.0 + HEADROOM);
        let (mut nearest, range) = ([f32::INFINITY; SECTORS], self.range);
        let is_in_the_way = |point: Vec3A, slack: f32| {
            point.z.abs() <= half_height
                && point.truncate().length_squared() <= range * range
                && !floor.is_some_and(|floor| floor.holds(point, slack))
        };
        for point in near.points().map(|point| level_from_camera.transform_point3a(point)) {
            if is_in_the_way(point, 0.0) {
                enter(&mut nearest, point, CELL / 2.0);
            }
        }
        let map_from_camera = near.poses.and_then(|poses| poses.map_from_camera);
        if let Some(map_from_camera) = map_from_camera {
            let (map_from_level, is_body) = (map_from_camera * level_pose.inverse(), self.body.contains(CELL_RADIUS));
            let [middle, vertical] = [map_from_level.translation.vector, map_from_level * Vector3::z()]
                .map(|vector| DVec3::from_array(vector.into()));
            map.for_each_occupied(middle, (range, vertical, half_height), |centre| {
                let seen = in_camera(&map_from_camera, centre);
                let point = level_from_camera.transform_point3a(seen);
                if is_in_the_way(point, CELL_RADIUS) && !is_body(seen) && !near.has_left(seen) {
                    enter(&mut nearest, point, CELL * std::f32::consts::FRAC_1_SQRT_2);
                }
            });
        }

        // Where the camera is looking, only it can say that the way is clear. Elsewhere the map's word is taken.
        let camera_from_level = level_from_camera.inverse();
        let is_free = |point: Vec2| {
            let point = camera_from_level.transform_point3a(point.extend(0.0).into());
            if near.is_in_view(point) {
                return near.is_free(point);
            }
            map_from_camera.filter(|_| !map.is_stale).is_some_and(|map_from_camera| {
                let point = map_from_camera.transform_point(&pose::double(point.into()).into());
                map.occupancy(DVec3::from_array(point.into())) == Occupancy::Free
            })
        };
        let blind = BLIND_RADIUS + self.body.body_from_camera.translation.vector.norm() as f32;
        let is_clear = |bearing: f32| {
            let step = Vec2::from_angle(bearing * SECTOR_ANGLE) * CELL;
            ((blind.min(range) / CELL) as usize..=(range / CELL) as usize).rev().all(|i| is_free(step * i as f32))
        };
        std::array::from_fn(|sector| match nearest[sector] {
            metres if metres.is_finite() => Sector::Obstacle(metres),
            _ if [0.0, -0.33, 0.33].iter().all(|aside| is_clear(sector as f32 + aside)) => Sector::Clear,
            _ => Sector::Unknown,
        })
    }

    /// Into the frame that has the body's origin and heading, but not its tilt.
    fn level_from_camera(&self, near: &Snapshot, down: Option<Vector3<f64>>) -> Pose {
        let body_from_camera = self.body.body_from_camera;
        let known = near.poses.filter(|poses| poses.gravity_aligned);
        let known =
            known.map(|poses| body_from_camera * poses.odometry_from_camera.inverse_transform_vector(&-Vector3::z()));
        let down = known.or(down).unwrap_or(Vector3::z());
        let (roll, pitch) = (down.y.atan2(down.z), (-down.x).atan2(down.y.hypot(down.z)));
        Rotation::from_euler_angles(roll, pitch, 0.0) * body_from_camera
    }

    /// The floor in view, or else the one that was last in view, in the level frame.
    fn floor(&mut self, near: &Snapshot, level_from_camera: &Affine3A) -> Option<Floor> {
        let found = Floor::find(&near.newest, level_from_camera, &mut self.patches);
        let Some(poses) = near.poses else { return found };
        if let Some(floor) = found {
            self.floor =
                Some((floor.transformed(&level_from_camera.inverse()), poses.odometry_from_camera, poses.resets));
            return found;
        }
        let (floor, then, _) = self.floor.filter(|(.., resets)| *resets == poses.resets)?;
        let floor = floor.transformed(&(*level_from_camera * pose::affine(&poses.odometry_from_camera.inv_mul(&then))));
        (floor.is_under(level_from_camera.translation) && floor.point.length() < FLOOR_REACH).then_some(floor)
    }
}

/// Enters an obstacle of this radius. Close by, it spans several sectors.
fn enter(nearest: &mut [f32; SECTORS], point: Vec3A, radius: f32) {
    let (range, bearing) = (point.truncate().length(), point.y.atan2(point.x) / SECTOR_ANGLE);
    let half_width = radius.atan2(range) / SECTOR_ANGLE;
    for sector in (bearing - half_width).round() as i32..=(bearing + half_width).round() as i32 {
        let least = &mut nearest[sector.rem_euclid(SECTORS as i32) as usize];
        *least = least.min(range);
    }
}
