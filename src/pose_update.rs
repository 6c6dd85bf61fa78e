//! A pose as it is streamed: to the control socket's clients, and to `--live-poses`.

use crate::estimate::{CameraPose, Estimate, Odometry};
use serde_json::{Value, json};
use voxroam_core::geometry::Time;
use voxroam_core::model::TrackingState;

#[derive(Clone, Copy)]
pub(crate) struct Update {
    pub time: Time,
    pub state: TrackingState,
    /// Counts the maps that this process has opened. Each has frames of its own.
    pub generation: u32,
    /// Only for a frame, not for an IMU sample.
    pub map_pose: Option<CameraPose>,
    pub map_frame: Option<u32>,
    pub odometry: Option<Odometry>,
    /// With it, [`CameraPose::of_base`] and [`Odometry::of_base`] give the base's poses.
    pub base_from_camera: Option<CameraPose>,
}

impl Update {
    pub fn of_frame(estimate: &Estimate, generation: u32) -> Self {
        let Estimate { time, state, map_pose, map_frame, odometry, base_from_camera } = *estimate;
        Self { time, state, generation, map_pose, map_frame, odometry, base_from_camera }
    }

    pub fn to_json(self) -> Value {
        let pose = |pose: CameraPose| json!({"position": pose.position, "orientation": pose.orientation});
        let smooth = |odometry: Odometry| {
            json!({
                "position": odometry.pose.position,
                "orientation": odometry.pose.orientation,
                "velocity": odometry.velocity,
                "angular_velocity": odometry.angular_velocity,
                "pose_variance": std::array::from_fn::<_, 6, _>(|i| odometry.pose_covariance[i][i]),
                "resets": odometry.resets,
                "generation": self.generation,
                "gravity_aligned": odometry.gravity_aligned,
            })
        };
        json!({
            "time": self.time.since(Time::default()),
            "state": self.state,
            "map": self.map_pose.map(pose),
            "map_frame": self.map_frame,
            "odometry": self.odometry.map(smooth),
            "base": self.base_from_camera.map(|mounting| json!({
                "map": self.map_pose.and_then(|camera| camera.of_base(mounting)).map(pose),
                "odometry": self.odometry.and_then(|camera| camera.of_base(mounting)).map(smooth),
                "base_from_camera": pose(mounting),
            })),
        })
    }
}
