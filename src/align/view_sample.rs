//! How much of one view another pose would see, by geometry alone.

use super::Pyramid;
use super::pyramid::PROBES;
use glam::{Vec2, Vec3};
use voxroam_compute::registration::NEAREST;
use voxroam_core::geometry::{Camera, Pose, pose};

/// A few hundred points of a view.
#[derive(Debug, Default)]
pub struct ViewSample {
    /// First those that have depth, and then any that stand in for the rest of the view.
    points: Vec<Vec3>,
    measured: usize,
    camera: Camera,
    size: Vec2,
    /// The median depth in metres: the lever by which a turn is compared with a shift.
    pub range: f64,
}

impl ViewSample {
    /// With `far_range`, the pixels that have no depth are taken to be that many metres off.
    pub fn fill(&mut self, pyramid: &Pyramid, far_range: Option<f32>) {
        (self.camera, self.size) = (pyramid.camera, pyramid.size());
        self.points.clear();
        self.points.extend(pyramid.probes().filter_map(|pixel| pyramid.point_at(pixel)));
        self.measured = self.points.len();
        let middle = self.points.len() / 2;
        self.range = if self.points.is_empty() {
            1.0
        } else {
            self.points.select_nth_unstable_by(middle, |a, b| a.z.total_cmp(&b.z)).1.z.into()
        };
        if let Some(far_range) = far_range {
            let holes = pyramid.probes().filter(|pixel| pyramid.point_at(*pixel).is_none());
            self.points.extend(holes.map(|pixel| self.camera.unproject(pixel, far_range)));
            if !self.has_depth() {
                self.range = far_range.into();
            }
        }
    }

    /// Whether there is enough depth to track by: about a twentieth of the view.
    pub fn has_depth(&self) -> bool {
        self.measured >= 15
    }

    /// The share of the whole view, holes included, whose measured points pass a test.
    pub fn share_of_view(&self, test: impl Fn(Vec3) -> bool) -> f64 {
        self.points[..self.measured].iter().filter(|point| test(**point)).count() as f64 / (PROBES.0 * PROBES.1) as f64
    }

    /// The share of the points that the same camera would have in view from none of these poses.
    pub fn unseen(&self, others_from_this: impl Iterator<Item = Pose>) -> f64 {
        let mut is_seen = [false; PROBES.0 * PROBES.1];
        for moved in others_from_this.map(|other_from_this| pose::affine(&other_from_this)) {
            for (is_seen, point) in is_seen.iter_mut().zip(&self.points).filter(|(is_seen, _)| !**is_seen) {
                let point = moved.transform_point3(*point);
                let pixel = self.camera.project(point);
                *is_seen = point.z > NEAREST && pixel.cmpge(Vec2::ZERO).all() && pixel.cmplt(self.size).all();
            }
        }
        is_seen[..self.points.len()].iter().filter(|is_seen| !**is_seen).count() as f64
            / self.points.len().max(1) as f64
    }

    /// The share of the points that the same camera would have in view from another pose.
    pub fn overlap(&self, other_from_this: &Pose) -> f64 {
        1.0 - self.unseen([*other_from_this].into_iter())
    }
}
