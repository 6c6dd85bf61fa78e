//! Two participants on a simulated link, in simulated time. `tests/ros2` has the other implementations.

use super::peers::MOST_PEERS;
use super::*;
use crate::mailbox::{Mailbox, Room};
use crate::{lock, types};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const ROOM: usize = 1 << 20;
const LARGEST: usize = 300_000;

type Wire = Arc<Mutex<Vec<(SocketAddrV4, Vec<u8>)>>>;

fn address(side: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1000 + side as u16)
}

fn join(wire: &Wire, side: usize, name: u16) -> Participant {
    let (wire, mut prefix) = (wire.clone(), [1; 12]);
    prefix[..2].copy_from_slice(&name.to_le_bytes());
    let mut participant = Participant::new(prefix, 0, Box::new(move |to, bytes| lock(&wire).push((to, bytes.into()))));
    participant.move_to([address(side)].into_iter());
    participant
}

fn topic(delivery: Delivery, depth: usize) -> Topic {
    let (is_reliable, is_durable) = (delivery != Delivery::BestEffort, delivery == Delivery::WithHistory);
    Topic { name: "rt/image".into(), kind: types::IMAGE, is_reliable, is_durable, depth }
}

fn message(number: usize, words: usize) -> Vec<u8> {
    (0..words).flat_map(|word| ((number + 7 * word) as u32).to_le_bytes()).collect()
}

/// The first side publishes, and the second subscribes.
struct Link {
    sides: [Participant; 2],
    wire: Wire,
    now: Instant,
    elapsed: u64,
    writer: u32,
    intake: Intake,
    /// The share of the datagrams that is lost. The rest are shuffled.
    loss: f64,
    rng: fastrand::Rng,
    heard: Vec<(SocketAddrV4, Vec<u8>)>,
}

impl Link {
    fn new(delivery: Delivery, depth: usize, loss: f64) -> Self {
        let (wire, now, rng) = (Wire::default(), Instant::now(), fastrand::Rng::with_seed(5));
        let mut sides = [0, 1].map(|side| join(&wire, side, side as u16));
        let writer = sides[0].add_writer(topic(Delivery::WithHistory, depth));
        let intake = Intake { delivery, largest: LARGEST, room: Room::new(ROOM), mailbox: Arc::<Mailbox>::default() };
        sides[1].add_reader(topic(delivery, 1), intake.clone(), now);
        let mut link = Self { sides, wire, now, elapsed: 0, writer, intake, loss, rng, heard: Vec::new() };
        link.run(8000);
        assert_eq!(link.listeners(), 1);
        link
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            for (side, participant) in self.sides.iter_mut().enumerate() {
                participant.serve(self.now);
                if self.elapsed.is_multiple_of(1000) {
                    participant.announce([address(1 - side)].into_iter());
                }
            }
            let mut sent = std::mem::take(&mut *lock(&self.wire));
            if self.loss > 0.0 {
                self.rng.shuffle(&mut sent);
            }
            for (to, bytes) in sent.into_iter().filter(|_| self.rng.f64() >= self.loss) {
                if let Some(side) = (0..2).find(|side| address(*side) == to) {
                    self.sides[side].receive(Ipv4Addr::LOCALHOST, &bytes, self.now);
                    self.heard.push((to, bytes));
                }
            }
            (self.now, self.elapsed) = (self.now + Duration::from_millis(1), self.elapsed + 1);
        }
    }

    fn publish(&mut self, payload: Vec<u8>) {
        self.sides[0].write(self.writer, Change::new(payload));
    }

    fn received(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.intake.mailbox.try_take()).map(|sample| sample.data).collect()
    }

    fn listeners(&self) -> usize {
        self.sides[0].audience(self.writer, self.now).count()
    }
}

#[test]
fn every_message_arrives_once_and_in_order_over_a_link_that_loses_a_third_and_shuffles_the_rest() {
    let (mut link, mut received) = (Link::new(Delivery::Complete, 100, 0.33), Vec::new());
    let sent: Vec<_> = (0..60).map(|number| message(number, [3, 4000, 4001, 70_000][number % 4])).collect();
    for round in 0..200 {
        sent.get(round).into_iter().for_each(|payload| link.publish(payload.clone()));
        link.run(150);
        received.extend(link.received());
    }
    assert!(received == sent, "{} arrived", received.len());
    assert!(link.sides[0].is_delivered(link.writer, link.now));
    assert_eq!((link.intake.room.used(), link.sides[1].counts.malformed), (0, 0));
}

#[test]
fn a_best_effort_reader_gets_only_whole_messages_and_keeps_no_remains() {
    let (mut link, mut received) = (Link::new(Delivery::BestEffort, 1, 0.1), Vec::new());
    let sent: Vec<_> = (0..100).map(|number| message(number, 20_000)).collect();
    for payload in &sent {
        link.publish(payload.clone());
        link.run(30);
        received.extend(link.received().iter().map(|got| sent.iter().position(|payload| payload == got).unwrap()));
    }
    assert!((40..80).contains(&received.len()) && received.is_sorted_by(|a, b| a < b), "{received:?}");
    link.run(3000);
    assert_eq!(link.intake.room.used(), 0);
}

#[test]
fn a_restarted_reader_gets_the_latched_message_only_if_it_asks_for_history() {
    for (delivery, expected) in [(Delivery::WithHistory, vec![message(2, 9000)]), (Delivery::Complete, vec![])] {
        let mut link = Link::new(delivery, 1, 0.0);
        (1..3).for_each(|number| link.publish(message(number, 9000)));
        link.sides[1] = join(&link.wire, 1, 77);
        link.sides[1].add_reader(topic(delivery, 1), link.intake.clone(), link.now);
        link.run(12_000);
        assert_eq!((link.received(), link.listeners()), (expected, 1));
    }
}

#[test]
fn a_reader_that_was_cut_off_is_passed_over_and_then_carries_on_as_a_newcomer() {
    let mut link = Link::new(Delivery::Complete, 2, 0.0);
    link.loss = 1.0;
    (0..50).for_each(|number| link.publish(message(number, 10)));
    link.run(11_000);
    assert_eq!((link.listeners(), link.sides[0].arrivals(link.writer)), (0, 1));
    link.loss = 0.0;
    link.run(4000);
    assert_eq!(link.received(), [message(48, 10), message(49, 10)]);
    assert_eq!((link.listeners(), link.sides[0].arrivals(link.writer)), (1, 2));
    link.sides[1].leave();
    link.run(1);
    assert_eq!(link.listeners(), 0);
}

#[test]
fn an_oversized_message_is_counted_once_and_holds_up_nothing() {
    for delivery in [Delivery::BestEffort, Delivery::Prompt, Delivery::Complete] {
        let mut link = Link::new(delivery, 5, 0.0);
        [10, LARGEST / 4 + 1, 10]
            .into_iter()
            .enumerate()
            .for_each(|(number, words)| link.publish(message(number, words)));
        link.run(200);
        assert_eq!((link.received(), link.sides[1].counts.oversized), (vec![message(0, 10), message(2, 10)], 1));
    }
}

#[test]
fn a_mailbox_that_nobody_empties_keeps_the_newest_messages_within_its_room() {
    let mut link = Link::new(Delivery::Prompt, 5, 0.0);
    for number in 0..30 {
        link.publish(message(number, 50_000));
        link.run(30);
        assert!(link.intake.room.used() <= ROOM);
    }
    assert!(link.received() == (26..30).map(|number| message(number, 50_000)).collect::<Vec<_>>());
    assert_eq!(link.sides[1].counts.overflowed, 26);
}

#[test]
fn a_message_for_one_peer_reaches_no_other() {
    let mut link = Link::new(Delivery::Complete, 5, 0.0);
    for (number, prefix) in [[9; 12], link.sides[1].guid(0).prefix].into_iter().enumerate() {
        link.sides[0]
            .write(link.writer, Change { audience: Audience::Peer(prefix), ..Change::new(message(number, 1)) });
    }
    link.run(10);
    assert_eq!(link.received(), [message(1, 1)]);
}

#[test]
fn a_crowd_of_peers_is_refused_and_counted_and_makes_way_once_it_is_silent() {
    let mut link = Link::new(Delivery::Complete, 5, 0.0);
    (100..400).for_each(|name| join(&link.wire, 5, name).announce([address(0)].into_iter()));
    link.run(1);
    assert_eq!(
        (link.sides[0].peer_count(link.now), link.sides[0].counts.refused),
        (MOST_PEERS, 301 - MOST_PEERS as u64)
    );
    link.sides[1] = join(&link.wire, 1, 77);
    link.sides[1].add_reader(topic(Delivery::Complete, 1), link.intake.clone(), link.now);
    link.now += Duration::from_secs(10);
    link.run(3000);
    assert_eq!((link.sides[0].peer_count(link.now), link.listeners()), (1, 1));
}

#[test]
fn damaged_datagrams_never_panic_or_overfill_the_room() {
    for seed in 0..60 {
        let delivery = [Delivery::BestEffort, Delivery::Prompt, Delivery::Complete][seed % 3];
        let (mut link, mut rng) = (Link::new(delivery, 5, 0.1), fastrand::Rng::with_seed(seed as u64));
        (0..5).for_each(|number| link.publish(message(number, [2, 9000][number % 2])));
        link.run(300);
        let heard = link.heard.clone();
        for round in 0..1500 {
            let (to, mut bytes) = rng.choice(&heard).unwrap().clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(20..bytes.len().min(160));
                bytes[at] = [0, 0x7f, 0xff, bytes[at].wrapping_add(1), rng.u8(..)][rng.usize(..5)];
            }
            bytes.truncate(if round % 10 == 0 { rng.usize(..bytes.len()) } else { usize::MAX });
            lock(&link.wire).push((to, bytes));
            link.run(1);
            assert!(link.intake.room.used() <= ROOM);
        }
        assert!(link.sides.iter().all(|side| side.counts.malformed > 0));
    }
}
