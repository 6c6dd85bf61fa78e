//! A bag's wheel odometry: the poses of a `nav_msgs/Odometry` topic.

use super::container::Message;
use super::streams::{Role, Streams};
use crate::recording::odometry::append;
use crate::recording::source::Faults;
use voxroam_core::error::Result;
use voxroam_core::geometry::{OdometrySample, Time};

impl Message {
    pub(super) fn odometry(&self) -> Result<OdometrySample> {
        let mut wire = self.wire()?;
        let ((time, _), _child_frame) = (wire.header()?, wire.text()?);
        Ok(OdometrySample { time, position: wire.floats()?, orientation: wire.floats()? })
    }
}

#[derive(Default)]
pub(super) struct Wheels {
    /// The next sample to deliver.
    ahead: Option<OdometrySample>,
    /// Whether any sample has been delivered.
    pub started: bool,
    faults: Faults,
}

impl Wheels {
    /// Appends the samples up to `until`, having dropped those that lead up to `from`.
    pub(super) fn take(
        &mut self,
        streams: &mut Streams,
        from: Time,
        until: Time,
        out: &mut Vec<OdometrySample>,
    ) -> Result<()> {
        loop {
            while self.ahead.is_none()
                && let Some((stamp, message)) = streams.next(Role::Odometry)?
            {
                match stamp.and_then(|_| message.odometry()) {
                    Ok(sample) => self.ahead = Some(sample),
                    Err(fault) => self.faults.report(format!("{}: a message {fault}", message.topic.name)),
                }
            }
            let Some(sample) = self.ahead.take_if(|sample| sample.time <= until) else { return Ok(()) };
            self.started |= sample.time >= from;
            if self.started {
                append(out, sample);
            }
        }
    }
}
