//! RTPS 2.3 over UDP, the wire protocol of DDS, for topics without keys. It does no input or output of its own.
//!
//! A [`Participant`] finds its peers and their endpoints by `discovery`, and matches them with its own `writer`s and
//! `reader`s. `packet` reads datagrams, and `sender` writes them.

mod discovery;
mod packet;
mod participant;
mod peers;
mod reader;
mod sender;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use discovery::Topic;
pub(crate) use participant::Participant;
pub use peers::Offer;
pub use reader::Delivery;
pub(crate) use reader::Intake;
pub(crate) use sender::request_identity;
pub(crate) use writer::{Audience, Change};

/// Two vendors' ids. Their participants' prefixes begin with them too.
const FAST_DDS: [u8; 2] = [1, 15];
pub(crate) const CYCLONE: [u8; 2] = [1, 16];

/// Names a participant.
pub(crate) type Prefix = [u8; 12];

/// Names a participant's reader or writer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Guid {
    pub prefix: Prefix,
    pub entity: u32,
}

impl Guid {
    fn from_bytes(bytes: [u8; 16]) -> Self {
        let [prefix @ .., a, b, c, d] = bytes;
        Self { prefix, entity: u32::from_be_bytes([a, b, c, d]) }
    }

    pub fn to_bytes(self) -> [u8; 16] {
        std::array::from_fn(|i| if i < 12 { self.prefix[i] } else { self.entity.to_be_bytes()[i - 12] })
    }
}

/// What the reply to a message needs to know of it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Request {
    pub writer: Guid,
    pub sequence: u64,
    pub vendor: [u8; 2],
    /// The endpoint that the message names as related to it. For a call through Fast DDS, it reads the reply.
    pub related: Option<Guid>,
}

/// What has been dropped so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Datagrams and messages that could not be read.
    pub malformed: u64,
    /// Messages over their topic's limit.
    pub oversized: u64,
    /// Messages that found no room, or gave way to newer ones.
    pub overflowed: u64,
    /// Announcements of peers and endpoints that the tables had no room for.
    pub refused: u64,
}

/// The entities that every participant has.
mod entity {
    pub const UNKNOWN: u32 = 0;
    pub const PARTICIPANT: u32 = 0x0000_01c1;
    pub const PARTICIPANTS_WRITER: u32 = 0x0001_00c2;
    pub const PARTICIPANTS_READER: u32 = 0x0001_00c7;
    pub const PUBLICATIONS_WRITER: u32 = 0x0000_03c2;
    pub const PUBLICATIONS_READER: u32 = 0x0000_03c7;
    pub const SUBSCRIPTIONS_WRITER: u32 = 0x0000_04c2;
    pub const SUBSCRIPTIONS_READER: u32 = 0x0000_04c7;
    /// The last byte of any other writer and reader of a topic without keys.
    pub const WRITER_KIND: u32 = 3;
    pub const READER_KIND: u32 = 4;
}

/// The ids of submessages.
mod kind {
    pub const PAD: u8 = 0x01;
    pub const ACKNACK: u8 = 0x06;
    pub const HEARTBEAT: u8 = 0x07;
    pub const GAP: u8 = 0x08;
    pub const INFO_TIMESTAMP: u8 = 0x09;
    pub const INFO_SOURCE: u8 = 0x0c;
    pub const INFO_DESTINATION: u8 = 0x0e;
    pub const NACK_FRAG: u8 = 0x12;
    pub const DATA: u8 = 0x15;
    pub const DATA_FRAG: u8 = 0x16;
}

/// The flags of submessages.
mod flag {
    pub const LITTLE_ENDIAN: u8 = 1;
    /// Of a heartbeat or an acknowledgement: it needs no answer.
    pub const FINAL: u8 = 2;
    /// Of data.
    pub const INLINE_QOS: u8 = 2;
    pub const DATA: u8 = 4;
    pub const KEY: u8 = 8;
}

/// The ids of parameters.
mod pid {
    pub const LEASE: u16 = 0x02;
    pub const TOPIC_NAME: u16 = 0x05;
    pub const TYPE_NAME: u16 = 0x07;
    pub const DOMAIN: u16 = 0x0f;
    pub const PROTOCOL_VERSION: u16 = 0x15;
    pub const VENDOR: u16 = 0x16;
    pub const RELIABILITY: u16 = 0x1a;
    pub const DURABILITY: u16 = 0x1d;
    pub const USER_DATA: u16 = 0x2c;
    pub const UNICAST_LOCATOR: u16 = 0x2f;
    pub const DEFAULT_LOCATOR: u16 = 0x31;
    pub const DISCOVERY_LOCATOR: u16 = 0x32;
    pub const HISTORY: u16 = 0x40;
    pub const PARTICIPANT_GUID: u16 = 0x50;
    pub const BUILTIN_ENDPOINTS: u16 = 0x58;
    pub const ENDPOINT_GUID: u16 = 0x5a;
    pub const KEY_HASH: u16 = 0x70;
    pub const STATUS: u16 = 0x71;
    pub const RELATED_SAMPLE: u16 = 0x83;
    /// What Fast DDS used before that was standard, and still sends.
    pub const FAST_DDS_RELATED_SAMPLE: u16 = 0x800f;
}
