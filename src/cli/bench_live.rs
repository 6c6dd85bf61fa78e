//! `voxroam bench --live`: what the service costs, from a camera's buffers to the autopilot's messages.

use super::bench::{machine, milliseconds, table};
use super::output::remark;
use crate::service::benchmark::scene::{LONGEST_SECONDS, Model, RATE, SIZE};
use crate::service::benchmark::{self, STAGES};
use std::path::PathBuf;
use voxroam_compute::Backend;
use voxroam_core::error::{Result, bail};

/// Metres. A sound run is off by a few millimetres.
const LARGEST_ERROR: f64 = 0.05;

#[derive(clap::Args)]
#[group(id = "live_path")]
pub(crate) struct Args {
    /// Instead, run the service on a simulated camera's raw buffers, and time each stage
    #[arg(long = "live", id = "live", conflicts_with_all = ["quick", "near_field", "stereo"])]
    pub is_wanted: bool,
    /// The camera to simulate
    #[arg(long, requires = "live", value_enum, default_value_t)]
    camera: Model,
    /// How long to fly. Each second takes 49 MB of the disk
    #[arg(long, requires = "live", default_value_t = 10, value_parser = clap::value_parser!(u32).range(2..=i64::from(LONGEST_SECONDS)))]
    seconds: u32,
    /// Keep the buffers in this folder for the next run [default: a temporary one]
    #[arg(long, requires = "live", value_name = "FOLDER")]
    buffers: Option<PathBuf>,
    /// Also save the frames as a recording in this new folder, for other mappers
    #[arg(long, requires = "live", value_name = "FOLDER")]
    save: Option<PathBuf>,
}

pub(super) fn run(args: &Args, backend: Backend) -> Result<()> {
    let report = benchmark::run(args.camera, args.seconds, backend, [args.buffers.as_deref(), args.save.as_deref()])?;
    let (rate, frames, [width, height]) = (crate::bench::copy_rate(), report.frames as f64, SIZE);
    remark(concat!("voxroam ", env!("CARGO_PKG_VERSION"), "\n"));
    remark(&format!("- CPU: {} ({}); one core copies {:.1} GB/s", machine(), std::env::consts::ARCH, rate / 1e9));
    remark(&format!("- Back end: {}", report.backend));
    remark(&format!("- Camera: a simulated {:?}, Z16 and YUYV at {width}x{height} and {RATE} Hz", args.camera));

    let whole = report.stages.iter().fold((0.0, 0), |sum, stage| (sum.0 + stage.0, sum.1 + stage.1));
    let cells = |(name, (seconds, bytes)): (&str, (f64, u64))| {
        let floor = bytes as f64 / rate;
        let against = [format!("{:.4}", 1e3 * floor / frames), format!("{:.1}", seconds / floor)];
        let [floor, ratio] = if bytes > 0 { against } else { Default::default() };
        [name.into(), milliseconds(seconds.max(0.0) / frames), floor, ratio]
    };
    let stages = STAGES.into_iter().zip(report.stages).chain([("the whole process", whole)]);
    table(["for each frame", "CPU ms", "floor ms", "x floor"], stages.map(cells));

    let last = report.latencies.len() - 1;
    let [median, p99, worst] = [50, 99, 100].map(|percent| milliseconds(report.latencies[last * percent / 100]));
    let (benchmark::Report { dropped, keyframes, error, .. }, [poses, scans]) = (&report, report.messages);
    remark(&format!("\nFrom buffer to pose: median {median} ms, p99 {p99} ms, worst {worst} ms."));
    remark(&format!("{frames} frames, {dropped} dropped, {keyframes} keyframes, ATE {:.1} mm.", 1e3 * error));
    remark(&format!("The autopilot got {poses} ODOMETRY and {scans} OBSTACLE_DISTANCE messages."));
    if *error > LARGEST_ERROR || poses == 0 || scans == 0 {
        bail!("tracking or MAVLink has failed, so these are not the times of a sound run. Is the machine busy?");
    }
    Ok(())
}
