//! Does a job in a process of its own, so that its time and peak memory are its alone.
//!
//! The process is this program again, under the job's name.

use crate::measure::{Flags, megabytes, process_seconds};
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::Instant;
use voxroam::{Backend, Mapper, Mode, Result, Settings};
use voxroam_core::error::{Context, bail};
use voxroam_core::memory::peak_bytes;

const VOXROAM: &str = "voxroam";
const REOPEN: &str = "reopen-map";

pub struct Cost {
    pub wall_seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
}

/// Runs a command of `voxroam` under the run's memory budget.
pub fn voxroam(flags: &Flags, arguments: &[&dyn AsRef<OsStr>]) -> Result<Cost> {
    start(VOXROAM, &[arguments, &[&"--memory", &format!("{}M", flags.memory)]].concat())
}

/// Opens the run's map to add to it, up to where the mapper takes frames.
pub fn reopen(flags: &Flags) -> Result<Cost> {
    start(REOPEN, &[&flags.map(), &flags.memory.to_string(), &flags.voxel.to_string()])
}

fn start(job: &str, arguments: &[&dyn AsRef<OsStr>]) -> Result<Cost> {
    let program = std::env::current_exe().context(|| "finding this program")?;
    let output = Command::new(program).arg0(job).args(arguments).output().context(|| format!("starting {job}"))?;
    let (printed, remarks) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    match printed.lines().last().and_then(|line| serde_json::from_str::<[f64; 3]>(line).ok()) {
        Some([wall_seconds, cpu_seconds, peak_megabytes]) if output.status.success() => {
            Ok(Cost { wall_seconds, cpu_seconds, peak_megabytes })
        }
        _ => bail!("{} ({})", remarks.lines().last().unwrap_or(job), output.status),
    }
}

/// Does the job that this process was started for, and prints its cost. None if it is the run itself.
pub fn serve() -> Option<ExitCode> {
    let (arguments, start): (Vec<_>, _) = (std::env::args_os().collect(), Instant::now());
    let print_cost = || println!("{:?}", [start.elapsed().as_secs_f64(), process_seconds(), megabytes(peak_bytes())]);
    match &arguments[..] {
        [job, ..] if job == VOXROAM => Some(voxroam::cli::main()).inspect(|_| print_cost()),
        [job, map, memory, voxel] if job == REOPEN => {
            let mut settings = Settings::default();
            settings.memory = memory.to_str()?.parse::<u64>().ok()? << 20;
            (settings.voxel, settings.backend) = (voxel.to_str()?.parse().ok()?, Backend::Cpu);
            let outcome = Mapper::open(map, Mode::Resume, &settings).inspect(|_| print_cost()).and_then(Mapper::finish);
            Some(outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |_| ExitCode::SUCCESS))
        }
        _ => None,
    }
}
