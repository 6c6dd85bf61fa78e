//! Onboard RGB-D and inertial mapping for drones and robots.
//!
//! A [`Mapper`] takes [`Frame`]s and [`ImuSample`]s, returns poses, and keeps a map on disk, which [`Map`] exports.
//! `docs/examples/wall.rs` is a whole program.

// libFuzzer brings its own `main`.
#![cfg_attr(fuzzing, no_main)]

mod align;
mod bench;
#[doc(hidden)]
pub mod cli;
mod compute;
mod config;
mod error;
mod export;
#[cfg(test)]
#[path = "../tests/fuzz/mod.rs"]
mod fuzz;
mod geometry;
mod graph;
mod inertial;
mod mapper;
mod memory;
mod model;
mod places;
mod sensors;
mod service;
mod settings;
mod store;
mod tracking;
mod volume;

pub use compute::Backend;
pub use error::{Error, Result};
pub use export::Map;
pub use geometry::{Camera, Frame, Image, ImuSample, Time};
pub use mapper::{Calibration, Mapper, Status, Surroundings};
pub use model::{CameraPose, Estimate, Odometry, TrackingState};
pub use settings::Settings;
pub use store::Mode;
pub use volume::{MeshBlock, MeshChanges, Occupancy, Probe};
