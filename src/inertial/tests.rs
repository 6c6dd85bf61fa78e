//! Preintegration against finite differences and Monte Carlo, and the screening of samples.

use super::{History, Screen};
use fastrand::Rng;
use nalgebra::{SVector, Vector6};
use voxroam_core::geometry::testing::{assert_jacobian, vector};
use voxroam_core::geometry::{ImuSample, Time, pose};
use voxroam_core::model::{Preintegrated, Reading};
use voxroam_core::preintegration::{Matrix9, Noise};

const STEP: f64 = 0.005;

fn motion(seconds: f64) -> Vector6<f64> {
    Vector6::from_fn(|i, _| [0.5, 0.4, 0.7, 1.0, 2.0, 1.5][i] * (seconds * (1.0 + 0.3 * i as f64) + i as f64).sin())
        + Vector6::ith(5, 9.8)
}

fn history() -> History {
    let mut history = History::new(5.0);
    (0..600)
        .map(|i| f64::from(i) * STEP)
        .for_each(|t| history.push(Reading { time: Time::from_seconds(t), values: motion(t), sound: true }));
    history
}

fn difference(from: &Preintegrated, to: &Preintegrated) -> SVector<f64, 9> {
    let parts =
        [pose::log(&(from.rotation.inverse() * to.rotation)), to.velocity - from.velocity, to.position - from.position];
    SVector::from_iterator(parts.iter().flatten().copied())
}

#[test]
fn bias_and_time_offset_jacobians_match_finite_differences() {
    let (history, [from, to]) = (history(), [1.002, 1.731].map(Time::from_seconds));
    let nominal = history.integrate(from, to, 0.01, &Vector6::zeros()).unwrap();
    let changed = |d: SVector<f64, 7>| history.integrate(from, to, 0.01 + d[6], &d.fixed_rows::<6>(0).into()).unwrap();
    assert_jacobian(&nominal.jacobian, 1e-3, |d| difference(&nominal, &changed(d)));
}

#[test]
fn two_intervals_merge_into_the_whole_even_at_different_biases() {
    let (history, [a, b, c], bias) = (history(), [0.5, 1.1, 2.0].map(Time::from_seconds), Vector6::repeat(0.002));
    let whole = history.integrate(a, c, 0.0, &Vector6::zeros()).unwrap();
    let merged =
        history.integrate(a, b, 0.0, &Vector6::zeros()).unwrap().then(&history.integrate(b, c, 0.001, &bias).unwrap());
    assert!(difference(&whole, &merged).amax() < 5e-5);
    assert!((whole.jacobian - merged.jacobian).amax() < 0.01 * whole.jacobian.amax());
}

#[test]
fn covariance_matches_monte_carlo() {
    const RUNS: usize = 2000;
    let (random, noise) = (&mut Rng::with_seed(1), Noise { gyro: 0.01, accel: 0.03 });
    let mut run = |scale: f64| {
        (0..60).fold(Preintegrated::nothing(Vector6::zeros(), 0.0), |sum, i| {
            let error = pose::twist(vector(random, noise.gyro), vector(random, noise.accel)) * (scale / 0.01f64.sqrt());
            sum.then(&sum.step(0.01, &(motion(f64::from(i) * 0.01) + error), &noise))
        })
    };
    let clean = run(0.0);
    let whiten = clean.covariance.cholesky().unwrap().l().try_inverse().unwrap();
    let sampled: Matrix9 =
        (0..RUNS).map(|_| whiten * difference(&clean, &run(1.0))).map(|e| e * e.transpose() / RUNS as f64).sum();
    // An entry's own standard deviation is 0.022 off the diagonal and 0.032 on it.
    assert!((sampled - Matrix9::identity()).amax() < 0.11, "{sampled:.2}");
}

#[test]
fn no_interval_is_integrated_across_a_gap_or_an_unsound_reading() {
    let (mut history, at) = (history(), Time::from_seconds);
    for (seconds, sound) in [(3.2, true), (3.21, true), (3.22, true), (3.23, false), (3.24, true)] {
        history.push(Reading { time: at(seconds), values: motion(seconds), sound });
    }
    let covers = |from: f64, to: f64| history.integrate(at(from), at(to), 0.0, &Vector6::zeros()).is_some();
    assert_eq!(
        [
            covers(2.5, 2.9),
            covers(2.9, 3.21),
            covers(3.201, 3.21),
            covers(3.21, 3.24),
            covers(-1.0, 1.0),
            covers(3.24, 4.0)
        ],
        [true, false, true, false, false, false]
    );
}

#[test]
fn a_gyroscope_that_reports_zeros_at_rest_is_not_frozen() {
    let mut screen = Screen::default();
    for i in 0..500 {
        let sample = ImuSample {
            time: Time::from_nanos(i * 5_000_000),
            gyro: [0.0; 3],
            accel: [0.0, (i % 3) as f64 * 0.005, 9.81],
        };
        assert!(screen.check(&sample).unwrap().sound);
    }
    assert!(screen.warnings.all().is_empty());
}
