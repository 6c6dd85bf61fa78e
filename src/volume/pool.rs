//! Page-aligned memory for hot blocks, resident only where it has been used.

use memmap2::{Advice, MmapMut, UncheckedAdvice};
use voxroam_compute::fusion::{Block, MAX_POOL_BYTES};
use voxroam_core::error::{Context, Result};

pub(crate) const MAX_BLOCKS: usize = MAX_POOL_BYTES / size_of::<Block>();
/// A multiple of the page size of every kernel, and of a block's size.
const RELEASE_STEP: usize = 192 << 10;

pub(crate) struct Pool(MmapMut);

impl Pool {
    /// [`MAX_BLOCKS`] blocks of zeros.
    pub(crate) fn new() -> Result<Self> {
        let memory = MmapMut::map_anon(MAX_POOL_BYTES).context(|| "reserving memory for the volume")?;
        // Huge pages would make the resident size jump ahead of the budget. Kernels without them refuse.
        let _ = memory.advise(Advice::NoHugePage);
        Ok(Self(memory))
    }

    pub(crate) fn blocks(&self) -> &[Block] {
        bytemuck::cast_slice(&self.0[..MAX_BLOCKS * size_of::<Block>()])
    }

    pub(crate) fn blocks_mut(&mut self) -> &mut [Block] {
        bytemuck::cast_slice_mut(&mut self.0[..MAX_BLOCKS * size_of::<Block>()])
    }

    /// Hands the memory after the first `blocks` back to the system. Its contents are then unspecified.
    pub(crate) fn release_after(&mut self, blocks: usize) {
        let start = (blocks * size_of::<Block>()).next_multiple_of(RELEASE_STEP).min(MAX_POOL_BYTES);
        // SAFETY: `&mut self` means that no reference into the mapping is alive while its pages turn to zeros.
        let _ = unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, start, MAX_POOL_BYTES - start) };
    }
}
