//! Plain text from a microcontroller: one sample a line, its numbers parted by commas, semicolons or blanks.

use super::framing::Front;
use super::reading::{Reading, Stamp};
use crate::GRAVITY;
use serde::Deserialize;

const LONGEST_LINE: usize = 400;
const MOST_COLUMNS: usize = 32;
const AXES: [&str; 6] = ["gx", "gy", "gz", "ax", "ay", "az"];

/// Where the quantities stand in a line, and their units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Layout {
    /// By default gx gy gz ax ay az, after a time if there are seven numbers.
    columns: Option<Columns>,
    gyro_unit: GyroUnit,
    accel_unit: AccelUnit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
enum GyroUnit {
    #[default]
    #[serde(rename = "rad/s")]
    Radians,
    #[serde(rename = "deg/s")]
    Degrees,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
enum AccelUnit {
    #[default]
    #[serde(rename = "m/s2", alias = "m/s²", alias = "m/s^2")]
    Metres,
    #[serde(rename = "g")]
    Gravities,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Columns {
    count: usize,
    time: Option<usize>,
    axes: [usize; 6],
}

impl TryFrom<String> for Columns {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let names: Vec<_> = words(&text).collect();
        let place = |name: &str| names.iter().position(|&other| other == name);
        let complete = AXES.iter().all(|axis| place(axis).is_some()) && names.len() <= MOST_COLUMNS;
        let sound =
            |(i, &name): (usize, &&str)| name == "_" || place(name) == Some(i) && (name == "t" || AXES.contains(&name));
        if !complete || !names.iter().enumerate().all(sound) {
            return Err("name each of gx gy gz ax ay az once, with t for a time and _ for a column to skip".into());
        }
        Ok(Self { count: names.len(), time: place("t"), axes: AXES.map(|axis| place(axis).unwrap_or(0)) })
    }
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split([',', ';', ' ', '\t', '\r', '\n']).filter(|word| !word.is_empty())
}

/// Text has no checksum, so every line is a frame. Part of a damaged line is never taken for a whole one.
pub(super) fn judge(bytes: &[u8]) -> Front {
    match bytes.iter().position(|&byte| byte == b'\n' || byte == b'\r') {
        Some(end) => Front::Frame(end + 1),
        None if bytes.len() > LONGEST_LINE => Front::Noise(bytes.len()),
        None => Front::Incomplete,
    }
}

pub(super) struct Parser {
    layout: Layout,
    lines: u64,
    last_count: usize,
}

impl Parser {
    pub fn new(layout: Layout) -> Self {
        Self { layout, lines: 0, last_count: 0 }
    }

    pub fn read(&mut self, line: &[u8]) -> Option<Reading> {
        if line.len() == 1 {
            return None;
        }
        self.lines += 1;
        let mut numbers = heapless::Vec::<f64, MOST_COLUMNS>::new();
        for word in words(str::from_utf8(line).ok()?) {
            numbers.push(word.parse().ok()?).ok()?;
        }
        // A line that was joined halfway, or that lost a separator, has another count than its neighbour.
        if std::mem::replace(&mut self.last_count, numbers.len()) != numbers.len() {
            return None;
        }
        let columns = self.layout.columns.unwrap_or(match numbers.len() {
            6 => Columns { count: 6, time: None, axes: [0, 1, 2, 3, 4, 5] },
            _ => Columns { count: 7, time: Some(0), axes: [1, 2, 3, 4, 5, 6] },
        });
        if numbers.len() != columns.count {
            return None;
        }
        let [gx, gy, gz, ax, ay, az] = columns.axes.map(|i| numbers[i]);
        let gyro_scale = if self.layout.gyro_unit == GyroUnit::Degrees { 1f64.to_radians() } else { 1.0 };
        let accel_scale = if self.layout.accel_unit == AccelUnit::Gravities { GRAVITY } else { 1.0 };
        Some(Reading {
            stamp: Stamp::Ticks(columns.time.map_or(self.lines as f64, |i| numbers[i])),
            gyro: [gx, gy, gz].map(|x| x * gyro_scale),
            accel: [ax, ay, az].map(|x| x * accel_scale),
        })
    }
}
