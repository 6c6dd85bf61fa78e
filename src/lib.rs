//! Onboard RGB-D and inertial mapping for drones and robots.

#[doc(hidden)]
pub mod cli;
mod compute;
mod error;
mod export;
mod geometry;
mod model;
mod sensors;
mod store;
mod volume;

pub use error::{Error, Result};
pub use geometry::{Camera, Frame, Image, ImuSample, Time};
