//! The poses that the mapper gives its user. They hold plain arrays, so that no other crate's types are part of the API.

use nalgebra::Quaternion;
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::{Pose, Rotation, Time};
use voxroam_core::model::{MapFrameId, TrackingState};
use voxroam_tracking::{SmoothPose, Tracked};

/// The camera's optical frame (x right, y down, z forward) in some other frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CameraPose {
    /// Metres.
    pub position: [f64; 3],
    /// A unit quaternion: x, y, z, w.
    pub orientation: [f64; 4],
}

impl CameraPose {
    pub(crate) fn of(pose: &Pose) -> Self {
        Self { position: pose.translation.vector.into(), orientation: pose.rotation.coords.into() }
    }

    /// Reads `X Y Z`, or `X Y Z QX QY QZ QW`.
    pub(crate) fn parse(words: &[impl AsRef<str>]) -> Result<Self> {
        let numbers: Option<Vec<f64>> = words.iter().map(|word| word.as_ref().parse().ok()).collect();
        let pose = match numbers.unwrap_or_default()[..] {
            [x, y, z] => Some(Self { position: [x, y, z], orientation: [0.0, 0.0, 0.0, 1.0] }),
            [x, y, z, qx, qy, qz, qw] => Some(Self { position: [x, y, z], orientation: [qx, qy, qz, qw] }),
            _ => None,
        };
        let form = "a pose is X Y Z in metres in the map's frame, and then perhaps a quaternion QX QY QZ QW";
        pose.filter(|pose| pose.to_pose().is_some()).ok_or_else(|| Error::new(form))
    }

    /// None unless all is finite and the quaternion has a length.
    pub(crate) fn to_pose(self) -> Option<Pose> {
        let is_finite = self.position.iter().chain(&self.orientation).all(|x| x.is_finite());
        let rotation = Rotation::try_new(Quaternion::from(self.orientation), 1e-6).filter(|_| is_finite)?;
        Some(Pose::from_parts(self.position.into(), rotation))
    }
}

/// What the mapper made of one frame.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The frame's time.
    pub time: Time,
    /// How far the poses can be trusted.
    pub state: TrackingState,
    /// The pose in the map. It jumps when a loop is closed. None without a pose, and in a part that has not been
    /// joined to the map's main part.
    pub map_pose: Option<CameraPose>,
    /// Names the frame that `map_pose` is in, and is None when that is. It changes when a new map is turned upright,
    /// and when another part becomes the main one. Positions that were noted under one id mean nothing under another.
    /// A map keeps its id from one session to the next.
    pub map_frame: Option<u32>,
    /// The pose that does not jump.
    pub odometry: Option<Odometry>,
    /// The camera's pose on the robot's base, once that is known. [`Estimate::of_base`] gives the base's poses.
    pub base_from_camera: Option<CameraPose>,
}

/// A pose for control: in a frame that drifts from the map's, but is continuous while `resets` stays the same.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Odometry {
    /// On the camera's clock.
    pub time: Time,
    /// How far the pose can be trusted.
    pub state: TrackingState,
    /// In the odometry frame.
    pub pose: CameraPose,
    /// m/s, in the odometry frame.
    pub velocity: [f64; 3],
    /// rad/s, in the camera's frame.
    pub angular_velocity: [f64; 3],
    /// Of the position, then of a small turn, both along the odometry frame's axes. It is relative to the
    /// nearby map, and so leaves long-term drift out.
    pub pose_covariance: [[f64; 6]; 6],
    /// Of `velocity`.
    pub velocity_covariance: [[f64; 3]; 3],
    /// Counts the times that the odometry frame was set anew: after a loss, and when gravity is found.
    pub resets: u32,
    /// Whether the odometry frame's z is up. Until the IMU or the wheels have shown that, the frame is that of the first camera.
    pub gravity_aligned: bool,
}

impl Estimate {
    pub(crate) fn without_pose(time: Time, state: TrackingState) -> Self {
        Self { time, state, map_pose: None, map_frame: None, odometry: None, base_from_camera: None }
    }

    pub(crate) fn of(tracked: &Tracked, map_frame: MapFrameId) -> Self {
        Self {
            time: tracked.time,
            state: tracked.state,
            map_pose: tracked.map_from_camera.as_ref().map(CameraPose::of),
            map_frame: tracked.map_from_camera.map(|_| map_frame.0),
            odometry: tracked.odometry.as_ref().map(Odometry::of),
            base_from_camera: None,
        }
    }
}

impl Odometry {
    pub(crate) fn of(smooth: &SmoothPose) -> Self {
        Self {
            time: smooth.time,
            state: smooth.state,
            pose: CameraPose::of(&smooth.odometry_from_camera),
            velocity: smooth.velocity.into(),
            angular_velocity: smooth.angular_velocity.into(),
            pose_covariance: smooth.pose_covariance.into(),
            velocity_covariance: smooth.velocity_covariance.into(),
            resets: smooth.resets,
            gravity_aligned: smooth.is_level,
        }
    }
}
