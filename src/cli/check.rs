//! `voxroam check`: verifies a map, and repairs it on request.

use super::output::remark;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};
use voxroam_store::folder;
use voxroam_store::repair::{self, Findings};
use voxroam_volume::verify_blocks;

/// A scratched disk can give thousands of places; the first few tell the story.
const LISTED: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// Save all that can be saved of a damaged map. The original log is kept beside the new one
    #[arg(long)]
    repair: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (map, mut findings) = (args.map.display(), repair::check(&args.map)?);
    if !findings.damage.is_empty() {
        for damage in findings.damage.iter().take(LISTED) {
            remark(&damage.to_string());
        }
        if findings.damage.len() > LISTED {
            remark(&format!("and {} more places", findings.damage.len() - LISTED));
        }
        if !args.repair {
            let rest = contents(&findings);
            bail!(DamagedMap: "{map}: the map is damaged. `voxroam check --repair` would save {rest}, and keep the original");
        }
        remark(&format!("repaired; the original log is now {}", repair::repair(&args.map)?.display()));
        findings = repair::check(&args.map)?;
    }
    if findings.torn_bytes > 0 {
        remark(&format!("the last {} bytes were never written whole, and are passed over", findings.torn_bytes));
    }
    check_blocks(&args.map, &findings, args.repair)?;
    remark(&format!("{map}: sound, with {}", contents(&findings)));
    Ok(())
}

fn contents(findings: &Findings) -> String {
    format!("{} keyframes and {} frames", findings.state.keyframes.len(), findings.state.frames)
}

fn check_blocks(map: &Path, findings: &Findings, repair: bool) -> Result<()> {
    let Err(cause) = verify_blocks(map, findings.archive.clone()) else { return Ok(()) };
    // A running writer reuses slots as soon as it has made a newer checkpoint.
    let Ok(_lock) = folder::lock(map) else { return Ok(()) };
    if !repair {
        let file = map.join(folder::BLOCKS);
        bail!(
            DamagedMap: "{}: {cause}. The log is sound, so nothing is lost: `voxroam check --repair` clears this",
            file.display()
        );
    }
    folder::remove_blocks(map).context(|| map.display())?;
    remark(&format!("{}: {cause}; removed, to be rebuilt from the log when mapping resumes", folder::BLOCKS));
    Ok(())
}
