//! What a robot can drive over, and the allowances for noise that go with it.

use serde::Deserialize;
use voxroam_core::error::{Result, bail};

/// Metres by which a height may be off for each metre of range: half a degree of tilt, and the depth's noise.
pub(crate) const ERROR_PER_METRE: f32 = 0.008;

/// What a robot on wheels can drive over, and under. Start from the default, and change what you need.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DriveLimits {
    /// The steepest slope, from 1 to 45 degrees. The default is 12.
    pub max_slope: f32,
    /// The highest step up or down, from 0.01 to 0.5 metres. The default is 0.05.
    pub max_step: f32,
    /// The height that must be clear above the ground, up to 5 metres. The default is 1.5.
    pub headroom: f32,
}

impl Default for DriveLimits {
    fn default() -> Self {
        Self { max_slope: 12.0, max_step: 0.05, headroom: 1.5 }
    }
}

impl DriveLimits {
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        let Self { max_slope, max_step, headroom } = *self;
        if !(1.0..=45.0).contains(&max_slope) {
            bail!("a maximum slope of {max_slope} is out of range. Give degrees between 1 and 45, such as 12");
        }
        if !(0.01..=0.5).contains(&max_step) {
            bail!("a maximum step of {max_step} is out of range. Give metres between 0.01 and 0.5, such as 0.05");
        }
        if !(headroom > max_step && headroom <= 5.0) {
            bail!("a headroom of {headroom} is out of range. Give metres above the maximum step and up to 5");
        }
        Ok(())
    }

    /// The steepest slope, as a rise for each metre.
    pub(crate) fn gradient(&self) -> f32 {
        self.max_slope.to_radians().tan()
    }

    /// The least difference in height that is surely more than a step, when it is seen from this range.
    pub(crate) fn sure_step(&self, range: f32) -> f32 {
        self.max_step + ERROR_PER_METRE * range
    }
}
