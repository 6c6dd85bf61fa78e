//! Tables with a time in each row: finds the rows under their titles, and reads them.

use super::fields::{Stamp, is_padding};
use super::header::{Columns, Header};
use super::{Lines, image_entries, number, split};
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

/// Lines of titles and headers that may precede the rows, not counting comments.
const MAX_TITLES: usize = 20;
/// The most columns that are looked at. EuRoC's reference states have 17, a flattened ROS IMU message 41.
const MAX_COLUMNS: usize = 64;
const SECOND: i128 = 1_000_000_000;

/// A table, read a row at a time.
pub struct Table {
    pub lines: Lines,
    header: Header,
    time_column: usize,
    /// How many of that column's units make a second.
    per_second: i128,
    /// The current row has yet to be handed out.
    unread: bool,
}

impl Table {
    pub fn open(path: &Path) -> Result<Self> {
        if path.exists() && !path.is_file() {
            bail!("{} is not a plain file. A table is read more than once, so a pipe will not do", path.display());
        }
        let (mut table, mut probe) = (Self::at_first_row(path)?, Self::at_first_row(path)?);
        let mut stamps = Vec::new();
        while stamps.len() < 9 && probe.advance()? {
            let stamp = match table.time_column {
                0 => Stamp::leading(probe.row()).map(|(stamp, _)| stamp),
                column => split(probe.row()).nth(column).and_then(Stamp::parse),
            };
            stamps.extend(stamp.map(|stamp| stamp.billionths));
        }
        table.per_second = table.header.units_a_second().unwrap_or_else(|| evident_unit(&stamps));
        Ok(table)
    }

    fn at_first_row(path: &Path) -> Result<Self> {
        let (mut lines, mut header, mut titles, mut unread) = (Lines::open(path)?, Header::default(), 0, false);
        while !unread && lines.advance()? {
            let row = lines.text.trim_matches(is_padding);
            unread = !is_comment(row) && is_data(row);
            titles += usize::from(!unread && !is_comment(row));
            if unread {
                header.fields = split(row).count();
            } else if titles > MAX_TITLES {
                bail!("{}: no row so far has a time and plain numbers, such as -12.5", lines.place());
            } else if !row.is_empty() {
                header.push(&lines.text);
            }
        }
        Ok(Self { lines, time_column: header.time_column(), header, per_second: 1, unread })
    }

    /// Moves to the next row, past comments and empty rows. False at the end.
    pub fn advance(&mut self) -> Result<bool> {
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

    fn row(&self) -> &str {
        self.lines.text.trim_matches(is_padding)
    }

    pub fn time(&self, stamp: Stamp) -> Option<Time> {
        i64::try_from(stamp.billionths / self.per_second).ok().map(Time::from_nanos)
    }

    /// Where the columns are, if a header names them all. Each is given as its names, split by spaces, in lower case
    /// and without punctuation.
    pub fn named_columns<const N: usize>(&self, wanted: [&str; N]) -> Option<Columns<N>> {
        self.header.columns(wanted)
    }

    /// Whether a line above the rows mentions the text, such as a unit.
    pub fn header_mentions(&self, text: &str) -> bool {
        self.header.mentions(text)
    }

    /// The current row's time and numbers: those in the `named` columns, or else the `N` after the time.
    pub fn numbers<const N: usize>(&self, named: Option<Columns<N>>, layout: &str) -> Result<(Time, [f64; N])> {
        let fields: heapless::Vec<&str, MAX_COLUMNS> = split(&self.lines.text).take(MAX_COLUMNS).collect();
        let (place, row) = (|| self.lines.place(), self.row());
        let Columns { values: columns, count } = match named {
            Some(named) => named,
            None if self.time_column == 0 => Columns { values: std::array::from_fn(|i| i + 1), count: N + 1 },
            None => bail!("{}: the time is not the first column, and the header does not name `{layout}`", place()),
        };
        // A field too many or too few would shift the rest. Only a remark at the end may be missing, or have spaces.
        let fits = match fields.len().cmp(&count.min(MAX_COLUMNS)) {
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Less => ![",,", ";;", "\t\t", ", ,", "\"\""].iter().any(|gap| row.contains(gap)),
            std::cmp::Ordering::Greater => named.is_some() && number(fields[count - 1]).is_none(),
        };
        if !fits || columns.iter().chain([&self.time_column]).any(|&column| column >= fields.len()) {
            let hint = match fields.len() > count && row.contains(',') {
                true => ". If commas both separate columns and stand inside numbers, save it with semicolons",
                false => "",
            };
            let source = if named.is_some() { "its header".into() } else { format!("`{layout}`") };
            bail!("{}: {} columns, not the {count} of {source}{hint}", place(), fields.len());
        }
        let Some(time) = Stamp::parse(fields[self.time_column]).and_then(|stamp| self.time(stamp)) else {
            bail!("{}: `{}` is not a time", place(), fields[self.time_column]);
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
    /// What a spreadsheet writes in place of a number. The row is then a bad one, which must be named.
    const ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];
    let is_marked = row.starts_with(['#', '%', '`']) || row.starts_with("//");
    row.is_empty() || (is_marked && !ERRORS.iter().any(|error| row.starts_with(error)))
}

/// Whether a line is a row, good or bad, and not a title: it names an image, or is numbers in the main.
fn is_data(row: &str) -> bool {
    let is_number = |field: &&str| field.contains(|c: char| c.is_ascii_digit()) && number(field).is_some();
    let (numbers, leading) = (split(row).filter(is_number).count(), split(row).take_while(is_number).count());
    let is_path = |path: &str| path.contains(['/', '.']) && !path.contains(' ') && path.contains(char::is_alphabetic);
    let names_image = super::fields::path_end(row).is_some() || image_entries(row).any(|(_, path)| is_path(path));
    names_image || leading >= 3 || 2 * numbers > split(row).count().max(2)
}

/// The unit that the first stamps must be in: by their size if they count from 1970, or else by their steps.
fn evident_unit(stamps: &[i128]) -> i128 {
    let mut steps: Vec<i128> = stamps.windows(2).map(|pair| pair[1].saturating_sub(pair[0]) / SECOND).collect();
    steps.sort_unstable();
    let (size, step) = (stamps.get(stamps.len() / 2).map_or(0, |s| s / SECOND), steps.get(steps.len() / 2));
    let are_whole = stamps.iter().all(|stamp| stamp % SECOND == 0);
    // No sensor samples faster than 2 kHz or slower than 2 Hz, which tells each unit from the next.
    match (size, step.copied().filter(|_| are_whole).unwrap_or(0)) {
        (100_000_000_000_000_000.., _) => SECOND,
        (1_000_000_000_000_000..4_000_000_000_000_000, ..500_000) => 1_000_000,
        (1_000_000_000_000..4_000_000_000_000, ..500) => 1000,
        (_, 500_000..) => SECOND,
        (_, 500..) => 1_000_000,
        _ => 1,
    }
}
