//! Reads a datagram's submessages. Nothing here allocates, and every number is checked before it is handed on.

use super::{Guid, Prefix, flag, kind, pid};
use crate::cdr::SENTINEL;
use std::ops::Range;
use voxroam_core::error::{Result, bail};
use voxroam_sensors::wire::Wire;

/// The numbers that one set can hold.
pub(super) const WINDOW: u64 = 256;

/// Some of the [`WINDOW`] numbers from `base` on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Set {
    pub base: u64,
    pub length: u32,
    pub words: [u32; 8],
}

impl Set {
    /// Of rising `numbers`, those that fit.
    pub fn of(base: u64, numbers: impl IntoIterator<Item = u64>) -> Self {
        let mut set = Self { base, ..Self::default() };
        for bit in numbers.into_iter().map(|number| number - base).take_while(|bit| *bit < WINDOW) {
            set.words[bit as usize / 32] |= 1 << (31 - bit % 32);
            set.length = bit as u32 + 1;
        }
        set
    }

    pub fn iter(self) -> impl Iterator<Item = u64> {
        let bits = (0..self.length).filter(move |bit| self.words[*bit as usize / 32] >> (31 - bit % 32) & 1 == 1);
        bits.map(move |bit| self.base + u64::from(bit))
    }

    fn read(base: u64, wire: &mut Wire) -> Result<Self> {
        let mut set = Self { base, length: wire.u32()?, words: [0; 8] };
        let Some(words) = set.words.get_mut(..set.length.div_ceil(32) as usize) else { bail!("has too large a set") };
        words.iter_mut().try_for_each(|word| wire.u32().map(|read| *word = read)).map(|()| set)
    }
}

/// A message, or some fragments of it in a row.
#[derive(Clone, Debug, Default)]
pub(super) struct Data<'a> {
    pub sequence: u64,
    /// The bytes of the whole message, and of each fragment but the last.
    pub total: usize,
    pub fragment_size: usize,
    /// Counted from 0. `bytes` are exactly theirs.
    pub fragments: Range<usize>,
    pub bytes: &'a [u8],
    pub related: Option<Guid>,
    pub key: Option<Guid>,
    /// Whether it says that its subject is gone.
    pub is_farewell: bool,
}

#[derive(Debug)]
pub(super) enum Body<'a> {
    Data(Data<'a>),
    /// The writer holds these.
    Heartbeat {
        first: u64,
        last: u64,
        is_final: bool,
    },
    /// Those from `start` up to the set's base will never come, and nor will those in the set.
    Gap {
        start: u64,
        set: Set,
    },
    /// The reader has all before the set's base, and asks for those in the set.
    AckNack {
        set: Set,
        is_final: bool,
    },
    /// It asks for these fragments, counted from 1.
    NackFrag {
        sequence: u64,
        set: Set,
    },
}

#[derive(Debug)]
pub(super) struct Submessage<'a> {
    pub source: Prefix,
    pub vendor: [u8; 2],
    pub reader: u32,
    pub writer: u32,
    pub body: Body<'a>,
}

/// Visits the submessages that are meant for the participant `own`, up to the first that is malformed.
pub(super) fn read<'a>(datagram: &'a [u8], own: &Prefix, mut visit: impl FnMut(Submessage<'a>)) -> Result<()> {
    let mut wire = Wire::packed(datagram);
    let [b'R', b'T', b'P', b'S', 2, _] = wire.octets()? else { bail!("is not RTPS 2") };
    let (mut vendor, mut source, mut is_ours) = (wire.octets()?, wire.octets()?, true);
    while !wire.rest().is_empty() {
        let [id, flags, a, b] = wire.octets()?;
        let big_endian = flags & flag::LITTLE_ENDIAN == 0;
        let length = match if big_endian { u16::from_be_bytes([a, b]) } else { u16::from_le_bytes([a, b]) } {
            0 if !matches!(id, kind::PAD | kind::INFO_TIMESTAMP) => wire.rest().len(),
            length => length.into(),
        };
        let mut fields = Wire::aligned(wire.take(length)?, big_endian);
        match id {
            kind::INFO_DESTINATION => is_ours = [*own, Prefix::default()].contains(&fields.octets()?),
            kind::INFO_SOURCE => (_, vendor, source) = (fields.take(6)?, fields.octets()?, fields.octets()?),
            kind::DATA | kind::DATA_FRAG | kind::HEARTBEAT | kind::GAP | kind::ACKNACK | kind::NACK_FRAG if is_ours => {
                let (reader, writer, body) = addressed(id, flags, &mut fields)?;
                visit(Submessage { source, vendor, reader, writer, body });
            }
            _ => {}
        }
    }
    Ok(())
}

/// The reader, the writer, and what passes between them.
fn addressed<'a>(id: u8, flags: u8, wire: &mut Wire<'a>) -> Result<(u32, u32, Body<'a>)> {
    let mut after_fields = Wire::aligned(wire.rest(), flags & flag::LITTLE_ENDIAN == 0);
    if matches!(id, kind::DATA | kind::DATA_FRAG) {
        let (_extra_flags, length) = (wire.u16()?, wire.u16()?);
        after_fields.take(4 + usize::from(length))?;
    }
    let (reader, writer) = (u32::from_be_bytes(wire.octets()?), u32::from_be_bytes(wire.octets()?));
    let (number, is_final) = (sequence(wire)?, flags & flag::FINAL != 0);
    let body = match id {
        kind::HEARTBEAT => Body::Heartbeat { first: number, last: sequence(wire)?, is_final },
        kind::GAP => Body::Gap { start: number, set: Set::read(sequence(wire)?, wire)? },
        kind::ACKNACK => Body::AckNack { set: Set::read(number, wire)?, is_final },
        kind::NACK_FRAG => Body::NackFrag { sequence: number, set: Set::read(wire.u32()?.into(), wire)? },
        _ => {
            let mut data = Data { sequence: number, ..Data::default() };
            if flags & flag::INLINE_QOS != 0 {
                read_inline(&mut after_fields, flags & flag::LITTLE_ENDIAN == 0, &mut data)?;
            }
            let bytes = after_fields.rest();
            Body::Data(match id {
                kind::DATA => {
                    Data { total: bytes.len(), fragment_size: bytes.len().max(1), fragments: 0..1, bytes, ..data }
                }
                _ => fragments(wire, bytes, data)?,
            })
        }
    };
    Ok((reader, writer, body))
}

fn fragments<'a>(wire: &mut Wire, bytes: &'a [u8], data: Data<'a>) -> Result<Data<'a>> {
    let (first, count, size, total) = (u64::from(wire.u32()?), wire.u16()?, wire.u16()?, u64::from(wire.u32()?));
    let (count, size) = (u64::from(count), u64::from(size));
    if first == 0 || count == 0 || size == 0 || first - 1 + count > total.div_ceil(size) {
        bail!("has fragments outside its message");
    }
    let length = (count * size).min(total - (first - 1) * size);
    let bytes = Wire::packed(bytes).take(length as usize)?;
    let fragments = (first - 1) as usize..(first - 1 + count) as usize;
    Ok(Data { total: total as usize, fragment_size: size as usize, fragments, bytes, ..data })
}

/// A sequence number. None is negative, so sums of them cannot overflow.
fn sequence(wire: &mut Wire) -> Result<u64> {
    match (wire.u32()?, wire.u32()?) {
        (high, low) if high < 1 << 31 => Ok(u64::from(high) << 32 | u64::from(low)),
        _ => bail!("has a negative sequence number"),
    }
}

fn read_inline(wire: &mut Wire, big_endian: bool, data: &mut Data) -> Result<()> {
    parameters(wire, big_endian, |id, value| {
        match id {
            pid::KEY_HASH => data.key = Some(Guid::from_bytes(value.octets()?)),
            // Disposed or unregistered.
            pid::STATUS => data.is_farewell = value.octets::<4>()?[3] & 3 != 0,
            pid::RELATED_SAMPLE | pid::FAST_DDS_RELATED_SAMPLE => {
                data.related = value.octets().ok().map(Guid::from_bytes).filter(|guid| *guid != Guid::default());
            }
            _ => {}
        }
        Ok(())
    })
}

/// Visits a parameter list, and leaves `wire` after its end.
pub(super) fn parameters<'a>(
    wire: &mut Wire<'a>,
    big_endian: bool,
    mut visit: impl FnMut(u16, &mut Wire<'a>) -> Result<()>,
) -> Result<()> {
    loop {
        match (wire.u16()?, wire.u16()?) {
            (SENTINEL, _) => return Ok(()),
            (id, length) => visit(id, &mut Wire::aligned(wire.take(length.into())?, big_endian))?,
        }
    }
}
