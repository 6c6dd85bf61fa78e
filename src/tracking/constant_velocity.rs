//! The motion model without an IMU: the camera goes as the wheels say, or else as it went between the last two frames.

use crate::kalman::{self, isotropic};
use nalgebra::{Matrix3, Matrix6, SMatrix};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_wheels::Stride;

/// How the turn rate and the velocity wander, in rad/s/√s and m/s/√s: a hand-held camera's, or an agile drone's.
const WANDER: (f64, f64) = (2.0, 1.0);
/// Speed along a direction that nothing shows dies away in about this many seconds.
const COASTING: f64 = 3.0;
/// A camera that has been silent for this many seconds is more likely to have stopped than to have gone on.
pub(crate) const STALE: f64 = 1.0;
/// A direction that vision knows no better than this many metres or radians is loose.
const LOOSE: f64 = 0.02;
/// What is known of a velocity that has not been measured, in rad/s and m/s.
const UNKNOWN_VELOCITY: f64 = 10.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ConstantVelocity {
    pub world_from_camera: Pose,
    /// Turn rate and velocity in the camera's frame.
    pub velocity: Twist,
    /// Of a step in the camera's frame, and then of `velocity`.
    covariance: SMatrix<f64, 12, 12>,
    /// Of the scale of the reference's landmarks, which only wheels can tell, and its covariance with such a step.
    scale_variance: f64,
    with_scale: Twist,
}

impl Default for ConstantVelocity {
    fn default() -> Self {
        Self::at(Pose::identity())
    }
}

impl ConstantVelocity {
    /// At a sure pose, with nothing known of the velocity.
    pub(crate) fn at(world_from_camera: Pose) -> Self {
        let unknown = isotropic(UNKNOWN_VELOCITY, UNKNOWN_VELOCITY);
        Self::new(world_from_camera, Twist::zeros(), &Matrix6::zeros(), &unknown)
    }

    pub(crate) fn new(
        world_from_camera: Pose,
        velocity: Twist,
        pose_covariance: &Matrix6<f64>,
        velocity_covariance: &Matrix6<f64>,
    ) -> Self {
        let mut covariance = SMatrix::<f64, 12, 12>::zeros();
        covariance.fixed_view_mut::<6, 6>(0, 0).copy_from(pose_covariance);
        covariance.fixed_view_mut::<6, 6>(6, 6).copy_from(velocity_covariance);
        Self { world_from_camera, velocity, covariance, scale_variance: 0.0, with_scale: Twist::zeros() }
    }

    pub(crate) fn pose_covariance(&self) -> Matrix6<f64> {
        self.covariance.fixed_view::<6, 6>(0, 0).into()
    }

    pub(crate) fn velocity_covariance(&self) -> Matrix3<f64> {
        self.covariance.fixed_view::<3, 3>(9, 9).into()
    }

    pub(crate) fn propagate(&mut self, seconds: f64) {
        let step = pose::from_twist(&(self.velocity * if seconds < STALE { seconds } else { 0.0 }));
        self.world_from_camera *= step;
        // The velocity changes first, and then moves the pose. All errors turn with the camera.
        let (mut transition, back) = (SMatrix::<f64, 12, 12>::zeros(), pose::matrix(&step.rotation).transpose());
        for start in [0, 3] {
            transition.fixed_view_mut::<3, 3>(start, start).copy_from(&back);
            transition.fixed_view_mut::<3, 3>(start, start + 6).copy_from(&(back * seconds));
            transition.fixed_view_mut::<3, 3>(start + 6, start + 6).copy_from(&back);
        }
        let mut velocity = self.covariance.fixed_view_mut::<6, 6>(6, 6);
        velocity += isotropic(WANDER.0, WANDER.1) * seconds;
        self.covariance = transition * self.covariance * transition.transpose();
    }

    /// Moves as the wheels say.
    pub(crate) fn roll(&mut self, stride: &Stride) {
        let (step, back) = (stride.earlier_from_camera, pose::adjoint(&stride.earlier_from_camera.inverse()));
        let mut rolled = Self::new(
            pose::normalised(self.world_from_camera * step),
            pose::to_twist(&step) / stride.seconds,
            &(back * self.pose_covariance() * back.transpose() + stride.chained_covariance()),
            &(stride.covariance() / stride.seconds.powi(2)),
        );
        (rolled.scale_variance, rolled.with_scale) = (self.scale_variance, back * self.with_scale);
        *self = rolled;
    }

    /// Takes in a pose that vision found, `seconds` after the camera was at `before`. The pose follows `information`,
    /// and the covariance follows the part of it that is `earned`. Unless the speed `is_steady`, it dies away unseen.
    pub(crate) fn update(
        &mut self,
        (before, seconds): (&Pose, f64),
        seen: &Pose,
        (information, earned): (&Matrix6<f64>, &Matrix6<f64>),
        is_firm: bool,
        is_steady: bool,
    ) {
        let seconds = seconds.max(1e-3);
        self.world_from_camera = if is_firm { *seen } else { self.held_to(seen, information) };
        let fading = if is_firm || is_steady { 1.0 } else { (-seconds / COASTING).exp() };
        self.velocity = pose::to_twist(&before.inv_mul(&self.world_from_camera)) * (fading / seconds);
        kalman::update(&mut self.covariance, &SMatrix::identity(), earned, &Twist::zeros());
        self.with_scale = Twist::zeros();
    }

    /// Takes in a pose that vision found after [`Self::roll`], weighing the two. `by_scale` is the step that an error of
    /// the landmarks' scale makes. Returns that error, and the standard deviation that is left of it.
    pub(crate) fn weigh(
        &mut self,
        seen: &Pose,
        information: &Matrix6<f64>,
        (by_scale, sigma): (&Twist, f64),
    ) -> (f64, f64) {
        let (mut covariance, mut view) = (SMatrix::<f64, 7, 7>::zeros(), SMatrix::<f64, 6, 7>::identity());
        covariance.fixed_view_mut::<6, 6>(0, 0).copy_from(&self.pose_covariance());
        covariance.set_column(6, &self.with_scale.push(self.scale_variance));
        covariance.set_row(6, &self.with_scale.push(self.scale_variance).transpose());
        kalman::set_sigma(&mut covariance, 6, sigma);
        view.set_column(6, by_scale);
        let step =
            kalman::update(&mut covariance, &view, information, &pose::to_twist(&self.world_from_camera.inv_mul(seen)));
        self.world_from_camera *= pose::from_twist(&step.fixed_rows::<6>(0).into());
        self.covariance.fixed_view_mut::<6, 6>(0, 0).copy_from(&covariance.fixed_view::<6, 6>(0, 0));
        (self.scale_variance, self.with_scale) = (covariance[(6, 6)], covariance.fixed_view::<6, 1>(0, 6).into());
        (step[6], self.scale_variance.max(0.0).sqrt())
    }

    /// What vision found in the directions that it fixes, and this prediction in those that it leaves loose.
    /// An alignment slides along the latter, which says nothing against the prediction.
    fn held_to(&self, seen: &Pose, information: &Matrix6<f64>) -> Pose {
        let step = pose::to_twist(&self.world_from_camera.inv_mul(seen));
        let factor = (information + Matrix6::identity() / LOOSE.powi(2)).cholesky();
        factor.map_or(*seen, |factor| self.world_from_camera * pose::from_twist(&factor.solve(&(information * step))))
    }

    /// Makes the present pose the one that later ones are relative to.
    pub(crate) fn anchor_here(&mut self) {
        self.covariance.fixed_rows_mut::<6>(0).fill(0.0);
        self.covariance.fixed_columns_mut::<6>(0).fill(0.0);
        self.with_scale = Twist::zeros();
    }
}

#[test]
fn the_doubt_grows_only_along_a_direction_that_nothing_shows() {
    let (mut model, mut information) = (ConstantVelocity::default(), isotropic(1e3, 1e3));
    for frame in 1..=60 {
        let (before, is_firm) = (model.world_from_camera, frame <= 30);
        information[(5, 5)] = if is_firm { 1e6 } else { 0.0 };
        model.propagate(1.0 / 30.0);
        let seen = Pose::translation(0.0, 0.0, f64::from(frame.min(30)) / 30.0);
        model.update((&before, 1.0 / 30.0), &seen, (&information, &information), is_firm, false);
    }
    let sigmas = model.pose_covariance().diagonal().map(f64::sqrt);
    // A random walk of the velocity gives 1/√3 m in a second.
    assert!((0.55..0.65).contains(&sigmas[5]) && sigmas.rows(0, 5).max() < 0.001, "{sigmas}");
    assert!((1.8..2.0).contains(&model.world_from_camera.translation.z), "{}", model.world_from_camera);
}
