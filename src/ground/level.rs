//! Finds which way is up. With an IMU, z is up; without, the surfaces have to tell.

use crate::Views;
use glam::{DQuat, DVec3, Vec3};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, pose};
use voxroam_volume::{Facet, facets, position};

/// Enough keyframes to see most of any floor.
pub(crate) const SAMPLED_KEYFRAMES: usize = 48;
/// Normals tried as the vertical.
const CANDIDATES: usize = 200;
/// The cosine of 10°: how nearly parallel two noisy normals of one plane are.
pub(crate) const PARALLEL: f32 = 0.985;
/// The cosine of 84°: how nearly square to the vertical a wall's normal is.
const PERPENDICULAR: f32 = 0.1;
/// The cosine of 3°. A vertical this near z is z: the poses were given in a level frame.
const ALREADY_LEVEL: f32 = 0.9986;

/// The level frame: the map's, turned by the least that makes z point up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Level {
    /// Takes the map's frame into the level frame.
    pub rotation: DQuat,
}

impl Level {
    pub fn of(views: &Views) -> Result<Self> {
        if views.z_is_up {
            return Ok(Self::default());
        }
        let (mut surface, mut cameras_up) = (Vec::new(), Vec3::ZERO);
        for (id, map_from_camera) in views.poses.iter().step_by(views.poses.len().div_ceil(SAMPLED_KEYFRAMES).max(1)) {
            let turn = pose::affine(&Pose::from_parts(Default::default(), map_from_camera.rotation));
            cameras_up -= Vec3::from(turn.y_axis);
            surface.extend(facets(&views.depth(*id)?).into_iter().flatten().map(|facet| facet.moved(&turn)));
        }
        let up = vertical(&surface, cameras_up.normalize_or(Vec3::Z));
        Ok(Self { rotation: DQuat::from_rotation_arc(up.as_dvec3().normalize(), DVec3::Z) })
    }

    pub fn level_from_map(&self) -> Pose {
        Pose::rotation(self.rotation.to_scaled_axis().to_array().into())
    }

    /// Where a camera is, in the level frame.
    pub(crate) fn place_of(&self, map_from_camera: &Pose) -> DVec3 {
        self.rotation * position(map_from_camera)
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
