//! An error-state Kalman filter on the IMU. `docs/derivations.md` derives it.
//!
//! The errors are the IMU's rotation, velocity and position, its two biases, gravity, and the scale of the reference
//! view's landmarks. The pose is relative to that view. Gravity is a state, so that the filter runs in a frame of any tilt, and so that an error in
//! the reference's tilt is not taken for an acceleration. Only the mounting and the clock come from the graph.

use crate::kalman;
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3, Vector6};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::Preintegrated;
use voxroam_core::preintegration::carried;
use voxroam_wheels::Stride;

type Covariance = SMatrix<f64, STATES, STATES>;

/// Where each error starts in the state.
const ROTATION: usize = 0;
const VELOCITY: usize = 3;
const POSITION: usize = 6;
const BIAS: usize = 9;
const ACCEL_BIAS: usize = 12;
const GRAVITY: usize = 15;
/// The share by which the landmarks' distances are too long. Each update corrects them, so only its variance is kept.
const SCALE: usize = 18;
const STATES: usize = 19;

/// How the biases wander, in rad/s/√s and m/s²/√s. This also has to cover errors of scale and mounting.
const BIAS_WALK: (f64, f64) = (5e-5, 2e-3);
/// Vibration is rectified into a bias. Its walk is this many times the accelerometer's noise density, each second.
const RECTIFICATION: f64 = 0.2;
/// Once the velocity is less certain than this many m/s, standing still is a better guess than the integral.
const USELESS_VELOCITY: f64 = 2.0;
/// A direction has long been free once the velocity along it is uncertain by this many m/s.
const LONG_FREE: f64 = 0.15;

/// The chi-square above which the wheels contradict the IMU.
const WHEEL_GATE: f64 = 20.0;
/// rad/s at which a base may pitch and roll. The gyroscope knows better than the wheels.
const ROCKING: f64 = 1.0;

/// What a filter has learnt that outlasts its pose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlowStates {
    pub bias: Vector6<f64>,
    /// In the world.
    pub gravity: Vector3<f64>,
    pub covariance: SMatrix<f64, 9, 9>,
}

impl SlowStates {
    /// `sigmas` are those of the gyroscope's bias, the accelerometer's, and gravity.
    pub(crate) fn new(bias: Vector6<f64>, gravity: Vector3<f64>, sigmas: [f64; 3]) -> Self {
        Self { bias, gravity, covariance: SMatrix::from_diagonal(&SVector::from_fn(|i, _| sigmas[i / 3].powi(2))) }
    }

    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
        let mut change = SMatrix::<f64, 9, 9>::identity();
        change.fixed_view_mut::<3, 3>(6, 6).copy_from(&pose::matrix(&new_from_old.rotation));
        (self.gravity, self.covariance) = (new_from_old.rotation * self.gravity, carried(&change, &self.covariance));
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct InertialFilter {
    world_from_imu: Pose,
    /// The IMU's, in the world.
    velocity: Vector3<f64>,
    bias: Vector6<f64>,
    gravity: Vector3<f64>,
    covariance: Covariance,
    imu_from_camera: Pose,
}

impl InertialFilter {
    /// At a pose that is sure, with the camera's velocity in the world and its standard deviation.
    pub(crate) fn start(
        world_from_camera: &Pose,
        (velocity, sigma): (Vector3<f64>, f64),
        slow: &SlowStates,
        imu_from_camera: Pose,
    ) -> Self {
        const POSE_SIGMA: f64 = 0.002;
        let sigmas = [POSE_SIGMA, sigma, POSE_SIGMA];
        let variances = SVector::from_fn(|i, _| sigmas.get(i / 3).map_or(0.0, |sigma| sigma * sigma));
        let mut covariance = Covariance::from_diagonal(&variances);
        covariance.fixed_view_mut::<9, 9>(BIAS, BIAS).copy_from(&slow.covariance);
        let world_from_imu = world_from_camera * imu_from_camera.inverse();
        Self { world_from_imu, velocity, bias: slow.bias, gravity: slow.gravity, covariance, imu_from_camera }
    }

    pub(crate) fn slow_states(&self) -> SlowStates {
        let covariance = self.covariance.fixed_view::<9, 9>(BIAS, BIAS).into();
        SlowStates { bias: self.bias, gravity: self.gravity, covariance }
    }

    pub(crate) fn world_from_camera(&self) -> Pose {
        self.world_from_imu * self.imu_from_camera
    }

    pub(crate) fn bias(&self) -> &Vector6<f64> {
        &self.bias
    }

    pub(crate) fn up(&self) -> Vector3<f64> {
        -self.gravity
    }

    pub(crate) fn gravity_sigma(&self) -> f64 {
        self.covariance.fixed_view::<3, 3>(GRAVITY, GRAVITY).diagonal().max().sqrt()
    }

    /// The camera's turn rate and velocity in its own frame, while the gyroscope reads `gyro`.
    pub(crate) fn camera_velocity(&self, gyro: &Vector3<f64>) -> Twist {
        let (rate, camera_from_imu) = (gyro - self.bias.xyz(), self.imu_from_camera.rotation.inverse());
        let in_imu = self.world_from_imu.rotation.inverse() * self.velocity
            + rate.cross(&self.imu_from_camera.translation.vector);
        pose::twist(camera_from_imu * rate, camera_from_imu * in_imu)
    }

    /// Of a step in the camera's frame.
    pub(crate) fn pose_covariance(&self) -> Matrix6<f64> {
        let view = self.camera_step().fixed_columns::<9>(0).into_owned();
        view * self.covariance.fixed_view::<9, 9>(0, 0) * view.transpose()
    }

    /// In the camera's frame.
    pub(crate) fn velocity_covariance(&self) -> Matrix3<f64> {
        let rotation = pose::matrix(&self.world_from_camera().rotation);
        rotation.transpose() * self.covariance.fixed_view::<3, 3>(VELOCITY, VELOCITY) * rotation
    }

    /// Advances over an interval, which may have been summed at another bias.
    pub(crate) fn propagate(&mut self, delta: &Preintegrated) {
        let (transition, noise) = self.transition(delta);
        self.covariance = transition * self.covariance * transition.transpose() + noise;
        self.advance(delta);
    }

    fn advance(&mut self, delta: &Preintegrated) {
        let (start, seconds) = (self.world_from_imu.rotation, delta.seconds);
        let (rotation, velocity, position) = delta.corrected(&self.bias, delta.timeshift);
        self.world_from_imu.translation.vector +=
            (self.velocity + self.gravity * (seconds / 2.0)) * seconds + start * position;
        self.world_from_imu.rotation *= rotation;
        self.world_from_imu.rotation.renormalize();
        self.velocity += self.gravity * seconds + start * velocity;
    }

    /// How the errors after an interval depend on those before it, and the covariance that it adds.
    fn transition(&self, delta: &Preintegrated) -> (Covariance, Covariance) {
        let (seconds, (earlier, own)) = (delta.seconds, delta.transition(&self.world_from_imu.rotation));
        let (mut transition, mut noise) = (Covariance::identity(), Covariance::zeros());
        transition.fixed_view_mut::<9, 9>(0, 0).copy_from(&earlier);
        transition.fixed_view_mut::<9, 6>(0, BIAS).copy_from(&(own * delta.jacobian.fixed_columns::<6>(0)));
        transition.fixed_view_mut::<3, 3>(VELOCITY, GRAVITY).fill_diagonal(seconds);
        transition.fixed_view_mut::<3, 3>(POSITION, GRAVITY).fill_diagonal(seconds * seconds / 2.0);
        noise.fixed_view_mut::<9, 9>(0, 0).copy_from(&carried(&own, &delta.covariance));
        let rectified = RECTIFICATION.powi(2) * delta.covariance[(VELOCITY, VELOCITY)];
        noise.fixed_view_mut::<3, 3>(BIAS, BIAS).fill_diagonal(BIAS_WALK.0.powi(2) * seconds);
        noise.fixed_view_mut::<3, 3>(ACCEL_BIAS, ACCEL_BIAS).fill_diagonal(BIAS_WALK.1.powi(2) * seconds + rectified);
        (transition, noise)
    }

    /// The camera's motion over the coming interval, the step in its last frame that each present error makes of that,
    /// and the covariance that the interval adds.
    fn coming_motion(&self, delta: &Preintegrated) -> (Pose, SMatrix<f64, 6, STATES>, Matrix6<f64>) {
        let ((transition, noise), mut after) = (self.transition(delta), *self);
        after.advance(delta);
        let (motion, last) = (self.world_from_camera().inv_mul(&after.world_from_camera()), after.camera_step());
        let view = last * transition - pose::adjoint(&motion.inverse()) * self.camera_step();
        (motion, view, last * noise * last.transpose())
    }

    fn rocking(stride: &Stride) -> Matrix6<f64> {
        stride.spread(&(Twist::new(ROCKING, ROCKING, 0.0, 0.0, 0.0, 0.0) * stride.seconds))
    }

    /// Whether the wheels' account of the coming interval agrees with the IMU's.
    pub(crate) fn expects(&self, delta: &Preintegrated, stride: &Stride) -> bool {
        let ((motion, view, noise), rocking) = (self.coming_motion(delta), Self::rocking(stride));
        let (error, spread) = (stride.error(&motion), view * self.covariance * view.transpose() + noise + rocking);
        (spread + stride.covariance()).cholesky().is_some_and(|spread| error.dot(&spread.solve(&error)) < WHEEL_GATE)
    }

    /// Takes in the wheels' account of the coming interval. The pose has been given out, so it is left as it is, as in
    /// Schmidt's filter.
    pub(crate) fn take_in_stride(&mut self, delta: &Preintegrated, stride: &Stride) {
        let (motion, view, noise) = self.coming_motion(delta);
        let Some(information) = (noise + Self::rocking(stride) + stride.chained_covariance()).try_inverse() else {
            return;
        };
        let held = Covariance::from_diagonal(&SVector::from_fn(|i, _| {
            [ROTATION, POSITION, SCALE].contains(&(i - i % 3)).into()
        }));
        self.update_except(&held, &view, &information, &pose::to_twist(&motion.inv_mul(&stride.earlier_from_camera)));
    }

    pub(crate) fn doubt_velocity(&mut self, sigma: f64) {
        let mut velocity = self.covariance.fixed_view_mut::<3, 3>(VELOCITY, VELOCITY);
        velocity += Matrix3::identity() * sigma.powi(2);
    }

    /// Gravity may have turned in the frame, by this many m/s², without the filter's knowing.
    pub(crate) fn doubt_gravity(&mut self, sigma: f64) {
        let across = Matrix3::identity() - self.gravity * self.gravity.transpose() / self.gravity.norm_squared();
        let mut gravity = self.covariance.fixed_view_mut::<3, 3>(GRAVITY, GRAVITY);
        gravity += across * sigma.powi(2);
    }

    /// Keeps a position that nothing has corrected for long from running away. The heading goes on as before.
    pub(crate) fn stop_if_adrift(&mut self) {
        if self.covariance.fixed_view::<3, 3>(VELOCITY, VELOCITY).trace() > 3.0 * USELESS_VELOCITY.powi(2) {
            self.velocity = Vector3::zeros();
        }
    }

    pub(crate) fn scale_sigma(&self) -> f64 {
        self.covariance[(SCALE, SCALE)].max(0.0).sqrt()
    }

    /// The landmarks' scale has drifted, or has been measured, and now has this standard deviation.
    pub(crate) fn set_scale_sigma(&mut self, sigma: f64) {
        kalman::set_sigma(&mut self.covariance, SCALE, sigma);
    }

    /// Takes in a pose that vision found, with `information` about a step in the camera's frame. `by_scale` is the
    /// step that an error of the landmarks' scale makes. Returns that error.
    pub(crate) fn update(&mut self, seen: &Pose, information: &Matrix6<f64>, by_scale: &Twist) -> f64 {
        let (mut view, innovation) = (self.camera_step(), pose::to_twist(&self.world_from_camera().inv_mul(seen)));
        view.set_column(SCALE, by_scale);
        self.update_except(&self.along_free_shifts(information), &view, information, &innovation)
    }

    /// Leaves the errors that `held` picks as they are. Returns the error of the scale.
    fn update_except(
        &mut self,
        held: &Covariance,
        view: &SMatrix<f64, 6, STATES>,
        information: &Matrix6<f64>,
        innovation: &Twist,
    ) -> f64 {
        let before = self.covariance;
        let step = kalman::update(&mut self.covariance, view, information, innovation);
        self.covariance += held * (before - self.covariance) * held.transpose();
        self.apply(&(step - held * step));
        step[SCALE]
    }

    /// Picks the errors along the shifts that vision has long left free. An update does not touch them, as in Schmidt's filter:
    /// they are so uncertain that the slightest tilt of a wall would pass for a measurement of them.
    fn along_free_shifts(&self, information: &Matrix6<f64>) -> Covariance {
        let free = Matrix6::identity() - kalman::blurred(information, &Matrix6::identity());
        let (free, mut held) = (free.fixed_view::<3, 3>(3, 3), Covariance::zeros());
        if (free * self.velocity_covariance()).trace() < LONG_FREE.powi(2) {
            return held;
        }
        let (world, imu) = (self.world_from_camera().rotation, self.imu_from_camera.rotation);
        for (start, rotation) in [(VELOCITY, world), (POSITION, world), (ACCEL_BIAS, imu), (GRAVITY, world)] {
            let rotation = pose::matrix(&rotation);
            held.fixed_view_mut::<3, 3>(start, start).copy_from(&(rotation * free * rotation.transpose()));
        }
        held
    }

    fn apply(&mut self, step: &SVector<f64, STATES>) {
        self.world_from_imu.rotation *= pose::exp(step.fixed_rows::<3>(ROTATION).into());
        self.velocity += step.fixed_rows::<3>(VELOCITY);
        self.world_from_imu.translation.vector += step.fixed_rows::<3>(POSITION);
        self.bias += step.fixed_rows::<6>(BIAS);
        self.gravity += step.fixed_rows::<3>(GRAVITY);
    }

    /// The step in the camera's frame that each error makes.
    fn camera_step(&self) -> SMatrix<f64, 6, STATES> {
        let (mut view, camera_from_imu) =
            (SMatrix::<f64, 6, STATES>::zeros(), pose::matrix(&self.imu_from_camera.rotation).transpose());
        let lever = -camera_from_imu * self.imu_from_camera.translation.vector.cross_matrix();
        view.fixed_view_mut::<3, 3>(0, ROTATION).copy_from(&camera_from_imu);
        view.fixed_view_mut::<3, 3>(3, ROTATION).copy_from(&lever);
        view.fixed_view_mut::<3, 3>(3, POSITION)
            .copy_from(&pose::matrix(&self.world_from_camera().rotation).transpose());
        view
    }

    /// Makes the present pose the one that later ones are relative to. Its error becomes part of the world's frame,
    /// which then has velocity and gravity turned by it.
    pub(crate) fn anchor_here(&mut self) {
        let change = self.anchoring();
        self.covariance = change * self.covariance * change.transpose();
    }

    fn anchoring(&self) -> Covariance {
        let (mut change, rotation) = (Covariance::identity(), pose::matrix(&self.world_from_imu.rotation));
        change.fixed_view_mut::<3, 3>(ROTATION, ROTATION).fill(0.0);
        change.fixed_view_mut::<3, 3>(POSITION, POSITION).fill(0.0);
        change.fixed_view_mut::<3, 3>(VELOCITY, ROTATION).copy_from(&(self.velocity.cross_matrix() * rotation));
        change.fixed_view_mut::<3, 3>(GRAVITY, ROTATION).copy_from(&(self.gravity.cross_matrix() * rotation));
        change
    }

    /// The same state in another world frame.
    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
        self.world_from_imu = pose::normalised(new_from_old * self.world_from_imu);
        (self.velocity, self.gravity) = (new_from_old.rotation * self.velocity, new_from_old.rotation * self.gravity);
        let mut change = Covariance::identity();
        for start in [VELOCITY, POSITION, GRAVITY] {
            change.fixed_view_mut::<3, 3>(start, start).copy_from(&pose::matrix(&new_from_old.rotation));
        }
        self.covariance = change * self.covariance * change.transpose();
    }

    /// Takes on a better estimate of the mounting. The camera stays where it is, and the accelerometer's bias gives
    /// back the share of gravity that it had been making up for.
    pub(crate) fn remount(&mut self, imu_from_camera: Pose) {
        let (camera, felt) = (self.world_from_camera(), self.world_from_imu.rotation.inverse() * self.gravity);
        (self.world_from_imu, self.imu_from_camera) = (camera * imu_from_camera.inverse(), imu_from_camera);
        let change = self.world_from_imu.rotation.inverse() * self.gravity - felt;
        self.bias += pose::twist(Vector3::zeros(), change);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fastrand::Rng;
    use voxroam_core::geometry::testing::{assert_jacobian, random_pose, vector};
    use voxroam_core::preintegration::Noise;

    fn filter(random: &mut Rng) -> InertialFilter {
        let slow = SlowStates::new(vector(random, 0.01), vector(random, 5.0), [0.01, 0.1, 0.1]);
        InertialFilter::start(&random_pose(random, 1.0), (vector(random, 1.0), 0.1), &slow, random_pose(random, 1.0))
    }

    fn moved(mut filter: InertialFilter, step: &SVector<f64, STATES>) -> InertialFilter {
        filter.apply(step);
        filter
    }

    fn difference(from: &InertialFilter, to: &InertialFilter) -> SVector<f64, STATES> {
        let (gyro, accel) = pose::halves(&(to.bias - from.bias));
        let turn = pose::log(&from.world_from_imu.inv_mul(&to.world_from_imu).rotation);
        let shift = to.world_from_imu.translation.vector - from.world_from_imu.translation.vector;
        let parts = [turn, to.velocity - from.velocity, shift, gyro, accel, to.gravity - from.gravity];
        SVector::from_iterator(parts.iter().flatten().copied().chain([0.0]))
    }

    /// The scale's error lies in the landmarks, which the filter does not move.
    fn scale_of(error: &SVector<f64, STATES>) -> SVector<f64, STATES> {
        SVector::ith(SCALE, error[SCALE])
    }

    fn interval(filter: &InertialFilter, values: &Vector6<f64>) -> Preintegrated {
        let nothing = Preintegrated::nothing(filter.bias, 0.0);
        nothing.then(&nothing.step(0.2, values, &Noise { gyro: 1e-3, accel: 1e-2 }))
    }

    #[test]
    fn the_measurement_jacobian_matches_finite_differences() {
        let filter = filter(&mut Rng::with_seed(1));
        assert_jacobian(&filter.camera_step(), 1e-7, |error| {
            pose::to_twist(&filter.world_from_camera().inv_mul(&moved(filter, &error).world_from_camera()))
        });
    }

    #[test]
    fn the_transition_matches_finite_differences() {
        let random = &mut Rng::with_seed(2);
        let filter = filter(random);
        let delta = interval(&filter, &vector(random, 2.0));
        let after = |mut filter: InertialFilter| {
            filter.propagate(&delta);
            filter
        };
        assert_jacobian(&filter.transition(&delta).0, 1e-6, |error| {
            difference(&after(filter), &after(moved(filter, &error))) + scale_of(&error)
        });
    }

    #[test]
    fn the_jacobian_of_the_coming_motion_matches_finite_differences() {
        let random = &mut Rng::with_seed(6);
        let filter = filter(random);
        let delta = interval(&filter, &vector(random, 2.0));
        let (motion, view, _) = filter.coming_motion(&delta);
        assert_jacobian(&view, 1e-6, |error| {
            pose::to_twist(&motion.inv_mul(&moved(filter, &error).coming_motion(&delta).0))
        });
    }

    #[test]
    fn anchoring_matches_finite_differences() {
        let filter = filter(&mut Rng::with_seed(3));
        assert_jacobian(&filter.anchoring(), 1e-7, |error| {
            let mut truth = moved(filter, &error);
            truth.rebase(&(filter.world_from_imu * truth.world_from_imu.inverse()));
            difference(&filter, &truth) + scale_of(&error)
        });
    }

    #[test]
    fn a_direction_that_has_long_been_free_is_not_measured_through_the_others() {
        let mut filter = filter(&mut Rng::with_seed(5));
        filter.doubt_velocity(1.0);
        filter.propagate(&interval(&filter, &Vector6::zeros()));
        let (before, rotation) = (filter, filter.world_from_camera().rotation);
        let information = Matrix6::from_diagonal(&Vector6::new(1e6, 1e6, 1e6, 1e6, 1e6, 0.0));
        filter.update(
            &(filter.world_from_camera() * Pose::new(Vector3::x() * 0.1, Vector3::y() * 0.02)),
            &information,
            &Twist::zeros(),
        );
        let change = rotation.inverse() * (filter.velocity - before.velocity);
        assert!(change.x > 0.4 && change.z.abs() < 1e-9, "{change}");
        assert!((rotation.inverse() * (filter.gravity - before.gravity)).z.abs() < 1e-9);
    }

    #[test]
    fn a_resting_filter_stays_at_rest_when_its_mounting_is_corrected() {
        let mut filter = InertialFilter { velocity: Vector3::zeros(), ..filter(&mut Rng::with_seed(4)) };
        let reading =
            filter.bias + pose::twist(Vector3::zeros(), filter.world_from_imu.rotation.inverse() * filter.up());
        let before = filter.world_from_camera();
        filter.remount(Pose::new(Vector3::x() * 0.01, Vector3::y() * 0.02) * filter.imu_from_camera);
        filter.propagate(&interval(&filter, &reading));
        assert!(pose::displacement(&before, &filter.world_from_camera(), 1.0) < 1e-9);
    }
}
