//! The connected parts of a map, and the rule for which is the main one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A connected part of the map, with a frame of its own. It is named after one of its keyframes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartId(pub u32);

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
