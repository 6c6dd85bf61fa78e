//! The size of a mesh, which a file's header states.

use glam::DVec3;
use voxroam_volume::mesher::Vertex;

/// The size of a mesh.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub vertices: u64,
    pub triangles: u64,
    pub low: DVec3,
    pub high: DVec3,
}

impl Extent {
    pub(crate) const EMPTY: Self = Self { vertices: 0, triangles: 0, low: DVec3::INFINITY, high: DVec3::NEG_INFINITY };

    pub(crate) fn grow(&mut self, vertices: &[Vertex], triangles: usize) {
        self.vertices += vertices.len() as u64;
        self.triangles += triangles as u64;
        for vertex in vertices {
            (self.low, self.high) = (self.low.min(vertex.position), self.high.max(vertex.position));
        }
    }
}
