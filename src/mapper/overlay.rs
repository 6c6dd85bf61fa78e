//! Localising in a map without changing it. The whole pipeline runs with the map's keyframes held fixed, and
//! whatever it would add goes to a scratch folder, so that the camera can leave the map and come back.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result};
use voxroam_core::model::{FramePose, KeyframeId, PartId, Placement};
use voxroam_export::{output, trajectory};

const SCRATCH: &str = "a scratch folder in TMPDIR";

pub(super) struct Overlay {
    scratch: tempfile::TempDir,
    /// Every frame's pose, one JSON line each, until the keyframes' final placements are known.
    frames: BufWriter<File>,
    part: PartId,
    trajectory: PathBuf,
}

impl Overlay {
    /// `part` is the map's main part: the frame of the trajectory.
    pub(super) fn new(map: &Path, part: PartId, trajectory: &Path) -> Result<Self> {
        output::check_paths(map, &[trajectory])?;
        let scratch = tempfile::tempdir().context(|| SCRATCH)?;
        let frames = BufWriter::new(File::create(scratch.path().join("frames")).context(|| SCRATCH)?);
        Ok(Self { scratch, frames, part, trajectory: trajectory.into() })
    }

    pub(super) fn part(&self) -> PartId {
        self.part
    }

    /// The folder for the keyframes that are made on the way.
    pub(super) fn map(&self) -> PathBuf {
        self.scratch.path().join("map")
    }

    pub(super) fn add_frames(&mut self, frames: &[FramePose]) -> Result<()> {
        let line = serde_json::to_string(frames).context(|| "encoding poses")?;
        writeln!(self.frames, "{line}").context(|| SCRATCH)
    }

    /// Writes the frames that ended up in the map's main part. Returns their number.
    pub(super) fn write_trajectory(mut self, placement: impl Fn(KeyframeId) -> Option<Placement>) -> Result<u64> {
        let stored =
            self.frames.flush().and_then(|()| File::open(self.scratch.path().join("frames"))).context(|| SCRATCH)?;
        trajectory::write_poses(&self.trajectory, |emit| {
            for line in BufReader::new(stored).lines() {
                let frames: Vec<FramePose> = serde_json::from_str(&line.context(|| SCRATCH)?).context(|| SCRATCH)?;
                for frame in frames {
                    if let Some((_, pose)) = frame.resolve(&placement).filter(|(part, _)| *part == self.part) {
                        emit(frame.time, &pose)?;
                    }
                }
            }
            Ok(())
        })
    }
}
