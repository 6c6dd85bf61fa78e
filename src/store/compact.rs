//! Replaces a map's log with one that lacks the retired keyframes and the records that later ones have replaced.
//!
//! The new log is written and verified beside the old, and the two are then exchanged in one step.

use super::retire::Successors;
use super::rewrite::{self, Rewrite};
use super::tail::Tail;
use super::{MapReader, MapState, MapWriter, Mode, folder};
use std::path::Path;
use std::{fmt, fs};
use voxroam_core::error::{Result, bail};
use voxroam_core::model::{Record, Session};

/// The source that the session of a compaction names.
const SOURCE: &str = "compact";
/// Unasked, a log is compacted only to retire this many keyframes, and one in so many.
const WORTHWHILE: (usize, usize) = (16, 4);
/// And one for so many frames, whose poses are copied too: they take as much room as twenty keyframes.
const FRAMES_EACH: u64 = 50_000;

/// What a compaction did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Compaction {
    pub retired: usize,
    /// Of the log, before and after.
    pub bytes: [u64; 2],
}

impl fmt::Display for Compaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [before, after] = self.bytes.map(|bytes| bytes as f64 / 1e6);
        write!(f, "retired {} replaced keyframes; the log went from {before:.1} to {after:.1} MB", self.retired)
    }
}

/// Whether two identities are those of one map, before and after a compaction.
pub fn is_same_map(a: u64, b: u64) -> bool {
    a >> 32 == b >> 32
}

/// Whether compacting may be worthwhile, by the poses alone.
pub fn may_be_due(state: &MapState) -> bool {
    Successors::of(state).len() >= least_worthwhile(state)
}

pub(crate) fn least_worthwhile(state: &MapState) -> usize {
    WORTHWHILE.0.max(state.keyframes.len() / WORTHWHILE.1).max((state.frames / FRAMES_EACH) as usize)
}

/// Compacts a map unless `go_on` says no, which it is asked now and then.
pub fn compact(map: &Path, mut go_on: impl FnMut() -> bool) -> Result<Option<Compaction>> {
    run(map, false, None, &mut go_on)
}

/// Compacts a map if that retires enough, and the `quota` has room for both logs. The map is sound whatever happens,
/// so a failure is only a warning.
pub fn compact_if_due(map: &Path, quota: Option<u64>) {
    match run(map, true, quota, &mut || true) {
        Ok(Some(compaction)) => log::info!("{compaction}"),
        Ok(None) => {}
        Err(error) => log::warn!("the map is sound, but was not compacted: {error}"),
    }
}

fn run(
    map: &Path,
    only_if_due: bool,
    quota: Option<u64>,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<Option<Compaction>> {
    folder::require_map(map)?;
    let _lock = folder::lock(map)?;
    let stored = MapReader::open(map)?;
    let (successors, least) =
        (Successors::of(stored.state()), if only_if_due { least_worthwhile(stored.state()) } else { 0 });
    if successors.len() < least {
        return Ok(None);
    }
    let rewrite = Rewrite { heirs: successors.heirs(&stored, &mut || true)?, ..Rewrite::default() };
    if rewrite.heirs.len() < least {
        return Ok(None);
    }
    let (draft, before) = (map.join(folder::COMPACTING), stored.archive().log_bytes());
    if quota.is_some() {
        let _ = folder::remove_blocks(map).and(folder::remove_places(map));
    }
    let written = write(&stored, &rewrite, &draft, quota.map(|quota| quota.saturating_sub(before)), go_on);
    let exchanged =
        written.and_then(|after| after.map(|after| folder::exchange_logs(map, &draft).map(|()| after)).transpose());
    let _ = fs::remove_dir_all(&draft);
    Ok(exchanged?.map(|after| Compaction { retired: rewrite.heirs.len(), bytes: [before, after] }))
}

/// Returns the new log's size once it is on the disk and has been read back. None if `go_on` said no.
fn write(
    stored: &MapReader,
    rewrite: &Rewrite,
    draft: &Path,
    quota: Option<u64>,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<Option<u64>> {
    let Some(last) = stored.state().sessions.last() else { bail!("the map is empty, so there is nothing to compact") };
    let writer = begin(stored, draft, quota)?;
    let is_whole = rewrite.copy(stored, &writer, go_on)?;
    writer.append(&Record::Session(Session { source: SOURCE.into(), ..last.session.clone() }))?;
    rewrite::finish(&[(stored, rewrite)], &writer)?;
    require_room(&writer.tail())?;
    writer.finish()?;
    is_whole.then(|| verify(stored, rewrite, draft)).transpose()
}

/// Begins the map in which the new log is put together.
pub(crate) fn begin(stored: &MapReader, draft: &Path, quota: Option<u64>) -> Result<MapWriter> {
    let _ = fs::remove_dir_all(draft);
    // The low half salts the entries' checksums, so that no byte of the old log can pass for one of the new.
    let identity = stored.archive().identity() ^ u64::from(fastrand::u32(1..));
    let (writer, _) = MapWriter::open_as(draft, Mode::Create, quota, identity)?;
    writer.keep_quiet();
    writer.archive().set_cache_bytes(0);
    Ok(writer)
}

pub(crate) fn require_room(draft: &Tail) -> Result<()> {
    if draft.full {
        bail!(DiskFull: "compacting needs room for a second copy of the log. Nothing was changed");
    }
    Ok(())
}

/// Reads the new log back, and returns its size.
pub(crate) fn verify(stored: &MapReader, rewrite: &Rewrite, draft: &Path) -> Result<u64> {
    let (old, new) = (stored.state(), MapReader::open(draft)?);
    let has_all =
        new.state().continues(old) && new.state().keyframes.len() + rewrite.heirs.len() == old.keyframes.len();
    if !has_all || new.state().frames != old.frames || new.state().main_part() != old.main_part() {
        bail!("compacting would change the map's trajectory or its main part. Nothing was changed");
    }
    Ok(new.archive().log_bytes())
}
