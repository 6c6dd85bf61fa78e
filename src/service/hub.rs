//! What the service's threads share.

use super::autopilot::Vehicle;
use super::handover::Handover;
use super::inbox::{Inbox, copy_frame};
use super::lock;
use super::poses::Poses;
use super::status::Status;
use crate::mapper::Surroundings;
use mavlink::dialects::common::OBSTACLE_DISTANCE_DATA;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use voxroam_core::error::{Error, ErrorKind, Result};
use voxroam_core::geometry::{Frame, ImuSample, OdometrySample, Time};

/// No thread waits longer than this before it looks whether to stop.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// Seconds. A larger offset between the camera and the IMU is one between two clocks, and no lag.
const LONGEST_LAG: f64 = 0.25;

#[derive(Default)]
pub(super) struct Hub {
    pub inbox: Inbox,
    pub poses: Poses,
    /// A second inbox, for the recorder if there is one, and the buffer that frames are copied to it through.
    pub tap: Option<(Inbox, Mutex<Frame>)>,
    pub stop: Arc<AtomicBool>,
    /// The folder of the map that is being stored.
    pub map: Mutex<Option<Arc<Path>>>,
    /// Of the mapper that is running; None before its first frame.
    pub surroundings: Mutex<Option<Surroundings>>,
    pub handover: Mutex<Handover>,
    pub vehicle: Mutex<Vehicle>,
    /// Whether an obstacle has been very near for some seconds.
    pub is_hemmed_in: AtomicBool,
    /// Waiting for the autopilot's thread to send it, with the time of the frame that it is from.
    pub obstacles: Mutex<Option<(Time, OBSTACLE_DISTANCE_DATA)>>,
    /// Where the IMU is, if the source of the frames knows.
    pub mounting: Mutex<Option<voxroam_sensors::calibration::Mounting>>,
    /// Where each frame's pose goes, if the service is a ROS 2 node.
    #[cfg(feature = "ros2")]
    pub ros2_feed: std::sync::OnceLock<std::sync::mpsc::SyncSender<super::ros2::Framed>>,
    status: Mutex<Status>,
    /// Nanoseconds from CLOCK_MONOTONIC to the sensors' clock. Zero unless frames come from a recording or from ROS.
    clock_offset: AtomicI64,
}

impl Hub {
    pub fn new(status: Status) -> Self {
        Self { tap: status.recorder.is_some().then(Default::default), status: Mutex::new(status), ..Self::default() }
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    pub fn surroundings(&self) -> Result<Surroundings> {
        lock(&self.surroundings).clone().ok_or_else(|| Error::of(ErrorKind::Stopped, "no map is being made"))
    }

    /// Seconds from a frame's exposure to its timestamp, as far as the IMU's calibration shows it. An IMU's samples
    /// are stamped within a millisecond or two, so a camera that seems to lag behind it really does.
    pub fn camera_lag(&self) -> f64 {
        let lag = lock(&self.handover).calibration().map_or(0.0, |calibration| -calibration.timeshift);
        if (0.0..LONGEST_LAG).contains(&lag) { lag } else { 0.0 }
    }

    /// Now, on the sensors' clock.
    pub fn now(&self) -> Time {
        Time::from_nanos(Time::monotonic().nanos().saturating_add(self.clock_offset.load(Relaxed)))
    }

    pub fn set_clock(&self, now: Time) {
        self.clock_offset.store(now.nanos().saturating_sub(Time::monotonic().nanos()), Relaxed);
    }

    pub fn running(&self) -> bool {
        !self.stop.load(Relaxed)
    }

    /// Sleeps, unless the service stops first.
    pub fn rest(&self, duration: Duration) {
        let end = Instant::now() + duration;
        while let Some(left) = end.checked_duration_since(Instant::now()).filter(|_| self.running()) {
            std::thread::sleep(left.min(TICK));
        }
    }

    /// Hands a frame on, and leaves a spare one in its place.
    pub fn deliver_frame(&self, frame: &mut Frame) {
        let unrecorded = self.tap.as_ref().is_some_and(|(tap, spare)| {
            let mut spare = lock(spare);
            copy_frame(frame, &mut spare);
            tap.put_frame(&mut spare)
        });
        let overtook = self.inbox.put_frame(frame);
        let mut status = self.status();
        status.camera.count += 1;
        status.dropped.overload += u64::from(overtook);
        status.dropped.unrecorded += u64::from(unrecorded);
    }

    pub fn deliver_odometry(&self, sample: OdometrySample) {
        let unrecorded = self.tap.as_ref().is_some_and(|(tap, _)| tap.put_odometry(sample));
        self.inbox.put_odometry(sample);
        self.status().dropped.unrecorded += u64::from(unrecorded);
    }

    pub fn deliver_sample(&self, sample: ImuSample) {
        let now = Time::monotonic();
        let unrecorded = self.tap.as_ref().is_some_and(|(tap, _)| tap.put_sample(sample, now, None));
        let overflowed = self.inbox.put_sample(sample, now, self.poses.next_wanted());
        let mut status = self.status();
        status.imu.get_or_insert_default().count += 1;
        status.dropped.imu_samples += u64::from(overflowed);
        status.dropped.unrecorded += u64::from(unrecorded);
    }
}
