//! The view that frames are tracked against. A new one absorbs their depth until it is sealed as a keyframe.

use crate::colour::Colour;
use crate::foreground::Foreground;
use crate::frame::WorkingFrame;
use std::cell::OnceCell;
use voxroam_align::{FrameMotion, Pyramid, Succession, Successor, Template, features};
use voxroam_compute::cpu::{absorb::absorb, straighten::straighten};
use voxroam_core::geometry::{Image, Pose, Time};
use voxroam_core::model::{Anchor, BodyMask, DEPTH_UNIT, Feature, Keyframe, KeyframeId, Origin, View};

/// The first guess of the depth where there is no reading, in metres.
const GUESS: f32 = 2.0;

/// The reference, its place in the map, and room for the next one.
#[derive(Default)]
pub(crate) struct References {
    pub active: Reference,
    /// Candidates are prepared here.
    pub spare: Reference,
    /// Of the active one. None before the first.
    pub pose: Option<ReferencePose>,
    /// The keyframe that the active one will be sealed as, while it still absorbs depth.
    draft: Option<(KeyframeId, Origin)>,
    succession: Succession,
}

/// Where a reference is.
#[derive(Clone, Copy)]
pub(crate) struct ReferencePose {
    /// The identity, unless the map could not grow when the reference was made. None if it was also lost then.
    pub anchor: Option<Anchor>,
    pub world_from_reference: Pose,
    /// When the reference was taken.
    pub time: Time,
    /// How new a view must be to need another reference.
    pub novelty_limit: f64,
}

impl ReferencePose {
    /// A pose in the world, told from the reference's keyframe.
    pub(crate) fn anchor_of(&self, world_from_camera: &Pose) -> Option<Anchor> {
        Some(self.anchor?.then(&self.world_from_reference.inv_mul(world_from_camera)))
    }

    /// The keyframe that the reference is, if it is one.
    pub(crate) fn keyframe(&self) -> Option<KeyframeId> {
        self.anchor.filter(|anchor| anchor.keyframe_from_camera == Pose::identity()).map(|anchor| anchor.keyframe)
    }
}

impl References {
    /// Whether the active reference still absorbs depth.
    pub(crate) fn is_draft(&self) -> bool {
        self.draft.is_some()
    }

    /// The keyframe that the active reference has become, if it was a draft. It then absorbs no more.
    pub(crate) fn seal(&mut self) -> Option<(Keyframe, Origin)> {
        let ((id, origin), pose) = self.draft.take().zip(self.pose)?;
        Some((Keyframe { id, time: pose.time, view: self.active.view(), features: Vec::new() }, origin))
    }

    /// Makes a frame the spare, with the active one's points where it lacks depth. Set the spare's `foreground` first.
    pub(crate) fn start_spare(&mut self, frame: &WorkingFrame, motion: &FrameMotion, body: &BodyMask) {
        self.spare.start(frame, motion);
        let former = self.pose.map(|pose| frame.world_from_camera.inv_mul(&pose.world_from_reference));
        let former = former.map(|new_from_old| (&self.active.template, new_from_old));
        let successor = Successor { pyramid: &frame.pyramid, motion: *motion, body, former };
        self.succession.add_landmarks(&mut self.spare.template, &successor);
    }

    /// Makes a frame the spare, and takes all that it shows for the still world.
    pub(crate) fn start_still_spare(&mut self, frame: &WorkingFrame, body: &BodyMask) {
        self.spare.foreground.clear(&frame.pyramid, frame.time);
        self.start_spare(frame, &frame.motion, body);
    }

    /// Makes the spare the active reference. Seal the old one first.
    pub(crate) fn switch(&mut self, pose: ReferencePose, draft: Option<(KeyframeId, Origin)>) {
        std::mem::swap(&mut self.active, &mut self.spare);
        (self.pose, self.draft) = (Some(pose), draft);
    }
}

#[derive(Default)]
pub(crate) struct Reference {
    pub template: Template,
    /// What its images were corrected for. Unknown for a stored keyframe.
    pub motion: Option<FrameMotion>,
    pub foreground: Foreground,
    depth: Image<f32>,
    weight: Image<f32>,
    colour: Colour,
    /// The frames that were offered to it.
    offered: u32,
    features: OnceCell<Vec<Feature>>,
}

impl Reference {
    /// Becomes the view that an ideal camera would have had at a frame's instant.
    fn start(&mut self, WorkingFrame { pyramid: frame, colour, far_range, .. }: &WorkingFrame, motion: &FrameMotion) {
        let (raw, pyramid, guess) = (&frame.depth[0], &mut self.template.pyramid, far_range.unwrap_or(GUESS));
        self.template.landmarks.clear();
        (self.offered, self.motion) = (0, Some(*motion));
        self.colour.copy_from(colour);
        self.depth.copy_from(raw);
        self.depth.pixels_mut().iter_mut().for_each(|depth| *depth = if *depth > 0.0 { *depth } else { guess });
        self.weight.reshape(raw.width(), raw.height());
        self.weight.pixels_mut().fill(0.0);
        // The first pass finds each ray's surface in the moved depth image, and the second confirms it.
        let warp = frame.depth_warp(&Pose::identity(), motion, 0);
        absorb(&frame.camera, &mut self.depth, &mut self.weight, raw, &warp);
        self.weight.pixels_mut().fill(0.0);
        absorb(&frame.camera, &mut self.depth, &mut self.weight, raw, &warp);
        (pyramid.camera, pyramid.inverse_depth_sigma) = (frame.camera, frame.inverse_depth_sigma);
        if frame.lit && motion.readout != 0.0 {
            straighten(
                &frame.luma[0],
                &self.depth,
                &frame.luma_warp(&Pose::identity(), motion, 0),
                &mut pyramid.luma[0],
            );
        } else {
            pyramid.luma[0].copy_from(&frame.luma[0]);
        }
        self.publish_depth();
        self.template.pyramid.build_levels(frame.lit);
        self.template.prepare();
    }

    /// Becomes a stored keyframe, which absorbs nothing.
    pub(crate) fn recall(&mut self, Keyframe { view, time, .. }: &Keyframe, body: &BodyMask) {
        self.motion = None;
        self.features.take();
        self.template.load(view);
        if !body.is_empty() {
            body.erase(&mut self.template.pyramid.depth[0]);
            self.template.pyramid.build_depth_levels();
        }
        self.foreground.clear(&self.template.pyramid, *time);
        self.template.prepare();
    }

    /// Averages a frame's depth in.
    pub(crate) fn absorb(&mut self, frame: &Pyramid, frame_from_reference: &Pose, motion: &FrameMotion) {
        // Noise falls only with the root of the count, so later frames are worth less and less work.
        self.offered += 1;
        if self.offered <= 2 || self.offered.is_multiple_of(2) {
            let warp = frame.depth_warp(frame_from_reference, motion, 0);
            absorb(&self.template.pyramid.camera, &mut self.depth, &mut self.weight, &frame.depth[0], &warp);
        }
        if self.offered == 2 {
            self.publish_depth();
            self.resample();
        }
    }

    /// Stops tracking whatever a frame, `seconds` after this view, shows to have moved.
    pub(crate) fn watch(&mut self, frame: &Pyramid, frame_from_reference: &Pose, motion: &FrameMotion, seconds: f64) {
        if self.foreground.watch(frame, frame_from_reference, motion, seconds) {
            self.publish_depth();
            self.resample();
        }
    }

    /// Takes the robot's own body out, once more of it is known.
    pub(crate) fn erase(&mut self, body: &BodyMask) {
        let size = self.template.pyramid.size();
        self.template.landmarks.retain(|pixel| !body.covers(pixel.x / size.x, pixel.y / size.y));
        body.erase(&mut self.weight);
        body.erase(&mut self.template.pyramid.depth[0]);
        self.features.take();
        self.resample();
    }

    fn resample(&mut self) {
        self.template.pyramid.build_depth_levels();
        self.template.resample();
    }

    /// Only wanted when patches fail, but then for every frame.
    pub(crate) fn features(&self) -> &[Feature] {
        self.features.get_or_init(|| features::describe(&self.template))
    }

    /// The images to store.
    pub(crate) fn view(&self) -> View {
        let Template { pyramid, landmarks, .. } = &self.template;
        let mut view = View {
            camera: pyramid.camera,
            inverse_depth_sigma: pyramid.inverse_depth_sigma,
            landmarks: landmarks.stored(),
            scale_sigma: landmarks.scale_sigma,
            ..View::default()
        };
        view.depth.reshape(self.depth.width(), self.depth.height());
        let means = self.depth.pixels().iter().zip(self.weight.pixels());
        for (out, (&depth, &weight)) in view.depth.pixels_mut().iter_mut().zip(means) {
            *out = if weight > 0.0 { (depth / DEPTH_UNIT + 0.5) as u16 } else { 0 };
        }
        self.foreground.erase_from_keyframe(&mut view.depth);
        if pyramid.lit {
            view.luma.reshape(self.depth.width(), self.depth.height());
            for (out, grey) in view.luma.pixels_mut().iter_mut().zip(pyramid.luma[0].pixels()) {
                *out = (grey + 0.5) as u8;
            }
            view.chroma = self.colour.chroma(self.depth.width(), self.depth.height());
        }
        view
    }

    fn publish_depth(&mut self) {
        self.features.take();
        let published = &mut self.template.pyramid.depth[0];
        published.reshape(self.depth.width(), self.depth.height());
        for (out, (&depth, &weight)) in
            published.pixels_mut().iter_mut().zip(self.depth.pixels().iter().zip(self.weight.pixels()))
        {
            *out = if weight > 0.0 { depth } else { 0.0 };
        }
        self.foreground.erase_from_template(published);
    }
}
