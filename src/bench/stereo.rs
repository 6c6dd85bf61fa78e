//! Stereo matching on a user's own pair of images, for `tools/bench` to set beside other matchers.

use super::Timing;
use std::path::Path;
use voxroam_compute::Compute;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Image;
use voxroam_sensors::decode;
use voxroam_stereo::SpeckleFilter;

/// Matches a rectified pair at its own size, and saves the disparities as a 16-bit PNG. Returns the CPU seconds that
/// matching and the speckle filter take.
pub(crate) fn match_files(left: &Path, right: &Path, out: &Path) -> Result<f64> {
    let read = |path: &Path| -> Result<Image<u8>> {
        let (bytes, mut image) = (std::fs::read(path).context(|| path.display())?, Image::default());
        decode::grey(&bytes, &mut image).context(|| path.display()).map(|()| image)
    };
    let (left, right, cpu) = (read(left)?, read(right)?, Compute::default());
    if (left.width(), left.height()) != (right.width(), right.height()) {
        bail!("the two images of a pair must be of one size");
    }
    let (mut matcher, mut speckles, mut disparities) = (cpu.matcher(), SpeckleFilter::default(), Image::default());
    let timing = Timing::typical(&cpu, || {
        matcher.disparities(&left, &right, &mut disparities);
        speckles.apply(&mut disparities);
    });
    let samples: Vec<u8> = disparities.pixels().iter().flat_map(|disparity| disparity.to_be_bytes()).collect();
    let file = std::fs::File::create_new(out).context(|| out.display())?;
    let mut png = png::Encoder::new(file, left.width() as u32, left.height() as u32);
    png.set_depth(png::BitDepth::Sixteen);
    let mut writer = png.write_header().context(|| out.display())?;
    writer.write_image_data(&samples).and_then(|()| writer.finish()).context(|| out.display())?;
    Ok(timing.thread)
}
