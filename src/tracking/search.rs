//! Aligns the current frame with a reference: first where the prediction says, and then ever more widely.

use crate::consistency::{Gate, Observation};
use crate::frame::WorkingFrame;
use crate::kalman::isotropic;
use crate::reference::Reference;
use nalgebra::Matrix6;
use voxroam_align::{Aligner, Alignment, Fit, Prior, Request, Search, Template, features};
use voxroam_core::geometry::{Pose, pose};

/// Vision may move the IMU's pose by this many metres. More is a loop, for the graph to judge.
const REACQUIRE: f64 = 0.08;
/// What the prediction is never better than when it picks the still world, in radians and metres.
const UNMODELLED: (f64, f64) = (0.0007, 0.001);
/// A narrow search finds a corner that is this many radians from where it is expected.
const NARROW_REACH: f64 = 0.02;

/// What is known of the current frame's pose before it is aligned.
#[derive(Clone, Copy)]
pub(crate) struct Expectation {
    pub source_from_camera: Pose,
    pub basis: Basis,
}

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "made for every frame, so it must not allocate")]
pub(crate) enum Basis {
    /// The IMU, with the covariance of a step in the camera's frame and the test that an alignment must pass.
    Inertial(Matrix6<f64>, Gate),
    /// The previous frame, at this `previous_from_source` and this many seconds ago.
    Previous(Pose, f64),
    /// Only that the source is the previous frame.
    Adjacent,
    /// Where the camera was a moment ago, before it was lost.
    LastSeen,
}

/// An alignment, and whether it agrees with the IMU. Without one, every alignment does.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub alignment: Alignment,
    pub is_expected: bool,
}

impl Found {
    pub(crate) fn expected(self) -> Option<Alignment> {
        self.is_expected.then_some(self.alignment)
    }
}

/// What an alignment says of the camera, in the frame in which the source is at `world_from_source`.
pub(crate) fn observation(alignment: &Alignment, world_from_source: &Pose) -> Observation {
    Observation {
        world_from_camera: pose::normalised(world_from_source * alignment.target_from_source.inverse()),
        information: alignment.earned,
        velocity: alignment.motion.velocity,
    }
}

pub(crate) struct Searcher {
    pub aligner: Aligner,
    /// The current frame is prepared here, when only descriptors can find it.
    described: Template,
    /// The running mean of the surface's noise in the frames that were accepted.
    surface_sigma: f32,
}

impl Searcher {
    pub(crate) fn new(aligner: Aligner) -> Self {
        Self { aligner, described: Template::default(), surface_sigma: 2.0 }
    }

    pub(crate) fn learn_noise(&mut self, accepted: &Alignment) {
        /// The weight of each frame. The mean is slow, so that a passer-by is gone before it has followed.
        const WEIGHT: f32 = 0.03;
        self.surface_sigma += WEIGHT * (accepted.sigmas[1] - self.surface_sigma);
    }

    pub(crate) fn prior(&self, covariance: Matrix6<f64>) -> Prior {
        Prior { covariance, surface_sigma: self.surface_sigma }
    }

    pub(crate) fn align(
        &mut self,
        reference: &Reference,
        frame: &WorkingFrame,
        expectation: &Expectation,
    ) -> Option<Found> {
        let request = request(reference, frame, expectation);
        let best = match expectation.basis {
            Basis::Inertial(..) => {
                let gated = self.align_as_predicted(reference, frame, expectation);
                if gated.is_some_and(|found| found.is_expected && !found.alignment.is_doubtful()) {
                    return gated;
                }
                let search =
                    if request.source.pyramid.lit && request.target.lit { Search::Wide } else { Search::Medium };
                let free = judged(self.aligner.align(&Request { search, ..request }), expectation);
                return [gated, free]
                    .into_iter()
                    .flatten()
                    .max_by_key(|found| (found.is_expected, found.alignment.corners_found));
            }
            _ => self.align_widely(reference, &request),
        };
        // Bare geometry repeats, so it may only confirm a pose that was nearly known.
        let least = if matches!(expectation.basis, Basis::LastSeen) { Fit::Full } else { Fit::Partial };
        (best.fit >= least).then_some(Found { alignment: best, is_expected: true })
    }

    /// Aligns by those parts of the view alone that are where the IMU expects them.
    pub(crate) fn align_as_predicted(
        &mut self,
        reference: &Reference,
        frame: &WorkingFrame,
        expectation: &Expectation,
    ) -> Option<Found> {
        let Basis::Inertial(covariance, gate) = expectation.basis else { return None };
        let unmodelled = isotropic(UNMODELLED.0, UNMODELLED.1) + Observation::jitter(&frame.motion.velocity);
        let prior = (covariance + unmodelled) * gate.inflation();
        let (turn, shift) = pose::halves(&prior.diagonal());
        let is_near = 3.0 * (turn.max() + shift.max() / frame.sample.range.powi(2)).sqrt() < NARROW_REACH;
        let search = if is_near { Search::Narrow } else { Search::Medium };
        let prior = Some(self.prior(prior));
        judged(self.aligner.align(&Request { search, prior, ..request(reference, frame, expectation) }), expectation)
    }

    fn align_widely(&mut self, reference: &Reference, request: &Request) -> Alignment {
        let mut best = self.aligner.align(request);
        if request.source.pyramid.lit && request.target.lit && best.is_doubtful() {
            best = best.or_better(self.aligner.align(&Request { search: Search::Wide, ..*request }));
            if best.is_doubtful() && !best.is_corroborated() {
                best = self.recognise(reference, request).map_or(best, |other| best.or_better(other));
            }
        }
        best
    }

    /// Aligns from a guess by descriptors.
    fn recognise(&mut self, reference: &Reference, request: &Request) -> Option<Alignment> {
        self.described.pyramid.copy_from(request.target);
        self.described.prepare();
        let guess =
            self.aligner.recognise(reference.features(), &features::describe(&self.described), request.target)?;
        Some(self.aligner.align(&Request { guess, search: Search::Narrow, ..*request }))
    }
}

fn request<'a>(reference: &'a Reference, frame: &'a WorkingFrame, expectation: &Expectation) -> Request<'a> {
    let earlier = if let Basis::Previous(pose, seconds) = expectation.basis { Some((pose, seconds)) } else { None };
    let plain =
        Request::new(&reference.template, &frame.pyramid, expectation.source_from_camera.inverse(), Search::Medium);
    Request { motion: frame.motion, earlier, ..plain }
}

fn judged(alignment: Alignment, expectation: &Expectation) -> Option<Found> {
    let Basis::Inertial(covariance, gate) = &expectation.basis else { return None };
    let (seen, expected) = (observation(&alignment, &Pose::identity()), &expectation.source_from_camera);
    let is_expected = gate.excess(&seen, expected, covariance) <= 1.0 && seen.distance_from(expected) < REACQUIRE;
    (alignment.fit != Fit::Failed).then_some(Found { alignment, is_expected })
}
