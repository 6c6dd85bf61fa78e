//! What the map keeps of a robot's base and its wheels. The base's frame has x forward, y left and z up.

use crate::geometry::{Pose, Time, Twist};
use nalgebra::{Vector3, Vector4};

/// How the camera is mounted on the base, with standard deviations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BaseCalibration {
    /// A learnt base has its origin on the floor, under the point that the odometry speaks of.
    pub base_from_camera: Pose,
    /// Of a turn about each of the base's axes, and then of a shift along each. Zero for a configured mounting.
    pub sigmas: Twist,
    /// Whether the user gave the mounting. Its origin may then be above the floor.
    pub is_configured: bool,
    /// None until the wheel odometry has been matched with the camera.
    pub wheels: Option<WheelCalibration>,
}

impl BaseCalibration {
    /// Metres from the floor up to the camera. None if the mounting is configured, or if no floor has been seen.
    pub fn height_above_floor(&self) -> Option<f64> {
        const KNOWN: f64 = 0.1;
        (!self.is_configured && self.sigmas[5] < KNOWN).then_some(self.base_from_camera.translation.z)
    }
}

/// What turns the wheels' account into the base's true motion, with standard deviations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WheelCalibration {
    /// The factors on the forward distance, the sideways distance and the turn. Then the veer: the radians that the
    /// base turns to the left for each metre forward, beyond what the wheels say.
    pub scales: Vector4<f64>,
    pub scale_sigmas: Vector4<f64>,
    /// Seconds: t_odometry = t_cam + timeshift.
    pub timeshift: f64,
    pub timeshift_sigma: f64,
}

/// The latest estimate of the wheels: all that it takes to predict the camera's motion from them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WheelEstimate {
    pub base_from_camera: Pose,
    /// As in [`BaseCalibration`].
    pub sigmas: Twist,
    pub wheels: WheelCalibration,
    /// How many times the modelled variances the real ones are. At least 1.
    pub inflation: f64,
}

/// The way between two odometry samples, on the odometry's clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WheelStep {
    pub from: Time,
    pub to: Time,
    /// Metres forward and to the left along the arc, and radians to the left.
    pub motion: Vector3<f64>,
}

/// What the wheels said during a batch.
#[derive(Clone, Debug, Default)]
pub struct WheelLog {
    pub steps: Vec<WheelStep>,
    /// The stretches, on the camera's clock, in which tracking did not believe them.
    pub doubted: Vec<[Time; 2]>,
}
