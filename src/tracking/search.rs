//! Aligns the current frame with a reference, searching ever more widely.

use crate::frame::Frames;
use crate::motion::Belief;
use crate::reference::Reference;
use voxroam_align::{Aligner, Alignment, Fit, Request, Search, Template, features};
use voxroam_core::geometry::{Pose, pose};

/// After a blackout, vision may move the IMU's pose by this many metres. More is a loop, for the graph to judge.
const REACQUIRE: f64 = 0.08;
/// Seconds without a frame after which the pose counts as inertial only.
pub(crate) const SILENCE: f64 = 0.3;

/// What is known of the current frame before it is aligned.
#[derive(Clone, Copy)]
pub(crate) struct Expectation<'a> {
    pub frames: &'a Frames,
    pub predicted: Belief,
    /// Whether the images gave the previous frame its pose.
    pub follows_a_sighting: bool,
}

pub(crate) struct Searcher {
    pub aligner: Aligner,
    /// The current frame is prepared here, when only descriptors can find it.
    described: Template,
}

impl Searcher {
    pub(crate) fn new(aligner: Aligner) -> Self {
        Self { aligner, described: Template::default() }
    }

    /// `is_adjacent` says that the reference is the previous frame.
    pub(crate) fn align(
        &mut self,
        reference: &Reference,
        world_from_source: &Pose,
        is_adjacent: bool,
        Expectation { frames, predicted, follows_a_sighting }: &Expectation,
    ) -> Option<Alignment> {
        let (source, seconds, is_inertial) = (&reference.template, frames.interval(), predicted.filter.is_some());
        let guess = predicted.world_from_camera.inv_mul(world_from_source);
        let request = Request {
            motion: frames.current.motion,
            earlier: (!is_inertial && *follows_a_sighting)
                .then(|| (frames.previous.world_from_camera.inv_mul(world_from_source), seconds)),
            ..Request::new(source, &frames.current.pyramid, guess, Search::Medium)
        };
        let is_carried = is_inertial && !(*follows_a_sighting && seconds < SILENCE);
        let search = if is_inertial && !is_carried { Search::Narrow } else { Search::Medium };
        let mut best = self.aligner.align(&Request { search, ..request });
        if source.pyramid.lit && request.target.lit && best.is_doubtful() {
            best = best.or_better(self.aligner.align(&Request { search: Search::Wide, ..request }));
            if best.is_doubtful() && !is_carried {
                best = self.recognise(reference, &request).map_or(best, |other| best.or_better(other));
            }
        }
        // Bare geometry repeats, so it may only confirm a pose that was nearly known.
        let is_plausible = if is_carried {
            pose::displacement(&best.target_from_source, &guess, 1.0) < REACQUIRE
        } else {
            is_adjacent || is_inertial || *follows_a_sighting || best.fit == Fit::Full
        };
        (best.fit != Fit::Failed && is_plausible).then_some(best)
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
