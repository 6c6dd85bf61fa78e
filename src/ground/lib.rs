//! Which way is up, which storeys a map has, and where on one of them a robot on wheels can drive.
//!
//! ```text
//! keyframe ─scan─> patches ─evidence─> a height for each cell ─tile─> passable ─reach─> free, occupied, unknown
//! ```
//!
//! [`Terrain`] runs these stages for the tiles that have changed. An export runs it once, to the end. [`LiveGrid`]
//! runs it a little at a time, and lays the near field over it.

mod evidence;
mod level;
mod limits;
mod live;
mod reach;
mod scan;
mod sight;
mod storeys;
mod terrain;
#[cfg(test)]
mod tests;
mod tile;
mod views;

pub use level::Level;
pub use limits::DriveLimits;
pub use live::{DrivableGrid, LiveGrid};
pub use storeys::{Storey, Storeys};
pub use terrain::{CELL, Terrain};
pub use views::Views;
