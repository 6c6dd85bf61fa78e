//! The entries of some keyframes that follow one another, in memory.

use super::keys;
use super::run::{Entry, key};
use std::ops::Range;
use voxroam_core::model::{Feature, Ferns, KeyframeId};

/// The keyframes in a full batch, which then takes 1.6 MB.
pub(super) const KEYFRAMES: usize = 128;
pub(super) const MOST_ENTRIES: usize = KEYFRAMES * keys::MOST_ENTRIES;

#[derive(Default)]
pub(super) struct Batch {
    ids: Vec<KeyframeId>,
    entries: Vec<Entry>,
    /// The entries after so many have yet to be sorted in.
    sorted: usize,
}

impl Batch {
    pub(super) fn add(&mut self, id: KeyframeId, features: &[Feature], ferns: &Ferns) {
        if self.ids.is_empty() {
            self.entries.reserve_exact(MOST_ENTRIES);
        }
        self.ids.push(id);
        self.entries.extend(keys::entries(id, features, ferns));
    }

    pub(super) fn ids(&self) -> &[KeyframeId] {
        &self.ids
    }

    /// The numbers from its lowest keyframe's to its highest's.
    pub(super) fn range(&self) -> Range<u32> {
        let numbers = || self.ids.iter().map(|id| id.0);
        numbers().min().unwrap_or(0)..numbers().max().map_or(0, |last| last.saturating_add(1))
    }

    pub(super) fn remove(&mut self, id: KeyframeId) {
        self.sort();
        self.ids.retain(|own| *own != id);
        self.entries.retain(|entry| keys::owner(entry) != id);
        self.sorted = self.entries.len();
    }

    /// As of the last [`Self::sort`].
    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries[..self.sorted]
    }

    pub(super) fn sort(&mut self) {
        let (mut old, all) = (self.sorted, self.entries.len());
        self.sorted = all;
        if all - old > 8 * keys::MOST_ENTRIES {
            return self.entries.sort_unstable_by_key(key);
        }
        // A few new entries are merged in from the back, which moves each old one once.
        let mut new = self.entries[old..].to_vec();
        new.sort_unstable_by_key(key);
        while let Some(entry) = new.pop() {
            let place = self.entries[..old].partition_point(|other| key(other) <= key(&entry));
            self.entries.copy_within(place..old, place + new.len() + 1);
            self.entries[place + new.len()] = entry;
            old = place;
        }
    }
}
