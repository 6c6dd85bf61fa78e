//! A YAML, JSON or OpenCV XML file, flattened to the values under each path of keys, such as `cam0.intrinsics`.

use crate::text;
use std::collections::BTreeMap;
use voxroam_core::error::{Context, Result, bail};
use yaml_rust2::parser::{Event, Parser};

/// Calibration files nest four deep, under keys of a few dozen bytes.
const MAX_DEPTH: usize = 16;
const MAX_KEY: usize = 256;

enum Level {
    List,
    /// With the key whose value is being read.
    Map(Option<String>),
}

pub(super) struct Document(BTreeMap<String, Vec<String>>);

/// OpenCV also takes `Key.name:2`, as ORB-SLAM's own files have it. YAML needs a space after the colon.
fn spaced(line: &str) -> String {
    let is_key =
        |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_'));
    match line.split_once(':') {
        Some((key, value)) if is_key(key.trim_start()) => format!("{key}: {value}"),
        _ => line.into(),
    }
}

impl Document {
    /// Reads the first document. Keys and values become lower case, and nested lists one list.
    pub(super) fn parse(text: &str) -> Result<Self> {
        if text.contains("<opencv_storage>") {
            return Ok(Self::of_xml(text));
        }
        // OpenCV's `%YAML:1.0` is not YAML, and neither are tabs as indentation.
        let lines = text.lines().map(|line| if line.starts_with(['%', '`']) { "".into() } else { spaced(line) });
        let text = lines.collect::<Vec<_>>().join("\n").replace('\t', "  ").replace('\u{a0}', " ");
        let (mut parser, mut levels, mut values) = (Parser::new_from_str(&text), Vec::new(), BTreeMap::new());
        loop {
            match parser.next_token().context(|| "not valid YAML or JSON")?.0 {
                Event::StreamEnd | Event::DocumentEnd => return Ok(Self(values)),
                Event::MappingStart(..) => levels.push(Level::Map(None)),
                Event::SequenceStart(..) => levels.push(Level::List),
                Event::Scalar(key, ..) if matches!(levels.last(), Some(Level::Map(None))) => {
                    levels.pop();
                    levels.push(Level::Map(Some(key.to_lowercase().chars().take(MAX_KEY).collect())));
                }
                event @ (Event::Scalar(..) | Event::Alias(_) | Event::MappingEnd | Event::SequenceEnd) => {
                    let keys = levels.iter().filter_map(|level| match level {
                        Level::Map(key) => key.as_deref(),
                        Level::List => None,
                    });
                    let path = keys.collect::<Vec<_>>().join(".");
                    match event {
                        Event::Scalar(value, ..) => {
                            values.entry(path).or_insert_with(Vec::new).push(value.to_lowercase())
                        }
                        Event::Alias(_) => values.entry(path).or_insert_with(Vec::new).push("*alias".into()),
                        _ => drop(levels.pop()),
                    }
                    if let Some(Level::Map(key)) = levels.last_mut() {
                        *key = None;
                    }
                }
                _ => {}
            }
            if levels.len() > MAX_DEPTH {
                bail!("nested over the limit of {MAX_DEPTH} deep");
            }
        }
    }

    /// OpenCV's XML has only nested elements, with words in the innermost.
    fn of_xml(text: &str) -> Self {
        let (mut path, mut values) = (Vec::new(), BTreeMap::<String, Vec<String>>::new());
        for (tag, words) in text.split('<').filter_map(|element| element.split_once('>')) {
            match tag.split_whitespace().next().unwrap_or_default() {
                name if name.starts_with(['?', '!']) || name == "opencv_storage" || tag.ends_with('/') => {}
                name if name.starts_with('/') => drop(path.pop()),
                name if path.len() < MAX_DEPTH => {
                    path.push(name.to_lowercase().chars().take(MAX_KEY).collect::<String>())
                }
                _ => break,
            }
            let words = words.split_whitespace().map(|word| word.trim_matches('"').to_lowercase());
            if words.clone().next().is_some() {
                values.entry(path.join(".")).or_default().extend(words);
            }
        }
        Self(values)
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }

    pub(super) fn word(&self, path: &str) -> Option<&str> {
        Some(self.0.get(path)?.first()?)
    }

    /// The numbers under a path, or under its `data`, where ROS and OpenCV keep a matrix. Empty if there is neither.
    pub(super) fn list(&self, path: &str) -> Result<Vec<f64>> {
        let values = self.0.get(path).or_else(|| self.0.get(&format!("{path}.data")));
        let parse = |value: &String| match text::number(value) {
            Some(number) if number.is_finite() => Ok(number),
            _ => bail!("`{path}` holds `{value}`, which is not a number"),
        };
        values.into_iter().flatten().map(parse).collect()
    }

    pub(super) fn numbers<const N: usize>(&self, path: &str) -> Result<Option<[f64; N]>> {
        match self.list(path)?[..] {
            [] => Ok(None),
            ref list => match list.try_into() {
                Ok(numbers) => Ok(Some(numbers)),
                Err(_) => bail!("`{path}` holds {} numbers, not {N}. Decimals take a point here", list.len()),
            },
        }
    }
}
