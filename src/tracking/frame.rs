//! The newest two frames, at the working size, and what became of them.

use crate::camera_fixed::CameraFixed;
use crate::colour::{self, Colour};
use voxroam_align::{FrameMotion, Pyramid, ViewSample};
use voxroam_core::geometry::{Camera, Frame, Pose, Time};
use voxroam_core::model::BodyMask;

#[derive(Default)]
pub(crate) struct WorkingFrame {
    pub pyramid: Pyramid,
    pub colour: Colour,
    pub sample: ViewSample,
    /// Set if it lacks depth: how far off the rest of it is taken to be.
    pub far_range: Option<f32>,
    pub time: Time,
    pub motion: FrameMotion,
    pub world_from_camera: Pose,
    /// The share of it that no keyframe sees, if that is enough to matter.
    pub unseen: f64,
    /// Whether the reference was made from it.
    pub is_reference: bool,
    /// Whether it only repeats the one before.
    pub is_frozen: bool,
}

impl WorkingFrame {
    pub(crate) fn is_usable(&self) -> bool {
        (self.sample.has_depth() || self.pyramid.lit) && !self.is_frozen
    }
}

#[derive(Default)]
pub(crate) struct Frames {
    pub current: WorkingFrame,
    pub previous: WorkingFrame,
    /// The newest frame's camera, as it was given.
    pub given_camera: Camera,
    reduction: usize,
    /// Whether two frames in a row have ever differed. Made-up images of a still scene do not.
    has_varied: bool,
    /// Whether the current frame's brightness is still to be decoded.
    is_encoded: bool,
}

impl Frames {
    /// Makes `frame` the current one, as seen through `camera`. `readout` is the rolling shutter's time in seconds.
    pub(crate) fn advance(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        readout: f64,
        camera_fixed: Option<&mut CameraFixed>,
    ) {
        std::mem::swap(&mut self.current, &mut self.previous);
        let (current, previous) = (&mut self.current, &self.previous.pyramid);
        self.given_camera = frame.camera;
        self.is_encoded = frame.encoded_colour.as_ref().is_some_and(|file| file.grey.is_empty());
        current.pyramid.fill(frame);
        self.reduction = Pyramid::reduction(frame);
        current.pyramid.camera = camera.scaled(1.0 / self.reduction as f32);
        camera_fixed.into_iter().for_each(|camera_fixed| camera_fixed.screen(&mut current.pyramid));
        // No working sensor repeats its noise.
        let is_same = current.pyramid.depth[0] == previous.depth[0]
            && current.pyramid.lit == previous.lit
            && (!previous.lit || current.pyramid.luma[0] == previous.luma[0]);
        self.has_varied |= !is_same && !previous.depth[0].is_empty();
        current.is_frozen = is_same && self.has_varied;
        current.colour.fill(frame, self.reduction);
        (current.time, current.unseen, current.is_reference) = (frame.time, 0.0, false);
        current.motion = FrameMotion {
            depth_lag: frame.depth_time.since(frame.time),
            readout,
            global_shutter_depth: frame.global_shutter_depth,
            ..FrameMotion::default()
        };
    }

    /// Gives the current frame its image, if none of that came decoded.
    pub(crate) fn decode_colour(&mut self, frame: &Frame) {
        if let Some(file) = frame.encoded_colour.as_ref().filter(|_| std::mem::take(&mut self.is_encoded)) {
            let image = colour::decode(file, frame.time);
            self.current.pyramid.fill_luma(&image, self.reduction);
            self.current.colour.set_image(&image);
        }
    }

    /// Call after [`Self::advance`]. `far_range` is the reference's.
    pub(crate) fn sample(&mut self, far_range: f32, body: &BodyMask) {
        let current = &mut self.current;
        current.far_range = (current.pyramid.lit && current.pyramid.lacks_depth(body)).then_some(far_range);
        current.sample.fill(&current.pyramid, current.far_range);
    }

    /// Takes both frames to have been seen through another camera.
    pub(crate) fn set_camera(&mut self, camera: &Camera) {
        for frame in [&mut self.current, &mut self.previous] {
            frame.pyramid.camera = camera.scaled(1.0 / self.reduction as f32);
            frame.sample.fill(&frame.pyramid, frame.far_range);
        }
    }

    /// Whether the current frame repeats one that was new, as when a driver makes up for a late frame.
    pub(crate) fn is_brief_repeat(&self) -> bool {
        self.current.is_frozen && !self.previous.is_frozen
    }

    /// Seconds from the previous frame to the current one.
    pub(crate) fn interval(&self) -> f64 {
        self.current.time.since(self.previous.time)
    }
}
