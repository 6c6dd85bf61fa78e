//! `voxroam compact`: a smaller log, without the keyframes that later visits have replaced.

use super::feed::Run;
use super::output::remark;
use std::path::PathBuf;
use voxroam_core::error::Result;
use voxroam_store::compact::{Compaction, compact};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let run = Run::begin(None)?;
    let outcome = compact(&args.map, || !run.is_stopped())?;
    drop(run);
    remark(&outcome.as_ref().map_or("stopped early; the map is unchanged".into(), Compaction::to_string));
    Ok(())
}
