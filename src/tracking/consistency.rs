//! Tests vision against the IMU, by the normalised innovation squared.
//!
//! A jump shows against the filter's prediction. A scene that starts to move gently, as a lift does, would drag the
//! filter along instead. So copies of the filter are left to run on the IMU alone for a second or so, and vision
//! must agree with those too. When it does not, the older copy is the last estimate that it has not spoilt.

use crate::filter::InertialFilter;
use crate::kalman::{blurred, isotropic};
use nalgebra::Matrix6;
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::Preintegrated;

/// A chi-square of six degrees of freedom passes this once in 25,000 draws.
const GATE: f64 = 30.0;
/// Seconds between the starts of two copies. Each lives twice as long.
const COPY_PERIOD: f64 = 0.75;
pub(crate) const LOOK_BACK: f64 = 2.0 * COPY_PERIOD;
/// Seconds by which a frame's stamp may be off.
const STAMP_JITTER: f64 = 0.002;

/// What vision found for the current frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observation {
    pub world_from_camera: Pose,
    /// About a step in the camera's frame.
    pub information: Matrix6<f64>,
    /// The camera's turn rate and velocity, by which an error of timing becomes one of pose.
    pub velocity: Twist,
}

impl Observation {
    /// What neither sensor's own noise accounts for: these radians and metres, and the stamp's jitter.
    pub(crate) fn unmodelled(&self, (turn, shift): (f64, f64)) -> Matrix6<f64> {
        isotropic(turn, shift) + Self::jitter(&self.velocity)
    }

    pub(crate) fn jitter(velocity: &Twist) -> Matrix6<f64> {
        velocity * velocity.transpose() * STAMP_JITTER.powi(2)
    }

    /// How far it is from a pose in the directions that it knows, in metres at a metre from the camera.
    pub(crate) fn distance_from(&self, other: &Pose) -> f64 {
        let step = pose::to_twist(&other.inv_mul(&self.world_from_camera));
        let (turn, shift) = pose::halves(&(blurred(&self.information, &Matrix6::identity()) * step));
        turn.norm() + shift.norm()
    }
}

/// A chi-square test that widens to the disagreement which is usual for these sensors in this place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gate {
    /// Radians and metres.
    unmodelled: (f64, f64),
    /// The running mean of the chi-square, and the weight of each new one in it.
    usual: f64,
    weight: f64,
}

impl Gate {
    /// Real errors have long tails, so the gate lies at least this many times above the usual value.
    const MARGIN: f64 = 10.0;

    const fn new(unmodelled: (f64, f64), weight: f64) -> Self {
        Self { unmodelled, usual: 2.0 * GATE / Self::MARGIN, weight }
    }

    fn limit(&self) -> f64 {
        GATE.max(Self::MARGIN * self.usual)
    }

    /// How many times the modelled variances the real ones are.
    pub(crate) fn inflation(&self) -> f64 {
        self.limit() / GATE
    }

    /// The disagreement with an expected pose, as a share of what is allowed.
    pub(crate) fn excess(&self, seen: &Observation, expected: &Pose, covariance: &Matrix6<f64>) -> f64 {
        let innovation = pose::to_twist(&expected.inv_mul(&seen.world_from_camera));
        let information = blurred(&seen.information, &(covariance + seen.unmodelled(self.unmodelled)));
        innovation.dot(&(information * innovation)) / self.limit()
    }

    /// An outlier counts as if it lay on the gate.
    pub(crate) fn learn(&mut self, excess: f64) {
        self.usual += self.weight * (excess.min(1.0) * self.limit() - self.usual);
    }
}

pub(crate) struct Consistency {
    /// From one frame to the next, and over the life of a copy.
    pub sudden: Gate,
    pub gradual: Gate,
    /// With the times at which they were made, oldest first.
    copies: [Option<(Time, InertialFilter)>; 2],
}

impl Default for Consistency {
    fn default() -> Self {
        Self { sudden: Gate::new((0.0015, 0.0025), 0.03), gradual: Gate::new((0.004, 0.006), 0.15), copies: [None; 2] }
    }
}

impl Consistency {
    pub(crate) fn copies(&mut self) -> impl Iterator<Item = &mut InertialFilter> {
        self.copies.iter_mut().flatten().map(|(_, copy)| copy)
    }

    pub(crate) fn propagate(&mut self, delta: &Preintegrated) {
        self.copies().for_each(|copy| copy.propagate(delta));
    }

    pub(crate) fn forget_copies(&mut self) {
        self.copies = [None; 2];
    }

    pub(crate) fn has_drifted(&self, seen: &Observation) -> bool {
        self.copies.iter().flatten().any(|(_, copy)| self.excess(seen, copy) > 1.0)
    }

    /// The oldest copy, and when it last heard from vision. The others are forgotten.
    pub(crate) fn take_oldest(&mut self) -> Option<(Time, InertialFilter)> {
        std::mem::take(&mut self.copies).into_iter().flatten().next()
    }

    /// Call after `filter` has taken `seen` in.
    pub(crate) fn renew(&mut self, time: Time, filter: &InertialFilter, seen: &Observation) {
        if self.copies[1].is_none_or(|(made, _)| time.since(made) >= COPY_PERIOD) {
            if let Some((_, oldest)) = &self.copies[0] {
                self.gradual.learn(self.excess(seen, oldest));
            }
            self.copies = [self.copies[1], Some((time, *filter))];
        }
    }

    fn excess(&self, seen: &Observation, copy: &InertialFilter) -> f64 {
        self.gradual.excess(seen, &copy.world_from_camera(), &copy.pose_covariance())
    }
}
