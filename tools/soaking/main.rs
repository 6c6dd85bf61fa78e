//! Long simulated runs, which `tools/soak` builds and starts. Frames are drawn as they are needed, and never stored.

mod corridors;
mod measure;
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
}

fn main() -> ExitCode {
    if let Some(code) = process::serve() {
        return code;
    }
    let run = Run::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(tracing::Level::WARN).without_time().init();
    let mut report = report::Report::default();
    let outcome = match run {
        Run::Corridors(args) => corridors::run(&args, &mut report),
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if report.conclude() && outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
