//! Read-only access to a map, which may be on a read-only disk or still being written.

use super::scan::{Layout, Walk};
use super::segment::{FORMAT, Kind};
use super::state::Replay;
use super::{Archive, MapState};
use crate::{codec, folder, format};
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::model::{KeyframeId, MapFrameId, PartId, Record};

/// A quick opening verifies at least so many bytes at the log's end whole, and so all of most maps.
const VERIFIED_BYTES: u64 = 64 << 20;

/// The sound entries of a log, replayed.
pub(crate) struct Survey {
    pub state: MapState,
    /// Without torn tails, and with all damage listed.
    pub layout: Layout,
    pub torn_bytes: u64,
}

impl Survey {
    pub(crate) fn of(map: &Path) -> Result<Self> {
        Self::along(Walk::new(Layout::read(map)?))
    }

    fn along(mut walk: Walk) -> Result<Self> {
        let mut replay = Replay::default();
        while let Some((kind, at)) = walk.next()? {
            let payload = &walk.payload[..];
            let understood = match kind {
                // No checksum has covered its number, so the features before it must bear that out.
                Kind::View if walk.skims(at) => codec::view_label(payload)
                    .filter(|(id, _)| replay.has_features_of(*id))
                    .map(|(id, time)| replay.view(id, time, at)),
                Kind::Features => codec::features_owner(payload).map(|id| replay.features(id, at)),
                Kind::View => postcard::from_bytes(payload)
                    .ok()
                    .map(|view: format::View| replay.view(KeyframeId(view.keyframe), view.time(), at)),
                _ => {
                    format::decode(payload).map(|records| records.into_iter().for_each(|record| replay.record(record)))
                }
            };
            understood.ok_or_else(|| walk.unknown(at))?;
        }
        Ok(Self { state: replay.finish(), layout: walk.layout, torn_bytes: walk.torn_bytes })
    }

    /// Leaves the older images of a large log unread, unless there is any sign of damage.
    pub(crate) fn quick(map: &Path, layout: Layout) -> Result<Self> {
        let is_suspect = map.join(folder::SUSPECT).exists();
        let skimmed = (!is_suspect).then(|| Self::along(Walk::skimming(layout.clone(), VERIFIED_BYTES)));
        match skimmed {
            Some(Ok(survey)) if survey.layout.damage.is_empty() => Ok(survey),
            _ => Self::of_sound(map, layout),
        }
    }

    fn of_sound(map: &Path, layout: Layout) -> Result<Self> {
        let survey = Self::along(Walk::new(layout))?;
        match survey.layout.damage.first() {
            Some(damage) => {
                bail!(DamagedMap: "{}: {damage}. `voxroam check --repair` saves the rest, and keeps the original", map.display())
            }
            None => Ok(survey),
        }
    }
}

/// A map as it was when it was opened. Changes no byte, and takes no lock.
pub struct MapReader {
    state: MapState,
    layout: Layout,
    archive: Archive,
}

impl MapReader {
    /// Verifies the whole log. A torn tail is passed over; damage is an error.
    pub fn open(map: &Path) -> Result<Self> {
        Survey::of_sound(map, Layout::read(map)?).map(Self::of)
    }

    /// The same, but a large map's older images and features are verified only when they are loaded.
    pub fn open_quickly(map: &Path) -> Result<Self> {
        Survey::quick(map, Layout::read(map)?).map(Self::of)
    }

    pub(crate) fn of(Survey { state, layout, .. }: Survey) -> Self {
        let archive = Archive::new(layout.log.clone(), layout.identity.unwrap_or(0), &state, layout.bytes, None);
        Self::new(state, layout, archive)
    }

    pub(crate) fn new(state: MapState, layout: Layout, archive: Archive) -> Self {
        Self { state, layout, archive }
    }

    pub fn state(&self) -> &MapState {
        &self.state
    }

    pub fn archive(&self) -> Archive {
        self.archive.clone()
    }

    /// The newest format that any of the log is in.
    pub fn format(&self) -> u32 {
        self.layout.format.unwrap_or(FORMAT)
    }

    pub fn map_frame(&self, part: PartId) -> MapFrameId {
        self.state.map_frames.get(&part).copied().unwrap_or_else(|| self.unlogged_map_frame(part))
    }

    /// Format 1 stored no ids, so there they follow from the map's identity.
    pub fn unlogged_map_frame(&self, part: PartId) -> MapFrameId {
        MapFrameId(part.0).then(self.archive.identity())
    }

    /// All records in order, without whatever names a keyframe that does not count.
    /// A record may still come before the keyframe that it names.
    pub fn records(&self) -> impl Iterator<Item = Result<Record>> {
        let (mut walk, mut session) = (Walk::of_records(self.layout.clone()), 0);
        let mut decoded = Vec::new().into_iter();
        let mut next = move || {
            loop {
                for record in decoded.by_ref() {
                    session += usize::from(matches!(record, Record::Session(_)));
                    if let Some(record) = self.state.sift(record, session) {
                        return Ok(Some(record));
                    }
                }
                let Some((_, at)) = walk.next()? else { break };
                decoded = format::decode(&walk.payload).ok_or_else(|| walk.unknown(at))?.into_iter();
            }
            if walk.torn_bytes > 0 || !walk.layout.damage.is_empty() {
                bail!(DamagedMap: "{}: the map was replaced or damaged while it was being read", walk.layout.log.display());
            }
            Ok(None)
        };
        let mut failed = false;
        std::iter::from_fn(move || {
            if failed {
                return None;
            }
            let record = next();
            failed = record.is_err();
            record.transpose()
        })
    }
}
