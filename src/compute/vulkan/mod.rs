//! The kernels on a Vulkan 1.1 device, loaded at run time. The shaders are in `vulkan/`.

mod buffer;
mod device;
mod fuser;
mod instance;
mod plan;
mod registration;
mod self_test;
mod solver;
mod stereo;
mod stream;
pub(super) mod survey;
pub(super) mod testing;
#[cfg(test)]
mod tests;

use super::fusion::Fuser;
use super::registration::RegistrationKernels;
use super::solver::SolverKernels;
use super::stereo::Matcher;
use super::{KernelSet, Usage, UsageByTask};
use ash::vk;
use device::{Gpu, Options};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use voxroam_core::error::{Context, ErrorKind, Result, bail};
use voxroam_core::memory::resident_bytes;

/// Names the submission, counted from the self-test's end, that is to report the device as lost.
const DRILL: &str = "VOXROAM_LOSE_GPU_AT";
/// For what no count shows in time: command buffers, the driver's own device memory, and a buffer's next growth.
const MARGIN: usize = 8 << 20;

#[derive(Clone)]
pub(super) struct Device {
    gpu: Arc<Gpu>,
    kernel_set: KernelSet,
    /// What loading the driver and compiling the kernels added to the process.
    driver_bytes: usize,
}

impl Device {
    /// A device that has passed the self-test, and whose driver fits in `spare` bytes.
    pub(super) fn open(kernel_set: KernelSet, spare: u64) -> Result<Self> {
        let drill = std::env::var_os(DRILL).map(|text| text.to_string_lossy().parse::<u64>());
        let drill = drill.transpose().context(|| format!("{DRILL} must be a count of submissions"))?;
        let device = Self::open_with(
            kernel_set,
            Options { accepts_software: kernel_set == KernelSet::Everything, ..Options::default() },
        )?;
        let lacking = (device.bytes() as u64).saturating_sub(spare);
        if lacking > 0 {
            let (name, takes, more) = (&device.gpu.adapter.name, device.bytes() >> 20, lacking.div_ceil(1 << 20));
            bail!(OutOfMemory: "the driver of {name} takes {takes}M of memory. Raise the budget by {more}M or more");
        }
        if let Some(submission) = drill {
            device.lose_at(submission);
        }
        Ok(device)
    }

    fn open_with(kernel_set: KernelSet, options: Options) -> Result<Self> {
        let before = resident_bytes();
        let mut device = Self { gpu: Arc::new(Gpu::open(options)?), kernel_set, driver_bytes: 0 };
        self_test::run(&device)
            .context_as(ErrorKind::Device, || format!("{} fails its self-test", device.gpu.adapter.name))?;
        device.gpu.submissions().usage = Default::default();
        device.driver_bytes = resident_bytes().saturating_sub(before) as usize;
        Ok(device)
    }

    /// Makes this submission from now on, counted from 1, report a loss once it has done its work.
    fn lose_at(&self, submission: u64) {
        let mut submissions = self.gpu.submissions();
        submissions.fatal_submission = Some(Usage::total(&submissions.usage).submissions.saturating_add(submission));
    }

    pub(super) fn is_lost(&self) -> bool {
        self.gpu.is_lost()
    }

    pub(super) fn description(&self) -> String {
        let vk::PhysicalDeviceProperties { device_type, api_version, .. } = self.gpu.adapter.properties;
        let kind = match device_type {
            vk::PhysicalDeviceType::INTEGRATED_GPU => "integrated GPU",
            vk::PhysicalDeviceType::DISCRETE_GPU => "discrete GPU",
            vk::PhysicalDeviceType::CPU => "software",
            _ => "virtual or unknown device",
        };
        let (major, minor) = (vk::api_version_major(api_version), vk::api_version_minor(api_version));
        let sharing = if self.gpu.importer.is_some() { "imports" } else { "cannot import" };
        format!("{}: {kind}, Vulkan {major}.{minor}, {sharing} host memory", self.gpu.adapter.name)
    }

    pub(super) fn bytes(&self) -> usize {
        self.driver_bytes + self.gpu.allocated.load(Relaxed) + MARGIN
    }

    pub(super) fn usage(&self) -> UsageByTask {
        self.gpu.submissions().usage
    }

    pub(super) fn fuser(&self) -> Option<Box<dyn Fuser>> {
        Some(Box::new(
            self.gpu.attempt(|| fuser::VulkanFuser::new(&self.gpu, self.kernel_set == KernelSet::Everything))?,
        ))
    }

    pub(super) fn registration(&self) -> Option<Box<dyn RegistrationKernels>> {
        let reduces = self.kernel_set == KernelSet::Everything;
        Some(Box::new(self.gpu.attempt(|| registration::VulkanRegistration::new(&self.gpu, reduces))?))
    }

    pub(super) fn matcher(&self) -> Option<Box<dyn Matcher>> {
        Some(Box::new(self.gpu.attempt(|| stereo::VulkanMatcher::new(&self.gpu, self.kernel_set))?))
    }

    pub(super) fn solver(&self) -> Option<Box<dyn SolverKernels>> {
        if self.kernel_set != KernelSet::Everything {
            return None;
        }
        Some(Box::new(self.gpu.attempt(|| solver::VulkanSolver::new(&self.gpu))?))
    }
}

/// Whether any GPU's kernel driver is there: those of Mesa, Jetson, NVIDIA's cards, Mali, Adreno or WSL.
pub(super) fn has_device_node() -> bool {
    ["dri", "nvmap", "nvidiactl", "mali0", "kgsl-3d0", "dxg"].iter().any(|name| Path::new("/dev").join(name).exists())
}
