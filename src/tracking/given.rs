//! Mapping at poses that the user gives, with no alignment.

use super::Tracker;
use super::keyframes::novelty;
use super::motion::Belief;
use nalgebra::Matrix6;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Origin, TrackingState};

/// A given pose counts as known to a millimetre and a milliradian.
const INFORMATION: f64 = 1e6;

impl Tracker {
    /// Files the current frame at a pose from the user.
    pub(crate) fn follow_given(&mut self, world_from_camera: Pose) {
        let time = self.current.time;
        // The IMU has nothing to add to given poses.
        self.journal.drop_readings();
        let before = if self.previous.is_seen() { self.belief } else { Belief { world_from_camera, ..self.belief } };
        let information = Matrix6::identity() * INFORMATION;
        self.belief = Belief { time, ..before }.correct(&before, &world_from_camera, &information, true, None);
        self.current.state = TrackingState::Tracking;
        self.current.world_from_camera = world_from_camera;
        self.current.sweep.velocity = self.belief.velocity;
        self.choose_reference(world_from_camera);
        let Some(mooring) = self.mooring else { return };
        let reference_from_camera = mooring.world_from_reference.inv_mul(&world_from_camera);
        if self.draft.is_some() && !self.current.is_reference {
            self.reference.absorb(&self.current.pyramid, &reference_from_camera.inverse(), &self.current.sweep);
        }
        if let Some(anchor) = mooring.anchor_of(&world_from_camera) {
            self.journal.add_frame(time, TrackingState::Tracking, anchor, None);
        }
    }

    /// Keeps the reference while it serves. Otherwise takes an old keyframe, or makes one of the current frame.
    fn choose_reference(&mut self, world_from_camera: Pose) {
        if let Some(mooring) = self.mooring
            && !self.has_fresh_ground(&world_from_camera.inv_mul(&mooring.world_from_reference))
        {
            let reference_from_camera = mooring.world_from_reference.inv_mul(&world_from_camera);
            let sweep = self.current.sweep;
            self.look_for_change(&reference_from_camera.inverse(), &sweep);
            let view = &self.current.outlook;
            if !view.is_usable() || (!self.is_outdated() && novelty(view, &reference_from_camera) <= mooring.patience) {
                return;
            }
            if let Some(old) = self.recall(&world_from_camera) {
                return self.switch_to_spare(old);
            }
        }
        self.spare.intruders.clear(&self.current.pyramid);
        self.spare.start(&self.current.pyramid, &self.current.chroma, &self.current.sweep);
        self.open_keyframe(self.current.time, Origin::Given(world_from_camera), world_from_camera, true);
        self.current.is_reference = true;
        self.is_in_main_part = true;
    }
}
