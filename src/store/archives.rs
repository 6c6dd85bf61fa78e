//! Archives as the pipeline reads them: a keyframe that cannot be read is a warning, and mapping goes on.

use super::Archive;
use std::sync::Arc;
use voxroam_core::error::Result;
use voxroam_core::model::{Feature, Keyframe, KeyframeId, Keyframes};

/// The archives that a run reads: its own, and when localising the map's too.
pub struct Archives(pub Vec<Archive>);

impl Archives {
    fn read<T>(&self, id: KeyframeId, read: impl FnOnce(&Archive) -> Result<T>) -> Option<T> {
        read(self.0.iter().find(|archive| archive.contains(id))?).inspect_err(|error| log::warn!("{error}")).ok()
    }

    /// One that came after the log was full lasts only as long as it stays in the cache.
    fn unstored(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.0.iter().find_map(|archive| archive.cached(id))
    }
}

impl Keyframes for Archives {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.read(id, |archive| archive.load(id)).or_else(|| self.unstored(id))
    }

    fn features(&self, id: KeyframeId) -> Option<Vec<Feature>> {
        self.read(id, |archive| archive.features(id)).or_else(|| Some(self.unstored(id)?.features.clone()))
    }
}
