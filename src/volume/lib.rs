//! The coloured, hashed TSDF and the coarse free-space layer, whose sums are pure functions of keyframes and poses.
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
#[cfg(any(test, feature = "testing"))]
pub mod fixtures;
mod grid;
mod live;
pub mod mesher;
mod outline;
mod packing;
mod pager;
pub mod rebuild;
pub mod space;
mod spatial;
mod stitcher;
#[cfg(test)]
mod tests;
mod texels;
mod vanish;

pub use changes::{MeshBlock, MeshChanges};
pub use checkpoint::verify_blocks;
pub use facet::{Facet, facets};
pub use grid::{check_voxel, position};
pub use live::{MIN_MEMORY, SharedGrid, Volume};
pub use outline::Outline;
pub use spatial::SpatialIndex;
pub use voxroam_obstacles::Occupancy;
