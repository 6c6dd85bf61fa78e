//! The device that all stages share: its queue, its pipelines, and whether it still works.

use super::instance::{Adapter, Instance};
use crate::UsageByTask;
use ash::{prelude::VkResult, vk};
use std::ffi::CString;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use voxroam_core::error::{Context, ErrorKind, Result};

/// What every Vulkan device offers: storage buffers a shader, bytes each, bytes of push constants, and workgroups.
pub(super) const BINDINGS: usize = 4;
pub(super) const MOST_BYTES: usize = 128 << 20;
const PUSH_BYTES: u32 = 128;
pub(super) const MOST_GROUPS: usize = 65_535;

macro_rules! kernels {
    ($($kernel:ident $code:ident),*) => {
        /// The entry points of the shaders in `vulkan/`.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(super) enum Kernel { $($kernel),* }
        pub(super) const CODE: &[(&str, &[u8])] = &[$(voxroam_shaders::$code),*];
    };
}

kernels!(
    Fuse FUSE, Nearest NEAREST, Reduce REDUCE, Total TOTAL, ImprovePose IMPROVE_POSE,
    Linearise LINEARISE, Assemble ASSEMBLE, Eliminate ELIMINATE,
    Divide DIVIDE, Begin BEGIN, Ascend ASCEND, Descend DESCEND, Direct DIRECT, Scatter SCATTER,
    Gather GATHER, Advance ADVANCE, TransformCensus TRANSFORM_CENSUS, FollowPaths FOLLOW_PATHS,
    ChooseDisparities CHOOSE_DISPARITIES
);

#[derive(Default)]
pub(super) struct Submissions {
    pub usage: UsageByTask,
    /// The submission that is to report a loss.
    pub fatal_submission: Option<u64>,
}

pub(super) struct Gpu {
    pub raw: ash::Device,
    pub adapter: Adapter,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// Acts as if none of its memory were coherent.
    pub is_plain: bool,
    pub set_layout: vk::DescriptorSetLayout,
    pub layout: vk::PipelineLayout,
    /// By kernel. Each is compiled at its first use, which is the self-test of its task.
    pipelines: [OnceLock<VkResult<vk::Pipeline>>; CODE.len()],
    /// Bytes of device memory.
    pub allocated: AtomicUsize,
    queue: Mutex<vk::Queue>,
    submissions: Mutex<Submissions>,
    is_lost: AtomicBool,
    _instance: Instance,
}

impl Gpu {
    pub(super) fn open(instance: Instance, adapter: Adapter, is_plain: bool) -> Result<Self> {
        let queues = [vk::DeviceQueueCreateInfo::default().queue_family_index(adapter.family).queue_priorities(&[0.5])];
        // Every device has this feature. With it, no index can reach outside its buffer.
        let features = vk::PhysicalDeviceFeatures::default().robust_buffer_access(true);
        let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_features(&features);
        // SAFETY: the adapter is the instance's, and has the queue family asked for.
        let (raw, queue, memory) = unsafe {
            let raw =
                instance.raw.create_device(adapter.raw, &info, None).context_as(ErrorKind::Device, || &adapter.name)?;
            let queue = raw.get_device_queue(adapter.family, 0);
            (raw, queue, instance.raw.get_physical_device_memory_properties(adapter.raw))
        };
        let mut gpu = Self {
            raw,
            adapter,
            memory,
            is_plain,
            set_layout: vk::DescriptorSetLayout::null(),
            layout: vk::PipelineLayout::null(),
            pipelines: std::array::from_fn(|_| OnceLock::new()),
            allocated: AtomicUsize::new(0),
            queue: Mutex::new(queue),
            submissions: Mutex::default(),
            is_lost: AtomicBool::new(false),
            _instance: instance,
        };
        gpu.make_layouts().context_as(ErrorKind::Device, || &gpu.adapter.name)?;
        Ok(gpu)
    }

    fn make_layouts(&mut self) -> VkResult<()> {
        let bindings: [_; BINDINGS] = std::array::from_fn(|binding| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(binding as u32)
                .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::COMPUTE)
        });
        let pushed = [vk::PushConstantRange::default().stage_flags(vk::ShaderStageFlags::COMPUTE).size(PUSH_BYTES)];
        // SAFETY: the device is alive, and the descriptions point at locals that outlive the calls.
        unsafe {
            let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
            self.set_layout = self.raw.create_descriptor_set_layout(&info, None)?;
            let sets = [self.set_layout];
            let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&pushed);
            self.layout = self.raw.create_pipeline_layout(&info, None)?;
        }
        Ok(())
    }

    pub(super) fn pipeline(&self, kernel: Kernel) -> VkResult<vk::Pipeline> {
        let (name, code) = CODE[kernel as usize];
        let complain =
            |cause: &vk::Result| log::warn!("{} cannot compile the kernel {name}: {cause}", self.adapter.name);
        *self.pipelines[kernel as usize].get_or_init(|| self.compile(name, code).inspect_err(complain))
    }

    fn compile(&self, name: &str, code: &[u8]) -> VkResult<vk::Pipeline> {
        let words: Vec<u32> = code.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes)).collect();
        let name = CString::new(name).unwrap_or_default();
        // SAFETY: the code was validated when it was built, has this entry point, and fits the layout.
        unsafe {
            let module = self.raw.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&words), None)?;
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE);
            let info =
                vk::ComputePipelineCreateInfo::default().stage(stage.module(module).name(&name)).layout(self.layout);
            let made = self.raw.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            self.raw.destroy_shader_module(module, None);
            made.map(|pipelines| pipelines[0]).map_err(|(_, cause)| cause)
        }
    }

    pub(super) fn queue(&self) -> MutexGuard<'_, vk::Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn submissions(&self) -> MutexGuard<'_, Submissions> {
        self.submissions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    /// Does `work` unless the device is lost. Any failure counts as its loss, for all stages and for good.
    pub(super) fn attempt<T>(&self, work: impl FnOnce() -> VkResult<T>) -> Option<T> {
        if self.is_lost() {
            return None;
        }
        let give_up = |cause: &vk::Result| {
            if !self.is_lost.swap(true, Relaxed) {
                log::warn!("{} has failed ({cause:?}). Going on on the CPU; the map loses nothing", self.adapter.name);
            }
        };
        work().inspect_err(give_up).ok()
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        // SAFETY: streams and buffers keep the device alive, so none is left, and each waited for its work.
        // Null handles may be destroyed.
        unsafe {
            for pipeline in self.pipelines.iter().filter_map(OnceLock::get).flatten() {
                self.raw.destroy_pipeline(*pipeline, None);
            }
            self.raw.destroy_pipeline_layout(self.layout, None);
            self.raw.destroy_descriptor_set_layout(self.set_layout, None);
            self.raw.destroy_device(None);
        }
    }
}
