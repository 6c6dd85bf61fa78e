//! Takes the place of the Vulkan back end in a build without it: no device can be opened.

use super::fusion::Fuser;
use super::registration::RegistrationKernels;
use super::solver::SolverKernels;
use super::stereo::Matcher;
use super::{KernelSet, UsageByTask};
use voxroam_core::error::{Result, bail};

#[derive(Clone)]
pub(super) enum Device {}

impl Device {
    pub(super) fn open(_: KernelSet, _: u64) -> Result<Self> {
        bail!("this build has no Vulkan kernels. Build it with the feature `vulkan`, or use the CPU")
    }

    pub(super) fn is_lost(&self) -> bool {
        match *self {}
    }

    pub(super) fn description(&self) -> String {
        match *self {}
    }

    pub(super) fn bytes(&self) -> usize {
        match *self {}
    }

    pub(super) fn usage(&self) -> UsageByTask {
        match *self {}
    }

    pub(super) fn fuser(&self) -> Option<Box<dyn Fuser>> {
        match *self {}
    }

    pub(super) fn registration(&self) -> Option<Box<dyn RegistrationKernels>> {
        match *self {}
    }

    pub(super) fn matcher(&self) -> Option<Box<dyn Matcher>> {
        match *self {}
    }

    pub(super) fn solver(&self) -> Option<Box<dyn SolverKernels>> {
        match *self {}
    }
}

/// Such a build does not look for a GPU.
pub(super) fn has_device_node() -> bool {
    false
}

pub(super) mod survey {
    /// Says that there is nothing to describe.
    pub fn survey_devices() -> String {
        "this build has no Vulkan\n".into()
    }
}
