//! What happens while vision and the IMU disagree: in a lift, behind a passer-by, or with a failing IMU.
//!
//! The IMU carries the pose, and vision is on probation: frames are aligned with a recent one, which is no part of
//! the map, until they have moved as the IMU says for a while. Vision's own account of the way is kept too. It
//! widens the covariance, and takes over if the IMU turns out to be the one at fault.

use crate::consistency::{Gate, LOOK_BACK, Observation};
use crate::estimator::Belief;
use nalgebra::Matrix6;
use voxroam_core::geometry::{Pose, Time, pose};

/// Seconds for which vision must agree before it is believed again.
const PROBATION: f64 = 0.5;
/// A lift or a vehicle reaches its speed within this many seconds. A gap in speed that still grows then is a bias.
const LONGEST_ACCELERATION: f64 = 5.0;
/// No scene that fills the view moves faster than this many m/s.
const FASTEST_SCENE: f64 = 5.0;
/// A gap in speed that stays under this many m/s for this many seconds is the filter's own error: a lift is faster.
const SLIGHT_GAP: (f64, f64) = (0.2, 1.5);
/// Nor does a scene move as a whole, only to stop within this many metres.
const SLIGHT_OFFSET: f64 = 0.1;
/// Seconds over which the gap in speed is averaged.
const SMOOTHING: f64 = 0.5;
/// A wrong mounting or clock makes the two turn differently, but by the same angle: to within this share, over
/// this many radians. A moving scene does not.
const SAME_ANGLE: f64 = 0.25;
const ENOUGH_ANGLE: f64 = 0.5;
/// Only a view that moves as one body is evidence against the IMU, and it must have done so in this share of frames.
const RIGID_SHARE: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Conflict {
    since: Time,
    /// Whether the whole view was of one mind when it began, as it is not with a passer-by.
    was_unanimous: bool,
    pub last_aligned: Time,
    /// Where vision has the camera, told from where the IMU has it.
    pub camera_from_vision: Pose,
    pub probation: Option<Probation>,
    /// m/s, averaged; and its largest value, with the time at which it last grew by a tenth and by more than the
    /// filter's own doubt.
    speed_gap: f64,
    widest: (f64, Time),
    /// When it was last more than slight.
    last_wide: Time,
    /// Radians that the gyroscope and vision turned through while they disagreed about the turn.
    angles: (f64, f64),
    /// The frames in which the whole view was of one mind, and all that were tried.
    rigid: (u32, u32),
}

/// The frame that vision is being tried against.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probation {
    pub since: Time,
    /// By the IMU.
    pub view_from_camera: Pose,
    /// `camera_from_vision` when it was taken.
    view_from_vision: Pose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Undecided,
    /// The scene stands still again.
    Agreed,
    ImuAtFault,
}

impl Conflict {
    pub(crate) fn new(time: Time, camera_from_vision: Pose, was_unanimous: bool) -> Self {
        Self {
            since: time,
            was_unanimous,
            last_aligned: time,
            camera_from_vision,
            probation: None,
            speed_gap: 0.0,
            widest: (0.0, time),
            last_wide: time,
            angles: (0.0, 0.0),
            rigid: (0, 0),
        }
    }

    /// Takes the previous frame as the one to try vision against.
    pub(crate) fn start_probation(&mut self, since: Time) {
        let (view_from_camera, view_from_vision) = (Pose::identity(), self.camera_from_vision);
        self.probation = Some(Probation { since, view_from_camera, view_from_vision });
    }

    /// The IMU says that the camera has made this step.
    pub(crate) fn advance(&mut self, previous_from_camera: &Pose) {
        self.camera_from_vision = previous_from_camera.inv_mul(&(self.camera_from_vision * previous_from_camera));
        self.probation.iter_mut().for_each(|probation| probation.view_from_camera *= previous_from_camera);
    }

    /// Notes whether the current frame's pixels all told of one motion.
    pub(crate) fn note_unanimity(&mut self, is_unanimous: bool) {
        self.rigid = (self.rigid.0.saturating_add(is_unanimous.into()), self.rigid.1.saturating_add(1));
    }

    /// Judges the current frame's alignment with the view on probation, which is `seen`'s world. `seconds` have
    /// passed since the frame before.
    pub(crate) fn judge(&mut self, seen: Option<&Observation>, belief: &Belief, gate: &Gate, seconds: f64) -> Verdict {
        let (Some(probation), Some(seen)) = (self.probation.take(), seen) else { return Verdict::Undecided };
        self.last_aligned = belief.time;
        let (expected, age) = (probation.view_from_camera, belief.time.since(probation.since));
        self.camera_from_vision =
            pose::normalised(expected.inv_mul(&(probation.view_from_vision * seen.world_from_camera)));
        let gap = expected.inv_mul(&seen.world_from_camera).translation.vector.norm() / age;
        self.speed_gap += (gap - self.speed_gap) * (seconds / SMOOTHING).min(1.0);
        if self.speed_gap > 1.1 * self.widest.0 + belief.velocity_covariance().diagonal().max().sqrt() {
            self.widest = (self.speed_gap, belief.time);
        }
        if self.speed_gap > SLIGHT_GAP.0 {
            self.last_wide = belief.time;
        }
        let mut covariance = belief.step_covariance(age);
        if gate.excess(seen, &expected, &covariance) <= 1.0 {
            self.probation = Some(probation);
            return if age >= PROBATION { Verdict::Agreed } else { Verdict::Undecided };
        }
        // With any shift allowed, only the turn is left to disagree.
        covariance.fixed_view_mut::<3, 3>(3, 3).fill_diagonal(1e2);
        if gate.excess(seen, &expected, &covariance) > 1.0 {
            self.angles.0 += expected.rotation.angle();
            self.angles.1 += seen.world_from_camera.rotation.angle();
        } else if belief.time.since(self.last_wide) > SLIGHT_GAP.1 {
            return Verdict::Agreed;
        }
        if self.blames_the_imu() { Verdict::ImuAtFault } else { Verdict::Undecided }
    }

    /// Whether, now that the two agree again, nothing seems to have moved after all. Vision is then the more precise.
    pub(crate) fn was_a_false_alarm(&self) -> bool {
        self.was_unanimous && self.is_slight()
    }

    /// Whether the two accounts are still close.
    pub(crate) fn is_slight(&self) -> bool {
        pose::displacement(&self.camera_from_vision, &Pose::identity(), 1.0) < SLIGHT_OFFSET
    }

    fn blames_the_imu(&self) -> bool {
        let (gyro, vision) = self.angles;
        let is_remounted = gyro > ENOUGH_ANGLE && (vision / gyro - 1.0).abs() < SAME_ANGLE;
        let is_rigid = f64::from(self.rigid.0) >= RIGID_SHARE * f64::from(self.rigid.1);
        let keeps_growing = self.widest.1.since(self.since) > LONGEST_ACCELERATION;
        self.speed_gap > FASTEST_SCENE || (is_rigid && (is_remounted || keeps_growing))
    }

    /// Of a step in the camera's frame: what it takes to cover both accounts.
    pub(crate) fn covariance(&self) -> Matrix6<f64> {
        let gap = pose::to_twist(&self.camera_from_vision);
        gap * gap.transpose()
    }

    /// What is left of that at its end. After a brief conflict, a controller still compares with poses from before it.
    pub(crate) fn lasting_covariance(&self, now: Time) -> Matrix6<f64> {
        self.covariance() * f64::from(now.since(self.since) < LOOK_BACK)
    }

    /// As much of the gap in speed as may be the filter's own error.
    pub(crate) fn slight_gap(&self) -> f64 {
        self.speed_gap.min(SLIGHT_GAP.0)
    }

    pub(crate) fn speed_gap(&self) -> f64 {
        self.speed_gap
    }
}
