//! Sources of measurements: recordings, the simulator, and live devices.

pub(crate) mod recording;
pub(crate) mod serial;
pub(crate) mod simulator;
pub(crate) mod uvc;
