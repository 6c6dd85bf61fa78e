//! The command line: one file a subcommand, with arguments and printing only. Not part of the library's API.

mod anchor;
mod bench;
#[cfg(feature = "service")]
mod bench_live;
mod check;
mod compact;
#[cfg(feature = "service")]
mod control;
mod demo;
#[cfg(feature = "service")]
mod doctor;
mod export;
mod feed;
mod info;
mod live_poses;
mod localize;
mod logging;
mod manual;
mod map;
#[cfg(feature = "service")]
mod maps_folder;
mod merge;
mod output;
mod pace;
#[cfg(feature = "service")]
mod pull;
mod refine;
#[cfg(feature = "service")]
mod run;
#[cfg(feature = "service")]
mod service;
mod simulate;
#[cfg(feature = "service")]
mod status;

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
    /// Improve a finished map: find missed loops, and rebuild every edge
    Refine(refine::Args),
    /// Make one map from those of several robots or days
    Merge(merge::Args),
    /// Shrink a map, by retiring the keyframes that later visits have replaced
    Compact(compact::Args),
    /// Name a pose in a map, such as a dock, so that it follows the map's corrections
    Anchor(anchor::Args),
    /// Time every kernel on each back end, and check that they agree
    Bench(bench::Args),
    /// Map from the camera and the IMU until stopped
    #[cfg(feature = "service")]
    Run(run::Args),
    /// Show the running service's state, rates, drops, memory and calibration
    #[cfg(feature = "service")]
    Status(status::Args),
    /// Send a request to the running service, and print its JSON reply
    #[cfg(feature = "service")]
    Control(control::Args),
    /// Check the settings, camera, IMU, permissions, GPU and disk, and say how to mend each
    #[cfg(feature = "service")]
    Doctor(doctor::Args),
    /// Download a map from the robot over SSH, or bring a copy up to date
    #[cfg(feature = "service")]
    Pull(pull::Args),
    #[command(hide = true)]
    #[cfg(feature = "service")]
    MapsFolder(maps_folder::Args),
    #[command(hide = true)]
    Manual(manual::Args),
    /// Save a simulated flight round a room as a recording
    Simulate(simulate::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.verbose);
    let outcome = match cli.command {
        Command::Map(args) => map::run(args),
        Command::Localize(args) => localize::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Refine(args) => refine::run(args),
        Command::Merge(args) => merge::run(args),
        Command::Compact(args) => compact::run(args),
        Command::Anchor(args) => anchor::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Check(args) => check::run(args),
        Command::Export(args) => export::run(args),
        Command::Info(args) => info::run(args),
        #[cfg(feature = "service")]
        Command::Run(args) => run::run(args),
        #[cfg(feature = "service")]
        Command::Status(args) => status::run(args),
        #[cfg(feature = "service")]
        Command::Control(args) => control::run(args),
        #[cfg(feature = "service")]
        Command::Doctor(args) => doctor::run(args),
        #[cfg(feature = "service")]
        Command::Pull(args) => pull::run(args),
        #[cfg(feature = "service")]
        Command::MapsFolder(args) => maps_folder::run(args),
        Command::Manual(args) => manual::run(args),
        Command::Simulate(args) => simulate::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}
