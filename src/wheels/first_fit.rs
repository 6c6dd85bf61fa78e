//! The calibration from nothing: a search for the time offset, a linear fit of the axes, and then the full fit.

use crate::faults::WORST_SCALE;
use crate::fit::{self, GATE, Gaussian, Leg};
use crate::{Fault, History, quantile};
use nalgebra::{Matrix3, Matrix6x3, Vector3};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::WheelEstimate;

/// The time offset is searched for within this many seconds, in steps of this many.
const SEARCH: (f64, f64) = (1.0, 0.02);
/// Samples that arrive within this many seconds of their frames are taken to be on the camera's clock.
const SAME_CLOCK: f64 = 1.5;
/// Of two offsets that fit alike, the nearer wins: a second counts as this many metres of misfit.
const NEARNESS: f64 = 0.002;
/// A first fit needs this many legs that move, and a mismatch is declared only with this many.
const LEAST_LEGS: usize = 5;
const ENOUGH_LEGS: usize = 14;
/// The metres that it needs, and the radians unless gravity says which way is up.
const LEAST_METRES: f64 = 0.4;
const LEAST_RADIANS: f64 = 0.25;
/// The share of the legs that must fit.
const LEAST_FITTING: f64 = 0.7;
/// What is known of a mounting beforehand: the first guess of its axes in radians, and the camera's place in metres.
const AXES_SIGMA: f64 = 0.1;
pub(crate) const PLACE_SIGMA: f64 = 0.5;
/// The factors on the turn that a drive can have.
const TURN_SCALES: std::ops::Range<f64> = 0.3..2.0;
const ITERATIONS: usize = 10;

/// What the wheels said of a leg, and the camera's twist in its frame halfway along it.
type Pair = (Vector3<f64>, Twist);

fn pairs(legs: &[Leg], history: &History, timeshift: f64) -> Vec<Pair> {
    let pair = |leg: &Leg| {
        let (turn, shift) = pose::halves(&pose::to_twist(&leg.earlier_from_camera));
        let said = history.sum(leg.from.plus(timeshift), leg.to.plus(timeshift))?;
        Some((said, pose::twist(turn, pose::exp(-turn / 2.0) * shift)))
    };
    legs.iter().filter_map(pair).collect()
}

/// The linear map from the wheels' motion to the camera's with the least absolute misfit, and the mean of that.
fn regress(pairs: &[Pair]) -> Option<(Matrix6x3<f64>, f64)> {
    /// Metres of misfit that are noise.
    const NOISE: f64 = 0.003;
    /// A turn is explained by a lever only as far as nothing else explains it.
    const RIDGE: Vector3<f64> = Vector3::new(1e-9, 1e-4, 1e-3);
    let mut map: Option<Matrix6x3<f64>> = None;
    for _ in 0..3 {
        let (mut outer, mut cross) = (Matrix3::zeros(), Matrix6x3::zeros());
        for (said, seen) in pairs {
            let weight = map.map_or(1.0, |map| 1.0 / (NOISE + (seen - map * said).norm()));
            (outer, cross) = (outer + said * said.transpose() * weight, cross + seen * said.transpose() * weight);
        }
        map = Some(cross * (outer + Matrix3::from_diagonal(&RIDGE) * (outer.trace() + 1e-12)).try_inverse()?);
    }
    map.map(|map| (map, pairs.iter().map(|(said, seen)| (seen - map * said).norm()).sum::<f64>() / pairs.len() as f64))
}

fn find_timeshift(legs: &[Leg], history: &History, arrival: f64) -> Option<f64> {
    let (centre, count) = (if arrival.abs() < SAME_CLOCK { 0.0 } else { arrival }, (SEARCH.0 / SEARCH.1) as i32);
    let misfit = |away: f64| {
        let pairs =
            Some(pairs(legs, history, centre + away)).filter(|pairs| pairs.len() >= LEAST_LEGS.max(legs.len() / 2))?;
        Some((regress(&pairs)?.1 + NEARNESS * away.abs(), centre + away))
    };
    let misfits = (-count..=count).filter_map(|index| misfit(f64::from(index) * SEARCH.1));
    misfits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, timeshift)| timeshift)
}

/// Compares the distances of the legs that are too straight for the camera's lever to matter.
fn check_distances(pairs: &[Pair]) -> Result<(), Fault> {
    /// What the lever and a rough time offset may add to the factor on the distance.
    const SLACK: f64 = 1.3;
    let ratios: Vec<f64> = (pairs.iter().map(|(said, seen)| (said, pose::halves(seen))))
        .filter(|(_, (turn, shift))| shift.norm() > 2.0 * PLACE_SIGMA * turn.norm())
        .map(|(said, (_, shift))| said.xy().norm() / shift.norm())
        .collect();
    let has_stood = pairs.len() >= LEAST_LEGS && pairs.iter().all(|(said, _)| *said == Vector3::zeros());
    match quantile(ratios.iter().copied(), 0.5).filter(|_| ratios.len() >= LEAST_LEGS) {
        _ if has_stood => Err(Fault::Frozen),
        Some(0.0) => Err(Fault::Frozen),
        Some(ratio) if ratio.max(1.0 / ratio) > SLACK * WORST_SCALE => Err(Fault::WrongUnit),
        _ => Ok(()),
    }
}

/// The mounting's rotation. None until the robot has driven, and has either turned or been told which way is `up`.
fn find_axes(pairs: &[Pair], up: Option<Vector3<f64>>) -> Option<Pose> {
    let (map, _) = regress(pairs)?;
    let travel = pairs.iter().map(|(said, _)| said.abs()).sum::<Vector3<f64>>();
    let seen: f64 = pairs.iter().map(|(_, seen)| pose::halves(seen).1.norm()).sum();
    let turned: Vector3<f64> = pairs.iter().map(|(said, seen)| seen.xyz() * said.z.signum()).sum();
    let up = if turned.norm() > LEAST_RADIANS { turned.normalize() } else { up? };
    let along = |axis: usize| map.fixed_view::<3, 1>(3, axis).transpose() * travel[axis];
    let rows = Matrix3::from_rows(&[along(0), along(1), up.transpose() * seen]);
    let has_driven = along(0).norm() + along(1).norm() > LEAST_METRES;
    pose::nearest_rotation(&rows).filter(|_| has_driven).map(|rotation| Pose::from_parts(Default::default(), rotation))
}

/// A first calibration, and the prior that it was found from. None if it takes more motion.
///
/// `arrival` is the seconds by which the odometry's newest stamp is ahead of the camera's, and `known` the time offset
/// that it last had. `up` is in the camera's frame.
pub(crate) fn fit(
    legs: &[Leg],
    history: &History,
    (arrival, known): (f64, Option<f64>),
    up: Option<Vector3<f64>>,
) -> Result<Option<(Gaussian, WheelEstimate)>, Fault> {
    // Wheels that have just failed would seem to be late, since their last good steps fit best.
    known.map_or(Ok(()), |known| check_distances(&pairs(legs, history, known)))?;
    let Some(timeshift) = find_timeshift(legs, history, arrival) else { return Ok(None) };
    let pairs = pairs(legs, history, timeshift);
    check_distances(&pairs)?;
    let Some(base_from_camera) = find_axes(&pairs, up) else { return Ok(None) };
    let sigmas = Twist::from_fn(|i, _| if i < 3 { AXES_SIGMA } else { PLACE_SIGMA });
    let guess = WheelEstimate { base_from_camera, sigmas, wheels: fit::unmeasured(timeshift), inflation: 1.0 };
    let prior = Gaussian::of(guess);
    // Until it has converged, no leg may be taken for an outlier.
    let rough = prior.given(legs, history, &WheelEstimate { inflation: 100.0, ..guess }, ITERATIONS);
    let fitted = rough.and_then(|rough| {
        let inflation = fit::inflation(legs, history, &rough.mean);
        prior.given(legs, history, &WheelEstimate { inflation, ..rough.mean }, ITERATIONS)
    });
    let Some(Gaussian { mean, .. }) = fitted else { return Ok(None) };
    let fitting = legs.iter().filter(|leg| leg.stride(history, &mean).is_some_and(|own| leg.chi2(&own) < GATE)).count();
    let scales = mean.wheels.scales;
    let fault = if (fitting as f64) < LEAST_FITTING * pairs.len() as f64 || !TURN_SCALES.contains(&scales.z) {
        Fault::Mismatch
    } else if !(1.0 / WORST_SCALE..WORST_SCALE).contains(&scales.x) {
        Fault::WrongUnit
    } else {
        return Ok(Some((prior, mean)));
    };
    if pairs.len() >= ENOUGH_LEGS { Err(fault) } else { Ok(None) }
}
