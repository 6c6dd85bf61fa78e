//! The first estimate of gravity and the lever arm, by linear least squares with the camera's poses held. After
//! motion on a plane, it also finds the IMU's rotation about the one axis that the gyroscope cannot tell.

use super::{GRAVITY, Setback, median};
use nalgebra::{Matrix3, SMatrix, SVector, Vector3, Vector6};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::Preintegrated;

/// What is known of the lever arm (m) and the accelerometer's bias (m/s²) beforehand.
pub const LEVER_SIGMA: f64 = 0.15;
pub const ACCEL_BIAS_SIGMA: f64 = 0.3;
/// The error in m/s expected of a change in velocity, and the most that is put up with.
const VELOCITY_SIGMA: f64 = 0.02;
const WORST_VELOCITY_MISFIT: f64 = 0.08;
/// The m/s² by which the mean force, manoeuvres included, and the fitted gravity may differ from the true one.
const WORST_FORCE_ERROR: f64 = 3.0;
const WORST_GRAVITY_ERROR: f64 = 1.0;
const LEAST_PAIRS: usize = 4;
/// The accelerometer is blamed only over this many pairs. Fewer may all be of one stretch of bad vision.
const PAIRS_TO_BLAME: usize = 24;
/// A pair is left out if its error is this many times the median.
const OUTLIER: f64 = 3.0;
/// The rotation about a single axis is tried in this many steps. It counts as found if [`RIVAL_STEPS`] to either side
/// of the best cost this many times the variance of one equation more.
const HEADINGS: usize = 72;
const RIVAL_STEPS: usize = 3;
const RIVAL_COST: f64 = 16.0;

/// The camera's poses at the two ends of an interval, and the IMU's account of it.
pub struct Leg {
    pub from: Pose,
    pub to: Pose,
    pub delta: Preintegrated,
    /// Metres: the standard deviation of the position at its end, as vision has it.
    pub sigma: f64,
}

pub struct GravityFit {
    /// In the frame of the poses.
    pub gravity: Vector3<f64>,
    pub camera_from_imu: Pose,
}

/// A x = b for one pair of legs.
type Equations = (SMatrix<f64, 3, 9>, Vector3<f64>);

struct Solution {
    /// Gravity, the lever arm's correction and the accelerometer bias's correction.
    x: SVector<f64, 9>,
    /// Each pair's error in m/s.
    errors: Vec<f64>,
    /// The squared errors and the priors' share.
    cost: f64,
}

/// Each pair of consecutive legs gives three equations from which the velocities have dropped out.
/// `single_axis` is one about which the rotation of `camera_from_imu` is still to be found.
pub fn fit_gravity(
    pairs: &[(&Leg, &Leg)],
    camera_from_imu: &Pose,
    single_axis: Option<Vector3<f64>>,
) -> Result<GravityFit, Setback> {
    let forces = pairs.iter().map(|(leg, _)| leg.delta.velocity.norm() / leg.delta.seconds);
    match median(forces).filter(|_| pairs.len() >= LEAST_PAIRS).ok_or(Setback::Waiting)? {
        0.7..1.4 => Err(Setback::Fault("the accelerometer reports g, not m/s². Going on by vision alone")),
        force if (force - GRAVITY.norm()).abs() > WORST_FORCE_ERROR => Err(Setback::Fault(
            "the accelerometer does not read 9.81 m/s² at rest: its scale is wrong, or it leaves gravity out. Going on by vision alone",
        )),
        _ => fit(pairs, camera_from_imu, single_axis),
    }
}

fn fit(
    pairs: &[(&Leg, &Leg)],
    camera_from_imu: &Pose,
    single_axis: Option<Vector3<f64>>,
) -> Result<GravityFit, Setback> {
    let (mut kept, mut mounting, mut is_found) = (pairs.to_vec(), *camera_from_imu, true);
    for _ in 0..2 {
        if let Some(axis) = single_axis {
            (mounting, is_found) = turn_about(&axis, &kept, camera_from_imu).ok_or(Setback::Waiting)?;
        }
        let x = solve(&kept, &mounting).ok_or(Setback::Waiting)?.x;
        let error = |(first, second): &(&Leg, &Leg)| error_of(&equations(first, second, &mounting), &x);
        let limit = OUTLIER * median(pairs.iter().map(error)).ok_or(Setback::Waiting)?;
        kept = pairs.iter().filter(|pair| error(pair) <= limit).copied().collect();
    }
    let Solution { x, errors, .. } =
        solve(&kept, &mounting).filter(|_| is_found && kept.len() >= LEAST_PAIRS).ok_or(Setback::Waiting)?;
    let misfit = (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt();
    let (gravity, (lever, bias)) = (x.xyz(), pose::halves(&Vector6::from(x.fixed_rows::<6>(3))));
    // Three positions go into a change of velocity, the middle one twice.
    let noise = median(kept.iter().map(|(leg, _)| 6f64.sqrt() * leg.sigma / leg.delta.seconds)).unwrap_or(0.0);
    if misfit > WORST_VELOCITY_MISFIT + 2.0 * noise
        || (gravity.norm() - GRAVITY.norm()).abs() > WORST_GRAVITY_ERROR
        || bias.norm() > 4.0 * ACCEL_BIAS_SIGMA
    {
        let fault = "the accelerometer does not follow the camera: it has a flipped axis, or other axes than the gyroscope. Going on by vision alone";
        return Err(if pairs.len() >= PAIRS_TO_BLAME { Setback::Fault(fault) } else { Setback::Waiting });
    }
    mounting.translation.vector += lever;
    Ok(GravityFit { gravity, camera_from_imu: mounting })
}

/// The mounting that fits best of those which differ by a turn about `axis`, and whether it is plainly the best.
fn turn_about(axis: &Vector3<f64>, pairs: &[(&Leg, &Leg)], camera_from_imu: &Pose) -> Option<(Pose, bool)> {
    let turned =
        |steps: f64| Pose::rotation(axis * (steps * std::f64::consts::TAU / HEADINGS as f64)) * camera_from_imu;
    let costs: Vec<f64> =
        (0..HEADINGS).map(|step| Some(solve(pairs, &turned(step as f64))?.cost)).collect::<Option<_>>()?;
    let best = (0..HEADINGS).min_by(|a, b| costs[*a].total_cmp(&costs[*b]))?;
    let beside = |steps: usize| [HEADINGS - steps, steps].map(|steps| costs[(best + steps) % HEADINGS] - costs[best]);
    let ([before, after], variance) = (beside(1), costs[best] / (3 * pairs.len()) as f64);
    let is_found = pairs.len() >= 3 * LEAST_PAIRS
        && (RIVAL_STEPS..=HEADINGS / 2).flat_map(beside).all(|rise| rise > RIVAL_COST * variance);
    Some((turned(best as f64 + 0.5 * (before - after) / (before + after).max(1e-18)), is_found))
}

fn solve(pairs: &[(&Leg, &Leg)], camera_from_imu: &Pose) -> Option<Solution> {
    let all: Vec<Equations> = pairs.iter().map(|(first, second)| equations(first, second, camera_from_imu)).collect();
    let weights = [0.0, VELOCITY_SIGMA / LEVER_SIGMA, VELOCITY_SIGMA / ACCEL_BIAS_SIGMA];
    let prior = SMatrix::<f64, 9, 9>::from_diagonal(&SVector::from_fn(|i, _| weights[i / 3].powi(2)));
    let (normal, right) = all.iter().fold((prior, SVector::<f64, 9>::zeros()), |(normal, right), (a, b)| {
        (normal + a.tr_mul(a), right + a.tr_mul(b))
    });
    let x = normal.cholesky()?.solve(&right);
    let errors: Vec<f64> = all.iter().map(|equations| error_of(equations, &x)).collect();
    Some(Solution { x, cost: x.dot(&(prior * x)) + errors.iter().map(|error| error * error).sum::<f64>(), errors })
}

fn error_of((a, b): &Equations, x: &SVector<f64, 9>) -> f64 {
    (a * x - b).norm()
}

fn equations(first: &Leg, second: &Leg, camera_from_imu: &Pose) -> Equations {
    let (t1, t2, cameras) = (first.delta.seconds, second.delta.seconds, [first.from, first.to, second.to]);
    let imus = cameras.map(|camera| camera * camera_from_imu);
    let weights = [1.0 / t1, -1.0 / t1 - 1.0 / t2, 1.0 / t2];
    let (r1, r2) = (pose::matrix(&imus[0].rotation), pose::matrix(&imus[1].rotation));
    let by_bias = |leg: &Leg, row: usize| leg.delta.jacobian.fixed_view::<3, 3>(row, 3).into_owned();
    let mut a = SMatrix::<f64, 3, 9>::zeros();
    a.fixed_columns_mut::<3>(0).fill_diagonal((t1 + t2) / 2.0);
    a.fixed_columns_mut::<3>(3)
        .copy_from(&(0..3).map(|i| pose::matrix(&cameras[i].rotation) * -weights[i]).sum::<Matrix3<f64>>());
    a.fixed_columns_mut::<3>(6)
        .copy_from(&(r1 * (by_bias(first, 3) - by_bias(first, 6) / t1) + r2 * by_bias(second, 6) / t2));
    let seen: Vector3<f64> = (0..3).map(|i| imus[i].translation.vector * weights[i]).sum();
    (a, seen - r1 * (first.delta.velocity - first.delta.position / t1) - r2 * second.delta.position / t2)
}
