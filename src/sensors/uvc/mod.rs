//! USB depth and stereo cameras behind the kernel's UVC driver, and the IMUs inside them.
//!
//! `discovery` lists the cameras, `plan` picks the modes, and `calibration` asks the `firmware` for the lenses.
//! `capture` then talks to the drivers. What they deliver goes to the `assembler`, where buffers pass the `inspector`,
//! get their `timing` from the camera's `clock`, are matched by `pairing`, and become frames. A `bundle` holds those
//! deliveries, and replays them through the same code. An `emulated` camera makes them up, for the benchmark.

mod assembler;
#[cfg(feature = "bundles")]
pub mod bundle;
mod cadence;
mod calibration;
mod capture;
mod clock;
mod device;
mod discovery;
mod emulated;
mod event;
mod exposure;
#[cfg(any(test, feature = "testing"))]
mod fake_camera;
#[cfg(any(test, feature = "testing"))]
mod fake_gemini;
#[cfg(any(test, feature = "testing"))]
mod fake_unit;
mod firmware;
#[cfg(any(test, feature = "testing"))]
pub mod fuzz;
mod hid;
mod inspector;
mod metadata;
mod motion;
mod node;
mod orbbec;
mod pairing;
mod plan;
mod realsense;
mod recovery;
mod settings;
mod stereo;
#[cfg(test)]
mod stereo_tests;
#[cfg(test)]
mod stream_tests;
#[cfg(test)]
mod tests;
mod timing;

pub use capture::Capture;
pub use emulated::EmulatedCamera;
pub use inspector::Losses;
pub use recovery::Recovery;
pub use settings::Settings;
