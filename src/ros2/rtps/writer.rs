//! A reliable writer that keeps its last few messages. It never waits for a reader: a slow one misses messages.

use super::packet::Set;
use super::peers::Peers;
use super::sender::{FRAGMENT, Sender};
use super::{Guid, Prefix};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddrV4;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

/// Readers of one topic. Nav2 has about thirty of `/tf`.
pub(super) const MOST_LISTENERS: usize = 128;
/// A reader is sent this many bytes at a time, and then nothing for the pause: 24 MB/s, in bursts that its socket holds.
const BURST: usize = 3 * FRAGMENT;
const PAUSE: Duration = Duration::from_millis(2);
/// What a datagram counts for in a burst, however small it is.
const LEAST_COST: usize = 2000;
/// The messages and runs of fragments that a reader may have asked for again. It asks for the rest later.
const MOST_REPAIRS: usize = 32;
/// The time between heartbeats while a reader owes an acknowledgement. It doubles while the reader is silent.
const HEARTBEATS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));
/// Any fragment of a message.
const WHOLE: Range<usize> = 0..usize::MAX;

/// Who is sent a message. The others are told that there is a gap.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Audience {
    All,
    Peer(Prefix),
    /// The readers that do or do not state their type's hash.
    WithTypeHash(bool),
}

pub(crate) struct Change {
    pub payload: Vec<u8>,
    /// A parameter list to go with it, or nothing.
    pub inline: Vec<u8>,
    pub audience: Audience,
    /// What it is about, in discovery. It replaces the earlier change about the same.
    pub key: Option<Guid>,
    pub is_farewell: bool,
    pub sequence: u64,
    pub time: SystemTime,
}

impl Change {
    pub fn new(payload: Vec<u8>) -> Self {
        let (inline, time) = (Vec::new(), SystemTime::now());
        Self { payload, inline, audience: Audience::All, key: None, is_farewell: false, sequence: 0, time }
    }

    pub(super) fn fragments(&self) -> usize {
        self.payload.len().div_ceil(FRAGMENT).max(1)
    }
}

/// A reader that is matched with the writer.
pub(super) struct Listener {
    pub port: u16,
    is_reliable: bool,
    has_type_hash: bool,
    /// Whether it is known to have matched the writer too, so that it takes what is sent.
    is_ready: bool,
    /// Whether a message has left the history that it had not acknowledged.
    has_missed: bool,
    /// The first message that it has a right to, and the last of those in a row that it has.
    first: u64,
    acknowledged: u64,
    /// The next message and fragment that it has never been sent.
    unsent: (u64, Range<usize>),
    repairs: VecDeque<(u64, Range<usize>)>,
    paused_until: Instant,
    heartbeat_at: Option<Instant>,
    heartbeat_period: Duration,
}

pub(super) struct Writer {
    entity: u32,
    depth: usize,
    history: VecDeque<Change>,
    last: u64,
    pub listeners: BTreeMap<Guid, Listener>,
    /// Counts the readers that have become ready, or have caught up after missing a message.
    pub arrivals: u64,
}

impl Writer {
    pub fn new(entity: u32, depth: usize) -> Self {
        Self { entity, depth, history: VecDeque::new(), last: 0, listeners: BTreeMap::new(), arrivals: 0 }
    }

    /// Matches a reader. `wants_history` is for one that is transient-local.
    pub fn add(&mut self, guid: Guid, port: u16, [is_reliable, wants_history, has_type_hash]: [bool; 3], now: Instant) {
        let first = self.history.front().filter(|_| wants_history).map_or(self.last + 1, |oldest| oldest.sequence);
        self.listeners.entry(guid).or_insert_with(|| {
            self.arrivals += u64::from(!is_reliable);
            Listener {
                port,
                is_reliable,
                has_type_hash,
                is_ready: !is_reliable,
                has_missed: false,
                first,
                acknowledged: first - 1,
                unsent: (first, WHOLE),
                repairs: VecDeque::new(),
                paused_until: now,
                heartbeat_at: is_reliable.then_some(now),
                heartbeat_period: HEARTBEATS.0,
            }
        });
    }

    pub fn write(&mut self, change: Change) {
        self.last += 1;
        self.history.retain(|old| old.key.is_none() || old.key != change.key);
        self.history.push_back(Change { sequence: self.last, ..change });
        // An endpoint's announcement stays for as long as the endpoint does.
        let is_passing = |change: &Change| change.key.is_none() || change.is_farewell;
        if self.history.iter().filter(|change| is_passing(change)).count() > self.depth
            && let Some(oldest) = self.history.iter().position(is_passing).and_then(|at| self.history.remove(at))
        {
            for listener in self.listeners.values_mut() {
                listener.has_missed |= listener.is_ready && listener.owes(oldest.sequence);
            }
        }
    }

    /// Forgets its messages, so that no reader is given them later.
    pub fn clear(&mut self) {
        self.history.clear();
    }

    /// The readers that take what is sent.
    pub fn audience<'a>(&'a self, peers: &'a Peers, now: Instant) -> impl Iterator<Item = Guid> + 'a {
        let is_ready =
            move |(guid, listener): &(&Guid, &Listener)| listener.is_ready && peers.is_alive(&guid.prefix, now);
        self.listeners.iter().filter(is_ready).map(|(guid, _)| *guid)
    }

    /// Whether they all have every message, leaving out those that have fallen behind for good.
    pub fn is_delivered(&self, peers: &Peers, now: Instant) -> bool {
        self.audience(peers, now).map(|guid| &self.listeners[&guid]).all(|own| own.has_missed || !own.owes(self.last))
    }

    pub fn acknack(&mut self, reader: Guid, set: Set, is_final: bool, now: Instant) {
        let Some(listener) = self.listeners.get_mut(&reader).filter(|listener| listener.is_reliable) else { return };
        // This may go backwards: a reader that took us for dead begins again.
        listener.acknowledged = set.base.clamp(listener.first, listener.unsent.0) - 1;
        let has_caught_up = !listener.owes(self.last) && std::mem::take(&mut listener.has_missed);
        self.arrivals += u64::from(!std::mem::replace(&mut listener.is_ready, true) || has_caught_up);
        listener.repairs.retain(|(sequence, _)| *sequence >= set.base);
        set.iter().for_each(|sequence| listener.repair(sequence, WHOLE));
        listener.heartbeat_period = HEARTBEATS.0;
        listener.heartbeat_at = match !is_final && set.length == 0 && (set.base <= 1 || listener.owes(self.last)) {
            true => Some(listener.paused_until.max(now + PAUSE)),
            false => listener.owes(self.last).then_some(now + HEARTBEATS.0),
        };
    }

    pub fn nack_frag(&mut self, reader: Guid, sequence: u64, set: Set) {
        let Some(listener) = self.listeners.get_mut(&reader).filter(|listener| listener.is_reliable) else { return };
        for index in set.iter().filter_map(|number| usize::try_from(number.checked_sub(1)?).ok()) {
            listener.repair(sequence, index..index.saturating_add(1));
        }
    }

    /// Sends what is due, and tells when more will be.
    pub fn serve(&mut self, peers: &Peers, sender: &mut Sender, now: Instant) -> Option<Instant> {
        let held = Held { entity: self.entity, history: &self.history, last: self.last };
        let serve = |(guid, listener): (&Guid, &mut Listener)| {
            listener.serve(*guid, peers.address(&guid.prefix, listener.port, now)?, &held, sender, now)
        };
        self.listeners.iter_mut().filter_map(serve).min()
    }
}

/// What a listener is served from.
struct Held<'a> {
    entity: u32,
    history: &'a VecDeque<Change>,
    last: u64,
}

impl Listener {
    /// Whether it has yet to get this message, as far as is known.
    fn owes(&self, sequence: u64) -> bool {
        if self.is_reliable { self.acknowledged < sequence } else { self.unsent.0 <= sequence }
    }

    fn repair(&mut self, sequence: u64, fragments: Range<usize>) {
        let is_known = |(known, run): &(u64, Range<usize>)| *known == sequence && run.contains(&fragments.start);
        if sequence == 0 || sequence >= self.unsent.0 || self.repairs.iter().any(is_known) {
            return;
        }
        let has_room = self.repairs.len() < MOST_REPAIRS;
        match self.repairs.back_mut() {
            Some((known, run)) if *known == sequence && run.end == fragments.start => run.end = fragments.end,
            Some((known, _)) if *known == sequence && fragments == WHOLE => {}
            _ if has_room => self.repairs.push_back((sequence, fragments)),
            _ => {}
        }
    }

    /// The first message from `sequence` on that is for this reader.
    fn next_for<'a>(&self, guid: Guid, held: &Held<'a>, sequence: u64) -> Option<&'a Change> {
        held.history.iter().filter(|change| change.sequence >= sequence.max(self.first)).find(|change| {
            [Audience::All, Audience::Peer(guid.prefix), Audience::WithTypeHash(self.has_type_hash)]
                .contains(&change.audience)
        })
    }

    fn serve(
        &mut self,
        guid: Guid,
        to: SocketAddrV4,
        held: &Held,
        sender: &mut Sender,
        now: Instant,
    ) -> Option<Instant> {
        let mut spent = 0;
        while now >= self.paused_until {
            let repair = self.repairs.pop_front();
            let is_repair = repair.is_some();
            let Some((sequence, run)) = repair.or_else(|| Some(self.unsent.clone()).filter(|next| next.0 <= held.last))
            else {
                break;
            };
            let mut datagram = sender.to(to, guid.prefix, guid.entity, held.entity);
            let (after, is_large) = match self.next_for(guid, held, sequence) {
                Some(change) if change.sequence == sequence => {
                    let end = run.end.min(change.fragments());
                    spent += if run.start < end { datagram.data(change, run.start) } else { 0 };
                    let rest = (run.start + 1 < end).then_some((sequence, run.start + 1..run.end));
                    (rest.unwrap_or((sequence + 1, WHOLE)), change.fragments() > 1)
                }
                later => {
                    let end = later.map_or(held.last + 1, |change| change.sequence);
                    if self.is_reliable {
                        datagram.gap(sequence, end);
                    }
                    self.repairs.retain(|(asked, _)| !(sequence..end).contains(asked));
                    ((end, WHOLE), false)
                }
            };
            let is_finished = after.0 != sequence;
            match (is_repair, is_finished) {
                (false, _) => self.unsent = after,
                (true, false) => self.repairs.push_front(after),
                (true, true) => {}
            }
            if self.is_reliable && is_finished {
                // Losses are likeliest here, so the reader is asked at once. Otherwise one heartbeat serves several.
                let at = if is_large || is_repair { now + PAUSE } else { now + self.heartbeat_period };
                self.heartbeat_at = Some(self.heartbeat_at.map_or(at, |earlier| earlier.min(at)));
            }
            spent += LEAST_COST;
            if spent >= BURST {
                self.paused_until = now + PAUSE;
            }
        }
        if self.repairs.is_empty() && self.heartbeat_at.is_some_and(|at| at <= now) {
            let first = self.next_for(guid, held, 0).map_or(held.last + 1, |change| change.sequence);
            sender.to(to, guid.prefix, guid.entity, held.entity).heartbeat(first.min(self.unsent.0), self.unsent.0 - 1);
            self.heartbeat_at = (!self.is_ready || self.owes(held.last)).then_some(now + self.heartbeat_period);
            self.heartbeat_period = (2 * self.heartbeat_period).min(HEARTBEATS.1);
        }
        let has_more = !self.repairs.is_empty() || self.unsent.0 <= held.last;
        if has_more { Some(self.paused_until) } else { self.heartbeat_at }
    }
}
