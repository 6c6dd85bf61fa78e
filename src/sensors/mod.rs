//! Sources of measurements: recordings, the simulator, and live devices.

pub(crate) mod calibration;
pub(crate) mod decode;
mod pixels;
pub(crate) mod recording;
pub(crate) mod rectify;
pub(crate) mod serial;
pub(crate) mod simulator;
pub(crate) mod text;
pub(crate) mod uvc;

/// Standard gravity in m/s²: the size of the unit g.
const GRAVITY: f64 = 9.80665;
/// IMU samples are delivered this many seconds ahead of the frames, since the two clocks may differ by 150 ms.
const IMU_LEAD: f64 = 0.2;
