//! The kernels' interfaces, with the back ends behind them.

pub(crate) mod cpu;
pub(crate) mod fusion;
