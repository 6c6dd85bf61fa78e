//! The volume's pool in memory that the device allocates and the host maps, so that no block is ever copied.
//!
//! Such memory is committed whole, and cannot be given back in part. So the pool is made of chunks, which come and
//! go as the volume's share of the budget does, and each is a binding of its own.

use super::buffer::{Access, Buffer};
use super::cache::{self, Cache};
use super::device::{Gpu, Kernel};
use super::stream::Stream;
use crate::Task;
use crate::fusion::{Block, Job, Projection, Texel};
use crate::pool::{BlockPool, HostPool};
use ash::prelude::VkResult;
use std::ops::Range;
use std::sync::Arc;
use voxroam_core::error::{Result, bail};

/// The bindings of `fuse.wgsl`. A chunk is the third.
const TEXELS: usize = 0;
const JOBS: usize = 1;
/// The blocks of a chunk: 3 MiB. `fuse.wgsl` has it too.
pub(super) const CHUNK: usize = 256;
/// Texels are sent in runs of so many, and a run that has no weight is left out. `fuse.wgsl` has it too.
const RUN: usize = 16;
/// Seven to nine keyframes of 320x240. A keyframe that moves is most often a recent one.
pub(super) const CACHE_BYTES: usize = 6 << 20;

/// Who has written a block without the other having seen it. That matters where memory is not coherent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    Neither,
    Host,
    Device,
}

struct Chunk {
    buffer: Buffer,
    writers: [Writer; CHUNK],
}

pub(super) struct VulkanPool {
    gpu: Arc<Gpu>,
    stream: Stream,
    texels: Cache,
    chunks: Vec<Chunk>,
    /// Takes over once the device is lost and the chunks are released. Until then it takes no memory.
    host: HostPool,
    is_on_host: bool,
}

fn bytes_of(slot: usize) -> Range<usize> {
    slot % CHUNK * size_of::<Block>()..(slot % CHUNK + 1) * size_of::<Block>()
}

impl VulkanPool {
    pub(super) fn new(gpu: &Arc<Gpu>, host: HostPool) -> VkResult<Self> {
        let (stream, texels) = (Stream::new(gpu, Task::Fusion, &[Access::Writes; 2])?, Cache::new(TEXELS, CACHE_BYTES));
        Ok(Self { gpu: gpu.clone(), stream, texels, chunks: Vec::new(), host, is_on_host: false })
    }

    /// Allocates the chunks up to a slot's. A failure counts as the device's loss.
    fn reach(&mut self, slot: usize) {
        while self.chunks.len() <= slot / CHUNK {
            let Some(buffer) = self.gpu.attempt(|| Buffer::for_pool(&self.gpu, CHUNK * size_of::<Block>())) else {
                return;
            };
            self.chunks.push(Chunk { buffer, writers: [Writer::Neither; CHUNK] });
        }
    }

    fn access(&mut self, slot: usize, writes: bool) -> &mut Block {
        self.reach(slot);
        let Some(Chunk { buffer, writers }) = self.chunks.get_mut(slot / CHUNK) else {
            return self.host.block_mut(slot);
        };
        let writer = &mut writers[slot % CHUNK];
        if *writer == Writer::Device {
            self.gpu.attempt(|| buffer.invalidate_part(bytes_of(slot)));
            *writer = Writer::Neither;
        }
        if writes {
            *writer = Writer::Host;
        }
        bytemuck::from_bytes_mut(&mut buffer.bytes()[bytes_of(slot)])
    }

    /// Puts an image on the device, unless it is there. Returns the word at which it starts, with a table of where each
    /// run of texels does. A zero there stands for a run that was left out.
    fn place(&mut self, texels: &[Texel]) -> VkResult<usize> {
        let has_weight = |run: &&[Texel]| run.iter().any(|texel| texel.trust & 255 != 0 || texel.colour >> 24 != 0);
        let table_bytes = texels.len().div_ceil(RUN) * size_of::<u32>();
        let bytes = table_bytes + texels.chunks(RUN).filter(has_weight).map(size_of_val).sum::<usize>();
        let key = (cache::hash(bytemuck::cast_slice(texels)), bytes);
        let (start, is_new) = self.texels.find_places(&mut self.stream, &[key])?[0];
        if is_new {
            let (table, runs) = self.stream.items::<u8>(TEXELS, start, bytes).split_at_mut(table_bytes);
            let mut filled = 0;
            for (run, entry) in texels.chunks(RUN).zip(bytemuck::cast_slice_mut::<_, u32>(table)) {
                *entry = 0;
                if has_weight(&run) {
                    *entry = ((start + table_bytes + filled) / size_of::<u32>()) as u32;
                    runs[filled..][..size_of_val(run)].copy_from_slice(bytemuck::cast_slice(run));
                    filled += size_of_val(run);
                }
            }
        }
        Ok(start / size_of::<u32>())
    }

    fn submit(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job]) -> VkResult<()> {
        let image = self.place(texels)?;
        self.stream.upload(JOBS, jobs)?;
        let by_chunk = || jobs.chunk_by(|a, b| a.slot as usize / CHUNK == b.slot as usize / CHUNK);
        for jobs in by_chunk() {
            let Chunk { buffer, writers } = &mut self.chunks[jobs[0].slot as usize / CHUNK];
            let was_hosts =
                |slot: &usize| std::mem::replace(&mut writers[slot % CHUNK], Writer::Device) == Writer::Host;
            let written: Vec<_> = jobs.iter().map(|job| job.slot as usize).filter(was_hosts).map(bytes_of).collect();
            buffer.flush_parts(&written)?;
        }
        let Projection { steps: [x, y, z], width, height, fade, sign } = *projection;
        let chunks: Vec<_> = self.chunks.iter().map(|chunk| chunk.buffer.raw).collect();
        self.stream.run_on(&chunks, |recorder| {
            let mut first_job = 0;
            for jobs in by_chunk() {
                let constants = [(x, width), (y, height), (z, fade), ([sign, image as i32, first_job], 0)];
                let constants = constants.map(|([a, b, c], d)| [a, b, c, d]);
                recorder.dispatch_on(jobs[0].slot as usize / CHUNK, Kernel::Fuse, &constants, jobs.len());
                first_job += jobs.len() as i32;
            }
        })
    }
}

impl BlockPool for VulkanPool {
    fn block(&mut self, slot: usize) -> &Block {
        self.access(slot, false)
    }

    fn block_mut(&mut self, slot: usize) -> &mut Block {
        self.access(slot, true)
    }

    fn release_after(&mut self, blocks: usize) {
        self.stream.forget_bindings();
        self.chunks.truncate(blocks.div_ceil(CHUNK));
        self.host.release_after(blocks);
        self.is_on_host |= blocks == 0 && self.gpu.is_lost();
    }

    fn fuse(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job]) -> Result<()> {
        if self.is_on_host {
            return self.host.fuse(projection, texels, jobs);
        }
        if let Some(last) = jobs.last().filter(|_| !texels.is_empty()) {
            self.reach(last.slot as usize);
            self.gpu.clone().attempt(|| self.submit(projection, texels, jobs));
        }
        self.check()
    }

    /// Vulkan keeps a lost device's mappings valid, but leaves their contents undefined, whichever stage lost it.
    fn check(&self) -> Result<()> {
        if !self.is_on_host && self.gpu.attempt(|| self.stream.probe()).is_none() {
            bail!(Device: "the GPU failed while it held the volume's blocks");
        }
        Ok(())
    }
}
