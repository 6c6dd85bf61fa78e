//! The registration kernels on the device. What it fails to do, the CPU does.

use super::buffer::Access;
use super::device::{Gpu, Kernel};
use super::stream::Stream;
use crate::Task;
use crate::cpu::registration::CpuRegistration;
use crate::registration::{DenseSums, DenseTerm, LANES, Nearest, RegistrationKernels, Row, Samples};
use ash::prelude::VkResult;
use bytemuck::{Pod, Zeroable};
use std::sync::Arc;
use voxroam_core::model::{Descriptor, Moments};

/// The bindings: samples or descriptors; the image, or where the sets start; and the results.
const ITEMS: usize = 0;
const CONTEXT: usize = 1;
const RESULTS: usize = 2;
/// The workgroups of `reduce.wgsl` and `nearest.wgsl`.
const ROWS_A_GROUP: usize = 128;
const QUERIES_A_GROUP: usize = 64;
/// The length of a row of the normal equations, and of the moments.
const NORMAL: usize = 7;
const OUTER: usize = 13;
const TALLIES: usize = 8;

/// `Term` in `reduce.wgsl`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Term {
    pose: [[f32; 4]; 3],
    camera: [f32; 4],
    turn_rate_and_delay: [f32; 4],
    velocity_and_row_delay: [f32; 4],
    size: [u32; 2],
    sigma: f32,
    level: f32,
    count: u32,
    kind: u32,
    columns: u32,
    padding: u32,
}

const SURFACE: u32 = 0;
const TEXTURE: u32 = 1;
const ROWS: u32 = 2;

/// A lower triangle row by row, then the tallies.
struct Sums([f64; OUTER * (OUTER + 1) / 2 + TALLIES]);

impl Sums {
    fn at(&self, i: usize, j: usize) -> f64 {
        self.0[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)]
    }

    fn moments(&self) -> Moments {
        Moments::from_fn(|i, j| self.at(i, j))
    }

    fn normal_equations(&self) -> DenseSums {
        let [inliers, visible, extras @ ..]: [f64; TALLIES] =
            std::array::from_fn(|i| self.0[NORMAL * (NORMAL + 1) / 2 + i]);
        DenseSums {
            hessian: nalgebra::Matrix6::from_fn(|i, j| self.at(i, j)),
            gradient: nalgebra::Vector6::from_fn(|i, _| self.at(6, i)),
            squares: self.at(6, 6),
            inliers,
            visible,
            extras,
        }
    }
}

pub(super) struct VulkanRegistration {
    gpu: Arc<Gpu>,
    stream: Stream,
    /// Whether sums go to the device too, and not only descriptors.
    reduces: bool,
}

impl VulkanRegistration {
    pub(super) fn new(gpu: &Arc<Gpu>, reduces: bool) -> VkResult<Self> {
        let stream = Stream::new(gpu, Task::Reductions, &[Access::Writes, Access::Writes, Access::ReadsAndWrites])?;
        Ok(Self { gpu: gpu.clone(), stream, reduces })
    }

    fn dense(&mut self, term: &DenseTerm, columns: usize) -> Option<Sums> {
        let (image, warp, stream) = (term.image, &term.warp, &mut self.stream);
        if !self.reduces || image.width() < 2 || image.height() < 2 {
            return None;
        }
        let (samples, groups, kind, level): (&[f32], _, _, _) = match term.samples {
            Samples::Surface { surfels, gate } => (bytemuck::cast_slice(surfels), surfels.len(), SURFACE, gate),
            Samples::Texture { texels, gain } => (bytemuck::cast_slice(texels), texels.len(), TEXTURE, gain),
        };
        let pose = glam::Mat4::from(warp.target_from_source);
        let constants = Term {
            pose: [0, 1, 2].map(|row| pose.row(row).into()),
            camera: [warp.camera.fx, warp.camera.fy, warp.camera.cx, warp.camera.cy],
            turn_rate_and_delay: warp.turn_rate.extend(warp.delay).into(),
            velocity_and_row_delay: warp.velocity.extend(warp.row_delay).into(),
            size: [image.width() as u32, image.height() as u32],
            sigma: term.sigma,
            level,
            count: (groups * LANES) as u32,
            kind,
            columns: columns as u32,
            padding: 0,
        };
        self.gpu.attempt(|| {
            stream.upload(CONTEXT, image.pixels())?;
            reduce(stream, &constants, samples)
        })
    }
}

fn reduce(stream: &mut Stream, term: &Term, samples: &[f32]) -> VkResult<Sums> {
    let groups = (term.count as usize).div_ceil(ROWS_A_GROUP);
    let entries = (term.columns * (term.columns + 1) / 2) as usize + TALLIES;
    stream.task = Task::Reductions;
    stream.upload(ITEMS, samples)?;
    stream.reserve(RESULTS, groups * entries * size_of::<f32>())?;
    stream.run(|recorder| recorder.dispatch(Kernel::Reduce, term, groups))?;
    let mut sums = Sums([0.0; _]);
    for group in stream.items::<f32>(RESULTS, 0, groups * entries).chunks_exact(entries) {
        sums.0.iter_mut().zip(group).for_each(|(sum, part)| *sum += f64::from(*part));
    }
    Ok(sums)
}

fn nearest(stream: &mut Stream, queries: &[Descriptor], sets: &[&[Descriptor]]) -> VkResult<Vec<Nearest>> {
    let (total, results) = (sets.iter().fold(queries.len(), |sum, set| sum + set.len()), queries.len() * sets.len());
    stream.task = Task::Matching;
    stream.reserve(ITEMS, total * size_of::<Descriptor>())?;
    stream.reserve(CONTEXT, (sets.len() + 1) * size_of::<u32>())?;
    stream.reserve(RESULTS, results * size_of::<[u32; 2]>())?;
    let mut end = 0;
    for (place, list) in std::iter::once(&queries).chain(sets).enumerate() {
        stream.items(ITEMS, end * size_of::<Descriptor>(), list.len()).copy_from_slice(list);
        end += list.len();
        stream.items(CONTEXT, place * size_of::<u32>(), 1)[0] = end as u32;
    }
    let groups = queries.len().div_ceil(QUERIES_A_GROUP);
    stream.run(|recorder| {
        recorder.dispatch(Kernel::Nearest, &[queries.len() as u32, groups as u32], groups * sets.len())
    })?;
    let unpack = |&[index, both]: &[u32; 2]| Nearest { index, distance: both as u16, second: (both >> 16) as u16 };
    Ok(stream.items(RESULTS, 0, results).iter().map(unpack).collect())
}

impl RegistrationKernels for VulkanRegistration {
    fn dense_sums(&mut self, term: &DenseTerm) -> DenseSums {
        self.dense(term, NORMAL).map_or_else(|| CpuRegistration.dense_sums(term), |sums| sums.normal_equations())
    }

    fn dense_moments(&mut self, term: &DenseTerm) -> Moments {
        self.dense(term, OUTER).map_or_else(|| CpuRegistration.dense_moments(term), |sums| sums.moments())
    }

    fn row_moments(&mut self, rows: &[Row]) -> Moments {
        let term = Term { count: rows.len() as u32, kind: ROWS, columns: OUTER as u32, ..Term::default() };
        let sums =
            self.reduces.then(|| self.gpu.attempt(|| reduce(&mut self.stream, &term, bytemuck::cast_slice(rows))));
        sums.flatten().map_or_else(|| CpuRegistration.row_moments(rows), |sums| sums.moments())
    }

    fn nearest(&mut self, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest> {
        if queries.is_empty() || sets.is_empty() {
            return Vec::new();
        }
        let found = self.gpu.attempt(|| nearest(&mut self.stream, queries, sets));
        found.unwrap_or_else(|| CpuRegistration.nearest(queries, sets))
    }
}
