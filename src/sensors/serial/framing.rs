//! Cuts a byte stream into a protocol's frames, and finds the next frame after noise.

/// Longer than any frame that a protocol here accepts, so a full buffer always holds a verdict.
const CAPACITY: usize = 2048;

/// What stands at the front of the stream.
#[derive(Debug, PartialEq)]
pub enum Front {
    /// Perhaps the start of a frame.
    Incomplete,
    /// This many bytes that belong to no frame.
    Noise(usize),
    /// A frame of this length, with a good checksum.
    Frame(usize),
}

/// The bytes received that are not yet known to be a frame or noise.
#[derive(Default)]
pub struct Framer {
    pending: heapless::Vec<u8, CAPACITY>,
}

impl Framer {
    /// Takes more bytes, and hands each frame that `judge` finds to `frame`.
    pub fn feed(&mut self, mut bytes: &[u8], judge: impl Fn(&[u8]) -> Front, mut frame: impl FnMut(&[u8])) {
        while !bytes.is_empty() {
            let (taken, rest) = bytes.split_at(bytes.len().min(CAPACITY - self.pending.len()));
            self.pending.extend(taken.iter().copied());
            bytes = rest;
            let mut start = 0;
            while start < self.pending.len() {
                let front = &self.pending[start..];
                match judge(front) {
                    Front::Frame(length) => {
                        frame(&front[..length]);
                        start += length;
                    }
                    Front::Noise(length) => start += length,
                    Front::Incomplete if front.len() == CAPACITY => start = 1,
                    Front::Incomplete => break,
                }
            }
            self.pending.copy_within(start.., 0);
            self.pending.truncate(self.pending.len() - start);
        }
    }
}

/// The verdict on a frame whose header has given its `length`.
pub(super) fn checked(bytes: &[u8], length: usize, valid: impl FnOnce(&[u8]) -> bool) -> Front {
    match bytes.get(..length) {
        None => Front::Incomplete,
        Some(frame) if valid(frame) => Front::Frame(length),
        Some(_) => Front::Noise(1),
    }
}
