//! The Kalman update that both motion models share, for a measurement that is given by its information.
//!
//! Information, unlike a covariance, can say that a direction was not measured at all.

use nalgebra::{Matrix6, SMatrix, SVector};
use voxroam_core::geometry::Twist;

/// The information that is left when an independent error with this covariance is added: (H⁻¹ + C)⁻¹.
pub(crate) fn blurred(information: &Matrix6<f64>, covariance: &Matrix6<f64>) -> Matrix6<f64> {
    let left = (Matrix6::identity() + information * covariance).lu().solve(information).unwrap_or_default();
    (left + left.transpose()) / 2.0
}

/// Updates `covariance`, and returns the step of the state. `view` takes the state's errors to the measurement's.
pub(crate) fn update<const N: usize>(
    covariance: &mut SMatrix<f64, N, N>,
    view: &SMatrix<f64, 6, N>,
    information: &Matrix6<f64>,
    innovation: &Twist,
) -> SVector<f64, N> {
    let shared = *covariance * view.transpose();
    let gain = shared * blurred(information, &(view * shared));
    let left = *covariance - gain * shared.transpose();
    *covariance = (left + left.transpose()) / 2.0;
    gain * innovation
}

/// Gives one state a standard deviation. If that is smaller than before, what it shares with the others shrinks too.
pub(crate) fn set_sigma<const N: usize>(covariance: &mut SMatrix<f64, N, N>, state: usize, sigma: f64) {
    let before = covariance[(state, state)].max(0.0).sqrt();
    if sigma < before {
        covariance.column_mut(state).scale_mut(sigma / before);
        covariance.row_mut(state).scale_mut(sigma / before);
    }
    covariance[(state, state)] = sigma * sigma;
}

/// A covariance with these standard deviations for every turn and every shift.
pub(crate) fn isotropic(turn: f64, shift: f64) -> Matrix6<f64> {
    Matrix6::from_diagonal(&Twist::from_fn(|i, _| if i < 3 { turn * turn } else { shift * shift }))
}

#[test]
fn a_direction_without_information_keeps_its_variance_and_its_value() {
    let (mut covariance, mut information) = (Matrix6::identity() * 4.0, Matrix6::identity() * 0.25);
    information[(4, 4)] = 0.0;
    let step = update(&mut covariance, &Matrix6::identity(), &information, &Twist::repeat(1.0));
    assert!((step - Twist::new(0.5, 0.5, 0.5, 0.5, 0.0, 0.5)).amax() < 1e-12, "{step}");
    assert!((covariance.diagonal() - Twist::new(2.0, 2.0, 2.0, 2.0, 4.0, 2.0)).amax() < 1e-12, "{covariance}");
}
