//! Hands each pose to the autopilot's thread and to the clients that stream them. It never waits for any of them.

use super::lock;
use crate::Estimate;
use crate::estimate::{CameraPose, Odometry};
use serde_json::{Value, json};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, Weak};
use voxroam_core::geometry::Time;
use voxroam_core::model::TrackingState;

/// A client that is this many poses behind misses the next ones.
const BACKLOG: usize = 32;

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
}

impl Update {
    pub fn of_frame(estimate: &Estimate, generation: u32) -> Self {
        let Estimate { time, state, map_pose, map_frame, odometry } = *estimate;
        Self { time, state, generation, map_pose, map_frame, odometry }
    }

    pub fn to_json(self) -> Value {
        json!({
            "time": self.time.since(Time::default()),
            "state": self.state,
            "map": self.map_pose.map(|pose| json!({"position": pose.position, "orientation": pose.orientation})),
            "map_frame": self.map_frame,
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

/// A client's poses. Its queue is freed when it is dropped, whether or not poses are flowing.
pub(super) struct Subscription {
    pub updates: Receiver<Update>,
    _sender: Arc<SyncSender<Update>>,
}

#[derive(Default)]
pub(super) struct Poses {
    latest: Mutex<Option<(u32, Odometry)>>,
    clients: Mutex<Vec<Weak<SyncSender<Update>>>>,
}

impl Poses {
    /// `newest` is the smooth pose to fly by, which for a frame may be later than the frame. None withdraws it.
    pub fn publish(&self, update: Update, newest: Option<Odometry>) {
        *lock(&self.latest) = newest.map(|odometry| (update.generation, odometry));
        for client in lock(&self.clients).iter().filter_map(Weak::upgrade) {
            // A full queue is a slow client, which misses this pose.
            let _ = client.try_send(update);
        }
    }

    /// Takes back whatever has not been taken, since its map is closed.
    pub fn withdraw(&self) {
        *lock(&self.latest) = None;
    }

    /// The newest smooth pose and its generation, if it has not been taken yet.
    pub fn take_latest(&self) -> Option<(u32, Odometry)> {
        lock(&self.latest).take()
    }

    pub fn subscribe(&self) -> Subscription {
        let (sender, updates) = sync_channel(BACKLOG);
        let sender = Arc::new(sender);
        let mut clients = lock(&self.clients);
        clients.retain(|client| client.strong_count() > 0);
        clients.push(Arc::downgrade(&sender));
        Subscription { updates, _sender: sender }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_that_come_and_go_while_no_pose_flows_leave_nothing_behind() {
        let poses = Poses::default();
        for _ in 0..100 {
            drop(poses.subscribe());
        }
        let staying = poses.subscribe();
        assert_eq!(lock(&poses.clients).len(), 1);
        for _ in 0..2 * BACKLOG {
            let (time, state) = (Time::default(), TrackingState::Tracking);
            poses.publish(Update { time, state, generation: 1, map_pose: None, map_frame: None, odometry: None }, None);
        }
        assert_eq!(staying.updates.try_iter().count(), BACKLOG);
    }
}
