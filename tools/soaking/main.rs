//! Long simulated runs, which `tools/soak` builds and starts. Frames are drawn as they are needed, and never stored.

mod corridors;
mod hours;
mod measure;
mod places;
mod process;
mod report;

use clap::Parser;
use std::process::ExitCode;

/// Long simulated runs. Each prints its figures beside their targets, and fails if one is missed.
#[derive(Parser)]
#[command(name = "soak", bin_name = "tools/soak")]
enum Run {
    /// Map kilometres of corridor with loops; then export the map, reopen it and relocalise in it
    Corridors(corridors::Args),
    /// Map a room live for hours, through faults of the sensors, the disk and the GPU
    Hours(hours::Args),
    /// Fill the place index with views of the corridors, and see how recall, time and memory go with its size
    Places(places::Args),
}

fn main() -> ExitCode {
    if let Some(code) = process::serve() {
        return code;
    }
    let run = Run::parse();
    let warnings = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(tracing::Level::WARN);
    // While the disk is made to fail, so does a file that the warnings go to.
    warnings.without_time().log_internal_errors(false).init();
    let mut report = report::Report::default();
    let outcome = match run {
        Run::Corridors(args) => corridors::run(&args, &mut report),
        Run::Hours(args) => hours::run(&args, &mut report),
        Run::Places(args) => places::run(&args, &mut report),
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if report.conclude() && outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
