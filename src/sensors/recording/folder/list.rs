//! A folder's lists of images, read in time order and paired into frames.

use super::super::pairing::{Outcome, Pairing};
use super::super::source::Faults;
use crate::text::{Table, image_entries};
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

/// Entries read ahead: enough to find the frame period, and to tell which of two rows is the one out of order.
const LOOKAHEAD: usize = 9;
/// Seconds. Of the last two rows, the first is the wrong one if it is this much later than the second.
const FAR_AHEAD: f64 = 1.0;

/// Images with their times, in that order.
pub(super) type Names = Arc<[(Time, String)]>;

/// Where a list of images comes from.
#[derive(Clone)]
pub(super) enum Listing {
    /// A text file, and which `time path` pair of each row.
    File(PathBuf, usize),
    /// EuRoC's `data.csv`, whose rows name images in this folder.
    Within(PathBuf, PathBuf),
    /// The names in a folder, sorted.
    Names(Names),
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub time: Time,
    /// As the list gives it.
    pub path: String,
    line: u64,
}

impl Listing {
    /// An entry as a message names it: the list, the line and the image.
    pub(super) fn describe(&self, entry: &Entry) -> String {
        match self {
            Self::File(list, _) | Self::Within(list, _) => {
                format!("{} line {}: {}", list.display(), entry.line, entry.path)
            }
            Self::Names(_) => entry.path.clone(),
        }
    }
}

enum Rows {
    File(Box<Table>, usize),
    Names(Names, usize),
}

struct List {
    listing: Listing,
    rows: Rows,
    ahead: VecDeque<Entry>,
    latest: Option<Time>,
}

impl List {
    fn open(listing: &Listing) -> Result<Self> {
        let rows = match listing {
            Listing::File(path, pair) => Rows::File(Box::new(Table::open(path)?), *pair),
            Listing::Within(path, _) => Rows::File(Box::new(Table::open(path)?), 0),
            Listing::Names(names) => Rows::Names(names.clone(), 0),
        };
        Ok(Self { listing: listing.clone(), rows, ahead: VecDeque::new(), latest: None })
    }

    fn read(&mut self, faults: &mut Faults) -> Result<Option<Entry>> {
        match &mut self.rows {
            Rows::Names(names, next) => {
                *next += 1;
                Ok(names.get(*next - 1).map(|(time, path)| Entry { time: *time, path: path.clone(), line: 0 }))
            }
            Rows::File(table, pair) => {
                while table.advance()? {
                    let entry = image_entries(&table.lines.text).nth(*pair);
                    let place = |path: &str| match &self.listing {
                        Listing::Within(_, folder) => folder.join(path).to_string_lossy().into(),
                        _ => path.to_owned(),
                    };
                    match entry.and_then(|(stamp, path)| Some((table.time(stamp)?, place(path)))) {
                        Some((time, path)) => return Ok(Some(Entry { time, path, line: table.lines.number })),
                        None if !table.lines.whole => faults.report(format!("{}: cut short", table.lines.place())),
                        None => faults.report(format!("{}: not a row of `seconds path`", table.lines.place())),
                    }
                }
                Ok(None)
            }
        }
    }

    fn read_ahead(&mut self, faults: &mut Faults) -> Result<()> {
        while self.ahead.len() < LOOKAHEAD
            && let Some(entry) = self.read(faults)?
        {
            self.ahead.push_back(entry);
        }
        Ok(())
    }

    /// The next entry that is in order.
    fn next(&mut self, faults: &mut Faults) -> Result<Option<Entry>> {
        loop {
            self.read_ahead(faults)?;
            let Some(entry) = self.ahead.pop_front() else { return Ok(None) };
            let fits_before = |later: &&Entry| Some(later.time) > self.latest && later.time < entry.time;
            let is_far_ahead_of_last = self.ahead.len() == 1
                && self.ahead.iter().filter(fits_before).any(|last| entry.time.since(last.time) > FAR_AHEAD);
            let fault = match self.latest {
                Some(latest) if entry.time == latest => "repeats the time of the row before".into(),
                Some(latest) if entry.time < latest => {
                    format!("is at {} s: time runs backwards from {latest}", entry.time)
                }
                _ if self.ahead.iter().take(2).filter(fits_before).count() == 2 || is_far_ahead_of_last => {
                    format!("is at {} s: time runs backwards after it", entry.time)
                }
                _ => {
                    self.latest = Some(entry.time);
                    return Ok(Some(entry));
                }
            };
            faults.report(format!("{} {fault}", self.listing.describe(&entry)));
        }
    }
}

/// The images of one frame.
#[derive(Clone, Debug)]
pub(super) struct Pair {
    pub depth: Entry,
    pub colour: Option<Entry>,
}

impl Pair {
    pub(super) fn time(&self) -> Time {
        self.colour.as_ref().unwrap_or(&self.depth).time
    }
}

/// A folder's frames.
pub(super) struct Pairs {
    depth: List,
    colour: Option<List>,
    pub pairing: Pairing<Entry>,
    pub faults: Faults,
}

impl Pairs {
    pub(super) fn open(depth: &Listing, colour: Option<&Listing>, mut faults: Faults) -> Result<Self> {
        let (mut depths, mut colours) = (List::open(depth)?, colour.map(List::open).transpose()?);
        let mut times = |list: &mut List| -> Result<Vec<Time>> {
            list.read_ahead(&mut faults)?;
            Ok(list.ahead.iter().map(|entry| entry.time).collect())
        };
        let mut pairing = Pairing::new(&times(&mut depths)?, &colours.as_mut().map_or(Ok(Vec::new()), times)?);
        if matches!((depth, colour), (Listing::File(a, _), Some(Listing::File(b, _))) if a == b) {
            pairing.tolerance = f64::INFINITY;
        }
        Ok(Self { depth: depths, colour: colours, pairing, faults })
    }

    pub(super) fn next(&mut self) -> Result<Option<Pair>> {
        while let Some(depth) = self.depth.next(&mut self.faults)? {
            let Some(list) = &mut self.colour else { return Ok(Some(Pair { depth, colour: None })) };
            match self.pairing.seek(depth.time, || Ok(list.next(&mut self.faults)?.map(|entry| (entry.time, entry))))? {
                Outcome::Paired => return Ok(Some(Pair { depth, colour: self.pairing.nearest().cloned() })),
                Outcome::Alone => return Ok(Some(Pair { depth, colour: None })),
                Outcome::LeftOut => {}
            }
        }
        Ok(None)
    }
}
