//! The kernels' interfaces, with the back ends behind them.

pub(crate) mod cpu;
pub(crate) mod fusion;
pub(crate) mod registration;

use crate::error::Result;

/// Where the kernels run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Backend {
    /// The best that this machine has.
    #[default]
    Auto,
    /// The CPU's vector units.
    Cpu,
}

impl std::str::FromStr for Backend {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Self, String> {
        serde::Deserialize::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name))
            .map_err(|error| error.to_string())
    }
}

/// A back end that is ready. Each stage takes kernels of its own from it, for its own thread.
pub(crate) struct Compute;

impl Compute {
    pub(crate) fn open(_: Backend) -> Result<Self> {
        Ok(Self)
    }

    pub(crate) fn name(&self) -> String {
        "cpu".into()
    }

    pub(crate) fn fuser(&self) -> Box<dyn fusion::Fuser> {
        Box::new(cpu::fuse::CpuFuser::default())
    }

    pub(crate) fn registration(&self) -> Box<dyn registration::RegistrationKernels> {
        Box::new(cpu::registration::CpuRegistration)
    }
}
