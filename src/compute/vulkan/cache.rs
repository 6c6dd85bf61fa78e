//! Keeps arrays on the device from one submission to the next, in one buffer of bounded size.
//!
//! An array is known by a hash of its contents, so nobody has to say when one has changed. The least recently used
//! makes way.

use super::stream::Stream;
use ash::prelude::VkResult;
use std::hash::BuildHasher;

/// Every array starts at a whole number of descriptors, and so of words.
const ALIGNMENT: usize = 32;

struct Entry {
    hash: u64,
    length: usize,
    start: usize,
    /// The last call that asked for it.
    used: u64,
}

pub(super) struct Cache {
    binding: usize,
    /// It only grows if the arrays of one call need that.
    capacity: usize,
    /// By rising start.
    entries: Vec<Entry>,
    calls: u64,
}

pub(super) fn hash(array: &[u8]) -> u64 {
    rustc_hash::FxBuildHasher.hash_one(array)
}

fn room(length: usize) -> usize {
    length.max(1).next_multiple_of(ALIGNMENT)
}

impl Cache {
    pub(super) fn new(binding: usize, capacity: usize) -> Self {
        Self { binding, capacity, entries: Vec::new(), calls: 0 }
    }

    /// Uploads those of the arrays that the device lacks. Returns the byte at which each starts.
    pub(super) fn place(&mut self, stream: &mut Stream, arrays: &[&[u8]]) -> VkResult<Vec<usize>> {
        let keys: Vec<_> = arrays.iter().map(|array| (hash(array), array.len())).collect();
        let mut starts = Vec::with_capacity(arrays.len());
        for (array, (start, is_new)) in arrays.iter().zip(self.find_places(stream, &keys)?) {
            if is_new {
                stream.items(self.binding, start, array.len()).copy_from_slice(array);
            }
            starts.push(start);
        }
        Ok(starts)
    }

    /// For each [`hash`] and length, the byte at which that array starts, and whether the caller has to write it.
    pub(super) fn find_places(&mut self, stream: &mut Stream, keys: &[(u64, usize)]) -> VkResult<Vec<(usize, bool)>> {
        let needed = keys.iter().map(|(_, length)| room(*length)).sum();
        if needed > self.capacity {
            self.capacity = needed;
            self.entries.clear();
        }
        stream.reserve_exactly(self.binding, self.capacity).map(|()| self.arrange(keys))
    }

    /// Together the arrays must fit.
    fn arrange(&mut self, keys: &[(u64, usize)]) -> Vec<(usize, bool)> {
        self.calls += 1;
        let wanted = self.entries.iter_mut().filter(|entry| keys.contains(&(entry.hash, entry.length)));
        wanted.for_each(|entry| entry.used = self.calls);
        loop {
            match keys.iter().map(|(hash, length)| self.find_or_add(*hash, *length)).collect() {
                Some(places) => return places,
                // Those that have to stay lie so that no gap is wide enough.
                None => self.entries.clear(),
            }
        }
    }

    fn find_or_add(&mut self, hash: u64, length: usize) -> Option<(usize, bool)> {
        if let Some(entry) = self.entries.iter().find(|entry| (entry.hash, entry.length) == (hash, length)) {
            return Some((entry.start, false));
        }
        loop {
            let ends = std::iter::once(0).chain(self.entries.iter().map(|entry| entry.start + room(entry.length)));
            let nexts = self.entries.iter().map(|entry| entry.start).chain([self.capacity]);
            if let Some((index, (start, _))) =
                ends.zip(nexts).enumerate().find(|(_, (end, next))| next - end >= room(length))
            {
                self.entries.insert(index, Entry { hash, length, start, used: self.calls });
                return Some((start, true));
            }
            let idle = (0..self.entries.len()).filter(|index| self.entries[*index].used < self.calls);
            let oldest = idle.min_by_key(|index| self.entries[*index].used)?;
            self.entries.remove(oldest);
        }
    }
}

#[test]
fn every_array_is_found_whole_where_the_cache_says_and_a_recent_one_is_not_written_again() {
    const CAPACITY: usize = 40 * ALIGNMENT;
    let (mut random, mut cache, mut memory) =
        (fastrand::Rng::with_seed(1), Cache::new(0, CAPACITY), [u64::MAX; CAPACITY]);
    for _ in 0..2000 {
        let keys: Vec<_> =
            (0..random.usize(1..=4)).map(|_| random.u64(..20)).map(|id| (id, id as usize * 16)).collect();
        let places = cache.arrange(&keys);
        for ((id, length), (start, _)) in keys.iter().zip(&places).filter(|(_, (_, is_new))| *is_new) {
            memory[*start..][..*length].fill(*id);
        }
        for ((id, length), (start, _)) in keys.iter().zip(&places) {
            assert!(start % ALIGNMENT == 0 && memory[*start..][..*length].iter().all(|byte| byte == id));
        }
        assert!(cache.arrange(&keys).iter().all(|(_, is_new)| !is_new));
    }
}
