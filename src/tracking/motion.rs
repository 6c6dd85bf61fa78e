//! Where the camera is between measurements: by a Kalman filter on the IMU, else at constant velocity.
//!
//! The filter has only the IMU's rotation, velocity and position. Biases and calibration come from the graph,
//! which sees the whole history.

use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3};
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::InertialEstimate;
use voxroam_core::preintegration::{Matrix9, carried};
use voxroam_inertial::{GRAVITY, History};

/// Seconds for which the IMU alone may carry the pose, and the position's deviation in metres at which it must stop.
pub(crate) const INERTIAL_ALLOWANCE: f64 = 4.0;
const WORST_SIGMA: f64 = 0.4;
/// What the graph's biases may be off by, as noise densities in rad/s/√Hz and m/s²/√Hz.
const BIAS_DOUBT: (f64, f64) = (5e-4, 0.02);
/// Without an IMU, speed along a direction that nothing shows dies away in about this many seconds.
const COASTING: f64 = 3.0;
/// A camera that has been silent for this many seconds is more likely to have stopped than to have gone on.
const STALE: f64 = 1.0;
/// A pose this many metres from the filter's, beyond its own doubt, shows the filter to be wrong.
const SURPRISE: f64 = 0.05;
/// A direction that vision knows no better than this many metres or radians is loose.
const LOOSE: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Filter {
    /// The IMU's, in the world.
    velocity: Vector3<f64>,
    covariance: Matrix9,
    imu_from_camera: Pose,
}

/// The camera's state at an instant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Belief {
    pub time: Time,
    pub world_from_camera: Pose,
    /// Turn rate and velocity in the camera's frame.
    pub velocity: Twist,
    /// Of a step in the camera's frame, and of the velocity along each axis.
    pub covariance: Matrix6<f64>,
    pub velocity_variance: f64,
    pub filter: Option<Filter>,
}

impl Belief {
    /// The same state in another world frame.
    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
        self.world_from_camera = pose::normalised(new_from_old * self.world_from_camera);
        if let Some(filter) = &mut self.filter {
            filter.velocity = new_from_old.rotation * filter.velocity;
        }
    }

    /// The state at a later time.
    pub(crate) fn predict(&self, time: Time, history: &History, inertial: Option<&InertialEstimate>) -> Self {
        inertial.and_then(|inertial| self.propagate(time, history, inertial)).unwrap_or_else(|| {
            let seconds = Some(time.since(self.time)).filter(|seconds| *seconds < STALE).unwrap_or(0.0);
            let world_from_camera = self.world_from_camera * pose::from_twist(&(self.velocity * seconds));
            Self { time, world_from_camera, filter: None, ..*self }
        })
    }

    fn propagate(&self, time: Time, history: &History, inertial: &InertialEstimate) -> Option<Self> {
        let (filter, calibration) = (self.filter?, &inertial.calibration);
        let delta = history.integrate(self.time, time, calibration.timeshift, &inertial.bias)?;
        let (start, seconds) = (self.world_from_camera * calibration.imu_from_camera.inverse(), delta.seconds);
        let position = start.translation.vector
            + (filter.velocity + GRAVITY * (seconds / 2.0)) * seconds
            + start.rotation * delta.position;
        let world_from_imu = Pose::from_parts(position.into(), start.rotation * delta.rotation);
        let (earlier, own) = delta.transition(&start.rotation);
        let doubt = [BIAS_DOUBT.0.powi(2), BIAS_DOUBT.1.powi(2), BIAS_DOUBT.1.powi(2) * seconds * seconds / 3.0];
        let covariance = carried(&earlier, &filter.covariance)
            + carried(&own, &delta.covariance)
            + Matrix9::from_diagonal(&SVector::from_fn(|i, _| doubt[i / 3] * seconds));
        let rate = (history.around(time.plus(calibration.timeshift))? - inertial.bias).xyz();
        let velocity = filter.velocity + GRAVITY * seconds + start.rotation * delta.velocity;
        let filter = Filter { velocity, covariance, imu_from_camera: calibration.imu_from_camera };
        (filter.position_sigma() < WORST_SIGMA).then(|| filter.belief(time, &world_from_imu, &rate))
    }

    /// This prediction, corrected by a pose that vision found, with `information` about a step in the camera's
    /// frame. `is_full` says that it fixes every direction; `before` is the belief at the last frame.
    pub(crate) fn correct(
        &self,
        before: &Belief,
        seen: &Pose,
        information: &Matrix6<f64>,
        is_full: bool,
        inertial: Option<&InertialEstimate>,
    ) -> Self {
        if let Some(belief) = self.filter.and_then(|filter| self.update(&filter, seen, information)) {
            return belief;
        }
        let seen = &if is_full { *seen } else { self.held_to(seen, information) };
        let seconds = self.time.since(before.time).max(1e-3);
        let fading = if is_full { 1.0 } else { (-seconds / COASTING).exp() };
        let velocity = pose::to_twist(&before.world_from_camera.inv_mul(seen)) * (fading / seconds);
        let covariance = (information + Matrix6::identity()).try_inverse().unwrap_or_else(Matrix6::identity);
        let velocity_variance = 2.0 * covariance.fixed_view::<3, 3>(3, 3).trace() / seconds.powi(2);
        let filter = inertial.filter(|_| is_full).map(|inertial| Filter {
            velocity: seen.rotation * pose::halves(&velocity).1,
            covariance: Matrix9::from_diagonal(&SVector::from_fn(|i, _| [0.003f64, 0.3, 0.003][i / 3].powi(2))),
            imu_from_camera: inertial.calibration.imu_from_camera,
        });
        Self { time: self.time, world_from_camera: *seen, velocity, covariance, velocity_variance, filter }
    }

    /// What vision found in the directions that it fixes, and this prediction in those that it leaves loose.
    /// An alignment slides along the latter, which says nothing against the prediction.
    fn held_to(&self, seen: &Pose, information: &Matrix6<f64>) -> Pose {
        let step = pose::to_twist(&self.world_from_camera.inv_mul(seen));
        let factor = (information + Matrix6::identity() / LOOSE.powi(2)).cholesky();
        factor.map_or(*seen, |factor| self.world_from_camera * pose::from_twist(&factor.solve(&(information * step))))
    }

    fn update(&self, filter: &Filter, seen: &Pose, information: &Matrix6<f64>) -> Option<Self> {
        let surprise = pose::displacement(&self.world_from_camera, &self.held_to(seen, information), 1.0);
        let is_expected = surprise < SURPRISE + 4.0 * filter.position_sigma();
        if !is_expected {
            return None;
        }
        let world_from_imu = self.world_from_camera * filter.imu_from_camera.inverse();
        let (view, innovation) =
            (filter.camera_step(&self.world_from_camera), pose::to_twist(&self.world_from_camera.inv_mul(seen)));
        let covariance =
            (filter.covariance.cholesky()?.inverse() + view.tr_mul(information) * view).cholesky()?.inverse();
        let step = covariance * view.tr_mul(&(information * innovation));
        let position = world_from_imu.translation.vector + step.fixed_rows::<3>(6);
        let world_from_imu =
            pose::normalised(Pose::from_parts(position.into(), world_from_imu.rotation * pose::exp(step.xyz())));
        let filter = Filter { velocity: filter.velocity + step.fixed_rows::<3>(3), covariance, ..*filter };
        Some(filter.belief(self.time, &world_from_imu, &(filter.imu_from_camera.rotation * self.velocity.xyz())))
    }
}

impl Filter {
    pub(crate) fn position_sigma(&self) -> f64 {
        self.covariance.fixed_view::<3, 3>(6, 6).trace().sqrt()
    }

    /// The step in the camera's frame that each error of the filter makes.
    pub(crate) fn camera_step(&self, world_from_camera: &Pose) -> SMatrix<f64, 6, 9> {
        let (mut view, camera_from_imu): (SMatrix<f64, 6, 9>, Matrix3<f64>) =
            (SMatrix::zeros(), pose::matrix(&self.imu_from_camera.rotation).transpose());
        view.fixed_view_mut::<3, 3>(0, 0).copy_from(&camera_from_imu);
        view.fixed_view_mut::<3, 3>(3, 0)
            .copy_from(&(-camera_from_imu * self.imu_from_camera.translation.vector.cross_matrix()));
        view.fixed_view_mut::<3, 3>(3, 6).copy_from(&pose::matrix(&world_from_camera.rotation).transpose());
        view
    }

    fn belief(self, time: Time, world_from_imu: &Pose, rate: &Vector3<f64>) -> Belief {
        let (world_from_camera, camera_from_imu) =
            (world_from_imu * self.imu_from_camera, self.imu_from_camera.rotation.inverse());
        let in_imu =
            world_from_imu.rotation.inverse() * self.velocity + rate.cross(&self.imu_from_camera.translation.vector);
        let view = self.camera_step(&world_from_camera);
        Belief {
            time,
            world_from_camera,
            velocity: pose::twist(camera_from_imu * rate, camera_from_imu * in_imu),
            covariance: view * self.covariance * view.transpose(),
            velocity_variance: self.covariance.fixed_view::<3, 3>(3, 3).diagonal().max(),
            filter: Some(self),
        }
    }
}

#[test]
fn the_filters_measurement_jacobian_matches_finite_differences() {
    use voxroam_core::geometry::testing::{assert_jacobian, random_pose};
    let random = &mut fastrand::Rng::with_seed(1);
    let (world_from_imu, imu_from_camera) = (random_pose(random, 1.0), random_pose(random, 1.0));
    let (filter, world_from_camera) = (
        Filter { velocity: Vector3::zeros(), covariance: Matrix9::zeros(), imu_from_camera },
        world_from_imu * imu_from_camera,
    );
    assert_jacobian(&filter.camera_step(&world_from_camera), 1e-7, |error| {
        let position = world_from_imu.translation.vector + error.fixed_rows::<3>(6);
        let moved = Pose::from_parts(position.into(), world_from_imu.rotation * pose::exp(error.xyz()));
        pose::to_twist(&world_from_camera.inv_mul(&(moved * imu_from_camera)))
    });
}

#[test]
fn a_slide_along_a_loose_direction_keeps_the_filter_but_a_jump_along_a_firm_one_does_not() {
    let covariance = Matrix9::identity() * 1e-6;
    let filter = Filter { velocity: Vector3::x(), covariance, imu_from_camera: Pose::identity() };
    let predicted = filter.belief(Time::from_seconds(0.033), &Pose::translation(0.033, 0.0, 0.0), &Vector3::zeros());
    // Known to a millimetre, but to only 5 cm along y.
    let information = Matrix6::from_diagonal(&Twist::new(1e6, 1e6, 1e6, 1e6, 400.0, 1e6));
    let seeing =
        |y, z| predicted.correct(&Belief::default(), &Pose::translation(0.033, y, z), &information, false, None);
    let slid = seeing(0.1, 0.0);
    assert!(slid.filter.is_some() && (pose::halves(&slid.velocity).1 - Vector3::x()).norm() < 0.01, "{slid:?}");
    assert!(seeing(0.0, 0.1).filter.is_none());
}
