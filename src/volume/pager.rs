//! Keeps the blocks in use in a fixed pool, and the rest in the block file.
//!
//! After any error the contents are in doubt, and the pager must be cleared.

use super::grid::Key;
use super::packing;
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use voxroam_compute::fusion::{Block, MAX_VIEWS};
use voxroam_compute::pool::{BlockPool, MAX_BLOCKS};
use voxroam_store::block_file::{BlockFile, MAX_SLOT_BYTES, Slot};

/// An entry in a half-full tree, and its share of a checkpoint.
const ENTRY_BYTES: usize = 104;
/// Blocks that have gone are remembered for those who follow the mesh: so many, or one for so many that exist.
const MOST_GONE: usize = 8192;
const BLOCKS_PER_GONE: usize = 8;
/// Memory for each block that exists, hot or cold, and for those that have gone besides.
pub(crate) const INDEX_BYTES: usize = ENTRY_BYTES + ENTRY_BYTES / BLOCKS_PER_GONE;
pub(crate) const GONE_BYTES: usize = MOST_GONE * ENTRY_BYTES;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// The keyframes fused into the block. Zero for one that has gone.
    pub views: u16,
    /// None unless the file holds the block as it is now.
    pub cold: Option<Slot>,
    #[serde(skip)]
    hot: Option<u16>,
    /// When it last changed, counted from the pager's epoch. No two blocks share a stamp.
    #[serde(skip)]
    pub stamp: u32,
}

#[derive(Clone, Copy)]
struct Resident {
    key: Key,
    /// Whether it was used since the clock hand last passed.
    recent: bool,
    /// The batch that last used it. Blocks of the current batch stay.
    batch: u32,
}

pub(crate) struct Pager {
    pub file: BlockFile,
    pub pool: Box<dyn BlockPool>,
    pub index: BTreeMap<Key, Entry>,
    /// Who is in each slot of the pool that has been used.
    residents: Vec<Option<Resident>>,
    vacant: Vec<u16>,
    capacity: usize,
    hand: usize,
    batch: u32,
    gone: usize,
    /// Versions are this plus a stamp. It is drawn at random, so that one from another run is not mistaken for ours.
    pub epoch: u64,
    clock: u32,
    /// The epoch before, and the stamps of it from which no change has been forgotten.
    previous: Option<(u64, RangeInclusive<u32>)>,
    packed: Box<[u8; MAX_SLOT_BYTES]>,
    unpacked: Box<Block>,
}

fn unpack(file: &mut BlockFile, slot: Slot, block: &mut Block) -> io::Result<()> {
    packing::unpack(file.read(slot)?, block).ok_or_else(|| ErrorKind::InvalidData.into())
}

impl Pager {
    /// `index` is that of the file's checkpoint.
    pub(crate) fn new(mut file: BlockFile, mut index: BTreeMap<Key, Entry>, pool: Box<dyn BlockPool>) -> Self {
        file.pin(index.values_mut().filter_map(|entry| entry.cold.as_mut()));
        let mut pager = Self {
            file,
            pool,
            index,
            residents: Vec::new(),
            vacant: Vec::new(),
            capacity: MAX_BLOCKS,
            hand: 0,
            batch: 0,
            gone: 0,
            epoch: 0,
            clock: 0,
            previous: None,
            packed: Box::new([0; MAX_SLOT_BYTES]),
            unpacked: Box::new(Block::zeroed()),
        };
        pager.begin_epoch();
        pager
    }

    pub(crate) fn version(&self) -> u64 {
        self.epoch + u64::from(self.clock)
    }

    /// The stamp that a version stands for. None unless all changes since then are known.
    pub(crate) fn stamp_of(&self, version: u64) -> Option<u32> {
        let (epoch, stamp) = (version >> 32 << 32, version as u32);
        let mut known = self.previous.clone().into_iter().chain([(self.epoch, 0..=self.clock)]);
        known.any(|(own, stamps)| own == epoch && stamps.contains(&stamp)).then_some(stamp)
    }

    /// How many blocks exist.
    pub(crate) fn blocks(&self) -> usize {
        self.index.len() - self.gone
    }

    /// The blocks that exist.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.index.iter().filter(|(_, entry)| entry.views > 0).map(|(key, _)| key)
    }

    pub(crate) fn holds(&self, key: Key) -> bool {
        self.index.get(&key).is_some_and(|entry| entry.views > 0)
    }

    pub(crate) fn is_hot(&self, key: Key) -> bool {
        self.index.get(&key).is_some_and(|entry| entry.hot.is_some())
    }

    /// Lets blocks go, whatever they hold.
    pub(crate) fn drop_blocks(&mut self, mut is_dropped: impl FnMut(Key) -> bool) {
        for (_, entry) in self.index.iter_mut().filter(|(key, entry)| entry.views > 0 && is_dropped(**key)) {
            entry.cold.into_iter().for_each(|cold| self.file.release(cold));
            if let Some(slot) = entry.hot {
                self.residents[usize::from(slot)] = None;
                self.vacant.push(slot);
            }
            (self.clock, self.gone) = (self.clock + 1, self.gone + 1);
            *entry = Entry { stamp: self.clock, ..Entry::default() };
        }
        self.forget_gone();
    }

    /// The most blocks that one batch may hold.
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Forgets all blocks, and removes the file.
    pub(crate) fn clear(&mut self) -> io::Result<()> {
        self.index.clear();
        self.residents.clear();
        self.vacant.clear();
        self.pool.release_after(0);
        self.begin_epoch();
        self.file.discard()
    }

    pub(crate) fn resize(&mut self, blocks: usize) -> io::Result<()> {
        self.capacity = blocks.min(MAX_BLOCKS);
        if self.residents.len() > self.capacity {
            self.vacant.retain(|&slot| usize::from(slot) < self.capacity);
            (self.capacity..self.residents.len()).try_for_each(|slot| self.move_or_evict(slot))?;
            self.residents.truncate(self.capacity);
            self.pool.release_after(self.capacity);
        }
        Ok(())
    }

    /// Brings blocks into the pool for a keyframe to be added (`sign` 1) or taken out (-1), and returns their slots.
    pub(crate) fn begin_batch(&mut self, keys: impl Iterator<Item = Key>, sign: i32) -> io::Result<Vec<u32>> {
        if self.clock > u32::MAX / 2 {
            self.begin_epoch();
        }
        self.forget_gone();
        self.batch = self.batch.wrapping_add(1);
        keys.map(|key| self.bring(key, sign)).collect()
    }

    /// Frees the blocks of the batch that no keyframe is left in.
    pub(crate) fn end_removal(&mut self, slots: &[u32]) -> io::Result<()> {
        for &slot in slots {
            let resident = &mut self.residents[slot as usize];
            if let Some(entry) = resident.and_then(|t| self.index.get_mut(&t.key)).filter(|entry| entry.views == 0) {
                if *self.pool.block(slot as usize) != Block::zeroed() {
                    return Err(io::Error::new(ErrorKind::InvalidData, "a block does not match its keyframes"));
                }
                self.vacant.extend(entry.hot.take());
                *resident = None;
                self.gone += 1;
            }
        }
        Ok(())
    }

    /// Reads a block without making room for it in the pool.
    pub(crate) fn peek(&mut self, key: Key) -> io::Result<Option<&Block>> {
        match self.index.get(&key) {
            Some(&Entry { hot: Some(slot), .. }) => Ok(Some(self.pool.block(slot.into()))),
            Some(&Entry { cold: Some(slot), .. }) => {
                unpack(&mut self.file, slot, &mut self.unpacked).map(|()| Some(&*self.unpacked))
            }
            _ => Ok(None),
        }
    }

    /// The hot blocks that differ from the file.
    pub(crate) fn dirty_blocks(&self) -> usize {
        self.residents.iter().flatten().filter(|t| self.index.get(&t.key).is_some_and(|e| e.cold.is_none())).count()
    }

    /// Writes every hot block that differs from the file.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        (0..self.residents.len()).try_for_each(|slot| self.write_back(slot).map(drop))
    }

    fn bring(&mut self, key: Key, sign: i32) -> io::Result<u32> {
        let before = self.index.get(&key).copied().unwrap_or_default();
        let views = before.views.checked_add_signed(sign as i16).ok_or(ErrorKind::InvalidData)?;
        if views > MAX_VIEWS {
            return Err(io::Error::new(ErrorKind::OutOfMemory, "too many keyframes see one block"));
        }
        let slot = match before.hot {
            Some(slot) => slot.into(),
            None => self.vacate()?,
        };
        match (before.hot, before.cold) {
            (None, Some(cold)) => unpack(&mut self.file, cold, self.pool.block_mut(slot))?,
            (None, None) => *self.pool.block_mut(slot) = Block::zeroed(),
            _ => {}
        }
        if let Some(cold) = before.cold {
            self.file.release(cold);
        }
        self.gone -= usize::from(before.views == 0 && before.stamp != 0);
        self.clock += 1;
        self.index.insert(key, Entry { views, cold: None, hot: Some(slot as u16), stamp: self.clock });
        self.residents[slot] = Some(Resident { key, recent: true, batch: self.batch });
        Ok(slot as u32)
    }

    /// Finds an empty slot, by the clock algorithm if need be.
    fn vacate(&mut self) -> io::Result<usize> {
        if let Some(slot) = self.vacant.pop() {
            return Ok(slot.into());
        }
        if self.residents.len() < self.capacity {
            self.residents.push(None);
            return Ok(self.residents.len() - 1);
        }
        for _ in 0..2 * self.residents.len() {
            self.hand = (self.hand + 1) % self.residents.len();
            let resident = self.residents[self.hand].as_mut();
            if resident.is_none_or(|resident| resident.batch != self.batch && !std::mem::take(&mut resident.recent)) {
                return self.evict(self.hand).map(|()| self.hand);
            }
        }
        Err(ErrorKind::OutOfMemory.into())
    }

    /// Empties a slot, without the file if another is vacant.
    fn move_or_evict(&mut self, slot: usize) -> io::Result<()> {
        let entry = self.residents[slot].and_then(|resident| self.index.get_mut(&resident.key));
        let Some((entry, other)) = entry.and_then(|entry| Some((entry, self.vacant.pop()?))) else {
            return self.evict(slot);
        };
        entry.hot = Some(other);
        *self.unpacked = *self.pool.block(slot);
        *self.pool.block_mut(other.into()) = *self.unpacked;
        self.residents.swap(slot, other.into());
        Ok(())
    }

    fn evict(&mut self, slot: usize) -> io::Result<()> {
        if let Some(entry) = self.write_back(slot)? {
            entry.hot = None;
        }
        self.residents[slot] = None;
        Ok(())
    }

    fn write_back(&mut self, slot: usize) -> io::Result<Option<&mut Entry>> {
        let Some(entry) = self.residents[slot].and_then(|resident| self.index.get_mut(&resident.key)) else {
            return Ok(None);
        };
        if entry.cold.is_none() {
            entry.cold = Some(self.file.write(packing::pack(self.pool.block(slot), &mut self.packed))?);
        }
        Ok(Some(entry))
    }

    /// If too many blocks have gone, forgets the older ones. Only a follower who has not heard of them starts again.
    fn forget_gone(&mut self) {
        let most = MOST_GONE.max(self.blocks() / BLOCKS_PER_GONE);
        if self.gone <= most {
            return;
        }
        let gone = self.index.values().filter(|entry| entry.views == 0);
        let (mut stamps, kept) = (gone.map(|entry| entry.stamp).collect::<Vec<_>>(), most - most / 4);
        let last = *stamps.select_nth_unstable_by(kept, |a, b| b.cmp(a)).1;
        self.index.retain(|_, entry| entry.views > 0 || entry.stamp > last);
        (self.gone, self.previous) = (kept, Some((self.epoch, last..=self.clock)));
        self.draw_epoch();
    }

    fn draw_epoch(&mut self) {
        // Versions stay below 2^53, which every JSON reader holds exactly.
        let previous = self.epoch;
        while self.epoch == previous {
            self.epoch = fastrand::u64(1..1 << 21) << 32;
        }
    }

    /// Forgets the blocks that have gone, which makes all earlier versions void.
    fn begin_epoch(&mut self) {
        self.index.retain(|_, entry| entry.views > 0);
        self.draw_epoch();
        (self.gone, self.previous) = (0, None);
        self.clock = self.index.len() as u32;
        self.index.values_mut().zip(1..).for_each(|(entry, stamp)| entry.stamp = stamp);
    }
}
