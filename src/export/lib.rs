//! Files for people and planners, made from the log alone.

pub mod anchors;
pub mod drivable;
pub mod extent;
mod glb;
pub mod grid;
pub mod lights;
mod map;
pub mod output;
pub mod report;
mod selection;
pub mod surface;
#[cfg(test)]
mod tests;
pub mod trajectory;

pub use map::Map;
pub use map::{DEFAULT_MEMORY, mapped_voxel};
pub use selection::Selection;
