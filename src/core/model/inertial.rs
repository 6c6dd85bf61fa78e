//! What the map keeps of the IMU.

use super::KeyframeId;
use crate::geometry::{Pose, Rotation, Time};
use nalgebra::{SMatrix, Vector3, Vector6};

/// A finite sample: turn rate, then specific force.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub time: Time,
    pub values: Vector6<f64>,
    /// False if it is clipped or frozen. No interval that holds such a reading is used.
    pub sound: bool,
}

/// How the IMU relates to the camera, with standard deviations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ImuCalibration {
    pub imu_from_camera: Pose,
    /// Seconds: t_imu = t_cam + timeshift.
    pub timeshift: f64,
    /// Radians, about the least certain axis.
    pub rotation_sigma: f64,
    /// Metres, along the least certain axis.
    pub translation_sigma: f64,
    /// Seconds.
    pub timeshift_sigma: f64,
}

/// The IMU's state at a keyframe, besides the pose.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Motion {
    /// m/s, in the frame of the keyframe's part.
    pub velocity: Vector3<f64>,
    /// The gyroscope's bias in rad/s, then the accelerometer's in m/s².
    pub bias: Vector6<f64>,
}

/// IMU samples summed over an interval, in the IMU's frame at its start, without gravity.
#[derive(Clone, Debug, PartialEq)]
pub struct Preintegrated {
    pub seconds: f64,
    pub rotation: Rotation,
    pub velocity: Vector3<f64>,
    pub position: Vector3<f64>,
    /// The bias that was taken off the samples.
    pub bias: Vector6<f64>,
    /// The time offset at which the interval was cut from the samples.
    pub timeshift: f64,
    /// How rotation, velocity and position change with the bias (six columns) and the time offset (one).
    pub jacobian: SMatrix<f64, 9, 7>,
    /// Of rotation, velocity and position.
    pub covariance: SMatrix<f64, 9, 9>,
}

/// The IMU's account of the way from one keyframe to the next.
#[derive(Clone, Debug, PartialEq)]
pub struct InertialLink {
    pub from: KeyframeId,
    pub to: KeyframeId,
    pub delta: Preintegrated,
}
