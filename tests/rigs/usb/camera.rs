//! A camera laid out like a RealSense D435: depth and infrared behind interface 0, with the extension unit, and
//! colour behind interface 3. It now and then damages a frame, as a loose cable does.

use crate::bus::{Device, Endpoint, Setup, bulk_endpoint, descriptor};
use crate::flight::{BASELINE, FOCAL, FRAME_BYTES, HEIGHT, RATE, WIDTH};

const INTERVAL: u32 = (1e7 / RATE) as u32;
const HEADER: usize = 2;
const SET_CUR: u8 = 0x01;
const EXTENSION_UNIT: u8 = 3;
const EXTENSION_GUID: [u8; 16] = *b"\xCB\x6C\x60\xC9\x4C\x59\x25\x4D\xAF\x47\xCC\xC4\x96\x43\x59\x95";
/// Not the usual millimetre, so that a program which does not ask gets the scale wrong.
const DEPTH_UNIT_MICROMETRES: u32 = 200;
/// The interfaces that stream, each on the endpoint of its own number.
const DEPTH: u8 = 1;
const INFRARED: u8 = 2;
const COLOUR: u8 = 4;

pub struct Camera {
    frames: memmap2::Mmap,
    start: f64,
    next: usize,
    /// Each stream's frame-id bit.
    toggles: [u8; 5],
    request: Vec<u8>,
    projector: u8,
}

impl Camera {
    pub fn new(frames: memmap2::Mmap, start: f64) -> Self {
        Self { frames, start, next: 0, toggles: [0; 5], request: Vec::new(), projector: 0 }
    }

    /// The hardware monitor's reply to the last request.
    fn monitor(&self) -> Vec<u8> {
        let (width, height) = (WIDTH as f32, HEIGHT as f32);
        let (cx, cy) = ((width - 1.0) / 2.0, (height - 1.0) / 2.0);
        let (sx, sy) = (1920.0 / width, 1080.0 / height);
        let size = f32::from_bits((HEIGHT << 16 | WIDTH) as u32);
        let normalised =
            [2.0 * FOCAL / width, 0.0, 2.0 * cx / width - 1.0, 0.0, 2.0 * FOCAL / height, 2.0 * cy / height - 1.0];
        let extrinsics = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, BASELINE * 1e3, 0.0, 0.0];
        let (status, payload) = match (self.request[4], self.request[8]) {
            (0x15, 25) => (0x15, table(512, &[(256, &[FOCAL * sx, FOCAL * sy, cx * sx, cy * sy])])),
            (0x15, 32) => (0x15, table(256, &[(16, &normalised), (144, &[size]), (184, &extrinsics)])),
            (0x30, _) => (0x30, vec![1, 0, 0, 0]),
            (0x2C, 9) => (0x2C, [DEPTH_UNIT_MICROMETRES, 0, 65535, 0, 0].map(u32::to_le_bytes).concat()),
            (0x7E, _) => (-1i32, Vec::new()),
            (opcode, _) => panic!("the camera was sent command {opcode:#x}, which is not one that only reads"),
        };
        let mut reply = [&status.to_le_bytes(), &payload[..]].concat();
        reply.resize(1020, 0);
        [reply, (payload.len() as u32).to_le_bytes().into()].concat()
    }
}

fn table(length: usize, fields: &[(usize, &[f32])]) -> Vec<u8> {
    let mut table = vec![0; length];
    for (at, value) in fields.iter().flat_map(|(offset, values)| (*offset..).step_by(4).zip(*values)) {
        table[at..at + 4].copy_from_slice(&value.to_le_bytes());
    }
    let checksum = crc32fast::hash(&table[16..]);
    table[12..16].copy_from_slice(&checksum.to_le_bytes());
    table
}

/// A video function: its control interface, and a streaming interface for each (number, format).
fn function(control: u8, streams: &[(u8, &[u8; 4])]) -> Vec<u8> {
    let (word, long) = (|x: usize| (x as u16).to_le_bytes(), |x: usize| (x as u32).to_le_bytes());
    let mut units = descriptor(&[&[0x24, 2, 1], &word(0x201), &[0; 8], &[3, 0, 0, 0]]);
    let mut source = 1;
    if control == 0 {
        units.extend(descriptor(&[&[0x24, 6, EXTENSION_UNIT], &EXTENSION_GUID, &[2, 1, source, 1, 0b11, 0]]));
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

impl Device for Camera {
    fn identity(&self) -> (u16, u16, [u8; 3], &'static str) {
        (0x8086, 0x0B07, [0xEF, 2, 1], "Emulated D435")
    }

    fn interfaces(&self) -> (u8, Vec<u8>) {
        (5, [function(0, &[(DEPTH, b"Z16 "), (INFRARED, b"UYVY")]), function(3, &[(COLOUR, b"YUY2")])].concat())
    }

    fn control(&mut self, setup: Setup, data: &[u8]) -> Option<Vec<u8>> {
        let ([unit, interface], selector) = (setup.index.to_be_bytes(), setup.value >> 8);
        match (interface, unit, selector, setup.request) {
            (0, EXTENSION_UNIT, 1, SET_CUR) => self.request = data.into(),
            (0, EXTENSION_UNIT, 1, 0x81) => return Some(self.monitor()),
            (0, EXTENSION_UNIT, 2, SET_CUR) => self.projector = data[0],
            (0, EXTENSION_UNIT, 2, 0x81) => return Some(vec![self.projector]),
            (0, EXTENSION_UNIT, 1 | 2, 0x85) => return Some(if selector == 1 { vec![0, 4] } else { vec![1, 0] }),
            (0, EXTENSION_UNIT, 1 | 2, 0x86) => return Some(vec![3]),
            (DEPTH | INFRARED | COLOUR, 0, 1 | 2, SET_CUR) => {}
            (DEPTH | INFRARED | COLOUR, 0, 1 | 2, _) => {
                let sizes = [FRAME_BYTES, FRAME_BYTES + HEADER].map(|size| (size as u32).to_le_bytes());
                return Some([&[0, 0, 1, 1], &INTERVAL.to_le_bytes()[..], &[0; 10], sizes.as_flattened()].concat());
            }
            _ => return None,
        }
        Some(Vec::new())
    }

    fn produce(&mut self, endpoints: &mut [Endpoint]) -> Option<f64> {
        let now = crate::clock() - self.start;
        let index = (now * RATE) as usize;
        let both = self.frames.chunks_exact(2 * FRAME_BYTES).nth(index)?;
        // A frame that would go out late is left out, since its timestamp would be wrong.
        if index >= self.next && now - index as f64 / RATE < 0.02 {
            for (stream, pixels) in [DEPTH, COLOUR].map(usize::from).into_iter().zip(both.chunks(FRAME_BYTES)) {
                let endpoint = &mut endpoints[stream];
                if endpoint.is_read() && endpoint.transfers.is_empty() {
                    self.toggles[stream] ^= 1;
                    let (error, length) = match (index % 97, stream as u8) {
                        (30, COLOUR) => (0x40, FRAME_BYTES),
                        (70, DEPTH) => (0, FRAME_BYTES / 3),
                        _ => (0, FRAME_BYTES),
                    };
                    let header = [HEADER as u8, 0x82 | error | self.toggles[stream]];
                    endpoint.transfers.push_back([&header, &pixels[..length]].concat());
                }
            }
        }
        self.next = index + 1;
        Some(self.next as f64 / RATE - now)
    }
}
