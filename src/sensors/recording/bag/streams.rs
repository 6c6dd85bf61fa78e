//! Gives each chosen topic as a stream of its own, in bounded memory, however the bag interleaves them.
//!
//! One cursor feeds a queue for each topic. A topic that runs so far ahead that its queue fills is let go, and goes
//! on with a cursor of its own. That costs another pass over the file, which a bag from a recorder rarely needs.

use super::container::{Cursor, Files, Message};
use crate::error::Result;
use crate::geometry::Time;
use std::collections::VecDeque;
use std::sync::Arc;

/// Bytes queued for a topic: half a second of 848x480 colour, which covers the IMU's lead. Tests use less.
const MAX_QUEUED: usize = if cfg!(test) { 256 << 10 } else { 20 << 20 };
/// What a queued message costs besides its data.
const OVERHEAD: usize = 64;
/// Messages among which the earliest stamp goes first.
const REORDER: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Role {
    Depth,
    Colour,
    Gyro,
    Accel,
}

/// A message with its header's stamp, if that is readable.
pub(super) type Stamped = (Result<Time>, Message);

#[derive(Default)]
struct Stream {
    name: Option<String>,
    queue: VecDeque<Message>,
    bytes: usize,
    /// Messages that the shared cursor has given it.
    received: u64,
    let_go: bool,
    own: Option<Cursor>,
    sorting: Vec<Stamped>,
    latest: Option<Time>,
    /// How often the oldest of `sorting` has been overtaken.
    overtaken: usize,
}

pub(super) struct Streams {
    files: Arc<Files>,
    shared: Cursor,
    streams: [Stream; 4],
}

impl Streams {
    /// `names` are in the order of [`Role`].
    pub(super) fn new(files: &Arc<Files>, names: [Option<&str>; 4]) -> Self {
        let streams = names.map(|name| Stream { name: name.map(str::to_owned), ..Stream::default() });
        Self { files: files.clone(), shared: Cursor::resumed(files), streams }
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.streams[role as usize].name.is_some()
    }

    /// The topic's next message. Neighbours that arrived in the wrong order are put right, a stamp far in the future
    /// is an error, and a clock's step backwards is left as it is.
    pub(super) fn next(&mut self, role: Role) -> Result<Option<Stamped>> {
        while self.streams[role as usize].sorting.len() < REORDER
            && let Some(message) = self.next_in_file(role as usize)?
        {
            self.streams[role as usize].sorting.push((message.header().map(|(stamp, _)| stamp), message));
        }
        let stream = &mut self.streams[role as usize];
        let rising = |(stamp, _): &Stamped| stamp.clone().ok().filter(|&stamp| Some(stamp) > stream.latest);
        let Some(oldest) = stream.sorting.first() else { return Ok(None) };
        if stream.overtaken > 2 * REORDER {
            let (stamp, message) = stream.sorting.remove(0);
            stream.overtaken = 0;
            let fault = |stamp| Err(crate::error::Error::new(format!("is at {stamp} s, ahead of those after it")));
            return Ok(Some((stamp.and_then(fault), message)));
        }
        let stamps = stream.sorting.iter().enumerate().filter_map(|(i, message)| Some((rising(message)?, i)));
        let index = rising(oldest).and(stamps.min()).map_or(0, |(_, index)| index);
        let next = stream.sorting.remove(index);
        stream.overtaken = if index == 0 { 0 } else { stream.overtaken + 1 };
        stream.latest = next.0.clone().ok().or(stream.latest);
        Ok(Some(next))
    }

    fn next_in_file(&mut self, role: usize) -> Result<Option<Message>> {
        loop {
            let stream = &mut self.streams[role];
            let Some(name) = &stream.name else { return Ok(None) };
            if let Some(message) = stream.queue.pop_front() {
                stream.bytes -= message.data.len() + OVERHEAD;
                return Ok(Some(message));
            }
            if stream.let_go {
                let cursor = stream.own.get_or_insert_with(|| Cursor::resumed(&self.files));
                let to_pass = std::cell::Cell::new(std::mem::take(&mut stream.received));
                return cursor
                    .next(&|topic| topic.name == *name && to_pass.replace(to_pass.get().saturating_sub(1)) == 0);
            }
            let is_for = |stream: &Stream, name: &str| !stream.let_go && stream.name.as_deref() == Some(name);
            let Some(message) = self.shared.next(&|topic| self.streams.iter().any(|s| is_for(s, &topic.name)))? else {
                return Ok(None);
            };
            if let Some((index, stream)) =
                self.streams.iter_mut().enumerate().find(|(_, s)| is_for(s, &message.topic.name))
            {
                stream.bytes += message.data.len() + OVERHEAD;
                stream.received += 1;
                stream.queue.push_back(message);
                stream.let_go = stream.bytes > MAX_QUEUED && index != role;
            }
        }
    }
}
