//! The framing of a log segment: a header, then entries that each carry their own checksums.
//!
//! An entry's checksum covers its place in the log and the map's identity. Stale disk contents, or payload bytes
//! that look like an entry, are therefore never taken for one, and a reader can find its feet again after damage.

use std::borrow::Borrow;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The version of the map format that this program writes. It reads every earlier one too.
pub const FORMAT: u32 = 2;
pub const HEADER_BYTES: usize = 36;
pub(crate) const ENTRY_HEAD_BYTES: usize = 16;
pub(crate) const MARKER: [u8; 3] = [0xf5, b'v', b'x'];
/// Bounds what a reader allocates. The placements of a million keyframes fit.
pub(crate) const MAX_PAYLOAD: usize = 64 << 20;
/// About the records of one keyframe.
const READ_AHEAD: u64 = 8 << 10;
const MAGIC: [u8; 8] = *b"VOXROAM\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub format: u32,
    pub number: u32,
    /// Drawn at random when the map is made.
    pub identity: u64,
    /// How many bytes of the segment before this one count. Whatever follows them is a torn tail.
    pub previous_length: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadHeader {
    Newer(u32),
    Damaged,
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.format.to_le_bytes());
        bytes.extend(self.number.to_le_bytes());
        bytes.extend(self.identity.to_le_bytes());
        bytes.extend(self.previous_length.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads the header at the start of `bytes`.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let bytes = bytes.get(..HEADER_BYTES).filter(|bytes| bytes[..8] == MAGIC).ok_or(BadHeader::Damaged)?;
        let (format, number) = (word(bytes, 8), word(bytes, 12));
        let header = Self { format, number, identity: long(bytes, 16), previous_length: long(bytes, 24) };
        // A checksum that fits another of our versions proves the version field itself damaged.
        match (1..=FORMAT).find(|&format| Self { format, ..header }.encode()[12..] == bytes[12..]) {
            Some(fitting) if fitting == format => Ok(header),
            None if format > FORMAT => Err(BadHeader::Newer(format)),
            _ => Err(BadHeader::Damaged),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// States how many bytes of this segment were on the disk before it was written.
    Mark = 0,
    Record = 1,
    Features = 2,
    View = 3,
}

impl Kind {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::Mark, Self::Record, Self::Features, Self::View].get(usize::from(byte)).copied()
    }
}

/// Where an entry starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Location {
    pub segment: u32,
    pub offset: u64,
}

/// What an entry's checksum takes from the map's identity.
pub(crate) fn salt(identity: u64) -> u32 {
    identity as u32
}

fn head_checksum(head: &[u8], at: Location) -> u32 {
    let mut covered = [0; 24];
    covered[..4].copy_from_slice(&at.segment.to_le_bytes());
    covered[4..12].copy_from_slice(&at.offset.to_le_bytes());
    covered[12..].copy_from_slice(&head[..12]);
    crc32fast::hash(&covered)
}

/// Replaces the contents of `out` with an entry.
pub(crate) fn encode_entry(kind: Kind, payload: &[u8], at: Location, salt: u32, out: &mut Vec<u8>) {
    out.clear();
    out.extend(MARKER);
    out.push(kind as u8);
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(crc32fast::hash(payload).to_le_bytes());
    out.extend((head_checksum(out, at) ^ salt).to_le_bytes());
    out.extend_from_slice(payload);
}

/// Reads the entry at `at` into `payload`, and returns its kind byte and the salt that it was written with.
/// None unless a sound entry lies wholly before `end` and, if `salt` is given, belongs to that map.
pub(crate) fn read_entry(
    file: &File,
    at: Location,
    end: u64,
    salt: Option<u32>,
    payload: &mut Vec<u8>,
) -> io::Result<Option<(u8, u32)>> {
    let file = &mut Source::new(file, 0);
    let Some(head) = read_head(file, at, end, salt)? else { return Ok(None) };
    Ok(head.read_payload(file, payload)?.then_some((head.kind, head.salt)))
}

/// A segment that is read a little ahead, so that a run of small entries takes one system call.
pub(crate) struct Source<F> {
    pub file: F,
    /// Nothing is read ahead from here on, where a writer may be at work.
    end: u64,
    start: u64,
    ahead: Vec<u8>,
}

impl<F: Borrow<File>> Source<F> {
    pub(crate) fn new(file: F, end: u64) -> Self {
        Self { file, end, start: 0, ahead: Vec::new() }
    }

    /// As [`read_at`].
    fn read(&mut self, bytes: &mut [u8], offset: u64) -> io::Result<bool> {
        let (file, end) = (self.file.borrow(), offset + bytes.len() as u64);
        if offset < self.start || end > self.start + self.ahead.len() as u64 {
            let until = self.end.min(offset + READ_AHEAD);
            if end >= until {
                return read_at(file, bytes, offset);
            }
            self.start = offset;
            self.ahead.resize((until - offset) as usize, 0);
            // What cannot be read may lie beyond the bytes that are wanted.
            if !read_at(file, &mut self.ahead, offset).unwrap_or(false) {
                self.ahead.clear();
                return read_at(file, bytes, offset);
            }
        }
        bytes.copy_from_slice(&self.ahead[(offset - self.start) as usize..][..bytes.len()]);
        Ok(true)
    }
}

/// The sound head of an entry, which has a checksum of its own.
pub(crate) struct Head {
    pub kind: u8,
    salt: u32,
    /// Where the payload lies in the segment.
    pub body: Range<u64>,
    checksum: u32,
}

impl Head {
    /// False if the payload is not sound.
    pub(crate) fn read_payload(&self, file: &mut Source<impl Borrow<File>>, payload: &mut Vec<u8>) -> io::Result<bool> {
        payload.resize((self.body.end - self.body.start) as usize, 0);
        Ok(file.read(payload, self.body.start)? && crc32fast::hash(payload) == self.checksum)
    }

    /// Reads up to `count` bytes from the payload's start. Nothing vouches for them.
    pub(crate) fn peek(&self, file: &mut Source<File>, count: u64, start: &mut Vec<u8>) -> io::Result<bool> {
        start.resize(count.min(self.body.end - self.body.start) as usize, 0);
        file.read(start, self.body.start)
    }
}

/// As [`read_entry`], without the payload.
pub(crate) fn read_head(
    file: &mut Source<impl Borrow<File>>,
    at: Location,
    end: u64,
    salt: Option<u32>,
) -> io::Result<Option<Head>> {
    let (mut head, body) = ([0; ENTRY_HEAD_BYTES], at.offset + ENTRY_HEAD_BYTES as u64);
    if body > end || !file.read(&mut head, at.offset)? || head[..3] != MARKER {
        return Ok(None);
    }
    let (length, found) = (word(&head, 4) as usize, word(&head, 12) ^ head_checksum(&head, at));
    if salt.is_some_and(|salt| salt != found) || length > MAX_PAYLOAD || body + length as u64 > end {
        return Ok(None);
    }
    Ok(Some(Head { kind: head[3], salt: found, body: body..body + length as u64, checksum: word(&head, 8) }))
}

/// Fills `bytes`. False if the file is too short, or the medium cannot deliver them: both count as damage.
pub(crate) fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(bytes, offset) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof || error.raw_os_error() == Some(libc::EIO) => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}

fn long(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}
