//! The entries that a keyframe is filed under. A key's top byte names its table, and 56 bits of a code follow.

use super::run::{self, Entry};
use crate::ferns;
use std::ops::RangeInclusive;
use voxroam_core::model::{Descriptor, Feature, Ferns, KeyframeId};

/// Raise it with any change to the keys or the pages, so that old files are rebuilt.
pub(super) const VERSION: u64 = 1;
pub(super) const BITS: u32 = 56;
/// Only a keyframe's most telling features are filed.
pub(crate) const FILED: usize = 128;
pub(super) const DESCRIPTOR_TABLES: usize = 8;
const FERN_TABLES: usize = 16;
/// Holds each keyframe's ferns, a word an entry, under its number.
const CODE_TABLE: u64 = 255;
pub(super) const MOST_ENTRIES: usize = FILED * DESCRIPTOR_TABLES + FERN_TABLES + size_of::<Ferns>() / 4;

pub(super) fn entries(id: KeyframeId, features: &[Feature], code: &Ferns) -> impl Iterator<Item = Entry> {
    let keys = features.iter().take(FILED).flat_map(|feature| of_descriptor(&feature.descriptor)).chain(of_ferns(code));
    let words = code_of(id).zip(code).map(|(key, word)| run::entry(key, *word));
    keys.map(move |key| run::entry(key, id.0)).chain(words)
}

pub(super) fn owner(entry: &Entry) -> KeyframeId {
    let key = run::key(entry);
    KeyframeId(if key >> BITS == CODE_TABLE { (key >> 8) as u32 } else { entry[2] })
}

/// Each table's key starts with another 32 bits, so two close descriptors very likely start alike in one.
pub(super) fn of_descriptor(descriptor: &Descriptor) -> [u64; DESCRIPTOR_TABLES] {
    std::array::from_fn(|table| {
        let rest = descriptor[(table + 3) % descriptor.len()] >> (64 - BITS);
        (table as u64) << BITS | u64::from(descriptor[table]) << (BITS - 32) | u64::from(rest)
    })
}

/// From the tests of depth alone, which hold in the dark.
pub(super) fn of_ferns(code: &Ferns) -> [u64; FERN_TABLES] {
    std::array::from_fn(|table| {
        let tests = (0..BITS as usize / 2).map(|step| ferns::depth_tests(code, 8 * table + step));
        tests.fold((DESCRIPTOR_TABLES + table) as u64, |key, tests| key << 2 | u64::from(tests))
    })
}

/// The keys of the words of a keyframe's ferns.
pub(super) fn code_of(id: KeyframeId) -> RangeInclusive<u64> {
    let first = CODE_TABLE << BITS | u64::from(id.0) << 8;
    first..=first + 255
}

/// The keys in the same table that share the first `bits` with this one.
pub(super) fn sharing(key: u64, bits: u32) -> RangeInclusive<u64> {
    let free = (1 << (BITS - bits)) - 1;
    key & !free..=key | free
}
