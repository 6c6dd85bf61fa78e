//! One participant: routes what arrives, and matches its own readers and writers with those of its peers.

use super::discovery::{self, Announcement, Topic};
use super::packet::{self, Body, Data, Submessage};
use super::peers::{MOST_PEERS, MOST_WRITERS, Offer, Peer, Peers, RemoteWriter};
use super::reader::{Delivery, Intake, MOST_SOURCES, Reader};
use super::sender::{Sender, Transport};
use super::writer::{Change, MOST_LISTENERS, Writer};
use super::{Counts, Guid, Prefix, entity};
use crate::mailbox::{Mailbox, Room, Sample};
use crate::types;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Instant;

/// Discovery's writers, each with the reader that it writes to.
const BUILTIN: [(u32, u32); 2] = [
    (entity::PUBLICATIONS_WRITER, entity::PUBLICATIONS_READER),
    (entity::SUBSCRIPTIONS_WRITER, entity::SUBSCRIPTIONS_READER),
];
/// Bytes for the announcements that wait for earlier ones, and in one announcement.
const DISCOVERY_ROOM: usize = 512 << 10;
const LARGEST_ANNOUNCEMENT: usize = 64 << 10;
/// The farewells of our own endpoints that are kept for peers that are slow to hear them.
const KEPT_FAREWELLS: usize = 64;
/// ROS allows no longer name.
const LONGEST_TOPIC: usize = 256;

pub(crate) struct Participant {
    domain: u8,
    sender: Sender,
    peers: Peers,
    writers: BTreeMap<u32, Writer>,
    readers: BTreeMap<u32, Reader>,
    /// Of all of those but discovery's own.
    topics: BTreeMap<u32, Topic>,
    announcements: Arc<Mailbox>,
    /// What we say of ourselves to this machine, and to the network if that is open.
    introductions: Vec<Change>,
    /// Numbers our entities and our introductions.
    serial: u32,
    pub counts: Counts,
}

impl Participant {
    pub fn new(prefix: Prefix, domain: u8, transport: Transport) -> Self {
        let (room, mailbox) = (Room::new(DISCOVERY_ROOM), Arc::<Mailbox>::default());
        let intake = Intake { delivery: Delivery::WithHistory, largest: LARGEST_ANNOUNCEMENT, room, mailbox };
        Self {
            domain,
            sender: Sender::new(prefix, transport),
            peers: Peers::default(),
            writers: BUILTIN.map(|(writer, _)| (writer, Writer::new(writer, KEPT_FAREWELLS))).into(),
            readers: BUILTIN.map(|(_, reader)| (reader, Reader::new(reader, intake.clone()))).into(),
            topics: BTreeMap::new(),
            announcements: intake.mailbox,
            introductions: Vec::new(),
            serial: 0,
            counts: Counts::default(),
        }
    }

    pub fn guid(&self, entity: u32) -> Guid {
        Guid { prefix: self.sender.prefix, entity }
    }

    /// The participant's own GUID, and those of its readers and of its writers.
    pub fn entities(&self) -> (Guid, [Vec<Guid>; 2]) {
        let of_kind = |kind| self.topics.keys().filter(move |id| *id & 0xff == kind).map(|id| self.guid(*id)).collect();
        (self.guid(entity::PARTICIPANT), [entity::READER_KIND, entity::WRITER_KIND].map(of_kind))
    }

    /// Readers that were announced before this are not matched with it, so add every writer at the start.
    pub fn add_writer(&mut self, topic: Topic) -> u32 {
        let id = self.add_topic(&topic, entity::WRITER_KIND, entity::PUBLICATIONS_WRITER);
        self.writers.insert(id, Writer::new(id, topic.depth));
        id
    }

    pub fn add_reader(&mut self, topic: Topic, intake: Intake, now: Instant) -> u32 {
        let id = self.add_topic(&topic, entity::READER_KIND, entity::SUBSCRIPTIONS_WRITER);
        let mut reader = Reader::new(id, intake);
        for (guid, writer) in self.peers.writers.iter().filter(|(_, writer)| serves(writer, &topic)).take(MOST_SOURCES)
        {
            reader.add(*guid, writer.port, now);
        }
        self.readers.insert(id, reader);
        id
    }

    fn add_topic(&mut self, topic: &Topic, kind: u32, announcer: u32) -> u32 {
        self.serial += 1;
        let id = self.serial << 8 | kind;
        self.topics.insert(id, topic.clone());
        self.write(announcer, discovery::endpoint(self.guid(id), topic));
        id
    }

    pub fn remove_reader(&mut self, id: u32) {
        self.readers.remove(&id);
        self.topics.remove(&id);
        self.write(entity::SUBSCRIPTIONS_WRITER, discovery::farewell(self.guid(id)));
    }

    pub fn write(&mut self, writer: u32, change: Change) {
        self.writers.get_mut(&writer).into_iter().zip([change]).for_each(|(writer, change)| writer.write(change));
    }

    pub fn clear(&mut self, writer: u32) {
        self.writers.get_mut(&writer).into_iter().for_each(Writer::clear);
    }

    /// The readers that take what a writer sends.
    pub fn audience(&self, writer: u32, now: Instant) -> impl Iterator<Item = Guid> {
        self.writers.get(&writer).into_iter().flat_map(move |writer| writer.audience(&self.peers, now))
    }

    pub fn arrivals(&self, writer: u32) -> u64 {
        self.writers.get(&writer).map_or(0, |writer| writer.arrivals)
    }

    pub fn is_delivered(&self, writer: u32, now: Instant) -> bool {
        self.writers.get(&writer).is_none_or(|writer| writer.is_delivered(&self.peers, now))
    }

    /// What the living peers publish.
    pub fn offers(&self, now: Instant) -> impl Iterator<Item = &Offer> {
        self.peers
            .writers
            .iter()
            .filter(move |(guid, _)| self.peers.is_alive(&guid.prefix, now))
            .map(|(_, it)| &it.offer)
    }

    pub fn peer_count(&self, now: Instant) -> usize {
        self.peers.participants.values().filter(|peer| peer.is_alive(now)).count()
    }

    /// Sets where we can be reached: from this machine, and then from the network if that is open.
    pub fn move_to(&mut self, addresses: impl Iterator<Item = SocketAddrV4>) {
        let introduce = |address| {
            self.serial += 1;
            Change { sequence: self.serial.into(), ..discovery::participant(self.sender.prefix, self.domain, address) }
        };
        self.introductions = addresses.map(introduce).collect();
    }

    /// Introduces us at these addresses, and to every peer, since a silent one may have forgotten us.
    pub fn announce(&mut self, addresses: impl Iterator<Item = SocketAddrV4>) {
        for address in addresses.chain(self.peers.participants.values().map(|peer| peer.address)) {
            introduce(&mut self.sender, &self.introductions, address);
        }
    }

    /// Tells the peers that we are going, so that they need not wait for our lease to end.
    pub fn leave(&mut self) {
        let farewell =
            Change { sequence: u64::from(self.serial) + 1, ..discovery::farewell(self.guid(entity::PARTICIPANT)) };
        for peer in self.peers.participants.values() {
            introduce(&mut self.sender, std::slice::from_ref(&farewell), peer.address);
        }
    }

    /// Sends what is due from one writer, and tells when more will be.
    pub fn serve_writer(&mut self, writer: u32, now: Instant) -> Option<Instant> {
        self.writers.get_mut(&writer)?.serve(&self.peers, &mut self.sender, now)
    }

    /// Sends all that is due, and tells when more will be.
    pub fn serve(&mut self, now: Instant) -> Option<Instant> {
        let (peers, sender) = (&self.peers, &mut self.sender);
        let writers = self.writers.values_mut().filter_map(|writer| writer.serve(peers, sender, now)).min();
        self.readers.values_mut().filter_map(|reader| reader.serve(peers, sender, now)).chain(writers).min()
    }

    pub fn receive(&mut self, from: Ipv4Addr, datagram: &[u8], now: Instant) {
        let own = self.sender.prefix;
        let read = packet::read(datagram, &own, |submessage| {
            if submessage.source != own {
                self.route(from, submessage, now);
            }
        });
        self.counts.malformed += u64::from(read.is_err());
    }

    fn route(&mut self, from: Ipv4Addr, Submessage { source, vendor, reader, writer, body }: Submessage, now: Instant) {
        if let Some(peer) = self.peers.participants.get_mut(&source) {
            peer.heard = now;
        }
        let [remote_reader, remote_writer] = [reader, writer].map(|entity| Guid { prefix: source, entity });
        let readers =
            self.readers.iter_mut().filter(|(id, _)| [entity::UNKNOWN, **id].contains(&reader)).map(|it| it.1);
        let writers = self.writers.get_mut(&writer).into_iter();
        match body {
            Body::Data(data) if writer == entity::PARTICIPANTS_WRITER => self.meet(source, from, &data, now),
            Body::Data(data) => readers.for_each(|own| own.data(remote_writer, vendor, &data, &mut self.counts, now)),
            Body::Heartbeat { first, last, is_final } => {
                readers.for_each(|own| own.heartbeat(remote_writer, [first, last], is_final, now));
            }
            Body::Gap { start, set } => readers.for_each(|own| own.gap(remote_writer, start, set)),
            Body::AckNack { set, is_final } => writers.for_each(|own| own.acknack(remote_reader, set, is_final, now)),
            Body::NackFrag { sequence, set } => writers.for_each(|own| own.nack_frag(remote_reader, sequence, set)),
        }
        while let Some(sample) = self.announcements.try_take() {
            self.learn(&sample, now);
        }
    }

    /// Takes what a participant says of itself.
    fn meet(&mut self, prefix: Prefix, from: Ipv4Addr, data: &Data, now: Instant) {
        if data.is_farewell {
            return self.forget(|guid| guid.prefix == prefix);
        }
        let Ok(announced) = Announcement::read(data.bytes) else { return self.counts.malformed += 1 };
        let known = self.peers.participants.get(&prefix).map(|peer| peer.address);
        let is_ours = announced.domain.is_none_or(|domain| domain == u32::from(self.domain));
        let Some(peer) = Peer::new(&announced, from, known, now).filter(|_| is_ours) else { return };
        if known.is_none() && !self.has_room(|own| own.peers.participants.len() < MOST_PEERS, now) {
            return;
        }
        let address = peer.address;
        self.peers.participants.insert(prefix, peer);
        if known.is_none() {
            introduce(&mut self.sender, &self.introductions, address);
            for (writer, reader) in BUILTIN {
                let [remote_reader, remote_writer] = [reader, writer].map(|entity| Guid { prefix, entity });
                self.writers
                    .entry(writer)
                    .and_modify(|own| own.add(remote_reader, address.port(), [true, true, false], now));
                self.readers.entry(reader).and_modify(|own| own.add(remote_writer, address.port(), now));
            }
        }
    }

    /// Takes what a participant says of one of its endpoints.
    fn learn(&mut self, sample: &Sample, now: Instant) {
        let (prefix, announced) = (sample.request.writer.prefix, Announcement::read(&sample.data));
        let stated = announced.as_ref().ok().and_then(|announced| announced.endpoint);
        // Discovery's own entities have the top bits of their last byte set.
        let is_its_own = |guid: &Guid| guid.prefix == prefix && guid.entity & 0xc0 == 0;
        let Some(guid) = stated.or(sample.request.related).filter(is_its_own) else {
            return self.counts.malformed += u64::from(announced.is_err());
        };
        if sample.is_farewell {
            return self.forget(|other| other == guid);
        }
        let (Ok(announced), Some(peer)) = (announced, self.peers.participants.get(&prefix)) else { return };
        let port = announced.port.unwrap_or(peer.port);
        match sample.reader {
            entity::PUBLICATIONS_READER => self.match_writer(guid, port, &announced, now),
            _ => self.match_reader(guid, port, &announced, now),
        }
    }

    fn match_writer(&mut self, guid: Guid, port: u16, announced: &Announcement, now: Instant) {
        let kind = types::READ.into_iter().find(|kind| kind.dds_name() == announced.kind);
        let Some(kind) = kind.filter(|_| announced.topic.len() <= LONGEST_TOPIC) else { return };
        if self.peers.writers.contains_key(&guid) || !self.has_room(|own| own.peers.writers.len() < MOST_WRITERS, now) {
            return;
        }
        let offer = Offer { topic: announced.topic.into(), kind, is_reliable: announced.is_reliable.unwrap_or(true) };
        let writer = RemoteWriter { offer, is_durable: announced.is_durable, port };
        for id in self.own(entity::READER_KIND, |topic| serves(&writer, topic)) {
            if self.has_room(|own| own.readers[&id].sources.len() < MOST_SOURCES, now) {
                self.readers.entry(id).and_modify(|reader| reader.add(guid, port, now));
            }
        }
        self.peers.writers.insert(guid, writer);
    }

    fn match_reader(&mut self, guid: Guid, port: u16, announced: &Announcement, now: Instant) {
        let wishes = [announced.is_reliable.unwrap_or(false), announced.is_durable, announced.has_type_hash];
        let fits = |topic: &Topic| {
            topic.name == announced.topic
                && topic.kind.dds_name() == announced.kind
                && (topic.is_durable || !announced.is_durable)
        };
        for id in self.own(entity::WRITER_KIND, fits) {
            if self.has_room(|own| own.writers[&id].listeners.len() < MOST_LISTENERS, now) {
                self.writers.entry(id).and_modify(|writer| writer.add(guid, port, wishes, now));
            }
        }
    }

    /// Our readers or our writers whose topics fit.
    fn own(&self, kind: u32, fits: impl Fn(&Topic) -> bool) -> Vec<u32> {
        self.topics.iter().filter(|(id, topic)| *id & 0xff == kind && fits(topic)).map(|(id, _)| *id).collect()
    }

    /// Whether a table has room, if need be once the silent peers are forgotten.
    fn has_room(&mut self, fits: impl Fn(&Self) -> bool, now: Instant) -> bool {
        if !fits(self) {
            let silent = self.peers.participants.iter().filter(|(_, peer)| !peer.is_alive(now));
            for prefix in silent.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
                self.forget(|guid| guid.prefix == prefix);
            }
            self.counts.refused += u64::from(!fits(self));
        }
        fits(self)
    }

    fn forget(&mut self, is_gone: impl Fn(Guid) -> bool) {
        self.peers.participants.retain(|prefix, _| !is_gone(Guid { prefix: *prefix, entity: entity::PARTICIPANT }));
        self.peers.writers.retain(|guid, _| !is_gone(*guid));
        self.writers.values_mut().for_each(|writer| writer.listeners.retain(|guid, _| !is_gone(*guid)));
        self.readers.values_mut().for_each(|reader| reader.sources.retain(|guid, _| !is_gone(*guid)));
    }
}

/// Whether a peer's writer offers all that one of our readers asks for.
fn serves(writer: &RemoteWriter, topic: &Topic) -> bool {
    (&writer.offer.topic, writer.offer.kind) == (&topic.name, topic.kind)
        && (writer.offer.is_reliable || !topic.is_reliable)
        && (writer.is_durable || !topic.is_durable)
}

/// Sends the first of the introductions to the loopback, and the last anywhere else.
fn introduce(sender: &mut Sender, introductions: &[Change], address: SocketAddrV4) {
    if let Some(change) = if address.ip().is_loopback() { introductions.first() } else { introductions.last() } {
        sender.to(address, Prefix::default(), entity::PARTICIPANTS_READER, entity::PARTICIPANTS_WRITER).data(change, 0);
    }
}
