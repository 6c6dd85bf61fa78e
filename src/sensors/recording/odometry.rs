//! Streams a table of wheel odometry. Odd values pass through for the mapper to judge; only unreadable rows are left out.

use super::poses::{LAYOUT, NAMES};
use super::source::{Faults, MAX_BATCH, rough_offset};
use crate::text::{Columns, Table};
use std::collections::VecDeque;
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{OdometrySample, Time};

const PLANAR_LAYOUT: &str = "t x y heading";
const PLANAR_NAMES: [&str; 3] = [NAMES[0], NAMES[1], "heading yaw theta th"];
/// As `rostopic echo -p` and its likes name the fields of a `nav_msgs/Odometry`.
const ROS_NAMES: [&str; 7] = [
    "poseposepositionx",
    "poseposepositiony",
    "poseposepositionz",
    "poseposeorientationx",
    "poseposeorientationy",
    "poseposeorientationz",
    "poseposeorientationw",
];
/// Samples are delivered this many seconds ahead of the frames, since their clock may be ahead too.
const LEAD: f64 = 0.5;
/// Samples read ahead: enough to see that a stamp in the future is a glitch, and not the end of a gap.
const LOOKAHEAD: usize = 16;

#[derive(Clone, Copy)]
enum Form {
    Full(Option<Columns<7>>),
    /// With the radians in a unit of the heading.
    Planar(Option<Columns<3>>, f64),
}

impl Form {
    /// By the header, or else by the current row.
    fn of(table: &Table) -> Self {
        let unit = if table.header_mentions("deg") || table.header_mentions("°") { 1f64.to_radians() } else { 1.0 };
        match (table.named_columns(NAMES).or(table.named_columns(ROS_NAMES)), table.named_columns(PLANAR_NAMES)) {
            (None, None) if table.numbers::<3>(None, PLANAR_LAYOUT).is_ok() => Self::Planar(None, unit),
            (None, planar @ Some(_)) => Self::Planar(planar, unit),
            (full, _) => Self::Full(full),
        }
    }

    fn read(self, table: &Table) -> Result<OdometrySample> {
        match self {
            Self::Full(columns) => table.numbers(columns, LAYOUT).map(|(time, [x, y, z, qx, qy, qz, qw])| {
                OdometrySample { time, position: [x, y, z], orientation: [qx, qy, qz, qw] }
            }),
            Self::Planar(columns, unit) => (table.numbers(columns, PLANAR_LAYOUT))
                .map(|(time, [x, y, heading])| OdometrySample::planar(time, x, y, heading * unit)),
        }
    }
}

pub(super) struct OdometryTable {
    table: Table,
    form: Form,
    ahead: VecDeque<OdometrySample>,
    /// Seconds by which its stamps are roughly ahead of the frames'.
    offset: f64,
    started: bool,
    faults: Faults,
}

impl OdometryTable {
    /// Opens the table that goes with frames from `first` to `last`. Another program may have left a file of this name,
    /// so one that cannot be read only gets a warning.
    pub(super) fn open(path: &Path, first: Time, last: Time) -> Option<Self> {
        let opened = Self::try_open(path, first, last);
        opened.inspect_err(|fault| log::warn!("{fault}. Mapping without wheel odometry")).ok()
    }

    fn try_open(path: &Path, first: Time, last: Time) -> Result<Self> {
        let mut survey = Table::open(path)?;
        if !survey.advance()? {
            bail!("{} holds no poses. Rows are `{LAYOUT}`", path.display());
        }
        let (form, mut faults) = (Form::of(&survey), Faults { quiet: true, ..Faults::default() });
        let (mut span, mut rows) = (None::<[Time; 2]>, 0);
        loop {
            match form.read(&survey) {
                Ok(OdometrySample { time, .. }) => {
                    rows += u64::from(span.is_none_or(|[_, latest]| time != latest));
                    span = Some([span.map_or(time, |[start, _]| start), time]);
                }
                Err(fault) => faults.report(fault),
            }
            if !survey.advance()? {
                break;
            }
        }
        let Some(span) = span.filter(|_| rows >= faults.count) else { bail!("{}", faults.first) };
        if span[1].since(span[0]) > rows as f64 / 2.0 || rows == 1 {
            bail!("{}: it has under two times a second. Are they rounded, or not in seconds?", path.display());
        }
        let (table, offset) = (Table::open(path)?, rough_offset(span, [first, last]));
        Ok(Self { table, form, ahead: VecDeque::new(), offset, started: false, faults: Faults::default() })
    }

    /// Appends the samples that go before the frame at `time`, having dropped those that lead up to `from`.
    pub(super) fn take(&mut self, from: Time, time: Time, out: &mut Vec<OdometrySample>) -> Result<()> {
        let (from, until) = (from.plus(self.offset), time.plus(self.offset + LEAD));
        loop {
            while self.ahead.len() < LOOKAHEAD && self.table.advance()? {
                match self.form.read(&self.table) {
                    Ok(sample) => self.ahead.push_back(sample),
                    Err(fault) => self.faults.report(fault),
                }
            }
            if !self.ahead.iter().any(|sample| sample.time <= until) {
                return Ok(());
            }
            let sample = self.ahead.pop_front().filter(|sample| self.started || sample.time >= from);
            self.started |= sample.is_some();
            sample.inspect(|sample| append(out, *sample));
        }
    }
}

/// Adds a sample to a batch's. In a long run without a frame, the oldest make room.
pub(super) fn append(batch: &mut Vec<OdometrySample>, sample: OdometrySample) {
    if batch.len() >= MAX_BATCH {
        batch.drain(..MAX_BATCH / 2);
    }
    batch.push(sample);
}
