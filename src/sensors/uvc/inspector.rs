//! Tells a stream's good buffers from the damaged and the stale, and counts what is lost.

use super::event::Buffer;
use super::pairing::Side;
use voxroam_core::geometry::Time;

/// A frame that has waited this long is of no use to a robot in motion.
const STALE_SECONDS: f64 = 1.0;
/// A larger step in a stream's sequence numbers is a restart, not a loss.
const LONGEST_LOSS: u32 = 10_000;

/// Depth frames that did not become a frame, and images that did not arrive whole.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Losses {
    /// Never delivered by the driver.
    pub lost: u64,
    /// Short, flagged as faulty, or not decodable.
    pub damaged: u64,
    /// Overtaken by a newer frame, too old, or without an image to go with it.
    pub stale: u64,
}

pub(super) struct Inspector {
    side: Side,
    last_sequence: Option<u32>,
    pub last_time: Option<Time>,
    pub last_good: Time,
}

impl Inspector {
    pub fn new(side: Side, now: Time) -> Self {
        Self { side, last_sequence: None, last_time: None, last_good: now }
    }

    pub fn accepts(&mut self, buffer: &Buffer, whole: bool, now: Time, losses: &mut Losses) -> bool {
        let is_depth = u64::from(self.side == Side::Depth);
        let skipped =
            self.last_sequence.replace(buffer.sequence).map(|last| buffer.sequence.wrapping_sub(last).wrapping_sub(1));
        losses.lost += is_depth * u64::from(skipped.filter(|&count| count < LONGEST_LOSS).unwrap_or(0));
        if buffer.flagged || !whole {
            losses.damaged += 1;
            return false;
        }
        if Some(buffer.time) <= self.last_time || now.since(buffer.time).abs() > STALE_SECONDS {
            losses.stale += is_depth;
            return false;
        }
        (self.last_time, self.last_good) = (Some(buffer.time), now);
        true
    }
}
