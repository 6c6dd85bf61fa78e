//! Where the runs are kept, and what ties each of them to the keyframes that it was made from.

use super::keys;
use super::run::{Run, Writer};
use std::fs::File;
use std::io;
use std::ops::Range;
use voxroam_core::model::KeyframeId;
use voxroam_store::{IndexFolder, MapState};

#[derive(Clone, Default)]
pub(super) struct Files {
    /// That of the map, if there is one.
    pub folder: Option<IndexFolder>,
    /// Whether new runs go there. If not, they are temporary files without a name.
    pub is_written: bool,
}

impl Files {
    /// The runs in the map's folder that hold just what its log does for their keyframes, oldest first.
    pub(super) fn sound_runs(&self, state: &MapState) -> Vec<Run> {
        let (Some(folder), mut runs) = (&self.folder, Vec::<Run>::new()) else { return Vec::new() };
        for ids in folder.ranges() {
            // A power cut during a merge leaves its inputs beside its output.
            if ids.end <= state.next_keyframe().0 && runs.last().is_none_or(|last| last.ids.end <= ids.start) {
                let stored = state.keyframes.range(KeyframeId(ids.start)..KeyframeId(ids.end));
                let salt = self.salt(stored.map(|(id, _)| *id));
                runs.extend(folder.open(&ids).and_then(|file| Run::open(file, ids, salt)));
            }
        }
        runs
    }

    /// A sum over the keyframes, so that a merged run's is the sum of its inputs'. It changes with the map's identity,
    /// and when a power cut takes a keyframe and another gets its number.
    pub(super) fn salt(&self, ids: impl Iterator<Item = KeyframeId>) -> u64 {
        let Some(archive) = self.folder.as_ref().map(IndexFolder::archive) else { return 0 };
        let mix = |hash: u64, word: u64| (hash ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
        let hash = |id: KeyframeId| {
            let (segment, offset) = archive.fingerprint(id).unwrap_or_default();
            [keys::VERSION, archive.identity(), id.0.into(), segment.into(), offset].into_iter().fold(0, mix)
        };
        ids.map(hash).fold(0, u64::wrapping_add)
    }

    /// The bytes that there is room for. Of the temporary folder, only a failed write tells.
    pub(super) fn room(&self) -> u64 {
        self.written().map_or(u64::MAX, IndexFolder::room)
    }

    /// `fill` must give the writer exactly so many `entries`.
    pub(super) fn write(
        &self,
        ids: Range<u32>,
        salt: u64,
        entries: u64,
        fill: impl FnOnce(&mut Writer) -> io::Result<()>,
    ) -> io::Result<Run> {
        let write = |file: &File| {
            let mut writer = Writer::new(file, salt, self.is_written);
            fill(&mut writer).and_then(|()| writer.finish())
        };
        let bytes = Run::bytes_for(entries);
        let file = match self.written() {
            Some(folder) => folder.add(&ids, bytes, write)?,
            None => tempfile::tempfile().and_then(|file| write(&file).map(|()| file))?,
        };
        let run = Run::open(file, ids.clone(), salt);
        run.inspect_err(|_| self.written().into_iter().for_each(|folder| folder.remove(&ids, bytes)))
    }

    pub(super) fn remove(&self, run: &Run) {
        self.written().into_iter().for_each(|folder| folder.remove(&run.ids, run.bytes()));
    }

    fn written(&self) -> Option<&IndexFolder> {
        self.folder.as_ref().filter(|_| self.is_written)
    }
}
