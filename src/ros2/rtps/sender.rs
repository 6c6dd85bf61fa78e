//! Writes datagrams, one at a time, and hands them to the transport.

use super::packet::Set;
use super::writer::Change;
use super::{Guid, Prefix, flag, kind, pid};
use crate::cdr::Encoder;
use std::net::SocketAddrV4;
use std::time::UNIX_EPOCH;

pub(super) const VERSION: [u8; 2] = [2, 3];
/// The id for an implementation that has none of its own.
pub(super) const VENDOR: [u8; 2] = [0, 0];
/// Bytes in a fragment. Linux's default receive buffer holds about ten, and a request for repairs covers 4 MB of them.
pub(super) const FRAGMENT: usize = 16_000;

/// Sends a datagram or drops it, and never waits.
pub(crate) type Transport = Box<dyn FnMut(SocketAddrV4, &[u8]) + Send>;

pub(super) struct Sender {
    pub prefix: Prefix,
    transport: Transport,
    buffer: Encoder,
    /// Peers ignore a heartbeat or an acknowledgement whose count has not risen.
    count: u32,
}

/// A datagram on its way between one reader and one writer. It is sent when it is dropped, unless it says nothing.
pub(super) struct Datagram<'a> {
    sender: &'a mut Sender,
    address: SocketAddrV4,
    /// The reader's entity and the writer's.
    entities: [u32; 2],
    empty_length: usize,
}

impl Encoder {
    fn submessage(&mut self, id: u8, flags: u8, write: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.item(u16::from_le_bytes([id, flags | flag::LITTLE_ENDIAN]), write)
    }

    fn entities(&mut self, [reader, writer]: [u32; 2]) -> &mut Self {
        self.octets(&reader.to_be_bytes()).octets(&writer.to_be_bytes())
    }

    fn sequence(&mut self, number: u64) -> &mut Self {
        self.u32((number >> 32) as u32).u32(number as u32)
    }

    fn bits(&mut self, set: &Set) -> &mut Self {
        set.words[..set.length.div_ceil(32) as usize].iter().fold(self.u32(set.length), |out, word| out.u32(*word))
    }
}

/// The parameters by which a reply names its request.
pub(crate) fn request_identity(endpoint: Guid, sequence: u64) -> Vec<u8> {
    let mut out = Encoder::default();
    for id in [pid::RELATED_SAMPLE, pid::FAST_DDS_RELATED_SAMPLE] {
        out.item(id, |out| out.octets(&endpoint.to_bytes()).sequence(sequence));
    }
    out.end_list()
}

impl Sender {
    pub fn new(prefix: Prefix, transport: Transport) -> Self {
        Self { prefix, transport, buffer: Encoder::default(), count: 0 }
    }

    /// `peer` is zero for whoever is at the address.
    pub fn to(&mut self, address: SocketAddrV4, peer: Prefix, reader: u32, writer: u32) -> Datagram<'_> {
        self.buffer.bytes.clear();
        self.buffer.octets(b"RTPS").octets(&VERSION).octets(&VENDOR).octets(&self.prefix);
        if peer != Prefix::default() {
            self.buffer.submessage(kind::INFO_DESTINATION, 0, |out| out.octets(&peer));
        }
        Datagram { empty_length: self.buffer.bytes.len(), sender: self, address, entities: [reader, writer] }
    }
}

impl Datagram<'_> {
    /// The change, or its fragment of this index if it has several. Returns the bytes of it that went in.
    pub fn data(&mut self, change: &Change, fragment: usize) -> usize {
        let (out, time) = (&mut self.sender.buffer, change.time.duration_since(UNIX_EPOCH).unwrap_or_default());
        let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
        out.submessage(kind::INFO_TIMESTAMP, 0, |out| out.u32(time.as_secs() as u32).u32(fraction as u32));
        let inline = if change.inline.is_empty() { 0 } else { flag::INLINE_QOS };
        let bytes = change.payload.chunks(FRAGMENT).nth(fragment).unwrap_or_default();
        if change.fragments() == 1 {
            out.submessage(kind::DATA, inline | if change.is_farewell { flag::KEY } else { flag::DATA }, |out| {
                out.u16(0).u16(16).entities(self.entities).sequence(change.sequence);
                out.octets(&change.inline).octets(bytes)
            });
        } else {
            out.submessage(kind::DATA_FRAG, inline, |out| {
                out.u16(0).u16(28).entities(self.entities).sequence(change.sequence);
                out.size(fragment + 1).u16(1).u16(FRAGMENT as u16).size(change.payload.len());
                out.octets(&change.inline).octets(bytes)
            });
        }
        bytes.len()
    }

    /// Says that nothing from `start` up to `end` will come.
    pub fn gap(&mut self, start: u64, end: u64) {
        self.sender
            .buffer
            .submessage(kind::GAP, 0, |out| out.entities(self.entities).sequence(start).sequence(end).u32(0));
    }

    pub fn heartbeat(&mut self, first: u64, last: u64) {
        self.counted(kind::HEARTBEAT, 0, |out| out.sequence(first).sequence(last));
    }

    pub fn acknack(&mut self, set: &Set, is_final: bool) {
        self.counted(kind::ACKNACK, if is_final { flag::FINAL } else { 0 }, |out| out.sequence(set.base).bits(set));
    }

    pub fn nack_frag(&mut self, sequence: u64, set: &Set) {
        self.counted(kind::NACK_FRAG, 0, |out| out.sequence(sequence).u32(set.base as u32).bits(set));
    }

    fn counted(&mut self, id: u8, flags: u8, write: impl FnOnce(&mut Encoder) -> &mut Encoder) {
        let Sender { buffer, count, .. } = self.sender;
        *count = count.wrapping_add(1);
        buffer.submessage(id, flags, |out| write(out.entities(self.entities)).u32(*count));
    }
}

impl Drop for Datagram<'_> {
    fn drop(&mut self) {
        if self.sender.buffer.bytes.len() > self.empty_length {
            (self.sender.transport)(self.address, &self.sender.buffer.bytes);
        }
    }
}
