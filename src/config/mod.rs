//! The configuration file: the user's settings, over the board's profile, over the defaults.

mod board;
mod diagnosis;
mod ros2;
mod service;
#[cfg(test)]
mod tests;

pub(crate) use ros2::Ros2;
#[cfg(feature = "ros2")]
pub(crate) use ros2::{OdomPublisher, Source};
pub(crate) use service::{Autopilot, Link, LocalFrame, OnBoot, Service};

use crate::settings::{Settings, parse_size};
use board::Board;
use serde::Deserialize;
use std::path::Path;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_sensors::serial::{self, Place, PortChoice};
use voxroam_sensors::{text, uvc};

pub(crate) const SYSTEM_FILE: &str = "/etc/voxroam/voxroam.toml";
/// The file that the package installs. It names every key.
const DEFAULT_TEXT: &str = include_str!("../../config/voxroam.toml");
const BAUD_RATES: std::ops::RangeInclusive<u32> = 1200..=12_000_000;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// A profile's id in the file, and the chosen profile's name once it is loaded.
    pub board: Option<String>,
    pub map: Settings,
    pub service: Service,
    pub camera: uvc::Settings,
    pub imu: serial::Settings,
    pub autopilot: Autopilot,
    pub ros2: Ros2,
}

/// Reads and checks a file. Relative paths in it start at its folder.
pub(crate) fn load(path: &Path) -> Result<Config> {
    let mut config = parse(&text::read(path)?, &path.display().to_string(), &board::device_tree())?;
    let Config { service, map, camera, .. } = &mut config;
    for named in [&mut service.maps, &mut service.socket]
        .into_iter()
        .chain(&mut service.localize)
        .chain(&mut map.imu_calibration)
        .chain(&mut camera.stereo_calibration)
    {
        *named = path.parent().unwrap_or(Path::new("")).join(&named);
    }
    Ok(config)
}

/// The file given, or else the system's, or else the defaults.
pub(crate) fn load_or_system(path: Option<&Path>) -> Result<Config> {
    match path {
        Some(path) => load(path),
        None if Path::new(SYSTEM_FILE).try_exists().is_ok_and(|exists| !exists) => parse("", "", &board::device_tree()),
        None => load(Path::new(SYSTEM_FILE)),
    }
}

/// The `[imu]` table of a file's text, as it is written there.
pub(crate) fn imu_table(text: &str) -> serde_json::Value {
    let file = toml::from_str::<serde_json::Value>(&tidy(text)).unwrap_or_default();
    file.get("imu").cloned().unwrap_or_default()
}

/// Undoes what copying from a web page does: code fences, and no-break spaces outside quotes. Lines keep their numbers.
fn tidy(text: &str) -> String {
    let tidy_line = |line: &str| {
        let (start, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        if line.starts_with("```") { "\n".into() } else { format!("{}{rest}\n", start.replace('\u{a0}', " ")) }
    };
    text.lines().map(tidy_line).collect()
}

fn parse(text: &str, name: &str, device_tree: &str) -> Result<Config> {
    let text = &tidy(text);
    let explain = |error| Error::new(format!("{name}{}", diagnosis::explain(&error, text)));
    let mut config: Config = toml::from_str(text).map_err(explain)?;
    let given: toml::Table = toml::from_str(text).map_err(explain)?;
    let board = Board::choose(config.board.as_deref().unwrap_or("auto"), device_tree).context(|| name)?;
    if given.get("map").and_then(|map| map.get("memory")).is_none() {
        config.map.memory = parse_size(&board.memory).context(|| &board.name)?;
    }
    config.camera.size.get_or_insert(board.camera_size);
    config.camera.rate.get_or_insert(board.camera_rate);
    config.board = Some(board.name);
    config.check().context(|| name)?;
    Ok(config)
}

impl Config {
    fn check(&self) -> Result<()> {
        self.camera.check()?;
        self.autopilot.check()?;
        self.ros2.check()?;
        if self.ros2.imu_topic.as_ref().is_some_and(|topic| topic != "none") && !self.imu_is_ros() {
            bail!("ros2.imu_topic is set, but the IMU would come from elsewhere. Set imu.port = \"camera\"");
        }
        for (key, baud) in [("imu.baud", self.imu.baud), ("autopilot.baud", Some(self.autopilot.baud))] {
            if baud.is_some_and(|baud| !BAUD_RATES.contains(&baud)) {
                bail!("{key} must be between {} and {}", BAUD_RATES.start(), BAUD_RATES.end());
            }
        }
        if !(10.0..=1000.0).contains(&self.imu.rate) {
            bail!("imu.rate must be between 10 and 1000 samples a second");
        }
        if self.imu.port == PortChoice::Autopilot && self.autopilot.link.is_none() {
            bail!("imu.port = \"autopilot\" needs autopilot.link. To use only its IMU, name the port in imu.port");
        }
        if self.imu_is_autopilots() && self.imu.protocol.is_some_and(|protocol| protocol != serial::Protocol::Mavlink) {
            bail!(
                "imu.protocol is not mavlink, yet the IMU would come from autopilot.link. Set imu.port to \"usb\" or a path"
            );
        }
        Ok(())
    }

    /// Whether the IMU's samples come in on the autopilot's link.
    pub fn imu_is_autopilots(&self) -> bool {
        match (&self.imu.port, &self.autopilot.link) {
            (PortChoice::Auto | PortChoice::Autopilot, Some(_)) => true,
            (PortChoice::Path(port), Some(Link::Serial(link))) => serial::port::same_device(port, link),
            _ => false,
        }
    }

    /// Whether they come from the ROS driver that has the camera.
    pub fn imu_is_ros(&self) -> bool {
        self.ros2.has_camera()
            && matches!(self.imu.port, PortChoice::Auto | PortChoice::Camera)
            && !self.imu_is_autopilots()
    }

    /// Where to look for an IMU that has a port of its own.
    pub fn imu_place(&self) -> Option<Place> {
        let except = match &self.autopilot.link {
            Some(Link::Serial(path)) => Some(path.clone()),
            _ => None,
        };
        match &self.imu.port {
            _ if self.imu_is_autopilots() || self.imu_is_ros() => None,
            PortChoice::Auto | PortChoice::Usb => Some(Place::Usb { dev: "/dev".into(), except }),
            PortChoice::Path(path) => Some(Place::Port(path.clone())),
            PortChoice::Autopilot | PortChoice::Camera | PortChoice::None => None,
        }
    }
}
