//! Which sensors there are, and how they are mounted.

use crate::settings::Settings;
use voxroam_core::error::Result;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{BaseCalibration, ImuCalibration};
use voxroam_obstacles::Body;
use voxroam_sensors::calibration::Mounting;

/// The sensors and the vehicle that carries them. Every mounting is told from the camera, whose intrinsics come with
/// each frame.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rig {
    /// The IMU's mounting and clock. None if there is no IMU, or if the mapper is to find them.
    pub imu: Option<ImuCalibration>,
    /// The camera's pose on a robot's base, if the user has stated it.
    pub base_from_camera: Option<Pose>,
    /// That mounting and the wheels' calibration, as an earlier map had learnt them.
    pub learnt_base: Option<BaseCalibration>,
    /// The vehicle's frame and its extent, which is no obstacle.
    pub body: Body,
}

impl Rig {
    /// The rig with what the user has stated, which goes before what a device or a recording says of itself.
    pub(crate) fn with_settings(self, settings: &Settings) -> Result<Self> {
        let stated = settings.imu_calibration.as_deref().map(Mounting::read).transpose()?;
        let base_from_camera = settings.base_from_camera.map(crate::base::check_mounting).transpose()?;
        Ok(Self { imu: stated.map(calibration_of).or(self.imu), base_from_camera, ..self })
    }
}

/// A calibration from a file has no uncertainty of its own; the graph gives it that of a stored one.
pub(crate) fn calibration_of(Mounting { imu_from_camera, timeshift }: Mounting) -> ImuCalibration {
    ImuCalibration { imu_from_camera, timeshift, rotation_sigma: 0.0, translation_sigma: 0.0, timeshift_sigma: 0.0 }
}
