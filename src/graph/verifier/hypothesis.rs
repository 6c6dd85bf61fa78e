//! Claims that wait to be confirmed, grouped by pairwise consistency (Mangelson and others, 2018).

use super::Claim;
use crate::Graph;
use std::collections::BTreeSet;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Edge, KeyframeId, PartId, Placement};

/// Two claims are consistent if they put the scene within this many metres of the same place, and this share of
/// the way between them.
const CONSISTENT: f64 = 0.08;
const CONSISTENT_SHARE: f64 = 0.05;
/// However far apart two claims are, one confirms the other only within this many metres.
const CONFIRMS: f64 = 0.25;
/// Only this many of the newest claims are held. The keyframes of older ones still count.
const MOST_CLAIMS: usize = 8;

/// Claims that all say the same of where the camera is.
#[derive(Default)]
pub(super) struct Hypothesis {
    /// Oldest first.
    pub claims: Vec<Claim>,
    /// The new keyframes that have made a claim, and those whose view was not what the hypothesis predicted.
    pub supporters: BTreeSet<KeyframeId>,
    pub opponents: BTreeSet<KeyframeId>,
    /// Whether the odometry or a trial has contradicted it. It may still outvote a closure.
    pub is_refused: bool,
    /// A trial costs a full solve, so after a failed one the next waits for this many supporters.
    pub next_trial: usize,
}

/// The placements of a claim's old and new keyframe.
fn ends(graph: &Graph, edge: &Edge) -> Option<[Placement; 2]> {
    Some([graph.placement(edge.target)?, graph.placement(edge.source)?])
}

/// Where a claim puts a pose of its new keyframe's part, in the frame of its old keyframe's.
fn moved_by(edge: &Edge, [old, new]: &[Placement; 2], pose: &Pose) -> Pose {
    old.part_from_camera * edge.constraint.target_from_source * new.part_from_camera.inv_mul(pose)
}

/// Metres by which the cycle through two claims fails to close, and the metres that it may. None for other parts.
fn cycle_error(graph: &Graph, a: &Claim, b: &Claim) -> Option<(f64, f64)> {
    let (first, second) = (ends(graph, &a.edge)?, ends(graph, &b.edge)?);
    let own = &second[1].part_from_camera;
    let error = pose::displacement(&moved_by(&a.edge, &first, own), &moved_by(&b.edge, &second, own), b.range);
    let way: f64 =
        (0..2).map(|i| pose::displacement(&first[i].part_from_camera, &second[i].part_from_camera, b.range)).sum();
    (0..2).all(|i| first[i].part == second[i].part).then_some((error, CONSISTENT + CONSISTENT_SHARE * way))
}

impl Hypothesis {
    pub(super) fn is_consistent_with(&self, graph: &Graph, claim: &Claim) -> bool {
        let errors: Option<Vec<_>> = self.claims.iter().map(|own| cycle_error(graph, own, claim)).collect();
        errors.is_some_and(|errors| {
            errors.iter().all(|(error, allowed)| error < allowed) && errors.iter().any(|(error, _)| *error < CONFIRMS)
        })
    }

    pub(super) fn add(&mut self, claim: Claim) {
        self.supporters.insert(claim.edge.source);
        self.opponents.remove(&claim.edge.source);
        self.claims.push(claim);
        self.claims.drain(..self.claims.len().saturating_sub(MOST_CLAIMS));
    }

    pub(super) fn votes(&self) -> usize {
        self.supporters.len().saturating_sub(self.opponents.len())
    }

    pub(super) fn newest(&self) -> Option<&Edge> {
        self.claims.last().map(|claim| &claim.edge)
    }

    /// The old side's part, and the new side's.
    pub(super) fn parts(&self, graph: &Graph) -> Option<[PartId; 2]> {
        Some(ends(graph, self.newest()?)?.map(|placement| placement.part))
    }

    /// Where a keyframe of the new side would be among the old ones.
    pub(super) fn predict(&self, graph: &Graph, own: &Placement) -> Option<Placement> {
        let edge = self.newest()?;
        let ends = ends(graph, edge).filter(|[_, new]| new.part == own.part)?;
        let part_from_camera = moved_by(edge, &ends, &own.part_from_camera);
        Some(Placement { keyframe: own.keyframe, part: ends[0].part, part_from_camera })
    }
}
