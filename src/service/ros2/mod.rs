//! The service as a ROS 2 node. `docs/ros2.md` is its manual.
//!
//! Each job has a thread: the network, `poses`, `surroundings`, `maps`, `inputs` and `requests`. The tracker only drops
//! each frame's pose into a queue, so no peer can hold it up.

mod diagnostics;
mod inputs;
mod maps;
mod poses;
mod requests;
mod robot;
mod surroundings;
mod timeline;

pub(super) use poses::Framed;

use super::hub::Hub;
use super::lock;
use super::pipeline::Commands;
use super::supervisor::Supervisor;
use crate::config::{Config, Ros2};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, Time};
use voxroam_ros2::clock::Clock;
use voxroam_ros2::frames::{RobotOdom, Tree};
use voxroam_ros2::{Node, Options};

/// What the node can come to hold without a camera: its tables, its rooms for messages, and what it publishes. The
/// drivable grid has a share of the mapper's own.
const FIXED_BYTES: u64 = 12 << 20;
/// Images from topics get this share of the memory. A pixel takes this many bytes of it, in messages on their way and
/// waiting for a partner, in the rectifier and in decoded frames.
const IMAGE_SHARE: u64 = 4;
const BYTES_PER_PIXEL: u64 = 104;
const MOST_PIXELS: u64 = 1920 * 1200;
/// No peer can fill the journal faster than with a warning on each subject in this time.
const LOG_PERIOD: Duration = Duration::from_secs(10);

/// The most pixels in an image, if they come from topics.
fn most_pixels(config: &Config) -> Option<u64> {
    config.ros2.has_camera().then_some((config.map.memory / IMAGE_SHARE / BYTES_PER_PIXEL).min(MOST_PIXELS))
}

/// The bytes of `map.memory` that are set aside.
pub(super) fn memory(config: &Config, playing: bool) -> u64 {
    let images = most_pixels(config).filter(|_| !playing).map_or(0, |pixels| pixels * BYTES_PER_PIXEL);
    if config.ros2.enabled { FIXED_BYTES + images } else { 0 }
}

/// The map that poses are being given in.
#[derive(Clone, Copy, PartialEq)]
struct MapFrame {
    generation: u32,
    id: u32,
    is_level: bool,
    /// A turn that makes z point up, as ROS needs. It is none if the map is level.
    ros_from_map: Pose,
    /// The last frame that had a pose in it, or else the first that had none.
    time: Time,
}

/// What the threads have found out for one another.
#[derive(Default)]
struct Known {
    /// None until the camera's frame is known.
    tree: Option<Arc<Tree>>,
    /// From `odom` to the base, once the robot is known to publish that itself.
    robot_odom: Option<RobotOdom>,
    /// The mounting that has been published.
    base_from_camera: Option<Pose>,
    map: Option<MapFrame>,
    is_tf_heard: bool,
    odom_resets: u64,
    /// The topic of the wheel odometry.
    wheels: Option<String>,
    /// By their subject, and when each subject was last logged.
    warnings: BTreeMap<&'static str, String>,
    logged: BTreeMap<&'static str, Instant>,
}

struct Bridge {
    hub: Arc<Hub>,
    settings: Ros2,
    node: Node,
    clock: Clock,
    known: Mutex<Known>,
}

impl Bridge {
    fn known(&self) -> MutexGuard<'_, Known> {
        lock(&self.known)
    }

    /// When a measurement of the camera's was taken, on ROS's clock.
    fn stamp(&self, time: Time) -> Option<Time> {
        // A driver's own stamps are kept as they are, so that they match those of its images.
        let lag = if self.settings.has_camera() { 0.0 } else { self.hub.camera_lag() };
        self.clock.stamp(time.plus(-lag), || self.hub.now())
    }

    /// Sets or clears the warning on a subject. It is logged as it begins, unless it has only just been.
    fn warn(&self, subject: &'static str, warning: Option<String>) {
        let mut known = self.known();
        let Some(warning) = warning else { return drop(known.warnings.remove(subject)) };
        let is_new = known.warnings.insert(subject, warning.clone()).is_none();
        if is_new && known.logged.get(subject).is_none_or(|then| then.elapsed() > LOG_PERIOD) {
            known.logged.insert(subject, Instant::now());
            drop(known);
            log::warn!("ROS 2: {warning}");
        }
    }
}

/// Starts the node's threads, if it is enabled.
pub(super) fn start(supervisor: &mut Supervisor, config: &Config, commands: Commands, playing: bool) -> Result<()> {
    let mut settings = config.ros2.clone();
    if !settings.enabled {
        return Ok(());
    }
    if playing {
        settings.source = crate::config::Source::Usb;
    }
    let domain = settings.domain(&std::env::var("ROS_DOMAIN_ID").unwrap_or_default())?;
    let interface = settings.interface.clone().filter(|name| name != "lo");
    log::info!(
        "ROS 2: domain {domain}, {}",
        interface.as_ref().map_or("on this machine only".into(), |name| format!("open to {name}"))
    );
    let node = Node::new(Options { domain, interface, namespace: settings.namespace(), name: "voxroam" })?;
    let bridge = Arc::new(Bridge {
        hub: supervisor.hub.clone(),
        clock: Clock::new(settings.use_sim_time),
        settings,
        node,
        known: Mutex::default(),
    });

    // Every publisher is made here, before the network's thread begins.
    let poses = poses::Poses::new(bridge.clone(), config);
    let surroundings = surroundings::Surroundings::new(bridge.clone());
    let maps = maps::Maps::new(bridge.clone());
    let inputs = inputs::Inputs::new(bridge.clone(), config, playing);
    let requests = requests::Requests::new(bridge.clone(), commands);
    supervisor.spawn("ROS poses", move |_, pulse| poses.run(pulse))?;
    supervisor.spawn("ROS obstacles", move |_, pulse| surroundings.run(pulse))?;
    supervisor.spawn("ROS maps", move |_, pulse| maps.run(pulse))?;
    supervisor.spawn("ROS inputs", move |_, pulse| inputs.run(pulse))?;
    supervisor.spawn("ROS requests", move |_, pulse| requests.run(pulse))?;
    supervisor.spawn("ROS network", move |hub, pulse| {
        bridge.node.run(|| {
            pulse.beat();
            hub.running()
        });
        Ok(())
    })
}
