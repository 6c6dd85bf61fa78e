//! Estimates a rolling shutter's readout time from the patches' residuals.
//!
//! A wrong readout time shears each image by its own velocity, so it shows wherever a frame and its reference
//! moved differently. Each frame gives one estimate, with the pose eliminated; they are averaged by information.

use glam::Vec3;
use nalgebra::Matrix6;
use voxroam_align::{Alignment, FrameMotion, Pyramid};
use voxroam_compute::registration::Row;
use voxroam_core::geometry::{Twist, pose};

/// No camera takes longer than this many seconds to read an image out.
const SLOWEST: f64 = 0.05;
/// An estimate under this many seconds is a global shutter, which needs no correction.
const NEGLIGIBLE: f64 = 0.003;
/// No frame counts as knowing the readout better than this many seconds: its velocity is only an estimate.
const FRAME_SIGMA: f64 = 0.002;
/// The belief in a global shutter at the start is worth this many of the best frames.
const PRIOR_FRAMES: f64 = 0.5;

#[derive(Default)]
pub(crate) struct Shutter {
    weight: f64,
    weighted_sum: f64,
}

impl Shutter {
    pub(crate) fn readout(&self) -> f64 {
        Some(self.weighted_sum / (self.weight + PRIOR_FRAMES))
            .filter(|readout| *readout > NEGLIGIBLE)
            .map_or(0.0, |readout| readout.min(SLOWEST))
    }

    /// `rows` are those of the frame's alignment, and `reference` is the motion that the reference was corrected for.
    pub(crate) fn observe(&mut self, rows: &[Row], alignment: &Alignment, view: &Pyramid, reference: &FrameMotion) {
        let frame_from_reference = pose::affine(&alignment.target_from_source);
        // How far a point has moved by its row's time, for each second of readout.
        let skew = |motion: &FrameMotion, point: Vec3| {
            let (turn_rate, velocity) = pose::halves(&motion.velocity);
            (pose::single(&turn_rate).cross(point) + pose::single(&velocity))
                * (view.camera.project(point).y / view.size().y - 0.5)
        };
        let (mut hessian, mut mixed, mut gradient, mut curvature, mut slope) =
            (Matrix6::identity(), Twist::zeros(), Twist::zeros(), 0.0, 0.0);
        for row in rows {
            let point = frame_from_reference.transform_point3(row.point);
            let by_reference =
                f64::from(row.normal.dot(frame_from_reference.transform_vector3(skew(reference, row.point))));
            let by_readout = by_reference - f64::from(row.normal.dot(skew(&alignment.motion, point)));
            let residual = f64::from(row.residual) + by_reference * (alignment.motion.readout - reference.readout);
            let by_pose = pose::twist(pose::double(point.cross(row.normal)), pose::double(row.normal));
            hessian += by_pose * by_pose.transpose();
            (mixed, gradient) = (mixed + by_pose * by_readout, gradient + by_pose * residual);
            (curvature, slope) = (curvature + by_readout * by_readout, slope + by_readout * residual);
        }
        let Some(absorbed) = hessian.cholesky().map(|factor| factor.solve(&mixed)) else { return };
        let information = curvature - absorbed.dot(&mixed);
        let estimate = alignment.motion.readout - (slope - absorbed.dot(&gradient)) / information;
        if information > 0.0 && estimate.abs() < 3.0 * SLOWEST {
            let weight = 1.0 / (1.0 + 1.0 / (information * FRAME_SIGMA.powi(2)));
            (self.weight, self.weighted_sum) = (self.weight + weight, self.weighted_sum + weight * estimate);
        }
    }
}
