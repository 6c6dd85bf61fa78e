//! What any UVC camera has: its descriptors, and a colour sensor with the standard exposure controls.

use crate::bus::{bulk_endpoint, descriptor};
use crate::flight::{FRAME_BYTES, HEIGHT, RATE, WIDTH};

pub const INTERVAL: u32 = (1e7 / RATE) as u32;
pub const SET_CUR: u8 = 0x01;
pub const GET_CUR: u8 = 0x81;
pub const GET_LEN: u8 = 0x85;
pub const GET_INFO: u8 = 0x86;
const TERMINAL: u8 = 1;
const PROCESSING_UNIT: u8 = 2;
pub const EXTENSION_UNIT: u8 = 3;
const EXTENSION_GUID: [u8; 16] = *b"\xCB\x6C\x60\xC9\x4C\x59\x25\x4D\xAF\x47\xCC\xC4\x96\x43\x59\x95";
const MANUAL: u32 = 1;

/// A video function: its control interface, and a streaming interface for each (number, format).
/// The one on interface 0 has the extension unit.
pub fn function(control: u8, streams: &[(u8, &[u8; 4])], has_exposure: bool) -> Vec<u8> {
    let (word, long) = (|x: usize| (x as u16).to_le_bytes(), |x: usize| (x as u32).to_le_bytes());
    let mut units =
        descriptor(&[&[0x24, 2, TERMINAL], &word(0x201), &[0; 8], &[3, u8::from(has_exposure) * 0b1110, 0, 0]]);
    let mut source = TERMINAL;
    if has_exposure {
        units.extend(descriptor(&[&[0x24, 5, PROCESSING_UNIT, source, 0, 0, 2, 0, 0b10, 0]]));
        source = PROCESSING_UNIT;
    }
    if control == 0 {
        units.extend(descriptor(&[&[0x24, 6, EXTENSION_UNIT], &EXTENSION_GUID, &[3, 1, source, 1, 0b111, 0]]));
        source = EXTENSION_UNIT;
    }
    units.extend(
        streams.iter().flat_map(|(number, _)| descriptor(&[&[0x24, 3, 10 + number], &word(0x101), &[0, source, 0]])),
    );
    let (count, numbers) = (streams.len() as u8, streams.iter().map(|stream| stream.0).collect::<Vec<_>>());
    let mut all = [
        descriptor(&[&[11, control, 1 + count, 14, 3, 0, 0]]),
        descriptor(&[&[4, control, 0, 0, 14, 1, 0, 0]]),
        descriptor(&[
            &[0x24, 1],
            &word(0x100),
            &word(12 + streams.len() + units.len()),
            &long(1_000_000),
            &[count],
            &numbers,
        ]),
        units,
    ]
    .concat();
    for &(number, fourcc) in streams {
        let (bits, interval) = (long(FRAME_BYTES * 8 * RATE as usize), INTERVAL.to_le_bytes());
        let formats = [
            descriptor(&[&[0x24, 4, 1, 1], fourcc, b"\0\0\x10\0\x80\0\0\xAA\0\x38\x9B\x71", &[16, 1, 0, 0, 0, 0]]),
            descriptor(&[
                &[0x24, 5, 1, 0],
                &word(WIDTH),
                &word(HEIGHT),
                &bits,
                &bits,
                &long(FRAME_BYTES),
                &interval,
                &[1],
                &interval,
            ]),
        ]
        .concat();
        all.extend(descriptor(&[&[4, number, 0, 1, 14, 2, 0, 0]]));
        all.extend(descriptor(&[
            &[0x24, 1, 1],
            &word(14 + formats.len()),
            &[0x80 | number, 0, 10 + number, 0, 0, 0, 1, 0],
        ]));
        all.extend([formats, bulk_endpoint(0x80 | number)].concat());
    }
    all
}

/// A colour sensor in light that swings by a factor of 16. As on a RealSense, its automatic exposure does not show in
/// the control, and a new setting reaches the frame after the next.
pub struct Sensor {
    /// The exposure's mode, whether it may lower the rate, the exposure in 0.1 ms, and the gain.
    controls: [u32; 4],
    latched: [u32; 4],
}

impl Default for Sensor {
    fn default() -> Self {
        Self { controls: [8, 1, 166, 64], latched: [8, 1, 166, 64] }
    }
}

impl Sensor {
    pub fn control(&mut self, unit: u8, selector: u16, request: u8, data: &[u8]) -> Option<Vec<u8>> {
        // Each control's place, bytes, least value, largest value and step.
        let (index, bytes, limits) = match (unit, selector) {
            (TERMINAL, 2) => (0, 1, [1, 8, 9]),
            (TERMINAL, 3) => (1, 1, [0, 1, 1]),
            (TERMINAL, 4) => (2, 4, [1, 10_000, 1]),
            (PROCESSING_UNIT, 4) => (3, 2, [0, 128, 1]),
            _ => return None,
        };
        let value = match request {
            SET_CUR => {
                self.controls[index] = data.iter().rev().fold(0, |value, &byte| value << 8 | u32::from(byte));
                0
            }
            GET_CUR => self.controls[index],
            0x82..=0x84 => limits[usize::from(request - 0x82)],
            GET_INFO => return Some(vec![3]),
            _ => Self::default().controls[index],
        };
        Some(value.to_le_bytes()[..bytes].into())
    }

    /// Begins a frame. Returns its exposure in seconds, and the factor on its grey levels.
    pub fn expose(&mut self, seconds: f64) -> (f64, f64) {
        let [mode, _, exposure, gain] = std::mem::replace(&mut self.latched, self.controls);
        let light = (2.0 * (seconds * 0.22).sin() - 0.7).exp2();
        if mode != MANUAL {
            return (0.01 / light, 1.0);
        }
        let amount = light * f64::from(exposure) / 100.0 * ((f64::from(gain) - 64.0) / 128.0).exp2();
        (f64::from(exposure) * 1e-4, amount.powf(0.45))
    }
}
