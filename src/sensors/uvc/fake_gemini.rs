//! A made-up Gemini 330's extension unit, for the tests and the fuzzer.

use super::firmware::{ExtensionUnit, GET_CUR, SET_CUR};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;

pub(super) struct FakeGemini {
    pub list: Vec<u8>,
    pub properties: RefCell<BTreeMap<u32, u32>>,
    /// It takes new values for its properties, and keeps the old ones.
    pub is_stuck: bool,
    /// It says that it is busy to so many requests.
    pub busy: Cell<u32>,
    pub request: RefCell<Vec<u8>>,
}

/// A record of the calibration list, in which both imagers have this size.
pub(super) fn record(size: [u16; 2], depth: [f32; 4], colour: [f32; 4]) -> Vec<u8> {
    let floats = |values: &[f32]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let size = size.map(u16::to_le_bytes).concat();
    let distortion = [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.001, 0.002];
    let extrinsics = [0.9998, -0.02, 0.0, 0.02, 0.9998, 0.0, 0.0, 0.0, 1.0, -13.5, 0.2, -1.9];
    [floats(&depth), size.clone(), floats(&colour), size, vec![0; 32], floats(&distortion), floats(&extrinsics)]
        .concat()
}

/// It sends disparity at first, and its list is longer than one read.
impl Default for FakeGemini {
    fn default() -> Self {
        let others = record([640, 480], [400.0, 400.0, 320.0, 240.0], [450.0, 450.0, 320.0, 240.0]).repeat(5);
        let full = record([1280, 800], [621.0, 621.0, 642.0, 402.0], [690.0, 690.0, 640.0, 400.0]);
        let usual = record([848, 480], [411.0, 412.0, 424.5, 239.0], [460.0, 461.0, 420.0, 243.0]);
        let properties = RefCell::new([(85, 0), (176, 0.5f32.to_bits()), (182, 2)].into());
        Self {
            list: [others, full, usual].concat(),
            properties,
            is_stuck: false,
            busy: Cell::new(0),
            request: RefCell::default(),
        }
    }
}

impl ExtensionUnit for FakeGemini {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        if query == SET_CUR {
            assert!((selector, data.len()) == (2, 64) && data.starts_with(b"GM"));
            *self.request.borrow_mut() = data.to_vec();
            return Ok(());
        }
        let request = self.request.take();
        let body: Vec<u32> = request[8..][..2 * usize::from(request[2])]
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from_le_bytes(word))
            .collect();
        assert_eq!((query, selector, data.len()), if request[4] == 30 { (GET_CUR, 3, 1024) } else { (GET_CUR, 2, 64) });
        let is_busy = self.busy.replace(self.busy.get().saturating_sub(1)) > 0;
        let reply = match (request[4], &body[..]) {
            _ if is_busy => Vec::new(),
            (1, &[property]) => [self.properties.borrow()[&property], 0, 0, 0, 0].map(u32::to_le_bytes).concat(),
            (2, &[property @ (85 | 182), value]) => {
                self.properties.borrow_mut().extend((!self.is_stuck).then_some((property, value)));
                Vec::new()
            }
            (29, [4027]) => [&[0, 0], &(self.list.len() as u32).to_le_bytes()[..]].concat(),
            (30, &[4027, offset, length @ ..=768]) => self.list[offset as usize..][..length as usize].to_vec(),
            (31, [4027]) => Vec::new(),
            other => panic!("{other:?} must not be sent"),
        };
        let (words, code) = (1 + reply.len() as u16 / 2, if is_busy { 3u16 } else { 0 });
        let reply = [b"RB", &words.to_le_bytes()[..], &request[4..8], &code.to_le_bytes(), &reply].concat();
        data[..reply.len()].copy_from_slice(&reply);
        Ok(())
    }
}
