//! Edges to a keyframe's neighbours. None depends on another, so a device aligns several in one submission.

use super::{Candidate, Places};
use voxroam_align::{Pyramid, Request};
use voxroam_core::model::{Edge, EdgeKind};

/// Each needs a pyramid of its own, of about a megabyte.
const TOGETHER: usize = 3;

impl Places {
    /// Those that [`Self::edge_to`] gives for these candidates, in their order.
    pub fn edges_to_neighbours(&mut self, candidates: &[Candidate]) -> Vec<Edge> {
        let (kind, source) = (EdgeKind::Neighbour, self.new_id);
        if !self.aligner.kernels.can_descend() {
            return candidates.iter().filter_map(|candidate| self.edge_to(candidate, kind)).collect();
        }
        let (mut pyramids, mut edges) = (<[Pyramid; TOGETHER]>::default(), Vec::new());
        for some in candidates.chunks(TOGETHER) {
            let (mut targets, mut requests) = (Vec::new(), Vec::new());
            for (candidate, pyramid) in some.iter().zip(&mut pyramids) {
                let Some(old) = self.keyframes.load(candidate.keyframe) else { continue };
                pyramid.fill_from_view(&old.view);
                targets.push(candidate.keyframe);
                requests.push(Request::new(&self.new, pyramid, candidate.guess, candidate.search));
            }
            let constraints = self.aligner.align_together(&requests, |aligner, request, alignment| {
                (!alignment.is_doubtful()).then(|| aligner.constraint(request, &alignment))
            });
            let found = targets.into_iter().zip(constraints);
            edges.extend(
                found.filter_map(|(target, constraint)| Some(Edge { target, source, kind, constraint: constraint? })),
            );
        }
        edges
    }
}
