//! The command line: one file a subcommand, with arguments and printing only. Not part of the library's API.

mod check;
mod demo;
mod export;
mod feed;
mod info;
mod localize;
mod logging;
mod map;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Onboard RGB-D and inertial mapping for drones and robots.
#[derive(Parser)]
#[command(name = "voxroam", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print more about what is going on
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Map a simulated flight; needs no data
    Demo(demo::Args),
    /// Map a recording
    Map(map::Args),
    /// Track a recording in a saved map, without changing it
    Localize(localize::Args),
    /// Write a map's trajectory, mesh or other files
    Export(export::Args),
    /// Describe a map
    Info(info::Args),
    /// Verify a map, or repair it
    Check(check::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.verbose);
    let outcome = match cli.command {
        Command::Map(args) => map::run(args),
        Command::Localize(args) => localize::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Check(args) => check::run(args),
        Command::Export(args) => export::run(args),
        Command::Info(args) => info::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}
