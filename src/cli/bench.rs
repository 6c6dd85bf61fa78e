//! `voxroam bench`: every kernel on each back end, as Markdown tables to paste into a report.

use super::output::remark;
use crate::bench::{self, DeviceRun, Line};
use voxroam_compute::{Backend, Compute};
use voxroam_core::error::{Result, bail};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to compare the CPU with: vulkan, or cpu for nothing [default: any Vulkan device, if there is one]
    #[arg(long)]
    backend: Option<Backend>,
    /// Use graphs of 30 and 300 keyframes, not 250 and 2500
    #[arg(long)]
    quick: bool,
    /// Instead, map this recording and say what the near field adds to the CPU time. Fails above 15%
    #[arg(long, value_name = "RECORDING", conflicts_with_all = ["backend", "quick"])]
    near_field: Option<std::path::PathBuf>,
    /// Instead, match a rectified pair at its own size, and save its disparities in sixteenths of a pixel as a new PNG
    #[arg(long, num_args = 3, value_names = ["LEFT", "RIGHT", "OUT"], conflicts_with_all = ["backend", "quick", "near_field"])]
    stereo: Vec<std::path::PathBuf>,
    #[cfg(feature = "service")]
    #[command(flatten)]
    live: super::bench_live::Args,
}

pub(crate) fn run(args: Args) -> Result<()> {
    #[cfg(feature = "service")]
    if args.live.is_wanted {
        return super::bench_live::run(&args.live, args.backend.unwrap_or_default());
    }
    if let Some(recording) = &args.near_field {
        return near_field(recording);
    }
    if let [left, right, out] = &args.stereo[..] {
        let time = milliseconds(bench::match_files(left, right, out)?);
        remark(&format!("Matching takes {time} ms of CPU time on {}.", machine()));
        return Ok(());
    }
    let opened = match args.backend.unwrap_or_default() {
        Backend::Auto => Compute::vulkan(u64::MAX),
        Backend::Vulkan => Ok(Compute::vulkan(u64::MAX)?),
        _ => Ok(Compute::default()),
    };
    let (device, rate) = (opened.as_ref().ok().filter(|compute| compute.device().is_some()), bench::copy_rate());
    let described = opened.as_ref().map_or_else(|cause| Some(format!("none ({cause})")), Compute::device);
    remark(concat!("voxroam ", env!("CARGO_PKG_VERSION"), "\n"));
    remark(&format!("- CPU: {} ({}); one core copies {:.1} GB/s", machine(), std::env::consts::ARCH, rate / 1e9));
    remark(&format!("- Vulkan: {}", described.as_deref().unwrap_or("not asked for")));

    let (frames, kernels) = (bench::frames(rate)?, bench::kernels(device, rate)?);
    let updates = bench::updates(device, if args.quick { 30 } else { 250 });
    table(
        ["on the CPU", "CPU ms", "floor ms", "floor", "x floor"],
        frames.iter().chain(&kernels).chain(&updates).map(cpu_cells),
    );
    let [more_matches, more_keyframes] = [1, 2].map(|i| updates[i].cpu.thread / updates[0].cpu.thread);
    remark(&format!(
        "\nAn update costs {more_matches:.2}x with ten times the matches, and {more_keyframes:.1}x with ten times the keyframes."
    ));
    let Some(device) = device else { return Ok(()) };
    let runs = || kernels.iter().chain(&updates).filter_map(|line| Some((line, line.device.as_ref()?)));
    let heads = [
        "on Vulkan",
        "wall ms",
        "GPU ms",
        "CPU ms",
        "submits",
        "dispatches",
        "kB moved",
        "iterations",
        "against the CPU",
    ];
    table(heads, runs().map(device_cells));
    if device.name() != "vulkan" {
        bail!(Device: "the device failed on the way, so some of its times are the CPU's");
    }
    match runs().find(|(_, run)| !run.agrees()) {
        Some((line, _)) => {
            bail!(Device: "the back ends disagree on \"{}\". Map with --backend cpu, and please report this table", line.job)
        }
        None => Ok(()),
    }
}

fn near_field(recording: &std::path::Path) -> Result<()> {
    const MOST_PERCENT: f64 = 15.0;
    let cost = bench::near_field_cost(recording)?;
    let [mapping, near] = [cost.mapping, cost.near_field].map(|seconds| milliseconds(seconds / cost.frames as f64));
    let (percent, megabytes) = (100.0 * cost.near_field / cost.mapping, cost.bytes as f64 / 1e6);
    remark(&format!("Mapping takes {mapping} ms of CPU time a frame on {}.", machine()));
    remark(&format!("The near field adds {near} ms, or {percent:.1}%, and holds {megabytes:.1} MB."));
    if percent > MOST_PERCENT {
        bail!("the near field should add at most {MOST_PERCENT}%");
    }
    Ok(())
}

/// The board's name, or else the processor's.
pub(super) fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let (board, processors) = (read("/proc/device-tree/model"), read("/proc/cpuinfo"));
    let processor = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let names = [board.trim_end_matches('\0'), processor.map_or("unknown", |(_, name)| name.trim())];
    names[usize::from(board.is_empty())].into()
}

pub(super) fn milliseconds(seconds: f64) -> String {
    format!("{:.*}", if seconds < 0.01 { 3 } else { 1 }, seconds * 1e3)
}

fn cpu_cells(line: &Line) -> [String; 5] {
    let cells =
        |(floor, kind): (f64, &str)| [milliseconds(floor), kind.into(), format!("{:.2}", line.cpu.thread / floor)];
    let [floor, kind, ratio] = line.floor.map(cells).unwrap_or_default();
    [line.job.clone(), milliseconds(line.cpu.thread), floor, kind, ratio]
}

fn device_cells((line, run): (&Line, &DeviceRun)) -> [String; 9] {
    let DeviceRun { timing, gap, iterations, .. } = run;
    let verdict = match (run.agrees(), *gap == 0.0) {
        (true, true) => "identical".into(),
        (true, false) => format!("within {gap:.0e}"),
        (false, _) => format!("WRONG by {gap:.0e}"),
    };
    [
        line.job.clone(),
        milliseconds(timing.wall),
        if timing.device > 0.0 { milliseconds(timing.device) } else { String::new() },
        milliseconds(timing.thread),
        format!("{:.1}", timing.submissions),
        format!("{:.0}", timing.dispatches),
        format!("{:.0}", timing.bytes / 1e3),
        iterations.map(|count| format!("{count:.1}")).unwrap_or_default(),
        verdict,
    ]
}

pub(super) fn table<const N: usize>(heads: [&str; N], body: impl Iterator<Item = [String; N]>) {
    let mut rows: Vec<[String; N]> = std::iter::once(heads.map(String::from)).chain(body).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().fold(2, |width, row| row[column].len().max(width)));
    rows.insert(1, std::array::from_fn(|column| "-".repeat(widths[column] - 1) + if column == 0 { "-" } else { ":" }));
    remark("");
    for row in rows {
        let numbers: String =
            row.iter().zip(widths).skip(1).map(|(cell, width)| format!(" {cell:>width$} |")).collect();
        remark(&format!("| {:1$} |{numbers}", row[0], widths[0]));
    }
}
