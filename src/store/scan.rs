//! Walks the log, and tells a torn tail from damage.
//!
//! Unsynced writes may be cut, lost or reordered by a power cut, so sound entries may follow a gap. A gap is damage
//! only if the log proves that it was once on the disk: by a later mark, or by a later segment.

use super::folder::{self, LOG};
use super::segment::{self, BadHeader, ENTRY_HEAD_BYTES, FORMAT, HEADER_BYTES, Header, Kind, Location, MARKER, Source};
use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};

/// One disk page: an unreadable one is stepped over without losing its neighbours.
const SEARCH_BYTES: u64 = 4096;
/// The start of a keyframe's features or view that holds its number and its time.
const LABEL_BYTES: u64 = 16;

/// Synced bytes that are no longer what was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Damage {
    Missing(Range<u32>),
    Header(u32),
    Foreign(u32),
    Bytes(u32, Range<u64>),
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |number: u32| format!("{LOG}/{}", folder::segment_name(number));
        match self {
            Self::Missing(run) if run.len() == 1 => write!(f, "{} is missing", name(run.start)),
            Self::Missing(run) => write!(f, "{} to {} are missing", name(run.start), name(run.end - 1)),
            Self::Header(number) => write!(f, "the header of {} is damaged", name(*number)),
            Self::Foreign(number) => write!(f, "{} belongs to another map", name(*number)),
            Self::Bytes(number, run) => {
                write!(f, "bytes {} to {} of {} are damaged or missing", run.start, run.end, name(*number))
            }
        }
    }
}

/// The bytes of one segment that a walk covers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub number: u32,
    pub end: u64,
    /// Whether all of them are known to have been synced.
    closed: bool,
    /// None if the header is lost.
    salt: Option<u32>,
}

/// The log's files at one instant.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub log: PathBuf,
    /// None if no segment has a sound header.
    pub identity: Option<u64>,
    /// The highest in any sound header.
    pub format: Option<u32>,
    pub extents: Vec<Extent>,
    pub damage: Vec<Damage>,
    /// The size of all segment files.
    pub bytes: u64,
}

impl Layout {
    pub(crate) fn empty(log: PathBuf) -> Self {
        Self { log, identity: None, format: None, extents: Vec::new(), damage: Vec::new(), bytes: 0 }
    }

    /// Reads the headers. Lengths are fixed here, so that a running writer cannot confuse the walk.
    pub(crate) fn read(map: &Path) -> Result<Self> {
        let mut layout = Self::empty(map.join(LOG));
        let mut expected = 0;
        for number in folder::require_map(map)? {
            let path = folder::segment_path(&layout.log, number);
            let (header, length) = read_header(&path).context(|| path.display())?;
            let header = match header {
                Err(BadHeader::Newer(format)) => bail!(
                    NewerMap: "{}: the map has format {format}, newer than this voxroam's format {FORMAT}. \
                     It was left untouched: upgrade voxroam to use it",
                    map.display()
                ),
                other => other.ok().filter(|header| header.number == number),
            };
            if number != expected {
                layout.damage.push(Damage::Missing(expected..number));
            }
            expected = number.saturating_add(1);
            layout.bytes += length;
            match header {
                Some(header) if *layout.identity.get_or_insert(header.identity) != header.identity => {
                    layout.damage.push(Damage::Foreign(number));
                    continue;
                }
                Some(header) => {
                    layout.format = layout.format.max(Some(header.format));
                    if let Some(previous) = layout.extents.last_mut().filter(|e| e.number + 1 == number) {
                        previous.end = header.previous_length;
                        previous.closed = true;
                    }
                }
                None => layout.damage.push(Damage::Header(number)),
            }
            let salt = header.map(|header| segment::salt(header.identity));
            layout.extents.push(Extent { number, end: length, closed: false, salt });
        }
        Ok(layout)
    }
}

fn read_header(path: &Path) -> io::Result<(std::result::Result<Header, BadHeader>, u64)> {
    let (file, mut bytes) = (File::open(path)?, [0; HEADER_BYTES]);
    let whole = segment::read_at(&file, &mut bytes, 0)?;
    Ok((if whole { Header::decode(&bytes) } else { Err(BadHeader::Damaged) }, file.metadata()?.len()))
}

/// Yields the sound entries in order, leaving out marks and torn tails.
pub(crate) struct Walk {
    /// Gains the damage that is found, and has torn tails cut from its extents.
    pub layout: Layout,
    /// The payload of the entry that was last returned.
    pub payload: Vec<u8>,
    pub torn_bytes: u64,
    /// Whether every entry but a record is stepped over by its head alone.
    only_records: bool,
    /// In the segments before this one, the payload of features or of a view is only its start, and is not verified.
    skims_before: u32,
    /// Nothing before this is read.
    start: Location,
    extents: VecDeque<(usize, Extent)>,
    current: Option<(usize, Cursor)>,
}

impl Walk {
    pub(crate) fn new(layout: Layout) -> Self {
        let extents = layout.extents.iter().copied().enumerate().collect();
        Self {
            layout,
            payload: Vec::new(),
            torn_bytes: 0,
            only_records: false,
            skims_before: 0,
            start: Location::default(),
            extents,
            current: None,
        }
    }

    /// For a layout that an earlier walk has verified. Images and features, most of the log, are not read again.
    pub(crate) fn of_records(layout: Layout) -> Self {
        Self { only_records: true, ..Self::new(layout) }
    }

    /// Skims the features and views of all but the newest segments, which hold at least `verified` bytes.
    /// Those take in any torn tail, since only the last segment can have one.
    pub(crate) fn skimming(layout: Layout, verified: u64) -> Self {
        let mut newer = 0;
        let first = layout.extents.iter().rfind(|extent| {
            newer += extent.end;
            newer >= verified
        });
        Self { skims_before: first.map_or(0, |extent| extent.number), ..Self::new(layout) }
    }

    /// Goes on where an earlier walk has ended. It is damage if the log has been cut back to before that.
    pub(crate) fn starting_at(mut layout: Layout, start: Location) -> Self {
        layout.extents.retain(|extent| extent.number >= start.segment);
        let end = layout.extents.first().filter(|first| first.number == start.segment).map_or(0, |first| first.end);
        layout.damage.extend((end < start.offset).then_some(Damage::Bytes(start.segment, end..start.offset)));
        Self { start, ..Self::new(layout) }
    }

    pub(crate) fn skims(&self, at: Location) -> bool {
        at.segment < self.skims_before
    }

    pub(crate) fn next(&mut self) -> Result<Option<(Kind, Location)>> {
        loop {
            let found = self.step().context(|| self.layout.log.display().to_string())?;
            let Some((byte, at)) = found else { return Ok(None) };
            match Kind::from_byte(byte) {
                Some(Kind::Mark) => {}
                Some(kind) => return Ok(Some((kind, at))),
                None => return Err(self.unknown(at)),
            }
        }
    }

    /// The error for an entry that is sound, yet not understood.
    pub(crate) fn unknown(&self, at: Location) -> Error {
        Error::of(
            ErrorKind::NewerMap,
            format!(
                "{}: the entry at byte {} was written by a newer voxroam. The map was left untouched: upgrade to use it",
                folder::segment_path(&self.layout.log, at.segment).display(),
                at.offset
            ),
        )
    }

    fn step(&mut self) -> io::Result<Option<(u8, Location)>> {
        loop {
            let Some((index, cursor)) = &mut self.current else {
                let Some((index, extent)) = self.extents.pop_front() else { return Ok(None) };
                let mut cursor = Cursor::open(&self.layout, extent, &mut self.payload)?;
                cursor.offset = cursor.at(cursor.offset).max(self.start).offset;
                self.current = Some((index, cursor));
                continue;
            };
            let (at, end) = (cursor.at(cursor.offset), cursor.extent.end);
            if at.offset >= end {
                self.current = None;
            } else if let Some(head) = segment::read_head(&mut cursor.source, at, cursor.length, cursor.extent.salt)?
                && let is_wanted = (!self.only_records || head.kind == Kind::Record as u8)
                && match Kind::from_byte(head.kind) {
                    _ if !is_wanted => true,
                    Some(Kind::Features | Kind::View) if at.segment < self.skims_before => {
                        head.peek(&mut cursor.source, LABEL_BYTES, &mut self.payload)?
                    }
                    _ => head.read_payload(&mut cursor.source, &mut self.payload)?,
                }
            {
                cursor.offset = head.body.end;
                if is_wanted {
                    return Ok(Some((head.kind, at)));
                }
            } else if cursor.extent.closed || cursor.was_synced(at.offset, &mut self.payload)? {
                cursor.offset = cursor.find(at.offset + 1, &mut self.payload)?.map_or(end, |(offset, ..)| offset);
                self.layout.damage.push(Damage::Bytes(at.segment, at.offset..cursor.offset));
            } else {
                self.torn_bytes += end - at.offset;
                self.layout.extents[*index].end = at.offset;
                self.current = None;
            }
        }
    }
}

/// A place in one open segment.
struct Cursor {
    source: Source<File>,
    length: u64,
    extent: Extent,
    offset: u64,
    /// The most that any mark seen so far vouches for.
    synced: u64,
}

impl Cursor {
    fn open(layout: &Layout, extent: Extent, payload: &mut Vec<u8>) -> io::Result<Self> {
        let file = File::open(folder::segment_path(&layout.log, extent.number))?;
        let length = file.metadata()?.len().min(extent.end);
        let mut cursor =
            Self { source: Source::new(file, length), length, extent, offset: HEADER_BYTES as u64, synced: 0 };
        cursor.extent.salt = extent.salt.or(layout.identity.map(segment::salt));
        // With every header lost, the salt is the one on which two entries in a row agree.
        let (mut offset, mut last) = (0, None);
        while cursor.extent.salt.is_none()
            && let Some((found, _, salt)) = cursor.find(offset, payload)?
        {
            cursor.extent.salt = last.filter(|&last| last == salt);
            offset = found + 1;
            last = Some(salt);
        }
        Ok(cursor)
    }

    fn at(&self, offset: u64) -> Location {
        Location { segment: self.extent.number, offset }
    }

    fn read(&self, offset: u64, payload: &mut Vec<u8>) -> io::Result<Option<(u8, u32)>> {
        segment::read_entry(&self.source.file, self.at(offset), self.length, self.extent.salt, payload)
    }

    /// The offset, kind and salt of the first sound entry at or after `from`.
    fn find(&self, mut from: u64, payload: &mut Vec<u8>) -> io::Result<Option<(u64, u8, u32)>> {
        let mut page = [0; SEARCH_BYTES as usize];
        while from < self.length {
            let until = (from + 1).next_multiple_of(SEARCH_BYTES).min(self.length);
            let page = &mut page[..(until - from) as usize];
            if segment::read_at(&self.source.file, page, from)? {
                for (offset, _) in (from..).zip(page.iter()).filter(|(_, byte)| **byte == MARKER[0]) {
                    if let Some((kind, salt)) = self.read(offset, payload)? {
                        return Ok(Some((offset, kind, salt)));
                    }
                }
            }
            from = until;
        }
        Ok(None)
    }

    fn was_synced(&mut self, gap: u64, payload: &mut Vec<u8>) -> io::Result<bool> {
        let mut from = gap;
        while self.synced <= gap
            && let Some((offset, kind, _)) = self.find(from, payload)?
        {
            if let (Some(Kind::Mark), Ok(length)) = (Kind::from_byte(kind), payload[..].try_into()) {
                self.synced = u64::from_le_bytes(length);
            }
            from = offset + (ENTRY_HEAD_BYTES + payload.len()) as u64;
        }
        Ok(self.synced > gap)
    }
}
