//! An immutable file of sorted entries: a B-tree that is written front to back, with its root in the last page.
//!
//! Every page has a checksum, which a salt ties to what the file should be about. Pages are read with `pread`, since
//! a mapping would count as resident, and would turn a failing disk into a signal.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError};

/// The two halves of a key, and a value. In a page above the leaves, a child's first key and its page's number.
pub(super) type Entry = [u32; 3];

const PAGE_WORDS: usize = 1024;
const PAGE_BYTES: u64 = 4 * PAGE_WORDS as u64;
const PAGE_ENTRIES: usize = 340;
/// The words after the entries: their count, the page's height above the leaves, the entries in all leaves up to
/// here, and the checksum.
const COUNT: usize = 3 * PAGE_ENTRIES;
const HEIGHT: usize = COUNT + 1;
const TOTAL: usize = COUNT + 2;
const CHECKSUM: usize = COUNT + 3;
/// Keys are asked for in rising order, so the way from the root and two leaves are all that is used again.
const CACHED_PAGES: usize = 6;
/// A long file is synced after so many pages. Left to the kernel, it would go in bursts that hold up the log's syncs.
const SYNCED_PAGES: u32 = 1024;

pub(super) fn entry(key: u64, value: u32) -> Entry {
    [(key >> 32) as u32, key as u32, value]
}

pub(super) fn key(entry: &Entry) -> u64 {
    u64::from(entry[0]) << 32 | u64::from(entry[1])
}

/// Adds the entries that have these keys to `found`, but stops once that is longer than `most`. Returns whether
/// the end of `sorted` was reached, so that more may follow.
pub(super) fn collect(sorted: &[Entry], keys: &RangeInclusive<u64>, most: usize, found: &mut Vec<Entry>) -> bool {
    let rest = &sorted[sorted.partition_point(|entry| key(entry) < *keys.start())..];
    let allowed = &rest[..rest.len().min((most + 1).saturating_sub(found.len()))];
    let count = allowed.partition_point(|entry| key(entry) <= *keys.end());
    found.extend_from_slice(&rest[..count]);
    count == rest.len() && found.len() <= most
}

struct Page(Box<[u32; PAGE_WORDS]>);

impl Page {
    fn new() -> Self {
        Self(Box::new([0; PAGE_WORDS]))
    }

    fn entries(&self) -> &[Entry] {
        &self.0.as_chunks().0[..PAGE_ENTRIES.min(self.0[COUNT] as usize)]
    }

    fn checksum(&self, salt: u64, number: u32) -> u32 {
        let mut sum = crc32fast::Hasher::new_with_initial(number);
        sum.update(&salt.to_le_bytes());
        sum.update(bytemuck::cast_slice(&self.0[..CHECKSUM]));
        sum.finalize()
    }
}

pub(super) struct Run {
    /// The numbers of the keyframes that it is about.
    pub ids: Range<u32>,
    pub salt: u64,
    pub entries: u64,
    file: File,
    pages: u32,
    /// With their numbers; the last used first.
    cache: Mutex<Vec<(u32, Page)>>,
}

impl Run {
    /// Checks the root alone. Damage elsewhere shows when it is read.
    pub(super) fn open(file: File, ids: Range<u32>, salt: u64) -> io::Result<Self> {
        let pages = u32::try_from(file.metadata()?.len() / PAGE_BYTES).map_err(|_| damaged())?;
        let (mut run, mut root) = (Self { ids, salt, entries: 0, file, pages, cache: Mutex::default() }, Page::new());
        run.read(pages.checked_sub(1).ok_or_else(damaged)?, &mut root)?;
        run.entries = root.0[TOTAL].into();
        // A file that was cut short ends in a sound page too, but not at the height of its root.
        if shape(run.entries) == (pages.into(), root.0[HEIGHT]) { Ok(run) } else { Err(damaged()) }
    }

    /// The size of the file for so many entries.
    pub(super) fn bytes_for(entries: u64) -> u64 {
        shape(entries).0 * PAGE_BYTES
    }

    pub(super) fn bytes(&self) -> u64 {
        Self::bytes_for(self.entries)
    }

    /// As [`collect`].
    pub(super) fn collect(&self, keys: &RangeInclusive<u64>, most: usize, found: &mut Vec<Entry>) -> io::Result<()> {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let mut number = self.pages - 1;
        while let page = self.cached(number, &mut cache)?
            && page.0[HEIGHT] > 0
        {
            let before = page.entries().partition_point(|child| key(child) < *keys.start()).saturating_sub(1);
            number = page.entries().get(before).map(|child| child[2]).filter(|n| *n < number).ok_or_else(damaged)?;
        }
        for number in number..self.pages {
            let page = self.cached(number, &mut cache)?;
            if page.0[HEIGHT] == 0 && !collect(page.entries(), keys, most, found) {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        Reader { run: self, page: Page::new(), next_page: 0, next_entry: 0 }
    }

    fn cached<'a>(&self, number: u32, cache: &'a mut Vec<(u32, Page)>) -> io::Result<&'a Page> {
        match cache.iter().position(|(held, _)| *held == number) {
            Some(place) => cache[..=place].rotate_right(1),
            None => {
                let oldest = if cache.len() == CACHED_PAGES { cache.pop() } else { None };
                let mut page = oldest.map_or_else(Page::new, |(_, page)| page);
                self.read(number, &mut page)?;
                cache.insert(0, (number, page));
            }
        }
        Ok(&cache[0].1)
    }

    fn read(&self, number: u32, page: &mut Page) -> io::Result<()> {
        self.file.read_exact_at(bytemuck::cast_slice_mut(&mut page.0[..]), u64::from(number) * PAGE_BYTES)?;
        if page.0[CHECKSUM] == page.checksum(self.salt, number) { Ok(()) } else { Err(damaged()) }
    }
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a page is damaged")
}

/// The pages that so many entries take, and the height of their root, which is never a leaf.
fn shape(entries: u64) -> (u64, u32) {
    let mut level = entries.div_ceil(PAGE_ENTRIES as u64).max(1);
    let (mut pages, mut height) = (level, 0);
    while level > 1 || height == 0 {
        level = level.div_ceil(PAGE_ENTRIES as u64);
        (pages, height) = (pages + level, height + 1);
    }
    (pages, height)
}

/// Goes through all of a run's entries in order.
pub(super) struct Reader<'a> {
    run: &'a Run,
    page: Page,
    next_page: u32,
    next_entry: usize,
}

impl Reader<'_> {
    pub(super) fn next(&mut self) -> io::Result<Option<Entry>> {
        while self.page.0[HEIGHT] > 0 || self.next_entry == self.page.entries().len() {
            if self.next_page == self.run.pages {
                return Ok(None);
            }
            self.run.read(self.next_page, &mut self.page)?;
            (self.next_page, self.next_entry) = (self.next_page + 1, 0);
        }
        self.next_entry += 1;
        Ok(Some(self.page.entries()[self.next_entry - 1]))
    }
}

/// Takes entries in the order of their keys. There may be no more than a `u32` counts.
pub(super) struct Writer<'a> {
    file: BufWriter<&'a File>,
    salt: u64,
    is_durable: bool,
    /// The page being filled at each height.
    open: Vec<Page>,
    pages: u32,
    entries: u32,
}

impl<'a> Writer<'a> {
    pub(super) fn new(file: &'a File, salt: u64, is_durable: bool) -> Self {
        let file = BufWriter::with_capacity(128 << 10, file);
        Self { file, salt, is_durable, open: vec![Page::new(), Page::new()], pages: 0, entries: 0 }
    }

    pub(super) fn push(&mut self, entry: Entry) -> io::Result<()> {
        self.push_at(0, entry)?;
        self.entries += 1;
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        let mut height = 0;
        while height + 1 < self.open.len() {
            self.close(height)?;
            height += 1;
        }
        self.write(height)?;
        self.file.flush()
    }

    fn push_at(&mut self, height: usize, entry: Entry) -> io::Result<()> {
        if height == self.open.len() {
            self.open.push(Page::new());
        } else if self.open[height].entries().len() == PAGE_ENTRIES {
            self.close(height)?;
        }
        let page = &mut self.open[height].0;
        let count = page[COUNT] as usize;
        page.as_chunks_mut().0[count] = entry;
        page[COUNT] += 1;
        Ok(())
    }

    /// Writes the open page of this height, and names it in the one above.
    fn close(&mut self, height: usize) -> io::Result<()> {
        let (first, number) = (self.open[height].entries().first().map_or(0, key), self.pages);
        self.write(height)?;
        self.push_at(height + 1, entry(first, number))
    }

    fn write(&mut self, height: usize) -> io::Result<()> {
        let page = &mut self.open[height];
        (page.0[HEIGHT], page.0[TOTAL]) = (height as u32, self.entries);
        page.0[CHECKSUM] = page.checksum(self.salt, self.pages);
        self.file.write_all(bytemuck::cast_slice(&page.0[..]))?;
        page.0.fill(0);
        self.pages += 1;
        if self.is_durable && self.pages.is_multiple_of(SYNCED_PAGES) {
            self.file.get_ref().sync_data()?;
        }
        Ok(())
    }
}
