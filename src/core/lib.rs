//! What every other crate of voxroam shares: errors, geometry, and the values that flow down the pipeline.

pub mod error;
pub mod geometry;
pub mod memory;
pub mod model;
pub mod preintegration;
