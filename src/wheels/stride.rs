//! The camera's motion between two instants by the wheels: preintegration in the plane, with its Jacobian by the
//! calibration and its covariance.

use crate::History;
use crate::screen::chord_share;
use nalgebra::{Matrix3, Matrix3x4, Matrix6, Rotation2, SMatrix, SVector, Vector2, Vector3, Vector4};
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::WheelEstimate;

/// A turn and a shift of the mounting, in the base's frame; the four scales; and the time offset.
pub(crate) const UNKNOWNS: usize = 11;
pub(crate) type Unknowns = SVector<f64, UNKNOWNS>;

/// How the errors grow, as standard deviations after a metre and after a radian.
const SHIFT_NOISE: (f64, f64) = (0.01, 0.005);
const TURN_NOISE: (f64, f64) = (0.01, 0.015);
const HEIGHT_NOISE: (f64, f64) = (0.003, 0.001);
const TILT_NOISE: (f64, f64) = (0.01, 0.003);
/// What is not known at either end however short the way: an encoder's tick in metres or radians, and a stamp's
/// jitter in seconds.
const TICK: f64 = 0.0005;
const STAMP_JITTER: f64 = 0.002;
/// m/s² and rad/s² by which the robot may have changed speed since the newest step.
const UNSEEN_ACCELERATION: f64 = 2.0;
/// An error of the calibration is the same in every stride. Those of this many seconds count as one.
const CORRELATION_TIME: f64 = 3.0;

/// Covariances are those of a step in the later camera's frame.
#[derive(Clone, Copy, Debug)]
pub struct Stride {
    pub seconds: f64,
    pub earlier_from_camera: Pose,
    /// Takes a twist of the base to one of the camera.
    camera_from_base: Matrix6<f64>,
    pub(crate) noise: Matrix6<f64>,
    pub(crate) jacobian: SMatrix<f64, 6, UNKNOWNS>,
    /// What the calibration's uncertainty adds.
    systematic: Matrix6<f64>,
}

/// The base's way in the frame in which it started: x, y and heading.
#[derive(Default)]
struct Way {
    pose: Vector3<f64>,
    by_scales: Matrix3x4<f64>,
    covariance: Matrix3<f64>,
    metres: f64,
    radians: f64,
}

fn variance((a_metre, a_radian): (f64, f64), metres: f64, radians: f64) -> f64 {
    a_metre * a_metre * metres + a_radian * a_radian * radians
}

/// How the true motion follows from the scales. It is linear in them.
fn by_scales(said: &Vector3<f64>) -> Matrix3x4<f64> {
    Matrix3x4::new(said.x, 0.0, 0.0, 0.0, 0.0, said.y, 0.0, 0.0, 0.0, 0.0, said.z, said.x)
}

fn to_the_left(vector: Vector2<f64>) -> Vector2<f64> {
    Vector2::new(-vector.y, vector.x)
}

impl Way {
    fn add(&mut self, said: &Vector3<f64>, scales: &Vector4<f64>) {
        let motion = by_scales(said) * scales;
        let along = Rotation2::new(self.pose.z + motion.z / 2.0).into_inner() * chord_share(motion.z);
        let shift = along * motion.xy();
        let (mut earlier, mut own) = (Matrix3::identity(), along.to_homogeneous());
        earlier.set_column(2, &to_the_left(shift).push(1.0));
        own.set_column(2, &to_the_left(shift / 2.0).push(1.0));
        let (metres, radians) = (motion.xy().norm(), motion.z.abs());
        let noise = [SHIFT_NOISE, SHIFT_NOISE, TURN_NOISE].map(|noise| variance(noise, metres, radians));
        self.covariance = earlier * self.covariance * earlier.transpose()
            + own * Matrix3::from_diagonal(&noise.into()) * own.transpose();
        self.by_scales = earlier * self.by_scales + own * by_scales(said);
        self.pose += shift.push(motion.z);
        (self.metres, self.radians) = (self.metres + metres, self.radians + radians);
    }

    /// Takes an error of `pose` to a twist in the base's last frame.
    fn as_twist(&self) -> SMatrix<f64, 6, 3> {
        let mut matrix = SMatrix::<f64, 6, 3>::zeros();
        matrix.fixed_view_mut::<2, 2>(3, 0).copy_from(Rotation2::new(-self.pose.z).matrix());
        matrix[(2, 2)] = 1.0;
        matrix
    }
}

pub(crate) fn sigmas(estimate: &WheelEstimate) -> Unknowns {
    let WheelEstimate { sigmas, wheels, .. } = estimate;
    Unknowns::from_iterator(sigmas.iter().chain(&wheels.scale_sigmas).copied().chain([wheels.timeshift_sigma]))
}

impl Stride {
    /// Between two times on the camera's clock. None unless the odometry covers them.
    pub fn between(history: &History, from: Time, to: Time, estimate: &WheelEstimate) -> Option<Self> {
        let (wheels, mut way) = (&estimate.wheels, Way::default());
        let seconds = Some(to.since(from)).filter(|seconds| *seconds > 0.0)?;
        let ends = [from, to].map(|time| time.plus(wheels.timeshift));
        let guessed = history.visit(ends[0], ends[1], |said| way.add(&said, &wheels.scales))?;
        let [first, last] = ends.map(|time| {
            let rate = history.rate_around(time).map_or(way.pose / seconds, |said| by_scales(&said) * wheels.scales);
            Twist::new(0.0, 0.0, rate.z, rate.x, rate.y, 0.0)
        });
        let moved = Pose::new(way.pose.xy().push(0.0), Vector3::z() * way.pose.z);
        let back = pose::adjoint(&moved.inverse());
        let mut jacobian = SMatrix::<f64, 6, UNKNOWNS>::zeros();
        jacobian.fixed_columns_mut::<6>(0).copy_from(&(Matrix6::identity() - back));
        jacobian.fixed_columns_mut::<4>(6).copy_from(&(way.as_twist() * way.by_scales));
        jacobian.set_column(10, &(last - back * first));
        let [tilt, height] = [TILT_NOISE, HEIGHT_NOISE].map(|noise| variance(noise, way.metres, way.radians));
        let unseen = (UNSEEN_ACCELERATION * guessed * guessed).powi(2);
        let noise = way.as_twist() * way.covariance * way.as_twist().transpose()
            + Matrix6::from_diagonal(&Twist::new(tilt, tilt, unseen, unseen, unseen, height).add_scalar(TICK * TICK))
            + (first * first.transpose() + last * last.transpose()) * STAMP_JITTER.powi(2);
        let camera_from_base = pose::adjoint(&estimate.base_from_camera.inverse());
        let jacobian = camera_from_base * jacobian;
        let spread = jacobian * SMatrix::from_diagonal(&sigmas(estimate));
        let stride = Self {
            seconds,
            earlier_from_camera: pose::normalised(
                estimate.base_from_camera.inv_mul(&(moved * estimate.base_from_camera)),
            ),
            camera_from_base,
            noise: camera_from_base * noise * camera_from_base.transpose() * estimate.inflation,
            jacobian,
            systematic: spread * spread.transpose(),
        };
        stride.covariance().iter().all(|x| x.is_finite()).then_some(stride)
    }

    /// For testing this stride alone.
    pub fn covariance(&self) -> Matrix6<f64> {
        self.noise + self.systematic
    }

    /// For adding it to other strides, which share the calibration's error.
    pub fn chained_covariance(&self) -> Matrix6<f64> {
        self.noise + self.systematic * (CORRELATION_TIME / self.seconds).max(1.0)
    }

    /// The step from where the wheels have the camera to where it was seen.
    pub fn error(&self, seen: &Pose) -> Twist {
        pose::to_twist(&self.earlier_from_camera.inv_mul(seen))
    }

    /// A twist of the camera as one of the base.
    pub fn of_base(&self, twist: &Twist) -> Twist {
        self.camera_from_base.lu().solve(twist).unwrap_or_default()
    }

    /// The covariance that these standard deviations of the base's turns and shifts give the camera.
    pub fn spread(&self, sigmas: &Twist) -> Matrix6<f64> {
        let spread = self.camera_from_base * Matrix6::from_diagonal(sigmas);
        spread * spread.transpose()
    }

    /// What covers the part of an error that is out of the floor's plane: a bump, or the start of a ramp.
    pub fn unevenness(&self, error: &Twist) -> Matrix6<f64> {
        self.spread(&self.of_base(error).component_mul(&Twist::new(1.0, 1.0, 0.0, 0.0, 0.0, 1.0)))
    }

    /// The part of the standard deviation within the plane that the calibration causes, in metres.
    pub fn calibration_sigma(&self) -> f64 {
        self.systematic.fixed_view::<3, 3>(3, 3).trace().max(0.0).sqrt()
    }

    /// The chi-square of a motion that was seen with this covariance. An uneven floor adds at most 3 to it.
    pub fn chi2(&self, seen: &Pose, covariance: &Matrix6<f64>) -> f64 {
        let error = self.error(seen);
        let spread = self.covariance() + covariance + self.unevenness(&error);
        spread.cholesky().map_or(f64::INFINITY, |spread| error.dot(&spread.solve(&error)))
    }
}
