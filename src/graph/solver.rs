//! Gauss-Newton over the whole graph, at every keyframe.
//!
//! The normal equations are kept between updates, with the point at which they were linearised. New factors are
//! added to them, and every unknown is solved for again. Only when the solution has moved far from that point,
//! or a factor has gone, is everything linearised and ordered anew.

use super::block::Block;
use super::cholesky::Cholesky;
use super::device::Device;
use super::linearise::{MAX_ITERATIONS, Point};
use super::system::{System, Var};
use super::{Graph, NodeId, ordering};
use voxroam_core::geometry::{Twist, pose};

/// Beyond this many radians or metres from the linearisation point, its second-order error could reach the
/// edges' own noise.
const TRUSTED_TURN: f64 = 0.01;
const TRUSTED_SHIFT: f64 = 0.15;
/// This many of the newest nodes are eliminated last: the next factors will most likely touch them.
const RECENT: usize = 6;
/// Ordering anew pays once the factor's blocks for each unknown have grown by this factor, and this many more.
const CROWDED_FACTOR: f64 = 1.3;
const CROWDED_BLOCKS: f64 = 2.0;

#[derive(Default)]
pub(crate) struct Solver {
    system: System,
    cholesky: Cholesky,
    /// By [`Var::slot`].
    pub step: Vec<Twist>,
    pub point: Point,
    /// Solves in place of the system and its factor, which then serve only for covariances.
    pub device: Option<Device>,
    /// Whether the system holds all factors but the new ones.
    pub is_current: bool,
    /// How many pose factors there were when the estimates became optimal, if nothing else has changed since.
    settled_factors: Option<usize>,
    /// In order of age, newest last; only the last few are kept once they are in the system.
    recent: Vec<NodeId>,
    pub new_links: Vec<NodeId>,
    /// Blocks of the factor for each unknown, just after ordering.
    ordered_fill: f64,
}

impl Solver {
    pub(crate) fn invalidate(&mut self) {
        self.is_current = false;
        self.settled_factors = None;
        if let Some(device) = &mut self.device {
            device.invalidate();
        }
    }

    pub(crate) fn note_node(&mut self, node: NodeId) {
        self.point.forget(node);
        self.settled_factors = None;
        self.recent.retain(|other| *other != node);
        self.recent.push(node);
        if self.recent.len() > 4 * RECENT {
            // A node that leaves the list before it is in the system can only get there with all the others.
            let oldest = self.recent.remove(0);
            self.is_current &= self.point.entries[oldest.0].pose.is_some();
        }
    }

    /// The graph has no more nodes than this.
    pub(crate) fn forget_nodes_from(&mut self, count: usize) {
        self.recent.retain(|node| node.0 < count);
    }

    pub(crate) fn note_link(&mut self, node: NodeId) {
        self.new_links.push(node);
        self.settled_factors = None;
    }

    pub(crate) fn bytes(&self) -> usize {
        self.system.bytes() + self.cholesky.bytes() + self.point.bytes() + self.device.as_ref().map_or(0, Device::bytes)
    }

    /// The covariance of a node's bias, straight after [`Graph::optimise_with_covariances`].
    pub(crate) fn bias_covariance(&self, node: NodeId) -> Option<Block> {
        self.point.entries[node.0].motion.filter(|_| self.is_current).map(|(_, bias)| self.cholesky.covariance(bias))
    }

    /// Likewise, the covariance of a sum of steps of two poses, each times its matrix.
    pub(crate) fn pose_covariance(&self, terms: [(NodeId, Block); 2]) -> Option<Block> {
        let term = |(node, matrix): (NodeId, Block)| {
            Some((self.point.entries[node.0].pose.filter(|_| self.is_current)?, matrix))
        };
        Some(self.cholesky.covariance_of(terms.into_iter().map(term).collect::<Option<_>>()?))
    }

    /// The covariances of the mounting and the time offset, as of the last solve.
    pub(crate) fn calibration_covariance(&self) -> Option<(Block, f64)> {
        self.is_current
            .then(|| (self.cholesky.covariance(Var::MOUNTING), self.cholesky.covariance(Var::TIMESHIFT)[(0, 0)]))
            .or_else(|| self.device.as_ref()?.calibration_covariance())
    }
}

impl Graph {
    /// Brings every estimate to the optimum. False if that failed; the estimates are then still finite.
    pub fn optimise(&mut self) -> bool {
        if self.is_settled() {
            return true;
        }
        let has_converged = self.optimise_on_device().unwrap_or_else(|| self.optimise_with_covariances());
        self.solver.settled_factors = has_converged.then_some(self.pose_factors.len());
        has_converged
    }

    /// Like [`Self::optimise`], but always by Cholesky on the CPU, whose factor gives covariances.
    pub(crate) fn optimise_with_covariances(&mut self) -> bool {
        let has_converged = (self.is_settled() && self.solver.is_current) || self.iterate();
        self.solver.settled_factors = has_converged.then_some(self.pose_factors.len());
        self.tell_device(has_converged);
        has_converged
    }

    fn is_settled(&self) -> bool {
        self.solver.settled_factors == Some(self.pose_factors.len())
    }

    fn iterate(&mut self) -> bool {
        for _ in 0..MAX_ITERATIONS {
            let is_fresh = !self.solver.is_current;
            if is_fresh {
                self.linearise_all();
            } else {
                self.linearise_new();
            }
            let solver = &mut self.solver;
            solver.is_current = solver.cholesky.solve(&mut solver.system, &mut solver.step);
            if !solver.is_current {
                if is_fresh {
                    return false;
                }
                continue;
            }
            let fill = solver.cholesky.blocks as f64 / solver.system.len() as f64;
            if is_fresh {
                solver.ordered_fill = fill;
            }
            let is_crowded = fill > CROWDED_FACTOR * solver.ordered_fill + CROWDED_BLOCKS;
            if self.apply_step() && !is_crowded {
                return true;
            }
            self.solver.invalidate();
        }
        false
    }

    /// Optimises from a fresh linearisation, for when the estimates must be as good as they can be.
    pub fn polish(&mut self) {
        self.solver.invalidate();
        if let Some(device) = &mut self.solver.device {
            device.forget_covariance();
        }
        self.optimise();
    }

    fn linearise_all(&mut self) {
        let last: Vec<usize> = self.solver.recent.iter().rev().take(RECENT).rev().map(|node| node.0).collect();
        let order = ordering::in_rounds(self.nodes.len(), self.pairs(), &last);
        let mut system = std::mem::take(&mut self.solver.system);
        system.clear();
        self.solver.cholesky.clear();
        self.linearise_into(&order, &mut system);
        self.solver.system = system;
    }

    fn linearise_new(&mut self) {
        let (links, mut system) = (std::mem::take(&mut self.solver.new_links), std::mem::take(&mut self.solver.system));
        links.iter().for_each(|node| self.enter_motion(*node, &mut system));
        for index in 0..self.solver.recent.len() {
            let node = self.solver.recent[index];
            if self.solver.point.entries[node.0].pose.is_none() {
                self.enter_pose(node, &mut system);
                self.follow_neighbour(node);
            }
        }
        self.add_pose_factors(&mut system);
        links.iter().for_each(|node| self.add_link(*node, &mut system));
        self.solver.system = system;
    }

    /// Moves a new node's linearisation point to where it would be had its neighbour not left its own.
    pub(crate) fn follow_neighbour(&mut self, node: NodeId) {
        let mut ends = self.pose_factors[self.solver.point.pose_factors_held..]
            .iter()
            .flat_map(|factor| [(factor.source, factor.target), (factor.target, factor.source)]);
        let entries = &mut self.solver.point.entries;
        if let Some((_, other)) = ends.find(|(own, other)| *own == node && entries[other.0].pose.is_some()) {
            let relative =
                self.nodes[other.0].state.part_from_camera.inv_mul(&self.nodes[node.0].state.part_from_camera);
            if !self.nodes[node.0].is_fixed {
                entries[node.0].origin.part_from_camera = entries[other.0].origin.part_from_camera * relative;
            }
        }
    }

    /// Sets every estimate to its linearisation point plus its step. True if all steps are small enough to trust.
    pub(crate) fn apply_step(&mut self) -> bool {
        let (solver, mut is_trusted) = (&self.solver, true);
        let mut step_of = |var: Var, limits: (f64, f64)| {
            let (first, second) = pose::halves(&solver.step[var.slot()]);
            is_trusted &= first.norm() < limits.0 && second.norm() < limits.1;
            solver.step[var.slot()]
        };
        for (node, entry) in self.nodes.iter_mut().zip(&solver.point.entries) {
            if let Some(var) = entry.pose.filter(|_| !node.is_fixed) {
                node.state.part_from_camera =
                    pose::retract(&entry.origin.part_from_camera, &step_of(var, (TRUSTED_TURN, TRUSTED_SHIFT)));
            }
            if let Some((velocity, bias)) = entry.motion {
                node.state.motion.velocity = entry.origin.motion.velocity + solver.step[velocity.slot()].xyz();
                node.state.motion.bias = entry.origin.motion.bias + step_of(bias, (TRUSTED_TURN, TRUSTED_SHIFT));
            }
        }
        self.shared.camera_from_imu =
            pose::retract(&solver.point.shared.camera_from_imu, &step_of(Var::MOUNTING, (TRUSTED_TURN, TRUSTED_SHIFT)));
        self.shared.timeshift = solver.point.shared.timeshift + solver.step[Var::TIMESHIFT.slot()].x;
        is_trusted
    }
}
