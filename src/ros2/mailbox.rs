//! Where received messages wait for their reader, and the account of the memory that they take.

use crate::lock;
use crate::rtps::Request;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

/// The bytes that some subscriptions may hold between them, from a message's first fragment until it is dropped.
#[derive(Debug)]
pub struct Room {
    limit: usize,
    used: AtomicUsize,
}

impl Room {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Takes `bytes`, if that leaves `spare` free.
    pub(crate) fn charge(self: &Arc<Self>, bytes: usize, spare: usize) -> Option<Charge> {
        let add = |used: usize| Some(used + bytes).filter(|used| used + spare <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Charge { room: self.clone(), bytes })
    }
}

/// Bytes of a room, which are given back when this is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    room: Arc<Room>,
    bytes: usize,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.room.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// A whole message, as CDR.
#[derive(Debug)]
pub struct Sample {
    pub data: Vec<u8>,
    /// The subscription's entity.
    pub(crate) reader: u32,
    pub(crate) request: Request,
    /// Whether it says that its subject is gone. Only discovery's messages do.
    pub(crate) is_farewell: bool,
    pub(crate) charge: Charge,
}

/// The messages of any number of subscriptions, in the order of their arrival.
#[derive(Debug, Default)]
pub struct Mailbox {
    queue: Mutex<VecDeque<Sample>>,
    arrived: Condvar,
}

impl Mailbox {
    /// The oldest message, if one comes within `timeout`.
    pub fn take(&self, timeout: Duration) -> Option<Sample> {
        let waited = self.arrived.wait_timeout_while(lock(&self.queue), timeout, |queue| queue.is_empty());
        waited.unwrap_or_else(PoisonError::into_inner).0.pop_front()
    }

    pub(crate) fn try_take(&self) -> Option<Sample> {
        lock(&self.queue).pop_front()
    }

    pub(crate) fn put(&self, sample: Sample) {
        lock(&self.queue).push_back(sample);
        self.arrived.notify_one();
    }

    /// Drops the oldest message that takes some of this room. False if there is none.
    pub(crate) fn drop_oldest(&self, room: &Arc<Room>) -> bool {
        let mut queue = lock(&self.queue);
        let oldest = queue.iter().position(|sample| Arc::ptr_eq(&sample.charge.room, room));
        oldest.and_then(|oldest| queue.remove(oldest)).is_some()
    }
}
