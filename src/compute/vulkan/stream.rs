//! One stage's way to the device: its buffers, and a command buffer that it fills, submits and waits for.

use super::buffer::{Access, Buffer};
use super::device::{BINDINGS, Gpu, Kernel, MOST_BYTES, MOST_GROUPS};
use crate::{Task, Usage};
use ash::{prelude::VkResult, vk};
use bytemuck::Pod;
use std::sync::Arc;

const SMALLEST_BUFFER: usize = 4096;
/// Enough for the chunks of the largest pool.
const MOST_SETS: usize = crate::pool::MAX_BLOCKS.div_ceil(super::pool::CHUNK);
const COMPUTE: vk::PipelineBindPoint = vk::PipelineBindPoint::COMPUTE;

pub(super) struct Stream {
    gpu: Arc<Gpu>,
    /// By binding.
    buffers: Vec<Buffer>,
    /// How many of `sets` name their buffers.
    bound_sets: usize,
    /// What its submissions are counted under.
    task: Task,
    sets: Vec<vk::DescriptorSet>,
    commands: vk::CommandBuffer,
    set_pool: vk::DescriptorPool,
    command_pool: vk::CommandPool,
    timestamps: vk::QueryPool,
    fence: vk::Fence,
}

/// Records dispatches, each of which sees what those before it wrote.
pub(super) struct Recorder<'a> {
    stream: &'a Stream,
    bound: Option<Kernel>,
    dispatches: u64,
    /// Why a dispatch could not be recorded.
    failure: Option<vk::Result>,
}

impl Stream {
    /// With a buffer for each of `accesses`, from binding 0.
    pub(super) fn new(gpu: &Arc<Gpu>, task: Task, accesses: &[Access]) -> VkResult<Self> {
        let buffers = accesses.iter().map(|access| Buffer::new(gpu, SMALLEST_BUFFER, *access));
        let mut stream = Self {
            gpu: gpu.clone(),
            buffers: buffers.collect::<VkResult<_>>()?,
            bound_sets: 0,
            task,
            sets: Vec::new(),
            commands: Default::default(),
            set_pool: Default::default(),
            command_pool: Default::default(),
            timestamps: Default::default(),
            fence: Default::default(),
        };
        let sizes = [vk::DescriptorPoolSize {
            ty: vk::DescriptorType::STORAGE_BUFFER,
            descriptor_count: (BINDINGS * MOST_SETS) as u32,
        }];
        let device = &gpu.raw;
        // SAFETY: the device is alive, and the descriptions point at locals that outlive the calls.
        unsafe {
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(MOST_SETS as u32).pool_sizes(&sizes);
            stream.set_pool = device.create_descriptor_pool(&info, None)?;
            let info = vk::CommandPoolCreateInfo::default().queue_family_index(gpu.adapter.family);
            stream.command_pool =
                device.create_command_pool(&info.flags(vk::CommandPoolCreateFlags::TRANSIENT), None)?;
            let info = vk::CommandBufferAllocateInfo::default().command_pool(stream.command_pool);
            stream.commands = device.allocate_command_buffers(&info.command_buffer_count(1))?[0];
            let info = vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::TIMESTAMP).query_count(2);
            stream.timestamps = device.create_query_pool(&info, None)?;
            stream.fence = device.create_fence(&vk::FenceCreateInfo::default(), None)?;
        }
        Ok(stream)
    }

    /// Makes room in a buffer, and a quarter more if it has to grow. Its contents are then lost.
    pub(super) fn reserve(&mut self, binding: usize, bytes: usize) -> VkResult<()> {
        let roomy = (bytes + bytes / 4).next_multiple_of(SMALLEST_BUFFER).min(MOST_BYTES).max(bytes);
        if bytes > self.buffers[binding].size { self.reserve_exactly(binding, roomy) } else { Ok(()) }
    }

    /// The same with no room to spare.
    pub(super) fn reserve_exactly(&mut self, binding: usize, bytes: usize) -> VkResult<()> {
        let Buffer { size, access, .. } = self.buffers[binding];
        if bytes > size {
            self.forget_bindings();
            // The old one goes first, so that the two are never held at once.
            self.buffers[binding] = Buffer::new(&self.gpu, SMALLEST_BUFFER, access)?;
            self.buffers[binding] = Buffer::new(&self.gpu, bytes, access)?;
        }
        Ok(())
    }

    /// For when a buffer that it has run on goes.
    pub(super) fn forget_bindings(&mut self) {
        self.bound_sets = 0;
    }

    /// Fails if the driver knows by now that the device is lost.
    pub(super) fn probe(&self) -> VkResult<()> {
        // SAFETY: the fence is this stream's alone.
        unsafe { self.gpu.raw.get_fence_status(self.fence) }.map(drop)
    }

    /// `count` items of a buffer, from a byte offset, for the host to write or read once. They must be reserved.
    pub(super) fn items<T: Pod>(&mut self, binding: usize, offset: usize, count: usize) -> &mut [T] {
        self.count(count * size_of::<T>());
        bytemuck::cast_slice_mut(&mut self.buffers[binding].bytes()[offset..][..count * size_of::<T>()])
    }

    /// Writes some of the `count` items that start at a byte offset, each given with its place among them.
    pub(super) fn scatter<T: Pod>(
        &mut self,
        binding: usize,
        offset: usize,
        count: usize,
        items: impl Iterator<Item = (usize, T)>,
    ) {
        let all = bytemuck::cast_slice_mut(&mut self.buffers[binding].bytes()[offset..][..count * size_of::<T>()]);
        let mut written = 0;
        for (place, item) in items {
            all[place] = item;
            written += size_of::<T>();
        }
        self.count(written);
    }

    fn count(&self, bytes: usize) {
        self.gpu.submissions().usage[self.task as usize].bytes_moved += bytes as u64;
    }

    /// Puts `items` at the start of a buffer.
    pub(super) fn upload<T: Pod>(&mut self, binding: usize, items: &[T]) -> VkResult<()> {
        self.reserve(binding, size_of_val(items))?;
        self.items(binding, 0, items.len()).copy_from_slice(items);
        Ok(())
    }

    /// Runs what `record` dispatches, in one submission, and sleeps until it is done.
    pub(super) fn run(&mut self, record: impl FnOnce(&mut Recorder)) -> VkResult<()> {
        self.run_on(&[], record)
    }

    /// The same, with each of `others` in turn at hand as the binding after the stream's own. They are the caller's to
    /// flush, and may only be added to between calls, unless it has the stream [forget](Self::forget_bindings) them.
    pub(super) fn run_on(&mut self, others: &[vk::Buffer], record: impl FnOnce(&mut Recorder)) -> VkResult<()> {
        self.bind(others)?;
        let dispatches = self.record(record)?;
        self.buffers.iter().try_for_each(Buffer::flush)?;
        let (device, commands) = (&self.gpu.raw, [self.commands]);
        // SAFETY: the queue is locked while it is used, and the fence is this stream's alone. Nothing returns
        // while the device could still be at work: a wait ends when it is done or lost.
        unsafe {
            device.reset_fences(&[self.fence])?;
            device.queue_submit(
                *self.gpu.queue(),
                &[vk::SubmitInfo::default().command_buffers(&commands)],
                self.fence,
            )?;
            device.wait_for_fences(&[self.fence], true, u64::MAX).inspect_err(|_| {
                let _ = device.queue_wait_idle(*self.gpu.queue());
            })?;
        }
        self.buffers.iter().try_for_each(Buffer::invalidate)?;
        let seconds = self.seconds()?;
        let mut submissions = self.gpu.submissions();
        let usage = &mut submissions.usage[self.task as usize];
        *usage = Usage::total(&[*usage, Usage { submissions: 1, dispatches, bytes_moved: 0, seconds }]);
        let count = Usage::total(&submissions.usage).submissions;
        let is_fatal = submissions.fatal_submission.is_some_and(|fatal| count >= fatal);
        if is_fatal { Err(vk::Result::ERROR_DEVICE_LOST) } else { Ok(()) }
    }

    fn bind(&mut self, others: &[vk::Buffer]) -> VkResult<()> {
        for index in self.bound_sets..others.len().max(1) {
            if index == self.sets.len() {
                let layouts = [self.gpu.set_layout];
                let info =
                    vk::DescriptorSetAllocateInfo::default().descriptor_pool(self.set_pool).set_layouts(&layouts);
                // SAFETY: the pool is this stream's alone.
                self.sets.extend(unsafe { self.gpu.raw.allocate_descriptor_sets(&info) }?);
            }
            for (buffer, binding) in self.buffers.iter().map(|buffer| &buffer.raw).chain(others.get(index)).zip(0..) {
                let whole = [vk::DescriptorBufferInfo::default().buffer(*buffer).range(vk::WHOLE_SIZE)];
                let write = vk::WriteDescriptorSet::default().dst_set(self.sets[index]).dst_binding(binding);
                let write = write.buffer_info(&whole).descriptor_type(vk::DescriptorType::STORAGE_BUFFER);
                // SAFETY: no work that uses the set is pending.
                unsafe { self.gpu.raw.update_descriptor_sets(&[write], &[]) };
            }
            self.bound_sets = index + 1;
        }
        Ok(())
    }

    fn record(&self, record: impl FnOnce(&mut Recorder)) -> VkResult<u64> {
        use vk::PipelineStageFlags as Stage;
        let (device, commands, is_timed) = (&self.gpu.raw, self.commands, self.gpu.adapter.timestamp_bits > 0);
        let mut recorder = Recorder { stream: self, bound: None, dispatches: 0, failure: None };
        // SAFETY: the pool and its command buffer are this stream's alone, and none of its work is pending.
        unsafe {
            device.reset_command_pool(self.command_pool, Default::default())?;
            let once = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
            device.begin_command_buffer(commands, &once)?;
            device.cmd_bind_descriptor_sets(commands, COMPUTE, self.gpu.layout, 0, &self.sets[..1], &[]);
            if is_timed {
                device.cmd_reset_query_pool(commands, self.timestamps, 0, 2);
                device.cmd_write_timestamp(commands, Stage::TOP_OF_PIPE, self.timestamps, 0);
            }
            record(&mut recorder);
            recorder.barrier(Stage::HOST, vk::AccessFlags::HOST_READ | vk::AccessFlags::HOST_WRITE);
            if is_timed {
                device.cmd_write_timestamp(commands, Stage::BOTTOM_OF_PIPE, self.timestamps, 1);
            }
            device.end_command_buffer(commands)?;
        }
        recorder.failure.map_or(Ok(recorder.dispatches), Err)
    }

    /// How long the last submission took on the device.
    fn seconds(&self) -> VkResult<f64> {
        let (adapter, mut ticks) = (&self.gpu.adapter, [0u64; 2]);
        if adapter.timestamp_bits == 0 {
            return Ok(0.0);
        }
        let flags = vk::QueryResultFlags::TYPE_64 | vk::QueryResultFlags::WAIT;
        // SAFETY: the submission that wrote both queries is complete.
        unsafe { self.gpu.raw.get_query_pool_results(self.timestamps, 0, &mut ticks, flags) }?;
        let passed = ticks[1].wrapping_sub(ticks[0]) & (u64::MAX >> (64 - adapter.timestamp_bits.min(64)));
        Ok(passed as f64 * f64::from(adapter.properties.limits.timestamp_period) * 1e-9)
    }
}

impl Recorder<'_> {
    /// `constants` must be the kernel's push constants, as its shader lays them out.
    pub(super) fn dispatch(&mut self, kernel: Kernel, constants: &impl Pod, groups: usize) {
        if groups > 0 {
            self.wait_for_earlier();
            self.launch(kernel, constants, groups);
        }
    }

    /// A dispatch on one of the [other buffers](Stream::run_on), which writes to that alone. Those on different
    /// buffers do not wait for each other.
    pub(super) fn dispatch_on(&mut self, other: usize, kernel: Kernel, constants: &impl Pod, groups: usize) {
        if self.dispatches == 0 {
            self.wait_for_earlier();
        }
        let Stream { gpu, commands, sets, .. } = self.stream;
        // SAFETY: the command buffer is recording, and the set names live buffers.
        unsafe { gpu.raw.cmd_bind_descriptor_sets(*commands, COMPUTE, gpu.layout, 0, &[sets[other]], &[]) };
        self.launch(kernel, constants, groups);
    }

    fn wait_for_earlier(&self) {
        self.barrier(
            vk::PipelineStageFlags::COMPUTE_SHADER,
            vk::AccessFlags::SHADER_READ | vk::AccessFlags::SHADER_WRITE,
        );
    }

    fn launch(&mut self, kernel: Kernel, constants: &impl Pod, groups: usize) {
        let (gpu, commands) = (&self.stream.gpu, self.stream.commands);
        let pipeline = match gpu.pipeline(kernel) {
            Ok(pipeline) if groups <= MOST_GROUPS => pipeline,
            Ok(_) => return self.failure = Some(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY),
            Err(cause) => return self.failure = Some(cause),
        };
        // SAFETY: the command buffer is recording, with the set bound. Robust access keeps the kernel in its buffers.
        unsafe {
            if self.bound.replace(kernel) != Some(kernel) {
                gpu.raw.cmd_bind_pipeline(commands, COMPUTE, pipeline);
            }
            let constants = bytemuck::bytes_of(constants);
            gpu.raw.cmd_push_constants(commands, gpu.layout, vk::ShaderStageFlags::COMPUTE, 0, constants);
            gpu.raw.cmd_dispatch(commands, groups as u32, 1, 1);
        }
        self.dispatches += 1;
    }

    /// Makes what all earlier dispatches wrote, those of earlier submissions too, visible to a stage.
    fn barrier(&self, stage: vk::PipelineStageFlags, access: vk::AccessFlags) {
        let barrier =
            [vk::MemoryBarrier::default().src_access_mask(vk::AccessFlags::SHADER_WRITE).dst_access_mask(access)];
        let (device, from) = (&self.stream.gpu.raw, vk::PipelineStageFlags::COMPUTE_SHADER);
        // SAFETY: the command buffer is recording.
        unsafe {
            device.cmd_pipeline_barrier(self.stream.commands, from, stage, Default::default(), &barrier, &[], &[])
        };
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // SAFETY: `run` left no work pending. Null handles may be destroyed.
        unsafe {
            self.gpu.raw.destroy_fence(self.fence, None);
            self.gpu.raw.destroy_query_pool(self.timestamps, None);
            self.gpu.raw.destroy_command_pool(self.command_pool, None);
            self.gpu.raw.destroy_descriptor_pool(self.set_pool, None);
        }
    }
}
