//! The CPU time that the process has used, by stage, and the least that each stage has to move through memory.

use super::scene::BUFFER;
use super::sink;
use crate::stages::Stage;
use std::fs;
use voxroam_compute::fusion::Block;

/// The stages, in the order of [`usage`] and [`traffic`].
pub(crate) const STAGES: [&str; 12] = [
    "conversion",
    "registration",
    "IMU reports, handing over",
    "tracking",
    "IMU samples to poses",
    "the near field",
    "places and the graph",
    "the log",
    "fusion",
    "obstacle scans",
    "MAVLink",
    "the other threads",
];
/// About what a view of a room touches, with 2 cm voxels.
const BLOCKS_IN_VIEW: usize = 1000;
/// The near field's newest points: one of 16 bytes for each of its tiles.
const SCANNED_BYTES: u64 = 78 * 44 * 16;

/// Each stage's CPU seconds so far. The benchmark's own work is left out.
pub(super) fn usage() -> [f64; STAGES.len()] {
    let [supply, conversion, registration, frame, near_field, log] = Stage::totals();
    let threads: Vec<_> = fs::read_dir("/proc/self/task").into_iter().flatten().flatten().filter_map(thread).collect();
    let of = |names: &[&str]| -> f64 {
        threads.iter().filter(|(name, _)| names.contains(&name.trim_end())).map(|(_, seconds)| seconds).sum()
    };
    let mut stages = [
        conversion,
        registration,
        of(&["camera"]) - supply - conversion - registration,
        frame - near_field,
        of(&["tracker"]) - frame,
        near_field,
        of(&["back end", "place index", "recall"]) - log,
        log + of(&["log sync"]),
        of(&["volume"]),
        of(&["obstacles"]),
        of(&["autopilot"]),
        0.0,
    ];
    let process = seconds(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(f64::NAN) - supply - of(&[sink::THREAD]);
    stages[STAGES.len() - 1] = process - stages.iter().sum::<f64>();
    stages
}

/// A thread's name and its CPU seconds.
fn thread(task: fs::DirEntry) -> Option<(String, f64)> {
    let id: libc::clockid_t = task.file_name().to_str()?.parse().ok()?;
    // This is how Linux numbers a thread's scheduling clock.
    Some((fs::read_to_string(task.path().join("comm")).ok()?, seconds(!id << 3 | 6)?))
}

fn seconds(clock: libc::clockid_t) -> Option<f64> {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `now`, and refuses a clock that does not exist.
    let is_read = unsafe { libc::clock_gettime(clock, &mut now) } == 0;
    is_read.then_some(now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9)
}

/// What a run has made.
pub(super) struct Work {
    pub frames: u64,
    /// Of a frame as it is tracked.
    pub pixels: usize,
    pub keyframes: u64,
    pub logged_bytes: u64,
    pub scans: u64,
    pub sent_bytes: u64,
}

/// The bytes that each stage must read and write in all, or zero for one that mostly waits.
pub(super) fn traffic(work: &Work) -> [u64; STAGES.len()] {
    let (each_frame, pixels) = (|bytes: usize| work.frames * bytes as u64, work.pixels);
    // Depth, luma and a quarter as much chroma.
    let keyframes = work.keyframes * (pixels * 7 / 2) as u64;
    [
        each_frame(3 * BUFFER + 3 * pixels),
        each_frame(BUFFER + 2 * pixels),
        0,
        // Both images in, and both pyramids out and in again.
        each_frame(5 * pixels + 2 * 2 * size_of::<f32>() * pixels * 21 / 16),
        0,
        each_frame(BUFFER),
        keyframes,
        keyframes + work.logged_bytes,
        keyframes + work.keyframes * (2 * BLOCKS_IN_VIEW * size_of::<Block>()) as u64,
        work.scans * SCANNED_BYTES,
        work.sent_bytes,
        0,
    ]
}
