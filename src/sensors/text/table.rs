//! Tables whose rows start with a time: finds the rows, the header above them and the time's unit.

use super::fields::{Stamp, is_padding};
use super::{Lines, number, split};
use crate::error::{Result, bail};
use crate::geometry::Time;
use std::path::Path;

/// Lines of titles and headers that may precede the rows, not counting comments.
const MAX_TITLES: usize = 20;
/// The most columns of numbers in a row. EuRoC's reference states have 17, a flattened ROS IMU message 41.
const MAX_COLUMNS: usize = 64;
const SECOND: i128 = 1_000_000_000;

/// A table, read a row at a time.
pub(crate) struct Table {
    pub lines: Lines,
    /// The lines above the first row, in lower case, the nearest last.
    headers: Vec<String>,
    /// How many of the time column's units make a second.
    per_second: i128,
    /// The current row has yet to be handed out.
    unread: bool,
}

impl Table {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (mut table, mut probe) = (Self::at_first_row(path)?, Self::at_first_row(path)?);
        let mut stamps = Vec::new();
        while stamps.len() < 9 && probe.advance()? {
            stamps.extend(Stamp::leading(probe.row()).map(|(stamp, _)| stamp.billionths));
        }
        table.per_second = table.named_unit().unwrap_or_else(|| evident_unit(&stamps));
        Ok(table)
    }

    fn at_first_row(path: &Path) -> Result<Self> {
        let mut table = Self { lines: Lines::open(path)?, headers: Vec::new(), per_second: 1, unread: false };
        let mut titles = 0;
        while table.lines.advance()? {
            let row = table.row();
            let words = split(row).filter(|field| number(field).is_none()).count();
            let is_title = !row.contains(['/', '\\', '.']) && 2 * words >= split(row).count();
            if Stamp::leading(row).is_some() && !is_title {
                table.unread = true;
                break;
            }
            titles += usize::from(!is_comment(row));
            if titles > MAX_TITLES {
                bail!("{}: no row so far starts with a time in seconds, such as 12.5", table.lines.place());
            }
            if !row.is_empty() {
                let header = row.to_lowercase();
                table.headers.drain(..table.headers.len().saturating_sub(MAX_TITLES));
                table.headers.push(header);
            }
        }
        Ok(table)
    }

    /// Moves to the next row, past comments and empty rows. False at the end.
    pub(crate) fn advance(&mut self) -> Result<bool> {
        if std::mem::take(&mut self.unread) {
            return Ok(true);
        }
        while self.lines.advance()? {
            if !is_comment(self.row()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) fn row(&self) -> &str {
        self.lines.text.trim_matches(is_padding)
    }

    pub(crate) fn time(&self, stamp: Stamp) -> Option<Time> {
        i64::try_from(stamp.billionths / self.per_second).ok().map(Time::from_nanos)
    }

    /// The unit that the header gives the first column, as in `timestamp [ns]`.
    fn named_unit(&self) -> Option<i128> {
        let header = self.headers.last()?.trim_start_matches(['#', '%', ' ', '"']);
        let mut words = header.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        words.next().filter(|&name| matches!(name, "t" | "time" | "timestamp" | "stamp"))?;
        match words.next()? {
            "ns" | "nsec" | "nanoseconds" => Some(SECOND),
            "us" | "µs" | "usec" | "microseconds" => Some(1_000_000),
            "ms" | "msec" | "milliseconds" => Some(1000),
            "s" | "sec" | "seconds" => Some(1),
            _ => None,
        }
    }

    /// Where the columns are, if a header names them all. Each column is given as its names, split by spaces, in
    /// lower case and without punctuation.
    pub(crate) fn named_columns<const N: usize>(&self, wanted: [&str; N]) -> Option<[usize; N]> {
        self.headers.iter().rev().find_map(|header| {
            let names = column_names(header);
            let mut columns = [0; N];
            for (column, aliases) in columns.iter_mut().zip(wanted) {
                *column = names.iter().position(|name| aliases.split(' ').any(|alias| alias == name))?;
            }
            (!columns.contains(&0)).then_some(columns)
        })
    }

    /// Whether a header mentions the text, such as a unit.
    pub(crate) fn header_mentions(&self, text: &str) -> bool {
        self.headers.iter().any(|header| header.contains(text))
    }

    /// The current row's time and numbers: those in the `named` columns, or else all, which must be `N`.
    pub(crate) fn numbers<const N: usize>(&self, named: Option<[usize; N]>, layout: &str) -> Result<(Time, [f64; N])> {
        let fields: heapless::Vec<&str, MAX_COLUMNS> = split(&self.lines.text).take(MAX_COLUMNS).collect();
        let place = || self.lines.place();
        let columns = named.unwrap_or(std::array::from_fn(|i| i + 1));
        let needed = columns.iter().max().map_or(1, |last| last + 1);
        if fields.len() < needed || (named.is_none() && fields.len() > needed) {
            let hint = match fields.len() > needed && self.row().contains(',') {
                true => ". If commas both separate columns and stand inside numbers, save it with semicolons",
                false => "",
            };
            bail!("{}: {} columns, not the {needed} of `{layout}`{hint}", place(), fields.len());
        }
        let Some(time) = Stamp::parse(fields[0]).and_then(|stamp| self.time(stamp)) else {
            bail!("{}: `{}` is not a time", place(), fields[0]);
        };
        let mut values = [0.0; N];
        for (value, column) in values.iter_mut().zip(columns) {
            let Some(parsed) = number(fields[column]) else {
                bail!("{}: `{}` is not a number", place(), fields[column]);
            };
            *value = parsed;
        }
        Ok((time, values))
    }
}

fn is_comment(row: &str) -> bool {
    row.is_empty() || row.starts_with(['#', '%']) || row.starts_with("//")
}

/// A header's names, without units in brackets and without punctuation.
fn column_names(header: &str) -> Vec<String> {
    let mut depth = 0;
    let outside = header.chars().filter(|c| {
        depth += i32::from(matches!(c, '[' | '(')) - i32::from(matches!(c, ']' | ')'));
        depth == 0 && !matches!(c, ']' | ')')
    });
    let bare: String = outside.collect();
    let marks = [',', ';', '\t', '|'];
    let cells = if bare.contains(marks) { bare.split(&marks[..]) } else { bare.split(&[' '][..]) };
    let names = cells.map(|cell| cell.chars().filter(char::is_ascii_alphanumeric).collect::<String>());
    names.filter(|name| !name.is_empty()).collect()
}

/// The unit that the first stamps must be in: by their size if they count from 1970, or else by their steps.
fn evident_unit(stamps: &[i128]) -> i128 {
    let mut steps: Vec<i128> = stamps.windows(2).map(|pair| pair[1].saturating_sub(pair[0]) / SECOND).collect();
    steps.sort_unstable();
    let (size, step) = (stamps.get(stamps.len() / 2).map_or(0, |s| s / SECOND), steps.get(steps.len() / 2));
    match (size, step.copied().unwrap_or(0)) {
        // No sensor samples faster than 2 kHz or slower than 2 Hz, which tells nanoseconds from microseconds.
        (100_000_000_000_000_000.., _) => SECOND,
        (1_000_000_000_000_000..4_000_000_000_000_000, ..500_000) => 1_000_000,
        (1_000_000_000_000..4_000_000_000_000, ..500) => 1000,
        (_, 500_000..) => SECOND,
        (_, 500..) => 1_000_000,
        _ => 1,
    }
}
