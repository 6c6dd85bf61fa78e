//! Runs each kernel that a device is to be trusted with once, on a small input with a known answer.

use super::Device;
use crate::cpu::{registration::CpuRegistration, stereo::CpuMatcher};
use crate::registration::RegistrationKernels;
use crate::solver::{Problem, SolverKernels};
use crate::stereo::Matcher;
use crate::trials::{self, DESCENT_TOLERANCE, DenseTrial, FusionTrial, TOLERANCE};
use crate::{Compute, Task};
use nalgebra::Matrix6;
use voxroam_core::geometry::{Image, Pose, Twist};
use voxroam_core::model::Constraint;

pub(super) fn passes(device: &Device, task: Task) -> bool {
    let compute = Compute(Some(device.clone()));
    match task {
        Task::Reductions => reduces(compute.registration().as_mut()),
        Task::Matching => matches(compute.registration().as_mut()),
        Task::Stereo => finds_disparities(compute.matcher().as_mut()),
        Task::Fusion => fuses(&compute),
        Task::Optimisation => compute.solver().is_some_and(|mut kernels| solves(kernels.as_mut())),
    }
}

fn fuses(compute: &Compute) -> bool {
    let fused = |compute: &Compute| {
        FusionTrial::new(1, 20, compute).and_then(|mut trial| trial.run().map(|()| trial.blocks())).ok()
    };
    fused(compute).is_some_and(|own| Some(own) == fused(&Compute::default()))
}

fn matches(kernels: &mut dyn RegistrationKernels) -> bool {
    let (queries, set) = (trials::descriptors(1, 70), trials::descriptors(2, 150));
    let sets = [&set[..100], &set[100..]];
    kernels.nearest(&queries, &sets) == CpuRegistration.nearest(&queries, &sets)
}

fn finds_disparities(matcher: &mut dyn Matcher) -> bool {
    let ([left, right], mut own, mut expected) = (trials::stereo_pair(1, 75, 9), Image::default(), Image::default());
    matcher.disparities(&left, &right, &mut own);
    CpuMatcher::default().disparities(&left, &right, &mut expected);
    own == expected
}

fn reduces(kernels: &mut dyn RegistrationKernels) -> bool {
    let trial = DenseTrial::new(1, 1000);
    let (surface, texture) = (trial.surface(), trial.texture());
    trials::sums_gap(&CpuRegistration.dense_sums(&surface), &kernels.dense_sums(&surface)) < TOLERANCE
        && trials::matrix_gap(&CpuRegistration.dense_moments(&texture), &kernels.dense_moments(&texture)) < TOLERANCE
        && trial.descent_gap(kernels) < DESCENT_TOLERANCE
}

/// A chain of poses at the origin, held at one end, whose edges each ask for one metre along x.
fn solves(kernels: &mut dyn SolverKernels) -> bool {
    const POSES: u32 = 5;
    let (mut problem, mut step, origin) = (Problem::default(), Vec::new(), Pose::identity());
    let constraint = Constraint::from_information(Pose::translation(1.0, 0.0, 0.0), &(Matrix6::identity() * 1e6));
    problem.reset(POSES as usize);
    problem.add_prior(0, &Twist::repeat(1e12), &Twist::zeros());
    (1..POSES).for_each(|source| problem.add_edge([source - 1, source], &constraint, &origin, &origin));
    kernels.solve(&mut problem, true, &mut step).is_some()
        && step.iter().zip(0..).all(|(step, metres)| (step - Twist::ith(3, f64::from(metres))).amax() < TOLERANCE)
}
