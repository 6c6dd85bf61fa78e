//! Solving the graph with new edges on trial, and dropping the edges that the others contradict.
//!
//! A true loop leaves the IMU's biases where they were, while a false one has to bend them (iDFusion's loop
//! validity). Without an IMU, only the error that it leaves in the other edges can speak against it.

use crate::factors::Shared;
use crate::parts::Part;
use crate::{Graph, Node, NodeId, PoseFactor, Role, Source};
use std::collections::BTreeMap;
use voxroam_core::geometry::pose;
use voxroam_core::model::{Edge, EdgeKind, PartId, Record};

/// An edge that would move the scene by less than this many metres cannot be a different place.
const HARMLESS: f64 = 0.08;
/// An edge whose points end up a mean of three standard deviations from where it saw them is wrong.
const WORST_EDGE_ERROR: f64 = 9.0;
/// A slightly wrong calibration errs the same way in every edge, far beyond their noise. So no edge counts as
/// wrong until it is also off by this many metres, at [`LEVER`] metres from the camera. A condensed factor
/// may be off by as much for each metre of its length.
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
/// The most that a true loop adds to the cost of the odometry that was not made from images: the 99.9th percentile
/// of chi-square with six degrees of freedom, for standard deviations that are twice too small.
const WORST_RECKONED_RISE: f64 = 90.0;
/// Along weak edges the last millimetres come slowly, so a trial may take this many solves to converge.
const MOST_SOLVES: usize = 4;

/// What new edges do to the rest of the graph.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    pub has_converged: bool,
    pub bias_change: f64,
    pub inertial_rise: f64,
    pub reckoned_rise: f64,
    /// The largest that they cause in any edge, themselves included.
    pub edge_error: f64,
}

impl Evidence {
    pub(crate) fn bends_the_biases(&self) -> bool {
        self.bias_change > WORST_BIAS_CHANGE
    }

    pub(crate) fn is_acceptable(&self) -> bool {
        self.has_converged
            && !self.bends_the_biases()
            && self.inertial_rise < WORST_INERTIAL_RISE
            && self.reckoned_rise < WORST_RECKONED_RISE
            && self.edge_error < WORST_EDGE_ERROR * DRIFT_GATHERS.powi(2)
    }
}

/// All that a trial may change.
pub(crate) struct Saved {
    nodes: Vec<Node>,
    vacant: Vec<NodeId>,
    parts: BTreeMap<PartId, Part>,
    shared: Shared,
    /// None if factors will only be added, after this many.
    pose_factors: (usize, Option<Vec<PoseFactor>>),
}

impl Graph {
    /// Adds an edge between keyframes that are neighbours already, unless the rest of the graph contradicts it.
    /// `range` is the distance of the scene that they share.
    pub fn offer(&mut self, edge: &Edge, range: f64) -> bool {
        if self.already_agrees(edge, range) {
            self.add_edge(edge);
            return true;
        }
        let parts = [edge.target, edge.source].map(|end| self.placement(end).map(|placement| placement.part));
        parts[0] == parts[1] && self.try_out(std::slice::from_ref(edge), Evidence::is_acceptable)
    }

    /// Whether an edge would hardly move the estimate, which then is its confirmation.
    pub(crate) fn already_agrees(&self, edge: &Edge, range: f64) -> bool {
        self.placement(edge.target).zip(self.placement(edge.source)).is_some_and(|(target, source)| {
            let estimated = target.part_from_camera.inv_mul(&source.part_from_camera);
            target.part == source.part
                && pose::displacement(&estimated, &edge.constraint.target_from_source, range) < HARMLESS
        })
    }

    /// Solves with the edges, which may join two parts, and goes back unless `accepts` the outcome.
    pub(crate) fn try_out(&mut self, edges: &[Edge], accepts: impl FnOnce(&Evidence) -> bool) -> bool {
        edges.iter().flat_map(|edge| [edge.target, edge.source]).for_each(|end| _ = self.wake(end));
        self.optimise_with_covariances();
        let Some(edge) = edges.last() else { return false };
        let (Some(target), Some(source)) = (self.placement(edge.target), self.placement(edge.source)) else {
            return false;
        };
        let watched: Vec<_> = self
            .watched_states(edge)
            .filter_map(|node| Some((node, self.solver.bias_covariance(node)?.cholesky()?)))
            .collect();
        let (saved, errors) = (self.save_estimates(), self.edge_errors().collect::<Vec<f64>>());
        let (inertial_cost, reckoned_cost) = (self.inertial_cost(), self.reckoned_cost());
        let old_from_new =
            target.part_from_camera * edge.constraint.target_from_source * source.part_from_camera.inverse();
        if target.part != source.part && !self.join(target.part, source.part, &old_from_new) {
            return false;
        }
        edges.iter().for_each(|edge| self.add_edge(edge));
        let has_converged = self.converge();
        // A join with a fixed map that is not level takes the IMU's factors out, which frees the biases.
        let watched = watched.iter().filter(|(node, _)| self.is_level(self.node(*node).part));
        let bias_changes = watched.map(|(node, spread)| {
            let change = self.node(*node).state.motion.bias - saved.nodes[node.0].state.motion.bias;
            change.dot(&spread.solve(&change)).sqrt()
        });
        // Planes were matched by the drifted estimate, so they are no evidence against its correction.
        let rises = self.edge_errors().zip(errors.into_iter().chain(std::iter::repeat(0.0))).zip(&self.pose_factors);
        let rises =
            rises.filter(|(_, factor)| factor.kind != EdgeKind::Plane).map(|((after, before), _)| after - before);
        let evidence = Evidence {
            has_converged,
            bias_change: bias_changes.fold(0.0, f64::max),
            inertial_rise: self.inertial_cost() - inertial_cost,
            reckoned_rise: self.reckoned_cost() - reckoned_cost,
            edge_error: rises.fold(0.0, f64::max),
        };
        log::debug!(
            "trial of {} edges, from keyframe {} to {}: {evidence:?}",
            edges.len(),
            edge.source.0,
            edge.target.0
        );
        let is_accepted = accepts(&evidence);
        if !is_accepted {
            self.go_back_to(saved);
        }
        is_accepted
    }

    pub(crate) fn converge(&mut self) -> bool {
        (0..MOST_SOLVES).any(|_| self.optimise())
    }

    fn save_estimates(&self) -> Saved {
        let pose_factors = (self.pose_factors.len(), None);
        Saved {
            nodes: self.nodes.clone(),
            vacant: self.vacant.clone(),
            parts: self.parts.clone(),
            shared: self.shared,
            pose_factors,
        }
    }

    pub(crate) fn save(&self) -> Saved {
        Saved { pose_factors: (self.pose_factors.len(), Some(self.pose_factors.clone())), ..self.save_estimates() }
    }

    pub(crate) fn go_back_to(&mut self, Saved { nodes, vacant, parts, shared, pose_factors: (count, all) }: Saved) {
        for (index, now) in self.nodes.iter().enumerate() {
            // A keyframe that has been woken since is cold again.
            if let (Role::Keyframe(woken), false) =
                (now.role, nodes.get(index).is_some_and(|then| then.role == now.role))
            {
                self.keyframes[woken.index()] = None;
            }
        }
        self.solver.forget_nodes_from(nodes.len());
        (self.nodes, self.vacant, self.parts, self.shared) = (nodes, vacant, parts, shared);
        match all {
            Some(all) => self.pose_factors = all,
            None => self.pose_factors.truncate(count),
        }
        self.solver.invalidate();
    }

    /// Optimises, and drops edges, worst first, while one stays an outlier. Returns them.
    pub fn settle(&mut self, records: &mut Vec<Record>) -> Vec<Edge> {
        /// Each costs a full solve. The rest wait for the next keyframe.
        const MOST_AT_ONCE: usize = 4;
        let mut dropped = Vec::new();
        loop {
            self.optimise();
            let suspects = self.edge_errors().zip(&self.pose_factors).filter(|(error, factor)| {
                !matches!(factor.kind, EdgeKind::Odometry | EdgeKind::Given) && *error > WORST_EDGE_ERROR
            });
            let worst = suspects.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| dropped.len() < MOST_AT_ONCE);
            let Some(edge) = worst.and_then(|(_, factor)| self.edge_of(factor)) else { return dropped };
            log::debug!("dropped the edge from keyframe {} to {}", edge.source.0, edge.target.0);
            self.drop_edge(&edge, records);
            dropped.push(edge);
        }
    }

    fn reckoned_cost(&self) -> f64 {
        let reckoned = self
            .pose_factors
            .iter()
            .filter(|factor| factor.kind == EdgeKind::Odometry && factor.is_blind() && self.ends_of(factor).is_some());
        reckoned.map(|factor| factor.constraint.excess(&self.relative(factor))).sum()
    }

    fn edge_errors(&self) -> impl Iterator<Item = f64> {
        self.pose_factors.iter().map(|factor| {
            let relative = self.relative(factor);
            let (chi2, allowed) = match factor.origin {
                Source::Measured => (factor.constraint.chi2_per_point(&relative), SYSTEMATIC),
                _ => (factor.constraint.excess(&relative), SYSTEMATIC * relative.translation.vector.norm().max(1.0)),
            };
            let bend = pose::displacement(&relative, &factor.constraint.target_from_source, LEVER) / allowed;
            chi2.min(WORST_EDGE_ERROR * bend * bend)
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
}
