//! Gives each chosen topic as a stream of its own, in bounded memory, however the bag interleaves them.
//!
//! One cursor feeds a queue for each topic. A topic whose next message lies so far ahead that the others' would fill
//! the queues goes on with a cursor of its own. That costs another pass over the file, and no more memory for messages.

use super::container::{Kind, Message};
use super::files::{Cursor, Files};
use super::viewer::{self, Details};
use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::Time;

/// Bytes queued for all topics together: the raw 848x480 images that the IMU's lead passes at 30 Hz. Tests use less.
pub(super) const MAX_QUEUED: usize = if cfg!(test) { 256 << 10 } else { 8 << 20 };
/// What a queued message costs besides its data.
const OVERHEAD: usize = 64;
/// Messages among which the earliest stamp goes first.
pub(super) const REORDER: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Role {
    Depth,
    Colour,
    Gyro,
    Accel,
    Odometry,
}

/// A message with its stamp, if that is readable.
pub(super) type Stamped = (Result<Time>, Message);

#[derive(Default)]
struct Stream {
    name: Option<String>,
    /// The topic whose next message has each one's true stamp, and a message that came in the place of such a one.
    stamping: Option<String>,
    put_back: Option<Message>,
    queue: VecDeque<Message>,
    /// Messages that the shared cursor has given it.
    received: u64,
    /// Once it has left the shared cursor.
    own: Option<Cursor>,
    sorting: Vec<Stamped>,
    latest: Option<Time>,
    /// How often the oldest of `sorting` has been overtaken.
    overtaken: usize,
}

impl Stream {
    fn carries(&self, topic: &str) -> bool {
        [&self.name, &self.stamping].iter().any(|name| name.as_deref() == Some(topic))
    }
}

pub(super) struct Streams {
    files: Arc<Files>,
    shared: Cursor,
    streams: [Stream; 5],
    /// Bytes in all the queues.
    queued: usize,
}

impl Streams {
    /// `names` are in the order of [`Role`].
    pub(super) fn new(files: &Arc<Files>, names: [Option<&str>; 5], details: &Details) -> Self {
        let streams = names.map(|name| Stream {
            name: name.map(str::to_owned),
            stamping: name.and_then(|name| details.stamping(name)),
            ..Stream::default()
        });
        Self { files: files.clone(), shared: Cursor::resumed(files), streams, queued: 0 }
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.streams[role as usize].name.is_some()
    }

    /// The topic's next message. Neighbours that arrived in the wrong order are put right, a stamp far in the future
    /// is an error, and a clock's step backwards is left as it is.
    pub(super) fn next(&mut self, role: Role) -> Result<Option<Stamped>> {
        while self.streams[role as usize].sorting.len() < REORDER
            && let Some(stamped) = self.next_stamped(role as usize)?
        {
            self.streams[role as usize].sorting.push(stamped);
        }
        let stream = &mut self.streams[role as usize];
        let rising = |(stamp, _): &Stamped| stamp.clone().ok().filter(|&stamp| Some(stamp) > stream.latest);
        let Some(oldest) = stream.sorting.first() else { return Ok(None) };
        if stream.overtaken > 2 * REORDER {
            let (stamp, message) = stream.sorting.remove(0);
            stream.overtaken = 0;
            let fault = |stamp| Err(Error::new(format!("is at {stamp} s, ahead of those after it")));
            return Ok(Some((stamp.and_then(fault), message)));
        }
        let stamps = stream.sorting.iter().enumerate().filter_map(|(i, message)| Some((rising(message)?, i)));
        let index = rising(oldest).and(stamps.min()).map_or(0, |(_, index)| index);
        let next = stream.sorting.remove(index);
        stream.overtaken = if index == 0 { 0 } else { stream.overtaken + 1 };
        stream.latest = next.0.clone().ok().or(stream.latest);
        Ok(Some(next))
    }

    fn next_stamped(&mut self, role: usize) -> Result<Option<Stamped>> {
        let mut next = self.streams[role].put_back.take();
        while next.as_ref().is_none_or(|message| message.topic.kind == Kind::Detail) {
            let Some(message) = self.next_in_file(role)? else { return Ok(None) };
            next = Some(message);
        }
        let stamp = match (&next, &self.streams[role].stamping) {
            (Some(message), None) => message.header().map(|(stamp, _)| stamp),
            _ => match self.next_in_file(role)? {
                Some(metadata) if metadata.topic.kind == Kind::Detail => viewer::stamp(&metadata),
                other => {
                    self.streams[role].put_back = other;
                    Err(Error::new("has no metadata, and so no time"))
                }
            },
        };
        Ok(next.map(|message| (stamp, message)))
    }

    fn next_in_file(&mut self, role: usize) -> Result<Option<Message>> {
        loop {
            let stream = &mut self.streams[role];
            if stream.name.is_none() {
                return Ok(None);
            }
            if let Some(message) = stream.queue.pop_front() {
                self.queued -= message.data.len() + OVERHEAD;
                return Ok(Some(message));
            }
            if stream.own.is_none() && self.queued > MAX_QUEUED {
                stream.own = Some(Cursor::resumed(&self.files));
            }
            if let Some(mut cursor) = stream.own.take() {
                // A new cursor first passes over what the shared one gave.
                let to_pass = Cell::new(std::mem::take(&mut stream.received));
                let is_new = || to_pass.replace(to_pass.get().saturating_sub(1)) == 0;
                let message = cursor.next(&|topic| stream.carries(&topic.name) && is_new());
                stream.own = Some(cursor);
                return message;
            }
            let is_for = |stream: &Stream, name: &str| stream.own.is_none() && stream.carries(name);
            let Some(message) = self.shared.next(&|topic| self.streams.iter().any(|s| is_for(s, &topic.name)))? else {
                return Ok(None);
            };
            if let Some(stream) = self.streams.iter_mut().find(|stream| is_for(stream, &message.topic.name)) {
                self.queued += message.data.len() + OVERHEAD;
                stream.received += 1;
                stream.queue.push_back(message);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::tests::Contents;
    use crate::recording::tests::bag_writer::{COLOUR, DEPTH, Form, realsense, write};

    #[test]
    fn an_imu_read_far_ahead_queues_no_more_than_the_limit_and_the_images_still_share_one_pass() {
        let (file, flight) = (tempfile::NamedTempFile::new().unwrap(), Contents::flight(60, 64));
        write(file.path(), Form::Mcap(""), &realsense(&flight));
        let names = [Some(DEPTH), Some(COLOUR), Some("/camera/imu"), None, None];
        let mut streams = Streams::new(&Files::new(vec![file.path().into()]), names, &Details::default());
        let mut next_stamp = |role| {
            let (stamp, _) = streams.next(role).unwrap().unwrap();
            let held: usize = streams.streams.iter().flat_map(|s| &s.queue).map(|message| message.data.len()).sum();
            assert!(held < MAX_QUEUED + 10_000, "{held} bytes");
            stamp.unwrap()
        };
        for sample in &flight.imu {
            assert_eq!(next_stamp(Role::Gyro), sample.time);
        }
        for frame in &flight.frames {
            assert_eq!([Role::Depth, Role::Colour].map(&mut next_stamp), [frame.depth_time, frame.time]);
        }
        assert_eq!(streams.streams.each_ref().map(|stream| stream.own.is_some()), [false, false, true, false, false]);
    }
}
