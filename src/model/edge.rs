//! Visual constraints between two keyframes, reduced to one moment matrix.

use super::KeyframeId;
use crate::geometry::Pose;
use nalgebra::SMatrix;
use serde::{Deserialize, Serialize};

/// The symmetric matrix M of a cost xᵀ M x. For the pose (R, t), measured as (R₀, t₀), x holds the 3x4 matrix
/// [R - R₀ | t - t₀] row by row, and then 1.
pub(crate) type Moments = SMatrix<f64, 13, 13>;

/// Everything that two keyframes' images say about their relative pose.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub target: KeyframeId,
    pub source: KeyframeId,
    /// The measured pose, about which `moments` is expanded.
    pub target_from_source: Pose,
    pub moments: Moments,
}
