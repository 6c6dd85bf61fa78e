//! Sets a colour camera's exposure and gain from its pictures, so that each frame's exposure is known.
//!
//! A frame is stamped at the end of its exposure, and tracking needs the middle. Under its own automatic exposure, a
//! RealSense's colour camera does not tell how long that was.

use std::ops::RangeInclusive;
use voxroam_core::geometry::Image;

/// Seconds in a unit of UVC's exposure control.
pub(super) const UNIT: f64 = 1e-4;
/// Gain is raised before the exposure passes 10 ms, which blurs little and is one period of a 50 Hz lamp's flicker.
const PREFERRED_LONGEST: i32 = 100;
/// The share of the frame period that the exposure may take in the dark.
const LONGEST_SHARE: f64 = 0.9;
/// The mean grey level that is aimed for, and the ratios to it that are left alone.
const TARGET: f64 = 110.0;
const CONTENT: RangeInclusive<f64> = 0.85..=1.18;
/// The ratios by which one step may change the exposure. A small step keeps the error small if it acts a frame late.
const STEP: RangeInclusive<f64> = 0.7..=1.4;
/// Beyond these ratios the picture is of little use, and steps are squared.
const USABLE: RangeInclusive<f64> = 0.5..=4.0;
const GAIN_STEPS: i32 = 16;
/// Frames after which a change has surely reached the pictures.
const PAUSE: u32 = 4;

/// The values of the two controls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Setting {
    pub exposure: i32,
    pub gain: i32,
}

pub(super) struct AutoExposure {
    exposures: RangeInclusive<i32>,
    gains: RangeInclusive<i32>,
    pub setting: Setting,
    frames_to_wait: u32,
}

impl AutoExposure {
    /// Takes the two controls' ranges, and the frame period in seconds. None if they leave no choice of exposure.
    pub fn new(exposures: RangeInclusive<i32>, gains: RangeInclusive<i32>, period: f64) -> Option<Self> {
        let (shortest, longest) =
            (*exposures.start().max(&1), ((LONGEST_SHARE * period / UNIT) as i32).min(*exposures.end()));
        (shortest < longest && !gains.is_empty()).then(|| {
            let exposure = PREFERRED_LONGEST.clamp(shortest, longest);
            let setting = Setting { exposure, gain: i32::midpoint(*gains.start(), *gains.end()) };
            Self { exposures: shortest..=longest, gains, setting, frames_to_wait: PAUSE }
        })
    }

    /// Looks at a picture, and tells whether the setting has changed.
    pub fn adapt(&mut self, picture: &Image<[u8; 3]>) -> bool {
        self.frames_to_wait = self.frames_to_wait.saturating_sub(1);
        if self.frames_to_wait > 0 || picture.is_empty() {
            return false;
        }
        let sample = picture.pixels().iter().step_by((picture.pixels().len() / 1000) | 1);
        let mean = sample.clone().map(|pixel| f64::from(pixel[1])).sum::<f64>() / sample.len() as f64;
        let (wanted, before) = (TARGET / mean.max(1.0), self.setting);
        if !CONTENT.contains(&wanted) {
            self.step(wanted.clamp(*STEP.start(), *STEP.end()).powi(if USABLE.contains(&wanted) { 1 } else { 2 }));
            self.frames_to_wait = PAUSE;
        }
        self.setting != before
    }

    fn step(&mut self, ratio: f64) {
        let Setting { exposure, gain } = &mut self.setting;
        let ((&shortest, &longest), (&least, &most)) =
            ((self.exposures.start(), self.exposures.end()), (self.gains.start(), self.gains.end()));
        let preferred = PREFERRED_LONGEST.clamp(shortest, longest);
        let (scaled, notch) = (f64::from(*exposure) * ratio, (most.saturating_sub(least) / GAIN_STEPS).max(1));
        match ratio > 1.0 {
            true if *exposure < preferred => *exposure = (scaled.ceil() as i32).min(preferred),
            true if *gain < most => *gain = gain.saturating_add(notch).min(most),
            true => *exposure = (scaled.ceil() as i32).min(longest),
            false if *exposure > preferred => *exposure = (scaled as i32).max(preferred),
            false if *gain > least => *gain = gain.saturating_sub(notch).max(least),
            false => *exposure = (scaled as i32).max(shortest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn from_sunlight_to_dusk_the_picture_settles_at_mid_grey_and_the_exposure_is_long_only_in_the_dark() {
        let mut auto = AutoExposure::new(1..=10_000, 0..=128, 1.0 / 30.0).unwrap();
        for (light, exposures) in [(30.0, 1..5), (1.0, 30..101), (0.05, 100..101), (0.01, 101..301), (3.0, 10..40)] {
            // The camera has a gamma curve, a gain of up to 16 times, and takes two frames to obey.
            let (mut in_force, mut grey, mut changes) = ([auto.setting; 2], 0.0, 0);
            for frame in 0..150 {
                let Setting { exposure, gain } = in_force[0];
                let linear = light * f64::from(exposure) * 2f64.powf(f64::from(gain) / 32.0) / 400.0;
                grey = 255.0 * linear.min(1.0).powf(0.45);
                changes += u32::from(auto.adapt(&Image::from_fn(8, 8, |_, _| [grey as u8; 3])) && frame >= 120);
                in_force = [in_force[1], auto.setting];
            }
            assert!((90.0..131.0).contains(&grey) && changes == 0, "{grey} in light {light}");
            assert!(exposures.contains(&auto.setting.exposure), "{:?} in light {light}", auto.setting);
        }
        assert!(AutoExposure::new(500..=900, 0..=1, 1.0 / 30.0).is_none());
    }
}
