//! What the mapper reports of itself.

use crate::base::{Base, WheelState};
use serde::Serialize;
use std::time::Duration;
use voxroam_compute::UsageByTask;
use voxroam_core::model::{ImuCalibration, MapFrameId, TrackingState};

/// Counts, calibration and health. Counts of frames and seconds are of this run; the rest is of the whole map.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// At the last frame.
    pub state: TrackingState,
    /// The frames pushed.
    pub frames: u64,
    /// Those whose pose vision fixed.
    pub frames_tracked: u64,
    /// Those whose pose vision left loose in some direction.
    pub frames_degraded: u64,
    /// Those that the IMU or the wheels carried, with no help from the images.
    pub frames_inertial: u64,
    /// When localising: those that were placed in the map, known only at the end.
    #[serde(skip)]
    pub(crate) frames_localised: u64,
    /// The keyframes in the map.
    pub keyframes: u64,
    /// The pieces of the map that have not been joined: 1 for a map in one piece.
    pub parts: u64,
    /// The id of the frame that the map's poses are in. See [`Estimate::map_frame`](crate::Estimate::map_frame).
    pub map_frame: Option<u32>,
    /// Loops that are in the map.
    pub loops_accepted: u64,
    /// Loops that looked right, but that the rest of the map or the IMU contradicted.
    pub loops_rejected: u64,
    /// Whether the map has stopped growing for want of disk or memory. Tracking goes on. It is also set while there is a
    /// `storage_problem`.
    pub map_full: bool,
    /// Why a live mapper is storing nothing just now: its disk has failed, stalled or filled up. It resumes by itself.
    pub storage_problem: Option<String>,
    /// The compute back end.
    pub backend: String,
    /// What a device has done in this run, and the keyframes that the run has made.
    #[serde(skip)]
    pub(crate) device_usage: UsageByTask,
    #[serde(skip)]
    pub(crate) keyframes_made: u64,
    /// None while the IMU is not in use.
    pub calibration: Option<Calibration>,
    /// What has been found wrong with the IMU at any time in this run. `calibration` says whether it is in use now.
    pub imu_warnings: Vec<String>,
    /// What is wrong with the camera now: its focal length, a pattern that moves with it, or a fault of a stereo pair.
    pub camera_warnings: Vec<String>,
    /// The camera's mounting on the robot's base, and the wheels' calibration. None until it is configured or learnt.
    pub base: Option<Base>,
    /// What is made of the wheel odometry now.
    pub wheels: WheelState,
    /// How often the wheels have slipped.
    pub wheel_slips: u64,
    /// What has been found wrong with the wheel odometry at any time in this run.
    pub wheel_warnings: Vec<String>,
    /// The bytes of the process that are resident now.
    pub resident_bytes: u64,
    /// The bytes of those that the graph holds.
    #[serde(skip)]
    pub(crate) grown_bytes: usize,
    /// Whether it is only the log that is full, so that keyframes can still serve to find the camera's place.
    #[serde(skip)]
    pub(crate) may_search: bool,
    /// How long the back end has been at its current batch. More than a few seconds means that it is stuck.
    pub busy_seconds: f64,
    /// Time spent tracking.
    pub tracking_seconds: f64,
    /// Time spent on features and edges.
    pub places_seconds: f64,
    /// Time spent optimising.
    pub graph_seconds: f64,
    /// Time spent writing the log.
    pub store_seconds: f64,
    /// Time spent fusing.
    pub volume_seconds: f64,
}

/// How the IMU relates to the camera, as estimated.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Calibration {
    /// The rows of the matrix that takes the camera's points into the IMU's frame.
    pub imu_from_camera: [[f64; 4]; 4],
    /// Seconds: t_imu = t_cam + this.
    pub timeshift_cam_imu: f64,
    /// The rotation's standard deviation about its least certain axis, in radians.
    pub rotation_sigma: f64,
    /// The translation's, in metres.
    pub translation_sigma: f64,
    /// The time offset's, in seconds.
    pub timeshift_sigma: f64,
}

impl Calibration {
    pub(super) fn of(calibration: &ImuCalibration) -> Self {
        let ImuCalibration { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma } =
            *calibration;
        let imu_from_camera = imu_from_camera.to_matrix().transpose().into();
        Self { imu_from_camera, timeshift_cam_imu: timeshift, rotation_sigma, translation_sigma, timeshift_sigma }
    }

    #[cfg(feature = "service")]
    pub(crate) fn to_model(self) -> ImuCalibration {
        let Self { imu_from_camera, timeshift_cam_imu, rotation_sigma, translation_sigma, timeshift_sigma } = self;
        let imu_from_camera = nalgebra::convert_unchecked(nalgebra::Matrix4::from(imu_from_camera).transpose());
        ImuCalibration {
            imu_from_camera,
            timeshift: timeshift_cam_imu,
            rotation_sigma,
            translation_sigma,
            timeshift_sigma,
        }
    }
}

/// Goes to the back end with each batch.
#[derive(Clone, Copy)]
pub(super) struct Load {
    /// The mean time to track a frame.
    pub tracking_ms: f32,
    /// Of the largest frame so far.
    pub pixels: usize,
    /// Made from the first frame that was tracked.
    pub first_frame: MapFrameId,
}

/// The tracking thread's share of the status.
#[derive(Default)]
pub(super) struct Tally {
    status: Status,
    /// Frames and seconds when [`Tally::load`] was last called.
    mark: (u64, f64),
    /// Of the largest frame so far.
    pub pixels: usize,
    pub first_frame: Option<MapFrameId>,
}

impl Tally {
    pub(super) fn count(&mut self, state: TrackingState, spent: Duration) {
        let status = &mut self.status;
        status.state = state;
        status.frames += 1;
        status.frames_tracked += u64::from(state == TrackingState::Tracking);
        status.frames_degraded += u64::from(state == TrackingState::Degraded);
        status.frames_inertial += u64::from(state == TrackingState::InertialOnly);
        status.tracking_seconds += spent.as_secs_f64();
    }

    /// What tracking has cost since the last call.
    pub(super) fn load(&mut self) -> Load {
        let (frames, seconds) = std::mem::replace(&mut self.mark, (self.status.frames, self.status.tracking_seconds));
        let tracking_ms = (1000.0 * (self.mark.1 - seconds) / (self.mark.0 - frames).max(1) as f64) as f32;
        Load { tracking_ms, pixels: self.pixels, first_frame: self.first_frame.unwrap_or_default() }
    }

    pub(super) fn fill(&self, status: &mut Status) {
        let Status { state, frames, frames_tracked, frames_degraded, frames_inertial, tracking_seconds, .. } =
            self.status;
        *status = Status {
            state,
            frames,
            frames_tracked,
            frames_degraded,
            frames_inertial,
            tracking_seconds,
            ..std::mem::take(status)
        };
    }
}
