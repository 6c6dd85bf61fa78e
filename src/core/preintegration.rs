//! On-manifold preintegration (Forster and others), written as the composition of intervals: the same rule
//! adds a sample, merges two factors and advances the odometry filter.
//!
//! Errors are ordered rotation, velocity, position; the rotation's is φ in R exp(φ).

use crate::geometry::{Rotation, pose};
use crate::model::Preintegrated;
use nalgebra::{Matrix3, SMatrix, SVector, Vector3, Vector6};

pub type Matrix9 = SMatrix<f64, 9, 9>;

/// A gyroscope's scale and axes are not exact. That counts as this much noise density for each rad/s.
const SCALE_ERROR: f64 = 5e-4;

/// White noise densities, in rad/s/√Hz and m/s²/√Hz.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    pub gyro: f64,
    pub accel: f64,
}

impl Preintegrated {
    /// An interval of no length.
    pub fn nothing(bias: Vector6<f64>, timeshift: f64) -> Self {
        let (velocity, position, rotation) = (Vector3::zeros(), Vector3::zeros(), Rotation::identity());
        Self {
            seconds: 0.0,
            rotation,
            velocity,
            position,
            bias,
            timeshift,
            jacobian: SMatrix::zeros(),
            covariance: SMatrix::zeros(),
        }
    }

    /// One stretch of constant readings, at this interval's bias.
    pub fn step(&self, seconds: f64, values: &Vector6<f64>, noise: &Noise) -> Self {
        let (rate, force) = pose::halves(&(values - self.bias));
        let halfway = pose::matrix(&pose::exp(rate * (seconds / 2.0)));
        let mut step = Self {
            seconds,
            rotation: pose::exp(rate * seconds),
            velocity: halfway * force * seconds,
            ..Self::nothing(self.bias, self.timeshift)
        };
        step.position = step.velocity * (seconds / 2.0);
        step.jacobian.fixed_view_mut::<3, 3>(0, 0).copy_from(&(pose::right_jacobian(&(rate * seconds)) * -seconds));
        for (row, scale) in [(3, seconds), (6, seconds * seconds / 2.0)] {
            step.jacobian
                .fixed_view_mut::<3, 3>(row, 0)
                .copy_from(&(halfway * force.cross_matrix() * (scale * seconds / 2.0)));
            step.jacobian.fixed_view_mut::<3, 3>(row, 3).copy_from(&(halfway * -scale));
        }
        let (turn, push) =
            ((noise.gyro.powi(2) + SCALE_ERROR.powi(2) * rate.norm_squared()) * seconds, noise.accel.powi(2) * seconds);
        for (row, column, value) in [
            (0, 0, turn),
            (3, 3, push),
            (3, 6, push * seconds / 2.0),
            (6, 3, push * seconds / 2.0),
            (6, 6, push * seconds * seconds / 3.0),
        ] {
            step.covariance.fixed_view_mut::<3, 3>(row, column).fill_diagonal(value);
        }
        step
    }

    /// How the errors at this interval's end depend on those at its start, where the rotation is `start`,
    /// and on its own.
    pub fn transition(&self, start: &Rotation) -> (Matrix9, Matrix9) {
        let (mut earlier, mut own, start) = (Matrix9::identity(), Matrix9::identity(), pose::matrix(start));
        earlier.fixed_view_mut::<3, 3>(0, 0).copy_from(&pose::matrix(&self.rotation).transpose());
        earlier.fixed_view_mut::<3, 3>(3, 0).copy_from(&(-start * self.velocity.cross_matrix()));
        earlier.fixed_view_mut::<3, 3>(6, 0).copy_from(&(-start * self.position.cross_matrix()));
        earlier.fixed_view_mut::<3, 3>(6, 3).copy_from(&(Matrix3::identity() * self.seconds));
        own.fixed_view_mut::<3, 3>(3, 3).copy_from(&start);
        own.fixed_view_mut::<3, 3>(6, 6).copy_from(&start);
        (earlier, own)
    }

    /// This interval followed by `next`.
    pub fn then(&self, next: &Self) -> Self {
        let (rotation, velocity, position) = next.corrected(&self.bias, self.timeshift);
        let (earlier, own) = next.transition(&self.rotation);
        Self {
            seconds: self.seconds + next.seconds,
            rotation: self.rotation * rotation,
            velocity: self.velocity + self.rotation * velocity,
            position: self.position + self.velocity * next.seconds + self.rotation * position,
            jacobian: product(&earlier, &self.jacobian) + product(&own, &next.jacobian),
            covariance: carried(&earlier, &self.covariance) + carried(&own, &next.covariance),
            ..*self
        }
    }

    /// The first-order change of the three sums for another bias and time offset.
    pub fn change(&self, bias: &Vector6<f64>, timeshift: f64) -> SVector<f64, 9> {
        self.jacobian * (bias - self.bias).push(timeshift - self.timeshift)
    }

    /// Rotation, velocity and position for another bias and time offset.
    pub fn corrected(&self, bias: &Vector6<f64>, timeshift: f64) -> (Rotation, Vector3<f64>, Vector3<f64>) {
        let change = self.change(bias, timeshift);
        (
            self.rotation * pose::exp(change.xyz()),
            self.velocity + change.fixed_rows::<3>(3),
            self.position + change.fixed_rows::<3>(6),
        )
    }

    /// Sliding the interval drops a moment of `first` and gains one of `last`, both without their bias.
    pub fn set_timeshift_jacobian(&mut self, first: &Vector6<f64>, last: &Vector6<f64>) {
        let ((rate_0, force_0), (rate_1, force_1)) = (pose::halves(first), pose::halves(last));
        let rotation = rate_1 - self.rotation.inverse() * rate_0;
        let velocity = self.rotation * force_1 - force_0 - rate_0.cross(&self.velocity);
        let position = self.velocity - force_0 * self.seconds - rate_0.cross(&self.position);
        for (row, slope) in [(0, rotation), (3, velocity), (6, position)] {
            self.jacobian.fixed_view_mut::<3, 1>(row, 6).copy_from(&slope);
        }
    }
}

/// A B, skipping the zeros of a sparse A.
fn product<const N: usize>(a: &Matrix9, b: &SMatrix<f64, 9, N>) -> SMatrix<f64, 9, N> {
    times_transpose(&b.transpose(), a).transpose()
}

/// A C Aᵀ for a symmetric C.
pub fn carried(a: &Matrix9, covariance: &Matrix9) -> Matrix9 {
    times_transpose(&times_transpose(covariance, a).transpose(), a)
}

fn times_transpose<const N: usize>(b: &SMatrix<f64, N, 9>, a: &Matrix9) -> SMatrix<f64, N, 9> {
    let mut out = [[0.0; N]; 9];
    for (factors, column) in a.data.0.iter().zip(&b.data.0) {
        for (sum, factor) in out.iter_mut().zip(factors).filter(|(_, factor)| **factor != 0.0) {
            *sum = std::array::from_fn(|i| sum[i] + column[i] * factor);
        }
    }
    out.into()
}
