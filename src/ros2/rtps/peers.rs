//! The other participants, and what they publish.
//!
//! A peer that falls silent is only passed over, and is forgotten when its room is needed. It may have been frozen or
//! out of range without forgetting us, and would then never announce its endpoints again.

use super::discovery::Announcement;
use super::{Guid, Prefix};
use crate::types::Type;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

/// A participant is a process. A robot with Nav2 has about twenty.
pub(super) const MOST_PEERS: usize = 128;
/// Publishers of the types that can be subscribed to.
pub(super) const MOST_WRITERS: usize = 512;
/// For a peer that does not state one.
const LEASE: Duration = Duration::from_secs(60);

pub(super) struct Peer {
    /// For discovery's messages.
    pub address: SocketAddrV4,
    /// For all others, unless an endpoint has its own.
    pub port: u16,
    pub heard: Instant,
    lease: Duration,
}

impl Peer {
    /// `from` is where the announcement came from, and `known` the address in use so far. None without an address.
    pub fn new(announced: &Announcement, from: Ipv4Addr, known: Option<SocketAddrV4>, now: Instant) -> Option<Self> {
        let stated = |ip: Ipv4Addr| announced.locators.iter().copied().find(|at| *at.ip() == ip);
        let address = known.and_then(|known| stated(*known.ip())).or_else(|| stated(from)).or_else(|| {
            // Another machine is answered where it spoke from, so that it cannot point our messages at a third.
            let first = announced.locators.first()?;
            Some(if from.is_loopback() { *first } else { SocketAddrV4::new(from, first.port()) })
        })?;
        let (port, lease) = (announced.port.unwrap_or(address.port()), announced.lease.unwrap_or(LEASE));
        Some(Self { address, port, heard: now, lease })
    }

    pub fn is_alive(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.heard) < self.lease
    }
}

/// A topic that a peer publishes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offer {
    pub topic: String,
    pub kind: &'static Type,
    pub is_reliable: bool,
}

pub(super) struct RemoteWriter {
    pub offer: Offer,
    pub is_durable: bool,
    pub port: u16,
}

#[derive(Default)]
pub(super) struct Peers {
    pub participants: BTreeMap<Prefix, Peer>,
    pub writers: BTreeMap<Guid, RemoteWriter>,
}

impl Peers {
    /// Where one of a peer's ports is, while the peer lives.
    pub fn address(&self, prefix: &Prefix, port: u16, now: Instant) -> Option<SocketAddrV4> {
        let peer = self.participants.get(prefix).filter(|peer| peer.is_alive(now))?;
        Some(SocketAddrV4::new(*peer.address.ip(), port))
    }

    pub fn is_alive(&self, prefix: &Prefix, now: Instant) -> bool {
        self.participants.get(prefix).is_some_and(|peer| peer.is_alive(now))
    }
}
