//! Localising in a map without changing it. The whole pipeline runs with the map's keyframes held fixed, and
//! whatever it would add goes to a scratch folder, so that the camera can leave the map and come back.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result};
use voxroam_core::model::{FramePose, KeyframeId, PartId, Placement, Record, Revocation};
use voxroam_export::{output, trajectory};
use voxroam_store::format;

const SCRATCH: &str = "a scratch folder in TMPDIR";

pub(super) struct Overlay {
    scratch: tempfile::TempDir,
    /// The trajectory to write, if any. With it go every batch's frames, as a length and a record, until the keyframes'
    /// final placements are known.
    trajectory: Option<(PathBuf, BufWriter<File>)>,
    revocations: Vec<Revocation>,
    part: PartId,
}

impl Overlay {
    /// `part` is the map's main part: the frame of the trajectory.
    pub(super) fn new(map: &Path, part: PartId, trajectory: &Path) -> Result<Self> {
        output::check_paths(map, &[trajectory])?;
        let scratch = tempfile::tempdir().context(|| SCRATCH)?;
        let frames = BufWriter::new(File::create(scratch.path().join("frames")).context(|| SCRATCH)?);
        Ok(Self { scratch, trajectory: Some((trajectory.into(), frames)), revocations: Vec::new(), part })
    }

    /// One that leaves nothing behind, with its scratch folder inside `folder`.
    pub(super) fn within(folder: &Path, part: PartId) -> Result<Self> {
        let scratch = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempdir_in(folder));
        Ok(Self { scratch: scratch.context(|| folder.display())?, trajectory: None, revocations: Vec::new(), part })
    }

    pub(super) fn part(&self) -> PartId {
        self.part
    }

    /// The folder for the keyframes that are made on the way.
    pub(super) fn map(&self) -> PathBuf {
        self.scratch.path().join("map")
    }

    pub(super) fn add_frames(&mut self, frames: &[FramePose]) -> Result<()> {
        let Some((_, kept)) = &mut self.trajectory else { return Ok(()) };
        let bytes = format::encode(&Record::Frames(frames.to_vec())).context(|| "encoding poses")?;
        kept.write_all(&[&bytes.len().to_le_bytes()[..], &bytes].concat()).context(|| SCRATCH)
    }

    pub(super) fn revoke(&mut self, revocation: &Revocation) {
        self.revocations.extend(self.trajectory.as_ref().map(|_| revocation.clone()));
    }

    /// Writes the frames that ended up in the map's main part. Returns their number.
    pub(super) fn write_trajectory(mut self, placement: impl Fn(KeyframeId) -> Option<Placement>) -> Result<u64> {
        let Some((path, mut kept)) = self.trajectory.take() else { return Ok(0) };
        let stored = kept.flush().and_then(|()| File::open(self.scratch.path().join("frames"))).context(|| SCRATCH)?;
        trajectory::write_poses(&path, |emit| {
            let mut stored = BufReader::new(stored);
            while let Some(frames) = read_frames(&mut stored).context(|| SCRATCH)? {
                for mut frame in frames {
                    self.revocations.iter().for_each(|revocation| revocation.correct(&mut frame));
                    if let Some((_, pose)) = frame.resolve(&placement).filter(|(part, _)| *part == self.part) {
                        emit(frame.time, &pose)?;
                    }
                }
            }
            Ok(())
        })
    }
}

/// None at the end of the file.
fn read_frames(stored: &mut BufReader<File>) -> io::Result<Option<Vec<FramePose>>> {
    if stored.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let (mut length, mut bytes) = (0usize.to_le_bytes(), Vec::new());
    stored.read_exact(&mut length)?;
    stored.take(usize::from_le_bytes(length) as u64).read_to_end(&mut bytes)?;
    match format::decode(&bytes).and_then(|mut records| records.pop()) {
        Some(Record::Frames(frames)) => Ok(Some(frames)),
        _ => Err(io::Error::other("the poses that were kept there have been changed")),
    }
}
