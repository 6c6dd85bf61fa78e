//! The drivable grid as the control socket sends it.

use crate::{DrivableGrid, Occupancy};
use serde::{Serialize, Serializer};

#[derive(Serialize)]
pub(super) struct Reply<'a> {
    map_frame: u32,
    storey: usize,
    cell: f32,
    origin: [f64; 3],
    orientation: [f64; 4],
    width: usize,
    height: usize,
    complete: bool,
    #[serde(serialize_with = "runs")]
    runs: &'a [Occupancy],
}

pub(super) fn reply(grid: &DrivableGrid) -> Reply<'_> {
    let &DrivableGrid { map_frame, storey, cell, origin, orientation, width, height, is_complete, .. } = grid;
    Reply { map_frame, storey, cell, origin, orientation, width, height, complete: is_complete, runs: &grid.cells }
}

/// Pairs of a value, as ROS has them, and the number of cells in a row that have it.
fn runs<S: Serializer>(cells: &[Occupancy], serializer: S) -> Result<S::Ok, S::Error> {
    let value = |cell: Occupancy| match cell {
        Occupancy::Unknown => -1,
        Occupancy::Free => 0,
        Occupancy::Occupied => 100,
    };
    serializer.collect_seq(cells.chunk_by(|a, b| a == b).map(|run| (value(run[0]), run.len())))
}
