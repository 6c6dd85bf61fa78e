//! Learns of the camera and the scene while tracking: the shutter, the lens, the robot's own body, and changes.

use crate::Tracker;
use crate::camera_fixed::Step;
use crate::change;
use crate::state::{Quality, State};
use voxroam_align::{Alignment, Fit, FrameMotion, Request, Search};
use voxroam_core::geometry::Pose;
use voxroam_core::model::BodyMask;

/// The share of the motion that may have been missed while something that moves with the camera was tracked.
const DRAGGED: f64 = 0.25;

impl Tracker {
    /// What a sure alignment shows of the shutter, of the lens, and of changes in the scene.
    pub(crate) fn learn_from(&mut self, found: Option<Alignment>) {
        let Some(sure) = found.filter(|found| found.fit == Fit::Full && self.state.is_visual()) else { return };
        let (active, current) = (&self.references.active, &self.frames.current.pyramid);
        if let Some(motion) = &active.motion {
            self.shutter.observe(self.searcher.aligner.rows_of(&sure), &sure, current, motion);
        }
        if self.focal_length.wants(&sure.target_from_source)
            && active.template.pyramid.camera == current.camera
            && active.template.landmarks.is_empty()
            && self.searcher.aligner.holds(&sure)
        {
            let request = Request::new(&active.template, current, sure.target_from_source, Search::Narrow);
            let constraint = self.searcher.aligner.constraint(&request, &sure);
            if let Some(error) = self.focal_length.observe(&constraint, &self.frames.given_camera) {
                self.odometry.add_drift(self.estimator.belief().world_from_camera(), &self.share_of_motion(error));
                self.frames.set_camera(&self.focal_length.corrected(&self.frames.given_camera));
                self.map.outdate_all();
            }
        }
        self.look_for_change(&sure.target_from_source, &sure.motion);
    }

    pub(crate) fn look_for_change(&mut self, camera_from_reference: &Pose, motion: &FrameMotion) {
        if let Some(reference) = self.references.pose.filter(|_| !self.map.is_full())
            && let Some(keyframe) = reference.keyframe()
            && change::has_changed(
                &self.references.active.template,
                self.map.is_of_this_run(keyframe).then_some(reference.time),
                &self.frames.current,
                camera_from_reference,
                motion,
            )
        {
            self.map.mark_outdated(keyframe);
        }
    }

    pub(crate) fn learn_what_moves_with_the_camera(&mut self, step: Option<Step>) {
        let (current, before) = (&self.frames.current, *self.camera_fixed.body());
        let had_pattern = self.camera_fixed.has_fixed_pattern();
        if !current.is_frozen {
            self.camera_fixed.learn(&current.pyramid, current.time, step);
        }
        let body = *self.camera_fixed.body();
        if body != before {
            self.references.active.erase(&body);
            self.batcher.add_body(body);
        }
        let cells = |mask: &BodyMask| mask.rows.iter().map(|row| row.count_ones()).sum::<u32>();
        if cells(&body) > 2 * cells(&before) || (self.camera_fixed.has_fixed_pattern() && !had_pattern) {
            self.doubt_the_last_moments(DRAGGED);
        }
    }

    /// Something has come to light that has been misleading tracking, by up to this share of the motion.
    fn doubt_the_last_moments(&mut self, share: f64) {
        self.odometry.add_drift(self.estimator.belief().world_from_camera(), &self.share_of_motion(share));
        if self.state.is_firm() {
            self.state = State::Visual(Quality::Doubted);
        }
    }
}
