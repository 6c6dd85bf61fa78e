//! Finds the floor: the nearly level plane on which the camera's steepest downward rays land.
//!
//! A table ahead is therefore no floor, since those rays pass under it, but one that the robot stands on is.
//! All is in a level frame with z down.

use glam::{Affine3A, Vec3A};
use nalgebra::{Matrix3, Vector3};
use voxroam_core::geometry::Image;

/// Tiles between the points that give a normal: enough to span the depth's noise.
const BASELINE: usize = 3;
/// The cosine of 25°, within which a patch's normal is vertical.
const FLAT: f32 = 0.9;
/// The tangent of 15°: a steep ramp, or the tilt of a robot that does not know where down is.
const STEEPEST: f32 = 0.27;
/// One in this many of the patches below the camera are its steepest rays, and this share of those must be flat.
const SEED_PART: usize = 5;
const LEAST_FLAT_SHARE: f32 = 0.4;
const LEAST_PATCHES: usize = 8;
/// Metres within which the floor is measured.
const FARTHEST: f32 = 4.0;

/// Metres by which a point of the floor may be off at this range: its roughness, and a degree of tilt.
fn tolerance(range: f32) -> f32 {
    0.04 + 0.02 * range
}

#[derive(Clone, Copy)]
pub(crate) struct Patch {
    point: Vec3A,
    /// Points down. None unless it is about vertical.
    normal: Option<Vec3A>,
    /// The tangent of its ray's angle below the horizon.
    steepness: f32,
}

/// A plane by one of its points and its downward normal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Floor {
    pub point: Vec3A,
    normal: Vec3A,
}

impl Floor {
    /// `points` are a depth image's tiles in the camera's frame. `patches` only spares an allocation.
    pub fn find(points: &Image<Vec3A>, level_from_camera: &Affine3A, patches: &mut Vec<Patch>) -> Option<Self> {
        let (at, camera) = (|x, y| level_from_camera.transform_point3a(points.at(x, y)), level_from_camera.translation);
        patches.clear();
        for y in (0..points.height().saturating_sub(BASELINE)).rev().step_by(2) {
            patches.extend((0..points.width().saturating_sub(BASELINE)).step_by(2).filter_map(|x| {
                let (point, right, below) = (at(x, y), at(x + BASELINE, y), at(x, y + BASELINE));
                let (normal, ray) = ((right - point).cross(below - point).try_normalize()?, point - camera);
                let normal = (normal.z.abs() > FLAT).then_some(normal * normal.z.signum());
                (ray.z > 0.0 && ray.length() < FARTHEST).then(|| Patch {
                    point,
                    normal,
                    steepness: ray.z / ray.truncate().length(),
                })
            }));
        }
        patches.sort_unstable_by(|a, b| b.steepness.total_cmp(&a.steepness));
        let count = patches.len() / SEED_PART;
        let seeds = &mut patches[..count];
        let flat = seeds.iter().filter(|patch| patch.normal.is_some()).count();
        if flat < LEAST_PATCHES.max((LEAST_FLAT_SHARE * count as f32) as usize) {
            return None;
        }
        let normal = seeds.iter().filter_map(|patch| patch.normal).sum::<Vec3A>().try_normalize()?;
        let depth = |patch: &Patch| patch.normal.map_or(f32::INFINITY, |_| patch.point.dot(normal));
        let middle = seeds.select_nth_unstable_by(flat / 2, |a, b| depth(a).total_cmp(&depth(b))).1.point;
        let floor = (0..3).try_fold(Self { point: middle, normal }, |floor, _| floor.refit(patches))?;
        floor.is_under(camera).then_some(floor)
    }

    /// The least-squares plane through the flat patches that lie on this one.
    fn refit(&self, patches: &[Patch]) -> Option<Self> {
        let (mut normal_matrix, mut right_side) = (Matrix3::<f32>::zeros(), Vector3::zeros());
        for Patch { point, .. } in patches.iter().filter(|patch| patch.normal.is_some()) {
            if self.height(*point).abs() < tolerance(point.truncate().length()) / 2.0 {
                let offset = *point - self.point;
                let row = Vector3::new(offset.x, offset.y, 1.0);
                normal_matrix += row * row.transpose();
                right_side += row * offset.z;
            }
        }
        let fit = normal_matrix.cholesky()?.solve(&right_side);
        Some(Self { point: self.point + Vec3A::Z * fit.z, normal: Vec3A::new(-fit.x, -fit.y, 1.0).try_normalize()? })
    }

    /// Whether it is level enough, and lies below this point.
    pub fn is_under(&self, point: Vec3A) -> bool {
        self.normal.truncate().length() < STEEPEST * self.normal.z && self.height(point) > 0.0
    }

    pub fn transformed(&self, new_from_old: &Affine3A) -> Self {
        Self { point: new_from_old.transform_point3a(self.point), normal: new_from_old.transform_vector3a(self.normal) }
    }

    fn height(&self, point: Vec3A) -> f32 {
        (self.point - point).dot(self.normal)
    }

    /// Whether a point, known to within `slack`, is on the floor or lower than the floor is at the frame's origin.
    /// What lies below a rising floor's plane still counts, since the slope may end.
    pub fn holds(&self, point: Vec3A, slack: f32) -> bool {
        let near = tolerance(point.truncate().length()) + slack;
        self.height(point).abs() < near || point.z > self.height(Vec3A::ZERO) / self.normal.z
    }
}
