//! Marching cubes over one block.

use super::cubes::TRIANGLES;
use super::grid::{self, Grid};
use glam::{DVec3, IVec3, Vec3};
use voxroam_compute::fusion::{BAND, Block, SIDE};

/// A block's cubes reach one voxel into the blocks after it.
const EDGE: usize = SIDE + 1;
const POINTS: usize = EDGE * EDGE * EDGE;
const STRIDES: [usize; 3] = [1, EDGE, EDGE * EDGE];
/// The colour of a surface that was only seen in the dark.
const UNLIT: [u8; 3] = [170; 3];
/// Keeps a vertex off the ends of its edge, so that no triangle loses its area.
const END_GAP: f32 = 0.01;
/// Voxels. A distance that changes by more along one edge is the seam between a shadow and free space, not a surface.
const STEEPEST: f32 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vertex {
    pub position: DVec3,
    /// Of unit length, pointing out of the surface.
    pub normal: Vec3,
    /// sRGB.
    pub colour: [u8; 3],
}

/// The triangles of one block.
#[derive(Default)]
pub(crate) struct Patch {
    pub vertices: Vec<Vertex>,
    /// For each vertex, its edge: three times the lattice point at the lower end, plus the axis.
    pub edges: Vec<u16>,
    pub triangles: Vec<[u16; 3]>,
}

/// The voxels at the corners of one block's cubes.
pub(crate) struct Lattice {
    /// In bands.
    distances: [f32; POINTS],
    colours: [[i32; POINTS]; 4],
    /// For each row along x, a bit for each voxel that was seen, and for each that lies behind the surface.
    seen: [u16; EDGE * EDGE],
    behind: [u16; EDGE * EDGE],
}

pub(crate) fn lattice_index(point: IVec3) -> usize {
    point.x as usize + EDGE * (point.y as usize + EDGE * point.z as usize)
}

pub(crate) fn lattice_point(index: usize) -> IVec3 {
    IVec3::from_array(STRIDES.map(|stride| (index / stride % EDGE) as i32))
}

impl Lattice {
    pub(crate) fn new() -> Self {
        Self { distances: [0.0; POINTS], colours: [[0; POINTS]; 4], seen: [0; EDGE * EDGE], behind: [0; EDGE * EDGE] }
    }

    /// Takes what it needs of the block at [`grid::corner`] `neighbour` from its own.
    pub(crate) fn fill(&mut self, neighbour: usize, block: &Block) {
        let offset = grid::corner(neighbour);
        let (first, [_, rows, layers]) =
            (lattice_index(offset * SIDE as i32), offset.to_array().map(|c| [SIDE, 1][c as usize]));
        for z in 0..layers {
            for y in 0..rows {
                let (from, to) = (SIDE * (y + SIDE * z), first + EDGE * (y + EDGE * z));
                if offset.x == 0 { self.copy::<SIDE>(block, from, to) } else { self.copy::<1>(block, from, to) }
            }
        }
    }

    #[inline(always)]
    fn copy<const COUNT: usize>(&mut self, block: &Block, from: usize, to: usize) {
        let (sums, weights) = (&block.distance[from..][..COUNT], &block.weight[from..][..COUNT]);
        let (mut seen, mut behind) = (0, 0);
        for (x, distance) in self.distances[to..][..COUNT].iter_mut().enumerate() {
            *distance = sums[x] as f32 / (weights[x] as f32 * BAND as f32);
            (seen, behind) = (seen | u16::from(weights[x] > 0) << x, behind | u16::from(sums[x] < 0) << x);
        }
        self.seen[to / EDGE] |= seen << (to % EDGE);
        self.behind[to / EDGE] |= behind << (to % EDGE);
        if seen != 0 {
            for (colours, sums) in self.colours.iter_mut().zip(&block.colour) {
                colours[to..][..COUNT].copy_from_slice(&sums[from..][..COUNT]);
            }
        }
    }

    pub(crate) fn mesh(&self, grid: Grid, block: IVec3) -> Patch {
        let (mut patch, mut numbers) = (Patch::default(), [u16::MAX; 3 * POINTS]);
        let offsets: [usize; 8] = std::array::from_fn(|corner| lattice_index(grid::corner(corner)));
        let steepest = STEEPEST * grid.voxel / grid.band();
        for cube in self.crossed_cubes() {
            let corners = offsets.map(|offset| self.distances[cube + offset]);
            let behind = (0..8).fold(0, |set, corner| set | usize::from(corners[corner] < 0.0) << corner);
            let triangles = &TRIANGLES[behind];
            if triangles.as_flattened().iter().any(|&(c, axis)| (corners[c] - corners[c | 1 << axis]).abs() > steepest)
            {
                continue;
            }
            for triangle in triangles {
                let triangle = triangle.map(|(corner, axis)| {
                    let edge = 3 * (cube + offsets[corner]) + axis;
                    if numbers[edge] == u16::MAX {
                        numbers[edge] = patch.vertices.len() as u16;
                        patch.vertices.push(self.vertex(grid, block, edge, &corners));
                        patch.edges.push(edge as u16);
                    }
                    numbers[edge]
                });
                patch.triangles.push(triangle);
            }
        }
        patch
    }

    /// The first lattice point of each cube whose corners were all seen, and lie on both sides of the surface.
    fn crossed_cubes(&self) -> impl Iterator<Item = usize> {
        let rows = (0..SIDE * SIDE).map(|row| row % SIDE + EDGE * (row / SIDE));
        rows.flat_map(|row| {
            let four = |bits: &[u16]| [0, 1, EDGE, EDGE + 1].map(|next| bits[row + next]);
            let all = |[a, b, c, d]: [u16; 4]| a & b & c & d & (a & b & c & d) >> 1;
            let (seen, behind) = (four(&self.seen), four(&self.behind));
            let mut cubes = all(seen) & !all(behind) & !all(behind.map(|bits| !bits));
            std::iter::from_fn(move || {
                let x = (cubes != 0).then(|| cubes.trailing_zeros() as usize)?;
                cubes &= cubes - 1;
                Some(row * EDGE + x)
            })
        })
    }

    /// `corners` are the distances of a cube beside the edge, which give the normal.
    fn vertex(&self, grid: Grid, block: IVec3, edge: usize, corners: &[f32; 8]) -> Vertex {
        let (low, axis) = (edge / 3, edge % 3);
        let high = low + STRIDES[axis];
        let (from, to) = (self.distances[low], self.distances[high]);
        let share = (from / (from - to)).clamp(END_GAP, 1.0 - END_GAP);
        let mut voxels = block.as_dvec3() * SIDE as f64 + lattice_point(low).as_dvec3() + 0.5;
        voxels[axis] += f64::from(share);
        let gradient: Vec3 = (0..8).map(|corner| (grid::corner(corner).as_vec3() - 0.5) * corners[corner]).sum();
        let sum = |c: usize| self.colours[c][low] as f32 * (1.0 - share) + self.colours[c][high] as f32 * share;
        Vertex {
            position: voxels * f64::from(grid.voxel),
            normal: gradient.normalize_or(Vec3::AXES[axis] * (to - from).signum()),
            colour: if sum(3) > 0.0 { rgb([0, 1, 2].map(|c| sum(c) / sum(3))) } else { UNLIT },
        }
    }
}

/// From JPEG's full-range YCbCr.
fn rgb([luma, blue, red]: [f32; 3]) -> [u8; 3] {
    let (blue, red) = (blue - 128.0, red - 128.0);
    [1.402 * red, -0.344_136 * blue - 0.714_136 * red, 1.772 * blue].map(|tint| (luma + tint + 0.5) as u8)
}
