//! Files for people and planners, made from the log alone.

mod glb;
pub(crate) mod grid;
pub(crate) mod level;
pub(crate) mod lights;
mod map;
pub(crate) mod output;
pub(crate) mod report;
pub(crate) mod surface;
#[cfg(test)]
mod tests;
pub(crate) mod trajectory;

pub use map::Map;
pub(crate) use map::{DEFAULT_MEMORY, mapped_voxel};
