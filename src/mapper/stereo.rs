//! The stage before tracking that gives a stereo pair its depth.

use voxroam_compute::Compute;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Frame, Image};
use voxroam_obstacles::Body;
use voxroam_stereo::StereoDepth;

/// Holds nothing until the first pair comes.
pub(super) struct Stereo {
    compute: Compute,
    body: Body,
    depth: Option<Box<StereoDepth>>,
    /// The last frame that was made, for its allocations.
    pub spare: Frame,
}

impl Stereo {
    pub(super) fn new(compute: Compute, body: Body) -> Self {
        Self { compute, body, depth: None, spare: Frame::default() }
    }

    /// The frame with depth, less the robot's own, if `frame` is a pair. Put it back in `spare` afterwards.
    pub(super) fn matched(&mut self, frame: &Frame) -> Option<Frame> {
        frame.is_stereo().then(|| {
            let mut matched = std::mem::take(&mut self.spare);
            self.depth
                .get_or_insert_with(|| Box::new(StereoDepth::new(self.compute.matcher())))
                .apply(frame, &mut matched);
            self.body.leave_out(&mut matched, &mut Image::default(), |_| ());
            matched
        })
    }

    pub(super) fn warning(&self) -> Option<String> {
        self.depth.as_ref()?.warning()
    }
}

/// The pixels of a depth camera's frame that would take as much memory as this frame, with what it was made from.
pub(super) fn equivalent_pixels(frame: &Frame) -> usize {
    frame.depth.pixels().len() * if frame.inverse_depth_sigma > 0.0 { 7 } else { 4 } / 4
}

pub(super) fn check(pair: &Frame) -> Result<()> {
    if pair.colour.is_empty() || !(1e-3..10.0).contains(&pair.baseline) {
        bail!("the stereo pair at {} s has no left image, or no baseline in metres", pair.time);
    }
    Ok(())
}
