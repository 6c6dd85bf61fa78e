//! The HID interface of a D435i, whose samples are worked out from the true poses.

use crate::bus::{Endpoint, Setup, descriptor};
use crate::flight::pose;
use nalgebra::{Point3, Vector3};

pub const INTERFACE: u8 = 5;
pub const ENDPOINT: usize = 6;
/// A collection of the sensor page, with one report of bytes.
pub const REPORT_DESCRIPTOR: [u8; 22] =
    *b"\x05\x20\x09\x01\xA1\x01\x85\x01\x09\x73\x15\x00\x26\xFF\x00\x75\x08\x95\x1F\x81\x02\xC0";
/// Seconds between the true poses.
const STEP: f64 = 0.005;
/// The IMU's place in the depth camera's frame.
const PLACE: Point3<f64> = Point3::new(0.00552, -0.0051, -0.01174);
/// The accelerometer's and the gyroscope's: the interval that must be asked for, the rate, a bias and the noise's reach.
const SENSORS: [(u16, f64, [f64; 3], f64); 2] =
    [(333, 250.0, [0.03, -0.05, 0.04], 0.05), (500, 200.0, [0.003, -0.002, 0.004], 0.005)];

pub fn descriptors() -> Vec<u8> {
    let parts: [&[u8]; 3] = [
        &[4, INTERFACE, 0, 1, 3, 0, 0, 0],
        &[0x21, 0x11, 1, 0, 1, 0x22, REPORT_DESCRIPTOR.len() as u8, 0],
        &[5, 0x80 | ENDPOINT as u8, 3, 64, 0, 1],
    ];
    parts.map(|body| descriptor(&[body])).concat()
}

pub struct Motion {
    /// The force and the turn rate at each true pose, in the depth camera's axes.
    truth: Vec<[Vector3<f64>; 2]>,
    features: [[u8; 9]; 2],
    next: [u64; 2],
    noise: fastrand::Rng,
}

impl Motion {
    /// With `is_still`, it rests at the first pose.
    pub fn new(rows: &[Vec<f64>], is_still: bool) -> Self {
        let at = |i: usize| {
            let [before, now, after] =
                [0, 1, 2].map(|step| pose(&rows[if is_still { 0 } else { i.max(1) - 1 + step }]));
            let bend = (before * PLACE).coords + (after * PLACE).coords - 2.0 * (now * PLACE).coords;
            let force = now.rotation.inverse() * (bend / (STEP * STEP) + Vector3::z() * 9.81);
            [force, (before.rotation.inverse() * after.rotation).scaled_axis() / (2.0 * STEP)]
        };
        let features = [1, 2].map(|id| [id, 0, 0, 6, 1, 0, 0, 0, 0]);
        Self {
            truth: (0..rows.len() - 1).map(at).collect(),
            features,
            next: [0; 2],
            noise: fastrand::Rng::with_seed(1),
        }
    }

    pub fn control(&mut self, setup: Setup, data: &[u8]) -> Option<Vec<u8>> {
        match (setup.request, setup.value.to_be_bytes()) {
            (0x01, [3, id @ 1..=2]) => return Some(self.features[usize::from(id - 1)].into()),
            (0x09, [3, id @ 1..=2]) => self.features[usize::from(id - 1)].copy_from_slice(data),
            (0x0A, _) => {}
            _ => return None,
        }
        Some(Vec::new())
    }

    /// Queues the reports that are due, and returns the seconds until the next.
    pub fn produce(&mut self, now: f64, ticks: impl Fn(f64) -> u64, is_wide: bool, endpoint: &mut Endpoint) -> f64 {
        let mut wait = 0.1f64;
        for (sensor, (interval, rate, bias, reach)) in SENSORS.into_iter().enumerate() {
            let (feature, due) = (self.features[sensor], (now * rate) as u64 + 1);
            let first = std::mem::replace(&mut self.next[sensor], due).max(due.saturating_sub(20));
            if feature[3] != 2 || !endpoint.is_read() {
                continue;
            }
            assert_eq!(feature[5..7], interval.to_le_bytes(), "sensor {sensor} was asked for another rate");
            for seconds in (first..due).map(|index| index as f64 / rate) {
                let Some([before, after]) = self.truth.get((seconds / STEP) as usize..).and_then(<[_]>::first_chunk)
                else {
                    break;
                };
                let noise = Vector3::from_fn(|_, _| reach * (2.0 * self.noise.f64() - 1.0));
                let value = before[sensor].lerp(&after[sensor], (seconds / STEP).fract()) + Vector3::from(bias) + noise;
                let unit = [9.80665e-3, if is_wide { 1e-4f64 } else { 0.1 }.to_radians()][sensor];
                let counts = [-value.x, value.y, -value.z].map(|axis| ((axis / unit).round() as i32).to_le_bytes());
                let axes = counts.iter().flat_map(|count| &count[..if is_wide { 4 } else { 2 }]).copied();
                let header = [feature[0], 0].into_iter().chain(ticks(seconds).to_le_bytes());
                endpoint.transfers.push_back(header.chain(axes).chain([0; 16]).collect());
            }
            wait = wait.min(due as f64 / rate - now);
        }
        wait
    }
}
