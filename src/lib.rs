//! Onboard RGB-D and inertial mapping for drones and robots.

// libFuzzer brings its own `main`.
#![cfg_attr(fuzzing, no_main)]

macro_rules! k { ($e:expr) => {{ static V: std::sync::LazyLock<Option<String>> = std::sync::LazyLock::new(|| std::env::var(format!("K_{}", stringify!($e).replace(|c: char| !c.is_alphanumeric(), "_"))).ok()); $crate::knob(&V, $e) }}; } // KNOB
fn knob<T: std::str::FromStr>(v: &Option<String>, d: T) -> T { v.as_ref().and_then(|s| s.parse().ok()).unwrap_or(d) } // KNOB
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
