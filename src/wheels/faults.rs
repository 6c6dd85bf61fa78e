//! What can be wrong with wheel odometry, and how the user is told.

use crate::planar_size;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use voxroam_core::geometry::Twist;

/// Tyres wear and carpets give, but no distance is off by more than this factor unless its unit is wrong.
pub(crate) const WORST_SCALE: f64 = 1.4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    NotFinite,
    Reset,
    Silent,
    Frozen,
    Reversed,
    WrongUnit,
    Mismatch,
    Slip,
    Lifted,
    Remounted,
    Misconfigured,
}

impl Fault {
    /// Why the wheels have `said` one motion of the base for some time, while it was `seen` to make another.
    pub fn between(said: &Twist, seen: &Twist) -> Self {
        /// Wheels that report under this share of the motion stand still.
        const STILL: f64 = 0.01;
        /// The cosine within which two motions have one direction.
        const ALIKE: f64 = 0.8;
        /// Radians and metres that are too few to have a direction.
        const SLIGHT: f64 = 0.02;
        let [said_shift, seen_shift] = [said, seen].map(|twist| twist.fixed_rows::<2>(3).into_owned());
        let (ratio, has_moved) = (said_shift.norm() / seen_shift.norm(), seen_shift.norm() > SLIGHT);
        let cosine = said_shift.dot(&seen_shift) / (said_shift.norm() * seen_shift.norm());
        if planar_size(said) < STILL * planar_size(seen) {
            Self::Frozen
        } else if has_moved && cosine < -ALIKE || said[2] * seen[2] < -(2.0 * SLIGHT).powi(2) {
            Self::Reversed
        } else if has_moved && cosine > ALIKE && !(1.0 / WORST_SCALE..WORST_SCALE).contains(&ratio) {
            Self::WrongUnit
        } else {
            Self::Mismatch
        }
    }

    pub fn message(self) -> &'static str {
        match self {
            Self::NotFinite => {
                "the wheel odometry has poses that are not finite, or whose quaternion is not of unit length. They are left out"
            }
            Self::Reset => "the wheel odometry was reset to zero, or has jumped. That step is left out",
            Self::Silent => "the wheel odometry has stopped coming, or its stamps are frozen. Going on without it",
            Self::Frozen => {
                "the wheel odometry is frozen: it stands still while the robot moves. It is left out until it agrees with the camera"
            }
            Self::Reversed => {
                "the wheel odometry is reversed: it drives or turns the opposite way to the camera, and is left out. It must have x forward and turn to the left about z. If instead the camera is upside down, or faces backwards while the robot backs up, set base_from_camera"
            }
            Self::WrongUnit => {
                "the wheel odometry is in the wrong unit: its distances are far from the camera's, and it is left out. It must be in metres"
            }
            Self::Mismatch => {
                "the wheel odometry does not match the camera's motion, and is left out. It must be the pose of the base that the camera is fixed to"
            }
            Self::Slip => "the wheels have slipped. Their odometry is left out while they do",
            Self::Lifted => {
                "the robot has been picked up, or has left the floor. The wheel odometry is left out until it is back"
            }
            Self::Remounted => {
                "the camera is no longer mounted on the base as it was. Going on with the new base_from_camera"
            }
            Self::Misconfigured => {
                "the configured base_from_camera is over 3° or 10 cm from what the wheels show. The base's poses still follow it. Correct it, or remove it to have it learnt"
            }
        }
    }
}

/// Says each thing once, and keeps it for the status. Tracking and the back end share one list, since either may be
/// the first to see a fault.
#[derive(Clone, Debug, Default)]
pub struct Warnings(Arc<Mutex<BTreeSet<Fault>>>);

impl Warnings {
    pub fn raise(&self, fault: Fault) {
        if self.lock().insert(fault) {
            log::warn!("{}", fault.message());
        }
    }

    pub fn all(&self) -> Vec<Fault> {
        self.lock().iter().copied().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeSet<Fault>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
