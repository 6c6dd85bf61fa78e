//! Saves which keyframes the blocks hold, so that a resumed map need not be fused again.

use super::contribution::Recipe;
use super::grid::{Grid, Key};
use super::outline::Outline;
use super::pager::{Entry, Pager};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use voxroam_core::model::KeyframeId;
use voxroam_store::Archive;
use voxroam_store::block_file::BlockFile;

/// Raise this with any change to what a keyframe contributes, or to how blocks are stored: older checkpoints are
/// then passed over, and the volume is rebuilt from the log.
const ARITHMETIC: u32 = 5;

/// A keyframe that the blocks hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Fused {
    pub recipe: Recipe,
    pub outline: Outline,
    /// The newer keyframes that contradicted it when it was fused, and the tiles that they saw through.
    pub contradicted_by: Vec<KeyframeId>,
    pub doubted: Vec<u16>,
    /// Whether one of those has moved since, a newer keyframe contradicts more, or the robot's mask has changed.
    pub contradicted: bool,
    /// The regions whose blocks hold it, rising, and the others that it shows.
    pub regions: Vec<[i32; 3]>,
    pub missing: Vec<[i32; 3]>,
}

impl Fused {
    /// The memory for its outline and recipe.
    pub(crate) const BYTES: usize = 3500;

    pub(crate) fn bytes(&self) -> usize {
        Self::BYTES + (self.regions.capacity() + self.missing.capacity()) * size_of::<[i32; 3]>()
    }
}

pub(crate) type FusedKeyframes = BTreeMap<KeyframeId, Fused>;

#[derive(Serialize, Deserialize)]
struct Checkpoint<'a> {
    arithmetic: u32,
    voxel: f32,
    /// Of the places in the log of the fused keyframes.
    fingerprint: u32,
    fused: Cow<'a, FusedKeyframes>,
    index: Cow<'a, BTreeMap<Key, Entry>>,
}

fn fingerprint(fused: &FusedKeyframes, archive: &Archive) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for (segment, offset) in fused.keys().map(|id| archive.fingerprint(*id).unwrap_or_default()) {
        hasher.update(&segment.to_le_bytes());
        hasher.update(&offset.to_le_bytes());
    }
    hasher.finalize()
}

/// An upper bound on a checkpoint's size.
pub(crate) fn size(pager: &Pager, fused: &FusedKeyframes) -> u64 {
    const ENTRY_BYTES: usize = 32;
    const REGION_BYTES: usize = 15;
    /// A keyframe's pose, camera, mask and contradicting keyframes.
    const HEAD_BYTES: usize = 832;
    let keyframe = |f: &Fused| {
        let tiles = f.outline.len() + f.doubted.len() + f.recipe.erased.len() + f.recipe.covered.len();
        HEAD_BYTES + 2 * tiles + REGION_BYTES * (f.regions.len() + f.missing.len())
    };
    (pager.index.len() * ENTRY_BYTES + fused.values().map(keyframe).sum::<usize>()) as u64
}

pub(crate) fn save(pager: &mut Pager, fused: &FusedKeyframes, grid: Grid, archive: &Archive) -> io::Result<()> {
    pager.flush()?;
    let size = size(pager, fused);
    let checkpoint = Checkpoint {
        arithmetic: ARITHMETIC,
        voxel: grid.voxel,
        fingerprint: fingerprint(fused, archive),
        fused: Cow::Borrowed(fused),
        index: Cow::Borrowed(&pager.index),
    };
    pager.file.save_checkpoint(&checkpoint, size)?;
    pager.file.pin(pager.index.values_mut().filter_map(|entry| entry.cold.as_mut()));
    Ok(())
}

/// None if there is no checkpoint that fits this log, this grid and this much memory.
pub(crate) fn load(
    file: &BlockFile,
    grid: Grid,
    archive: &Archive,
    memory: usize,
) -> io::Result<Option<(FusedKeyframes, BTreeMap<Key, Entry>)>> {
    // In memory, beside the file's own bytes, a checkpoint takes about four times their size.
    let fitting = file.load_checkpoint::<Checkpoint>(memory / 5)?.filter(|found| {
        (found.arithmetic, found.voxel, found.fingerprint)
            == (ARITHMETIC, grid.voxel, fingerprint(&found.fused, archive))
    });
    Ok(fitting.map(|found| (found.fused.into_owned(), found.index.into_owned())))
}

/// Checks every block that the checkpoint names, changing nothing, and returns their number.
pub fn verify_blocks(map: &Path, archive: Archive) -> io::Result<usize> {
    let file = BlockFile::new(map, archive);
    let Some(checkpoint) = file.load_checkpoint::<Checkpoint>(usize::MAX)? else { return Ok(0) };
    let mut file = file.read_only()?;
    checkpoint
        .index
        .values()
        .filter_map(|entry| entry.cold)
        .try_fold(0, |count, slot| file.read(slot).map(|_| count + 1))
}
