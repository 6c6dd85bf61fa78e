//! `voxroam export`: files for people and planners.

use crate::error::Result;
use crate::export::trajectory;
use crate::store::MapReader;
use std::path::PathBuf;

/// Write a map's trajectory
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// The pose of every frame, in TUM's format
    #[arg(long, value_name = "F.txt")]
    trajectory: PathBuf,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let poses = trajectory::write(&MapReader::open(&args.map)?, &args.trajectory)?;
    eprintln!("{}: {poses} poses", args.trajectory.display());
    Ok(())
}
