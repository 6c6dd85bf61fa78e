//! Catches the faults that show in an IMU's samples alone.

use super::Warnings;
use nalgebra::{Vector3, Vector6};
use voxroam_core::geometry::{ImuSample, Time};
use voxroam_core::model::Reading;

/// Seconds between samples beyond which the motion in between is unknown.
pub(crate) const LONGEST_GAP: f64 = 0.06;
/// No working sensor repeats three noisy numbers exactly this many times.
const FROZEN_AFTER: u32 = 10;
/// A sensor that moves by fewer of its own steps than this from one sample to the next is too coarse to show its
/// noise. It repeats itself at rest, and dwells on the top of any slow swing.
const COARSE_STEPS: f64 = 3.0;
/// A coarse sensor is frozen only if the other has meanwhile changed by this much (rad/s, m/s²), or if both have
/// stood still for this many seconds.
const PLAIN_MOTION: [f64; 2] = [0.2, 1.0];
const BOTH_STILL_SECONDS: f64 = 2.0;
/// The weight of the newest change in a sensor's usual one.
const SMOOTHING: f64 = 0.1;
/// An axis that reads exactly its largest value this many times, and far more often than the values just
/// under it, is at the end of its range.
const CLIPPED_AFTER: u32 = 6;
/// Below these (rad/s, m/s²) a repeated extreme is a quiet, coarse sensor, not a clipped one.
const LEAST_RANGE: [f64; 2] = [0.2, 10.5];
/// Beyond any sensor, even one that reports degrees.
const ABSURD: f64 = 1e4;

/// How the gyroscope's or the accelerometer's values have been changing.
#[derive(Clone, Copy, Default)]
struct Activity {
    /// The least change of any axis so far, which is the sensor's resolution.
    step: Option<f64>,
    /// The usual change from one sample to the next, when it last changed.
    usual: f64,
    repeats: u32,
    /// When it last changed, and what the other sensor read then.
    changed: (Time, Vector3<f64>),
}

impl Activity {
    fn is_coarse(&self) -> bool {
        self.step.is_none_or(|step| self.usual < COARSE_STEPS * step)
    }
}

/// The largest magnitude of one axis so far, how often it was read, and how often a value just under it was.
#[derive(Clone, Copy, Default)]
struct Extreme {
    size: f64,
    hits: u32,
    near_misses: u32,
}

#[derive(Default)]
pub struct Screen {
    last: Option<Reading>,
    activity: [Activity; 2],
    extremes: [Extreme; 6],
    pub warnings: Warnings,
}

impl Screen {
    /// None for a sample that is of no use at all.
    pub fn check(&mut self, sample: &ImuSample) -> Option<Reading> {
        let values = Vector6::from_iterator(sample.gyro.into_iter().chain(sample.accel));
        if !values.iter().all(|value| value.abs() < ABSURD) {
            self.warnings.raise("the IMU sent NaN, infinite or absurd values; those samples are dropped");
            return None;
        }
        match self.last.map(|last| sample.time.since(last.time)) {
            Some(0.0) => return None,
            Some(..0.0) => self
                .warnings
                .raise("the IMU's clock stepped backwards; it is used only while it agrees with the camera"),
            Some(LONGEST_GAP..) => {
                self.warnings.raise("the IMU's samples have a gap of over 60 ms, or its clock stepped forwards; vision alone covers gaps");
            }
            _ => {}
        }
        let (frozen, clipped) = (self.is_frozen(sample.time, &values), self.is_clipped(&values));
        if frozen {
            self.warnings.raise("the IMU's values are frozen; it is not used until they change");
        } else if clipped {
            self.warnings
                .raise("the IMU is clipping; those moments are not used. Raise its range, or damp its mounting");
        }
        self.last = Some(Reading { time: sample.time, values, sound: !frozen && !clipped });
        self.last
    }

    fn is_frozen(&mut self, time: Time, values: &Vector6<f64>) -> bool {
        let of = |values: &Vector6<f64>, sensor: usize| values.fixed_rows::<3>(3 * sensor).into_owned();
        for (sensor, activity) in self.activity.iter_mut().enumerate() {
            let change = self.last.map(|last| (of(values, sensor) - of(&last.values, sensor)).abs());
            if change.is_some_and(|change| change.max() == 0.0) {
                activity.repeats = activity.repeats.saturating_add(1);
                continue;
            }
            let change = change.unwrap_or_default();
            activity.step = change.iter().copied().filter(|by| *by > 0.0).chain(activity.step).reduce(f64::min);
            let faded = activity.usual * (1.0 - SMOOTHING).powf(f64::from(activity.repeats) + 1.0);
            activity.usual = faded + SMOOTHING * change.max();
            (activity.repeats, activity.changed) = (0, (time, of(values, 1 - sensor)));
        }
        let both_still = self.activity.iter().all(|activity| time.since(activity.changed.0) > BOTH_STILL_SECONDS);
        self.activity.iter_mut().enumerate().any(|(sensor, activity)| {
            // Some gyroscopes report exact zeros whenever they are at rest.
            if activity.repeats < FROZEN_AFTER || sensor == 0 && of(values, 0).norm() == 0.0 {
                return false;
            }
            if both_still || (of(values, 1 - sensor) - activity.changed.1).amax() > PLAIN_MOTION[1 - sensor] {
                // It stays frozen until it changes, though the other sensor may come back to where it was.
                activity.changed.1 = Vector3::repeat(ABSURD);
                return true;
            }
            !activity.is_coarse()
        })
    }

    fn is_clipped(&mut self, values: &Vector6<f64>) -> bool {
        let mut clipped = false;
        for (axis, extreme) in self.extremes.iter_mut().enumerate() {
            let (size, activity) = (values[axis].abs(), &self.activity[axis / 3]);
            let is_near = (size - extreme.size).abs() <= COARSE_STEPS * activity.step.unwrap_or(0.0);
            if size > extreme.size {
                let near_misses = if is_near { extreme.hits.saturating_add(extreme.near_misses) } else { 0 };
                *extreme = Extreme { size, hits: 1, near_misses };
            } else if size < extreme.size {
                extreme.near_misses = extreme.near_misses.saturating_add(is_near.into());
            } else if size > LEAST_RANGE[axis / 3] && !activity.is_coarse() {
                extreme.hits = extreme.hits.saturating_add(1);
                clipped |= extreme.hits >= CLIPPED_AFTER && extreme.hits / 2 > extreme.near_misses;
            }
        }
        clipped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The warnings on a minute at 200 Hz of a sensor that reports whole mrad/s and mg, as autopilots do. `signal`
    /// gives the turn rate about x and the acceleration along z.
    fn warnings(noise_in_steps: f64, signal: impl Fn(f64) -> [f64; 2], spoil: impl Fn(f64, &mut ImuSample)) -> String {
        let (mut screen, mut random) = (Screen::default(), fastrand::Rng::with_seed(1));
        for seconds in (0..12_000).map(|i| f64::from(i) / 200.0) {
            let mut read = |value: f64, step: f64| {
                let noise = (0..12).map(|_| random.f64() - 0.5).sum::<f64>() * noise_in_steps;
                (value / step + noise).round() * step
            };
            let [turn, force] = signal(seconds);
            let (gyro, accel) =
                ([turn, 0.002, -0.001].map(|x| read(x, 1e-3)), [0.1, -0.2, force].map(|x| read(x, 9.81e-3)));
            let mut sample = ImuSample { time: Time::from_seconds(seconds), gyro, accel };
            spoil(seconds, &mut sample);
            screen.check(&sample);
        }
        screen.warnings.all().concat()
    }

    fn swing(seconds: f64) -> [f64; 2] {
        [0.6 * (2.0 * seconds).sin(), 9.81 + 2.0 * (3.0 * seconds).sin()]
    }

    #[test]
    fn a_coarse_sensor_at_rest_in_a_steady_turn_or_on_a_swing_is_neither_frozen_nor_clipped() {
        for noise in [0.25, 0.6, 2.0, 8.0] {
            assert_eq!(warnings(noise, |_| [0.003, 9.81], |_, _| {}), "", "at rest, {noise}");
            assert_eq!(warnings(noise, |_| [0.5, 11.0], |_, _| {}), "", "turning, {noise}");
            assert_eq!(warnings(noise, swing, |_, _| {}), "", "swinging, {noise}");
        }
    }

    #[test]
    fn a_coarse_sensor_that_does_freeze_or_clip_is_still_caught() {
        assert!(warnings(0.6, swing, |_, sample| sample.gyro = [0.002; 3]).contains("frozen"));
        assert!(
            warnings(0.6, swing, |t, sample| if (9.0..9.1).contains(&t) {
                sample.accel = [3.0; 3]
            })
            .contains("frozen")
        );
        assert!(warnings(0.0, |_| [0.0, 9.81], |_, _| {}).contains("frozen"));
        assert!(
            warnings(2.0, swing, |_, sample| sample.gyro[0] = sample.gyro[0].clamp(-0.5, 0.5)).contains("clipping")
        );
    }
}
