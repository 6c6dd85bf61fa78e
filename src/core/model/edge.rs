//! Visual constraints between two keyframes, reduced to one moment matrix (FastGO, generalised to any residual
//! that is linear in the entries of the relative pose).

use super::{KeyframeId, Record};
use crate::geometry::{Pose, Twist, pose};
use nalgebra::{Matrix6, SMatrix, SVector, Vector3};

/// The symmetric matrix M of a cost xᵀ M x. For the pose (R, t), measured as (R₀, t₀), x holds the 3x4 matrix
/// [R - R₀ | t - t₀] row by row, and then 1.
pub type Moments = SMatrix<f64, 13, 13>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EdgeKind {
    /// To the keyframe that was being tracked when the source was made. Never dropped.
    Odometry,
    /// To a keyframe close by in the graph.
    Neighbour,
    /// To a keyframe far away in the graph, or in another part.
    Loop,
    /// To a recent keyframe that sees another stretch of the same wall or floor.
    Plane,
    /// Between poses that the user gave. Never dropped.
    Given,
    /// From the keyframe before it in time, by the wheels' account of the way.
    Wheels,
}

/// Everything that two keyframes' images say about their relative pose.
#[derive(Clone, Debug, PartialEq)]
pub struct Edge {
    pub target: KeyframeId,
    pub source: KeyframeId,
    pub kind: EdgeKind,
    pub constraint: Constraint,
}

impl Edge {
    /// The record that takes this edge out of the map.
    pub fn dropped(&self) -> Record {
        Record::EdgeDropped { target: self.target, source: self.source, kind: Some(self.kind) }
    }
}

/// A cost on a relative pose.
#[derive(Clone, Debug, PartialEq)]
pub struct Constraint {
    /// The measured pose, about which `moments` is expanded.
    pub target_from_source: Pose,
    pub moments: Moments,
}

impl Constraint {
    /// The constraint that has this information about δ in T = exp(δ) T₀, and no residual.
    pub fn from_information(target_from_source: Pose, information: &Matrix6<f64>) -> Self {
        // The rotation rows of the tangent are orthogonal, each of squared length 2; the translation follows.
        let tangent = tangent(&target_from_source);
        let mut step = SMatrix::<f64, 6, 13>::zeros();
        for entry in (0..12).filter(|entry| entry % 4 != 3) {
            let turn = tangent.fixed_view::<1, 3>(entry, 0).transpose() * 0.5;
            step.set_column(entry, &pose::twist(turn, target_from_source.translation.vector.cross(&turn)));
        }
        for axis in 0..3 {
            step[(3 + axis, 4 * axis + 3)] = 1.0;
        }
        Self { target_from_source, moments: step.transpose() * information * step }
    }

    /// The constraint with these standard deviations in radians and metres, the same along every axis.
    pub fn from_sigmas(target_from_source: Pose, (turn, shift): (f64, f64)) -> Self {
        let weights = pose::twist(Vector3::repeat(turn.powi(-2)), Vector3::repeat(shift.powi(-2)));
        Self::from_information(target_from_source, &Matrix6::from_diagonal(&weights))
    }

    fn deviation(&self, target_from_source: &Pose) -> SVector<f64, 13> {
        let change = target_from_source.to_matrix() - self.target_from_source.to_matrix();
        SVector::from_fn(|i, _| if i < 12 { change[(i / 4, i % 4)] } else { 1.0 })
    }

    /// The cost at a pose, above that at the measured one.
    pub fn excess(&self, target_from_source: &Pose) -> f64 {
        let x = self.deviation(target_from_source);
        x.dot(&(self.moments * x)) - self.moments[(12, 12)]
    }

    /// How far a pose moves the constraint's points, as a mean square in standard deviations.
    /// Zero for a constraint that was not made from points.
    pub fn chi2_per_point(&self, target_from_source: &Pose) -> f64 {
        if self.has_points() { self.excess(target_from_source) / self.moments[(12, 12)] } else { 0.0 }
    }

    /// The last moment is the points' summed squared residual, which is about their number.
    pub fn has_points(&self) -> bool {
        self.moments[(12, 12)] > 1.0
    }

    /// The Gauss-Newton matrix and gradient for δ in T ← exp(δ) T.
    pub fn normal_equations(&self, target_from_source: &Pose) -> (Matrix6<f64>, Twist) {
        let tangent = tangent(target_from_source);
        let mut weighted = SMatrix::<f64, 13, 6>::zeros();
        for (mut column, direction) in weighted.column_iter_mut().zip(tangent.column_iter()) {
            for (entry, amount) in direction.iter().enumerate().filter(|(_, amount)| **amount != 0.0) {
                column.axpy(*amount, &self.moments.column(entry), 1.0);
            }
        }
        (tangent.tr_mul(&weighted), weighted.tr_mul(&self.deviation(target_from_source)))
    }

    /// By what share both views' points should be stretched across the optical axis to fit best, with the pose left
    /// free, and that share's standard deviation. None if the views say nothing of it.
    pub fn lateral_stretch(&self) -> Option<(f64, f64)> {
        let mut directions = SMatrix::<f64, 13, 7>::zeros();
        directions.fixed_columns_mut::<6>(0).copy_from(&tangent(&self.target_from_source));
        directions.set_column(6, &stretching(&self.target_from_source));
        let weighted = self.moments * directions;
        let covariance = (directions.tr_mul(&weighted) + SMatrix::<f64, 7, 7>::identity()).cholesky()?.inverse();
        Some((-covariance.row(6).dot(&weighted.row(12)), covariance[(6, 6)].sqrt()))
    }

    /// Makes the cost blind to motion along `direction`, by minimising over it.
    pub fn release(&mut self, direction: &Twist) {
        self.loosen(direction, f64::INFINITY);
    }

    /// Allows for an error along `direction`, whose standard deviation is `sigma` times its length.
    pub fn loosen(&mut self, direction: &Twist, sigma: f64) {
        let along = tangent(&self.target_from_source) * direction;
        let pull = self.moments * along;
        if along.dot(&pull) > 1e-9 {
            self.moments -= pull * pull.transpose() / (along.dot(&pull) + sigma.powi(-2));
        }
    }
}

/// ∂x/∂e for T ← S⁻¹ T S, where S stretches x and y by 1 + e.
fn stretching(target_from_source: &Pose) -> SVector<f64, 13> {
    let (matrix, across) = (target_from_source.to_matrix(), |axis: usize| f64::from(axis < 2));
    SVector::from_fn(|i, _| if i < 12 { matrix[(i / 4, i % 4)] * (across(i % 4) - across(i / 4)) } else { 0.0 })
}

/// ∂x/∂δ for T ← exp(δ) T.
fn tangent(target_from_source: &Pose) -> SMatrix<f64, 13, 6> {
    let (matrix, mut tangent) = (target_from_source.to_matrix(), SMatrix::<f64, 13, 6>::zeros());
    for column in 0..4 {
        let turn = -Vector3::from(matrix.fixed_view::<3, 1>(0, column)).cross_matrix();
        for row in 0..3 {
            tangent.fixed_view_mut::<1, 3>(4 * row + column, 0).copy_from(&turn.row(row));
        }
    }
    for axis in 0..3 {
        tangent[(4 * axis + 3, 3 + axis)] = 1.0;
    }
    tangent
}
