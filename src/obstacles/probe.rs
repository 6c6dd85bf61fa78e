//! What is at a point of the map's frame, by the map and the near field together.

use crate::grid::{FARTHEST, Occupancy, OccupancyGrid};
use crate::{CELL_RADIUS, Snapshot};
use glam::{DVec3, Vec3A};
use serde::{Deserialize, Serialize};
use voxroam_core::geometry::Pose;

/// What is known of one point.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Probe {
    /// The state of the 10 cm cell that holds the point.
    pub occupancy: Occupancy,
    /// Metres to the nearest surface, to within a cell and up to 3. Unknown space does not count as a surface.
    pub distance: f32,
}

/// Takes a point of the map into the camera's frame, in double precision, since a map may be far from its origin.
pub(crate) fn in_camera(map_from_camera: &Pose, point: DVec3) -> Vec3A {
    Vec3A::from_array(map_from_camera.inverse_transform_point(&point.to_array().into()).coords.cast().into())
}

/// The more cautious of the two answers. The near field's obstacles always count. Its free space counts only while
/// `is_current` and the camera has a pose in the map, and then overrules the map only on what it saw leave.
pub fn probe(point: DVec3, map: &OccupancyGrid, near: Option<&Snapshot>, is_current: bool) -> Probe {
    let near = near.and_then(|near| Some((near, near.map_from_camera?)));
    let seen = near.map_or(FARTHEST, |(near, map_from_camera)| {
        let point = in_camera(&map_from_camera, point);
        let squared = near.newest.pixels().iter().chain(&near.remembered).map(|other| other.distance_squared(point));
        // A tile without a point is NaN, which is less than nothing.
        squared.fold(FARTHEST * FARTHEST, |least, next| if next < least { next } else { least }).sqrt()
    });
    let trusted =
        near.filter(|(near, _)| is_current && near.poses.is_some_and(|poses| poses.map_from_camera.is_some()));
    let has_left = |point| trusted.is_some_and(|(near, pose)| near.has_left(in_camera(&pose, point)));
    let is_free = || trusted.is_some_and(|(near, pose)| near.is_free(in_camera(&pose, point)));
    let occupancy = match map.occupancy(point) {
        _ if seen <= CELL_RADIUS => Occupancy::Occupied,
        Occupancy::Occupied if has_left(point) => Occupancy::Free,
        Occupancy::Unknown if is_free() => Occupancy::Free,
        mapped => mapped,
    };
    Probe { occupancy, distance: map.distance(point, seen, |centre| !has_left(centre)) }
}
