//! A made-up RealSense extension unit, for the tests and the fuzzer.

use super::firmware::{ExtensionUnit, GET_CUR, SET_CUR};
use std::cell::{Cell, RefCell};
use std::io;

/// Answers as a D400 does, and fails the test on any command that is not one of the reading ones.
pub(super) struct FakeUnit {
    pub depth_table: Vec<u8>,
    pub colour_table: Vec<u8>,
    pub imu_table: Option<Vec<u8>>,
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

/// Of a camera with firmware 5.16.0.1, a BMI085 and a global shutter.
pub(super) fn description() -> Vec<u8> {
    let mut bytes = vec![0; 276];
    bytes[12..16].copy_from_slice(&[1, 0, 16, 5]);
    bytes[48..54].copy_from_slice(&[0x02, 0x34, 0x22, 0x07, 0x15, 0x98]);
    (bytes[124], bytes[166]) = (0x1F, 2);
    bytes
}

/// Moves the IMU by a millimetre, scales the force by 1.02 and takes 0.1 m/s² off its y, and takes 1 °/s off x.
pub(super) fn imu_table() -> Vec<u8> {
    let scaled = |k: f32, [x, y, z]: [f32; 3]| [k, 0.0, 0.0, 0.0, k, 0.0, 0.0, 0.0, k, x, y, z];
    let (mounting, force, turn) =
        (scaled(1.0, [-0.0065, 0.0051, 0.0117]), scaled(1.02, [0.0, 0.1, 0.0]), scaled(1.0, [1.0, 0.0, 0.0]));
    let flags = [f32::from_bits(0x0101)];
    table(520, &[(0, &flags), (48, &flags), (52, &mounting), (100, &force), (148, &turn)])
}

pub(super) const TURNED: [f32; 9] = [0.9998, -0.02, 0.0, 0.02, 0.9998, 0.0, 0.0, 0.0, 1.0];

impl Default for FakeUnit {
    fn default() -> Self {
        Self {
            depth_table: table(
                512,
                &[(160, &[-50.0]), (256, &[960.0, 960.0, 950.0, 545.0]), (304, &[424.0, 424.5, 420.0, 241.0])],
            ),
            colour_table: colour_table(TURNED, [15.0, 0.0, 0.0]),
            imu_table: None,
            depth_unit: None,
            projector: Cell::new(2),
            projector_stuck: false,
            busy: Cell::new(0),
            request: RefCell::default(),
        }
    }
}

impl ExtensionUnit for FakeUnit {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        if self.busy.replace(self.busy.get().saturating_sub(1)) > 0 {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        match (selector, query, data.len()) {
            (2, SET_CUR, 1) => self.projector.set(if self.projector_stuck { 1 } else { data[0] }),
            (2, GET_CUR, 1) => data[0] = self.projector.get(),
            (1, SET_CUR, 1024) => *self.request.borrow_mut() = data.to_vec(),
            (1, GET_CUR, 1024) => {
                let request = self.request.take();
                assert!(request[..4] == [0x14, 0, 0xAB, 0xCD] && request[14..].iter().all(|&byte| byte == 0));
                let (status, payload) = match (request[4], request[8]) {
                    (0x15, 25) => (0x15, self.depth_table.clone()),
                    (0x15, 32) => (0x15, self.colour_table.clone()),
                    (0x10, 0) => (0x10, description()),
                    (0x4F, 0) if request[12..14] == [8, 2] => {
                        self.imu_table.clone().map_or((-9, Vec::new()), |table| (0x4F, table))
                    }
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
