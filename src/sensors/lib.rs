//! Sources of measurements: recordings and live devices.

#[cfg(any(feature = "devices", feature = "mavlink"))]
mod bytes;
pub mod calibration;
#[cfg(feature = "images")]
pub mod decode;
#[cfg(any(feature = "bags", feature = "devices"))]
pub mod pixels;
#[cfg(feature = "recordings")]
pub mod recording;
pub mod rectify;
#[cfg(feature = "mavlink")]
pub mod serial;
mod size;
pub mod stereo_names;
pub mod text;
#[cfg(feature = "devices")]
pub mod uvc;
pub mod wire;

/// Standard gravity in m/s²: the size of the unit g.
pub const GRAVITY: f64 = 9.80665;
