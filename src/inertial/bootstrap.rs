//! The first estimate of the IMU's calibration, with the camera's poses held: the time offset and rotation from
//! turn rates, then gravity and the lever arm by linear least squares. What does not fit is diagnosed.

use super::{GRAVITY, History};
use nalgebra::{Matrix3, SMatrix, SVector, Vector3, Vector6};
use voxroam_core::geometry::{Pose, Rotation, Time, pose};
use voxroam_core::model::{ImuCalibration, Preintegrated};

/// Time offsets are tried this many steps either way: a little over 150 ms.
const OFFSET_STEPS: i32 = 34;
const OFFSET_STEP: f64 = 0.005;
const LEAST_TURNS: usize = 25;
/// The turn rate must vary by this many rad/s about two axes, or the rotation about one stays unknown.
const LEAST_EXCITATION: f64 = 0.03;
/// The fit must leave less than this share of the turn rates' variation.
const WORST_MISFIT: f64 = 0.2;
/// What is known of the lever arm (m) and the accelerometer's bias (m/s²) beforehand.
pub const LEVER_SIGMA: f64 = 0.15;
pub const ACCEL_BIAS_SIGMA: f64 = 0.3;
/// The error in m/s expected of a change in velocity, and the most that is put up with.
const VELOCITY_SIGMA: f64 = 0.02;
const WORST_VELOCITY_MISFIT: f64 = 0.08;
/// A given calibration stands if it is within these degrees and seconds of the fit, which is itself only rough.
const SAME_DEGREES: f64 = 5.0;
const SAME_SECONDS: f64 = 0.008;
/// The m/s² by which the mean force, manoeuvres included, and the fitted gravity may differ from the true one.
const WORST_FORCE_ERROR: f64 = 3.0;
const WORST_GRAVITY_ERROR: f64 = 1.0;

/// The camera's mean turn rate over a short time, in its own frame.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub from: Time,
    pub seconds: f64,
    pub rate: Vector3<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setback {
    /// Too little data or motion so far.
    Waiting,
    Fault(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct GyroFit {
    pub imu_from_camera: Rotation,
    pub timeshift: f64,
    pub bias: Vector3<f64>,
    /// The root mean square of the remaining turn-rate error.
    pub misfit: f64,
}

impl GyroFit {
    /// What is wrong with a calibration that was given beforehand, if anything.
    pub fn contradiction(&self, given: &ImuCalibration) -> Option<&'static str> {
        let matches = |rotation: Rotation| rotation.angle_to(&self.imu_from_camera) < SAME_DEGREES.to_radians();
        let is_on_time = |timeshift: f64| (timeshift - self.timeshift).abs() < SAME_SECONDS;
        let rotation = given.imu_from_camera.rotation;
        if !matches(rotation) && matches(rotation.inverse()) {
            Some(
                "the given IMU calibration is inverted: T_cam_imu must take IMU points into the camera. Calibrating afresh",
            )
        } else if !matches(rotation) {
            Some("the given or stored IMU mounting contradicts the data; was the IMU moved? Calibrating afresh")
        } else if !is_on_time(given.timeshift) && is_on_time(-given.timeshift) {
            Some("the given IMU time offset has the wrong sign: t_imu = t_cam + timeshift_cam_imu. Calibrating afresh")
        } else if !is_on_time(given.timeshift) {
            Some("the given or stored IMU time offset contradicts the data. Calibrating afresh")
        } else {
            None
        }
    }
}

/// Second moments of the camera's and the gyroscope's rates about their means.
struct Scatter {
    camera: Matrix3<f64>,
    gyro: f64,
    mixed: Matrix3<f64>,
    means: (Vector3<f64>, Vector3<f64>),
}

impl Scatter {
    fn at(turns: &[Turn], history: &History, timeshift: f64) -> Option<Self> {
        let (mut count, mut sums) = (0, (Vector3::zeros(), Vector3::zeros()));
        let (mut camera, mut gyro, mut mixed) = (Matrix3::zeros(), 0.0, Matrix3::zeros());
        for turn in turns {
            let Some(rate) = history.mean(turn.from.plus(timeshift), turn.seconds).map(|values| values.xyz()) else {
                continue;
            };
            count += 1;
            sums = (sums.0 + turn.rate, sums.1 + rate);
            camera += turn.rate * turn.rate.transpose();
            mixed += rate * turn.rate.transpose();
            gyro += rate.norm_squared();
        }
        let n = count as f64;
        let (a, b) = (sums.0 / n, sums.1 / n);
        (count >= LEAST_TURNS).then(|| Self {
            camera: camera / n - a * a.transpose(),
            gyro: gyro / n - b.norm_squared(),
            mixed: mixed / n - b * a.transpose(),
            means: (a, b),
        })
    }

    /// The share of the variation that no rotation, mirror or scale explains.
    fn unexplained(&self) -> f64 {
        1.0 - self.mixed.singular_values().sum().powi(2) / (self.camera.trace() * self.gyro).max(1e-18)
    }
}

pub fn fit_gyro(turns: &[Turn], history: &History) -> Result<GyroFit, Setback> {
    let cost = |step: i32| Scatter::at(turns, history, f64::from(step) * OFFSET_STEP).map(|s| s.unexplained());
    let mut spread: [f64; 3] =
        Scatter::at(turns, history, 0.0).ok_or(Setback::Waiting)?.camera.symmetric_eigenvalues().into();
    spread.sort_by(f64::total_cmp);
    if spread[1] < LEAST_EXCITATION.powi(2) {
        return Err(Setback::Waiting);
    }
    let costs = (-OFFSET_STEPS..=OFFSET_STEPS).filter_map(|step| Some((cost(step)?, step)));
    let (least, step) = costs.min_by(|a, b| a.0.total_cmp(&b.0)).ok_or(Setback::Waiting)?;
    if least > WORST_MISFIT.powi(2) || step.abs() == OFFSET_STEPS {
        // A noisy camera needs more motion before a misfit means anything.
        return Err(if turns.len() > 3 * LEAST_TURNS && spread[2] > (5.0 * LEAST_EXCITATION).powi(2) {
            Setback::Fault(
                "the gyroscope does not follow the camera: its clock is over 150 ms off, or it is not fixed to the camera. Going on by vision alone",
            )
        } else {
            Setback::Waiting
        });
    }
    let (before, after) = (cost(step - 1).unwrap_or(least), cost(step + 1).unwrap_or(least));
    let timeshift =
        (f64::from(step) + 0.5 * (before - after) / (before + after - 2.0 * least).max(1e-12)) * OFFSET_STEP;
    let scatter = Scatter::at(turns, history, timeshift).ok_or(Setback::Waiting)?;
    match (scatter.gyro / scatter.camera.trace()).sqrt() {
        0.9..1.1 => {}
        45.0..70.0 => {
            return Err(Setback::Fault("the gyroscope reports degrees a second, not rad/s. Going on by vision alone"));
        }
        _ => {
            return Err(Setback::Fault(
                "the gyroscope's scale is wrong: it must report rad/s. Going on by vision alone",
            ));
        }
    }
    let rotation = pose::nearest_rotation(&scatter.mixed).ok_or(Setback::Waiting)?;
    let left = scatter.camera.trace() + scatter.gyro - 2.0 * pose::matrix(&rotation).dot(&scatter.mixed);
    if scatter.mixed.determinant() < 0.0 && left > 3.0 * scatter.unexplained() * scatter.gyro {
        return Err(Setback::Fault(
            "the gyroscope has a flipped axis: its axes are left-handed. Going on by vision alone",
        ));
    }
    let bias = scatter.means.1 - rotation * scatter.means.0;
    Ok(GyroFit { imu_from_camera: rotation, timeshift, bias, misfit: left.max(0.0).sqrt() })
}

/// The camera's poses at the two ends of an interval, and the IMU's account of it.
pub struct Leg {
    pub from: Pose,
    pub to: Pose,
    pub delta: Preintegrated,
}

pub struct GravityFit {
    /// In the frame of the poses.
    pub gravity: Vector3<f64>,
    /// The IMU's place in the camera's frame.
    pub lever: Vector3<f64>,
}

/// Each pair of consecutive legs gives three equations from which the velocities have dropped out.
pub fn fit_gravity(pairs: &[(&Leg, &Leg)], camera_from_imu: &Pose) -> Result<GravityFit, Setback> {
    const LEAST_PAIRS: usize = 4;
    if pairs.len() < LEAST_PAIRS {
        return Err(Setback::Waiting);
    }
    let force =
        pairs.iter().map(|(leg, _)| leg.delta.velocity.norm() / leg.delta.seconds).sum::<f64>() / pairs.len() as f64;
    if (0.7..1.4).contains(&force) {
        return Err(Setback::Fault("the accelerometer reports g, not m/s². Going on by vision alone"));
    }
    let equations: Vec<_> =
        pairs.iter().map(|(first, second)| gravity_equations(first, second, camera_from_imu)).collect();
    let prior = [0.0, VELOCITY_SIGMA / LEVER_SIGMA, VELOCITY_SIGMA / ACCEL_BIAS_SIGMA];
    let mut normal = SMatrix::<f64, 9, 9>::from_diagonal(&SVector::from_fn(|i, _| prior[i / 3].powi(2)));
    let mut right = SVector::<f64, 9>::zeros();
    for (a, b) in &equations {
        normal += a.tr_mul(a);
        right += a.tr_mul(b);
    }
    let x = normal.cholesky().ok_or(Setback::Waiting)?.solve(&right);
    let misfit =
        (equations.iter().map(|(a, b)| (a * x - b).norm_squared()).sum::<f64>() / equations.len() as f64).sqrt();
    let (gravity, (lever, bias)) = (x.xyz(), pose::halves(&Vector6::from(x.fixed_rows::<6>(3))));
    if (force - GRAVITY.norm()).abs() > WORST_FORCE_ERROR {
        return Err(Setback::Fault(
            "the accelerometer does not read 9.81 m/s² at rest: its scale is wrong, or it leaves gravity out. Going on by vision alone",
        ));
    }
    if misfit > WORST_VELOCITY_MISFIT
        || (gravity.norm() - GRAVITY.norm()).abs() > WORST_GRAVITY_ERROR
        || bias.norm() > 4.0 * ACCEL_BIAS_SIGMA
    {
        return Err(Setback::Fault(
            "the accelerometer does not follow the camera: it has a flipped axis, or other axes than the gyroscope. Going on by vision alone",
        ));
    }
    Ok(GravityFit { gravity, lever: camera_from_imu.translation.vector + lever })
}

/// A and b of A x = b, for x = gravity, the lever arm's correction and the accelerometer bias's correction.
fn gravity_equations(first: &Leg, second: &Leg, camera_from_imu: &Pose) -> (SMatrix<f64, 3, 9>, Vector3<f64>) {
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
