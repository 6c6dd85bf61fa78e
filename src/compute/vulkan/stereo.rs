//! Stereo matching on the device. What it fails to do, the CPU does.

use super::buffer::Access;
use super::device::{Gpu, Kernel, MOST_BYTES};
use super::stream::Stream;
use crate::Task;
use crate::cpu::stereo::CpuMatcher;
use crate::stereo::{DISPARITIES, Matcher};
use ash::prelude::VkResult;
use std::sync::Arc;
use voxroam_core::geometry::Image;

/// The bindings of `stereo.wgsl`.
const GREYS: usize = 0;
const CENSUS: usize = 1;
const SUMS: usize = 2;
const RESULTS: usize = 3;
const PIXELS_A_GROUP: usize = 64;
const PATHS_A_GROUP: usize = 4;

pub(super) struct VulkanMatcher {
    gpu: Arc<Gpu>,
    stream: Stream,
    cpu: CpuMatcher,
}

impl VulkanMatcher {
    pub(super) fn new(gpu: &Arc<Gpu>) -> VkResult<Self> {
        let stream =
            Stream::new(gpu, Task::Stereo, &[Access::Writes, Access::None, Access::None, Access::ReadsAndWrites])?;
        Ok(Self { gpu: gpu.clone(), stream, cpu: CpuMatcher::default() })
    }
}

impl Matcher for VulkanMatcher {
    fn disparities(&mut self, left: &Image<u8>, right: &Image<u8>, out: &mut Image<u16>) {
        let fits = (1..=MOST_BYTES / DISPARITIES).contains(&left.pixels().len());
        if !fits || self.gpu.attempt(|| run(&mut self.stream, left, right, out)).is_none() {
            self.cpu.disparities(left, right, out);
        }
    }
}

fn run(stream: &mut Stream, left: &Image<u8>, right: &Image<u8>, out: &mut Image<u16>) -> VkResult<()> {
    let (width, height, pixels) = (left.width(), left.height(), left.pixels().len());
    for (binding, bytes) in [(GREYS, 2), (CENSUS, 8), (SUMS, DISPARITIES), (RESULTS, 4)] {
        stream.reserve(binding, bytes * pixels)?;
    }
    stream.items(GREYS, 0, pixels).copy_from_slice(left.pixels());
    stream.items(GREYS, pixels, pixels).copy_from_slice(right.pixels());
    let pass = |direction: u32| [width as u32, height as u32, direction];
    stream.run(|recorder| {
        recorder.dispatch(Kernel::TransformCensus, &pass(0), pixels.div_ceil(PIXELS_A_GROUP));
        for (direction, paths) in (0..).zip([width, height, height]) {
            recorder.dispatch(Kernel::FollowPaths, &pass(direction), paths.div_ceil(PATHS_A_GROUP));
        }
        recorder.dispatch(Kernel::ChooseDisparities, &pass(0), pixels.div_ceil(PIXELS_A_GROUP));
    })?;
    out.reshape(width, height);
    for (out, disparity) in out.pixels_mut().iter_mut().zip(stream.items::<u32>(RESULTS, 0, pixels)) {
        *out = *disparity as u16;
    }
    Ok(())
}
