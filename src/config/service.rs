//! The `[service]` and `[autopilot]` tables.

use serde::Deserialize;
use std::fmt;
use std::num::{NonZeroU8, NonZeroU16, NonZeroUsize};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Service {
    pub maps: PathBuf,
    pub on_boot: OnBoot,
    /// A map to find the robot in without changing it, in place of mapping.
    #[serde(alias = "localise")]
    pub localize: Option<PathBuf>,
    pub keep_maps: Option<NonZeroUsize>,
    pub record: bool,
    pub socket: PathBuf,
}

impl Default for Service {
    fn default() -> Self {
        let (maps, socket) = ("/var/lib/voxroam/maps".into(), "/run/voxroam/control.sock".into());
        Self { maps, on_boot: OnBoot::New, localize: None, keep_maps: None, record: false, socket }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OnBoot {
    New,
    Continue,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Autopilot {
    pub link: Option<Link>,
    pub baud: u32,
    /// Our own end of a UDP link.
    pub local_port: NonZeroU16,
    pub frame: LocalFrame,
    /// Poses a second.
    pub rate: f64,
    pub obstacles: bool,
    /// Metres.
    pub obstacle_range: f32,
    pub system_id: Option<NonZeroU8>,
    /// Metres forward, right and down of the autopilot.
    pub camera_position: [f64; 3],
    /// Roll, pitch and yaw in degrees, from upright and looking forward.
    pub camera_angles: [f64; 3],
    /// Length, width and height in metres of a box round the autopilot that holds the whole vehicle.
    pub body_size: [f64; 3],
}

/// What the frame of the poses is declared to be. The poses themselves are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LocalFrame {
    /// Level, with any heading.
    Frd,
    /// Level, with x to the north.
    Ned,
}

/// Clear of the ports from 14540 up that autopilots and ground stations use. 197 is our MAVLink component.
const LOCAL_PORT: NonZeroU16 = NonZeroU16::new(14_197).unwrap();

impl Default for Autopilot {
    fn default() -> Self {
        Self {
            link: None,
            baud: 921_600,
            local_port: LOCAL_PORT,
            frame: LocalFrame::Frd,
            rate: 30.0,
            obstacles: false,
            obstacle_range: 6.0,
            system_id: None,
            camera_position: [0.0; 3],
            camera_angles: [0.0; 3],
            body_size: [0.0; 3],
        }
    }
}

impl Autopilot {
    pub(super) fn check(&self) -> Result<()> {
        if !(1.0..=200.0).contains(&self.rate) {
            bail!("autopilot.rate must be between 1 and 200 poses a second");
        }
        if !self.camera_position.iter().all(|metres| metres.abs() <= 5.0) {
            bail!("autopilot.camera_position is in metres, and at most 5 from the autopilot");
        }
        if !self.camera_angles.iter().all(|degrees| degrees.abs() <= 360.0) {
            bail!("autopilot.camera_angles must be between -360 and 360 degrees");
        }
        if !(1.0..=12.0).contains(&self.obstacle_range) {
            bail!("autopilot.obstacle_range must be between 1 and 12 metres");
        }
        if self.body_size != [0.0; 3] && !self.body_size.iter().all(|metres| *metres > 0.0 && *metres <= 5.0) {
            bail!("autopilot.body_size is a length, a width and a height in metres, each above 0 and at most 5");
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Link {
    Serial(PathBuf),
    /// HOST:PORT.
    Udp(String),
}

impl TryFrom<String> for Link {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        let has_port = |address: &&str| {
            address
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse().is_ok_and(|p: u16| p > 0))
        };
        match text.strip_prefix("udp://").or(text.strip_prefix("udp:")).filter(has_port) {
            Some(address) => Ok(Self::Udp(address.into())),
            None if text.starts_with('/') => Ok(Self::Serial(text.into())),
            None => Err(format!("`{text}` is neither a port such as /dev/ttyTHS1 nor of the form udp:127.0.0.1:14550")),
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => path.display().fmt(f),
            Self::Udp(address) => write!(f, "udp:{address}"),
        }
    }
}
