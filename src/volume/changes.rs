//! The live mesh as blocks, for a viewer or planner that keeps its own copy up to date.

use super::grid::{self, Grid, Key, Layer};
use super::mesher::Lattice;
use super::pager::Pager;
use glam::IVec3;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, BinaryHeap};
use std::io;

/// Changed blocks in one answer. With their neighbours they make about a megabyte.
const PAGE: usize = 128;

/// The triangles inside one cube of 8x8x8 voxels. It replaces any earlier block with the same `index`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MeshBlock {
    /// The block's place, counted in blocks from the map's origin.
    pub index: [i32; 3],
    /// Metres, in the map's frame.
    pub positions: Vec<[f32; 3]>,
    /// sRGB, one for each position.
    pub colours: Vec<[u8; 3]>,
    /// Indices of positions, anticlockwise from the front. Empty if the block has no surface any more.
    pub triangles: Vec<[u16; 3]>,
}

/// What has changed in the mesh since some version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MeshChanges {
    /// The version to ask with next time. It has no order or meaning besides.
    pub version: u64,
    /// Whether to drop all blocks held so far, before taking these.
    pub reset: bool,
    /// Whether more changes are waiting already.
    pub more: bool,
    /// The blocks that changed.
    pub blocks: Vec<MeshBlock>,
}

impl MeshChanges {
    /// Tells whoever asked with this version to ask again.
    #[doc(hidden)]
    pub fn postponed(version: u64) -> Self {
        Self { version, reset: false, more: true, blocks: Vec::new() }
    }
}

pub(crate) fn since(version: u64, pager: &mut Pager, grid: Grid) -> io::Result<MeshChanges> {
    let (reset, known) = pager.stamp_of(version).map_or((true, 0), |stamp| (false, stamp));
    let (mut oldest, mut more) = (BinaryHeap::new(), false);
    for (key, entry) in pager.index.iter().filter(|(key, entry)| key.1 == Layer::Surface && entry.stamp > known) {
        oldest.push((entry.stamp, key.0));
        if oldest.len() > PAGE {
            oldest.pop();
            more = true;
        }
    }
    let reached = oldest.peek().filter(|_| more).map_or(pager.version(), |(stamp, _)| pager.epoch + u64::from(*stamp));
    // A block's cubes reach into the blocks after it. One that changed later still will have its own turn.
    let due = |block: &IVec3| {
        pager.index.get(&Key::surface(*block)).is_some_and(|entry| pager.epoch + u64::from(entry.stamp) <= reached)
    };
    let affected = oldest.into_iter().flat_map(|(_, block)| (0..8).map(move |n| IVec3::from(block) - grid::corner(n)));
    let affected: BTreeSet<[i32; 3]> = affected.filter(due).map(Into::into).collect();
    let mut blocks = Vec::new();
    for index in affected {
        let mut lattice = Lattice::new();
        for neighbour in 0..8 {
            if let Some(block) = pager.peek(Key::surface(IVec3::from(index) + grid::corner(neighbour)))? {
                lattice.fill(neighbour, block);
            }
        }
        let patch = lattice.mesh(grid, index.into());
        let (positions, colours) = patch.vertices.iter().map(|v| (v.position.as_vec3().to_array(), v.colour)).unzip();
        blocks.push(MeshBlock { index, positions, colours, triangles: patch.triangles });
    }
    Ok(MeshChanges { version: reached, reset, more, blocks })
}
