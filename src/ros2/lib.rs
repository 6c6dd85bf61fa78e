//! A ROS 2 node that needs no ROS: DDS's wire protocol, ROS's names and messages on top of it, and its clock and frames.
//!
//! The protocol is written here, and not taken from a crate, for two guarantees: every buffer has a bound that no peer
//! can raise, and by default every socket is bound to the loopback address. `docs/ros2.md` has the bounds.

mod cdr;
pub mod clock;
pub mod frames;
mod graph;
mod mailbox;
pub mod messages;
mod node;
mod rtps;
mod service;
mod sockets;
pub mod types;

pub use mailbox::{Mailbox, Room, Sample};
pub use node::{History, Node, Options, Publisher, Subscription};
pub use rtps::{Counts, Delivery, Offer};
pub use service::Trigger;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A thread's crash stops the service; until then the others go on with what it left.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
