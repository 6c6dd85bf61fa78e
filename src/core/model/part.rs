//! The connected parts of a map, and the rule for which is the main one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A connected part of the map, with a frame of its own. It is named after one of its keyframes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartId(pub u32);

/// Names the frame that a part's poses are given in. It changes whenever that frame is turned or replaced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MapFrameId(pub u32);

impl MapFrameId {
    /// An id that differs from this one and for each `cause`, yet is the same in every replay (FNV-1a).
    pub fn then(self, cause: u64) -> Self {
        let bytes = self.0.to_le_bytes().into_iter().chain(cause.to_le_bytes());
        Self(bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)))
    }
}

/// The number of keyframes in each part, given the part of each keyframe.
pub fn count_parts(parts: impl Iterator<Item = PartId>) -> BTreeMap<PartId, usize> {
    let mut counts = BTreeMap::new();
    for part in parts {
        *counts.entry(part).or_default() += 1;
    }
    counts
}

/// The part with the most keyframes; of equals, the oldest.
pub fn main_part(counts: impl IntoIterator<Item = (PartId, usize)>) -> Option<PartId> {
    counts.into_iter().max_by_key(|&(part, keyframes)| (keyframes, Reverse(part))).map(|(part, _)| part)
}
