//! Streams an IMU table. Odd values pass through for the mapper to judge; only unreadable rows are left out.

use super::source::{Faults, MAX_BATCH, rough_offset};
use crate::GRAVITY;
use crate::text::{Columns, Table};
use std::collections::VecDeque;
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{IMU_LEAD, ImuSample, Time};

const LAYOUT: &str = "t gx gy gz ax ay az";
const NAMES: [&str; 6] = [
    "gx wx wrssx gyrox gyrx omegax angularvelocityx",
    "gy wy wrssy gyroy gyry omegay angularvelocityy",
    "gz wz wrssz gyroz gyrz omegaz angularvelocityz",
    "ax arssx accelx accx alphax linearaccelerationx",
    "ay arssy accely accy alphay linearaccelerationy",
    "az arssz accelz accz alphaz linearaccelerationz",
];
const ALPHA_AS_TURN_RATE: [&str; 6] = ["alphax", "alphay", "alphaz", "ax", "ay", "az"];
/// Samples read ahead: enough to see that a stamp in the future is a glitch, and not the end of a gap.
const LOOKAHEAD: usize = 64;

pub(super) struct ImuTable {
    table: Table,
    columns: Option<Columns<6>>,
    /// What turns the gyroscope's and the accelerometer's columns into SI units.
    scales: (f64, f64),
    ahead: VecDeque<ImuSample>,
    started: bool,
    /// Seconds by which its stamps are roughly ahead of the frames'.
    offset: f64,
    faults: Faults,
}

impl ImuTable {
    /// Opens the table that goes with frames from `first` to `last`. `is_apples` says that its accelerometer
    /// follows Apple's custom: it reads the opposite of the specific force, in m/s² or in g.
    pub(super) fn open(path: &Path, is_apples: bool, first: Time, last: Time) -> Result<Self> {
        let table = Table::open(path)?;
        let mentions = |units: &[&str]| units.iter().any(|unit| table.header_mentions(unit));
        let scales = (
            if mentions(&["deg/s", "°/s", "dps", "deg s^-1"]) { 1f64.to_radians() } else { 1.0 },
            if mentions(&["[g]", "(g)"]) { GRAVITY } else { 1.0 },
        );
        // `alpha` is a turn rate beside `a`, as in Stray Scanner's table, and a force beside `omega`, as in Kalibr's.
        let (columns, faults) =
            (table.named_columns(ALPHA_AS_TURN_RATE).or(table.named_columns(NAMES)), Faults::default());
        let mut imu = Self { table, columns, scales, ahead: VecDeque::new(), started: false, offset: 0.0, faults };
        imu.read_ahead()?;
        if imu.faults.count > imu.ahead.len() as u64 {
            bail!("{}. Correct the file, or pass --no-imu", imu.faults.first);
        }
        let typical = |part: fn(&ImuSample) -> [f64; 3]| {
            let mut sizes: Vec<f64> = imu.ahead.iter().map(|s| nalgebra::Vector3::from(part(s)).norm()).collect();
            sizes.sort_by(f64::total_cmp);
            sizes.get(sizes.len() / 2).copied().unwrap_or(0.0)
        };
        if (typical(|s| s.gyro) - GRAVITY).abs() < 2.0 && typical(|s| s.accel) < GRAVITY / 2.0 {
            bail!(
                "{}: gravity is in the gyroscope's columns. Rows are `{LAYOUT}`; for another order, add a header \
                 with those names",
                path.display()
            );
        }
        if is_apples {
            let factor = if typical(|s| s.accel) < GRAVITY.sqrt() { -GRAVITY } else { -1.0 };
            imu.ahead.iter_mut().for_each(|sample| sample.accel = sample.accel.map(|value| value * factor));
            imu.scales.1 *= factor;
        }
        match imu.ahead.front() {
            None => log::warn!("{} holds no samples. Mapping without an IMU", path.display()),
            Some(sample) if sample.time.since(first).abs() > IMU_LEAD => {
                imu.offset = rough_offset([sample.time, imu.last_time(path)?.unwrap_or(sample.time)], [first, last]);
            }
            Some(_) => {}
        }
        Ok(imu)
    }

    fn last_time(&self, path: &Path) -> Result<Option<Time>> {
        let (mut table, mut last) = (Table::open(path)?, None);
        while table.advance()? {
            last = table.numbers(self.columns, LAYOUT).ok().map(|(time, _)| time).or(last);
        }
        Ok(last)
    }

    fn read_ahead(&mut self) -> Result<()> {
        while self.ahead.len() < LOOKAHEAD && self.table.advance()? {
            match self.table.numbers(self.columns, LAYOUT) {
                Ok((time, [gx, gy, gz, ax, ay, az])) => self.ahead.push_back(ImuSample {
                    time,
                    gyro: [gx, gy, gz].map(|value| value * self.scales.0),
                    accel: [ax, ay, az].map(|value| value * self.scales.1),
                }),
                Err(fault) => self.faults.report(fault),
            }
        }
        Ok(())
    }

    /// Appends the samples up to `until`, having dropped those that lead up to `from`. False if `out` filled first.
    pub(super) fn take(&mut self, from: Time, until: Time, out: &mut Vec<ImuSample>) -> Result<bool> {
        let (from, until) = (from.plus(self.offset), until.plus(self.offset));
        while self.ahead.iter().any(|sample| sample.time <= until) {
            if out.len() == MAX_BATCH {
                return Ok(false);
            }
            let sample = self.ahead.pop_front().filter(|sample| self.started || sample.time >= from);
            self.started |= sample.is_some();
            out.extend(sample);
            self.read_ahead()?;
        }
        Ok(true)
    }
}
