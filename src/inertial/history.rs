//! The last few seconds of IMU readings, and what they add up to between two instants.

use super::GRAVITY;
use super::screen::LONGEST_GAP;
use nalgebra::Vector6;
use std::collections::VecDeque;
use voxroam_core::geometry::{Time, pose};
use voxroam_core::model::{Preintegrated, Reading};
use voxroam_core::preintegration::Noise;

/// Bounds the history for IMUs faster than this many samples a second.
const FASTEST_RATE: f64 = 2000.0;
/// The newest reading is held for this many seconds, for a live IMU whose samples trail the camera's frames.
const HOLD: f64 = 0.03;
/// Noise is measured on means over this many seconds: faster vibration cancels when it is integrated.
const NOISE_BLOCK: f64 = 0.025;
/// The least noise assumed, in rad/s/√Hz and m/s²/√Hz: a good MEMS sensor, with room for what is not modelled.
const QUIETEST: Noise = Noise { gyro: 3e-4, accel: 4e-3 };

pub struct History {
    readings: VecDeque<Reading>,
    seconds: f64,
}

impl History {
    pub fn new(seconds: f64) -> Self {
        Self { readings: VecDeque::new(), seconds }
    }

    pub fn is_empty(&self) -> bool {
        self.readings.is_empty()
    }

    /// The time of the newest reading, on the IMU's clock.
    pub fn newest(&self) -> Option<Time> {
        self.readings.back().map(|reading| reading.time)
    }

    pub fn push(&mut self, reading: Reading) {
        while self.readings.back().is_some_and(|last| last.time >= reading.time) {
            self.readings.pop_back();
        }
        let most = (self.seconds * FASTEST_RATE) as usize;
        while self.readings.len() >= most
            || self.readings.front().is_some_and(|first| reading.time.since(first.time) > self.seconds)
        {
            self.readings.pop_front();
        }
        self.readings.push_back(reading);
    }

    /// Each reading with the next.
    pub(crate) fn stretches(&self) -> impl Iterator<Item = (&Reading, &Reading)> {
        self.readings.iter().zip(self.readings.iter().skip(1))
    }

    /// Whether the motion between two readings is known.
    pub(crate) fn is_whole(before: &Reading, after: &Reading) -> bool {
        before.sound && after.sound && after.time.since(before.time) < LONGEST_GAP
    }

    /// Calls `piece(seconds, mean values)` for each stretch between readings. None unless sound readings cover it all.
    fn walk(&self, from: Time, to: Time, mut piece: impl FnMut(f64, Vector6<f64>)) -> Option<()> {
        let (mut index, mut now) = (self.readings.partition_point(|r| r.time <= from).checked_sub(1)?, from);
        while now < to {
            let before = &self.readings[index];
            let held = Reading { time: before.time.plus(HOLD), ..*before };
            let after = self.readings.get(index + 1).or((to <= held.time).then_some(&held))?;
            let (span, end) = (after.time.since(before.time), after.time.min(to));
            if !Self::is_whole(before, after) {
                return None;
            }
            let middle = (now.since(before.time) + end.since(before.time)) / (2.0 * span);
            piece(end.since(now), before.values.lerp(&after.values, middle));
            index += 1;
            now = end;
        }
        Some(())
    }

    /// The mean reading over `seconds` from an instant of the IMU's clock.
    pub fn mean(&self, from: Time, seconds: f64) -> Option<Vector6<f64>> {
        let mut sum = Vector6::zeros();
        self.walk(from, from.plus(seconds), |seconds, values| sum += values * seconds)?;
        Some(sum / seconds)
    }

    /// The reading at an instant, smoothed against vibration.
    pub fn around(&self, time: Time) -> Option<Vector6<f64>> {
        self.mean(time.plus(-NOISE_BLOCK / 2.0), NOISE_BLOCK).or_else(|| self.mean(time, 1e-6))
    }

    /// The noise over an interval and the moments before it. Third differences leave smooth motion out.
    pub fn noise(&self, from: Time, to: Time) -> Noise {
        let (mut recent, mut squares, mut count) = ([None; 4], Vector6::zeros(), 0.0);
        for block in -8..(to.since(from) / NOISE_BLOCK) as i32 {
            recent.rotate_left(1);
            recent[3] = self.mean(from.plus(f64::from(block) * NOISE_BLOCK), NOISE_BLOCK);
            if let [Some(a), Some(b), Some(c), Some(d)] = recent {
                squares += (d - a + (b - c) * 3.0).map(|x| x * x / 20.0);
                count += 3.0;
            }
        }
        let (gyro, accel) = pose::halves(&(squares * NOISE_BLOCK / f64::max(count, 1.0)));
        let aliased = self.aliased_noise(from.plus(-8.0 * NOISE_BLOCK), to);
        Noise {
            gyro: gyro.sum().sqrt().max(aliased.gyro).max(QUIETEST.gyro),
            accel: accel.sum().sqrt().max(aliased.accel).max(QUIETEST.accel),
        }
    }

    /// Vibration that is too fast for the samples can fold onto any frequency, so it does not cancel for certain.
    /// It counts as white noise, in full once it is as strong as gravity and in proportion to its power below that.
    fn aliased_noise(&self, from: Time, to: Time) -> Noise {
        let [first, last] = [from, to].map(|time| self.readings.partition_point(|reading| reading.time <= time));
        let (mut squares, mut count) = (Vector6::zeros(), 0.0);
        for index in first + 2..last {
            let [a, b, c] = [2, 1, 0].map(|back| self.readings[index - back].values);
            squares += (a + c - b * 2.0).map(|x| x * x / 6.0);
            count += 1.0;
        }
        if count == 0.0 {
            return QUIETEST;
        }
        let period = self.readings[last - 1].time.since(self.readings[first].time) / (count + 1.0);
        let (gyro, accel) = pose::halves(&(squares / count));
        let share = (accel.mean() / GRAVITY.norm_squared()).min(1.0);
        Noise { gyro: share * (gyro.mean() * period).sqrt(), accel: share * (accel.mean() * period).sqrt() }
    }

    /// Preintegrates between two instants of the camera's clock.
    pub fn integrate(&self, from: Time, to: Time, timeshift: f64, bias: &Vector6<f64>) -> Option<Preintegrated> {
        let (from, to) = (from.plus(timeshift), to.plus(timeshift));
        let (first, last) = (self.around(from)? - bias, self.around(to)? - bias);
        let (mut sum, noise) = (Preintegrated::nothing(*bias, timeshift), self.noise(from, to));
        self.walk(from, to, |seconds, values| sum = sum.then(&sum.step(seconds, &values, &noise)))?;
        sum.set_timeshift_jacobian(&first, &last);
        Some(sum)
    }
}
