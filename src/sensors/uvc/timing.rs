//! Gives each buffer of a stream the time of the middle of its exposure.
//!
//! The camera's own stamp marks the start of read-out. Without one, the buffer's arrival stands in for it.

use super::cadence::Cadence;
use super::clock::DeviceClock;
use super::event::Buffer;
use super::metadata::Metadata;
use voxroam_core::geometry::Time;

/// Metadata comes just before its image, and at most as many images wait as the driver has buffers.
const REMEMBERED: usize = 8;
/// The share of a frame's delay that goes into the running mean.
const SMOOTHING: f64 = 0.1;

#[derive(Default)]
pub(super) struct Timing {
    metadata: heapless::HistoryBuf<(u32, Metadata), REMEMBERED>,
    cadence: Cadence,
    /// The mean seconds from the camera's stamp to the arrival, so that a frame without a stamp stays in step.
    delay: Option<f64>,
    /// The exposure in seconds, and the one that replaces it for frames that arrive from that time on.
    exposure: f64,
    next_exposure: Option<(Time, f64)>,
    /// Whether the metadata's optical time is believed. A separate colour camera's is not half its exposure.
    trusts_optical_time: bool,
    /// What the last frame had of the camera: its stamp, and its exposure.
    pub is_stamped: bool,
    pub has_optical_time: bool,
}

impl Timing {
    pub fn new(trusts_optical_time: bool) -> Self {
        Self { trusts_optical_time, ..Self::default() }
    }

    pub fn add_metadata(&mut self, sequence: u32, metadata: Metadata) {
        self.metadata.write((sequence, metadata));
    }

    pub fn set_exposure(&mut self, seconds: f64, from: Time) {
        self.exposure = self.next_exposure.replace((from, seconds)).map_or(self.exposure, |(_, seconds)| seconds);
    }

    /// The stream has been started again, and so have its sequence numbers.
    pub fn restart(&mut self) {
        (self.metadata, self.cadence) = Default::default();
    }

    pub fn metadata(&self, buffer: &Buffer) -> Option<Metadata> {
        self.metadata.iter().find(|(sequence, _)| *sequence == buffer.sequence).map(|&(_, metadata)| metadata)
    }

    /// Arrivals must rise.
    pub fn mid_exposure(&mut self, buffer: &Buffer, clock: &DeviceClock) -> Time {
        let (metadata, arrival) = (self.metadata(buffer), self.cadence.steady(buffer.time));
        let stamp = metadata.and_then(|metadata| clock.time(metadata.ticks, buffer.time));
        if let Some(delay) = stamp.map(|stamp| arrival.since(stamp)) {
            self.delay = Some(self.delay.map_or(delay, |mean| mean + SMOOTHING * (delay - mean)));
        }
        let optical_time = metadata.and_then(|metadata| metadata.optical_time).filter(|_| self.trusts_optical_time);
        (self.is_stamped, self.has_optical_time) = (stamp.is_some(), optical_time.is_some());
        if let Some(optical_time) = optical_time {
            (self.exposure, self.next_exposure) = (2.0 * optical_time, None);
        } else if let Some((_, seconds)) = self.next_exposure.take_if(|(from, _)| *from <= buffer.time) {
            self.exposure = seconds;
        }
        stamp.unwrap_or(arrival.plus(-self.delay.unwrap_or(0.0))).plus(-self.exposure / 2.0)
    }
}
