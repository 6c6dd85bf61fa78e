//! `--live-poses`: each frame's poses as they were known then, in the form of the control socket's `poses`.

use crate::Estimate;
use crate::pose_update::Update;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result};
use voxroam_export::output;

#[derive(clap::Args)]
pub(super) struct Flag {
    /// Write a line of JSON for each frame, with its poses as they were known then
    #[arg(long, value_name = "FILE")]
    live_poses: Option<PathBuf>,
}

impl Flag {
    /// Refuses a file that cannot be written, that belongs to the map or that is the run's `other` output.
    pub(super) fn check(&self, map: &Path, other: Option<&Path>) -> Result<()> {
        let Some(path) = self.live_poses.as_deref() else { return Ok(()) };
        output::check_paths(map, &[path].into_iter().chain(other).collect::<Vec<_>>())
    }

    pub(super) fn open(&self) -> Result<LivePoses> {
        let open = |path: &PathBuf| Ok((path.clone(), output::open_in_place(path)?));
        self.live_poses.as_ref().map(open).transpose().map(LivePoses)
    }
}

/// Writes each line at once, so that another program can follow the file. Without the flag it does nothing.
pub(super) struct LivePoses(Option<(PathBuf, File)>);

impl LivePoses {
    pub(super) fn write(&mut self, estimate: &Estimate) -> Result<()> {
        let Some((path, file)) = &mut self.0 else { return Ok(()) };
        let line = format!("{}\n", Update::of_frame(estimate, 1).to_json());
        file.write_all(line.as_bytes()).context(|| path.display())
    }
}
