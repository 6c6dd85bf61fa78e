//! Random access to stored keyframes, through a cache that is bounded in bytes.

use super::segment::{self, Location};
use super::state::{MapState, Stored};
use super::{ByKeyframe, codec, folder};
use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::model::{BodyMask, Feature, Keyframe, KeyframeId, View};

/// About two dozen keyframes: those round the camera.
const DEFAULT_CACHE_BYTES: usize = 8 << 20;

/// The keyframes of one map. Clones share the index and the cache.
#[derive(Clone)]
pub struct Archive(Arc<Shared>);

struct Shared {
    log: PathBuf,
    identity: AtomicU64,
    /// Held from looking an entry up until it has been read, so that the log is not replaced in between.
    in_force: RwLock<()>,
    quota: Option<u64>,
    log_bytes: AtomicU64,
    index_bytes: AtomicU64,
    /// Whether it belongs to the map's writer.
    is_written: AtomicBool,
    contents: Mutex<Contents>,
}

struct Contents {
    index: ByKeyframe<Stored>,
    /// The last segment that holds a keyframe.
    newest: Option<u32>,
    /// Least recently used first.
    cache: VecDeque<Arc<Keyframe>>,
    cache_bytes: usize,
    /// Taken out of every keyframe that is loaded.
    hidden: BodyMask,
}

impl Contents {
    fn trim(&mut self) {
        let mut held: usize = self.cache.iter().map(|keyframe| size(keyframe)).sum();
        while held > self.cache_bytes
            && let Some(oldest) = self.cache.pop_front()
        {
            held -= size(&oldest);
        }
    }

    fn touch(&mut self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        let keyframe = self.cache.remove(self.cache.iter().rposition(|keyframe| keyframe.id == id)?)?;
        self.cache.push_back(keyframe.clone());
        Some(keyframe)
    }
}

fn size(Keyframe { view, features, .. }: &Keyframe) -> usize {
    let images = size_of_val(view.depth.pixels()) + view.luma.pixels().len() + size_of_val(view.chroma.pixels());
    size_of::<Keyframe>() + images + size_of_val(&features[..]) + size_of_val(&view.landmarks[..])
}

impl Archive {
    pub(crate) fn new(log: PathBuf, identity: u64, state: &MapState, log_bytes: u64, quota: Option<u64>) -> Self {
        let index = state.keyframes.iter().map(|(id, keyframe)| (*id, keyframe.stored)).collect();
        let contents = Mutex::new(Contents {
            index,
            newest: state.keyframes.values().map(|keyframe| keyframe.stored.view.segment).max(),
            cache: VecDeque::new(),
            cache_bytes: DEFAULT_CACHE_BYTES,
            hidden: BodyMask::default(),
        });
        let (log_bytes, index_bytes, is_written) = (log_bytes.into(), 0.into(), false.into());
        let (identity, in_force) = (identity.into(), RwLock::default());
        Self(Arc::new(Shared { log, identity, in_force, quota, log_bytes, index_bytes, is_written, contents }))
    }

    /// From now on, a keyframe that proves damaged makes the next opening verify the whole log.
    pub(crate) fn note_damage_in_the_folder(&self) {
        self.0.is_written.store(true, Ordering::Relaxed);
    }

    pub fn load(&self, id: KeyframeId) -> Result<Arc<Keyframe>> {
        if let Some(keyframe) = self.contents().touch(id) {
            return Ok(keyframe);
        }
        let (time, mut view) = self.read(id, |stored| Some(stored.view), |payload| codec::decode(payload, true))?;
        let hidden = self.contents().hidden;
        hidden.erase_near(&mut view.depth);
        let keyframe = Arc::new(Keyframe { id, time, view, features: self.features(id)? });
        self.keep(keyframe.clone());
        Ok(keyframe)
    }

    /// From now on, keyframes are loaded without the robot's own body. Not for a volume that is being kept up to
    /// date, which must take out exactly what it put in.
    pub fn hide(&self, body: BodyMask) {
        let mut contents = self.contents();
        contents.cache.clear();
        contents.hidden = body;
    }

    /// A keyframe's view as it was stored, without decoding its colour or disturbing the cache.
    pub fn depth(&self, id: KeyframeId) -> Result<View> {
        self.read(id, |stored| Some(stored.view), |payload| codec::decode(payload, false).map(|(_, view)| view))
    }

    /// A keyframe's features, without decoding its images or disturbing the cache.
    pub fn features(&self, id: KeyframeId) -> Result<Vec<Feature>> {
        self.read(id, |stored| stored.features, codec::decode_features)
    }

    /// False for a keyframe that came after the disk was full.
    pub fn contains(&self, id: KeyframeId) -> bool {
        self.contents().index.contains_key(&id)
    }

    /// How many it has.
    pub fn keyframes(&self) -> usize {
        self.contents().index.len()
    }

    /// Tells a keyframe from one that had its number before a power cut.
    pub fn fingerprint(&self, id: KeyframeId) -> Option<(u32, u64)> {
        self.contents().index.get(&id).map(|stored| (stored.view.segment, stored.view.offset))
    }

    /// Waits until every keyframe is on the disk.
    pub(crate) fn sync(&self) -> std::io::Result<()> {
        let (_in_force, newest) = (self.0.in_force.read(), self.contents().newest);
        newest.map_or(Ok(()), |number| File::open(folder::segment_path(&self.0.log, number))?.sync_data())
    }

    pub fn set_cache_bytes(&self, bytes: usize) {
        let mut contents = self.contents();
        contents.cache_bytes = bytes;
        contents.trim();
    }

    /// Tells this map from all others, and from an earlier one in the same folder.
    pub fn identity(&self) -> u64 {
        self.0.identity.load(Ordering::Relaxed)
    }

    pub fn log_bytes(&self) -> u64 {
        self.0.log_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn has_quota(&self) -> bool {
        self.0.quota.is_some()
    }

    /// What the log and the place index have left of the quota.
    pub(crate) fn quota_left(&self) -> u64 {
        let used = self.log_bytes() + self.0.index_bytes.load(Ordering::Relaxed);
        self.0.quota.map_or(u64::MAX, |quota| quota.saturating_sub(used))
    }

    /// The bytes that the disk and the quota have left.
    pub(crate) fn room(&self, map: &Path) -> u64 {
        folder::free_bytes(map).min(self.quota_left().saturating_sub(folder::blocks_size(map)))
    }

    /// Takes on another archive's keyframes, if `exchange` succeeds in putting its log in the place of this one's.
    pub(crate) fn replace_log(&self, other: &Self, exchange: impl FnOnce() -> Result<()>) -> Result<()> {
        let _in_force = self.0.in_force.write();
        exchange()?;
        let (Contents { index, newest, cache, .. }, mut new) = (&mut *self.contents(), other.contents());
        (*index, *newest) = (std::mem::take(&mut new.index), new.newest);
        cache.retain(|keyframe| index.contains_key(&keyframe.id));
        self.0.identity.store(other.identity(), Ordering::Relaxed);
        self.0.log_bytes.store(other.log_bytes(), Ordering::Relaxed);
        Ok(())
    }

    pub(crate) fn count_index_bytes(&self, change: i64) {
        // The sum wraps, which subtracts a negative change.
        self.0.index_bytes.fetch_add(change as u64, Ordering::Relaxed);
    }

    pub(crate) fn count_bytes(&self, bytes: u64) {
        self.0.log_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub(crate) fn insert(&self, keyframe: &Keyframe, stored: Stored) {
        self.locate(keyframe.id, stored);
        self.keep(Arc::new(keyframe.clone()));
    }

    pub(crate) fn locate(&self, id: KeyframeId, stored: Stored) {
        let mut contents = self.contents();
        contents.index.insert(id, stored);
        contents.newest = contents.newest.max(Some(stored.view.segment));
    }

    /// A keyframe that is in the cache, whether or not the log has it.
    pub(crate) fn cached(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.contents().touch(id)
    }

    pub(crate) fn keep(&self, keyframe: Arc<Keyframe>) {
        let mut contents = self.contents();
        contents.cache.retain(|cached| cached.id != keyframe.id);
        contents.cache.push_back(keyframe);
        contents.trim();
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stored(&self, id: KeyframeId) -> Result<Stored> {
        let missing =
            || Error::of(ErrorKind::NotFound, format!("{}: keyframe {} is not stored", self.0.log.display(), id.0));
        self.contents().index.get(&id).copied().ok_or_else(missing)
    }

    /// One of a keyframe's entries. The default stands for one that it lacks.
    fn read<T: Default>(
        &self,
        id: KeyframeId,
        entry: fn(Stored) -> Option<Location>,
        decode: fn(&[u8]) -> Option<T>,
    ) -> Result<T> {
        let in_force = self.0.in_force.read();
        let Some(at) = entry(self.stored(id)?) else { return Ok(T::default()) };
        let (path, mut payload) = (folder::segment_path(&self.0.log, at.segment), Vec::new());
        let salt = Some(segment::salt(self.identity()));
        let entry = File::open(&path).and_then(|file| segment::read_entry(&file, at, u64::MAX, salt, &mut payload));
        drop(in_force);
        entry.context(|| path.display())?.and_then(|_| decode(&payload)).ok_or_else(|| self.damaged(id, at))
    }

    fn damaged(&self, id: KeyframeId, at: Location) -> Error {
        if self.0.is_written.load(Ordering::Relaxed) {
            let _ = File::create(self.0.log.with_file_name(folder::SUSPECT));
        }
        Error::of(
            ErrorKind::DamagedMap,
            format!(
                "{}: keyframe {} at byte {} is damaged, or the map was replaced. Run `voxroam check` on the map",
                folder::segment_path(&self.0.log, at.segment).display(),
                id.0,
                at.offset
            ),
        )
    }
}
