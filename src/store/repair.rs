//! Verifies a log, and saves what can be saved of a damaged one.

use super::folder::{self, LOG, UNFINISHED};
use super::reader::Survey;
use super::scan::{Damage, Layout, Walk};
use super::tail::Tail;
use super::{Archive, MapState};
use crate::segment::FORMAT;
use rustix::fs::{CWD, RenameFlags};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};

/// What reading a whole log found.
pub struct Findings {
    /// What the sound entries amount to.
    pub state: MapState,
    pub archive: Archive,
    pub damage: Vec<Damage>,
    /// Bytes at the end that never reached the disk whole. They are no fault.
    pub torn_bytes: u64,
}

/// Changes nothing, and works beside a writer.
pub fn check(map: &Path) -> Result<Findings> {
    let Survey { state, layout, torn_bytes } = Survey::of(map)?;
    let archive = Archive::new(layout.log, layout.identity.unwrap_or(0), &state, layout.bytes, None);
    Ok(Findings { state, archive, damage: layout.damage, torn_bytes })
}

/// Copies every sound entry into a new log and puts that in force. Returns the folder that now holds the original.
/// The new log has a new identity, since it no longer continues any copy of the old one.
pub fn repair(map: &Path) -> Result<PathBuf> {
    let _lock = folder::lock(map)?;
    let mut walk = Walk::new(Layout::read(map)?);
    let draft = map.join(LOG).with_extension(UNFINISHED);
    match fs::remove_dir_all(&draft) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => fs::create_dir(&draft),
    }
    .context(|| draft.display())?;
    if let Err(error) = copy(&mut walk, &draft) {
        let _ = fs::remove_dir_all(&draft);
        return Err(error);
    }
    let mut original = map.join(format!("{LOG}.damaged"));
    for number in 2.. {
        if !original.exists() {
            break;
        }
        original.set_extension(format!("damaged-{number}"));
    }
    put_in_force(map, &draft, &original).context(|| map.display())?;
    Ok(original)
}

/// Makes `draft` the map's log, and leaves the one that was at `original`.
fn put_in_force(map: &Path, draft: &Path, original: &Path) -> io::Result<()> {
    let log = map.join(LOG);
    // Under its final name first, so that the original is never at a name that a later repair would clear.
    fs::rename(draft, original)?;
    folder::sync_parent(&log)?;
    if rustix::fs::renameat_with(CWD, &log, CWD, original, RenameFlags::EXCHANGE).is_err() {
        // File systems that cannot exchange two names get the same result in three steps.
        fs::rename(original, draft)?;
        fs::rename(&log, original)?;
        fs::rename(draft, &log)?;
    }
    folder::remove_blocks(map)?;
    folder::remove_if_present(&map.join(folder::SUSPECT))?;
    folder::sync_parent(&log)
}

fn copy(walk: &mut Walk, draft: &Path) -> Result<()> {
    let archive = Archive::new(draft.to_owned(), fastrand::u64(..), &MapState::default(), 0, None);
    // The entries are copied as they are, so whichever release could read them still can.
    let format = walk.layout.format.unwrap_or(FORMAT);
    let mut tail = Tail::after(&Layout::empty(draft.to_owned()), archive, format)?;
    while let Some((kind, _)) = walk.next()? {
        if tail.append(kind, &walk.payload, super::outage::Role::Other)?.is_none() {
            bail!(DiskFull: "{}: a repair needs room for a second copy of the log. Nothing was changed", draft.display());
        }
    }
    tail.seal()
}
