//! Fits the calibration to legs of the camera's path: Gauss-Newton with Cauchy's weights, from a Gaussian prior.

use crate::stride::{self, UNKNOWNS, Unknowns};
use crate::{History, Stride, quantile};
use nalgebra::{Matrix6, SMatrix, Vector4};
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::{WheelCalibration, WheelEstimate};

type Square = SMatrix<f64, UNKNOWNS, UNKNOWNS>;

/// How well vision knows a leg, in radians and metres.
const VISION: (f64, f64) = (0.001, 0.002);
/// A leg whose chi-square is above this does not fit.
pub(crate) const GATE: f64 = 25.0;
/// The chi-square at which a leg counts half.
const HALF_WEIGHT_AT: f64 = 12.0;
/// The median chi-square of legs whose noise is as modelled, and the most by which the variances may be raised.
const USUAL_CHI2: f64 = 4.0;
const WORST_INFLATION: f64 = 16.0;
/// How far each scale may wander over a metre, with the load, the tyres and the ground.
const SCALE_WALK: f64 = 0.0005;
/// Likewise the mounting and the clock, in radians, metres and seconds. It keeps old errors from lasting for ever.
const OTHER_WALK: f64 = 0.0001;
/// A leg moves if it is longer than this many metres or radians.
const LEAST_MOTION: f64 = 0.03;

/// The camera's motion between two frames that vision alone has placed.
#[derive(Clone, Copy, Debug)]
pub struct Leg {
    pub from: Time,
    pub to: Time,
    pub earlier_from_camera: Pose,
}

pub(crate) fn moves(motion: &Pose) -> bool {
    pose::displacement(motion, &Pose::identity(), 1.0) > LEAST_MOTION
}

fn vision() -> Matrix6<f64> {
    Matrix6::from_diagonal(&Twist::from_fn(|i, _| if i < 3 { VISION.0 } else { VISION.1 }.powi(2)))
}

impl Leg {
    pub(crate) fn stride(&self, history: &History, estimate: &WheelEstimate) -> Option<Stride> {
        Stride::between(history, self.from, self.to, estimate)
    }

    pub(crate) fn chi2(&self, stride: &Stride) -> f64 {
        stride.chi2(&self.earlier_from_camera, &vision())
    }

    /// Its share of the normal equations.
    fn normal_equations(&self, history: &History, estimate: &WheelEstimate) -> Option<(Square, Unknowns)> {
        let stride = self.stride(history, estimate)?;
        let (error, information) = (stride.error(&self.earlier_from_camera), (stride.noise + vision()).try_inverse()?);
        let weighted =
            stride.jacobian.transpose() * information / (1.0 + error.dot(&(information * error)) / HALF_WEIGHT_AT);
        Some((weighted * stride.jacobian, weighted * error))
    }
}

/// The wheels before anything is known of them. A drive that steers by skidding turns far less than its wheels say.
pub(crate) fn unmeasured(timeshift: f64) -> WheelCalibration {
    WheelCalibration {
        scales: Vector4::new(1.0, 1.0, 1.0, 0.0),
        scale_sigmas: Vector4::new(0.05, 0.1, 0.2, 0.03),
        timeshift,
        timeshift_sigma: 0.05,
    }
}

pub(crate) fn retract(estimate: &WheelEstimate, step: &Unknowns) -> WheelEstimate {
    let mut moved = *estimate;
    moved.base_from_camera =
        pose::normalised(pose::from_twist(&step.fixed_rows::<6>(0).into()) * moved.base_from_camera);
    moved.wheels.scales += step.fixed_rows::<4>(6);
    moved.wheels.timeshift += step[10];
    moved
}

/// The step from one estimate to another.
fn difference(from: &WheelEstimate, to: &WheelEstimate) -> Unknowns {
    let mounting = pose::to_twist(&(to.base_from_camera * from.base_from_camera.inverse()));
    let (scales, late) = (to.wheels.scales - from.wheels.scales, to.wheels.timeshift - from.wheels.timeshift);
    Unknowns::from_iterator(mounting.iter().chain(&scales).copied().chain([late]))
}

/// A calibration with its whole covariance.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gaussian {
    pub mean: WheelEstimate,
    covariance: Square,
}

impl Gaussian {
    pub(crate) fn of(mean: WheelEstimate) -> Self {
        Self { mean, covariance: Square::from_diagonal(&stride::sigmas(&mean).map(|sigma| sigma * sigma)) }
    }

    /// With these legs taken in, by this many iterations from `start`.
    pub(crate) fn given(
        &self,
        legs: &[Leg],
        history: &History,
        start: &WheelEstimate,
        iterations: usize,
    ) -> Option<Self> {
        let (prior, mut mean, mut covariance) = (self.covariance.cholesky()?.inverse(), *start, self.covariance);
        for _ in 0..iterations {
            let equations = legs.iter().filter_map(|leg| leg.normal_equations(history, &mean));
            let (hessian, gradient) = equations
                .fold((prior, prior * difference(&mean, &self.mean)), |sum, own| (sum.0 + own.0, sum.1 + own.1));
            covariance = hessian.cholesky()?.inverse();
            mean = retract(&mean, &(covariance * gradient));
        }
        let sigmas = covariance.diagonal().map(f64::sqrt);
        mean.sigmas = sigmas.fixed_rows::<6>(0).into();
        (mean.wheels.scale_sigmas, mean.wheels.timeshift_sigma) = (sigmas.fixed_rows::<4>(6).into(), sigmas[10]);
        difference(start, &mean).iter().chain(&sigmas).all(|x| x.is_finite()).then_some(Self { mean, covariance })
    }

    /// Lets the calibration wander over some metres.
    pub(crate) fn wander(&mut self, metres: f64) {
        let walk = Unknowns::from_fn(|i, _| if (6..10).contains(&i) { SCALE_WALK } else { OTHER_WALK });
        self.covariance += Square::from_diagonal(&walk.map(|walk| walk * walk * metres));
    }
}

/// How many times the modelled variances these legs' are.
pub(crate) fn inflation(legs: &[Leg], history: &History, estimate: &WheelEstimate) -> f64 {
    let modelled = WheelEstimate { inflation: 1.0, ..*estimate };
    let chi2 = legs.iter().filter_map(|leg| Some(leg.chi2(&leg.stride(history, &modelled)?)));
    quantile(chi2, 0.5).map_or(estimate.inflation, |median| (median / USUAL_CHI2).clamp(1.0, WORST_INFLATION))
}
