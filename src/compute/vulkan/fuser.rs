//! Fusion on the device: in the volume's own pool where the device can import it, else through a small copy.

use super::buffer::{Access, Buffer};
use super::device::{Gpu, Kernel};
use super::stream::Stream;
use crate::Task;
use crate::cpu::fuse::CpuFuser;
use crate::fusion::{Block, Fuser, Job, Projection, Texel};
use ash::prelude::VkResult;
use std::sync::Arc;
use voxroam_core::error::{Error, ErrorKind, Result};

const TEXELS: usize = 0;
const JOBS: usize = 1;
const POOL: usize = 2;
/// So many blocks are copied at a time: 3 MiB.
const STAGED: usize = 256;
/// So many blocks fill whole pages of any size up to 64 KiB, which is what an import needs.
const ALIGNED_BLOCKS: usize = 16;

pub(super) struct VulkanFuser {
    gpu: Arc<Gpu>,
    stream: Stream,
    /// The address and length of the pool that was last offered for import.
    offered: Option<(usize, usize)>,
    /// The stream's own buffer for blocks, while the pool has its place.
    displaced: Option<Buffer>,
    /// Whether to copy blocks that cannot be shared. That takes the CPU about as long as fusing them.
    may_copy: bool,
    cpu: CpuFuser,
}

impl VulkanFuser {
    pub(super) fn new(gpu: &Arc<Gpu>, may_copy: bool) -> VkResult<Self> {
        let stream = Stream::new(gpu, Task::Fusion, &[Access::Writes, Access::Writes, Access::ReadsAndWrites])?;
        Ok(Self { gpu: gpu.clone(), stream, offered: None, displaced: None, may_copy, cpu: CpuFuser::default() })
    }

    /// Whether the device can work in this pool itself.
    fn share(&mut self, pool: &mut [Block]) -> bool {
        let (start, size) = (pool.as_mut_ptr().cast::<u8>(), size_of_val(pool));
        if self.offered != Some((start.addr(), size)) {
            self.release_pool();
            self.offered = Some((start.addr(), size));
            // SAFETY: the device only works during `fuse`, which borrows the pool, and the pool's owner calls
            // `release_pool` or drops this before it gives any of the memory back.
            let imported = unsafe { Buffer::import(&self.gpu, start, size) };
            self.displaced = imported.map(|buffer| self.stream.replace(POOL, buffer));
        }
        self.displaced.is_some()
    }
}

fn dispatch(stream: &mut Stream, projection: &Projection, jobs: usize) -> VkResult<()> {
    let Projection { steps: [x, y, z], width, height, fade, sign } = *projection;
    let constants = [(x, width), (y, height), (z, fade), ([sign; 3], 0)].map(|([a, b, c], d)| [a, b, c, d]);
    stream.run(|recorder| recorder.dispatch(Kernel::Fuse, &constants, jobs))
}

/// Leaves the pool as it was if it fails.
fn fuse_copies(stream: &mut Stream, projection: &Projection, jobs: &[Job], pool: &mut [Block]) -> VkResult<()> {
    stream.reserve(JOBS, size_of_val(jobs))?;
    stream.reserve(POOL, jobs.len() * size_of::<Block>())?;
    for ((staged, job), slot) in stream.items(JOBS, 0, jobs.len()).iter_mut().zip(jobs).zip(0..) {
        *staged = Job { slot, ..*job };
    }
    for (staged, job) in stream.items(POOL, 0, jobs.len()).iter_mut().zip(jobs) {
        *staged = pool[job.slot as usize];
    }
    dispatch(stream, projection, jobs.len())?;
    for (staged, job) in stream.items(POOL, 0, jobs.len()).iter().zip(jobs) {
        pool[job.slot as usize] = *staged;
    }
    Ok(())
}

impl Fuser for VulkanFuser {
    fn fuse(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job], pool: &mut [Block]) -> Result<()> {
        let Some(last) = jobs.last().filter(|_| !texels.is_empty()) else { return Ok(()) };
        let whole = pool.len() - pool.len() % ALIGNED_BLOCKS;
        let is_shared = !self.gpu.is_lost() && (last.slot as usize) < whole && self.share(&mut pool[..whole]);
        if !is_shared && self.displaced.is_some() {
            self.release_pool();
        }
        let (gpu, stream, mut rest) = (&self.gpu, &mut self.stream, jobs);
        if is_shared && gpu.attempt(|| stream.upload(TEXELS, texels).and(stream.upload(JOBS, jobs))).is_some() {
            return gpu
                .attempt(|| dispatch(stream, projection, jobs.len()))
                .ok_or_else(|| Error::of(ErrorKind::Device, "the GPU failed in the middle of a fusion"));
        }
        if self.may_copy && gpu.attempt(|| stream.upload(TEXELS, texels)).is_some() {
            for batch in jobs.chunks(STAGED) {
                if gpu.attempt(|| fuse_copies(stream, projection, batch, pool)).is_none() {
                    break;
                }
                rest = &rest[batch.len()..];
            }
        }
        self.cpu.fuse(projection, texels, rest, pool)
    }

    fn release_pool(&mut self) {
        self.offered = None;
        if let Some(own) = self.displaced.take() {
            self.stream.replace(POOL, own);
        }
    }
}
