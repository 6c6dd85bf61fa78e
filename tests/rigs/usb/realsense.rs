//! The extension unit of a RealSense D400.

use crate::flight::{BASELINE, DEPTH_UNIT_MICROMETRES, FOCAL, HEIGHT, WIDTH};
use crate::video::{GET_CUR, GET_LEN, SET_CUR};

#[derive(Default)]
pub struct RealSense {
    /// Its firmware is 5.16.
    pub is_new: bool,
    pub must_restart: bool,
    request: Vec<u8>,
    projector: u8,
}

impl RealSense {
    pub fn control(&mut self, selector: u16, request: u8, data: &[u8]) -> Option<Vec<u8>> {
        match (selector, request) {
            (1, SET_CUR) if data[4] == 0x20 => self.must_restart = true,
            (1, SET_CUR) => self.request = data.into(),
            (1, GET_CUR) => return Some(self.monitor()),
            (2, SET_CUR) => self.projector = data[0],
            (2, GET_CUR) => return Some(vec![self.projector]),
            // The depth's manual exposure, whatever the automatic one is.
            (3, GET_CUR) => return Some(8500u32.to_le_bytes().into()),
            (1..=3, GET_LEN) => return Some([1024u16, 1, 4][usize::from(selector - 1)].to_le_bytes().into()),
            _ => return None,
        }
        Some(Vec::new())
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
            (0x10, _) => {
                let mut description = vec![0; 276];
                description[12..16].copy_from_slice(&[0, 0, if self.is_new { 16 } else { 13 }, 5]);
                description[48..54].copy_from_slice(&[0x01, 0x23, 0x45, 0x67, 0x89, 0x00]);
                (description[124], description[166]) = (0xFA, 2);
                (0x10, description)
            }
            (0x7E | 0x4F, _) => (-1i32, Vec::new()),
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
