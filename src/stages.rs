//! CPU time of the stages that share a thread with others. Nothing is timed until the benchmark asks for it.

use rustix::time::{ClockId, clock_gettime};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub(crate) enum Stage {
    /// The benchmark's own reading of its buffers.
    Supply,
    Conversion,
    Registration,
    /// All that the mapper does with a frame on its caller's thread, the near field included.
    Frame,
    NearField,
    Log,
}

static IS_ON: AtomicBool = AtomicBool::new(false);
static NANOS: [AtomicI64; Stage::COUNT] = [const { AtomicI64::new(0) }; Stage::COUNT];

impl Stage {
    const COUNT: usize = Self::Log as usize + 1;

    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let now = || {
            let now = clock_gettime(ClockId::ThreadCPUTime);
            now.tv_sec * 1_000_000_000 + now.tv_nsec
        };
        let (start, result) = (IS_ON.load(Relaxed).then(now), work());
        if let Some(start) = start {
            NANOS[self as usize].fetch_add(now() - start, Relaxed);
        }
        result
    }

    /// Starts the timing if need be, and gives every stage's seconds so far.
    pub fn totals() -> [f64; Self::COUNT] {
        IS_ON.store(true, Relaxed);
        NANOS.each_ref().map(|nanos| nanos.load(Relaxed) as f64 * 1e-9)
    }
}
