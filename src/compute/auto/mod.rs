//! The `auto` back end. Each task is timed both ways once, and goes to whichever costs the CPU less within its deadline.

mod cache;
#[cfg(all(test, feature = "vulkan"))]
mod tests;
mod timing;

use crate::solver::SolverKernels;
use crate::vulkan::{self, Device, Found};
use crate::{Compute, Task, Tasks};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};

/// If it is set, a software driver stands in for a GPU.
const REHEARSAL: &str = "VOXROAM_TRY_SOFTWARE_GPU";
/// A device takes memory and power, so it has to cost less than this share of the CPU's own time.
const WORTH_IT: f64 = 0.9;

/// Makes the trial of the global optimisation, which lives with the graph. Without kernels, it runs on the CPU.
pub type GraphTrial = fn(Option<Box<dyn SolverKernels>>) -> Box<dyn FnMut()>;

/// What one run of a task's trial takes, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cost {
    /// Of the whole process, so a driver's own threads count.
    pub cpu_ms: f64,
    pub wall_ms: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timed {
    pub task: Task,
    pub on_cpu: Cost,
    /// None if the device failed the task's self-test.
    pub on_gpu: Option<Cost>,
}

impl Timed {
    /// The most milliseconds that the task's trial should take by the wall clock.
    pub fn deadline_ms(&self) -> f64 {
        match self.task {
            // A pose waits for it: a quarter of a frame at 30 Hz.
            Task::Stereo => 8.0,
            // Keyframes may come 200 ms apart, and each has about five edges and two searches.
            Task::Reductions | Task::Matching => 15.0,
            // A query for the mesh waits no longer for the volume.
            Task::Fusion => 30.0,
            // Four keyframes, with a quarter of each one's time.
            Task::Optimisation => 200.0,
        }
    }

    /// A replay only hands over what gives the CPU's very bits, so that no timing can change its map.
    pub fn goes_to_gpu(&self, is_live: bool) -> bool {
        let Some(gpu) = self.on_gpu.filter(|_| is_live || self.task.is_exact()) else { return false };
        match [self.on_cpu, gpu].map(|cost| cost.wall_ms <= self.deadline_ms()) {
            [true, true] => gpu.cpu_ms < WORTH_IT * self.on_cpu.cpu_ms,
            [false, false] => gpu.wall_ms < WORTH_IT * self.on_cpu.wall_ms,
            [_, gpu_is_in_time] => gpu_is_in_time,
        }
    }
}

/// The times of all tasks on one board.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timings {
    /// Names the device, its driver and this program. Timings hold for as long as it stays the same.
    pub key: String,
    /// In the order of [`Task::ALL`].
    pub tasks: [Timed; Task::ALL.len()],
}

impl Timings {
    fn chosen(&self, is_live: bool) -> Tasks {
        Tasks::those(|task| self.tasks[task as usize].goes_to_gpu(is_live))
    }
}

/// What the choice depends on, besides the board.
pub struct Auto {
    is_live: bool,
    graph_trial: GraphTrial,
    /// The files that may hold timings. New ones go into the last.
    caches: Vec<PathBuf>,
    accepts_software: bool,
}

impl Auto {
    pub fn new(is_live: bool, graph_trial: GraphTrial) -> Self {
        let accepts_software = std::env::var_os(REHEARSAL).is_some();
        Self { is_live, graph_trial, caches: cache::files(accepts_software), accepts_software }
    }

    /// The GPU's description and its timings, which are taken now if they are not known.
    pub fn timings(&self, spare: u64) -> Result<(String, Timings)> {
        let found = self.find()?;
        let description = found.description();
        match cache::load(&self.caches, &found.key()) {
            Some(timings) => Ok((description, timings)),
            None => self.measure(found, spare).map(|(_, timings)| (description, timings)),
        }
    }

    /// The device, with the tasks that it has earned. None if it has earned none, or cannot be had.
    pub(crate) fn choose(&self, spare: u64) -> Option<Device> {
        let chosen = self.find().and_then(|found| self.choose_for(found, spare));
        match &chosen {
            Ok(Some(_)) => {}
            Ok(None) => log::info!("running on the CPU: no task costs it less on the GPU"),
            Err(cause) if vulkan::has_device_node() => log::warn!("running on the CPU: {cause}"),
            Err(cause) => log::info!("running on the CPU: {cause}"),
        }
        chosen.ok().flatten()
    }

    fn find(&self) -> Result<Found> {
        // Where there can be no GPU, Vulkan would only load a software driver, which takes time and memory.
        if cfg!(feature = "vulkan") && !self.accepts_software && !vulkan::has_device_node() {
            bail!(Device: "/dev shows no GPU");
        }
        Found::new(self.accepts_software)
    }

    fn choose_for(&self, found: Found, spare: u64) -> Result<Option<Device>> {
        let device = match cache::load(&self.caches, &found.key()).map(|timings| timings.chosen(self.is_live)) {
            Some(Tasks::NONE) => return Ok(None),
            Some(tasks) => found.open(tasks, spare)?,
            None => self.measure(found, spare).map(|(device, timings)| device.only(timings.chosen(self.is_live)))?,
        };
        Ok(Some(device).filter(|device| device.tasks() != Tasks::NONE))
    }

    fn measure(&self, found: Found, spare: u64) -> Result<(Device, Timings)> {
        log::info!("timing the kernels on {}, once for this board", found.description());
        let (key, device) = (found.key(), found.open(Tasks::ALL, spare)?);
        let (cpu, gpu, mut tasks) = (Compute::default(), Compute(Some(device.clone())), Vec::new());
        for task in Task::ALL {
            let on_cpu = timing::cost(task, &cpu, self.graph_trial)?;
            let on_gpu = device.tasks().has(task).then(|| timing::cost(task, &gpu, self.graph_trial)).transpose()?;
            tasks.push(Timed { task, on_cpu, on_gpu });
        }
        if device.is_lost() {
            bail!(Device: "the GPU failed while it was being timed");
        }
        let timings = Timings { key, tasks: std::array::from_fn(|index| tasks[index]) };
        cache::save(&self.caches, &timings);
        Ok((device, timings))
    }
}
