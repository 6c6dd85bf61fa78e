//! Tries vision against the IMU, frame by frame, while the two are in conflict.

use crate::conflict::{Conflict, Verdict};
use crate::estimator::Estimator;
use crate::frame::Frames;
use crate::reference::References;
use crate::search::{Basis, Expectation, Found, Searcher, observation};
use voxroam_align::Fit;
use voxroam_core::geometry::Pose;
use voxroam_core::model::BodyMask;

/// Aligns the current frame with the mapped view, and failing that with the view on probation, which is the spare.
pub(crate) fn try_vision(
    conflict: &mut Conflict,
    frames: &Frames,
    references: &mut References,
    searcher: &mut Searcher,
    estimator: &Estimator,
    body: &BodyMask,
) -> Verdict {
    let Frames { current, previous, .. } = frames;
    let (belief, gate) = (estimator.belief(), estimator.consistency.sudden);
    if conflict.probation.is_none() && previous.is_usable() {
        references.start_still_spare(previous, body);
        conflict.start_probation(previous.time);
    }
    let References { active, spare, pose, .. } = references;
    conflict.advance(&estimator.previous().world_from_camera().inv_mul(belief.world_from_camera()));
    let (Some(reference), true) = (pose, current.is_usable()) else { return Verdict::Undecided };
    // The view that was mapped may be back, where the IMU expects it.
    let source_from_camera = reference.world_from_reference.inv_mul(belief.world_from_camera());
    let expectation = Expectation { source_from_camera, basis: Basis::Inertial(belief.pose_covariance(), gate) };
    if searcher.align_as_predicted(active, current, &expectation).and_then(Found::expected).is_some_and(|found| {
        found.fit == Fit::Full && estimator.is_plainly_expected(&observation(&found, &reference.world_from_reference))
    }) {
        conflict.last_aligned = belief.time;
        return Verdict::Agreed;
    }
    let Some(probation) = conflict.probation else { return Verdict::Undecided };
    let basis = Basis::Inertial(belief.step_covariance(belief.time.since(probation.since)), gate);
    let found = searcher.align(spare, current, &Expectation { source_from_camera: probation.view_from_camera, basis });
    conflict.note_unanimity(found.is_some_and(|found| found.alignment.is_unanimous()));
    let seen = found.map(|found| observation(&found.alignment, &Pose::identity()));
    conflict.judge(seen.as_ref(), belief, &gate, frames.interval())
}
