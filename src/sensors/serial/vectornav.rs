//! VectorNav's binary output: masks say which fields follow, and so how long the frame is.

use super::framing::{Front, checked};
use super::reading::{Reading, Stamp};
use crate::bytes::field;

const COMMON: usize = 0;
const TIME: usize = 1;
const IMU: usize = 2;
/// Bytes in each field of each group. The GNSS and INS groups are not listed, so a frame with them is noise.
const FIELD_SIZES: [&[u8]; 5] = [
    &[8, 8, 8, 12, 16, 12, 24, 12, 12, 24, 20, 28, 2, 4, 8],
    &[8, 8, 8, 2, 8, 8, 8, 4, 4, 1],
    &[2, 12, 12, 12, 4, 4, 16, 12, 12, 12, 12, 2, 40],
    &[],
    &[2, 12, 16, 36, 12, 12, 12, 12, 12, 12, 28, 24, 12],
];
const KNOWN_GROUPS: u8 = 0b10111;

/// The group and bit of each field that the frame's header announces, in the order sent.
fn fields(frame: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let groups = (0..FIELD_SIZES.len()).filter(|group| frame[1] >> group & 1 == 1);
    groups.zip(frame[2..].chunks_exact(2)).flat_map(|(group, mask)| {
        let mask = u16::from_le_bytes([mask[0], mask[1]]);
        (0..16).filter(move |bit| mask >> bit & 1 == 1).map(move |bit| (group, bit))
    })
}

fn header_length(groups: u8) -> usize {
    2 + 2 * groups.count_ones() as usize
}

pub(super) fn judge(bytes: &[u8]) -> Front {
    let header = match *bytes {
        [0xFA] => return Front::Incomplete,
        [0xFA, groups, ..] if groups != 0 && groups & !KNOWN_GROUPS == 0 => header_length(groups),
        _ => return Front::Noise(1),
    };
    if bytes.len() < header {
        return Front::Incomplete;
    }
    let sizes = fields(bytes).map(|(group, bit)| FIELD_SIZES[group].get(bit).map(|&size| usize::from(size)));
    match sizes.sum::<Option<usize>>() {
        Some(payload) => checked(bytes, header + payload + 2, |frame| crc(&frame[1..]) == 0),
        None => Front::Noise(1),
    }
}

/// CRC-16/XMODEM.
pub(super) fn crc(bytes: &[u8]) -> u16 {
    bytes.iter().fold(0, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| crc << 1 ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 })
    })
}

/// The bytes from one field on, in a frame that `judge` has passed.
pub(super) fn find(frame: &[u8], group: usize, bit: usize) -> Option<&[u8]> {
    let mut offset = header_length(frame[1]);
    for present in fields(frame) {
        if present == (group, bit) {
            return frame.get(offset..);
        }
        offset += usize::from(FIELD_SIZES[present.0][present.1]);
    }
    None
}

#[derive(Default)]
pub(super) struct Parser {
    samples: u64,
}

impl Parser {
    pub fn read(&mut self, frame: &[u8]) -> Option<Reading> {
        let vector = |(group, bit, skip): (usize, usize, usize)| {
            let data: [u8; 12] = field(find(frame, group, bit)?, skip)?;
            Some([0, 4, 8].map(|i| f64::from(f32::from_le_bytes([data[i], data[i + 1], data[i + 2], data[i + 3]]))))
        };
        // Uncompensated values come first: the device's own filter moves the bias that the mapper estimates.
        let accel = [(IMU, 2, 0), (COMMON, 9, 0), (IMU, 9, 0), (COMMON, 8, 0)].into_iter().find_map(vector)?;
        let gyro = [(IMU, 3, 0), (COMMON, 9, 12), (IMU, 10, 0), (COMMON, 5, 0)].into_iter().find_map(vector)?;
        self.samples += 1;
        let stamp = match [COMMON, TIME].into_iter().find_map(|group| field(find(frame, group, 0)?, 0)) {
            Some(nanos) => Stamp::Seconds(u64::from_le_bytes(nanos) as f64 * 1e-9),
            None => Stamp::Ticks(self.samples as f64),
        };
        Some(Reading { stamp, gyro, accel })
    }
}
