//! The coloured, hashed TSDF and the coarse free-space layer, both pure functions of keyframes and their poses.
//!
//! [`Volume`] follows a map as it is made, within a memory budget. [`rebuild`] streams the exact result from the log.

mod appearance;
mod changes;
mod checkpoint;
mod contribution;
mod cubes;
#[cfg(test)]
mod device_tests;
mod facet;
#[cfg(test)]
pub(crate) mod fixtures;
mod grid;
mod live;
pub(crate) mod mesher;
mod outline;
mod packing;
mod pager;
mod pool;
pub(crate) mod rebuild;
pub(crate) mod space;
mod stitcher;
mod surroundings;
#[cfg(test)]
mod tests;
mod texels;
mod vanish;

pub use changes::{MeshBlock, MeshChanges};
pub(crate) use checkpoint::verify_blocks;
pub(crate) use facet::{Facet, facets};
pub(crate) use grid::{check_voxel, position};
pub(crate) use live::{MIN_MEMORY, Volume};
pub use space::Occupancy;
pub use surroundings::Probe;
pub(crate) use surroundings::Sector;
