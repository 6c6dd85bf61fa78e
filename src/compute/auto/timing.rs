//! Times each task on what a 640x480 camera gives it. Some of the input is new at each run, as it is in use.

use super::{Cost, GraphTrial};
use crate::trials::{self, DenseTrial, FusionTrial};
use crate::{Compute, Task};
use bytemuck::Zeroable;
use rustix::time::{ClockId, clock_gettime};
use std::hint::black_box;
use std::time::{Duration, Instant};
use voxroam_core::error::Result;
use voxroam_core::geometry::Image;

/// A trial runs at least and at most so often, and between the two for so long.
const RUNS: std::ops::Range<usize> = 3..15;
const PERIOD: Duration = Duration::from_millis(60);
/// Of the blocks that a keyframe is fused into, one in so many is new, and as many are read by the host.
const TOUCHED: usize = 10;

/// The medians, after a run that warms the caches. They pass over what other threads do now and then.
pub(super) fn cost(task: Task, compute: &Compute, graph_trial: GraphTrial) -> Result<Cost> {
    let mut trial = match task {
        Task::Reductions => edge(compute),
        Task::Matching => matching(compute),
        Task::Stereo => stereo(compute),
        Task::Fusion => fusion(compute)?,
        Task::Optimisation => graph_trial(compute.solver()),
    };
    trial();
    let (start, mut times) = (Instant::now(), [Vec::new(), Vec::new()]);
    while times[0].len() < RUNS.start || (times[0].len() < RUNS.end && start.elapsed() < PERIOD) {
        let before = milliseconds();
        trial();
        times.iter_mut().zip(milliseconds()).zip(before).for_each(|((times, now), then)| times.push(now - then));
    }
    let middle = times[0].len() / 2;
    let [cpu_ms, wall_ms] = times.map(|mut times| *times.select_nth_unstable_by(middle, f64::total_cmp).1);
    Ok(Cost { cpu_ms, wall_ms })
}

fn milliseconds() -> [f64; 2] {
    [ClockId::ProcessCPUTime, ClockId::Monotonic]
        .map(clock_gettime)
        .map(|now| now.tv_sec as f64 * 1e3 + now.tv_nsec as f64 * 1e-6)
}

fn edge(compute: &Compute) -> Box<dyn FnMut()> {
    let (mut kernels, mut trial) = (compute.registration(), DenseTrial::new(1, trials::SAMPLES));
    Box::new(move || {
        trial.depth.pixels_mut()[0] += 1.0;
        trial.luma.pixels_mut()[0] += 1.0;
        black_box(trial.align(kernels.as_mut()));
    })
}

fn matching(compute: &Compute) -> Box<dyn FnMut()> {
    let (mut kernels, mut all) =
        (compute.registration(), trials::descriptors(1, trials::DESCRIPTORS * (1 + trials::SETS)));
    Box::new(move || {
        all[0][0] = all[0][0].wrapping_add(1);
        let sets: Vec<_> = all.chunks(trials::DESCRIPTORS).collect();
        black_box(kernels.nearest(sets[0], &sets[1..]));
    })
}

fn stereo(compute: &Compute) -> Box<dyn FnMut()> {
    let (mut matcher, [left, right], mut out) = (compute.matcher(), trials::stereo_pair(1, 320, 240), Image::default());
    Box::new(move || matcher.disparities(&left, &right, &mut out))
}

/// The host's own use of the pool is part of it, since that is slow in memory that the device leaves uncached.
fn fusion(compute: &Compute) -> Result<Box<dyn FnMut()>> {
    let mut trial = FusionTrial::new(1, trials::BLOCKS, compute)?;
    Ok(Box::new(move || {
        trial.texels[0].colour = trial.texels[0].colour.wrapping_add(1);
        for jobs in trial.jobs.chunks_exact(TOUCHED) {
            *trial.pool.block_mut(jobs[0].slot as usize) = Zeroable::zeroed();
            black_box(*trial.pool.block(jobs[1].slot as usize));
        }
        // The device's loss is noticed afterwards.
        let _ = trial.run();
    }))
}
