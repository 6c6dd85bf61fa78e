//! Makes keyframes at poses that the user gives.

use crate::Tracker;
use crate::consistency::Observation;
use crate::state::{Event, Quality};
use nalgebra::Matrix6;
use voxroam_align::Fit;
use voxroam_core::geometry::{Frame, Pose, Twist};
use voxroam_core::model::{Origin, TrackingState};

/// A given pose counts as known to a millimetre and a milliradian.
const GIVEN_INFORMATION: f64 = 1e6;

impl Tracker {
    /// Files the current frame at a pose from the user.
    pub(crate) fn follow_given(&mut self, frame: &Frame, world_from_camera: Pose) -> Event {
        let time = self.frames.current.time;
        // The IMU has nothing to add to given poses.
        self.batcher.drop_readings();
        self.estimator.set_imu(None);
        self.estimator.wheels.estimate = None;
        self.estimator.predict(time);
        if !self.state.is_visual() {
            self.estimator.restart_at(world_from_camera);
        }
        let information = Matrix6::identity() * GIVEN_INFORMATION;
        self.estimator.correct(
            &Observation { world_from_camera, information, velocity: Twist::zeros() },
            &information,
            true,
            None,
        );
        self.frames.current.world_from_camera = world_from_camera;
        self.frames.current.motion.velocity = *self.estimator.belief().velocity();
        self.select_given_reference(frame, world_from_camera);
        if let Some(reference) = self.references.pose {
            let (current, reference_from_camera) =
                (&self.frames.current, reference.world_from_reference.inv_mul(&world_from_camera));
            if self.references.is_draft() && !current.is_reference {
                self.references.active.absorb(&current.pyramid, &reference_from_camera.inverse(), &current.motion);
            }
            if let Some(anchor) = reference.anchor_of(&world_from_camera) {
                self.batcher.add_frame(time, TrackingState::Tracking, anchor, None);
            }
        }
        Event::Seen(Quality::Firm)
    }

    /// Keeps the reference while it serves. Otherwise takes an old keyframe, or makes one of the current frame.
    fn select_given_reference(&mut self, frame: &Frame, world_from_camera: Pose) {
        if let Some(reference) = self.references.pose {
            self.measure_unseen(&world_from_camera.inv_mul(&reference.world_from_reference));
            if !self.selector(self.state).shows_new_ground() {
                let reference_from_camera = reference.world_from_reference.inv_mul(&world_from_camera);
                self.look_for_change(&reference_from_camera.inverse(), &{ self.frames.current.motion });
                if !self.frames.current.sample.has_depth()
                    || self.selector(self.state).serves(&reference_from_camera, Fit::Full)
                {
                    return;
                }
                self.frames.decode_colour(frame);
                if let Some(old) = self.selector(self.state).recall(&world_from_camera) {
                    self.leave_reference();
                    return self.references.switch(old, None);
                }
            }
        }
        self.frames.decode_colour(frame);
        self.references.start_still_spare(&self.frames.current, self.camera_fixed.body());
        self.open_keyframe(self.frames.current.time, Origin::Given(world_from_camera), world_from_camera, true);
        self.frames.current.is_reference = true;
        self.map.enter_main_part();
    }
}
