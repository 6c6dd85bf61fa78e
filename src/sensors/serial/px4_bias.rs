//! Puts back the bias that PX4 takes out of HIGHRES_IMU.
//!
//! PX4 subtracts its EKF's current bias estimate from those samples, and that EKF is fed by our poses. Left alone, an
//! error of ours would come back as a change in the IMU. SCALED_IMU holds the same samples with nothing taken out, but
//! in whole thousandths and with a coarse stamp. The mean difference between the two is the estimate to add back.

use super::reading::{Reading, Stamp};
use crate::GRAVITY;
use heapless::HistoryBuf;

/// SCALED_IMU messages a second to ask for. A second's worth are averaged.
pub(super) const RAW_RATE: f64 = 25.0;
const AVERAGED: usize = 25;
const LEAST_PAIRS: usize = 8;
/// Seconds between the two messages' stamps for one sample, at most: one is cut to milliseconds, and of publication.
const SAME_SAMPLE: f64 = 0.002;
/// SCALED_IMU's steps, for the turn rate and then the acceleration.
const STEPS: [f64; 6] = [1e-3, 1e-3, 1e-3, 1e-3 * GRAVITY, 1e-3 * GRAVITY, 1e-3 * GRAVITY];

type Sample = (f64, [f64; 6]);

#[derive(Default)]
pub(super) struct RemovedBias {
    recent: HistoryBuf<Sample, 4>,
    /// A SCALED_IMU sample, whose twin may be the next message.
    waiting: Option<Sample>,
    differences: HistoryBuf<[f64; 6], AVERAGED>,
    bias: [f64; 6],
}

fn sample(Reading { stamp: Stamp::Seconds(time) | Stamp::Ticks(time), gyro, accel }: &Reading) -> Sample {
    (*time, std::array::from_fn(|i| if i < 3 { gyro[i] } else { accel[i - 3] }))
}

impl RemovedBias {
    /// Takes a SCALED_IMU reading.
    pub fn observe(&mut self, raw: &Reading) {
        let (time, mut values) = sample(raw);
        // PX4 rounds towards zero.
        values
            .iter_mut()
            .zip(STEPS)
            .filter(|(value, _)| **value != 0.0)
            .for_each(|(value, step)| *value += (step / 2.0).copysign(*value));
        self.waiting = Some((time, values));
    }

    /// Takes a HIGHRES_IMU reading, and returns it as the sensor gave it.
    pub fn restore(&mut self, reading: &Reading) -> Reading {
        self.recent.write(sample(reading));
        if let Some((time, raw)) = self.waiting.take() {
            let twin = self.recent.iter().min_by(|a, b| (a.0 - time).abs().total_cmp(&(b.0 - time).abs()));
            if let Some((_, corrected)) = twin.filter(|twin| (twin.0 - time).abs() < SAME_SAMPLE) {
                self.differences.write(std::array::from_fn(|i| raw[i] - corrected[i]));
                self.bias = self.estimate().unwrap_or(self.bias);
            }
        }
        let restored = |values: [f64; 3], first: usize| std::array::from_fn(|i| values[i] + self.bias[first + i]);
        Reading { stamp: reading.stamp, gyro: restored(reading.gyro, 0), accel: restored(reading.accel, 3) }
    }

    /// None unless most pairs agree to within the rounding. They do not if the two messages are of different IMUs.
    fn estimate(&self) -> Option<[f64; 6]> {
        let median: [f64; 6] = std::array::from_fn(|axis| {
            let mut values: heapless::Vec<f64, AVERAGED> = self.differences.iter().map(|pair| pair[axis]).collect();
            *values.select_nth_unstable_by(self.differences.len() / 2, f64::total_cmp).1
        });
        let agreeing =
            self.differences.iter().filter(|pair| (0..6).all(|i| (pair[i] - median[i]).abs() <= 1.5 * STEPS[i]));
        let count = agreeing.clone().count();
        (count >= LEAST_PAIRS && 2 * count > self.differences.len())
            .then(|| std::array::from_fn(|axis| agreeing.clone().map(|pair| pair[axis]).sum::<f64>() / count as f64))
    }
}
