//! The first estimate of the IMU's clock and rotation, from the camera's turn rates. What does not fit is diagnosed.
//!
//! Vision may have been wrong for a stretch, so the fit is made to those turns that agree with one another.

use super::{History, Setback};
use nalgebra::{Matrix3, Vector3};
use voxroam_core::geometry::{Rotation, Time, pose};
use voxroam_core::model::ImuCalibration;

/// Time offsets are tried this many steps either way from the one at which the samples arrive, and then in finer ones.
const OFFSET_STEPS: i32 = 120;
const OFFSET_STEP: f64 = 0.025;
const FINE_STEPS: i32 = 5;
/// An offset is unambiguous if every other dip of the cost, this many steps away or more, is this many times higher.
const OTHER_DIP: (usize, f64) = (6, 2.0);
const LEAST_TURNS: usize = 25;
/// The turn rate must vary by this many rad/s about an axis for that axis to be matched with the gyroscope's.
const LEAST_EXCITATION: f64 = 0.03;
/// With one axis alone, it must vary this many times as much.
const SINGLE_AXIS: f64 = 2.0;
/// The fit must leave less than this share of the turn rates' variation, and fix the rotation to these radians.
const WORST_MISFIT: f64 = 0.6;
const WORST_ROTATION_SIGMA: f64 = 0.05;
/// A turn is left out if its error is this many times the median.
const OUTLIER: f64 = 2.5;
/// The gyroscope is blamed only over this many turns. Fewer may all be of one stretch of bad vision.
const TURNS_TO_BLAME: usize = 3 * LEAST_TURNS;
/// A given calibration stands if it is within these degrees and seconds of the fit, which is itself only rough.
const SAME_DEGREES: f64 = 5.0;
const SAME_SECONDS: f64 = 0.008;

/// The camera's mean turn rate over a short time, in its own frame.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub from: Time,
    pub seconds: f64,
    pub rate: Vector3<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct GyroFit {
    pub imu_from_camera: Rotation,
    /// In the camera's frame: the one axis that it has turned about, as on a floor. The rotation about that axis is
    /// then arbitrary, and only the accelerometer can tell it.
    pub single_axis: Option<Vector3<f64>>,
    /// Radians, about the least certain axis but that one.
    pub rotation_sigma: f64,
    pub timeshift: f64,
    pub timeshift_sigma: f64,
    pub bias: Vector3<f64>,
    /// The root mean square of the remaining turn-rate error.
    pub misfit: f64,
}

impl GyroFit {
    pub fn is_on_time(&self, timeshift: f64) -> bool {
        (timeshift - self.timeshift).abs() < SAME_SECONDS + 3.0 * self.timeshift_sigma
    }

    /// What is wrong with a calibration that was given beforehand, if anything.
    pub fn contradiction(&self, given: &ImuCalibration) -> Option<&'static str> {
        let angle = |rotation: Rotation| match self.single_axis {
            Some(axis) => (rotation * axis).angle(&(self.imu_from_camera * axis)),
            None => rotation.angle_to(&self.imu_from_camera),
        };
        let matches = |rotation: Rotation| angle(rotation) < SAME_DEGREES.to_radians() + 3.0 * self.rotation_sigma;
        let is_on_time = |timeshift: f64| self.is_on_time(timeshift);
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
    count: usize,
    camera: Matrix3<f64>,
    gyro: f64,
    mixed: Matrix3<f64>,
    means: (Vector3<f64>, Vector3<f64>),
}

impl Scatter {
    /// None unless the gyroscope covers most of the turns.
    fn at(turns: &[Turn], gyro: &GyroIntegral, timeshift: f64) -> Option<Self> {
        let (mut count, mut sums) = (0, (Vector3::zeros(), Vector3::zeros()));
        let (mut camera, mut squares, mut mixed) = (Matrix3::zeros(), 0.0, Matrix3::zeros());
        for (turn, rate) in turns.iter().filter_map(|turn| Some((turn, gyro.rate(turn, timeshift)?))) {
            count += 1;
            sums = (sums.0 + turn.rate, sums.1 + rate);
            camera += turn.rate * turn.rate.transpose();
            mixed += rate * turn.rate.transpose();
            squares += rate.norm_squared();
        }
        let n = count as f64;
        let (a, b) = (sums.0 / n, sums.1 / n);
        (2 * count > turns.len() && 5 * count >= 4 * LEAST_TURNS).then(|| Self {
            count,
            camera: camera / n - a * a.transpose(),
            gyro: squares / n - b.norm_squared(),
            mixed: mixed / n - b * a.transpose(),
            means: (a, b),
        })
    }

    /// The share of the variation that no rotation, mirror or scale explains.
    fn unexplained(&self) -> f64 {
        1.0 - self.mixed.singular_values().sum().powi(2) / (self.camera.trace() * self.gyro).max(1e-18)
    }

    /// The gyroscope's rates, in the camera's.
    fn scale(&self) -> f64 {
        (self.gyro / self.camera.trace()).sqrt()
    }

    /// The turns that fit best, by a rotation or a mirror and a scale.
    fn inliers(&self, turns: &[Turn], gyro: &GyroIntegral, timeshift: f64) -> Option<Vec<Turn>> {
        let svd = self.mixed.try_svd(true, true, 1e-14, 100)?;
        let map = svd.u? * svd.v_t? * self.scale();
        let error =
            |turn: &Turn| Some((gyro.rate(turn, timeshift)? - self.means.1 - map * (turn.rate - self.means.0)).norm());
        let limit = OUTLIER * super::median(turns.iter().filter_map(error))?;
        Some(turns.iter().filter(|turn| error(turn).is_none_or(|error| error <= limit)).copied().collect())
    }
}

/// The gyroscope's running integral, which gives the mean rate over any interval at once.
struct GyroIntegral {
    origin: Time,
    /// Seconds from the origin, radians, and the count of gaps so far.
    sums: Vec<(f64, Vector3<f64>, u32)>,
}

impl GyroIntegral {
    fn of(history: &History) -> Option<Self> {
        let origin = history.newest()?;
        let (mut sums, mut sum, mut gaps) = (Vec::new(), Vector3::zeros(), 0);
        for (before, after) in history.stretches() {
            sums.push((before.time.since(origin), sum, gaps));
            sum += (before.values + after.values).xyz() * (after.time.since(before.time) / 2.0);
            gaps += u32::from(!History::is_whole(before, after));
        }
        sums.push((0.0, sum, gaps));
        Some(Self { origin, sums })
    }

    fn rate(&self, turn: &Turn, timeshift: f64) -> Option<Vector3<f64>> {
        let at = |seconds: f64| {
            let next = self.sums.partition_point(|(time, ..)| *time <= seconds);
            let (before, after) = (self.sums.get(next.checked_sub(1)?)?, self.sums.get(next)?);
            Some((before.1.lerp(&after.1, (seconds - before.0) / (after.0 - before.0)), [before.2, after.2]))
        };
        let start = turn.from.plus(timeshift).since(self.origin);
        let ((first, [gaps, _]), (last, [_, later_gaps])) = (at(start)?, at(start + turn.seconds)?);
        (gaps == later_gaps).then(|| (last - first) / turn.seconds)
    }
}

/// `arrival` is the time offset to within a few seconds: how far the IMU's newest stamp is ahead of the camera's.
pub fn fit_gyro(turns: &[Turn], history: &History, arrival: f64) -> Result<GyroFit, Setback> {
    let gyro = GyroIntegral::of(history).filter(|_| turns.len() >= LEAST_TURNS).ok_or(Setback::Waiting)?;
    // If the whole does not fit, its newest part may. As time passes, every part gets its turn.
    fit(turns, &gyro, arrival).or_else(|setback| {
        let mut newest = [2 * LEAST_TURNS, LEAST_TURNS].into_iter().filter(|count| 3 * count < 2 * turns.len());
        newest.find_map(|count| fit(&turns[turns.len() - count..], &gyro, arrival).ok()).ok_or(setback)
    })
}

fn fit(turns: &[Turn], gyro: &GyroIntegral, arrival: f64) -> Result<GyroFit, Setback> {
    let mean = turns.iter().map(|turn| turn.rate).sum::<Vector3<f64>>() / turns.len() as f64;
    let excitation =
        (turns.iter().map(|turn| (turn.rate - mean).norm_squared()).sum::<f64>() / turns.len() as f64).sqrt();
    if excitation < std::f64::consts::SQRT_2 * LEAST_EXCITATION {
        return Err(Setback::Waiting);
    }
    let blame = |fault| if turns.len() >= TURNS_TO_BLAME { Setback::Fault(fault) } else { Setback::Waiting };
    let (mut timeshift, is_unique) = search(turns, gyro, arrival).ok_or(Setback::Waiting)?;
    let (mut kept, mut timeshift_sigma) = (turns.to_vec(), 0.0);
    for _ in 0..3 {
        let scatter = Scatter::at(&kept, gyro, timeshift).ok_or(Setback::Waiting)?;
        kept = scatter.inliers(turns, gyro, timeshift).ok_or(Setback::Waiting)?;
        (timeshift, timeshift_sigma) = refine(&kept, gyro, timeshift).ok_or(Setback::Waiting)?;
    }
    let scatter = Scatter::at(&kept, gyro, timeshift).ok_or(Setback::Waiting)?;
    if scatter.unexplained() > WORST_MISFIT.powi(2) {
        // A noisy camera needs more motion before a misfit means anything.
        let is_plain = scatter.camera.trace() > (5.0 * LEAST_EXCITATION).powi(2) && scatter.unexplained() > 0.5;
        return Err(if is_plain { blame(DOES_NOT_FOLLOW) } else { Setback::Waiting });
    }
    let svd = (scatter.mixed / scatter.scale()).try_svd(false, true, 1e-14, 100).ok_or(Setback::Waiting)?;
    // A rotation about an axis is fixed by the turns about the other two.
    let [most, middle, least] = svd.singular_values.into();
    let noise = scatter.unexplained() * scatter.camera.trace() / (3 * scatter.count) as f64;
    let fixes = |excitation: f64| noise < excitation * WORST_ROTATION_SIGMA.powi(2);
    let is_planar = middle < LEAST_EXCITATION.powi(2) || !fixes(middle + least);
    let is_weak = is_planar && (most < (SINGLE_AXIS * LEAST_EXCITATION).powi(2) || !fixes(most));
    if !is_unique || is_weak || timeshift_sigma > SAME_SECONDS {
        return Err(Setback::Waiting);
    }
    let rotation = pose::nearest_rotation(&scatter.mixed).ok_or(Setback::Waiting)?;
    // Noise in either rate moves their ratio by up to the correlation.
    let correlation = (1.0 - scatter.unexplained()).sqrt();
    match scatter.scale() {
        scale if scale / correlation > 0.9 && scale * correlation < 1.1 => {}
        45.0..70.0 => {
            return Err(Setback::Fault("the gyroscope reports degrees a second, not rad/s. Going on by vision alone"));
        }
        _ if is_planar || !only_roll_fits(&scatter, &rotation) => {
            return Err(blame("the gyroscope's scale is wrong: it must report rad/s. Going on by vision alone"));
        }
        _ => return Err(blame(WRONG_FOCAL_LENGTH)),
    }
    let left = scatter.camera.trace() + scatter.gyro - 2.0 * pose::matrix(&rotation).dot(&scatter.mixed);
    let is_mirrored = scatter.mixed.determinant() < 0.0 && svd.singular_values[2] > (LEAST_EXCITATION / 2.0).powi(2);
    if is_mirrored && left > 3.0 * scatter.unexplained() * scatter.gyro {
        return Err(Setback::Fault(
            "the gyroscope has a flipped axis: its axes are left-handed. Going on by vision alone",
        ));
    }
    Ok(GyroFit {
        imu_from_camera: rotation,
        single_axis: svd.v_t.filter(|_| is_planar).map(|axes| axes.row(0).transpose()),
        rotation_sigma: (noise / if is_planar { most } else { middle + least }).sqrt(),
        timeshift,
        timeshift_sigma,
        bias: scatter.means.1 - rotation * scatter.means.0,
        misfit: left.max(0.0).sqrt(),
    })
}

const DOES_NOT_FOLLOW: &str = "the gyroscope does not follow the camera at any clock offset: it is not fixed to the camera, or its samples come over 3 s early or late. Going on by vision alone";
const WRONG_FOCAL_LENGTH: &str = "the camera's focal length is wrong: it rolls as the gyroscope says, but pans and tilts by another amount. Correct the calibration. Going on by vision alone";

/// A wrong focal length scales the turns across the view, and leaves the one about the optical axis as it is.
fn only_roll_fits(scatter: &Scatter, imu_from_camera: &Rotation) -> bool {
    let roll = (pose::matrix(imu_from_camera).transpose() * scatter.mixed)[(2, 2)] / scatter.camera[(2, 2)];
    scatter.camera[(2, 2)] > LEAST_EXCITATION.powi(2) && (roll - 1.0).abs() < (scatter.scale() - 1.0).abs() / 2.0
}

/// The offset at which the two correlate best, and whether no other one comes close.
fn search(turns: &[Turn], gyro: &GyroIntegral, arrival: f64) -> Option<(f64, bool)> {
    let offsets =
        (-OFFSET_STEPS..=OFFSET_STEPS).map(|step| ((arrival / OFFSET_STEP).round() + f64::from(step)) * OFFSET_STEP);
    let costs: Vec<(f64, f64)> = offsets
        .map(|offset| (offset, Scatter::at(turns, gyro, offset).map_or(f64::INFINITY, |s| s.unexplained())))
        .collect();
    let (best, &(offset, least)) = costs.iter().enumerate().min_by(|a, b| a.1.1.total_cmp(&b.1.1))?;
    let is_rival = |(before, run): (usize, &[(f64, f64)])| {
        (before + 1).abs_diff(best) >= OTHER_DIP.0
            && run[1].1 <= run[0].1.min(run[2].1)
            && run[1].1 < OTHER_DIP.1 * least
    };
    least.is_finite().then(|| (offset, !costs.windows(3).enumerate().any(is_rival)))
}

/// The best offset within a step of a rough one, and its standard deviation by the cost's curvature.
fn refine(turns: &[Turn], gyro: &GyroIntegral, rough: f64) -> Option<(f64, f64)> {
    let step = OFFSET_STEP / f64::from(FINE_STEPS);
    let cost = |offset: f64| Scatter::at(turns, gyro, offset).map(|scatter| scatter.unexplained());
    let offsets = (-FINE_STEPS..=FINE_STEPS).map(|i| rough + f64::from(i) * step);
    let (least, best) =
        offsets.filter_map(|offset| Some((cost(offset)?, offset))).min_by(|a, b| a.0.total_cmp(&b.0))?;
    let (before, after) = (cost(best - OFFSET_STEP)?, cost(best + OFFSET_STEP)?);
    let curvature = (before + after - 2.0 * least).max(1e-12);
    let offset = best + (0.5 * (before - after) / curvature * OFFSET_STEP).clamp(-step, step);
    Some((offset, OFFSET_STEP * (2.0 * least.max(0.0) / (curvature * turns.len() as f64)).sqrt()))
}
