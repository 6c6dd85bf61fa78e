//! A made-up RealSense extension unit, for the tests and the fuzzer.

use super::realsense::{ExtensionUnit, GET_CUR, SET_CUR};
use std::cell::{Cell, RefCell};
use std::io;

/// Answers as a D400 does, and fails the test on any command that is not one of the reading ones.
pub(super) struct FakeUnit {
    pub depth_table: Vec<u8>,
    pub colour_table: Vec<u8>,
    pub depth_unit: Option<u32>,
    pub projector: Cell<u8>,
    pub projector_stuck: bool,
    pub busy: Cell<u32>,
    pub request: RefCell<Vec<u8>>,
}

pub(super) fn table(length: usize, fields: &[(usize, &[f32])]) -> Vec<u8> {
    let mut table = vec![0; length];
    for &(offset, values) in fields {
        table.splice(offset..offset + 4 * values.len(), values.iter().flat_map(|x| x.to_le_bytes()));
    }
    let checksum = crc32fast::hash(&table[16..]);
    table[12..16].copy_from_slice(&checksum.to_le_bytes());
    table
}

pub(super) fn colour_table(rotation: [f32; 9], millimetres: [f32; 3]) -> Vec<u8> {
    let normalised = [1.44, 0.0, 0.01, 0.0, 2.56, -0.02];
    table(256, &[(16, &normalised), (52, &[0.1, 0.0, 0.0, 0.0, 0.0]), (184, &rotation), (220, &millimetres)])
}

pub(super) const TURNED: [f32; 9] = [0.9998, -0.02, 0.0, 0.02, 0.9998, 0.0, 0.0, 0.0, 1.0];

impl Default for FakeUnit {
    fn default() -> Self {
        Self {
            depth_table: table(512, &[(256, &[960.0, 960.0, 950.0, 545.0]), (304, &[424.0, 424.5, 420.0, 241.0])]),
            colour_table: colour_table(TURNED, [15.0, 0.0, 0.0]),
            depth_unit: None,
            projector: Cell::new(2),
            projector_stuck: false,
            busy: Cell::new(0),
            request: RefCell::default(),
        }
    }
}

impl ExtensionUnit for FakeUnit {
    fn query(&self, unit: u8, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        if self.busy.replace(self.busy.get().saturating_sub(1)) > 0 {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        match (unit, selector, query, data.len()) {
            (3, 2, SET_CUR, 1) => self.projector.set(if self.projector_stuck { 1 } else { data[0] }),
            (3, 2, GET_CUR, 1) => data[0] = self.projector.get(),
            (3, 1, SET_CUR, 1024) => *self.request.borrow_mut() = data.to_vec(),
            (3, 1, GET_CUR, 1024) => {
                let request = self.request.take();
                assert!(request[..4] == [0x14, 0, 0xAB, 0xCD] && request[9..].iter().all(|&byte| byte == 0));
                let (status, payload) = match (request[4], request[8]) {
                    (0x15, 25) => (0x15, self.depth_table.clone()),
                    (0x15, 32) => (0x15, self.colour_table.clone()),
                    (0x7E, 0) => (-1i32, Vec::new()),
                    (0x30, 0) => (0x30, vec![u8::from(self.depth_unit.is_some())]),
                    (0x2C, 9) => (0x2C, self.depth_unit.unwrap().to_le_bytes().to_vec()),
                    command => panic!("{command:x?} is not a reading command"),
                };
                data[..4].copy_from_slice(&status.to_le_bytes());
                data[4..4 + payload.len()].copy_from_slice(&payload);
                data[1020..].copy_from_slice(&(payload.len() as u32).to_le_bytes());
            }
            other => panic!("unexpected control {other:?}"),
        }
        Ok(())
    }
}
