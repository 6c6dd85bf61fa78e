//! Calls out a depth scale that does not suit the data, since a wrong one would give a fine map of the wrong size.

use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Frame;

/// Metres. Depth cameras mostly see this far, so a median outside it suggests 1000 and 5000 mixed up.
const USUAL: std::ops::Range<f32> = 0.6..5.0;
/// Metres. No depth camera's median reading is outside this.
const POSSIBLE: std::ops::Range<f32> = 0.04..40.0;

/// A thin sample of the depths in a few frames, in metres.
#[derive(Default)]
pub(super) struct DepthSample(Vec<f32>);

impl DepthSample {
    pub(super) fn add(&mut self, frame: &Frame) {
        let step = (frame.depth.pixels().len() / 2000) | 1;
        let readings = frame.depth.pixels().iter().step_by(step).filter(|&&count| count != 0);
        self.0.extend(readings.map(|&count| f32::from(count) * frame.depth_unit));
    }

    /// An error for an impossible scale, and a warning for an unlikely one.
    pub(super) fn judge(mut self, depth_unit: f32) -> Result<Option<String>> {
        if self.0.is_empty() {
            return Ok(Some(
                "the depth images that were sampled hold no readings in range. Is --depth-scale right?".into(),
            ));
        }
        let middle = self.0.len() / 2;
        let median = *self.0.select_nth_unstable_by(middle, f32::total_cmp).1;
        let finding = format!("at {:.0} counts a metre, the median depth is {median:.2} m", 1.0 / depth_unit);
        let advice = "--depth-scale: 1000 for millimetres, 5000 for TUM and ETH3D, 10000 for a RealSense D405";
        if !POSSIBLE.contains(&median) {
            bail!("{finding}, which is implausible. Set {advice}");
        }
        Ok((!USUAL.contains(&median)).then(|| format!("{finding}. If that is wrong, set {advice}")))
    }
}
