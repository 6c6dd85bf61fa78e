//! Storage buffers: in memory that suits how the host uses them, or in the host's own.

use super::device::{Gpu, MOST_BYTES};
use ash::{prelude::VkResult, vk};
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
    /// Null unless the host has access to memory that the device allocated.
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
        let (mut buffer, needs) = Self::unbound(gpu, size, access, vk::BufferCreateInfo::default())?;
        let types = gpu.memory.memory_types_as_slice();
        let index = memory_type(types, needs.memory_type_bits, access).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)?;
        buffer.bind(vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index as u32))?;
        buffer.allocated = needs.size as usize;
        gpu.allocated.fetch_add(buffer.allocated, Relaxed);
        if access != Access::None {
            buffer.is_coherent = types[index].property_flags.contains(Flags::HOST_COHERENT) && !gpu.is_plain;
            // SAFETY: the memory is visible to the host, and not mapped yet.
            buffer.mapped = unsafe { gpu.raw.map_memory(buffer.memory, 0, vk::WHOLE_SIZE, Default::default()) }?.cast();
        }
        Ok(buffer)
    }

    /// A buffer in the host's own memory, if the device can use that coherently.
    ///
    /// # Safety
    /// The memory must stay mapped while the buffer lives, and nothing else may touch it while the device works on it.
    pub(super) unsafe fn import(gpu: &Arc<Gpu>, start: *mut u8, size: usize) -> Option<Self> {
        let (importer, alignment) = gpu.importer.as_ref()?;
        if !start.addr().is_multiple_of(*alignment) || !size.is_multiple_of(*alignment) {
            return None;
        }
        let kind = vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(kind);
        let info = vk::BufferCreateInfo::default().push_next(&mut external);
        let (mut buffer, needs) = Self::unbound(gpu, size, Access::None, info).ok()?;
        let mut host = vk::MemoryHostPointerPropertiesEXT::default();
        let ask = importer.fp().get_memory_host_pointer_properties_ext;
        // SAFETY: the extension is enabled, and the pointer is aligned host memory.
        unsafe { ask(gpu.raw.handle(), kind, start.cast(), &mut host) }.result().ok()?;
        let (types, allowed) = (gpu.memory.memory_types_as_slice(), needs.memory_type_bits & host.memory_type_bits);
        let index = (0..types.len())
            .find(|index| allowed >> index & 1 == 1 && types[*index].property_flags.contains(Flags::HOST_COHERENT))
            .filter(|_| needs.size <= size as u64)?;
        let mut import = vk::ImportMemoryHostPointerInfoEXT::default().handle_type(kind).host_pointer(start.cast());
        let info = vk::MemoryAllocateInfo::default().allocation_size(size as u64).memory_type_index(index as u32);
        buffer.bind(info.push_next(&mut import)).ok()?;
        Some(buffer)
    }

    fn unbound(
        gpu: &Arc<Gpu>,
        size: usize,
        access: Access,
        info: vk::BufferCreateInfo,
    ) -> VkResult<(Self, vk::MemoryRequirements)> {
        if !(1..=MOST_BYTES).contains(&size) {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        let info = info.size(size as u64).usage(vk::BufferUsageFlags::STORAGE_BUFFER);
        // SAFETY: the device is alive, and the description is valid.
        let (raw, needs) = unsafe {
            let raw = gpu.raw.create_buffer(&info, None)?;
            (raw, gpu.raw.get_buffer_memory_requirements(raw))
        };
        let (memory, mapped) = (vk::DeviceMemory::null(), std::ptr::null_mut());
        Ok((Self { gpu: gpu.clone(), raw, size, access, memory, allocated: 0, mapped, is_coherent: true }, needs))
    }

    fn bind(&mut self, info: vk::MemoryAllocateInfo) -> VkResult<()> {
        // SAFETY: the callers chose a size and a type that meet the buffer's requirements.
        unsafe {
            self.memory = self.gpu.raw.allocate_memory(&info, None)?;
            self.gpu.raw.bind_buffer_memory(self.raw, self.memory, 0)
        }
    }

    /// Empty unless the host has access.
    pub(super) fn bytes(&mut self) -> &mut [u8] {
        if self.mapped.is_null() {
            return &mut [];
        }
        // SAFETY: so many bytes are mapped. The device only works while its stream, and so this buffer, is borrowed.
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
