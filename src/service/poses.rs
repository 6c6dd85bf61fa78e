//! Hands each pose to the autopilot's thread and to the clients that stream them. It never waits for any of them.

use super::lock;
use crate::estimate::Odometry;
use crate::pose_update::Update;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, Weak};
use voxroam_core::geometry::Time;

/// A client that is this many poses behind misses the next ones.
const BACKLOG: usize = 32;

/// A client's poses. Its queue is freed when it is dropped, whether or not poses are flowing.
pub(super) struct Subscription {
    pub updates: Receiver<Update>,
    _sender: Arc<SyncSender<Update>>,
}

#[derive(Default)]
pub(super) struct Poses {
    latest: Mutex<Option<(u32, Odometry)>>,
    clients: Mutex<Vec<Weak<SyncSender<Update>>>>,
    /// When the autopilot's thread will take the next, on CLOCK_MONOTONIC.
    due: Mutex<Option<Time>>,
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

    pub fn announce_taking(&self, due: Time) {
        *lock(&self.due) = Some(due);
    }

    /// When a pose is next wanted, on CLOCK_MONOTONIC. For a client, which wants every one, that is long ago.
    pub fn next_wanted(&self) -> Option<Time> {
        let has_client = lock(&self.clients).iter().any(|client| client.strong_count() > 0);
        has_client.then(Time::default).or(*lock(&self.due))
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
    use voxroam_core::model::TrackingState;

    #[test]
    fn clients_that_come_and_go_while_no_pose_flows_leave_nothing_behind() {
        let poses = Poses::default();
        for _ in 0..100 {
            drop(poses.subscribe());
        }
        assert_eq!(poses.next_wanted(), None);
        let staying = poses.subscribe();
        assert_eq!(poses.next_wanted(), Some(Time::default()));
        assert_eq!(lock(&poses.clients).len(), 1);
        for _ in 0..2 * BACKLOG {
            let (time, state) = (Time::default(), TrackingState::Tracking);
            poses.publish(
                Update {
                    time,
                    state,
                    generation: 1,
                    map_pose: None,
                    map_frame: None,
                    odometry: None,
                    base_from_camera: None,
                },
                None,
            );
        }
        assert_eq!(staying.updates.try_iter().count(), BACKLOG);
    }
}
