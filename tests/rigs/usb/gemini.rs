//! The extension unit of an Orbbec Gemini 335.

use crate::flight::{BASELINE, DEPTH_UNIT_MICROMETRES, FOCAL, HEIGHT, WIDTH};
use crate::video::{GET_CUR, GET_LEN, SET_CUR};

const LENGTHS: [u16; 3] = [512, 64, 1024];

#[derive(Default)]
pub struct Gemini {
    /// Until it is told otherwise, it sends disparity.
    pub sends_depth: bool,
    laser: u32,
    request: Vec<u8>,
}

/// Six calibrations of another shape, and then one for twice the size that is sent.
fn calibrations() -> Vec<u8> {
    let record = |width: usize, height: usize, intrinsics: [f32; 4]| {
        let imager =
            [intrinsics.map(f32::to_le_bytes).concat(), ((height << 16 | width) as u32).to_le_bytes().into()].concat();
        let extrinsics = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, BASELINE * 1e3, 0.0, 0.0];
        [imager.repeat(2), vec![0; 64], extrinsics.map(f32::to_le_bytes).concat()].concat()
    };
    let double = [2.0 * FOCAL, 2.0 * FOCAL, WIDTH as f32 - 1.0, HEIGHT as f32 - 1.0];
    [record(1280, 800, [620.0, 620.0, 640.0, 400.0]).repeat(6), record(2 * WIDTH, 2 * HEIGHT, double)].concat()
}

impl Gemini {
    pub fn control(&mut self, selector: u16, request: u8, data: &[u8]) -> Option<Vec<u8>> {
        let length = *LENGTHS.get(usize::from(selector).checked_sub(1)?)?;
        match (selector, request) {
            (2, SET_CUR) => self.request = data.into(),
            (2 | 3, GET_CUR) => {
                let data = self.answer();
                let mut reply =
                    [b"RB", &(1 + data.len() as u16 / 2).to_le_bytes(), &self.request[4..8], &[0, 0], &data].concat();
                assert!(reply.len() <= length.into(), "the reply was asked for on too short a selector");
                reply.resize(length.into(), 0);
                return Some(reply);
            }
            (_, GET_LEN) => return Some(length.to_le_bytes().into()),
            _ => return None,
        }
        Some(Vec::new())
    }

    fn answer(&mut self) -> Vec<u8> {
        assert!(self.request.starts_with(b"GM"), "the Gemini was sent another camera's command");
        let [property, first, second] = [2, 3, 4].map(|word| u32::from_le_bytes(self.request.as_chunks().0[word]));
        let value = |current: u32| [current, 0, 0, 0, 0].map(u32::to_le_bytes).concat();
        match (self.request[4], property) {
            (1, 85) => return value(self.sends_depth.into()),
            (1, 176) => return value((DEPTH_UNIT_MICROMETRES as f32 / 1e3).to_bits()),
            (1, 182) => return value(self.laser),
            (2, 85) => self.sends_depth = first == 1,
            (2, 182) => self.laser = first,
            (29, 4027) => return [&[0, 0], &(calibrations().len() as u32).to_le_bytes()[..]].concat(),
            (30, 4027) => return calibrations()[first as usize..][..second as usize].into(),
            (31, 4027) => {}
            command => panic!("the Gemini was sent {command:?}, which it should not be"),
        }
        Vec::new()
    }
}
