//! The newest two frames, at the working size, and what became of them.

use voxroam_align::{FrameMotion, Pyramid, ViewSample};
use voxroam_compute::cpu::resample;
use voxroam_core::geometry::{Frame, Image, Pose, Time};

#[derive(Default)]
pub(crate) struct WorkingFrame {
    pub pyramid: Pyramid,
    pub chroma: Image<[u8; 2]>,
    pub sample: ViewSample,
    pub time: Time,
    pub motion: FrameMotion,
    pub world_from_camera: Pose,
    /// The share of it that no keyframe sees, if that is enough to matter.
    pub unseen: f64,
    /// Whether the reference was made from it.
    pub is_reference: bool,
}

#[derive(Default)]
pub(crate) struct Frames {
    pub current: WorkingFrame,
    pub previous: WorkingFrame,
}

impl Frames {
    /// Makes `frame` the current one. `readout` is the rolling shutter's time in seconds.
    pub(crate) fn advance(&mut self, frame: &Frame, readout: f64) {
        std::mem::swap(&mut self.current, &mut self.previous);
        let current = &mut self.current;
        current.pyramid.fill(frame);
        current.sample.fill(&current.pyramid);
        if current.pyramid.lit {
            resample::chroma_of(&frame.colour, 2 * Pyramid::reduction(frame), &mut current.chroma);
        }
        (current.time, current.unseen, current.is_reference) = (frame.time, 0.0, false);
        current.motion =
            FrameMotion { depth_lag: frame.depth_time.since(frame.time), readout, ..FrameMotion::default() };
    }

    /// Seconds from the previous frame to the current one.
    pub(crate) fn interval(&self) -> f64 {
        self.current.time.since(self.previous.time)
    }
}
