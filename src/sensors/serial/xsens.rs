//! Xsens MTData2: big-endian frames of tagged items.

use super::framing::{Front, checked};
use super::reading::{Reading, Stamp};
use crate::bytes::field;

const MTDATA2: u8 = 0x36;
/// With every output on, in double precision, a frame stays well under this.
const LONGEST_PAYLOAD: usize = 1024;
const TICK_SECONDS: f64 = 1e-4;

pub(super) fn judge(bytes: &[u8]) -> Front {
    let length = match *bytes {
        [0xFA] | [0xFA, 0xFF] | [0xFA, 0xFF, _] | [0xFA, 0xFF, _, 0xFF] | [0xFA, 0xFF, _, 0xFF, _] => {
            return Front::Incomplete;
        }
        [0xFA, 0xFF, _, 0xFF, high, low, ..] => 7 + usize::from(u16::from_be_bytes([high, low])),
        [0xFA, 0xFF, _, length, ..] => 5 + usize::from(length),
        _ => return Front::Noise(1),
    };
    if length > LONGEST_PAYLOAD {
        return Front::Noise(1);
    }
    checked(bytes, length, |frame| frame[1..].iter().fold(0u8, |sum, &b| sum.wrapping_add(b)) == 0)
}

#[derive(Default)]
pub(super) struct Parser {
    /// The high-rate outputs come in frames of their own, so the latest acceleration waits for a turn rate.
    accel: Option<[f64; 3]>,
    /// Once the device has sent a high-rate turn rate, the ordinary one, which lags, is left out.
    high_rate: bool,
    last_tick: u32,
    ticks: i64,
    samples: u64,
}

impl Parser {
    pub fn read(&mut self, frame: &[u8]) -> Option<Reading> {
        if frame[2] != MTDATA2 {
            return None;
        }
        let mut items = &frame[if frame[3] == 0xFF { 6 } else { 4 }..frame.len() - 1];
        let (mut gyro, mut tick) = (None, None);
        while let [high, low, size, rest @ ..] = items {
            let id = u16::from_be_bytes([*high, *low]);
            let data;
            (data, items) = rest.split_at_checked(usize::from(*size))?;
            match id & 0xFFF0 {
                0x1060 => tick = field(data, 0).map(u32::from_be_bytes),
                0x4020 | 0x4040 => self.accel = vector(id, data),
                0x8020 if !self.high_rate => gyro = vector(id, data),
                0x8040 => (gyro, self.high_rate) = (vector(id, data), true),
                _ => {}
            }
        }
        let (gyro, accel) = (gyro?, self.accel?);
        self.samples += 1;
        let stamp = tick.map_or(Stamp::Ticks(self.samples as f64), |tick| {
            // The signed difference carries the count across the 32-bit wrap, which comes after five days.
            self.ticks += i64::from(tick.wrapping_sub(std::mem::replace(&mut self.last_tick, tick)) as i32);
            Stamp::Seconds(self.ticks as f64 * TICK_SECONDS)
        });
        Some(Reading { stamp, gyro, accel })
    }
}

/// Three numbers in the format that the id's low bits name.
fn vector(id: u16, data: &[u8]) -> Option<[f64; 3]> {
    let number = |i: usize| match id & 3 {
        0 => field(data, 4 * i).map(|b| f64::from(f32::from_be_bytes(b))),
        1 => field(data, 4 * i).map(|b| f64::from(i32::from_be_bytes(b)) / f64::from(1 << 20)),
        // Fixed 16.32 sends the fraction first.
        2 => field(data, 6 * i).map(|[a, b, c, d, high, low]| {
            f64::from(i16::from_be_bytes([high, low])) + f64::from(u32::from_be_bytes([a, b, c, d])) / 2f64.powi(32)
        }),
        _ => field(data, 8 * i).map(f64::from_be_bytes),
    };
    Some([number(0)?, number(1)?, number(2)?])
}
