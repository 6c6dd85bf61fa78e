//! What is in the way, from two sources that are both held in memory.
//!
//! The [`NearField`] takes in every depth image and needs no map, disk or pose. The [`OccupancyGrid`] is the map's
//! account, which the volume keeps up to date. [`probe`] and the [`Scanner`] give the more cautious of the two.

mod body;
mod cells;
mod floor;
mod grid;
mod near;
mod pool;
mod probe;
mod sectors;
#[cfg(test)]
mod tests;
mod view;

pub use body::Body;
pub use grid::{BLOCK_SIDE, GridBlock, Occupancy, OccupancyGrid};
pub use near::{Latest, NearField, Poses, Snapshot};
pub use probe::{Probe, probe};
pub use sectors::{SECTORS, Scanner, Sector};

/// Metres along a cell, in the near field and in the map's grid.
pub const CELL: f32 = 0.1;
/// Metres from a cell's centre to its corners.
const CELL_RADIUS: f32 = 0.87 * CELL;
