//! A recording's images of one kind, in time order, and the pairing of colour with depth.

use super::super::source::{Faults, pairing_tolerance};
use crate::error::Result;
use crate::geometry::Time;
use crate::sensors::text::{Table, image_entries};
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

/// Entries read ahead: enough to find the frame period, and to tell which of two rows is the one out of order.
const LOOKAHEAD: usize = 9;

/// Where a list of images comes from.
#[derive(Clone)]
pub(super) enum Listing {
    /// A text file, and which `time path` pair of each row.
    File(PathBuf, usize),
    /// The names in a folder, sorted.
    Names(Arc<[(Time, String)]>),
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
            Self::File(list, _) => format!("{} line {}: {}", list.display(), entry.line, entry.path),
            Self::Names(_) => entry.path.clone(),
        }
    }
}

enum Rows {
    File(Box<Table>, usize),
    Names(Arc<[(Time, String)]>, usize),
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
                    match entry.and_then(|(stamp, path)| Some((table.time(stamp)?, path.to_owned()))) {
                        Some((time, path)) => return Ok(Some(Entry { time, path, line: table.lines.number })),
                        None if !table.lines.whole => faults.report(format!("{}: cut short", table.lines.place())),
                        None => faults.report(format!("{}: not a row of `seconds path`", table.lines.place())),
                    }
                }
                Ok(None)
            }
        }
    }

    /// The next entry that is in order.
    fn next(&mut self, faults: &mut Faults) -> Result<Option<Entry>> {
        loop {
            while self.ahead.len() < LOOKAHEAD
                && let Some(entry) = self.read(faults)?
            {
                self.ahead.push_back(entry);
            }
            let Some(entry) = self.ahead.pop_front() else { return Ok(None) };
            let fits_before = |later: &&Entry| Some(later.time) > self.latest && later.time < entry.time;
            let fault = match self.latest {
                Some(latest) if entry.time == latest => "repeats the time of the row before".into(),
                Some(latest) if entry.time < latest => {
                    format!("is at {} s: time runs backwards from {latest}", entry.time)
                }
                _ if self.ahead.iter().take(2).filter(fits_before).count() == 2 => {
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

    /// The median time between the entries ahead.
    fn period(&self) -> f64 {
        let mut steps: Vec<f64> =
            self.ahead.iter().zip(self.ahead.iter().skip(1)).map(|(a, b)| b.time.since(a.time)).collect();
        steps.sort_by(f64::total_cmp);
        steps.get(steps.len() / 2).copied().unwrap_or(0.0)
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

/// Gives each depth image the nearest colour image, unless that is too far off or taken.
pub(super) struct Pairs {
    depth: List,
    colour: Option<List>,
    /// The colour image nearest to the last depth image, and the one after it.
    candidates: [Option<Entry>; 2],
    taken: bool,
    pub tolerance: f64,
    /// Depth images that were left without colour.
    pub unpaired: u64,
    pub faults: Faults,
}

impl Pairs {
    pub(super) fn open(depth: &Listing, colour: Option<&Listing>, mut faults: Faults) -> Result<Self> {
        let (mut colour, mut candidates, mut tolerance) = (colour.map(List::open).transpose()?, [None, None], 0.0);
        if let Some(list) = &mut colour {
            candidates = [list.next(&mut faults)?, list.next(&mut faults)?];
            tolerance = pairing_tolerance(list.period());
        }
        let listed_together = matches!((depth, colour.as_ref().map(|list| &list.listing)),
            (Listing::File(a, _), Some(Listing::File(b, _))) if a == b);
        if listed_together {
            tolerance = f64::INFINITY;
        }
        Ok(Self { depth: List::open(depth)?, colour, candidates, taken: false, tolerance, unpaired: 0, faults })
    }

    pub(super) fn has_colour_entries(&self) -> bool {
        self.candidates[0].is_some()
    }

    pub(super) fn next(&mut self) -> Result<Option<Pair>> {
        while let Some(depth) = self.depth.next(&mut self.faults)? {
            let Some(list) = &mut self.colour else { return Ok(Some(Pair { depth, colour: None })) };
            let gap = |entry: &Option<Entry>| entry.as_ref().map_or(f64::INFINITY, |e| e.time.since(depth.time).abs());
            while gap(&self.candidates[1]) < gap(&self.candidates[0]) {
                self.candidates = [self.candidates[1].take(), list.next(&mut self.faults)?];
                self.taken = false;
            }
            if !self.taken && self.candidates[0].is_some() && gap(&self.candidates[0]) <= self.tolerance {
                self.taken = true;
                return Ok(Some(Pair { depth, colour: self.candidates[0].clone() }));
            }
            self.unpaired += 1;
        }
        Ok(None)
    }
}
