//! The kernels' interfaces, with the back ends behind them.

pub mod auto;
pub mod cpu;
pub mod descent;
pub mod fusion;
pub mod pool;
pub mod registration;
pub mod solver;
pub mod stereo;
mod task;
pub mod trials;
#[cfg_attr(not(feature = "vulkan"), path = "no_vulkan.rs")]
mod vulkan;

pub use task::{Task, Usage, UsageByTask};
pub use vulkan::survey::survey_devices;
#[cfg(feature = "vulkan")]
pub use vulkan::testing::with_device;

use task::Tasks;
use voxroam_core::error::{Context, Result, bail};
use vulkan::{Device, Found};

/// Where the kernels run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Backend {
    /// A GPU for the kernels that were measured to gain by it on this machine; otherwise the CPU.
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

/// A back end that is ready; by default the CPU. Each stage takes kernels of its own from it, for its own thread.
/// If a device fails, its kernels go on on the CPU.
#[derive(Clone, Default)]
pub struct Compute(Option<Device>);

impl Compute {
    /// `spare` is the most memory that a driver and its buffers may take.
    pub fn open(backend: Backend, spare: u64, auto: &auto::Auto) -> Result<Self> {
        match backend {
            Backend::Cpu => Ok(Self(None)),
            Backend::Auto => auto.choose(spare).map_or(Ok(Self(None)), Self::begin),
            Backend::Vulkan => Self::vulkan(spare),
        }
    }

    /// [`Backend::Vulkan`].
    pub fn vulkan(spare: u64) -> Result<Self> {
        let opened = Found::new(true).and_then(|found| found.open(Tasks::ALL, spare));
        let device = opened.context(|| "the vulkan back end")?;
        let failed = Tasks::those(|task| !device.tasks().has(task));
        if failed != Tasks::NONE {
            bail!(Device: "{} fails its self-test of {}. Use the back end auto", device.description(), failed.names());
        }
        Self::begin(device)
    }

    fn begin(device: Device) -> Result<Self> {
        device.begin()?;
        log::info!("computing on {} ({})", device.description(), device.tasks().names());
        Ok(Self(Some(device)))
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

    /// Its blocks are not among [`Self::bytes`], since the volume counts them.
    pub fn pool(&self) -> Result<Box<dyn pool::BlockPool>> {
        self.0.as_ref().and_then(Device::pool).map_or_else(|| Ok(Box::new(pool::HostPool::new()?) as _), Ok)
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
