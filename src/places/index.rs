//! Finds old keyframes by their descriptors, with no vocabulary: a multi-index hash, as in MILD.
//!
//! A descriptor is filed under each of its sixteen 16-bit pieces. Two that are close almost surely share one.

use voxroam_compute::cpu::registration::hamming;
use voxroam_core::model::{Descriptor, Feature, KeyframeId};

const TABLES: usize = 16;
/// Only a keyframe's most telling features are filed. This sets what the index grows by: 12 kB a keyframe.
const FILED: usize = 128;
/// A key that more descriptors than this share says little, and is passed over. That bounds a query's time.
const COMMON: u8 = 24;
/// A query uses this many of a keyframe's features.
const ASKED: usize = 256;
/// Descriptors this many bits apart count for nothing; nearer ones count for more.
const FARTHEST: u16 = 56;
const NONE: u32 = u32::MAX;

struct Entry {
    descriptor: Descriptor,
    /// In each table, the entry filed before this one under the same key.
    next: [u32; TABLES],
}

pub(crate) struct Index {
    /// For each table and key, the newest entry and the number of entries.
    heads: Vec<u32>,
    counts: Vec<u8>,
    /// Entry number n is `keyframes[n / FILED].1[n % FILED]`.
    keyframes: Vec<(KeyframeId, Vec<Entry>)>,
}

fn slots(descriptor: &Descriptor) -> impl Iterator<Item = (usize, usize)> {
    (0..TABLES).map(|table| (table, table << 16 | (descriptor[table / 2] >> (16 * (table % 2)) & 0xffff) as usize))
}

impl Index {
    pub(crate) fn new() -> Self {
        Self { heads: vec![NONE; TABLES << 16], counts: vec![0; TABLES << 16], keyframes: Vec::new() }
    }

    pub(crate) fn insert(&mut self, keyframe: KeyframeId, features: &[Feature]) {
        let first = self.keyframes.len() * FILED;
        let file = |(index, feature): (usize, &Feature)| {
            let mut next = [NONE; TABLES];
            for (table, slot) in slots(&feature.descriptor) {
                self.counts[slot] = self.counts[slot].saturating_add(1);
                next[table] = std::mem::replace(&mut self.heads[slot], (first + index) as u32);
            }
            Entry { descriptor: feature.descriptor, next }
        };
        let entries = features.iter().take(FILED).enumerate().map(file).collect();
        self.keyframes.push((keyframe, entries));
    }

    /// Each keyframe that shares anything with the features, and how much: about one for each good match.
    pub(crate) fn query(&self, features: &[Feature]) -> Vec<(f32, KeyframeId)> {
        // For each keyframe: its score, and the last feature that voted for it.
        let mut votes = vec![(0.0, usize::MAX); self.keyframes.len()];
        for (voter, feature) in features.iter().take(ASKED).enumerate() {
            for (table, slot) in slots(&feature.descriptor).filter(|(_, slot)| self.counts[*slot] <= COMMON) {
                let mut number = self.heads[slot];
                while let Some((_, entries)) = self.keyframes.get(number as usize / FILED) {
                    let owner = number as usize / FILED;
                    let entry = &entries[number as usize % FILED];
                    let distance = hamming(&feature.descriptor, &entry.descriptor);
                    if distance < FARTHEST && votes[owner].1 != voter {
                        votes[owner] =
                            (votes[owner].0 + 2.0 * f32::from(FARTHEST - distance) / f32::from(FARTHEST), voter);
                    }
                    number = entry.next[table];
                }
            }
        }
        votes
            .iter()
            .zip(&self.keyframes)
            .filter(|((score, _), _)| *score > 0.0)
            .map(|((score, _), (id, _))| (*score, *id))
            .collect()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.keyframes.len() * FILED * size_of::<Entry>()
    }
}
