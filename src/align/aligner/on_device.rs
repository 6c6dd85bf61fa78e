//! Hands the dense steps and the moments of some alignments to a device, as one submission.
//!
//! The aligner then repeats each last step from the device's sums. So the pose, the information and the verdict are
//! always its own work, and it goes on by itself if that step shows that the device stopped too soon.

use super::*;
use crate::degeneracy::{ALONG_GRADIENTS, ALONG_NORMALS, image_motion};
use nalgebra::{Quaternion, UnitQuaternion};
use voxroam_compute::descent::{Descent, Estimate, Outcome, PatchMatch, Rules};

/// The device's moments serve if its last step ended within this share of the scene's distance of the aligner's,
/// and each noise level within this share of the aligner's. Rounding stays far below both.
const SAME_POSE: f64 = 3e-4;
const SAME_NOISE: f32 = 0.02;

/// What a device has worked out for the alignment in hand.
#[derive(Default)]
pub(super) struct Results {
    /// Of the surface and the texture, for the next step.
    pub sums: [Option<DenseSums>; 2],
    /// With the estimate that they were taken at, and the scene's distance.
    moments: Option<([Moments; 3], Estimate, f64)>,
}

impl Results {
    /// Those of the surface, the texture and the patches, expanded about this alignment's pose.
    pub(super) fn moments_at(&self, state: &Alignment) -> [Option<Moments>; 3] {
        let Some((moments, taken, range)) = &self.moments else { return [None; 3] };
        let (theirs, own) = (pose_of(taken), &state.target_from_source);
        let has_same_noise = (1..3).all(|term| (taken.sigmas[term] / state.sigmas[term] - 1.0).abs() < SAME_NOISE);
        // Each residual is linear in the pose's entries, so the change of origin is exact.
        let (mut shift, change) = (Moments::identity(), own.to_matrix() - theirs.to_matrix());
        (0..12).for_each(|entry| shift[(entry, 12)] = change[(entry / 4, entry % 4)]);
        let serve = has_same_noise && pose::displacement(&theirs, own, *range) < SAME_POSE * range;
        moments.map(|moments| serve.then(|| shift.tr_mul(&(moments * shift))))
    }
}

fn pose_of(estimate: &Estimate) -> Pose {
    let affine = estimate.target_from_source();
    let [x, y, z, w] = glam::Quat::from_mat3a(&affine.matrix3).to_array().map(f64::from);
    let rotation = UnitQuaternion::new_normalize(Quaternion::new(w, x, y, z));
    Pose::from_parts(pose::double(affine.translation.into()).into(), rotation)
}

/// An alignment that waits for its dense steps.
struct Begun<'a> {
    request: &'a Request<'a>,
    state: Alignment,
    steps: Steps,
    matches: Vec<Match>,
    for_device: Vec<PatchMatch>,
}

impl Begun<'_> {
    fn descent(&self) -> Descent<'_> {
        let Self { request, state, .. } = self;
        let warp = |level| request.target.luma_warp(&state.target_from_source, &state.motion, level);
        Descent {
            surface: surface_term(request, state),
            texture: texture_term(request, state),
            matches: &self.for_device,
            match_warp: warp(0),
            match_sigma: state.sigmas[0],
            image_motion: image_motion(request.source, &warp(1), request.target.size() / 2.0),
            most_steps: self.steps.numbers.end,
            rules: Rules {
                independent: [INDEPENDENT_SURFACE, INDEPENDENT_TEXTURE, INDEPENDENT_PATCHES].map(|count| count as f32),
                handful: HANDFUL as f32,
                least_sigmas: [SURFACE_SIGMAS.start, TEXTURE_SIGMAS.start],
                most_sigmas: [SURFACE_SIGMAS.end, TEXTURE_SIGMAS.end],
                gate: [WIDE_GATE / SURFACE_SIGMAS.end, NARROW_GATE, WIDE_GATE],
                few_matches: FEW_MATCHES as f32,
                along_normals: ALONG_NORMALS as f32,
                along_gradients: ALONG_GRADIENTS as f32,
                range: request.source.sample.range as f32,
                converged: self.steps.converged as f32,
            },
        }
    }

    /// Moves on to the start of the device's last step.
    fn skip_to_last_step(&mut self, mut outcome: Outcome) -> Results {
        let Self { request, state, steps, .. } = self;
        steps.numbers.start = outcome.steps - 1;
        if texture_term(request, state).is_none() {
            (outcome.before_last.sigmas[2], outcome.after_last.sigmas[2]) = (state.sigmas[2], state.sigmas[2]);
        }
        state.target_from_source = pose_of(&outcome.before_last);
        (state.sigmas, state.gain) = (outcome.before_last.sigmas, outcome.before_last.gain);
        let moments = Some((outcome.moments, outcome.after_last, request.source.sample.range));
        Results { sums: outcome.sums.map(Some), moments }
    }
}

impl Aligner {
    /// Like [`Self::align`] for each of the requests, and then `then`, for which that alignment is the last one made.
    pub fn align_together<T>(
        &mut self,
        requests: &[Request],
        mut then: impl FnMut(&mut Self, &Request, Alignment) -> T,
    ) -> Vec<T> {
        let begin = |request| {
            let (state, steps) = self.begin(request);
            let has_a_say = patches::has_a_say(&self.matches);
            let for_device = self.matches.iter().map(|found| found.for_device(has_a_say(&found))).collect();
            Begun { request, state, steps, matches: std::mem::take(&mut self.matches), for_device }
        };
        let all: Vec<_> = requests.iter().map(begin).collect();
        // A device knows nothing of tracking's priors and velocities.
        let is_plain = requests.iter().all(|request| request.prior.is_none() && request.earlier.is_none());
        let descents: Vec<_> = all.iter().filter(|_| is_plain).map(Begun::descent).collect();
        let mut outcomes = self.kernels.descend(&descents).into_iter();
        let finish = |mut begun: Begun| {
            self.from_device =
                outcomes.next().flatten().map(|outcome| begun.skip_to_last_step(outcome)).unwrap_or_default();
            self.matches = begun.matches;
            let alignment = self.finish(begun.request, begun.state, begun.steps);
            then(self, begun.request, alignment)
        };
        all.into_iter().map(finish).collect()
    }
}
