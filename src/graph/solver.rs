//! Gauss-Newton over the whole graph, at every keyframe.
//!
//! The normal equations are kept between updates, with the point at which they were linearised. New factors are
//! added to them, and every unknown is solved for again. Only when the solution has moved far from that point,
//! or a factor has gone, is everything linearised and ordered anew.

use super::cholesky::{Cholesky, times_transpose};
use super::factors::{self, Shared, State};
use super::system::{Block, System, Var};
use super::{Graph, NodeId, Role, Tie, ordering};
use crate::geometry::{Twist, pose};
use crate::inertial::bootstrap::ACCEL_BIAS_SIGMA;

/// Beyond this many radians or metres from the linearisation point, its second-order error could reach the
/// edges' own noise.
const TRUSTED_TURN: f64 = 0.01;
const TRUSTED_SHIFT: f64 = 0.15;
const MAX_ITERATIONS: usize = 8;
/// This many of the newest nodes are eliminated last: the next factors will most likely touch them.
const RECENT: usize = 6;
/// Holds an unknown in place, among edges whose weights are about 10⁶.
const HELD: f64 = 1e12;
/// What is known of a gyroscope's bias beforehand, in rad/s.
const GYRO_BIAS_SIGMA: f64 = 0.1;

/// A node's unknowns and the point at which they are linearised.
#[derive(Clone, Copy, Default)]
struct Entry {
    pose: Option<Var>,
    /// Velocity and bias.
    motion: Option<(Var, Var)>,
    origin: State,
}

#[derive(Default)]
pub(super) struct Solver {
    system: System,
    cholesky: Cholesky,
    step: Vec<Twist>,
    entries: Vec<Entry>,
    origin: Shared,
    /// Whether the system holds all factors but the new ones.
    is_current: bool,
    /// In order of age, newest last; only the last few are kept once they are in the system.
    recent: Vec<NodeId>,
    new_links: Vec<NodeId>,
    ties_held: usize,
    /// Blocks of the factor for each unknown, just after ordering.
    ordered_fill: f64,
}

impl Solver {
    pub(super) fn invalidate(&mut self) {
        self.is_current = false;
    }

    pub(super) fn note_node(&mut self, node: NodeId) {
        self.entries.resize(self.entries.len().max(node.0 + 1), Entry::default());
        self.entries[node.0] = Entry::default();
        self.recent.retain(|other| *other != node);
        self.recent.push(node);
        if self.recent.len() > 4 * RECENT {
            self.is_current &= self.entries[self.recent.remove(0).0].pose.is_some();
            self.recent.drain(..self.recent.len().saturating_sub(4 * RECENT));
        }
    }

    pub(super) fn note_link(&mut self, node: NodeId) {
        self.new_links.push(node);
    }

    pub(super) fn bytes(&self) -> usize {
        self.system.bytes() + self.cholesky.bytes() + self.entries.len() * (size_of::<Entry>() + 3 * size_of::<Twist>())
    }

    /// The covariance of a node's bias, as of the last solve.
    pub(super) fn bias_covariance(&self, node: NodeId) -> Option<Block> {
        self.entries[node.0].motion.filter(|_| self.is_current).map(|(_, bias)| self.cholesky.covariance(bias))
    }

    /// The covariances of the mounting and the time offset, as of the last solve.
    pub(super) fn calibration_covariance(&self) -> Option<(Block, f64)> {
        self.is_current
            .then(|| (self.cholesky.covariance(Var::MOUNTING), self.cholesky.covariance(Var::TIMESHIFT)[(0, 0)]))
    }
}

impl Graph {
    /// Brings every estimate to the optimum. False if that failed; the estimates are then still finite.
    pub(crate) fn optimise(&mut self) -> bool {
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
            let is_crowded = fill > 1.3 * solver.ordered_fill + 2.0;
            if self.apply_step() && !is_crowded {
                return true;
            }
            self.solver.invalidate();
        }
        false
    }

    /// Optimises from a fresh linearisation, for when the estimates must be as good as they can be.
    pub(crate) fn polish(&mut self) {
        self.solver.invalidate();
        self.optimise();
    }

    fn linearise_all(&mut self) {
        let links =
            self.nodes.iter().enumerate().filter_map(|(index, node)| Some((node.link.as_ref()?.from?.0, index)));
        let pairs = self.ties.iter().map(|tie| (tie.target.0, tie.source.0)).chain(links);
        let last: Vec<usize> = self.solver.recent.iter().rev().take(RECENT).rev().map(|node| node.0).collect();
        let order = ordering::minimum_degree(self.nodes.len(), pairs, &last);
        let solver = &mut self.solver;
        solver.system.clear();
        solver.cholesky.clear();
        solver.new_links.clear();
        solver.entries.fill(Entry::default());
        (solver.origin, solver.ties_held) = (self.shared, 0);
        for index in order {
            self.enter_motion(NodeId(index));
            self.enter_pose(NodeId(index));
        }
        self.add_calibration_prior();
        self.add_ties();
        (0..self.nodes.len()).for_each(|index| self.add_link(NodeId(index)));
    }

    fn linearise_new(&mut self) {
        let links = std::mem::take(&mut self.solver.new_links);
        links.iter().for_each(|node| self.enter_motion(*node));
        for index in 0..self.solver.recent.len() {
            let node = self.solver.recent[index];
            if self.solver.entries[node.0].pose.is_none() {
                self.enter_pose(node);
                self.follow_neighbour(node);
            }
        }
        self.add_ties();
        links.iter().for_each(|node| self.add_link(*node));
    }

    /// Moves a new node's linearisation point to where it would be had its neighbour not left its own.
    fn follow_neighbour(&mut self, node: NodeId) {
        let ends = self.ties[self.solver.ties_held..]
            .iter()
            .flat_map(|tie| [(tie.source, tie.target), (tie.target, tie.source)]);
        let entries = &mut self.solver.entries;
        if let Some((_, other)) = ends.into_iter().find(|(own, other)| *own == node && entries[other.0].pose.is_some())
        {
            let relative =
                self.nodes[other.0].state.part_from_camera.inv_mul(&self.nodes[node.0].state.part_from_camera);
            if !self.nodes[node.0].is_fixed {
                entries[node.0].origin.part_from_camera = entries[other.0].origin.part_from_camera * relative;
            }
        }
    }

    fn enter_pose(&mut self, id: NodeId) {
        let (node, solver) = (&self.nodes[id.0], &mut self.solver);
        if node.role == Role::Vacant {
            return;
        }
        let var = solver.system.add_var();
        solver.entries[id.0].pose = Some(var);
        solver.entries[id.0].origin.part_from_camera = node.state.part_from_camera;
        let part = self.parts.get(&node.part).filter(|part| part.root == id);
        if node.is_fixed || part.is_some() {
            // A tilt that nothing observes is still held gently.
            let tilt = if !node.is_fixed && part.is_some_and(|part| part.is_level) { 100.0 } else { HELD };
            solver.system.add_diagonal(
                var,
                &Block::from_diagonal(&Twist::new(tilt, tilt, HELD, HELD, HELD, HELD)),
                &Twist::zeros(),
            );
        }
    }

    fn enter_motion(&mut self, id: NodeId) {
        let (node, solver) = (&self.nodes[id.0], &mut self.solver);
        if node.link.is_some() {
            solver.entries[id.0].motion = Some((solver.system.add_var(), solver.system.add_var()));
            solver.entries[id.0].origin.motion = node.state.motion;
        }
    }

    fn add_calibration_prior(&mut self) {
        let Some(prior) = self.prior else { return };
        let (known, now) = (prior.imu_from_camera.inverse(), &self.shared);
        let turn = pose::log(&(now.camera_from_imu.rotation * known.rotation.inverse()));
        let mounting = pose::twist(turn, now.camera_from_imu.translation.vector - known.translation.vector);
        self.add_prior(Var::MOUNTING, &factors::weights(prior.rotation_sigma, prior.translation_sigma), &mounting);
        let late = Twist::x() * (self.shared.timeshift - prior.timeshift);
        self.add_prior(Var::TIMESHIFT, &Twist::repeat(prior.timeshift_sigma.powi(-2)), &late);
    }

    fn add_prior(&mut self, var: Var, weights: &Twist, residual: &Twist) {
        self.solver.system.add_diagonal(var, &Block::from_diagonal(weights), &weights.component_mul(residual));
    }

    fn add_ties(&mut self) {
        let solver = &mut self.solver;
        for Tie { target, source, constraint, .. } in &self.ties[solver.ties_held..] {
            let ends = [&solver.entries[target.0], &solver.entries[source.0]];
            let (Some(target), Some(source)) = (ends[0].pose, ends[1].pose) else { continue };
            let relative = ends[0].origin.part_from_camera.inv_mul(&ends[1].origin.part_from_camera);
            let (hessian, gradient) = constraint.normal_equations(&relative);
            let [a, b] =
                factors::relative_jacobians(&ends[0].origin.part_from_camera, &relative).map(|j| j.transpose());
            let (weighted_a, weighted_b) = (times_transpose(&a, &hessian), times_transpose(&b, &hessian));
            solver.system.add_diagonal(target, &times_transpose(&weighted_a, &a), &(a * gradient));
            solver.system.add_diagonal(source, &times_transpose(&weighted_b, &b), &(b * gradient));
            solver.system.add_off_diagonal(target, source, &times_transpose(&weighted_a, &b));
        }
        solver.ties_held = self.ties.len();
    }

    fn add_link(&mut self, id: NodeId) {
        let (Some(link), to) = (&self.nodes[id.0].link, self.solver.entries[id.0]) else { return };
        let (Some(to_pose), Some((to_velocity, to_bias))) = (to.pose, to.motion) else { return };
        let Some(from @ Entry { pose: Some(from_pose), motion: Some((from_velocity, from_bias)), .. }) =
            link.from.map(|from| self.solver.entries[from.0])
        else {
            return self.add_prior(
                to_bias,
                &factors::weights(GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA),
                &to.origin.motion.bias,
            );
        };
        let solver = &mut self.solver;
        if let Some(factor) = &link.factor {
            let residual = factor.residual(&from.origin, &to.origin, &solver.origin);
            let jacobians = factor
                .jacobians(&from.origin, &to.origin, &solver.origin, &residual)
                .map(|j| j.tr_mul(&factor.whiten.transpose()));
            let vars = [from_pose, from_velocity, from_bias, to_pose, to_velocity, Var::MOUNTING, Var::TIMESHIFT];
            let residual = factor.whiten * residual;
            for (i, own) in jacobians.iter().enumerate() {
                solver.system.add_diagonal(vars[i], &times_transpose(own, own), &(own * residual));
                (0..i).for_each(|j| {
                    solver.system.add_off_diagonal(vars[i], vars[j], &times_transpose(own, &jacobians[j]))
                });
            }
        }
        let (weights, drift) =
            (factors::bias_walk_weights(link.seconds), to.origin.motion.bias - from.origin.motion.bias);
        solver.system.add_off_diagonal(to_bias, from_bias, &Block::from_diagonal(&-weights));
        self.add_prior(to_bias, &weights, &drift);
        self.add_prior(from_bias, &weights, &-drift);
    }

    /// Sets every estimate to its linearisation point plus its step. True if all steps are small enough to trust.
    fn apply_step(&mut self) -> bool {
        let (solver, mut is_trusted) = (&self.solver, true);
        let mut step_of = |var: Var, limits: (f64, f64)| {
            let (first, second) = pose::halves(&solver.step[var.slot()]);
            is_trusted &= first.norm() < limits.0 && second.norm() < limits.1;
            solver.step[var.slot()]
        };
        for (node, entry) in self.nodes.iter_mut().zip(&solver.entries) {
            if let Some(var) = entry.pose.filter(|_| !node.is_fixed) {
                node.state.part_from_camera =
                    pose::retract(&entry.origin.part_from_camera, &step_of(var, (k!(TRUSTED_TURN), TRUSTED_SHIFT)));
            }
            if let Some((velocity, bias)) = entry.motion {
                node.state.motion.velocity = entry.origin.motion.velocity + solver.step[velocity.slot()].xyz();
                node.state.motion.bias = entry.origin.motion.bias + step_of(bias, (TRUSTED_TURN, TRUSTED_SHIFT));
            }
        }
        self.shared.camera_from_imu =
            pose::retract(&solver.origin.camera_from_imu, &step_of(Var::MOUNTING, (TRUSTED_TURN, TRUSTED_SHIFT)));
        self.shared.timeshift = solver.origin.timeshift + solver.step[Var::TIMESHIFT.slot()].x;
        is_trusted
    }
}
