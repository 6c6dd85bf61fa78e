//! The kernels' interfaces, with the back ends behind them.

pub mod cpu;
pub mod fusion;
pub mod registration;
pub mod solver;
pub mod stereo;
pub mod trials;
mod usage;
#[cfg_attr(not(feature = "vulkan"), path = "no_vulkan.rs")]
mod vulkan;

pub use usage::{Task, Usage, UsageByTask};
pub use vulkan::survey::survey_devices;
#[cfg(feature = "vulkan")]
pub use vulkan::testing::with_device;

use voxroam_core::error::{Context, Result};
use vulkan::Device;

/// Where the kernels run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Backend {
    /// A GPU that passes its self-test, for the kernels that gain by it; otherwise the CPU.
    #[default]
    Auto,
    /// The CPU's vector units.
    Cpu,
    /// Any Vulkan device, even a software one, for all kernels but those of tracking. Having none is an error.
    Vulkan,
}

impl std::str::FromStr for Backend {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Self, String> {
        serde::Deserialize::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name))
            .map_err(|error| error.to_string())
    }
}

/// Which kernels a device is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum KernelSet {
    Everything,
    /// On a real GPU only: descriptor matching, stereo if it keeps up, and fusion if the pool can be shared. Handing any
    /// other kernel over costs the CPU about as much as running it. These three are exact, so the map is the same as the CPU's.
    WhereFaster,
}

/// A back end that is ready; by default the CPU. Each stage takes kernels of its own from it, for its own thread.
/// If a device fails, its kernels go on on the CPU.
#[derive(Clone, Default)]
pub struct Compute(Option<Device>);

impl Compute {
    /// `spare` is the most memory that a driver may take.
    pub fn open(backend: Backend, spare: u64) -> Result<Self> {
        let device = match backend {
            Backend::Cpu => None,
            // Where there can be no GPU, Vulkan would only load a software driver, which takes time and memory.
            Backend::Auto if !vulkan::has_device_node() => {
                log::info!(
                    "running on the CPU: {}",
                    if cfg!(feature = "vulkan") { "/dev shows no GPU" } else { "this build has no Vulkan" }
                );
                None
            }
            Backend::Auto => Device::open(KernelSet::WhereFaster, spare)
                .inspect_err(|cause| log::warn!("running on the CPU: {cause}"))
                .ok(),
            Backend::Vulkan => Some(Device::open(KernelSet::Everything, spare).context(|| "the vulkan back end")?),
        };
        if let Some(device) = &device {
            log::info!("computing on {}", device.description());
        }
        Ok(Self(device))
    }

    /// What has run the kernels so far.
    pub fn name(&self) -> String {
        self.0.as_ref().map_or("cpu", |device| if device.is_lost() { "vulkan, then cpu" } else { "vulkan" }).into()
    }

    /// The device's name and traits, if there is one.
    pub fn device(&self) -> Option<String> {
        self.0.as_ref().map(Device::description)
    }

    /// The memory that the driver and the device's buffers hold. It grows with the graph.
    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, Device::bytes)
    }

    pub fn usage(&self) -> Usage {
        Usage::total(&self.usage_by_task())
    }

    pub fn usage_by_task(&self) -> UsageByTask {
        self.0.as_ref().map(Device::usage).unwrap_or_default()
    }

    pub fn fuser(&self) -> Box<dyn fusion::Fuser> {
        self.0.as_ref().and_then(Device::fuser).unwrap_or_else(|| Box::new(cpu::fuse::CpuFuser::default()))
    }

    pub fn registration(&self) -> Box<dyn registration::RegistrationKernels> {
        self.0.as_ref().and_then(Device::registration).unwrap_or_else(|| Box::new(cpu::registration::CpuRegistration))
    }

    pub fn matcher(&self) -> Box<dyn stereo::Matcher> {
        self.0.as_ref().and_then(Device::matcher).unwrap_or_else(|| Box::new(cpu::stereo::CpuMatcher::default()))
    }

    /// None if the graph is to use its own Cholesky solver.
    pub fn solver(&self) -> Option<Box<dyn solver::SolverKernels>> {
        self.0.as_ref()?.solver()
    }
}
