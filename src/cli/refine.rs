//! `voxroam refine`: a better map, for the laptop after a flight.

use super::feed::{Flags, Run};
use super::output::remark;
use crate::mapper::refine::{self, Refinement};
use std::path::PathBuf;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// Put the map back as it was before it was refined
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    flags: Flags,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.undo {
        return refine::undo(&args.map).map(|()| remark("the map is as it was before it was refined"));
    }
    let run = Run::begin(Some(0))?;
    let outcome = refine::refine(&args.map, &args.flags.settings()?, |done, all| run.report(done as u64, all as u64));
    drop(run);
    remark(&match outcome? {
        Some(Refinement { rebuilt, added, loops, moved }) => {
            format!(
                "{rebuilt} edges rebuilt, {added} added, {loops} of them loops; keyframes moved by up to {:.1} cm",
                100.0 * moved
            )
        }
        None => "stopped early; the map is unchanged".into(),
    });
    Ok(())
}
