//! What `doctor` says of the GPU: where each task runs, and the timings that decided it.

use super::doctor::{Finding, found};
use serde::Serialize;
use voxroam_compute::auto::{Auto, Cost, Timed};
use voxroam_compute::{Backend, Compute};
use voxroam_core::error::Result;

const ADVICE: &str = "if there is a GPU, install libvulkan1 and its driver, and run this as a member of the groups \
                      video and render; `voxroam bench` shows more";

/// What `auto` has chosen for one task.
#[derive(Serialize)]
pub(crate) struct Choice {
    #[serde(flatten)]
    timed: Timed,
    deadline_ms: f64,
    /// Where it runs: "gpu" or "cpu".
    live: &'static str,
    replay: &'static str,
}

impl Choice {
    fn of(timed: Timed) -> Self {
        let [live, replay] = [true, false].map(|is_live| if timed.goes_to_gpu(is_live) { "gpu" } else { "cpu" });
        Self { timed, deadline_ms: timed.deadline_ms(), live, replay }
    }

    fn finding(&self) -> Finding {
        let Timed { task, on_cpu, on_gpu } = self.timed;
        let place = if self.live == self.replay { "" } else { ", but on the CPU in a replay" };
        let cost = |cost: Cost| format!("{:.2} ms of CPU time in {:.2} ms", cost.cpu_ms, cost.wall_ms);
        let by_gpu = on_gpu.map(|gpu| format!("; by the GPU, {}", cost(gpu))).unwrap_or_default();
        found(
            format!("{} on the {}{place}: by the CPU, {}{by_gpu}", task.name(), self.live.to_uppercase(), cost(on_cpu)),
            on_gpu.is_none().then_some("the GPU failed this self-test. Please report it"),
        )
    }
}

/// Returns the choices, if the back end is `auto` and there is a GPU to choose.
pub(super) fn examine(backend: Backend, check: &mut dyn FnMut(&str, Result<Finding>)) -> Vec<Choice> {
    let auto = Auto::new(true, voxroam_graph::synthetic::trial);
    if backend != Backend::Auto {
        let opened = Compute::open(backend, u64::MAX, &auto);
        check("GPU", opened.map(|compute| found(format!("the back end is {}", compute.name()), None)));
        return Vec::new();
    }
    match auto.timings(u64::MAX) {
        Err(cause) => {
            check("GPU", Ok(found(format!("the back end is cpu ({cause})"), Some(ADVICE))));
            Vec::new()
        }
        Ok((device, timings)) => {
            let is_used = timings.tasks.iter().any(|timed| timed.goes_to_gpu(true));
            let what = format!("the back end is {}; timed on {device}", if is_used { "vulkan" } else { "cpu" });
            check("GPU", Ok(found(what, None)));
            let choices = Vec::from(timings.tasks.map(Choice::of));
            choices.iter().for_each(|choice| check("kernels", Ok(choice.finding())));
            choices
        }
    }
}
