//! Takes the place of the Vulkan back end in a build without it: no device can be found.

use super::pool::BlockPool;
use super::registration::RegistrationKernels;
use super::solver::SolverKernels;
use super::stereo::Matcher;
use super::{Tasks, UsageByTask};
use std::convert::Infallible;
use voxroam_core::error::{Result, bail};

pub(super) struct Found(Infallible);

#[derive(Clone)]
pub(super) struct Device(Infallible);

/// The methods of a type that has no values.
macro_rules! unreachable_methods {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        $(pub(super) fn $name(&self, $(_: $argument),*) -> $result {
            match self.0 {}
        })*
    };
}

impl Found {
    pub(super) fn new(_: bool) -> Result<Self> {
        bail!("this build has no Vulkan kernels, which need the feature `vulkan`")
    }

    unreachable_methods! {
        key() -> String;
        description() -> String;
        open(Tasks, u64) -> Result<Device>;
    }
}

impl Device {
    unreachable_methods! {
        begin() -> Result<()>;
        only(Tasks) -> Self;
        tasks() -> Tasks;
        is_lost() -> bool;
        description() -> String;
        bytes() -> usize;
        usage() -> UsageByTask;
        pool() -> Option<Box<dyn BlockPool>>;
        registration() -> Option<Box<dyn RegistrationKernels>>;
        matcher() -> Option<Box<dyn Matcher>>;
        solver() -> Option<Box<dyn SolverKernels>>;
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
