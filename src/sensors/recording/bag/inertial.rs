//! A bag's IMU samples, from one topic or merged from two.

use super::streams::{Role, Streams};
use crate::recording::source::{Faults, MAX_BATCH};
use voxroam_core::error::Result;
use voxroam_core::geometry::{ImuSample, Time};

/// Seconds between two accelerometer samples beyond which the force between them is unknown.
const MAX_ACCEL_GAP: f64 = 0.1;

/// The IMU topic, or two of them, whose force is then interpolated to the gyroscope's times.
#[derive(Default)]
pub(super) struct Inertial {
    /// The next sample to deliver.
    ahead: Option<ImuSample>,
    /// The accelerometer's samples on either side of it.
    forces: [Option<ImuSample>; 2],
    /// Whether any sample has been delivered.
    pub started: bool,
    faults: Faults,
}

/// A gyroscope's sample with the force between the accelerometer's on either side of it, if they are near enough.
pub(super) fn with_force(sample: ImuSample, before: Option<ImuSample>, after: ImuSample) -> Option<ImuSample> {
    let before = before.filter(|_| after.time != sample.time).unwrap_or(after);
    let span = after.time.since(before.time);
    let share = if span > 0.0 { sample.time.since(before.time) / span } else { 0.0 };
    let accel = std::array::from_fn(|i| before.accel[i] + (after.accel[i] - before.accel[i]) * share);
    (before.time <= sample.time && span <= MAX_ACCEL_GAP).then_some(ImuSample { accel, ..sample })
}

impl Inertial {
    fn read(&mut self, streams: &mut Streams, role: Role) -> Result<Option<ImuSample>> {
        while let Some((stamp, message)) = streams.next(role)? {
            match stamp.and_then(|time| Ok(ImuSample { time, ..message.imu()?.0 })) {
                Ok(sample) => return Ok(Some(sample)),
                Err(fault) => self.faults.report(format!("{}: a message {fault}", message.topic.name)),
            }
        }
        Ok(None)
    }

    fn next(&mut self, streams: &mut Streams) -> Result<Option<ImuSample>> {
        while let Some(sample) = self.read(streams, Role::Gyro)? {
            if !streams.has(Role::Accel) {
                return Ok(Some(sample));
            }
            while self.forces[1].is_none_or(|after| after.time < sample.time) {
                let Some(next) = self.read(streams, Role::Accel)? else { return Ok(None) };
                self.forces = [self.forces[1], Some(next)];
            }
            let Some(after) = self.forces[1] else { break };
            if let Some(whole) = with_force(sample, self.forces[0], after) {
                return Ok(Some(whole));
            }
        }
        Ok(None)
    }

    /// Appends the samples up to `until`, having dropped those that lead up to `from`. False if `out` filled first.
    pub(super) fn take(
        &mut self,
        streams: &mut Streams,
        from: Time,
        until: Time,
        out: &mut Vec<ImuSample>,
    ) -> Result<bool> {
        while out.len() < MAX_BATCH {
            if self.ahead.is_none() {
                self.ahead = self.next(streams)?;
            }
            let Some(sample) = self.ahead.take_if(|sample| sample.time <= until) else { return Ok(true) };
            self.started |= sample.time >= from;
            if self.started {
                out.push(sample);
            }
        }
        Ok(false)
    }
}
