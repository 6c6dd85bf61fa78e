//! Seeded values, and the one finite-difference check that every Jacobian goes through.

use super::{Frame, Pose, pose};
use fastrand::Rng;
use nalgebra::{SMatrix, SVector};

pub fn gaussian(random: &mut Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

pub fn vector<const N: usize>(random: &mut Rng, sigma: f64) -> SVector<f64, N> {
    SVector::from_fn(|_, _| sigma * gaussian(random))
}

pub fn random_pose(random: &mut Rng, sigma: f64) -> Pose {
    pose::from_twist(&vector(random, sigma))
}

/// A frame with a change. Other crates cannot use the update syntax on it, since it may gain fields.
pub fn edited(mut frame: Frame, change: impl FnOnce(&mut Frame)) -> Frame {
    change(&mut frame);
    frame
}

/// Compares `claimed` with central differences of `function` about zero, to a share of its largest entry.
#[track_caller]
pub fn assert_jacobian<const R: usize, const C: usize>(
    claimed: &SMatrix<f64, R, C>,
    tolerance: f64,
    function: impl Fn(SVector<f64, C>) -> SVector<f64, R>,
) {
    const STEP: f64 = 1e-5;
    let mut measured = SMatrix::<f64, R, C>::zeros();
    for column in 0..C {
        let step = SVector::from_fn(|i, _| if i == column { STEP } else { 0.0 });
        measured.set_column(column, &((function(step) - function(-step)) / (2.0 * STEP)));
    }
    assert!((claimed - measured).amax() <= tolerance * measured.amax(), "claimed {claimed:.6} measured {measured:.6}");
}

#[test]
fn right_jacobian_and_adjoint_match_finite_differences() {
    let random = &mut Rng::with_seed(1);
    for size in [1e-6, 0.01, 1.0] {
        let (phi, a_from_b) = (vector(random, size), random_pose(random, size));
        assert_jacobian(&pose::right_jacobian(&phi), 1e-7, |d| pose::log(&(pose::exp(-phi) * pose::exp(phi + d))));
        assert_jacobian(&pose::adjoint(&a_from_b), 1e-7, |d| {
            pose::to_twist(&(a_from_b * pose::from_twist(&d) * a_from_b.inverse()))
        });
    }
}
