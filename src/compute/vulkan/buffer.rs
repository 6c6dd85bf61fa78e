//! Storage buffers, in memory that suits how the host uses them.

use super::device::{Gpu, MOST_BYTES};
use ash::{prelude::VkResult, vk};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use vk::MemoryPropertyFlags as Flags;

/// What the host does with a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    None,
    /// In order, and never reading, which is fast in uncached memory too.
    Writes,
    ReadsAndWrites,
}

pub(super) struct Buffer {
    gpu: Arc<Gpu>,
    pub raw: vk::Buffer,
    pub size: usize,
    pub access: Access,
    memory: vk::DeviceMemory,
    /// What counts against the budget.
    allocated: usize,
    /// Null unless the host has access.
    mapped: *mut u8,
    is_coherent: bool,
}

// SAFETY: the mapping belongs to the buffer alone, and Vulkan's handles may move between threads.
unsafe impl Send for Buffer {}

/// The index of the best among the `allowed` types. Reading uncached memory is so slow that a cache counts for most.
pub(super) fn memory_type(types: &[vk::MemoryType], allowed: u32, access: Access) -> Option<usize> {
    let (needed, wishes): (_, &[Flags]) = match access {
        Access::None => (Flags::empty(), &[Flags::DEVICE_LOCAL]),
        Access::Writes => (Flags::HOST_VISIBLE, &[Flags::DEVICE_LOCAL, Flags::HOST_COHERENT]),
        Access::ReadsAndWrites => {
            (Flags::HOST_VISIBLE, &[Flags::HOST_CACHED, Flags::DEVICE_LOCAL, Flags::HOST_COHERENT])
        }
    };
    let ordinary = Flags::DEVICE_LOCAL | Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED;
    let flags = |index: &usize| types[*index].property_flags;
    (0..types.len())
        .filter(|index| allowed >> index & 1 == 1 && flags(index).contains(needed) && ordinary.contains(flags(index)))
        .min_by_key(|index| wishes.iter().fold(0, |lack, wish| 2 * lack + u32::from(!flags(index).contains(*wish))))
}

impl Buffer {
    pub(super) fn new(gpu: &Arc<Gpu>, size: usize, access: Access) -> VkResult<Self> {
        if !(1..=MOST_BYTES).contains(&size) {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        let info = vk::BufferCreateInfo::default().size(size as u64).usage(vk::BufferUsageFlags::STORAGE_BUFFER);
        // SAFETY: the device is alive, and the description is valid.
        let (raw, needs) = unsafe {
            let raw = gpu.raw.create_buffer(&info, None)?;
            (raw, gpu.raw.get_buffer_memory_requirements(raw))
        };
        let (memory, mapped) = (vk::DeviceMemory::null(), std::ptr::null_mut());
        let mut buffer = Self { gpu: gpu.clone(), raw, size, access, memory, allocated: 0, mapped, is_coherent: true };
        let types = gpu.memory.memory_types_as_slice();
        let index = memory_type(types, needs.memory_type_bits, access).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)?;
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index as u32);
        // SAFETY: the size and the type meet the buffer's requirements.
        unsafe {
            buffer.memory = gpu.raw.allocate_memory(&info, None)?;
            gpu.raw.bind_buffer_memory(raw, buffer.memory, 0)?;
        }
        buffer.allocated = needs.size as usize;
        gpu.allocated.fetch_add(buffer.allocated, Relaxed);
        if access != Access::None {
            buffer.is_coherent = types[index].property_flags.contains(Flags::HOST_COHERENT) && !gpu.is_plain;
            // SAFETY: the memory is visible to the host, and not mapped yet.
            buffer.mapped = unsafe { gpu.raw.map_memory(buffer.memory, 0, vk::WHOLE_SIZE, Default::default()) }?.cast();
        }
        Ok(buffer)
    }

    /// One that the volume counts against its own share of the budget.
    pub(super) fn for_pool(gpu: &Arc<Gpu>, size: usize) -> VkResult<Self> {
        let mut buffer = Self::new(gpu, size, Access::ReadsAndWrites)?;
        buffer.allocated -= size;
        gpu.allocated.fetch_sub(size, Relaxed);
        Ok(buffer)
    }

    /// Empty unless the host has access.
    pub(super) fn bytes(&mut self) -> &mut [u8] {
        if self.mapped.is_null() {
            return &mut [];
        }
        // SAFETY: so many bytes are mapped. The device only works while the buffer's owner is borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.mapped, self.size) }
    }

    /// Shows the device what the host has written.
    pub(super) fn flush(&self) -> VkResult<()> {
        // SAFETY: memory that is not coherent is mapped whole.
        self.stale_range().map_or(Ok(()), |range| unsafe { self.gpu.raw.flush_mapped_memory_ranges(&[range]) })
    }

    /// Shows the host what the device has written.
    pub(super) fn invalidate(&self) -> VkResult<()> {
        let range = self.stale_range().filter(|_| self.access == Access::ReadsAndWrites);
        // SAFETY: memory that is not coherent is mapped whole.
        range.map_or(Ok(()), |range| unsafe { self.gpu.raw.invalidate_mapped_memory_ranges(&[range]) })
    }

    /// Like [`Self::flush`], for some ranges of bytes. Their ends must be multiples of 256, which suits any device.
    pub(super) fn flush_parts(&self, parts: &[Range<usize>]) -> VkResult<()> {
        let ranges: Vec<_> = parts.iter().filter_map(|part| self.stale_part(part)).collect();
        // SAFETY: the ranges are aligned, and lie in the mapping.
        if ranges.is_empty() { Ok(()) } else { unsafe { self.gpu.raw.flush_mapped_memory_ranges(&ranges) } }
    }

    /// Likewise for [`Self::invalidate`].
    pub(super) fn invalidate_part(&self, part: Range<usize>) -> VkResult<()> {
        // SAFETY: the range is aligned, and lies in the mapping.
        self.stale_part(&part).map_or(Ok(()), |range| unsafe { self.gpu.raw.invalidate_mapped_memory_ranges(&[range]) })
    }

    fn stale_part(&self, part: &Range<usize>) -> Option<vk::MappedMemoryRange<'static>> {
        self.stale_range().map(|whole| whole.offset(part.start as u64).size(part.len() as u64))
    }

    fn stale_range(&self) -> Option<vk::MappedMemoryRange<'static>> {
        (!self.is_coherent).then(|| vk::MappedMemoryRange::default().memory(self.memory).size(vk::WHOLE_SIZE))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: a stream waits for its work, so none is using the buffer. Freeing unmaps, and allows a null handle.
        unsafe {
            self.gpu.raw.destroy_buffer(self.raw, None);
            self.gpu.raw.free_memory(self.memory, None);
        }
        self.gpu.allocated.fetch_sub(self.allocated, Relaxed);
    }
}
