//! Sources of measurements: recordings, the simulator, and live devices.

pub(crate) mod calibration;
pub(crate) mod decode;
pub(crate) mod recording;
pub(crate) mod rectify;
pub(crate) mod serial;
pub(crate) mod simulator;
pub(crate) mod text;
pub(crate) mod uvc;

/// IMU samples are delivered this many seconds ahead of the frames, since the two clocks may differ by 150 ms.
pub(crate) const IMU_LEAD: f64 = 0.2;
