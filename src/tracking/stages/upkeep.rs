//! What is left to do with a frame once its pose is out: changing the reference, averaging depth, and batching.

use crate::search::Found;
use crate::state::{Quality, State};
use crate::{Tracked, Tracker};
use voxroam_align::Alignment;
use voxroam_core::geometry::{Pose, pose};

#[derive(Default)]
pub(crate) struct Upkeep {
    pub placed: Option<Placed>,
    /// The previous frame's state, if the reference has yet to be reviewed.
    pub to_select: Option<State>,
}

/// How vision placed the frame.
pub(crate) struct Placed {
    pub alignment: Alignment,
    pub quality: Quality,
    pub predicted: Pose,
}

impl Tracker {
    /// Finishes with the frame that [`Self::track`] has just given this result for.
    pub fn keep_up(&mut self, tracked: &Tracked) {
        let Upkeep { placed, to_select } = std::mem::take(&mut self.upkeep);
        if let Some(Placed { alignment, quality, predicted }) = placed {
            let alignment = to_select.map_or(alignment, |state| self.select_after(alignment, state));
            self.file(&alignment, quality, &predicted);
        }
        self.batch(tracked);
    }

    /// Whether no other reference could give this frame a better pose. By shape alone, a nearer one does. With landmarks,
    /// a new reference places its own by the frame's alignment, and the filter then counts from there.
    pub(crate) fn can_select_later(&self, alignment: &Alignment) -> bool {
        let has_landmarks = alignment.scale.is_some() || self.frames.previous.far_range.is_some();
        let was_fixed = matches!(self.state, State::Visual(Quality::Firm | Quality::Doubted));
        was_fixed && alignment.is_corroborated() && !has_landmarks
    }

    /// Returns the frame's alignment with the reference that it ends up with.
    fn select_after(&mut self, alignment: Alignment, state: State) -> Alignment {
        let found = Some(Found { alignment, is_expected: true });
        match self.select_reference(found, state, true) {
            Some((Found { alignment: new, is_expected: true }, world_from_source))
                if new.target_from_source != alignment.target_from_source =>
            {
                let current = &mut self.frames.current;
                current.world_from_camera = pose::normalised(world_from_source * new.target_from_source.inverse());
                current.motion = new.motion;
                new
            }
            _ => alignment,
        }
    }

    /// Hands a frame that vision placed to the back end, and to the keyframe that is being made.
    fn file(&mut self, alignment: &Alignment, quality: Quality, predicted: &Pose) {
        let (Some(reference), current) = (self.references.pose, &self.frames.current) else { return };
        if let Some(anchor) = reference.anchor_of(&current.world_from_camera) {
            self.batcher.smooth_carried(current.time, &anchor, predicted);
            self.batcher.add_frame(
                current.time,
                quality.public(),
                anchor,
                Some(&(alignment.earned / self.estimator.inflation())),
            );
        }
        if self.references.is_draft() {
            let (active, seconds) = (&mut self.references.active, current.time.since(reference.time));
            let camera_from_reference = current.world_from_camera.inv_mul(&reference.world_from_reference);
            if quality != Quality::Partial {
                active.absorb(&current.pyramid, &camera_from_reference, &alignment.motion);
            }
            if quality != Quality::Partial || self.estimator.belief().is_inertial() {
                active.watch(&current.pyramid, &camera_from_reference, &alignment.motion, seconds);
            }
        }
    }

    fn batch(&mut self, tracked: &Tracked) {
        if let Some(odometry) = &tracked.odometry {
            self.batcher
                .set_sigma(tracked.time, odometry.pose_covariance.fixed_view::<3, 3>(0, 0).trace().sqrt() as f32);
        }
        let is_seeking = !self.map.is_in_main_part() && self.map.is_in_a_new_part();
        if self.batcher.is_due(tracked.time, is_seeking) {
            self.end_batch();
        }
    }
}
