//! The lines above a table's rows, and what they say of its columns and units.

/// The most that are kept, nearest to the rows.
const MAX_LINES: usize = 20;
/// Names for the time column, the best first: a message's own stamp before the time of its recording.
const TIME_NAMES: [&str; 8] =
    ["fieldheaderstamp", "headerstamp", "timestamp", "timestampns", "timestampus", "stamp", "time", "t"];
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// Where a header puts the columns that are wanted.
#[derive(Clone, Copy)]
pub struct Columns<const N: usize> {
    pub(super) values: [usize; N],
    /// How many it names in all.
    pub(super) count: usize,
}

#[derive(Default)]
pub(super) struct Header {
    /// In lower case, the nearest last.
    lines: Vec<String>,
    /// The fields of the first row.
    pub fields: usize,
}

impl Header {
    pub(super) fn push(&mut self, line: &str) {
        self.lines.drain(..self.lines.len().saturating_sub(MAX_LINES));
        self.lines.push(line.to_lowercase());
    }

    pub(super) fn mentions(&self, text: &str) -> bool {
        self.lines.iter().any(|line| line.contains(text))
    }

    /// A line's names, without units in brackets and without punctuation.
    fn names(&self, line: &str) -> Vec<String> {
        let mut depth = 0;
        let outside = line.chars().filter(|c| {
            depth += i32::from(matches!(c, '[' | '(')) - i32::from(matches!(c, ']' | ')'));
            depth == 0 && !matches!(c, ']' | ')')
        });
        let bare: String = outside.collect();
        let cells = if bare.contains(SEPARATORS) { bare.split(&SEPARATORS[..]) } else { bare.split(&[' '][..]) };
        let names = cells.map(|cell| cell.chars().filter(char::is_ascii_alphanumeric).collect::<String>());
        let mut names: Vec<_> = names.filter(|name| !name.is_empty()).collect();
        // pandas and R write the row's number under an empty name.
        if names.len() + 1 == self.fields && line.trim_start_matches('"').starts_with(SEPARATORS) {
            names.insert(0, String::new());
        }
        names
    }

    /// The first, unless a line with a name for each field says otherwise. A sentence of that many words does not.
    pub(super) fn time_column(&self) -> usize {
        self.lines
            .iter()
            .rev()
            .find_map(|line| {
                let names = self.names(line);
                let is_terse = names.iter().all(|name| name.len() <= 2 || TIME_NAMES.contains(&name.as_str()));
                let is_header = names.len() == self.fields && (is_terse || line.contains(SEPARATORS));
                TIME_NAMES.iter().find_map(|time| names.iter().position(|name| name == time)).filter(|_| is_header)
            })
            .unwrap_or(0)
    }

    /// How many of the time's units make a second, if the header says, as in `timestamp [ns]`.
    pub(super) fn units_a_second(&self) -> Option<i128> {
        let words = self.lines.last()?.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        match words.skip_while(|word| !TIME_NAMES.contains(word)).nth(1)? {
            "ns" | "nsec" | "nanoseconds" => Some(1_000_000_000),
            "us" | "µs" | "usec" | "microseconds" => Some(1_000_000),
            "ms" | "msec" | "milliseconds" => Some(1000),
            "s" | "sec" | "seconds" => Some(1),
            _ => None,
        }
    }

    pub(super) fn columns<const N: usize>(&self, wanted: [&str; N]) -> Option<Columns<N>> {
        self.lines.iter().rev().find_map(|line| {
            let (names, mut values) = (self.names(line), [0; N]);
            for (column, aliases) in values.iter_mut().zip(wanted) {
                let is_alias =
                    |name: &String| aliases.split(' ').any(|alias| alias == name.trim_start_matches("field"));
                *column = names.iter().position(is_alias)?;
            }
            (!values.contains(&self.time_column())).then_some(Columns { values, count: names.len() })
        })
    }
}
