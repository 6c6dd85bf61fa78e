//! Splits a row into fields, and reads numbers, exact timestamps and image paths from them.

use std::borrow::Cow;

fn is_quote(c: char) -> bool {
    matches!(c, '"' | '\'' | '“' | '”')
}

/// Whatever can stand between fields, except the comma, which may be a decimal mark.
fn is_gap(c: char) -> bool {
    c.is_whitespace() || is_quote(c) || matches!(c, ';' | '|' | '\u{200b}')
}

pub(super) fn is_padding(c: char) -> bool {
    c == ',' || is_gap(c)
}

/// The fields of a row of numbers, up to any `#`.
///
/// Commas are decimal marks where each stands alone between digits in a field that something else sets apart, as in
/// `1,5;2,5` and `"1,5","2,5"`. Otherwise they separate.
pub fn split(row: &str) -> impl Iterator<Item = &str> {
    let row = row.split('#').next().unwrap_or_default().trim_matches(is_padding);
    let words = || row.split(is_gap).map(|word| word.trim_matches(',')).filter(|word| !word.is_empty());
    let decimal = words().nth(1).is_some() && words().all(|word| word.matches([',', '.']).nth(1).is_none());
    words().flat_map(move |word| word.split(move |c| c == ',' && !decimal)).filter(|field| !field.is_empty())
}

fn plain(field: &str) -> Cow<'_, str> {
    match field.contains([',', '−']) {
        true => field.replace(',', ".").replace('−', "-").into(),
        false => field.into(),
    }
}

/// A number with a decimal point or comma. NaN and infinity count.
pub fn number(field: &str) -> Option<f64> {
    plain(field).parse().ok()
}

/// A timestamp as written, exact to nine decimals, in a unit that the table has yet to settle.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub billionths: i128,
}

impl Stamp {
    pub fn parse(field: &str) -> Option<Self> {
        let field = plain(field);
        let (mantissa, exponent) = match field.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, i32::from(exponent.parse::<i8>().ok()?)),
            None => (&*field, 0),
        };
        let digits = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let digits = || whole.bytes().chain(fraction.bytes());
        if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
            return None;
        }
        // One digit beyond the nanosecond is kept, to round by.
        let kept = (whole.len() as i32 + exponent + 10).max(0) as usize;
        let tenths = (digits().chain(std::iter::repeat(b'0')).take(kept))
            .try_fold(0i128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))?;
        let size = tenths.checked_add(5)? / 10;
        Some(Self { billionths: if mantissa.starts_with('-') { -size } else { size } })
    }

    /// The timestamp that a row starts with, and the rest of the row.
    pub(super) fn leading(row: &str) -> Option<(Self, &str)> {
        let row = row.trim_start_matches(is_padding);
        let end_from = |start: usize| row[start..].find(is_padding).map_or(row.len(), |length| start + length);
        let mut end = end_from(0);
        if row[end..].starts_with(',') {
            // "12,5 a.png" has a decimal comma, where "12,5.png" and "12,5,7" have none.
            let longer = end_from(end + 1);
            if row[longer..].starts_with(is_gap) && Self::parse(&row[..longer]).is_some() {
                end = longer;
            }
        }
        Some((Self::parse(&row[..end])?, &row[end..]))
    }
}

/// Where the first image path in the text ends. It may hold spaces and commas, so only its extension tells.
pub(super) fn path_end(text: &str) -> Option<usize> {
    text.match_indices('.').find_map(|(dot, _)| {
        let extension = text[dot + 1..].split(|c| is_padding(c) || c == '.').next()?;
        let end = dot + 1 + extension.len();
        let known = ["png", "jpg", "jpeg"].iter().any(|known| extension.eq_ignore_ascii_case(known));
        (known && !text[end..].starts_with('.')).then_some(end)
    })
}

/// The `timestamp path` pairs of a row, or its `path timestamp`.
pub fn image_entries(mut row: &str) -> impl Iterator<Item = (Stamp, &str)> {
    std::iter::from_fn(move || {
        let Some((stamp, rest)) = Stamp::leading(row) else {
            let (path, rest) = row.split_at(path_end(row)?);
            row = "";
            return Some((Stamp::parse(rest.trim_matches(is_padding))?, path.trim_start_matches(is_padding)));
        };
        let rest = rest.trim_start_matches(is_padding);
        let (path, after) = rest.split_at(path_end(rest).unwrap_or(rest.trim_end_matches(is_padding).len()));
        row = after;
        (!path.is_empty()).then_some((stamp, path))
    })
}
