//! The file that cold blocks page out to, and the checkpoint that names them.
//!
//! Slots are read through a few small mapped windows, which bounds the resident pages. They are written with
//! `pwrite`, so that a full disk is an error and not a SIGBUS. A slot that the last checkpoint names is never
//! overwritten. All of it is a cache of the log, and gives way to the log when space runs short.

use super::Archive;
use super::folder::{self, BLOCKS, CHECKPOINT};
use memmap2::{Advice, Mmap, MmapOptions};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::mem::take;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Slots start and end on multiples of this many bytes.
const UNIT: usize = 128;
pub const MAX_SLOT_BYTES: usize = 16 << 10;
const WINDOW_BYTES: u64 = 256 << 10;
const WINDOWS: usize = 4;
/// The most that the mapped windows add to the resident size.
pub const MAPPED_BYTES: usize = WINDOWS * (WINDOW_BYTES as usize + MAX_SLOT_BYTES);
/// Space that the file leaves to the log: half a minute of the fastest mapping. At half of it, the file goes.
const LOG_RESERVE: u64 = 32 << 20;
/// The file may grow by this much between two looks at the free space.
const GROWTH: u64 = 1 << 20;
/// Before the file grows, its free runs are joined if one unit in this many has been released since they last were.
const JOIN_SHARE: usize = 16;
/// Writing out starts after this many bytes. Left to the kernel it comes in bursts, which hold up the log's syncs.
const WRITEBACK: u64 = 4 << 20;

/// Where a block is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// In [`UNIT`]s.
    start: u32,
    bytes: u16,
    checksum: u32,
    /// Whether it was written since the last checkpoint, and so may be reused at once.
    #[serde(skip)]
    fresh: bool,
}

impl Slot {
    fn units(&self) -> usize {
        usize::from(self.bytes).div_ceil(UNIT)
    }

    fn offset(&self) -> u64 {
        u64::from(self.start) * UNIT as u64
    }
}

pub struct BlockFile {
    map: PathBuf,
    archive: Archive,
    /// Opened on first use.
    file: Option<File>,
    /// The first unit after all slots.
    end: u32,
    /// The size up to which the file is known to have room.
    granted: u64,
    checkpoint_bytes: u64,
    /// The starts of free runs, by their length in units.
    free: Vec<Vec<u32>>,
    /// The units that have been released since neighbouring runs were last joined.
    released: usize,
    /// By the offset at which each starts; most recently mapped last.
    windows: VecDeque<(u64, Mmap)>,
    unsynced: u64,
}

impl BlockFile {
    /// The caller holds the map's lock.
    pub fn new(map: &Path, archive: Archive) -> Self {
        let size = |name| fs::metadata(map.join(name)).map_or(0, |found| found.len());
        Self {
            map: map.to_owned(),
            archive,
            file: None,
            end: 0,
            granted: size(BLOCKS),
            checkpoint_bytes: size(CHECKPOINT),
            free: vec![Vec::new(); MAX_SLOT_BYTES / UNIT + 1],
            released: 0,
            windows: VecDeque::new(),
            unsynced: 0,
        }
    }

    /// Removes the file and its checkpoint.
    pub fn discard(&mut self) -> io::Result<()> {
        let removed = folder::remove_blocks(&self.map);
        *self = Self::new(&self.map, self.archive.clone());
        removed
    }

    /// Declares which slots the checkpoint names. All space between them becomes free.
    pub fn pin<'a>(&mut self, slots: impl Iterator<Item = &'a mut Slot>) {
        let mut runs = Vec::new();
        for slot in slots {
            slot.fresh = false;
            runs.push((slot.start, slot.units() as u32));
        }
        runs.sort_unstable();
        self.free.iter_mut().for_each(Vec::clear);
        self.end = 0;
        for (start, units) in runs {
            self.add_free(self.end..start);
            self.end = self.end.max(start.saturating_add(units));
        }
    }

    fn add_free(&mut self, mut units: Range<u32>) {
        while !units.is_empty() {
            let run = units.len().min(self.free.len() - 1);
            self.free[run].push(units.start);
            units.start += run as u32;
        }
    }

    /// Joins the free runs that touch. Otherwise they would only ever be split, and the file would grow for ever.
    fn join_free(&mut self) {
        let lists = (0..).zip(&mut self.free);
        let mut runs: Vec<_> =
            lists.flat_map(|(run, starts)| take(starts).into_iter().map(move |at| at..at + run)).collect();
        runs.sort_unstable_by_key(|run| run.start);
        for touching in runs.chunk_by(|a, b| a.end == b.start) {
            self.add_free(touching[0].start..touching[touching.len() - 1].end);
        }
        self.released = 0;
    }

    /// Stores at most [`MAX_SLOT_BYTES`].
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<Slot> {
        let mut slot =
            Slot { start: self.end, bytes: bytes.len() as u16, checksum: crc32fast::hash(bytes), fresh: true };
        let units = slot.units();
        if self.released > self.end as usize / JOIN_SHARE && self.free[units..].iter().all(Vec::is_empty) {
            self.join_free();
        }
        if let Some((start, run)) = (units..self.free.len()).find_map(|run| Some((self.free[run].pop()?, run))) {
            slot.start = start;
            if run > units {
                self.free[run - units].push(start + units as u32);
            }
        } else {
            if slot.offset() + bytes.len() as u64 > self.granted {
                self.require_room(GROWTH)?;
                self.granted += GROWTH;
            }
            self.end = self.end.checked_add(units as u32).ok_or(ErrorKind::FileTooLarge)?;
        }
        self.unsynced += bytes.len() as u64;
        let has_passed_a_multiple = self.unsynced % WRITEBACK < bytes.len() as u64;
        if has_passed_a_multiple {
            // SAFETY: the call takes no pointer. It starts writing the file's dirty pages, and waits for none.
            unsafe { libc::sync_file_range(self.file()?.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
        self.file()?.write_all_at(bytes, slot.offset()).map(|()| slot)
    }

    pub fn release(&mut self, slot: Slot) {
        if slot.fresh {
            self.free[slot.units()].push(slot.start);
            self.released += slot.units();
        }
    }

    /// A slot's bytes. Fails if they are not the ones that were written.
    pub fn read(&mut self, slot: Slot) -> io::Result<&[u8]> {
        let damaged = || io::Error::new(ErrorKind::InvalidData, format!("damaged at byte {}", slot.offset()));
        let (base, length) = (slot.offset() / WINDOW_BYTES * WINDOW_BYTES, usize::from(slot.bytes));
        if length > MAX_SLOT_BYTES || slot.offset() + length as u64 > self.file()?.metadata()?.len() {
            return Err(damaged());
        }
        let window = match self.windows.iter().position(|(start, _)| *start == base) {
            Some(window) => window,
            None => self.map_window(base)?,
        };
        let (window, within) = (&self.windows[window].1, (slot.offset() - base) as usize);
        // Turns an unreadable sector into an error instead of a SIGBUS. Kernels before 5.14 answer EINVAL.
        match window.advise_range(Advice::PopulateRead, within, length) {
            Err(error) if error.kind() != ErrorKind::InvalidInput => Err(error),
            _ => Some(&window[within..][..length]).filter(|b| crc32fast::hash(b) == slot.checksum).ok_or_else(damaged),
        }
    }

    /// Whether the log is about to need the space that this file takes.
    pub fn crowds_the_log(&self) -> bool {
        self.granted + self.checkpoint_bytes > 0 && self.room() < LOG_RESERVE / 2
    }

    /// What a checkpoint would have to wait for.
    pub fn unsynced_bytes(&self) -> u64 {
        self.unsynced
    }

    /// Syncs the log and the slots, then switches to a checkpoint of about `size` bytes that holds `contents`.
    pub fn save_checkpoint(&mut self, contents: &impl Serialize, size: u64) -> io::Result<()> {
        self.require_room(size)?;
        self.archive.sync()?;
        self.file()?.sync_data()?;
        let file = folder::publish(&self.map.join(CHECKPOINT), |mut file| {
            let summed = BufWriter::with_capacity(1 << 16, Summed(file, crc32fast::Hasher::new()));
            let summed = postcard::to_io(&(self.archive.identity(), contents), summed).map_err(io::Error::other)?;
            let Summed(_, checksum) = summed.into_inner().map_err(|error| error.into_error())?;
            file.write_all(&checksum.finalize().to_le_bytes())
        })?;
        self.checkpoint_bytes = file.metadata()?.len();
        self.unsynced = 0;
        Ok(())
    }

    /// The contents of the last checkpoint. None if there is none for this map, or it is larger than `limit`.
    pub fn load_checkpoint<T: DeserializeOwned>(&self, limit: usize) -> io::Result<Option<T>> {
        if self.checkpoint_bytes > limit as u64 {
            return Ok(None);
        }
        let bytes = match fs::read(self.map.join(CHECKPOINT)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let sound = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
        let (body, _) = sound.ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "its checkpoint is damaged"))?;
        let contents = postcard::from_bytes::<(u64, T)>(body).ok();
        Ok(contents.filter(|(identity, _)| *identity == self.archive.identity()).map(|(_, contents)| contents))
    }

    /// Opens the file so that nothing can be written to it.
    pub fn read_only(mut self) -> io::Result<Self> {
        self.file = Some(File::open(self.map.join(BLOCKS))?);
        Ok(self)
    }

    fn file(&mut self) -> io::Result<&File> {
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(self.map.join(BLOCKS));
        let file = self.file.take().map_or_else(open, Ok)?;
        Ok(self.file.insert(file))
    }

    fn map_window(&mut self, base: u64) -> io::Result<usize> {
        self.windows.drain(..self.windows.len().saturating_sub(WINDOWS - 1));
        let length = WINDOW_BYTES as usize + MAX_SLOT_BYTES;
        // SAFETY: only the holder of the map's lock writes the file, through `&mut self`, so never while a slice of
        // a window is alive; it never shortens the file. `read` touches no byte beyond the file's end. A checker
        // without the lock takes nothing from the bytes but their checksum.
        let window = unsafe { MmapOptions::new().offset(base).len(length).map(self.file()?)? };
        self.windows.push_back((base, window));
        Ok(self.windows.len() - 1)
    }

    fn room(&self) -> u64 {
        let disk = folder::free_bytes(&self.map);
        disk.min(self.archive.quota_left().saturating_sub(self.granted + self.checkpoint_bytes))
    }

    fn require_room(&self, bytes: u64) -> io::Result<()> {
        if self.room() < LOG_RESERVE + bytes {
            return Err(io::Error::new(ErrorKind::StorageFull, "the space that is left is kept for the log"));
        }
        Ok(())
    }
}

/// Takes the checksum of what passes through.
struct Summed<'a>(&'a File, crc32fast::Hasher);

impl Write for Summed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&written| self.1.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
