//! An Xsens IMU behind a USB serial adapter that hands its bytes over in batches.

use crate::bus::{Device, Endpoint, Setup, bulk_endpoint, descriptor};

const BATCH_SECONDS: f64 = 0.016;
const DATA: usize = 2;

pub struct Imu {
    /// Rows of t, gyro and acceleration.
    pub samples: Vec<Vec<f64>>,
    pub start: f64,
    pub next: usize,
    pub next_batch: f64,
}

fn frame(row: &[f64]) -> Vec<u8> {
    let vector = |values: &[f64]| values.iter().flat_map(|&x| (x as f32).to_be_bytes()).collect::<Vec<_>>();
    let tick = ((row[0] * 1e4).round() as u32).to_be_bytes();
    let items =
        [&[0x10, 0x60, 4], &tick[..], &[0x40, 0x20, 12], &vector(&row[4..7]), &[0x80, 0x20, 12], &vector(&row[1..4])]
            .concat();
    let body = [&[0xFF, 0x36, items.len() as u8], &items[..]].concat();
    [&[0xFA], &body[..], &[body.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte))]].concat()
}

impl Device for Imu {
    fn identity(&self) -> (u16, u16, [u8; 3], &'static str) {
        (0x1209, 0x0001, [2, 0, 0], "Emulated IMU")
    }

    /// The abstract control model of the communications class.
    fn interfaces(&self) -> (u8, Vec<u8>) {
        let control: [&[u8]; 6] = [
            &[4, 0, 0, 1, 2, 2, 1, 0],
            &[0x24, 0, 0x10, 1],
            &[0x24, 2, 2],
            &[0x24, 6, 0, 1],
            &[5, 0x81, 3, 16, 0, 10],
            &[4, 1, 0, 2, 10, 0, 0, 0],
        ];
        let control = control.map(|body| descriptor(&[body])).concat();
        (2, [control, bulk_endpoint(0x80 | DATA as u8), bulk_endpoint(3)].concat())
    }

    fn control(&mut self, _: Setup, _: &[u8]) -> Option<Vec<u8>> {
        Some(Vec::new())
    }

    fn produce(&mut self, endpoints: &mut [Endpoint]) -> Option<f64> {
        let now = crate::clock() - self.start;
        if now >= self.next_batch {
            let due = self.samples.partition_point(|row| row[0] <= now);
            if endpoints[DATA].is_read() && self.next > 0 && due > self.next {
                endpoints[DATA]
                    .transfers
                    .push_back(self.samples[self.next..due].iter().flat_map(|row| frame(row)).collect());
            }
            (self.next, self.next_batch) = (due, now + BATCH_SECONDS);
        }
        (self.next < self.samples.len()).then_some(self.next_batch - now)
    }
}
