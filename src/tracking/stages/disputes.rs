//! Follows a conflict between vision and the IMU to its end.

use crate::Tracker;
use crate::conflict::{Conflict, Verdict};
use crate::search::observation;
use crate::state::{Blind, Event, Quality, State};
use crate::{SILENCE, probation};
use voxroam_align::Alignment;
use voxroam_core::geometry::{Pose, pose};

impl Tracker {
    /// The images gave a pose that the IMU does not allow.
    pub(crate) fn start_conflict(&mut self, alignment: &Alignment, world_from_source: &Pose) -> Event {
        let seen = observation(alignment, world_from_source);
        self.estimator.roll_back().into_iter().for_each(|since| self.batcher.withdraw_samples(since));
        let belief = self.estimator.belief();
        log::debug!("vision and the IMU are in conflict at {} s", belief.time);
        self.frames.current.world_from_camera = *belief.world_from_camera();
        let conflict = Conflict::new(
            belief.time,
            belief.world_from_camera().inv_mul(&seen.world_from_camera),
            alignment.is_unanimous(),
        );
        if self.estimator.doubts_its_calibration() {
            self.suspend_imu();
        }
        Event::Disputed(conflict)
    }

    /// None unless there is a conflict that goes on.
    pub(crate) fn follow_conflict(&mut self) -> Option<Event> {
        let State::Conflict(mut conflict) = self.state else { return None };
        let before = conflict;
        let verdict = if self.estimator.belief().is_inertial() {
            probation::try_vision(
                &mut conflict,
                &self.frames,
                &mut self.references,
                &mut self.searcher,
                &self.estimator,
                self.camera_fixed.body(),
            )
        } else {
            Verdict::ImuAtFault
        };
        let (belief, last_seen) = (*self.estimator.belief(), conflict.last_aligned);
        match verdict {
            Verdict::Undecided if belief.time.since(last_seen) <= SILENCE => {
                self.frames.current.world_from_camera = *belief.world_from_camera();
                return Some(Event::Disputed(conflict));
            }
            Verdict::ImuAtFault => {
                self.blame_the_imu(&before);
                self.give_way_to_vision(&before);
            }
            Verdict::Agreed if before.was_a_false_alarm() => {
                self.estimator.consistency.gradual.learn(1.0);
                self.give_way_to_vision(&before);
            }
            Verdict::Undecided | Verdict::Agreed => {
                if verdict == Verdict::Agreed {
                    self.estimator.doubt_velocity(conflict.slight_gap());
                }
                self.odometry.add_drift(belief.world_from_camera(), &conflict.lasting_covariance(belief.time));
                self.state = State::Inertial(Blind { last_seen });
            }
        }
        log::debug!("the conflict has ended at {} s: {verdict:?}", belief.time);
        None
    }

    /// The IMU is at fault, or has fallen silent.
    fn blame_the_imu(&mut self, conflict: &Conflict) {
        if self.estimator.belief().is_inertial() {
            self.screen.warnings.raise("the IMU disagrees with the camera in a way that no moving scene explains. Going on by vision alone until it agrees again");
            self.suspend_imu();
            self.odometry.reset();
        } else if !conflict.is_slight() {
            self.odometry.reset();
        }
    }

    fn suspend_imu(&mut self) {
        self.estimator.suspend_imu();
        if !self.map.is_level() {
            self.odometry.lose_level();
        }
    }

    /// Goes on from where vision had the previous frame.
    fn give_way_to_vision(&mut self, conflict: &Conflict) {
        let previous = &mut self.frames.previous;
        previous.world_from_camera = pose::normalised(previous.world_from_camera * conflict.camera_from_vision);
        if conflict.is_slight() {
            self.odometry.add_drift(&previous.world_from_camera, &conflict.covariance());
        }
        self.estimator.restart_at(previous.world_from_camera);
        self.batcher.prefer_vision();
        self.state = State::Visual(Quality::Doubted);
    }
}
