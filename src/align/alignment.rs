//! The result of an alignment, and how far it can be believed.

use super::{FrameMotion, Template};
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::cpu::registration::normal_equations;
use voxroam_compute::registration::{DenseSums, Row};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::Constraint;

/// The pose is good if it is known to this share of the scene's distance in every direction.
const GOOD_SIGMA: f64 = 0.006;
/// A direction that is known no better than this share of the scene's distance is not known at all.
const USELESS_SIGMA: f64 = 0.05;
/// The share of the source's surface that must be where a prior expects it.
const LEAST_CONFIRMED: f64 = 0.12;
/// Fewer matches than this can agree by chance.
pub(crate) const LEAST_MATCHES: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    #[default]
    Failed,
    /// The views agree, but leave some direction free. There the pose is the guess.
    Partial,
    Full,
}

/// How an alignment depends on the scale of its source's landmarks.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// The δ by which the pose would be off if all their distances were too long by the whole.
    pub step: Twist,
    /// The share by which they may be.
    pub sigma: f64,
    /// What the alignment would have earned if the scale were known.
    pub information: Matrix6<f64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Alignment {
    pub fit: Fit,
    pub target_from_source: Pose,
    /// About δ in exp(δ) `target_from_source`.
    pub information: Matrix6<f64>,
    /// The same without the directions that it hardly knows. What it says of those is the reference's own noise,
    /// which would be counted again at every frame.
    pub earned: Matrix6<f64>,
    /// None if the source has no landmarks.
    pub scale: Option<Scale>,
    pub motion: FrameMotion,
    /// Corners that should have been in view, and those found where the pose puts them.
    pub corners_in_view: usize,
    pub corners_found: usize,
    /// Those that were found, but somewhere else.
    pub(crate) corners_elsewhere: usize,
    /// Whether a prior picked the still world.
    pub(crate) is_gated: bool,
    pub surface: DenseSums,
    pub texture: DenseSums,
    /// Standard deviations of patches, surface and texture, each in its term's unit.
    pub sigmas: [f32; 3],
    pub(crate) gain: f32,
}

impl Alignment {
    /// The mean robust weight of the visible surface: about 0.9 at best.
    pub fn surface_agreement(&self) -> f64 {
        self.surface.inliers / self.surface.visible.max(1.0)
    }

    /// The correlation of brightness, if there is enough texture in view to tell.
    pub fn correlation(&self) -> Option<f64> {
        let ([a, b, aa, bb, ab, _], n) = (self.texture.extras, self.texture.visible);
        (n >= 100.0).then(|| (n * ab - a * b) / ((n * aa - a * a) * (n * bb - b * b)).max(1.0).sqrt())
    }

    /// Whether a wider search might do better: most of the corners that should be in view were not found.
    pub fn is_doubtful(&self) -> bool {
        let is_enough = if self.is_gated { self.has_patches() } else { self.corners_found * 3 >= self.corners_in_view };
        self.fit == Fit::Failed || (self.corners_in_view >= 2 * LEAST_MATCHES && !is_enough)
    }

    /// Whether patches and the surface both bear the pose out, even if blur has hidden most of the corners.
    pub fn is_corroborated(&self) -> bool {
        self.fit == Fit::Full && self.has_patches() && (!self.is_doubtful() || self.surface_agreement() > 0.6)
    }

    /// Whether nearly all that should be in view is where the pose puts it.
    pub fn is_unanimous(&self) -> bool {
        self.fit == Fit::Full && self.surface_agreement() > 0.75 && 3 * self.corners_found >= 2 * self.corners_in_view
    }

    /// Whether so many corners have gone another way that they might be the still world instead.
    pub fn has_rival(&self) -> bool {
        self.corners_elsewhere >= 2 * LEAST_MATCHES && 3 * self.corners_elsewhere > 2 * self.corners_found
    }

    /// The constraint between two sources that one frame was aligned with: this one's source is its target.
    pub fn through(&self, other: &Self) -> Constraint {
        let inverse = |information: Matrix6<f64>| (information + Matrix6::identity()).try_inverse().unwrap_or_default();
        let in_frame = inverse(inverse(self.information) + inverse(other.information));
        let frame_from_target = pose::adjoint(&self.target_from_source);
        let information = frame_from_target.transpose() * in_frame * frame_from_target;
        Constraint::from_information(self.target_from_source.inv_mul(&other.target_from_source), &information)
    }

    pub fn or_better(self, other: Self) -> Self {
        let merit = |a: &Self| (a.fit != Fit::Failed, a.corners_found);
        if merit(&other) > merit(&self) { other } else { self }
    }

    pub fn has_patches(&self) -> bool {
        // Few corners fit a prior by chance, so they need not be many among the rest.
        let share = if self.is_gated { 12 } else { 5 };
        self.corners_found >= LEAST_MATCHES && self.corners_found * share >= self.corners_in_view
    }

    pub(crate) fn views_agree(&self, source: &Template) -> bool {
        let overlaps = self.surface.visible > (source.surfels.len() as f64).max(50.0);
        // What has come between the camera and the source hides it, but says nothing against a pose that was expected.
        let is_confirmed = self.is_gated
            && self.surface.inliers > LEAST_CONFIRMED * self.surface.visible.max(source.surfel_count() as f64)
            && self.surface.extras[0] < self.surface.inliers;
        if self.has_patches() {
            return !overlaps
                || is_confirmed
                || self.surface_agreement() > 0.4
                || self.corners_found >= 4 * LEAST_MATCHES;
        }
        overlaps
            && (is_confirmed || self.surface_agreement() > 0.6)
            && self.sigmas[1] < 2.5
            && self.correlation().is_none_or(|c| c > 0.7)
    }

    /// Takes out of the information what only the scale of the source's landmarks gave. `rows` are theirs, at this
    /// weight. The fit stays as it is if they have a scale at all, since the pose is then fixed among them.
    pub(crate) fn doubt_scale(&mut self, source: &Template, rows: &[Row], weight: f64) {
        let stretch = pose::twist(Vector3::zeros(), self.target_from_source.translation.vector);
        let pull = normal_equations(rows, &self.target_from_source).0 * stretch * weight;
        let Some(factor) = (self.information + Matrix6::identity()).cholesky() else { return };
        let (step, sigma) = (factor.solve(&pull), f64::from(source.landmarks.scale_sigma));
        self.scale = Some(Scale { step, sigma, information: self.earned });
        for information in [&mut self.information, &mut self.earned] {
            let pull = *information * step;
            *information -= pull * pull.transpose() / (step.dot(&pull) + sigma.powi(-2));
        }
        if !source.has_scale() {
            self.judge(source.sample.range);
        }
    }

    /// Sets `fit` and `earned`, for a scene at this distance.
    pub(crate) fn judge(&mut self, range: f64) {
        let scale = pose::twist(Vector3::repeat(1.0), Vector3::repeat(range));
        let scale = scale * scale.transpose();
        let scaled = self.information.component_mul(&scale);
        (self.fit, self.earned) = (Fit::Full, self.information);
        if (scaled - Matrix6::identity() / GOOD_SIGMA.powi(2)).cholesky().is_none() {
            self.fit = Fit::Partial;
            let known = scaled.try_symmetric_eigen(1e-12, 200).map(|mut eigen| {
                eigen.eigenvalues.apply(|value| *value *= f64::from(*value > USELESS_SIGMA.powi(-2)));
                eigen.recompose()
            });
            self.earned = known.unwrap_or_default().component_div(&scale);
        }
    }
}
