//! Takes times: by the wall, by the calling thread's CPU clock, and by the device's timestamps.

use rustix::time::{ClockId, clock_gettime};
use std::hint::black_box;
use std::time::{Duration, Instant};
use voxroam_compute::Compute;

/// A job is repeated for so long, and at least so often.
const PERIOD: Duration = Duration::from_millis(150);
const LEAST_RUNS: usize = 3;

/// Of one run. Times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timing {
    pub wall: f64,
    pub thread: f64,
    pub device: f64,
    pub submissions: f64,
    pub dispatches: f64,
    /// That the host writes for the device, or reads back.
    pub bytes: f64,
}

impl Timing {
    pub(super) fn once<T>(compute: &Compute, job: impl FnOnce() -> T) -> Self {
        let (before, start, thread) = (compute.usage(), Instant::now(), seconds(ClockId::ThreadCPUTime));
        black_box(job());
        let (thread, wall, after) =
            (seconds(ClockId::ThreadCPUTime) - thread, start.elapsed().as_secs_f64(), compute.usage());
        Self {
            wall,
            thread,
            device: after.seconds - before.seconds,
            submissions: (after.submissions - before.submissions) as f64,
            dispatches: (after.dispatches - before.dispatches) as f64,
            bytes: (after.bytes_moved - before.bytes_moved) as f64,
        }
    }

    /// The medians over repeated runs, after one that warms caches and sizes buffers.
    pub(super) fn typical<T>(compute: &Compute, mut job: impl FnMut() -> T) -> Self {
        black_box(job());
        let (start, mut runs) = (Instant::now(), Vec::new());
        while runs.len() < LEAST_RUNS || start.elapsed() < PERIOD {
            runs.push(Self::once(compute, &mut job));
        }
        Self::summary(&runs, |mut values| *values.select_nth_unstable_by(runs.len() / 2, f64::total_cmp).1)
    }

    pub(super) fn mean(runs: &[Self]) -> Self {
        Self::summary(runs, |values| values.iter().sum::<f64>() / values.len() as f64)
    }

    fn summary(runs: &[Self], reduce: impl Fn(Vec<f64>) -> f64) -> Self {
        let of = |field: fn(&Self) -> f64| reduce(runs.iter().map(field).collect());
        Self {
            wall: of(|run| run.wall),
            thread: of(|run| run.thread),
            device: of(|run| run.device),
            submissions: of(|run| run.submissions),
            dispatches: of(|run| run.dispatches),
            bytes: of(|run| run.bytes),
        }
    }
}

pub(super) fn seconds(clock: ClockId) -> f64 {
    let now = clock_gettime(clock);
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

/// The bytes a second, read plus written, of one core copying more than its caches hold.
pub(crate) fn copy_rate() -> f64 {
    const BYTES: usize = 64 << 20;
    let (from, mut to) = (vec![1u8; BYTES], vec![0u8; BYTES]);
    let copy = Timing::typical(&Compute::default(), || black_box(&mut to).copy_from_slice(black_box(&from)));
    2.0 * BYTES as f64 / copy.thread
}
