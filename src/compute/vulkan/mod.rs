//! The kernels on a Vulkan 1.1 device, loaded at run time. The shaders are in `vulkan/`.

mod buffer;
mod cache;
mod device;
mod instance;
mod plan;
mod pool;
mod reductions;
mod registration;
mod self_test;
mod solver;
mod stereo;
mod stream;
pub(super) mod survey;
pub(crate) mod testing;
#[cfg(test)]
mod tests;

use super::pool::{BlockPool, HostPool};
use super::registration::RegistrationKernels;
use super::solver::SolverKernels;
use super::stereo::Matcher;
use super::{Task, Tasks, UsageByTask};
use ash::prelude::VkResult;
use device::Gpu;
use instance::{Adapter, Instance, ValidationMessages};
use std::hash::BuildHasher;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::memory::resident_bytes;

/// Names the submission of a run that is to report the device as lost.
const DRILL: &str = "VOXROAM_LOSE_GPU_AT";
/// For what no count shows in time: command buffers, the driver's own device memory, a buffer's next growth, and the
/// unused end of the pool's last chunk.
const MARGIN: usize = 8 << 20;

/// A device that has been found, but not opened.
pub(super) struct Found {
    instance: Instance,
    adapter: Adapter,
    /// The process's size before the driver was loaded.
    resident_before: u64,
    is_plain: bool,
}

impl Found {
    pub(super) fn new(accepts_software: bool) -> Result<Self> {
        Self::watched(accepts_software, None)
    }

    /// With `complaints`, the validation layers are on.
    fn watched(accepts_software: bool, complaints: Option<ValidationMessages>) -> Result<Self> {
        let (resident_before, instance) = (resident_bytes(), Instance::new(complaints)?);
        Ok(Self { adapter: instance.choose(accepts_software)?, instance, resident_before, is_plain: false })
    }

    pub(super) fn description(&self) -> String {
        self.adapter.description()
    }

    /// Changes with the device, its driver, the program's version and its shaders.
    pub(super) fn key(&self) -> String {
        let (Adapter { name, properties: about, .. }, version) = (&self.adapter, env!("CARGO_PKG_VERSION"));
        let (build, shaders) =
            (u128::from_be_bytes(about.pipeline_cache_uuid), rustc_hash::FxBuildHasher.hash_one(device::CODE));
        let (vendor, device, driver) = (about.vendor_id, about.device_id, about.driver_version);
        format!("{name} {vendor:x}:{device:x}, driver {driver:x} {build:x}, voxroam {version} {shaders:x}")
    }

    /// The device, with those of the tasks whose self-tests it passes. It has to fit in `spare` bytes.
    pub(super) fn open(self, tasks: Tasks, spare: u64) -> Result<Device> {
        let gpu = Arc::new(Gpu::open(self.instance, self.adapter, self.is_plain)?);
        let mut device = Device { gpu, tasks, driver_bytes: 0 };
        let passed = Tasks::those(|task| tasks.has(task) && self_test::passes(&device, task));
        let name = &device.gpu.adapter.name;
        if device.is_lost() {
            bail!(Device: "{name} stopped working in its self-test");
        }
        if passed != tasks {
            let failed = Tasks::those(|task| tasks.has(task) && !passed.has(task));
            log::warn!("{name} gives wrong results in its self-test of {}", failed.names());
        }
        (device.tasks, device.driver_bytes) = (passed, resident_bytes().saturating_sub(self.resident_before) as usize);
        let lacking = (device.bytes() as u64).saturating_sub(spare);
        if lacking > 0 {
            let (takes, more) = (device.bytes() >> 20, lacking.div_ceil(1 << 20));
            bail!(OutOfMemory: "the driver of {name} takes {takes}M of memory. Raise the budget by {more}M or more");
        }
        Ok(device)
    }
}

#[derive(Clone)]
pub(super) struct Device {
    gpu: Arc<Gpu>,
    tasks: Tasks,
    /// What loading the driver and compiling the kernels added to the process.
    driver_bytes: usize,
}

impl Device {
    /// Starts a run, whose counts leave out the self-test and the timings.
    pub(super) fn begin(&self) -> Result<()> {
        let drill = std::env::var_os(DRILL).map(|text| text.to_string_lossy().parse::<u64>());
        self.count_anew(drill.transpose().context(|| format!("{DRILL} must be a count of submissions"))?);
        Ok(())
    }

    /// The fatal submission, counted from 1, reports a loss once it has done its work.
    fn count_anew(&self, fatal_submission: Option<u64>) {
        *self.gpu.submissions() = device::Submissions { usage: UsageByTask::default(), fatal_submission };
    }

    pub(super) fn tasks(&self) -> Tasks {
        self.tasks
    }

    /// The same device, without the tasks that are not among these.
    pub(super) fn only(&self, tasks: Tasks) -> Self {
        Self { tasks: Tasks::those(|task| self.tasks.has(task) && tasks.has(task)), ..self.clone() }
    }

    pub(super) fn is_lost(&self) -> bool {
        self.gpu.is_lost()
    }

    pub(super) fn description(&self) -> String {
        self.gpu.adapter.description()
    }

    /// The caches count before they are allocated, so that a budget which is too small shows at the start.
    pub(super) fn bytes(&self) -> usize {
        let caches = [
            (Task::Reductions, reductions::CACHE_BYTES),
            (Task::Matching, registration::CACHE_BYTES),
            (Task::Fusion, pool::CACHE_BYTES),
        ];
        let caches = caches.into_iter().filter(|(task, _)| self.tasks.has(*task)).map(|(_, bytes)| bytes).sum();
        let pyramids = if self.tasks.has(Task::Reductions) { reductions::HOST_BYTES } else { 0 };
        self.driver_bytes + self.gpu.allocated.load(Relaxed).max(caches) + pyramids + MARGIN
    }

    pub(super) fn usage(&self) -> UsageByTask {
        self.gpu.submissions().usage
    }

    pub(super) fn pool(&self) -> Option<Box<dyn BlockPool>> {
        let host = HostPool::new().ok()?;
        Some(self.kernels(Task::Fusion, |gpu| pool::VulkanPool::new(gpu, host))?)
    }

    pub(super) fn registration(&self) -> Option<Box<dyn RegistrationKernels>> {
        Some(Box::new(self.gpu.attempt(|| registration::VulkanRegistration::new(&self.gpu, self.tasks))?))
    }

    pub(super) fn matcher(&self) -> Option<Box<dyn Matcher>> {
        Some(self.kernels(Task::Stereo, stereo::VulkanMatcher::new)?)
    }

    pub(super) fn solver(&self) -> Option<Box<dyn SolverKernels>> {
        Some(self.kernels(Task::Optimisation, solver::VulkanSolver::new)?)
    }

    fn kernels<T>(&self, task: Task, make: impl FnOnce(&Arc<Gpu>) -> VkResult<T>) -> Option<Box<T>> {
        self.tasks.has(task).then(|| self.gpu.attempt(|| make(&self.gpu)))?.map(Box::new)
    }
}

/// Whether any GPU's kernel driver is there: those of Mesa, Jetson, NVIDIA's cards, Mali, Adreno or WSL.
pub(super) fn has_device_node() -> bool {
    ["dri", "nvmap", "nvidiactl", "mali0", "kgsl-3d0", "dxg"].iter().any(|name| Path::new("/dev").join(name).exists())
}
