//! The registration kernels on the device. What it is not given, or fails to do, the CPU does.

use super::buffer::Access;
use super::cache::Cache;
use super::device::{Gpu, Kernel};
use super::reductions::Reducer;
use super::stream::Stream;
use crate::cpu::registration::CpuRegistration;
use crate::descent::{Descent, Outcome};
use crate::registration::{DenseSums, DenseTerm, Nearest, RegistrationKernels, Row};
use crate::{Task, Tasks};
use ash::prelude::VkResult;
use std::sync::Arc;
use voxroam_core::model::{Descriptor, Moments};

/// The bindings and the workgroup of `nearest.wgsl`.
const DESCRIPTORS: usize = 0;
const SPANS: usize = 1;
const FOUND: usize = 2;
const QUERIES_A_GROUP: usize = 64;
/// The descriptors of about fifty keyframes.
pub(super) const CACHE_BYTES: usize = 1 << 20;

pub(super) struct VulkanRegistration {
    gpu: Arc<Gpu>,
    reducer: Option<Reducer>,
    matcher: Option<(Stream, Cache)>,
}

impl VulkanRegistration {
    pub(super) fn new(gpu: &Arc<Gpu>, tasks: Tasks) -> VkResult<Self> {
        let matcher = || {
            let stream = Stream::new(gpu, Task::Matching, &[Access::Writes, Access::Writes, Access::ReadsAndWrites]);
            stream.map(|stream| (stream, Cache::new(DESCRIPTORS, CACHE_BYTES)))
        };
        Ok(Self {
            gpu: gpu.clone(),
            reducer: tasks.has(Task::Reductions).then(|| Reducer::new(gpu)).transpose()?,
            matcher: tasks.has(Task::Matching).then(matcher).transpose()?,
        })
    }

    fn reduce<T>(&mut self, work: impl FnOnce(&mut Reducer) -> VkResult<T>) -> Option<T> {
        let reducer = self.reducer.as_mut()?;
        self.gpu.attempt(|| work(reducer))
    }
}

fn nearest(
    (stream, cache): &mut (Stream, Cache),
    queries: &[Descriptor],
    sets: &[&[Descriptor]],
) -> VkResult<Vec<Nearest>> {
    let arrays: Vec<&[u8]> = sets.iter().chain([&queries]).map(|set| bytemuck::cast_slice(set)).collect();
    let starts: Vec<_> =
        cache.place(stream, &arrays)?.iter().map(|start| (start / size_of::<Descriptor>()) as u32).collect();
    let spans: Vec<_> = sets.iter().zip(&starts).map(|(set, start)| [*start, start + set.len() as u32]).collect();
    let (groups, results) = (queries.len().div_ceil(QUERIES_A_GROUP), queries.len() * sets.len());
    stream.upload(SPANS, &spans)?;
    stream.reserve(FOUND, results * size_of::<[u32; 2]>())?;
    let sizes = [starts[sets.len()], queries.len() as u32, groups as u32];
    stream.run(|recorder| recorder.dispatch(Kernel::Nearest, &sizes, groups * sets.len()))?;
    let unpack = |&[index, both]: &[u32; 2]| Nearest { index, distance: both as u16, second: (both >> 16) as u16 };
    Ok(stream.items(FOUND, 0, results).iter().map(unpack).collect())
}

impl RegistrationKernels for VulkanRegistration {
    fn dense_sums(&mut self, term: &DenseTerm) -> DenseSums {
        self.reduce(|reducer| reducer.dense_sums(term)).unwrap_or_else(|| CpuRegistration.dense_sums(term))
    }

    fn dense_moments(&mut self, term: &DenseTerm) -> Moments {
        self.reduce(|reducer| reducer.dense_moments(term)).unwrap_or_else(|| CpuRegistration.dense_moments(term))
    }

    fn row_moments(&mut self, rows: &[Row]) -> Moments {
        self.reduce(|reducer| reducer.row_moments(rows)).unwrap_or_else(|| CpuRegistration.row_moments(rows))
    }

    fn nearest(&mut self, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest> {
        if queries.is_empty() || sets.is_empty() {
            return Vec::new();
        }
        let found = self.matcher.as_mut().and_then(|matcher| self.gpu.attempt(|| nearest(matcher, queries, sets)));
        found.unwrap_or_else(|| CpuRegistration.nearest(queries, sets))
    }

    fn can_descend(&self) -> bool {
        self.reducer.is_some() && !self.gpu.is_lost()
    }

    fn descend(&mut self, descents: &[Descent]) -> Vec<Option<Outcome>> {
        self.reduce(|reducer| reducer.descend(descents)).unwrap_or_default()
    }
}
