//! Finds which way is up, and where the floor is. With an IMU, z is up; without, the surfaces have to tell.

use glam::{DQuat, DVec3, Vec3};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, pose};
use voxroam_volume::rebuild::Rebuild;
use voxroam_volume::{Facet, facets, position};

/// Enough keyframes to see most of any floor, spread evenly over the map.
const SAMPLED_KEYFRAMES: usize = 48;
/// Normals tried as the vertical.
const CANDIDATES: usize = 200;
/// The cosine of 10°: how nearly parallel two noisy normals of one plane are.
const PARALLEL: f32 = 0.985;
/// The cosine of 84°: how nearly square to the vertical a wall's normal is.
const PERPENDICULAR: f32 = 0.1;
/// The cosine of 3°. A vertical this near z is z: the poses were given in a level frame.
const ALREADY_LEVEL: f32 = 0.9986;
/// Metres within which heights belong to one level surface.
const SAME_HEIGHT: f64 = 0.08;
/// The floor is the lowest level surface with at least this share of the area of the largest, which may be a desk.
const FLOOR_SHARE: f64 = 0.1;

/// The level frame: the map's, turned by the least that makes z point up.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    /// Takes the map's frame into the level frame.
    pub rotation: DQuat,
    /// The floor's z in the level frame. None if no floor was seen.
    pub floor: Option<f64>,
}

impl Level {
    pub fn of(volume: &Rebuild) -> Result<Self> {
        let (mut surface, mut cameras_up) = (Vec::new(), Vec3::ZERO);
        let origin = volume.cameras().next().unwrap_or_default();
        for index in (0..volume.keyframe_count()).step_by(volume.keyframe_count().div_ceil(SAMPLED_KEYFRAMES).max(1)) {
            let (keyframe, map_from_camera) = volume.keyframe(index)?;
            let mut local_from_camera = pose::affine(&map_from_camera);
            local_from_camera.translation = (position(&map_from_camera) - origin).as_vec3a();
            cameras_up -= Vec3::from(local_from_camera.y_axis);
            surface.extend(facets(&keyframe.view).into_iter().flatten().map(|facet| facet.moved(&local_from_camera)));
        }
        let up = if volume.z_is_up() { Vec3::Z } else { vertical(&surface, cameras_up.normalize_or(Vec3::Z)) };
        let rotation = DQuat::from_rotation_arc(up.as_dvec3().normalize(), DVec3::Z);
        let level = surface.iter().filter(|facet| facet.normal.dot(up) > PARALLEL);
        Ok(Self { rotation, floor: floor(level.map(|f| (rotation * (origin + f.point.as_dvec3())).z).collect()) })
    }

    pub(crate) fn level_from_map(&self) -> Pose {
        Pose::rotation(self.rotation.to_scaled_axis().to_array().into())
    }
}

/// The direction near the cameras' own "up" to which the most surface is square.
fn vertical(surface: &[Facet], guess: Vec3) -> Vec3 {
    let normals = || surface.iter().map(|facet| facet.normal);
    let score = |up: &Vec3| {
        let square = |cosine: f32| if cosine > PARALLEL { 1.0 } else { f32::from(cosine < PERPENDICULAR) / 2.0 };
        normals().step_by(4).map(|normal| square(normal.dot(*up).abs())).sum::<f32>() * up.dot(guess).powi(2)
    };
    let candidates = normals().step_by(surface.len() / CANDIDATES + 1).map(|n| n * n.dot(guess).signum());
    let best = candidates.map(|up| (score(&up), up)).max_by(|a, b| a.0.total_cmp(&b.0));
    let mut up = best.map_or(guess, |(_, up)| up);
    for _ in 0..3 {
        let parallel = normals().filter(|normal| normal.dot(up).abs() > PARALLEL);
        up = parallel.map(|normal| normal * normal.dot(up).signum()).sum::<Vec3>().normalize_or(up);
    }
    if up.z > ALREADY_LEVEL { Vec3::Z } else { up }
}

fn floor(mut heights: Vec<f64>) -> Option<f64> {
    // A pose beyond single precision gives no height at all.
    heights.retain(|height| height.is_finite());
    heights.sort_unstable_by(f64::total_cmp);
    let above = |i: usize, metres: f64| &heights[i..heights.partition_point(|height| *height <= heights[i] + metres)];
    let largest = (0..heights.len()).map(|i| above(i, SAME_HEIGHT).len()).max()?;
    let lowest = (0..heights.len()).find(|&i| above(i, SAME_HEIGHT).len() as f64 >= FLOOR_SHARE * largest as f64)?;
    let floor = above(lowest, 3.0 * SAME_HEIGHT);
    Some(floor[floor.len() / 2])
}
