//! Runs each kernel that a device is to be trusted with once, on a small input with a known answer.

use super::Device;
use crate::cpu::{fuse::CpuFuser, registration::CpuRegistration, stereo::CpuMatcher};
use crate::registration::RegistrationKernels;
use crate::solver::{Problem, SolverKernels};
use crate::stereo::Matcher;
use crate::trials::{self, DenseTrial, FusionTrial, TOLERANCE};
use nalgebra::Matrix6;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Image, Pose, Twist};
use voxroam_core::model::Constraint;

pub(super) fn run(device: &Device) -> Result<()> {
    let (mut own, mut expected) = (FusionTrial::new(1, 20)?, FusionTrial::new(1, 20)?);
    if let Some(mut fuser) = device.fuser() {
        own.run(fuser.as_mut())?;
    }
    expected.run(&mut CpuFuser::default())?;
    let verdicts = [
        ("fusion", own.blocks() == expected.blocks()),
        ("matching", device.registration().is_some_and(|mut kernels| matches(kernels.as_mut()))),
        ("reduction", device.registration().is_some_and(|mut kernels| reduces(kernels.as_mut()))),
        ("stereo matching", device.matcher().is_some_and(|mut matcher| finds_disparities(matcher.as_mut()))),
        ("solver", device.solver().is_none_or(|mut kernels| solves(kernels.as_mut()))),
    ];
    match verdicts.iter().find(|(_, is_right)| !is_right) {
        _ if device.is_lost() => bail!("it stopped working"),
        Some((kernel, _)) => bail!("its {kernel} gives wrong results"),
        None => Ok(()),
    }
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
    let trial = DenseTrial::new(1, 300);
    let (surface, texture) = (trial.surface(), trial.texture());
    trials::sums_gap(&CpuRegistration.dense_sums(&surface), &kernels.dense_sums(&surface)) < TOLERANCE
        && trials::matrix_gap(&CpuRegistration.dense_moments(&texture), &kernels.dense_moments(&texture)) < TOLERANCE
}

/// A chain of poses at the origin, held at one end, whose edges each ask for one metre along x.
fn solves(kernels: &mut dyn SolverKernels) -> bool {
    const POSES: u32 = 5;
    let (mut problem, mut step, origin) = (Problem::default(), Vec::new(), Pose::identity());
    let constraint = Constraint::from_information(Pose::translation(1.0, 0.0, 0.0), &(Matrix6::identity() * 1e6));
    problem.reset(POSES as usize);
    problem.add_prior(0, &Twist::repeat(1e12), &Twist::zeros());
    (1..POSES).for_each(|source| problem.add_edge([source - 1, source], &constraint, &origin, &origin));
    kernels.solve(&problem, true, &mut step).is_some()
        && step.iter().zip(0..).all(|(step, metres)| (step - Twist::ith(3, f64::from(metres))).amax() < TOLERANCE)
}
