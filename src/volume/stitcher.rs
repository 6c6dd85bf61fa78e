//! Joins the patches of blocks into one indexed mesh.

use super::mesher::{Patch, Vertex, lattice_index, lattice_point};
use glam::IVec3;
use rustc_hash::FxHashMap;
use voxroam_compute::fusion::SIDE;

/// Numbers the vertices of patches so that those on a shared edge become one.
///
/// A block must come after all blocks that are no greater on any axis. The last block to use a vertex is then the
/// one that holds its edge, so only the seam between done and undone blocks is remembered.
#[derive(Default)]
pub(crate) struct Stitcher {
    /// By the block that holds them: edges that have a vertex already, and its number.
    seam: FxHashMap<IVec3, Vec<(u16, u32)>>,
    count: u32,
}

impl Stitcher {
    /// The vertices that are new, and the triangles in the whole mesh's numbers. None when those run out.
    pub(crate) fn add(&mut self, block: IVec3, patch: &Patch) -> Option<(Vec<Vertex>, Vec<[u32; 3]>)> {
        let (own, mut fresh) = (self.seam.remove(&block).unwrap_or_default(), Vec::new());
        let mut numbers = Vec::with_capacity(patch.vertices.len());
        for (vertex, &edge) in patch.vertices.iter().zip(&patch.edges) {
            let point = lattice_point(usize::from(edge / 3));
            let (holder, edge) = (point / SIDE as i32, 3 * lattice_index(point % SIDE as i32) as u16 + edge % 3);
            let later = (holder != IVec3::ZERO).then(|| self.seam.entry(block + holder).or_default());
            let known = later.as_deref().unwrap_or(&own).iter().find(|(other, _)| *other == edge).map(|known| known.1);
            numbers.push(known.unwrap_or(self.count));
            if known.is_none() {
                if let Some(later) = later {
                    later.push((edge, self.count));
                }
                fresh.push(*vertex);
                self.count = self.count.checked_add(1)?;
            }
        }
        Some((fresh, patch.triangles.iter().map(|triangle| triangle.map(|i| numbers[usize::from(i)])).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grid::{self, Grid};
    use crate::mesher::Lattice;
    use bytemuck::Zeroable;
    use rustc_hash::FxHashSet;
    use voxroam_compute::fusion::{BAND, Block};

    /// Meshes a field, given in voxels, over the blocks from -2 to 1.
    fn mesh(field: impl Fn(IVec3) -> f32) -> (Vec<Vertex>, Vec<[u32; 3]>) {
        let (mut stitcher, mut whole, grid) = (Stitcher::default(), (Vec::new(), Vec::new()), Grid { voxel: 0.1 });
        for block in grid::span(IVec3::splat(-2), IVec3::ONE) {
            let mut lattice = Lattice::new();
            for neighbour in 0..8 {
                let (first, mut sums) = ((block + grid::corner(neighbour)) * SIDE as i32, Block::zeroed());
                for (i, voxel) in grid::span(first, first + SIDE as i32 - 1).enumerate() {
                    let bands = (field(voxel) * grid.voxel / grid.band()).clamp(-1.0, 1.0);
                    (sums.distance[i], sums.weight[i]) = ((bands * 100.0 * BAND as f32) as i32, 100);
                }
                lattice.fill(neighbour, &sums);
            }
            let (vertices, triangles) = stitcher.add(block, &lattice.mesh(grid, block)).unwrap();
            whole.0.extend(vertices);
            whole.1.extend(triangles);
        }
        assert!(stitcher.seam.is_empty());
        whole
    }

    #[test]
    fn any_field_gives_a_closed_surface_without_seams() {
        let noise = |voxel: IVec3| {
            let seed = crc32fast::hash(bytemuck::bytes_of(&voxel));
            if voxel.abs().max_element() < 12 { fastrand::Rng::with_seed(seed.into()).f32() - 0.5 } else { 0.5 }
        };
        let (vertices, triangles) = mesh(noise);
        let edges: FxHashSet<_> = triangles.iter().flat_map(|&[a, b, c]| [(a, b), (b, c), (c, a)]).collect();
        assert!(edges.len() == 3 * triangles.len() && edges.iter().all(|&(a, b)| edges.contains(&(b, a))));
        let places: FxHashSet<_> = vertices.iter().map(|vertex| vertex.position.to_array().map(f64::to_bits)).collect();
        assert!(places.len() == vertices.len() && vertices.len() > 15_000);
    }

    #[test]
    fn a_ball_has_its_volume_and_faces_outwards() {
        let (vertices, triangles) = mesh(|voxel| (voxel.as_vec3() + 0.5).length() - 10.0);
        let cones =
            triangles.iter().map(|t| t.map(|i| vertices[i as usize].position)).map(|[a, b, c]| a.dot(b.cross(c)) / 6.0);
        assert!((cones.sum::<f64>() / (4.0 / 3.0 * std::f64::consts::PI) - 1.0).abs() < 0.01);
        assert!(vertices.iter().all(|vertex| vertex.normal.as_dvec3().dot(vertex.position) > 0.99));
    }
}
