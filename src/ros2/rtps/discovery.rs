//! What participants say of themselves (SPDP) and of their readers and writers (SEDP).

use super::sender::{VENDOR, VERSION};
use super::writer::Change;
use super::{Guid, Prefix, entity, packet, pid};
use crate::cdr::Encoder;
use crate::types::Type;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;
use voxroam_core::error::{Result, bail};
use voxroam_sensors::wire::Wire;

/// Peers take us for dead after this many seconds of silence.
const OWN_LEASE: u32 = 10;
/// The limits on the silence after which we take a peer for dead, whatever it asks for.
const LEASES: (u64, u64) = (2, 60);
/// One for each of a peer's interfaces.
const MOST_LOCATORS: usize = 16;
/// The announcers and detectors of participants, publications and subscriptions.
const BUILTIN_ENDPOINTS: u32 = 0x3f;
const UDP_V4: u32 = 1;
const BEST_EFFORT: u32 = 1;
const RELIABLE: u32 = 2;
const TYPE_HASH: &str = "typehash=RIHS01_";

/// One of our own readers or writers.
#[derive(Clone, Debug)]
pub(crate) struct Topic {
    /// As DDS has it, such as `rt/tf`.
    pub name: String,
    pub kind: &'static Type,
    pub is_reliable: bool,
    /// Transient-local: a reader that joins late is given what the writer still holds.
    pub is_durable: bool,
    pub depth: usize,
}

/// The parameters of an announcement that are of use.
#[derive(Debug, Default)]
pub(super) struct Announcement<'a> {
    pub endpoint: Option<Guid>,
    pub domain: Option<u32>,
    pub lease: Option<Duration>,
    /// Where discovery's messages go, and the port for all others.
    pub locators: Vec<SocketAddrV4>,
    pub port: Option<u16>,
    pub topic: &'a str,
    pub kind: &'a str,
    pub is_reliable: Option<bool>,
    pub is_durable: bool,
    pub has_type_hash: bool,
}

impl<'a> Announcement<'a> {
    pub fn read(payload: &'a [u8]) -> Result<Self> {
        let [0, order @ (2 | 3), _, _, list @ ..] = payload else { bail!("is not a parameter list") };
        let (mut found, big_endian) = (Self::default(), *order == 2);
        packet::parameters(&mut Wire::aligned(list, big_endian), big_endian, |id, value| found.note(id, value))?;
        Ok(found)
    }

    fn note(&mut self, id: u16, value: &mut Wire<'a>) -> Result<()> {
        match id {
            pid::ENDPOINT_GUID => self.endpoint = Some(Guid::from_bytes(value.octets()?)),
            pid::DOMAIN => self.domain = Some(value.u32()?),
            pid::LEASE => self.lease = Some(Duration::from_secs(u64::from(value.u32()?).clamp(LEASES.0, LEASES.1))),
            pid::DISCOVERY_LOCATOR if self.locators.len() < MOST_LOCATORS => self.locators.extend(locator(value)?),
            pid::DEFAULT_LOCATOR | pid::UNICAST_LOCATOR => {
                self.port = self.port.or(locator(value)?.map(|at| at.port()))
            }
            pid::TOPIC_NAME => self.topic = value.text()?,
            pid::TYPE_NAME => self.kind = value.text()?,
            pid::RELIABILITY => self.is_reliable = Some(value.u32()? != BEST_EFFORT),
            pid::DURABILITY => self.is_durable = value.u32()? != 0,
            pid::USER_DATA => self.has_type_hash = String::from_utf8_lossy(value.bytes()?).contains(TYPE_HASH),
            _ => {}
        }
        Ok(())
    }
}

/// None for another transport's, such as shared memory's, and for an address that is not one machine's.
fn locator(wire: &mut Wire) -> Result<Option<SocketAddrV4>> {
    let (kind, port, _, address) = (wire.u32()?, wire.u32()?, wire.take(12)?, Ipv4Addr::from(wire.octets::<4>()?));
    let is_usable = kind == UDP_V4 && !(address.is_multicast() || address.is_broadcast() || address.is_unspecified());
    Ok(u16::try_from(port).ok().filter(|port| is_usable && *port != 0).map(|port| SocketAddrV4::new(address, port)))
}

fn begin(prefix: Prefix) -> Encoder {
    let mut out = Encoder::parameter_list();
    out.item(pid::PROTOCOL_VERSION, |out| out.octets(&VERSION)).item(pid::VENDOR, |out| out.octets(&VENDOR));
    out.item(pid::PARTICIPANT_GUID, |out| out.octets(&Guid { prefix, entity: entity::PARTICIPANT }.to_bytes()));
    out
}

fn keyed(key: Guid, payload: Vec<u8>, is_farewell: bool) -> Change {
    let mut inline = Encoder::default();
    inline.item(pid::KEY_HASH, |out| out.octets(&key.to_bytes()));
    if is_farewell {
        inline.item(pid::STATUS, |out| out.octets(&[0, 0, 0, 3]));
    }
    Change { inline: inline.end_list(), key: Some(key), is_farewell, ..Change::new(payload) }
}

pub(super) fn participant(prefix: Prefix, domain: u8, address: SocketAddrV4) -> Change {
    let mut out = begin(prefix);
    for id in [pid::DISCOVERY_LOCATOR, pid::DEFAULT_LOCATOR] {
        out.item(id, |out| out.u32(UDP_V4).u32(address.port().into()).octets(&[0; 12]).octets(&address.ip().octets()));
    }
    out.item(pid::DOMAIN, |out| out.u32(domain.into())).item(pid::LEASE, |out| out.u32(OWN_LEASE).u32(0));
    // ROS leaves a participant without an enclave out of its graph.
    out.item(pid::BUILTIN_ENDPOINTS, |out| out.u32(BUILTIN_ENDPOINTS))
        .item(pid::USER_DATA, |out| out.blob(b"enclave=/;"));
    keyed(Guid { prefix, entity: entity::PARTICIPANT }, out.end_list(), false)
}

pub(super) fn endpoint(guid: Guid, topic: &Topic) -> Change {
    let mut out = begin(guid.prefix);
    out.item(pid::ENDPOINT_GUID, |out| out.octets(&guid.to_bytes()));
    out.item(pid::TOPIC_NAME, |out| out.text(&topic.name)).item(pid::TYPE_NAME, |out| out.text(&topic.kind.dds_name()));
    out.item(pid::RELIABILITY, |out| out.u32(if topic.is_reliable { RELIABLE } else { BEST_EFFORT }).u32(0).u32(0));
    out.item(pid::DURABILITY, |out| out.u32(topic.is_durable.into()));
    out.item(pid::HISTORY, |out| out.u32(0).size(topic.depth));
    out.item(pid::USER_DATA, |out| out.blob(format!("{TYPE_HASH}{};", topic.kind.hash).as_bytes()));
    keyed(guid, out.end_list(), false)
}

/// Says that a participant or an endpoint is gone.
pub(super) fn farewell(guid: Guid) -> Change {
    let id = if guid.entity == entity::PARTICIPANT { pid::PARTICIPANT_GUID } else { pid::ENDPOINT_GUID };
    keyed(guid, Encoder::parameter_list().item(id, |out| out.octets(&guid.to_bytes())).end_list(), true)
}
