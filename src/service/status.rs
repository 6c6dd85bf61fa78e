//! What the service says about itself: the JSON of `status`, and the same in words.

use crate::base::{self, Base, WheelState};
use serde::{Deserialize, Serialize};
use std::fmt;
use voxroam_core::model::TrackingState;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    /// No frames are coming.
    #[default]
    Waiting,
    Paused,
    Starting,
    Tracking,
    Degraded,
    InertialOnly,
    Lost,
}

impl From<TrackingState> for State {
    fn from(state: TrackingState) -> Self {
        match state {
            TrackingState::Starting => Self::Starting,
            TrackingState::Tracking => Self::Tracking,
            TrackingState::Degraded => Self::Degraded,
            TrackingState::InertialOnly => Self::InertialOnly,
            _ => Self::Lost,
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Waiting => "waiting for the camera",
            Self::Paused => "paused",
            Self::Starting => "starting",
            Self::Tracking => "tracking",
            Self::Degraded => "degraded",
            Self::InertialOnly => "inertial only",
            Self::Lost => "lost",
        })
    }
}

/// The camera, the IMU, the autopilot's link or the recorder.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    /// None while it is absent.
    pub device: Option<String>,
    pub problem: Option<String>,
    /// Frames, samples or poses so far.
    pub count: u64,
    /// Of the same, a second.
    pub rate: f64,
}

impl Device {
    /// Notes how the device is, and logs what has changed. A fault that lasts is logged once.
    pub fn report(&mut self, role: &str, device: Option<&str>, problem: Option<&str>) {
        if self.device.as_deref() != device {
            self.device = device.inspect(|device| log::info!("{role}: {device}")).map(String::from);
        }
        if self.problem.as_deref() != problem {
            self.problem = problem.inspect(|problem| log::warn!("{role}: {problem}")).map(String::from);
        }
    }
}

/// What is wrong with the autopilot's own settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setup {
    /// Whether its parameters have been read.
    pub is_read: bool,
    /// What keeps it from flying by our poses or obstacles.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

impl Setup {
    /// Notes the findings, and logs the new ones.
    pub fn report<'a>(
        &mut self,
        is_read: bool,
        faults: impl Iterator<Item = &'a str> + Clone,
        warnings: impl Iterator<Item = &'a str> + Clone,
    ) {
        fn update<'a>(known: &mut Vec<String>, found: impl Iterator<Item = &'a str> + Clone) {
            if !found.clone().eq(known.iter().map(String::as_str)) {
                found
                    .clone()
                    .filter(|text| !known.iter().any(|old| old == text))
                    .for_each(|text| log::warn!("autopilot: {text}"));
                *known = found.map(String::from).collect();
            }
        }
        self.is_read = is_read;
        update(&mut self.faults, faults);
        update(&mut self.warnings, warnings);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dropped {
    /// Frames that a newer one overtook while the tracker was busy.
    pub overload: u64,
    pub lost: u64,
    pub damaged: u64,
    pub stale: u64,
    pub imu_samples: u64,
    /// Poses for which the autopilot's link had no room.
    pub poses: u64,
    /// Frames and samples for which the recorder had no time.
    pub unrecorded: u64,
}

/// The ROS 2 node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ros2Status {
    /// The other processes that it hears.
    pub peers: usize,
    /// Messages that were dropped, and peers or endpoints that found no room.
    pub malformed: u64,
    pub oversized: u64,
    pub overflowed: u64,
    pub refused: u64,
    /// How often `odom` has had to carry on across motion that is not known.
    pub odom_resets: u64,
    /// The wheels' topic.
    pub odometry_topic: Option<String>,
    pub warnings: Vec<String>,
}

impl fmt::Display for Ros2Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peers, malformed, oversized, overflowed, refused, .. } = self;
        write!(
            f,
            "{peers} peer(s); {malformed} malformed, {oversized} oversized, {overflowed} overflowed, {refused} refused"
        )?;
        self.odometry_topic.iter().try_for_each(|topic| write!(f, "; wheels from {topic}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: State,
    pub board: String,
    pub map: Option<String>,
    pub keyframes: u64,
    /// The pieces of the map that are not joined: 1 for a map in one piece.
    pub parts: u64,
    /// The id of the frame that the poses in the map are in.
    pub map_frame: Option<u32>,
    pub backend: String,
    /// Whether the disk, the quota or the memory has stopped the map from growing.
    pub map_full: bool,
    /// Why nothing is being stored, if the disk has failed, stalled or filled up.
    #[serde(default)]
    pub storage_problem: Option<String>,
    /// Frames that reached the tracker, and how many a second.
    pub frames: u64,
    pub frame_rate: f64,
    /// Seconds from the latest frame's timestamp to its pose.
    pub latency: f64,
    pub dropped: Dropped,
    pub camera: Device,
    /// Each is None if it is switched off.
    pub imu: Option<Device>,
    pub autopilot: Option<Device>,
    pub recorder: Option<Device>,
    #[serde(default)]
    pub autopilot_setup: Setup,
    /// None if it is switched off.
    #[serde(default)]
    pub ros2: Option<Ros2Status>,
    /// Resident bytes.
    pub memory: u64,
    pub memory_limit: u64,
    /// Of the hottest zone, in °C.
    pub temperature: Option<f64>,
    /// The mapper's `Calibration`, or null.
    pub calibration: serde_json::Value,
    /// What the mapper has found wrong with the IMU's values.
    pub imu_warnings: Vec<String>,
    /// What it has found wrong with the camera's images or intrinsics.
    #[serde(default)]
    pub camera_warnings: Vec<String>,
    /// These four are the mapper's own.
    #[serde(default)]
    pub base: Option<Base>,
    #[serde(default)]
    pub wheels: WheelState,
    #[serde(default)]
    pub wheel_slips: u64,
    #[serde(default)]
    pub wheel_warnings: Vec<String>,
}

impl Status {
    pub fn devices(&self) -> impl Iterator<Item = (&'static str, &Device)> {
        let all = [Some(&self.camera), self.imu.as_ref(), self.autopilot.as_ref(), self.recorder.as_ref()];
        ["camera", "IMU", "autopilot", "recorder"]
            .into_iter()
            .zip(all)
            .filter_map(|(role, device)| Some((role, device?)))
    }

    /// Works out the rates from the counts of `seconds` ago.
    pub(super) fn measure_rates(&mut self, earlier: &Self, seconds: f64) {
        let rate = |now: u64, then: u64| (now.saturating_sub(then) as f64 / seconds * 10.0).round() / 10.0;
        self.frame_rate = rate(self.frames, earlier.frames);
        self.camera.rate = rate(self.camera.count, earlier.camera.count);
        for (device, then) in [
            (&mut self.imu, &earlier.imu),
            (&mut self.autopilot, &earlier.autopilot),
            (&mut self.recorder, &earlier.recorder),
        ] {
            if let Some(device) = device {
                device.rate = rate(device.count, then.as_ref().map_or(0, |then| then.count));
            }
        }
    }

    fn dropped_frames(&self) -> u64 {
        self.dropped.overload + self.dropped.lost + self.dropped.damaged + self.dropped.stale
    }

    /// One line, for `systemctl status`.
    pub(super) fn line(&self) -> String {
        let Self { state, frame_rate, keyframes, .. } = self;
        let mut line = format!("{state}: {frame_rate:.0} Hz, {} dropped, {keyframes} keyframes", self.dropped_frames());
        if let Some(problem) = &self.storage_problem {
            line += &format!("; NOT STORING: {problem}");
        } else if self.map_full {
            line += "; the map has no room to grow";
        }
        line.extend(
            self.devices().filter_map(|(role, device)| Some(format!("; {role}: {}", device.problem.as_ref()?))),
        );
        line
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "state        {}", self.state)?;
        if let Some(map) = &self.map {
            let full = if self.map_full { ", with no room to grow" } else { "" };
            writeln!(f, "map          {map}: {} keyframes in {} part(s){full}", self.keyframes, self.parts)?;
        }
        if let Some(problem) = &self.storage_problem {
            writeln!(f, "NOT STORING  {problem}")?;
        }
        let Dropped { overload, lost, damaged, stale, imu_samples, poses, unrecorded } = self.dropped;
        writeln!(
            f,
            "tracker      {:.1} Hz, {:.0} ms behind, {} frames",
            self.frame_rate,
            self.latency * 1e3,
            self.frames
        )?;
        writeln!(f, "dropped      frames: {overload} by overload, {lost} lost, {damaged} damaged, {stale} stale")?;
        writeln!(f, "             {imu_samples} IMU samples, {poses} poses, {unrecorded} unrecorded")?;
        for (role, Device { device, problem, rate, .. }) in self.devices() {
            writeln!(
                f,
                "{role:<12} {}",
                device.as_ref().map_or("absent".into(), |device| format!("{rate:.1} Hz, {device}"))
            )?;
            if let Some(problem) = problem {
                writeln!(f, "             {problem}")?;
            }
        }
        for finding in self.autopilot_setup.faults.iter().chain(&self.autopilot_setup.warnings) {
            writeln!(f, "autopilot    {finding}")?;
        }
        if let Some(ros2) = &self.ros2 {
            writeln!(f, "ROS 2        {ros2}")?;
            ros2.warnings.iter().try_for_each(|warning| writeln!(f, "             {warning}"))?;
        }
        for warning in &self.camera_warnings {
            writeln!(f, "camera       {warning}")?;
        }
        for warning in &self.imu_warnings {
            writeln!(f, "IMU warning  {warning}")?;
        }
        let keys = ["rotation_sigma", "translation_sigma", "timeshift_cam_imu", "timeshift_sigma"];
        match keys.map(|key| self.calibration[key].as_f64()) {
            [Some(rotation), Some(translation), Some(shift), Some(shift_sigma)] => writeln!(
                f,
                "calibration  mounting ± {:.2}° and {:.0} mm, time offset {:.1} ± {:.1} ms",
                rotation.to_degrees(),
                translation * 1e3,
                shift * 1e3,
                shift_sigma * 1e3
            )?,
            _ if self.imu.is_some() => writeln!(f, "calibration  none yet: move and turn the robot about every axis")?,
            _ => {}
        }
        if self.wheels != WheelState::Absent {
            writeln!(f, "odometry     {}; {} slip(s)", self.wheels, self.wheel_slips)?;
        }
        for warning in &self.wheel_warnings {
            writeln!(f, "odometry     {warning}")?;
        }
        for (name, line) in self.base.iter().flat_map(base::describe) {
            writeln!(f, "{name:<12} {line}")?;
        }
        write!(f, "board        {}, {} of {} MiB", self.board, self.memory >> 20, self.memory_limit >> 20)?;
        match self.temperature {
            Some(degrees) => write!(f, ", {degrees:.0} °C"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rate_comes_from_its_own_devices_count_when_another_has_just_appeared() {
        let counted = |count| Some(Device { count, ..Device::default() });
        let earlier = Status { autopilot: counted(100), ..Status::default() };
        let mut status = Status { imu: counted(400), autopilot: counted(160), ..Status::default() };
        status.measure_rates(&earlier, 2.0);
        assert_eq!(status.devices().map(|(_, device)| device.rate).collect::<Vec<_>>(), [0.0, 200.0, 30.0]);
    }
}
