//! `voxroam merge`: one map from those of several robots or days.

use super::feed::{Flags, Run};
use super::output::remark;
use crate::mapper::merge::merge;
use std::collections::BTreeSet;
use std::path::PathBuf;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The maps, which are not changed. The result has the first one's frame
    #[arg(required = true, value_name = "MAP")]
    maps: Vec<PathBuf>,
    /// A new or empty folder for the merged map
    #[arg(long, value_name = "MAP")]
    out: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let run = Run::begin(Some(0))?;
    let merged =
        merge(&args.maps, &args.out, &args.flags.settings()?, |done, all| run.report(done as u64, all as u64))?;
    drop(run);
    for (map, parts) in args.maps.iter().zip(&merged) {
        let numbers: Vec<String> = parts.iter().map(|part| part.0.to_string()).collect();
        remark(&format!("{}: in part {}", map.display(), numbers.join(" and ")));
    }
    match BTreeSet::from_iter(merged.iter().flatten()).len() {
        1 => remark(&format!("{}: one part", args.out.display())),
        parts => log::warn!(
            "{}: {parts} separate parts, since no place was found that they share. `voxroam export --part N` exports any",
            args.out.display()
        ),
    }
    Ok(())
}
