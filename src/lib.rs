//! Onboard RGB-D and inertial mapping for drones and robots.
//!
//! A [`Mapper`] takes [`Frame`]s, [`ImuSample`]s and [`OdometrySample`]s, returns poses, and keeps a map on disk, which [`Map`] exports.
//! `docs/examples/wall.rs` is a whole program.

// The commands and the service are the only callers of some of the pipeline's code.
#![cfg_attr(not(feature = "service"), allow(dead_code, unused_imports))]
#![warn(missing_docs)]
// libFuzzer brings its own `main`.
#![cfg_attr(fuzzing, no_main)]

mod base;
#[cfg(feature = "cli")]
mod bench;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "service")]
mod config;
mod estimate;
#[cfg(all(test, feature = "service", feature = "bags"))]
#[path = "../tests/fuzz/mod.rs"]
mod fuzz;
mod mapper;
#[cfg(feature = "cli")]
mod pose_update;
#[cfg(feature = "service")]
mod service;
mod settings;
mod stages;
mod stereo_camera;

pub use base::{Base, WheelCalibration, WheelState};
pub use estimate::{CameraPose, Estimate, Odometry};
pub use mapper::{Calibration, Mapper, Obstacles, Status, Surroundings};
pub use settings::Settings;
pub use stereo_camera::StereoCamera;
pub use voxroam_compute::Backend;
pub use voxroam_core::error::{Error, ErrorKind, Result};
pub use voxroam_core::geometry::{Camera, Frame, Image, ImuSample, OdometrySample, Time};
pub use voxroam_core::model::TrackingState;
pub use voxroam_export::Map;
pub use voxroam_export::anchors::NamedAnchor;
pub use voxroam_ground::{DrivableGrid, DriveLimits, Storey};
pub use voxroam_obstacles::{Occupancy, Probe};
pub use voxroam_store::Mode;
pub use voxroam_volume::{MeshBlock, MeshChanges};
