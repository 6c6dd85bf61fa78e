//! Turns the TOML parser's complaints into advice.

use super::DEFAULT_TEXT;

/// Names at least this alike, by Jaro-Winkler, are taken for a slip of the keyboard.
const ALIKE: f64 = 0.75;

/// The line, the fault and, where one can be guessed, what was meant.
pub(super) fn explain(error: &toml::de::Error, text: &str) -> String {
    let message = error.message().trim_end();
    let before = error.span().and_then(|span| text.get(..span.start));
    let place = before.map_or(String::new(), |before| format!(" line {}", before.matches('\n').count() + 1));
    let mut names = message.split('`').skip(1).step_by(2);
    let advice = match names.next() {
        Some(given) if message.starts_with("unknown ") => {
            let likeness = |name: &str| strsim::jaro_winkler(&given.to_lowercase(), name);
            let nearest =
                names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|name| likeness(name) >= ALIKE);
            let home = tables_with(given).filter(|_| message.starts_with("unknown field"));
            home.or(nearest.map(|name| format!(". Did you mean `{name}`?")))
        }
        _ if message.starts_with("invalid type: string")
            && ["expected f", "expected u", "expected a bool"].iter().any(|kind| message.contains(kind)) =>
        {
            Some(". Numbers, true and false go without quotes".into())
        }
        _ => before
            .and_then(|before| text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next())
            .filter(|line| line.contains(['“', '”', '‘', '’']))
            .map(|_| ". Use straight quotes".into()),
    };
    format!("{place}: {}{}", message.replacen("unknown field", "unknown key", 1), advice.unwrap_or_default())
}

/// Says where a known key belongs.
fn tables_with(key: &str) -> Option<String> {
    let (mut table, mut homes) = ("the top of the file, before any [table]", Vec::new());
    for line in DEFAULT_TEXT.lines() {
        if line.starts_with('[') {
            table = line;
        } else if line.strip_prefix('#').and_then(|line| line.split_once(" = ")).is_some_and(|(name, _)| name == key) {
            homes.push(table);
        }
    }
    (!homes.is_empty()).then(|| format!(". `{key}` belongs under {}", homes.join(" or ")))
}
