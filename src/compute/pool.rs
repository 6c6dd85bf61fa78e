//! The memory for a volume's hot blocks, with the fusion kernel that can reach it.

use crate::cpu::fuse::CpuFuser;
use crate::fusion::{Block, Job, Projection, Texel};
use memmap2::{Advice, MmapMut, UncheckedAdvice};
use voxroam_core::error::{Context, Result};

const MAX_BYTES: usize = 128 << 20;
pub const MAX_BLOCKS: usize = MAX_BYTES / size_of::<Block>();
/// A multiple of the page size of every kernel, and of a block's size.
const RELEASE_STEP: usize = 192 << 10;

/// [`MAX_BLOCKS`] slots, which take memory once they are used. A slot's contents are unspecified until it is written.
pub trait BlockPool: Send {
    fn block(&mut self, slot: usize) -> &Block;

    fn block_mut(&mut self, slot: usize) -> &mut Block;

    /// Hands the memory after the first `blocks` back to the system.
    fn release_after(&mut self, blocks: usize);

    /// Updates the blocks that `jobs` name, by strictly rising slot. An error is that of [`Self::check`].
    fn fuse(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job]) -> Result<()>;

    /// Fails if the blocks' contents went with a lost device. They can still be read and written, but mean nothing.
    /// Once all of them have been released, the pool works again.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// A pool in the process's own memory, for fusion on the CPU.
pub struct HostPool(MmapMut);

impl HostPool {
    pub fn new() -> Result<Self> {
        let memory = MmapMut::map_anon(MAX_BYTES).context(|| "reserving memory for the volume")?;
        // Huge pages would make the resident size jump ahead of the budget. Kernels without them refuse.
        let _ = memory.advise(Advice::NoHugePage);
        Ok(Self(memory))
    }

    pub fn blocks_mut(&mut self) -> &mut [Block] {
        bytemuck::cast_slice_mut(&mut self.0[..MAX_BLOCKS * size_of::<Block>()])
    }
}

impl BlockPool for HostPool {
    fn block(&mut self, slot: usize) -> &Block {
        self.block_mut(slot)
    }

    fn block_mut(&mut self, slot: usize) -> &mut Block {
        &mut self.blocks_mut()[slot]
    }

    fn release_after(&mut self, blocks: usize) {
        let start = (blocks * size_of::<Block>()).next_multiple_of(RELEASE_STEP).min(MAX_BYTES);
        // SAFETY: `&mut self` means that no reference into the mapping is alive while its pages turn to zeros.
        let _ = unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, start, MAX_BYTES - start) };
    }

    fn fuse(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job]) -> Result<()> {
        CpuFuser::default().fuse(projection, texels, jobs, self.blocks_mut());
        Ok(())
    }
}
