//! WitMotion's standard protocol: a cycle of eleven-byte frames, one for each quantity.

use super::framing::{Front, checked};
use super::reading::{Reading, Stamp};
use crate::GRAVITY;

const ACCELERATION: u8 = 0x51;
const TURN_RATE: u8 = 0x52;

pub(super) fn judge(bytes: &[u8]) -> Front {
    match bytes {
        [0x55] => Front::Incomplete,
        [0x55, 0x50..=0x5F, ..] => {
            checked(bytes, 11, |frame| frame[..10].iter().fold(0u8, |sum, &b| sum.wrapping_add(b)) == frame[10])
        }
        _ => Front::Noise(1),
    }
}

#[derive(Default)]
pub(super) struct Parser {
    last_kind: u8,
    /// Counts the cycles whose sample was damaged too, so that the clock sees the gap.
    cycle: u64,
    accel: Option<[f64; 3]>,
}

impl Parser {
    pub fn read(&mut self, frame: &[u8]) -> Option<Reading> {
        let kind = frame[1];
        if kind <= std::mem::replace(&mut self.last_kind, kind) {
            (self.cycle, self.accel) = (self.cycle + 1, None);
        }
        let vector = |full_scale: f64| {
            [2, 4, 6].map(|at| f64::from(i16::from_le_bytes([frame[at], frame[at + 1]])) * full_scale / 32768.0)
        };
        if kind == ACCELERATION {
            self.accel = Some(vector(16.0 * GRAVITY));
        }
        let accel = self.accel.filter(|_| kind == TURN_RATE)?;
        Some(Reading { stamp: Stamp::Ticks(self.cycle as f64), gyro: vector(2000f64.to_radians()), accel })
    }
}
