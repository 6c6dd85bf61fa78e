//! Gauss-Newton with its steps solved on a GPU, which assembles and solves the whole graph afresh each time.
//!
//! As on the CPU, the linearisation point stays until the solution has moved far from it. So most factors are the same
//! from one keyframe to the next, and the device keeps them.
//!
//! The CPU's Cholesky solver stands behind it. That takes over a step which the device fails at, and gives the
//! covariances: for the test of a loop, and for the calibration's report whenever the graph has grown by a quarter.

use super::block::Block;
use super::linearise::MAX_ITERATIONS;
use super::system::{DAMPING, Equations, Var};
use super::{Graph, NodeId, ordering};
use nalgebra::{SMatrix, SVector};
use voxroam_compute::solver::{Problem, SHARED, SolverKernels};
use voxroam_core::geometry::{Pose, Twist};
use voxroam_core::model::{Constraint, ImuCalibration};

/// What a device has done for a graph.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    /// Of Gauss-Newton, and of conjugate gradients within them.
    pub steps: u32,
    pub iterations: u32,
    /// Steps that it left to the CPU.
    pub failures: u32,
}

pub(crate) struct Device {
    kernels: Box<dyn SolverKernels>,
    problem: Problem,
    effort: Effort,
    /// Whether the estimates have been solved for since a factor went or a frame changed.
    is_valid: bool,
    covariance: Option<Covariance>,
}

/// That of the mounting and the time offset, with the prior and the count of unknowns that it was found for.
struct Covariance {
    value: (Block, f64),
    prior: ImuCalibration,
    vars: usize,
}

impl Device {
    pub(crate) fn invalidate(&mut self) {
        self.is_valid = false;
    }

    pub(crate) fn forget_covariance(&mut self) {
        self.covariance = None;
    }

    pub(crate) fn calibration_covariance(&self) -> Option<(Block, f64)> {
        self.covariance.as_ref().filter(|_| self.is_valid).map(|covariance| covariance.value)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.problem.bytes()
    }
}

impl Graph {
    /// An empty graph that these kernels are to solve. Without any, the CPU does.
    pub fn with_kernels(kernels: Option<Box<dyn SolverKernels>>) -> Self {
        let mut graph = Self::default();
        graph.solver.device = kernels.map(|kernels| Device {
            kernels,
            problem: Problem::default(),
            effort: Effort::default(),
            is_valid: false,
            covariance: None,
        });
        graph
    }

    pub fn device_effort(&self) -> Option<Effort> {
        self.solver.device.as_ref().map(|device| device.effort)
    }

    /// Whether it converged. None if the CPU has to do it.
    pub(crate) fn optimise_on_device(&mut self) -> Option<bool> {
        let mut device = self.solver.device.take().filter(|device| !device.kernels.is_lost())?;
        let is_fresh = |known: &Covariance| Some(known.prior) == self.prior && 4 * self.var_count() <= 5 * known.vars;
        let needs_covariance = self.prior.is_some() && !device.covariance.as_ref().is_some_and(is_fresh);
        let outcome = if needs_covariance { None } else { self.iterate_on(&mut device) };
        self.solver.device = Some(device);
        outcome
    }

    /// After a solve on the CPU.
    pub(crate) fn tell_device(&mut self, has_converged: bool) {
        let Some(mut device) = self.solver.device.take() else { return };
        if let Some((prior, value)) = self.prior.zip(self.solver.calibration_covariance()) {
            device.covariance = Some(Covariance { value, prior, vars: self.var_count() });
        }
        device.is_valid = has_converged;
        self.solver.device = Some(device);
    }

    fn iterate_on(&mut self, device: &mut Device) -> Option<bool> {
        let (order, vars) = (ordering::in_rounds(self.nodes.len(), self.pairs(), &[]), self.var_count());
        if device.is_valid {
            self.return_to_point();
        }
        self.solver.is_current = false;
        for iteration in 0..MAX_ITERATIONS {
            self.linearise_into(&order, &mut Strips::new(&mut device.problem, vars));
            let Some(iterations) = device.kernels.solve(&mut device.problem, iteration == 0, &mut self.solver.step)
            else {
                log::debug!("the CPU takes over a step of {vars} unknowns");
                device.effort.failures += 1;
                return None;
            };
            log::debug!("the device solved for {vars} unknowns in {iterations} iterations");
            device.effort.steps = device.effort.steps.wrapping_add(1);
            device.effort.iterations = device.effort.iterations.wrapping_add(iterations);
            self.solver.step.rotate_right(SHARED);
            if self.apply_step() {
                device.is_valid = true;
                return Some(true);
            }
        }
        device.invalidate();
        Some(false)
    }

    /// Takes the estimates back by their last steps, and each new node along with its neighbour.
    fn return_to_point(&mut self) {
        for index in 0..self.nodes.len() {
            let entry = &mut self.solver.point.entries[index];
            if entry.pose.is_none() {
                entry.origin.part_from_camera = self.nodes[index].state.part_from_camera;
                self.follow_neighbour(NodeId(index));
            }
        }
        for (node, entry) in self.nodes.iter_mut().zip(&self.solver.point.entries) {
            if !node.is_fixed {
                node.state.part_from_camera = entry.origin.part_from_camera;
            }
            if entry.motion.is_some() {
                node.state.motion = entry.origin.motion;
            }
        }
        self.shared = self.solver.point.shared;
    }
}

/// Writes factors into a device's problem, where the shared unknowns come last.
struct Strips<'a> {
    problem: &'a mut Problem,
    next: u32,
}

impl<'a> Strips<'a> {
    fn new(problem: &'a mut Problem, vars: usize) -> Self {
        problem.reset(vars + SHARED);
        for unknown in 0..(vars + SHARED) as u32 {
            problem.add_prior(unknown, &Twist::repeat(DAMPING), &Twist::zeros());
        }
        Self { problem, next: 0 }
    }

    fn numbers<const N: usize>(&self, vars: [Var; N]) -> [u32; N] {
        let count = self.problem.unknowns();
        vars.map(|var| ((var.slot() + count - SHARED) % count) as u32)
    }
}

impl Equations for Strips<'_> {
    fn add_var(&mut self) -> Var {
        self.next += 1;
        Var(self.next - 1)
    }

    fn add_prior(&mut self, var: Var, weights: &Twist, residual: &Twist) {
        self.problem.add_prior(self.numbers([var])[0], weights, residual);
    }

    fn add_edge(&mut self, ends: [Var; 2], constraint: &Constraint, target: &Pose, target_from_source: &Pose) {
        self.problem.add_edge(self.numbers(ends), constraint, target, target_from_source);
    }

    fn add_inertial(&mut self, vars: [Var; 7], jacobians: &[SMatrix<f64, 6, 9>; 7], residual: &SVector<f64, 9>) {
        let unknowns = self.numbers(vars);
        for first in [0, 6] {
            let strip = |j: &SMatrix<f64, 6, 9>| Block::from_fn(|r, c| j.get((c, first + r)).copied().unwrap_or(0.0));
            let rest = Twist::from_fn(|r, _| residual.get(first + r).copied().unwrap_or(0.0));
            self.problem.add_strip(unknowns.into_iter().zip(jacobians.iter().map(strip)), &rest);
        }
    }

    fn add_walk(&mut self, from: Var, to: Var, weights: &Twist, drift: &Twist) {
        let roots = weights.map(f64::sqrt);
        let jacobians = [-roots, roots].map(|diagonal| Block::from_diagonal(&diagonal));
        self.problem.add_strip(self.numbers([from, to]).into_iter().zip(jacobians), &roots.component_mul(drift));
    }
}
