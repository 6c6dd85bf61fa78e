//! The frame in which poses are sent: level, with z down, and unbroken for as long as the autopilot flies by it.
//!
//! The mapper's odometry frame starts anew with each map and each run of the service. ArduPilot takes a new position
//! at a reset but never a new heading, so every new odometry frame is fitted to where the vehicle already is.

use super::vehicle::Vehicle;
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Rotation, Time, Twist, pose};

/// Seconds over which the last pose's own velocity is a better guide than the autopilot's estimate.
const BRIEF_GAP: f64 = 0.3;
/// Seconds that the first pose waits for the autopilot's estimate: a period of its stream after a restart of the
/// service, and otherwise long enough to hear a heartbeat and ask for the stream.
const WAIT_AFTER_RESTART: f64 = 0.3;
const WAIT_AT_START: f64 = 1.5;

/// While none of these changes, the odometry frame stays the same.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Epoch {
    pub generation: u32,
    pub resets: u32,
    pub gravity_aligned: bool,
}

/// Why a good pose is not sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Withheld {
    AwaitingAutopilot,
    NotLevel,
}

pub(super) struct LocalFrame {
    pub local_from_odometry: Pose,
    pub reset_counter: u8,
    epoch: Option<Epoch>,
    /// The last pose sent, perhaps by an earlier run of the service.
    last: Option<Pose>,
    /// Its time and its rates in the body's frame, if it is of this run.
    last_motion: Option<(Time, Twist)>,
}

pub(super) fn heading(rotation: &Rotation) -> f64 {
    rotation.euler_angles().2
}

/// `tilt`, turned about the vertical until it is as near to `target` as it can be.
fn turned_towards(tilt: Rotation, target: &Rotation) -> Rotation {
    let between = target * tilt.inverse();
    pose::exp(Vector3::z() * 2.0 * between.k.atan2(between.w)) * tilt
}

impl LocalFrame {
    pub fn new(reset_counter: u8, last: Option<Pose>) -> Self {
        Self { local_from_odometry: Pose::identity(), reset_counter, epoch: None, last, last_motion: None }
    }

    pub fn sent(&mut self, local_from_body: Pose, motion: (Time, Twist)) {
        (self.last, self.last_motion) = (Some(local_from_body), Some(motion));
    }

    /// Takes up a new odometry frame, if there is one, and says whether there was. `listened` is the seconds for which
    /// the link has been open.
    pub fn follow(
        &mut self,
        epoch: Epoch,
        (time, odometry_from_body): (Time, &Pose),
        (vehicle, listened): (&Vehicle, f64),
    ) -> Result<bool, Withheld> {
        if self.epoch == Some(epoch) {
            return Ok(false);
        }
        // With gravity, the mapper has carried the heading through a loss by the gyroscope, and resumed at its best guess.
        let is_carried =
            epoch.gravity_aligned && self.epoch.is_some_and(|old| Epoch { resets: old.resets, ..epoch } == old);
        if !is_carried {
            let local_from_body = self.starting_pose(epoch, time, odometry_from_body, (vehicle, listened))?;
            self.local_from_odometry = local_from_body * odometry_from_body.inverse();
        }
        self.epoch = Some(epoch);
        self.reset_counter = self.reset_counter.wrapping_add(1);
        Ok(true)
    }

    /// Where the vehicle is as a new odometry frame begins.
    fn starting_pose(
        &self,
        epoch: Epoch,
        time: Time,
        odometry_from_body: &Pose,
        (vehicle, listened): (&Vehicle, f64),
    ) -> Result<Pose, Withheld> {
        let (attitude, position) = (vehicle.attitude(time), vehicle.position(time));
        let is_grounded = vehicle.heartbeat.is_some_and(|heartbeat| !heartbeat.is_armed);
        let has_heard_enough = attitude.is_some() && (position.is_some() || is_grounded);
        let patience = if self.last.is_some() { WAIT_AFTER_RESTART } else { WAIT_AT_START };
        if self.epoch.is_none() && !has_heard_enough && listened < patience {
            return Err(Withheld::AwaitingAutopilot);
        }
        let motion = self.last_motion.filter(|(then, _)| time.since(*then) < BRIEF_GAP);
        let carried =
            self.last.zip(motion).map(|(last, (then, rates))| last * pose::from_twist(&(rates * time.since(then))));
        let tilt = match epoch.gravity_aligned {
            true => pose::exp(Vector3::x() * std::f64::consts::PI) * odometry_from_body.rotation,
            false => attitude.or(carried.map(|pose| pose.rotation)).ok_or(Withheld::NotLevel)?,
        };
        let last = self
            .last
            .unwrap_or_else(|| Rotation::from_euler_angles(0.0, 0.0, -heading(&tilt)) * tilt * Pose::identity());
        let reported =
            Pose::from_parts(position.map_or(last.translation, Into::into), attitude.unwrap_or(last.rotation));
        let target = carried.unwrap_or(reported);
        Ok(Pose::from_parts(target.translation, turned_towards(tilt, &target.rotation)))
    }
}
