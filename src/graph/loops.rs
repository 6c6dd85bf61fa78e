//! Which edges to believe. An edge that asks for a large correction is tried out first (iDFusion's loop validity):
//! a true loop leaves the IMU's biases where they were, while a false one has to bend them. Without an IMU,
//! only the error that it leaves in the other edges can speak against it.

use super::{Graph, NodeId, Part};
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Edge, EdgeKind, KeyframeId, PartId};

/// An edge that would move the scene by less than this many metres cannot be a different place.
const HARMLESS: f64 = 0.08;
/// An edge whose points end up a mean of three standard deviations from where it saw them is wrong.
const WORST_EDGE_ERROR: f64 = 9.0;
/// A slightly wrong calibration errs the same way in every edge, far beyond their noise. So no edge counts as
/// wrong until it is also off by this many metres, at [`LEVER`] metres from the camera.
const SYSTEMATIC: f64 = 0.04;
const LEVER: f64 = 2.0;
/// Drift gathers in the few weakest edges of a chain, so a loop may bend one this many times as far.
const DRIFT_GATHERS: f64 = 2.5;
/// The most that a true loop moves a bias, in standard deviations over its six axes.
const WORST_BIAS_CHANGE: f64 = 7.0;
/// The most that a true loop adds to the cost of the IMU's factors.
const WORST_INERTIAL_RISE: f64 = 150.0;
/// The biases of this many states along the loop are watched.
const WATCHED_STATES: usize = 8;
/// Two parts that both know gravity must agree on it within this many radians.
const WORST_TILT: f64 = 0.06;

/// What a loop does to the rest of the graph.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    pub bias_change: f64,
    pub inertial_rise: f64,
    /// The largest that the loop causes in any edge.
    pub edge_error: f64,
}

impl Evidence {
    pub(crate) fn bends_the_biases(&self) -> bool {
        self.bias_change > WORST_BIAS_CHANGE
    }

    pub(crate) fn is_acceptable(&self) -> bool {
        !self.bends_the_biases()
            && self.inertial_rise < WORST_INERTIAL_RISE
            && self.edge_error < WORST_EDGE_ERROR * DRIFT_GATHERS.powi(2)
    }
}

impl Graph {
    /// Adds an edge that has passed the visual checks, unless the rest of the graph contradicts it. An edge between
    /// two parts joins them. `range` is the distance of the scene that the keyframes share.
    pub fn offer(&mut self, edge: &Edge, range: f64) -> bool {
        let (Some(target), Some(source)) = (self.placement(edge.target), self.placement(edge.source)) else {
            return false;
        };
        let measured = edge.constraint.target_from_source;
        let is_accepted = if target.part != source.part {
            self.join(
                target.part,
                source.part,
                &(target.part_from_camera * measured * source.part_from_camera.inverse()),
            )
        } else if pose::displacement(&target.part_from_camera.inv_mul(&source.part_from_camera), &measured, range)
            < HARMLESS
        {
            true
        } else {
            return self.try_out(edge, Evidence::is_acceptable);
        };
        if is_accepted {
            self.add_edge(edge);
        }
        is_accepted
    }

    /// Solves with the edge, and goes back to the estimates from before unless `accepts` the outcome.
    pub(crate) fn try_out(&mut self, edge: &Edge, accepts: impl FnOnce(&Evidence) -> bool) -> bool {
        self.optimise_with_covariances();
        let watched_states: Vec<_> = self
            .watched_states(edge)
            .filter_map(|node| Some((node, self.solver.bias_covariance(node)?.cholesky()?)))
            .collect();
        let states: Vec<_> = self.nodes.iter().map(|node| node.state).collect();
        let edge_errors: Vec<f64> = self.edge_errors().collect();
        let (shared, inertial_cost) = (self.shared, self.inertial_cost());
        self.add_edge(edge);
        // Along weak edges the last millimetres come slowly. A solve that truly failed shows in the evidence.
        self.optimise();
        let bias_changes = watched_states.iter().map(|(node, spread)| {
            let change = self.node(*node).state.motion.bias - states[node.0].motion.bias;
            change.dot(&spread.solve(&change)).sqrt()
        });
        // Planes were matched by the drifted estimate, so they are no evidence against its correction.
        let rises = self.edge_errors().zip(edge_errors.iter().chain(&[0.0])).map(|(after, before)| after - before);
        let evidence = Evidence {
            bias_change: bias_changes.fold(0.0, f64::max),
            inertial_rise: self.inertial_cost() - inertial_cost,
            edge_error: rises
                .zip(&self.pose_factors)
                .filter(|(_, factor)| factor.kind != EdgeKind::Plane)
                .map(|(rise, _)| rise)
                .fold(0.0, f64::max),
        };
        log::debug!("loop from keyframe {} to {}: {evidence:?}", edge.source.0, edge.target.0);
        if accepts(&evidence) {
            return true;
        }
        self.pose_factors.truncate(edge_errors.len());
        self.nodes.iter_mut().zip(states).for_each(|(node, state)| node.state = state);
        self.shared = shared;
        self.solver.invalidate();
        false
    }

    /// Optimises, and drops edges, worst first, while one stays an outlier. Returns their targets, sources and kinds.
    pub fn settle(&mut self) -> Vec<(KeyframeId, KeyframeId, EdgeKind)> {
        /// Each costs a full solve. The rest wait for the next keyframe.
        const MOST_AT_ONCE: usize = 4;
        let mut dropped = Vec::new();
        loop {
            self.optimise();
            let suspects = self.edge_errors().zip(&self.pose_factors).filter(|(edge_error, factor)| {
                !matches!(factor.kind, EdgeKind::Odometry | EdgeKind::Given) && *edge_error > WORST_EDGE_ERROR
            });
            let worst = suspects.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| dropped.len() < MOST_AT_ONCE);
            let Some((target, source, kind)) = worst.and_then(|(_, factor)| {
                Some((self.keyframe_of(factor.target)?, self.keyframe_of(factor.source)?, factor.kind))
            }) else {
                return dropped;
            };
            self.drop_edge(target, source);
            dropped.push((target, source, kind));
        }
    }

    fn edge_errors(&self) -> impl Iterator<Item = f64> {
        self.pose_factors.iter().map(|factor| {
            let relative = self.relative(factor);
            let bend = pose::displacement(&relative, &factor.constraint.target_from_source, LEVER) / SYSTEMATIC;
            factor.constraint.chi2_per_point(&relative).min(WORST_EDGE_ERROR * bend * bend)
        })
    }

    fn inertial_cost(&self) -> f64 {
        self.nodes.iter().map(|node| self.link_cost(node)).sum()
    }

    /// States spread along the chain between an edge's ends, always with the end of the longest link: a blackout
    /// is where a false loop does its bending.
    fn watched_states(&self, edge: &Edge) -> impl Iterator<Item = NodeId> + use<> {
        let before = |node: &NodeId| self.node(*node).link.as_ref()?.from;
        let target = self.node_of(edge.target);
        let chain: Vec<NodeId> = std::iter::successors(self.node_of(edge.source), before)
            .take_while(|node| Some(*node) != target)
            .take(self.nodes.len())
            .collect();
        let seconds = |node: &NodeId| {
            self.node(*node).link.as_ref().and_then(|link| link.factor.as_ref()).map_or(0.0, |f| f.delta.seconds)
        };
        let longest =
            chain.iter().copied().max_by(|a, b| seconds(a).total_cmp(&seconds(b))).and_then(|node| before(&node));
        let stride = chain.len().div_ceil(WATCHED_STATES).max(1);
        chain.into_iter().step_by(stride).chain(longest)
    }

    /// Makes one part of two. It keeps the frame that must not move, else one with z up, else the larger part's.
    fn join(&mut self, a: PartId, b: PartId, a_from_b: &Pose) -> bool {
        let (Some(first), Some(second)) = (self.parts.get(&a).copied(), self.parts.get(&b).copied()) else {
            return false;
        };
        let rank = |part: &Part| (self.node(part.root).is_fixed, part.is_level, part.keyframes);
        let is_tilted =
            first.is_level && second.is_level && (a_from_b.rotation * Vector3::z()).angle(&Vector3::z()) > WORST_TILT;
        let ((kept, kept_part), (moved, moved_part), kept_from_moved) = if rank(&first) >= rank(&second) {
            ((a, first), (b, second), *a_from_b)
        } else {
            ((b, second), (a, first), a_from_b.inverse())
        };
        if is_tilted || self.node(moved_part.root).is_fixed {
            return false;
        }
        self.move_part(moved, &kept_from_moved);
        for node in self.nodes.iter_mut().filter(|node| node.part == moved) {
            node.part = kept;
            // IMU factors need z up, which a fixed frame may not have.
            if let Some(link) = node.link.as_mut().filter(|_| !kept_part.is_level) {
                link.factor = None;
            }
        }
        self.parts.remove(&moved);
        self.parts.insert(kept, Part { keyframes: kept_part.keyframes + moved_part.keyframes, ..kept_part });
        true
    }
}
