//! Compacts a log while it is being written.
//!
//! A [`Plan`] names the keyframes to retire. Once the caller has stopped using them, it takes a [`Cut`], and a [`Draft`]
//! of the log up to there is written beside the map. What has been logged since is added to it unchanged, and the
//! writer then [adopts](MapWriter::adopt) it. Only the cut and the adoption hold up the writer.

use super::compact::{self, Compaction};
use super::outage::Role;
use super::reader::Survey;
use super::retire::Successors;
use super::rewrite::{self, Rewrite};
use super::scan::{Layout, Walk};
use super::segment::{ENTRY_HEAD_BYTES, Kind, Location};
use super::state::Stored;
use super::{MapReader, MapWriter, codec, folder, format};
use std::fs;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Result, bail};
use voxroam_core::model::{EdgeKind, KeyframeId, Record};

/// The bytes of the disk or the quota that a draft leaves to the log, as the block file does.
const RESERVE: u64 = 32 << 20;

/// The keyframes that later visits have replaced, each with its heir.
pub struct Plan(pub(crate) Rewrite);

impl Plan {
    /// None unless it is worthwhile. `go_on` is asked now and then.
    pub fn for_map(map: &Path, go_on: &mut dyn FnMut() -> bool) -> Result<Option<Self>> {
        let stored = MapReader::open_quickly(map)?;
        stored.archive().set_cache_bytes(0);
        let (successors, least) = (Successors::of(stored.state()), compact::least_worthwhile(stored.state()));
        if successors.len() < least {
            return Ok(None);
        }
        let heirs = successors.heirs(&stored, go_on)?;
        Ok((heirs.len() >= least).then(|| Self(Rewrite { heirs, ..Rewrite::default() })))
    }

    /// Each retired keyframe and its heir, by rising number.
    pub fn heirs(&self) -> impl Iterator<Item = (KeyframeId, KeyframeId)> {
        self.0.heirs.iter().map(|(retired, heir)| (*retired, *heir))
    }

    /// Keeps a keyframe after all.
    pub fn spare(&mut self, keyframe: KeyframeId) {
        self.0.heirs.remove(&keyframe);
    }

    /// Whether the map would lose by this record if it came after the cut, where nothing passes to an heir.
    pub fn is_upset_by(&self, record: &Record) -> bool {
        let is_retired = |id: KeyframeId| self.0.heirs.contains_key(&id);
        match record {
            Record::Frames(frames) => frames.iter().any(|frame| {
                is_retired(frame.anchor.keyframe) || frame.blend.is_some_and(|(anchor, _)| is_retired(anchor.keyframe))
            }),
            Record::Edge(edge) if matches!(edge.kind, EdgeKind::Plane | EdgeKind::Wheels) => false,
            Record::Edge(edge) => is_retired(edge.target) || is_retired(edge.source),
            Record::NamedAnchor(_, Some(anchor)) => is_retired(anchor.keyframe),
            Record::Revocation(_) => true,
            _ => false,
        }
    }
}

/// The log as it was at a moment when every keyframe that it names was stored and placed.
pub struct Cut {
    map: PathBuf,
    layout: Layout,
    end: Location,
    room: u64,
}

/// A compacted log that is kept abreast of the one in force. Dropping it removes whichever is not in force then.
pub struct Draft {
    /// Before `folder`, so that it stops writing first.
    writer: MapWriter,
    folder: Scratch,
    map: PathBuf,
    plan: Plan,
    /// How far the log in force has been copied, and where the last features went.
    reached: Location,
    features: Option<Location>,
}

struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

impl Draft {
    /// None if `go_on` said no.
    pub fn write(cut: Cut, plan: Plan, go_on: &mut dyn FnMut() -> bool) -> Result<Option<Self>> {
        let Cut { map, layout, end, room } = cut;
        let (stored, folder) = (MapReader::of(Survey::quick(&map, layout)?), Scratch(map.join(folder::COMPACTING)));
        stored.archive().set_cache_bytes(0);
        let writer = compact::begin(&stored, &folder.0, Some(room))?;
        let is_whole = plan.0.copy(&stored, &writer, go_on)?;
        rewrite::finish(&[(&stored, &plan.0)], &writer)?;
        compact::require_room(&writer.tail())?;
        if !is_whole {
            return Ok(None);
        }
        compact::verify(&stored, &plan.0, &folder.0)?;
        let mut draft = Self { writer, folder, map, plan, reached: end, features: None };
        // This leaves the adoption little to copy, and little to sync.
        for _ in 0..2 {
            draft.catch_up()?;
            draft.writer.tail().seal()?;
        }
        Ok(Some(draft))
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Copies the entries that the log in force has gained. False if that ends in one which is not whole.
    fn catch_up(&mut self) -> Result<bool> {
        let (mut walk, archive) = (Walk::starting_at(Layout::read(&self.map)?, self.reached), self.writer.archive());
        while let Some((kind, at)) = walk.next()? {
            let payload = &walk.payload[..];
            let records = if kind == Kind::Record { format::decode(payload).unwrap_or_default() } else { Vec::new() };
            if records.iter().any(|record| self.plan.is_upset_by(record)) {
                bail!(Busy: "a keyframe that was to be retired has been used again");
            }
            let copy = self.writer.tail().append(kind, payload, Role::Other)?;
            match (kind, copy.zip(codec::view_label(payload))) {
                (Kind::Features, _) => self.features = copy,
                (Kind::View, Some((view, (id, _)))) => archive.locate(id, Stored { view, features: self.features }),
                _ => {}
            }
            self.reached = Location { offset: at.offset + (ENTRY_HEAD_BYTES + payload.len()) as u64, ..at };
        }
        if !walk.layout.damage.is_empty() {
            bail!(Io: "the disk failed while the log was being copied");
        }
        compact::require_room(&self.writer.tail()).map(|()| walk.torn_bytes == 0)
    }
}

impl MapWriter {
    /// Whether the disk and the quota have room for a second copy of the log.
    pub fn has_room_for_a_draft(&self) -> bool {
        self.room_for_a_draft() >= self.archive().log_bytes()
    }

    fn room_for_a_draft(&self) -> u64 {
        let map = self.tail().map().to_owned();
        self.archive().room(&map).saturating_sub(RESERVE)
    }

    pub fn cut(&self) -> Result<Cut> {
        let (room, tail) = (self.room_for_a_draft(), self.tail());
        tail.require_storing()?;
        Ok(Cut { map: tail.map().into(), layout: Layout::read(tail.map())?, end: tail.end, room })
    }

    /// Puts the draft in force and goes on writing there. After an error, the old log is in force as before.
    ///
    /// Keyframes keep their numbers. The block file and the place index are left to their owners.
    pub fn adopt(&self, draft: &mut Draft) -> Result<Compaction> {
        let (archive, mut tail) = (self.archive(), self.tail());
        tail.require_storing()?;
        if !draft.catch_up()? {
            bail!(Io: "the end of the log cannot be read back");
        }
        let (before, mut new) = (archive.log_bytes(), draft.writer.tail());
        new.seal()?;
        compact::require_room(&new)?;
        archive.replace_log(&draft.writer.archive(), || folder::exchange(&draft.map, &draft.folder.0))?;
        tail.take_over(&mut new);
        Ok(Compaction { retired: draft.plan.0.heirs.len(), bytes: [before, archive.log_bytes()] })
    }
}
