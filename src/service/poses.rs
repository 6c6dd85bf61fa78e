//! Hands each pose to the autopilot's thread and to the clients that stream them. It never waits for any of them.

use super::lock;
use crate::geometry::Time;
use crate::{CameraPose, Odometry, TrackingState};
use serde_json::{Value, json};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};

/// A client that is this many poses behind misses the next ones.
const BACKLOG: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Update {
    pub time: Time,
    pub state: TrackingState,
    /// Counts the maps that this process has opened. Each has frames of its own.
    pub generation: u32,
    /// Only for a frame, not for an IMU sample.
    pub map_pose: Option<CameraPose>,
    pub odometry: Option<Odometry>,
}

impl Update {
    pub fn to_json(self) -> Value {
        json!({
            "time": self.time.since(Time::default()),
            "state": self.state,
            "map": self.map_pose.map(|pose| json!({"position": pose.position, "orientation": pose.orientation})),
            "odometry": self.odometry.map(|odometry| json!({
                "position": odometry.pose.position,
                "orientation": odometry.pose.orientation,
                "velocity": odometry.velocity,
                "angular_velocity": odometry.angular_velocity,
                "pose_variance": std::array::from_fn::<_, 6, _>(|i| odometry.pose_covariance[i][i]),
                "resets": odometry.resets,
                "generation": self.generation,
                "gravity_aligned": odometry.gravity_aligned,
            })),
        })
    }
}

#[derive(Default)]
pub(super) struct Poses {
    latest: Mutex<Option<(u32, Odometry)>>,
    place: Mutex<Option<Update>>,
    clients: Mutex<Vec<SyncSender<Update>>>,
}

impl Poses {
    /// `newest` is the smooth pose to fly by, which for a frame may be later than the frame. None withdraws it.
    pub fn publish(&self, update: Update, newest: Option<Odometry>) {
        *lock(&self.latest) = newest.map(|odometry| (update.generation, odometry));
        if update.map_pose.is_some() {
            *lock(&self.place) = Some(update);
        }
        lock(&self.clients).retain(|client| !matches!(client.try_send(update), Err(TrySendError::Disconnected(_))));
    }

    /// The newest smooth pose and its generation, if it has not been taken yet.
    pub fn take_latest(&self) -> Option<(u32, Odometry)> {
        lock(&self.latest).take()
    }

    /// The newest update with a pose in the map, if it has not been taken yet.
    pub fn take_place(&self) -> Option<Update> {
        lock(&self.place).take()
    }

    pub fn subscribe(&self) -> Receiver<Update> {
        let (sender, receiver) = sync_channel(BACKLOG);
        lock(&self.clients).push(sender);
        receiver
    }
}
