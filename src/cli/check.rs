//! `voxroam check`: verifies a map, and repairs it on request.

use crate::error::{Context, Result, bail};
use crate::store::folder;
use crate::store::repair::{self, Findings};
use crate::volume;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// A scratched disk can give thousands of places; the first few tell the story.
const LISTED: usize = 20;

/// Verify a map
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// Save all that can be saved of a damaged map. The original log is kept beside the new one
    #[arg(long)]
    repair: bool,
}

/// The exit status carries the verdict, so a closed pipe is no reason to stop.
fn say(line: std::fmt::Arguments) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (map, mut findings) = (args.map.display(), repair::check(&args.map)?);
    if !findings.damage.is_empty() {
        findings.damage.iter().take(LISTED).for_each(|damage| say(format_args!("{damage}")));
        if findings.damage.len() > LISTED {
            say(format_args!("and {} more places", findings.damage.len() - LISTED));
        }
        if !args.repair {
            let rest = contents(&findings);
            bail!("{map}: the map is damaged. `voxroam check --repair` would save {rest}, and keep the original");
        }
        say(format_args!("repaired; the original log is now {}", repair::repair(&args.map)?.display()));
        findings = repair::check(&args.map)?;
    }
    if findings.torn_bytes > 0 {
        say(format_args!("the last {} bytes were never written whole, and are passed over", findings.torn_bytes));
    }
    check_blocks(&args.map, &findings, args.repair)?;
    say(format_args!("{map}: sound, with {}", contents(&findings)));
    Ok(())
}

fn contents(findings: &Findings) -> String {
    format!("{} keyframes and {} frames", findings.state.keyframes.len(), findings.state.frames)
}

fn check_blocks(map: &Path, findings: &Findings, repair: bool) -> Result<()> {
    let Err(cause) = volume::verify_blocks(map, findings.archive.clone()) else { return Ok(()) };
    // A running writer reuses slots as soon as it has made a newer checkpoint.
    let Ok(_lock) = folder::lock(map) else { return Ok(()) };
    if !repair {
        let file = map.join(folder::BLOCKS);
        bail!(
            "{}: {cause}. The log is sound, so nothing is lost: `voxroam check --repair` clears this",
            file.display()
        );
    }
    folder::remove_blocks(map).context(|| map.display())?;
    say(format_args!("{}: {cause}; removed, to be rebuilt from the log when mapping resumes", folder::BLOCKS));
    Ok(())
}
