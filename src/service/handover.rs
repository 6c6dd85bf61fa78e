//! What one run of the service leaves for the next in the same boot, so that a restart in flight carries on.
//!
//! The file lies beside the control socket, which is normally in memory, and so outlives a failed disk.

use super::hub::Hub;
use super::{beside, lock, maps};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::ImuCalibration;

const PERIOD: Duration = Duration::from_millis(50);
/// The text is padded to this, so that one write within one page replaces all of it.
const FILE_BYTES: usize = 1024;
/// A pose that was sent longer ago than this many seconds is from an earlier flight.
const SAME_FLIGHT_SECONDS: f64 = 60.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Handover {
    boot: String,
    pub reset_counter: u8,
    /// The last pose sent, and when, in nanoseconds on CLOCK_MONOTONIC.
    pose: Option<(i64, Pose)>,
    /// `imu_from_camera`, then the time offset and the three standard deviations.
    calibration: Option<(Pose, [f64; 4])>,
}

impl Handover {
    /// What an earlier run left beside this socket, if any did.
    pub fn read(socket: &Path) -> Self {
        let (boot, text) = (maps::boot_id(), fs::read(beside(socket, "handover")).unwrap_or_default());
        serde_json::from_slice(&text)
            .ok()
            .filter(|left: &Self| left.boot == boot)
            .unwrap_or(Self { boot, ..Self::default() })
    }

    pub fn note_pose(&mut self, reset_counter: u8, local_from_body: &Pose) {
        (self.reset_counter, self.pose) = (reset_counter, Some((Time::monotonic().nanos(), *local_from_body)));
    }

    /// The last pose sent, if the vehicle may still be flying by it.
    pub fn last_pose(&self) -> Option<Pose> {
        let (sent, pose) = self.pose?;
        (Time::monotonic().since(Time::from_nanos(sent)) < SAME_FLIGHT_SECONDS).then_some(pose)
    }

    pub fn note_calibration(&mut self, calibration: &ImuCalibration) {
        let ImuCalibration { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma } =
            *calibration;
        self.calibration = Some((imu_from_camera, [timeshift, rotation_sigma, translation_sigma, timeshift_sigma]));
    }

    pub fn calibration(&self) -> Option<ImuCalibration> {
        let (imu_from_camera, [timeshift, rotation_sigma, translation_sigma, timeshift_sigma]) = self.calibration?;
        Some(ImuCalibration { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma })
    }
}

/// Keeps the file up to date until the service stops.
pub(super) fn run(hub: &Hub, socket: &Path) {
    let (path, mut written, mut has_warned) = (beside(socket, "handover"), lock(&hub.handover).clone(), false);
    while hub.running() {
        hub.rest(PERIOD);
        let now = lock(&hub.handover).clone();
        if now == written {
            continue;
        }
        let text = format!("{:FILE_BYTES$}", serde_json::to_string(&now).unwrap_or_default());
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        if let Err(error) = file.and_then(|file| file.write_all_at(text.as_bytes(), 0))
            && !std::mem::replace(&mut has_warned, true)
        {
            log::warn!("{}: {error}. A restart will depend on the autopilot's own estimate", path.display());
        }
        written = now;
    }
}
