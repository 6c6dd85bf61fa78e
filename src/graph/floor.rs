//! The floor as a soft constraint. Where a base stands level at both ends of a wheel edge, it is held level, and its
//! height is held to change little. On a ramp neither applies.

use crate::linearise::Entry;
use crate::system::Equations;
use crate::{Graph, PoseFactor};
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{Edge, PartId};

/// The constraint holds in full up to the first of these slopes, in radians, and not at all from the second on.
const LEVEL: f64 = 0.01;
const RAMP: f64 = 0.02;
/// A level floor's standard deviations over a metre: of the change in height, and of the mean tilt.
const UNEVENNESS: f64 = 0.002;
const TILT: f64 = 0.01;
/// Metres. A shorter edge counts as this long.
const SHORTEST: f64 = 0.05;

/// The turn about the part's x and y by which a base is tilted.
pub(crate) fn tilt(part_from_camera: &Pose, up: &Vector3<f64>) -> Vector3<f64> {
    pose::log(&pose::turn_between(&Vector3::z(), &(part_from_camera.rotation * up)))
}

impl Graph {
    /// Gives the base's z axis in the camera's frame.
    pub fn set_base_up(&mut self, up: Vector3<f64>) {
        if self.base_up.replace(up).is_none() {
            self.solver.invalidate();
        }
    }

    /// Whether an IMU has found a part's gravity.
    pub(crate) fn has_felt_gravity(&self, part: PartId) -> bool {
        self.prior.is_some() && self.is_level(part)
    }

    /// Whether something keeps a part level as it grows. One that was only turned by the floor in view drifts.
    pub(crate) fn is_held_level(&self, part: PartId) -> bool {
        self.has_felt_gravity(part) || (self.base_up.is_some() && self.is_level(part))
    }

    pub(crate) fn is_within_a_part(&self, edge: &Edge) -> bool {
        let [target, source] = [edge.target, edge.source].map(|end| self.placement(end).map(|own| own.part));
        target.is_some() && target == source && edge.target != edge.source
    }

    /// `ends` are where the wheel edge's target and source are linearised.
    pub(crate) fn add_floor(&self, edge: &PoseFactor, ends: [&Entry; 2], equations: &mut impl Equations) {
        let up = self.base_up.filter(|_| self.is_level(self.node(edge.source).part));
        let (Some(up), Some(target), Some(source)) = (up, ends[0].pose, ends[1].pose) else { return };
        let [from, to] = [edge.target, edge.source].map(|end| self.node(end).state.part_from_camera);
        let way = to.translation.vector - from.translation.vector;
        let metres = way.norm().max(SHORTEST);
        let climb = (way.z.abs() - UNEVENNESS) / metres;
        let slope = tilt(&from, &up).norm().max(tilt(&to, &up).norm()).max(climb);
        let share = ((RAMP - slope) / (RAMP - LEVEL)).min(1.0);
        if share > 0.0 {
            let [from, to] = ends.map(|end| end.origin.part_from_camera);
            let rise = Twist::ith(5, to.translation.z - from.translation.z);
            equations.add_walk(target, source, &Twist::ith(5, share / (UNEVENNESS.powi(2) * metres)), &rise);
            let weights = Twist::new(1.0, 1.0, 0.0, 0.0, 0.0, 0.0) * (share * metres.min(1.0) / TILT.powi(2));
            equations.add_prior(source, &weights, &pose::twist(tilt(&to, &up), Vector3::zeros()));
        }
    }
}

#[test]
fn a_turn_about_x_or_y_adds_to_a_small_tilt() {
    let up = Vector3::new(0.1, -0.9, -0.3).normalize();
    let level =
        pose::exp(Vector3::new(0.002, -0.001, 0.0)) * pose::exp(Vector3::z()) * pose::turn_between(&up, &Vector3::z());
    let camera = Pose::from_parts(Vector3::new(1.0, 2.0, 3.0).into(), level);
    voxroam_core::geometry::testing::assert_jacobian(&nalgebra::Matrix2x6::identity(), 0.003, |step| {
        tilt(&pose::retract(&camera, &step), &up).xy()
    });
}
