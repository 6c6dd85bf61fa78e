//! The `[ros2]` table.

use serde::Deserialize;
use voxroam_core::error::{Result, bail};

/// DDS has ports for no more.
const LAST_DOMAIN: u8 = 232;
/// Bytes. With what is added to it, a name stays within ROS's limit.
const LONGEST_NAME: usize = 100;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ros2 {
    pub enabled: bool,
    pub domain_id: Option<u8>,
    /// None for this machine only.
    pub interface: Option<String>,
    pub namespace: String,
    pub use_sim_time: bool,
    pub source: Source,
    pub depth_topic: Option<String>,
    #[serde(alias = "color_topic", alias = "left_topic")]
    pub colour_topic: Option<String>,
    pub right_topic: Option<String>,
    pub imu_topic: Option<String>,
    pub odometry_topic: Option<String>,
    pub map_frame: String,
    pub odom_frame: String,
    pub base_frame: String,
    pub camera_frame: String,
    pub odom_publisher: OdomPublisher,
}

/// Where the images come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Source {
    Usb,
    Topics,
}

/// Who publishes the transform from `odom` to the base.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OdomPublisher {
    Auto,
    Voxroam,
    Robot,
}

impl Default for Ros2 {
    fn default() -> Self {
        Self {
            enabled: false,
            domain_id: None,
            interface: None,
            namespace: String::new(),
            use_sim_time: false,
            source: Source::Usb,
            depth_topic: None,
            colour_topic: None,
            right_topic: None,
            imu_topic: None,
            odometry_topic: None,
            map_frame: "map".into(),
            odom_frame: "odom".into(),
            base_frame: "base_link".into(),
            camera_frame: "camera_link".into(),
            odom_publisher: OdomPublisher::Auto,
        }
    }
}

/// Whether it is words of letters, digits and underscores between single slashes, as ROS asks of a topic.
fn is_name(name: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(|c: char| !c.is_ascii_digit()) && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    name.len() <= LONGEST_NAME && name.strip_prefix('/').unwrap_or(name).split('/').all(is_word)
}

impl Ros2 {
    pub(super) fn check(&self) -> Result<()> {
        if self.enabled && !cfg!(feature = "ros2") {
            bail!("ros2.enabled is set, but this voxroam was built without the feature `ros2`");
        }
        if self.domain_id.is_some_and(|domain| domain > LAST_DOMAIN) {
            bail!("ros2.domain_id must be between 0 and {LAST_DOMAIN}");
        }
        let is_interface = |name: &String| {
            (1..libc::IFNAMSIZ).contains(&name.len())
                && name.chars().all(|c| c.is_ascii_graphic())
                && name.parse::<std::net::IpAddr>().is_err()
        };
        if !self.interface.iter().all(is_interface) {
            bail!("ros2.interface is the name of a network interface, such as eth0. `ip link` lists them");
        }
        if !self.namespace().is_empty() && !is_name(&self.namespace()) {
            bail!("ros2.namespace must be like /robot or /fleet/robot_2: letters, digits and _, with no digit first");
        }
        self.check_topics()?;
        let frames = [&self.map_frame, &self.odom_frame, &self.base_frame, &self.camera_frame];
        for (index, (key, frame)) in ["map", "odom", "base", "camera"].into_iter().zip(frames).enumerate() {
            let is_plain = (1..=LONGEST_NAME).contains(&frame.len()) && frame.chars().all(|c| c.is_ascii_graphic());
            if !is_plain || frame.starts_with('/') || frames[..index].contains(&frame) {
                bail!("ros2.{key}_frame must be a name of its own, without spaces and without a / at its start");
            }
        }
        Ok(())
    }

    fn check_topics(&self) -> Result<()> {
        let topics = [&self.depth_topic, &self.colour_topic, &self.right_topic, &self.imu_topic, &self.odometry_topic];
        for (key, topic) in ["depth", "colour", "right", "imu", "odometry"].into_iter().zip(topics) {
            let Some(topic) = topic else { continue };
            if !topic.splitn(if key == "imu" { 2 } else { 1 }, ',').map(str::trim).all(is_name) {
                bail!("ros2.{key}_topic: `{topic}` is not the name of a topic, such as /camera/{key}");
            }
            if key != "odometry" && self.source != Source::Topics {
                bail!("ros2.{key}_topic is read only with ros2.source = \"topics\"");
            }
        }
        if self.depth_topic.is_some() && self.right_topic.is_some() {
            bail!("ros2.depth_topic is for a depth camera, and ros2.right_topic for a stereo pair. Set only one");
        }
        Ok(())
    }

    /// Whether a ROS driver has the camera.
    pub fn has_camera(&self) -> bool {
        self.enabled && self.source == Source::Topics
    }

    /// Empty, or with a slash at its start and none at its end.
    pub fn namespace(&self) -> String {
        format!("/{}", self.namespace.trim_matches('/')).trim_end_matches('/').into()
    }

    /// The setting, or else what `ROS_DOMAIN_ID` holds, or else 0.
    #[cfg(feature = "ros2")]
    pub fn domain(&self, variable: &str) -> Result<u8> {
        let stated = if variable.trim().is_empty() { Some(0) } else { variable.trim().parse().ok() };
        match self.domain_id.or(stated.filter(|domain| *domain <= LAST_DOMAIN)) {
            Some(domain) => Ok(domain),
            None => bail!("ROS_DOMAIN_ID is `{variable}`, and must be between 0 and {LAST_DOMAIN}"),
        }
    }
}
