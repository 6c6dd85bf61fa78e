//! Where the camera is: the one estimate that vision, the IMU and the wheels all feed. The last two are optional.

mod belief;
#[cfg(test)]
mod tests;

pub(crate) use belief::Belief;

use crate::consistency::{Consistency, Observation};
use crate::constant_velocity::ConstantVelocity;
use crate::filter::{InertialFilter, SlowStates};
use crate::kalman::{self, blurred};
use crate::wheels::{Sight, Wheels};
use belief::Interval;
use nalgebra::{Matrix3, Matrix6};
use voxroam_align::Scale;
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::{InertialEstimate, Reading};
use voxroam_inertial::{GRAVITY, History};
use voxroam_wheels::Stride;

/// Seconds of readings that are kept. When no frame comes, the estimate is advanced before they are lost.
const HISTORY: f64 = 8.0;
/// Seconds for which the IMU alone may carry the pose, and for which it may be carried with the wheels.
const INERTIAL_ALLOWANCE: f64 = 4.0;
const ROLLING_ALLOWANCE: f64 = 30.0;
/// Successive alignments share the reference's errors, so none counts as better than these radians and metres.
const SHARED_ERROR: (f64, f64) = (0.0007, 0.0015);
/// Alignments err alike for about this many seconds, so those of so long count as one.
const CORRELATION_TIME: f64 = 0.3;
/// While the images leave a direction free, the covariance covers this many seconds of drift along it.
const DRIFT_HORIZON: f64 = 1.5;
/// Views that leave a direction free also tilt the frame a little, each in the same way. In m/s²/√s of gravity.
const FREE_TILT_WALK: f64 = 0.02;
/// Radians by which each new reference may tilt it.
const REFERENCE_TILT: f64 = 0.0004;
/// The share of the gate at which a pose counts half.
const HALF_WEIGHT_AT: f64 = 0.2;
/// What a filter starts from: the standard deviations of the two biases and of gravity, when the graph has
/// estimated them and when gravity is only the accelerometer's latest reading.
const FROM_THE_GRAPH: [f64; 3] = [0.003, 0.1, 0.05];
const FROM_A_READING: [f64; 3] = [0.03, 0.15, 1.0];
/// What a velocity from two frames may be off by, beyond its noise, in m/s.
const START_VELOCITY_SIGMA: f64 = 0.3;
/// A calibration that changes by more than these radians or seconds is another one, not a refinement.
const RECALIBRATED: (f64, f64) = (0.05, 0.015);
/// Seconds for which an IMU that has been found at fault is left out, while the graph looks for the cause.
const SUSPENSION: f64 = 5.0;
/// Below this many rad/s, a wrong mounting or clock cannot be why vision disagrees.
const STILL: f64 = 0.1;

pub(crate) struct Estimator {
    history: History,
    /// The graph's word on the IMU. None while it is not to be used.
    imu: Option<InertialEstimate>,
    belief: Belief,
    /// At the frame before, and the way from there.
    previous: Belief,
    interval: Option<Interval>,
    /// The wheels' account of that way, whether it is used, and when one last was.
    stride: Option<(Stride, bool)>,
    last_rolled: Option<Time>,
    pub wheels: Wheels,
    /// Kept across a gap in the readings.
    slow: Option<SlowStates>,
    suspended_until: Option<Time>,
    /// What [`DRIFT_HORIZON`] adds along the directions that the last alignment left free. Each new reference takes the drift
    /// so far into the frame, but the error in the velocity goes on.
    free_drift: Matrix6<f64>,
    pub consistency: Consistency,
}

impl Estimator {
    pub(crate) fn new(imu: Option<InertialEstimate>, wheels: Wheels) -> Self {
        let (belief, previous, free_drift, consistency) = Default::default();
        let history = History::new(HISTORY);
        Self {
            history,
            imu,
            belief,
            previous,
            interval: None,
            stride: None,
            last_rolled: None,
            wheels,
            slow: None,
            suspended_until: None,
            free_drift,
            consistency,
        }
    }

    pub(crate) fn belief(&self) -> &Belief {
        &self.belief
    }

    pub(crate) fn previous(&self) -> &Belief {
        &self.previous
    }

    pub(crate) fn push(&mut self, reading: Reading) {
        self.history.push(reading);
        let later = self.belief.time.plus(0.25 * HISTORY);
        if self.newest().is_some_and(|now| now.since(self.belief.time) > 0.75 * HISTORY)
            && self.integrate(later).is_some()
        {
            self.predict(later);
        }
    }

    /// The time of the newest reading, on the camera's clock.
    pub(crate) fn newest(&self) -> Option<Time> {
        Some(self.history.newest()?.plus(-self.imu?.calibration.timeshift))
    }

    /// The belief at a later time, by the IMU. Changes nothing.
    pub(crate) fn extrapolate(&self, time: Time) -> Option<Belief> {
        Some(self.belief.after(time, Some(&self.integrate(time)?), None))
    }

    /// Until when the pose may be carried, if the images were last aligned at this time.
    pub(crate) fn deadline(&self, last_seen: Time) -> Time {
        let last_checked = self.last_rolled.map_or(last_seen, |rolled| rolled.max(last_seen));
        last_checked.plus(INERTIAL_ALLOWANCE).min(last_seen.plus(ROLLING_ALLOWANCE))
    }

    pub(crate) fn predict(&mut self, time: Time) {
        self.review_stride();
        (self.interval, self.free_drift) = (self.integrate(time), Matrix6::zeros());
        self.stride = self.wheels.stride(self.belief.time, time).map(|stride| {
            let inertial = self.belief.filter.as_ref().zip(self.interval.as_ref());
            (stride, self.wheels.admit(&stride, inertial.map(|(filter, own)| filter.expects(&own.delta, &stride))))
        });
        (self.previous, self.belief.time) = (self.belief, time);
        self.predict_again();
        self.last_rolled = self.belief.is_rolling.then_some(time).or(self.last_rolled);
        match &self.interval {
            Some(interval) => self.consistency.propagate(&interval.delta),
            None => self.consistency.forget_copies(),
        }
        self.slow = self.previous.filter.map(|filter| filter.slow_states()).or(self.slow);
    }

    /// Makes the belief follow from the previous one.
    fn predict_again(&mut self) {
        let stride = self.stride.as_ref().and_then(|(stride, is_used)| is_used.then_some(stride));
        self.belief = self.previous.after(self.belief.time, self.interval.as_ref(), stride);
    }

    /// Tells the wheels what became of their last stride. A view that shows more than the last may have moved the pose
    /// by an error that is older, and says nothing of it.
    fn review_stride(&mut self) {
        let (before, now) = (&self.previous, &self.belief);
        if let Some((stride, _)) =
            self.stride.filter(|_| before.is_followed && now.is_followed && now.sight <= before.sight)
        {
            let earlier_from_camera = before.world_from_camera().inv_mul(now.world_from_camera());
            self.wheels.review(&stride, &earlier_from_camera, now.sight == Sight::Firm || now.is_inertial());
        }
    }

    fn integrate(&self, time: Time) -> Option<Interval> {
        let (filter, timeshift) =
            (self.belief.filter.as_ref().filter(|_| time >= self.belief.time)?, self.imu?.calibration.timeshift);
        let mut delta = self.history.integrate(self.belief.time, time, timeshift, filter.bias())?;
        // An error of the mounting acts for as long as a turn lasts: about a second.
        let astray = self.imu?.calibration.rotation_sigma * delta.rotation.angle();
        let mut turn = delta.covariance.fixed_view_mut::<3, 3>(0, 0);
        turn += Matrix3::identity() * (astray * astray / delta.seconds.max(1e-3));
        Some(Interval { delta, gyro: self.history.around(time.plus(timeshift))?.xyz() })
    }

    /// Makes the previous frame the one that poses are relative to. Returns what was not known of its own pose.
    pub(crate) fn anchor_at_previous(&mut self) -> Matrix6<f64> {
        let covariance = self.previous.pose_covariance();
        self.previous.camera.anchor_here();
        self.previous.filter.iter_mut().for_each(InertialFilter::anchor_here);
        self.predict_again();
        covariance
    }

    /// Each change of reference tilts the frame a little, by the error of the alignment that led there. Over hundreds
    /// of them, gravity would otherwise be held in the wrong place, and the next corner would look like a fault.
    pub(crate) fn change_reference(&mut self) {
        let sigma = REFERENCE_TILT * GRAVITY.norm();
        self.belief.filter.iter_mut().chain(self.consistency.copies()).for_each(|filter| filter.doubt_gravity(sigma));
    }

    /// Whether vision's pose lies too far from the prediction, as a share of what is allowed.
    pub(crate) fn surprise(&self, seen: &Observation) -> f64 {
        let gate = if self.belief.is_inertial() { &self.consistency.sudden } else { &self.consistency.gradual };
        gate.excess(seen, self.belief.world_from_camera(), &self.belief.pose_covariance())
    }

    /// Whether vision's pose is so well within the gate that a drift cannot be just about to cross it.
    pub(crate) fn is_plainly_expected(&self, seen: &Observation) -> bool {
        self.consistency.gradual.excess(seen, self.belief.world_from_camera(), &self.belief.pose_covariance())
            < HALF_WEIGHT_AT
    }

    /// How many times the modelled variances the real ones have been, by the IMU's account.
    pub(crate) fn inflation(&self) -> f64 {
        if self.belief.is_inertial() { self.consistency.gradual.inflation() } else { 1.0 }
    }

    /// What the belief's own covariance leaves out.
    pub(crate) fn unmodelled_covariance(&self) -> Matrix6<f64> {
        self.belief.pose_covariance() * (self.inflation() - 1.0)
            + self.free_drift * self.inflation()
            + self.wheels.dispute().filter(|_| !self.belief.is_inertial()).unwrap_or_default()
    }

    /// Goes back to what the IMU alone says of the last moments. Returns when those began.
    pub(crate) fn roll_back(&mut self) -> Option<Time> {
        let (since, filter) = self.consistency.take_oldest()?;
        self.belief = Belief::of(self.belief.time, filter, &self.interval.as_ref()?.gyro);
        Some(since)
    }

    /// Takes in vision's pose. `all` is its information with the directions that it hardly knows left in.
    /// If the pose rests on landmarks and the IMU or the wheels have a word on their scale, returns the factor that their distances
    /// need, and its standard deviation.
    pub(crate) fn correct(
        &mut self,
        seen: &Observation,
        all: &Matrix6<f64>,
        is_firm: bool,
        scale: Option<Scale>,
    ) -> Option<(f64, f64)> {
        let (Belief { time, is_rolling, .. }, mut rescaled) = (self.belief, None);
        let (information, by_scale, scale_sigma) =
            scale.map_or((seen.information, Twist::zeros(), 0.0), |it| (it.information, -it.step, it.sigma));
        if let (Some(mut filter), Some(interval)) = (self.belief.filter, &self.interval) {
            let surprise = self.surprise(seen);
            self.consistency.sudden.learn(surprise);
            // Cauchy's weight, so that a pose near the gate cannot kick the velocity.
            let weight = 1.0 / (1.0 + surprise / HALF_WEIGHT_AT);
            let share = (interval.delta.seconds / CORRELATION_TIME).min(1.0) / self.consistency.gradual.inflation();
            filter.set_scale_sigma(scale_sigma);
            let too_long = filter.update(
                &seen.world_from_camera,
                &(blurred(&(information * share), &seen.unmodelled(SHARED_ERROR)) * weight),
                &by_scale,
            );
            rescaled = scale.map(|_| ((-too_long).exp(), filter.scale_sigma()));
            if !is_firm {
                let sigma = FREE_TILT_WALK * interval.delta.seconds.sqrt();
                self.consistency.copies().chain([&mut filter]).for_each(|filter| filter.doubt_gravity(sigma));
            }
            self.consistency.renew(time, &filter, seen);
            self.belief = Belief::of(time, filter, &interval.gyro);
        } else {
            if is_rolling && self.surprise(seen) <= 1.0 {
                let (too_long, sigma) =
                    self.belief.camera.weigh(&seen.world_from_camera, &information, (&by_scale, scale_sigma));
                rescaled = scale.map(|_| ((-too_long).exp(), sigma));
            } else {
                let before = (self.previous.world_from_camera(), time.since(self.previous.time));
                // However unsure the landmarks' scale is, nothing else has a better one.
                let all = scale.as_ref().map_or(all, |scale| &scale.information);
                let is_steady = is_rolling || self.wheels.is_slipping();
                self.belief.camera.update(
                    before,
                    &seen.world_from_camera,
                    (all, &seen.information),
                    is_firm,
                    is_steady,
                );
            }
            self.belief.filter = self.start_filter();
        }
        let sight = if is_firm { Sight::Firm } else { Sight::Partial };
        self.belief = Belief { sight, is_followed: true, is_rolling, ..self.belief };
        if !is_firm {
            self.free_drift = self.belief.step_covariance(DRIFT_HORIZON);
            kalman::update(&mut self.free_drift, &Matrix6::identity(), &seen.information, &Twist::zeros());
        }
        rescaled
    }

    fn start_filter(&self) -> Option<InertialFilter> {
        let Belief { time, camera, .. } = &self.belief;
        let imu = self.imu.filter(|_| self.suspended_until.is_none_or(|until| *time >= until))?;
        let (imu_from_camera, now) = (imu.calibration.imu_from_camera, time.plus(imu.calibration.timeshift));
        let latest = self.history.around(now)?;
        let slow = self.slow.unwrap_or_else(|| match imu.bias {
            Some(bias) => SlowStates::new(bias, GRAVITY, FROM_THE_GRAPH),
            None => {
                /// Seconds over which the reading is averaged.
                const MOMENT: f64 = 0.1;
                let force = pose::halves(&self.history.mean(now.plus(-MOMENT), MOMENT).unwrap_or(latest)).1;
                let up = camera.world_from_camera.rotation * (imu_from_camera.rotation.inverse() * force);
                let shaken = self.history.noise(now, now).accel / MOMENT.sqrt();
                let [gyro, accel, gravity] = FROM_A_READING;
                SlowStates::new(Twist::zeros(), -up, [gyro, accel, gravity.max(shaken)])
            }
        });
        let velocity = camera.world_from_camera.rotation * pose::halves(&camera.velocity).1;
        let sigma = START_VELOCITY_SIGMA + camera.velocity_covariance().diagonal().max().sqrt();
        let is_earthly = (slow.gravity.norm() / GRAVITY.norm() - 1.0).abs() < 0.5;
        is_earthly.then(|| InertialFilter::start(&camera.world_from_camera, (velocity, sigma), &slow, imu_from_camera))
    }

    /// Forgets the velocity and the filter, and takes the previous frame to have been at this pose.
    pub(crate) fn restart_at(&mut self, world_from_camera: Pose) {
        self.previous =
            Belief { time: self.previous.time, camera: ConstantVelocity::at(world_from_camera), ..Belief::default() };
        self.belief = self.previous.after(self.belief.time, None, None);
        self.consistency.forget_copies();
    }

    /// The velocity may be off by this many m/s more than the filter knows.
    pub(crate) fn doubt_velocity(&mut self, sigma: f64) {
        self.previous.filter.iter_mut().for_each(|filter| filter.doubt_velocity(sigma));
        self.predict_again();
    }

    /// Nothing follows the camera, so it is taken to be where it was last.
    pub(crate) fn stand_still(&mut self) {
        self.belief.camera = ConstantVelocity::at(*self.previous.world_from_camera());
    }

    /// Whether a disagreement may well be the fault of a calibration that has not been checked yet.
    pub(crate) fn doubts_its_calibration(&self) -> bool {
        self.imu.is_some_and(|imu| !imu.is_verified) && self.belief.velocity().xyz().norm() > STILL
    }

    /// Goes on without the IMU for a while, and then afresh.
    pub(crate) fn suspend_imu(&mut self) {
        self.suspended_until = Some(self.belief.time.plus(SUSPENSION));
        self.forget_imu();
    }

    /// Drops the filter, and all that it has learnt.
    pub(crate) fn forget_imu(&mut self) {
        (self.belief.filter, self.previous.filter, self.slow) = (None, None, None);
        self.consistency.forget_copies();
    }

    /// Takes on the graph's latest word on the IMU. Returns whether it overturns the one before.
    pub(crate) fn set_imu(&mut self, imu: Option<InertialEstimate>) -> bool {
        let old = self.imu.map(|imu| imu.calibration);
        let refined = imu.map(|imu| imu.calibration).filter(|new| {
            old.is_some_and(|old| {
                old.imu_from_camera.rotation.angle_to(&new.imu_from_camera.rotation) < RECALIBRATED.0
                    && (old.timeshift - new.timeshift).abs() < RECALIBRATED.1
            })
        });
        self.imu = imu;
        if let Some(new) = refined {
            let filters = self.belief.filter.iter_mut().chain(self.consistency.copies());
            filters.for_each(|filter| filter.remount(new.imu_from_camera));
        } else {
            self.suspended_until = None;
            self.forget_imu();
        }
        old.is_some() && refined.is_none()
    }

    /// The same estimate in another world frame.
    pub(crate) fn rebase(&mut self, new_from_old: &Pose) {
        self.belief.rebase(new_from_old);
        self.previous.rebase(new_from_old);
        self.consistency.copies().for_each(|copy| copy.rebase(new_from_old));
        self.slow.iter_mut().for_each(|slow| slow.rebase(new_from_old));
    }
}
