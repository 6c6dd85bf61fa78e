//! The node: publishers and subscriptions by their ROS names, and the loop that serves the network.

use crate::graph::Graph;
use crate::lock;
use crate::mailbox::{Mailbox, Room, Sample};
use crate::rtps::{Change, Counts, Delivery, Guid, Intake, Offer, Participant, Prefix, Topic};
use crate::sockets::Sockets;
use crate::types::Type;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Error, ErrorKind, Result};

/// Between our introductions, and between looks at the interface's address.
const ANNOUNCING: Duration = Duration::from_secs(1);
/// The loop asks this often whether to go on.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// Answers to what arrives are sent together, at most this often.
const ANSWERING: Duration = Duration::from_millis(2);
/// In any such time, the loop uses at most so much of a core. Under a flood it then rests, and the kernel drops the rest.
const CPU_SHARE: (Duration, Duration) = (Duration::from_millis(25), Duration::from_millis(10));
/// Datagrams that are taken from a socket before anything else has a turn.
const BATCH: usize = 16;
/// What is announced as the depth of a subscription. Its room is the real bound.
const READER_DEPTH: usize = 10;

pub struct Options {
    pub domain: u8,
    /// The network interface to talk on. None for this machine only.
    pub interface: Option<String>,
    /// Empty, or such as `/robot`.
    pub namespace: String,
    pub name: &'static str,
}

/// What a publisher keeps for its readers. Every publisher is reliable.
#[derive(Clone, Copy)]
pub enum History {
    /// So many messages, for those that were listening at the time.
    Last(usize),
    /// The last one, for those that come later too.
    Latched,
}

struct State {
    participant: Participant,
    graph: Graph,
    /// When the loop must next send something.
    due: Instant,
    problem: Option<String>,
}

struct Shared {
    options: Options,
    state: Mutex<State>,
    sockets: Arc<Mutex<Sockets>>,
    wake: OwnedFd,
}

/// Clones are the same node. No method but [`Node::run`] waits for the network.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

pub struct Publisher {
    node: Node,
    entity: u32,
}

/// Dropping it ends the subscription.
pub struct Subscription {
    node: Node,
    entity: u32,
}

impl Node {
    /// Opens no port yet.
    pub fn new(options: Options) -> Result<Self> {
        let (sockets, random) = (Arc::<Mutex<Sockets>>::default(), RandomState::new());
        // It begins with the vendor's id, and is new at each start, so that no peer takes us for an earlier run.
        let prefix: Prefix = std::array::from_fn(|i| if i < 2 { 0 } else { random.hash_one(i) as u8 });
        let out = sockets.clone();
        let mut participant =
            Participant::new(prefix, options.domain, Box::new(move |to, bytes| lock(&out).send(to, bytes)));
        let graph = Graph::new(&mut participant, &options.namespace, options.name);
        let wake =
            rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map_err(std::io::Error::from);
        let state = Mutex::new(State { participant, graph, due: Instant::now(), problem: None });
        Ok(Self(Arc::new(Shared { options, state, sockets, wake: wake.context(|| "starting the ROS 2 node")? })))
    }

    /// The full name of a topic or service. One without a leading slash is in the node's namespace.
    pub fn resolve(&self, name: &str) -> String {
        if name.starts_with('/') { name.into() } else { format!("{}/{name}", self.0.options.namespace) }
    }

    /// Make every publisher before [`Node::run`].
    pub fn publisher(&self, topic: &str, kind: &'static Type, history: History) -> Publisher {
        self.add_writer(format!("rt{}", self.resolve(topic)), kind, history)
    }

    /// Messages of up to `largest` bytes go to the mailbox, and take their bytes from the room until they are dropped.
    pub fn subscribe(
        &self,
        (topic, kind): (&str, &'static Type),
        delivery: Delivery,
        (largest, room): (usize, &Arc<Room>),
        mailbox: &Arc<Mailbox>,
    ) -> Subscription {
        let intake = Intake { delivery, largest, room: room.clone(), mailbox: mailbox.clone() };
        self.add_reader(format!("rt{}", self.resolve(topic)), kind, intake)
    }

    pub(crate) fn add_writer(&self, name: String, kind: &'static Type, history: History) -> Publisher {
        let (depth, is_durable) = match history {
            History::Last(depth) => (depth, false),
            History::Latched => (1, true),
        };
        let topic = Topic { name, kind, is_reliable: true, is_durable, depth };
        Publisher { node: self.clone(), entity: self.change_entities(|participant| participant.add_writer(topic)) }
    }

    pub(crate) fn add_reader(&self, name: String, kind: &'static Type, intake: Intake) -> Subscription {
        let (is_reliable, is_durable) =
            (intake.delivery != Delivery::BestEffort, intake.delivery == Delivery::WithHistory);
        let topic = Topic { name, kind, is_reliable, is_durable, depth: READER_DEPTH };
        let entity = self.change_entities(|participant| participant.add_reader(topic, intake, Instant::now()));
        Subscription { node: self.clone(), entity }
    }

    fn change_entities<T>(&self, change: impl FnOnce(&mut Participant) -> T) -> T {
        let state = &mut *lock(&self.0.state);
        let result = change(&mut state.participant);
        state.graph.update(&mut state.participant);
        self.wake_by(state, Instant::now());
        result
    }

    fn wake_by(&self, state: &mut State, time: Instant) {
        if time < state.due {
            state.due = time;
            let _ = rustix::io::write(&self.0.wake, &1u64.to_ne_bytes());
        }
    }

    /// The topics that living peers publish, by name. One is reliable if all its publishers are.
    pub fn offers(&self) -> Vec<Offer> {
        let (state, mut topics) = (lock(&self.0.state), BTreeMap::new());
        for offer in state.participant.offers(Instant::now()) {
            if let Some(topic) = offer.topic.strip_prefix("rt").filter(|topic| topic.starts_with('/')) {
                *topics.entry((topic, offer.kind)).or_insert(true) &= offer.is_reliable;
            }
        }
        topics
            .into_iter()
            .map(|((topic, kind), is_reliable)| Offer { topic: topic.into(), kind, is_reliable })
            .collect()
    }

    /// The other processes that are alive.
    pub fn peers(&self) -> usize {
        lock(&self.0.state).participant.peer_count(Instant::now())
    }

    pub fn counts(&self) -> Counts {
        lock(&self.0.state).participant.counts
    }

    /// Counts a message that arrived whole, but that its reader refused with this error.
    pub fn count_refusal(&self, error: &Error) {
        let counts = &mut lock(&self.0.state).participant.counts;
        *(if error.kind() == ErrorKind::OutOfMemory { &mut counts.oversized } else { &mut counts.malformed }) += 1;
    }

    /// Why a port is not open. It is tried again each second.
    pub fn problem(&self) -> Option<String> {
        lock(&self.0.state).problem.clone()
    }

    /// Serves the network for as long as `go_on` says, and then takes leave of the peers.
    pub fn run(&self, mut go_on: impl FnMut() -> bool) {
        let (mut sockets, mut buffer, mut share) = (Sockets::default(), vec![0; 1 << 16], CpuShare::begin());
        let (mut announce_at, mut served) = (Instant::now(), Instant::now());
        while go_on() {
            let now = Instant::now();
            if now >= announce_at {
                announce_at = now + ANNOUNCING;
                self.announce(&mut sockets);
            }
            let due = {
                let state = &mut *lock(&self.0.state);
                if now >= state.due {
                    served = now;
                    state.due = state.participant.serve(now).unwrap_or(announce_at).min(announce_at);
                }
                state.due
            };
            self.wait(&sockets, due.saturating_duration_since(now).min(LONGEST_WAIT));
            for socket in sockets.all() {
                for _ in 0..BATCH {
                    let Ok((length, from)) = socket.udp.recv_from(&mut buffer) else { break };
                    let from = if let SocketAddr::V4(from) = from { *from.ip() } else { Ipv4Addr::LOCALHOST };
                    let state = &mut *lock(&self.0.state);
                    state.participant.receive(from, &buffer[..length], Instant::now());
                    state.due = state.due.min(served + ANSWERING);
                }
            }
            share.rest_if_spent();
        }
        lock(&self.0.state).participant.leave();
    }

    fn announce(&self, sockets: &mut Sockets) {
        let Options { domain, interface, .. } = &self.0.options;
        let before: Vec<_> = sockets.addresses().collect();
        let problem = sockets.refresh(*domain, interface.as_deref()).err().map(|error| error.to_string());
        *lock(&self.0.sockets) = sockets.clone();
        let mut state = lock(&self.0.state);
        if !sockets.addresses().eq(before) {
            state.participant.move_to(sockets.addresses());
        }
        state.participant.announce(sockets.meeting_places(*domain));
        state.problem = problem;
    }

    /// Until a datagram comes, or another thread has something to be sent.
    fn wait(&self, sockets: &Sockets, timeout: Duration) {
        let mut waits = [self.0.wake.as_fd(); 4];
        waits.iter_mut().zip(sockets.all()).for_each(|(wait, socket)| *wait = socket.udp.as_fd());
        let mut waits = waits.map(|wait| PollFd::from_borrowed_fd(wait, PollFlags::IN));
        let _ = rustix::event::poll(&mut waits, Timespec::try_from(timeout).ok().as_ref());
        if !waits[3].revents().is_empty() {
            let _ = rustix::io::read(&self.0.wake, &mut [0; 8]);
        }
    }
}

/// When the current stretch began, by the wall clock and by this thread's CPU time.
struct CpuShare(Instant, Duration);

impl CpuShare {
    fn begin() -> Self {
        let used = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
        Self(Instant::now(), used.try_into().unwrap_or_default())
    }

    fn rest_if_spent(&mut self) {
        let Self(now, used) = Self::begin();
        let (passed, spent) = (now - self.0, used.saturating_sub(self.1));
        if spent > CPU_SHARE.1 || passed > CPU_SHARE.0 {
            std::thread::sleep(spent.mul_f64(CPU_SHARE.0.div_duration_f64(CPU_SHARE.1)).saturating_sub(passed));
            *self = Self::begin();
        }
    }
}

impl Publisher {
    /// Takes a message from [`crate::messages`]. What can go at once does, and the node's loop sends the rest.
    pub fn publish(&self, message: Vec<u8>) {
        self.write(Change::new(message));
    }

    pub(crate) fn write(&self, change: Change) {
        let state = &mut *lock(&self.node.0.state);
        state.participant.write(self.entity, change);
        if let Some(due) = state.participant.serve_writer(self.entity, Instant::now()) {
            self.node.wake_by(state, due);
        }
    }

    /// Forgets what has been published, so that no later reader is given it.
    pub fn clear(&self) {
        lock(&self.node.0.state).participant.clear(self.entity);
    }

    pub fn has_listeners(&self) -> bool {
        self.is_heard_by(|_| true)
    }

    pub(crate) fn is_heard_by(&self, wanted: impl FnMut(Guid) -> bool) -> bool {
        lock(&self.node.0.state).participant.audience(self.entity, Instant::now()).any(wanted)
    }

    /// A number that rises whenever a listener lacks earlier messages: it is new, or is back after missing some.
    pub fn arrivals(&self) -> u64 {
        lock(&self.node.0.state).participant.arrivals(self.entity)
    }

    /// Whether every listener that keeps up has all that was published.
    pub fn is_delivered(&self) -> bool {
        lock(&self.node.0.state).participant.is_delivered(self.entity, Instant::now())
    }
}

impl Subscription {
    /// Whether a message of the mailbox is this subscription's.
    pub fn owns(&self, sample: &Sample) -> bool {
        sample.reader == self.entity
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.node.change_entities(|participant| participant.remove_reader(self.entity));
    }
}
