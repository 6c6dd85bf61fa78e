//! Publishes each frame's pose: `voxroam/odometry`, `tf`, and the camera's mounting on `tf_static`.

use super::{Bridge, MapFrame};
use crate::config::{Config, OdomPublisher};
use crate::estimate::{CameraPose, Odometry};
use crate::pose_update::Update;
use crate::service::autopilot::odometry::body_from_camera;
use crate::service::hub::TICK;
use crate::service::pulse::Pulse;
use nalgebra::Vector3;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_ros2::frames::{Odom, Smooth, Tree};
use voxroam_ros2::messages::{self, Header, Transform};
use voxroam_ros2::{History, Publisher, types};

/// The frames that wait for this thread, and those that wait for the robot's own transform of their time.
const BACKLOG: usize = 32;
/// Messages kept for a reader that has missed some.
const KEPT: usize = 32;
/// Nothing is published for this long after the start, to hear first which transforms the robot has of its own.
const LISTENING: Duration = Duration::from_secs(1);
/// While a frame waits for the robot's transform, that is looked for this often.
const LOOKING: Duration = Duration::from_millis(5);
/// A learnt mounting is published anew once it has moved a point a metre away by this many metres, and at most this often.
const REMOUNTING: (f64, Duration) = (0.01, Duration::from_secs(1));
/// The frame of our own odometry where `odom` is the robot's.
const OWN_ODOM: &str = "voxroam_odom";
const NO_MOUNTING: &str = "the camera's place on the robot is not known yet, so it is taken to be level at the base's \
                           origin. Link the two on /tf_static, or set map.base_from_camera";

/// A frame's poses, with the id of the map's frame and whether its z is up. A temporary map has none.
pub(in crate::service) struct Framed(pub Update, pub Option<(u32, bool)>);

pub(super) struct Poses {
    bridge: Arc<Bridge>,
    feed: Receiver<Framed>,
    odometry: Publisher,
    transforms: Publisher,
    static_transforms: Publisher,
    /// The mounting by the settings or the mapper, and the one to assume without either.
    mounting: Option<Pose>,
    assumed: Pose,
    /// What was last published on `tf_static`, and when.
    mounted: Option<(Arc<Tree>, Pose, Instant)>,
    odom: Odom,
    /// Stamps with `map_from_base`.
    waiting: VecDeque<(Time, Pose)>,
}

fn smooth(odometry: &Odometry, generation: u32) -> Option<Smooth> {
    Some(Smooth {
        time: odometry.time,
        generation,
        resets: odometry.resets,
        is_level: odometry.gravity_aligned,
        frame_from_camera: odometry.pose.to_pose()?,
        velocity: odometry.velocity.into(),
        angular_velocity: odometry.angular_velocity.into(),
        pose_covariance: odometry.pose_covariance.into(),
        velocity_covariance: odometry.velocity_covariance.into(),
    })
}

impl Poses {
    pub fn new(bridge: Arc<Bridge>, config: &Config) -> Self {
        let ((sender, feed), autopilot) = (sync_channel(BACKLOG), &config.autopilot);
        bridge.hub.ros2_feed.get_or_init(|| sender);
        // The autopilot's axes are forward, right and down.
        let on_airframe = pose::exp(Vector3::x() * std::f64::consts::PI) * body_from_camera(autopilot);
        let is_stated = [autopilot.camera_position, autopilot.camera_angles] != [[0.0; 3]; 2];
        Self {
            odometry: bridge.node.publisher("voxroam/odometry", types::ODOMETRY, History::Last(KEPT)),
            transforms: bridge.node.publisher("tf", types::TRANSFORMS, History::Last(KEPT)),
            static_transforms: bridge.node.publisher("tf_static", types::TRANSFORMS, History::Latched),
            mounting: config.map.base_from_camera.and_then(CameraPose::to_pose).or(is_stated.then_some(on_airframe)),
            assumed: on_airframe,
            mounted: None,
            odom: Odom::default(),
            waiting: VecDeque::new(),
            bridge,
            feed,
        }
    }

    pub fn run(mut self, pulse: &Pulse) -> Result<()> {
        let start = Instant::now();
        while self.bridge.hub.running() {
            pulse.beat();
            let framed = self.feed.recv_timeout(if self.waiting.is_empty() { TICK } else { LOOKING }).ok();
            let learnt = framed.as_ref().and_then(|framed| framed.0.base_from_camera?.to_pose());
            self.mounting = learnt.or(self.mounting);
            let tree = self.bridge.known().tree.clone().filter(|_| start.elapsed() >= LISTENING);
            let Some(tree) = tree else { continue };
            let base_from_camera = self.mount(&tree);
            if let Some(framed) = framed {
                self.publish(framed, &tree, &base_from_camera);
            }
            self.catch_up_with_the_robot();
        }
        Ok(())
    }

    /// Keeps `tf_static` up to date, and returns the mounting that it gives.
    fn mount(&mut self, tree: &Arc<Tree>) -> Pose {
        let known = tree.stated_mounting().or(self.mounting);
        let mounting = known.unwrap_or(self.assumed);
        self.bridge.warn("mounting", known.is_none().then(|| NO_MOUNTING.into()));
        if let Some((earlier, published, then)) = &self.mounted
            && Arc::ptr_eq(earlier, tree)
            && (then.elapsed() < REMOUNTING.1 || pose::displacement(published, &mounting, 1.0) < REMOUNTING.0)
        {
            return *published;
        }
        let links = tree.missing(self.bridge.clock.now().unwrap_or_default(), &mounting);
        match links.is_empty() {
            true => self.static_transforms.clear(),
            false => self.static_transforms.publish(messages::transforms(&links)),
        }
        self.mounted = Some((tree.clone(), mounting, Instant::now()));
        self.bridge.known().base_from_camera = Some(mounting);
        mounting
    }

    fn publish(&mut self, Framed(update, map): Framed, tree: &Tree, base_from_camera: &Pose) {
        let ros_from_map = self.note_map(&update, map, base_from_camera);
        let smooth = update.odometry.and_then(|odometry| smooth(&odometry, update.generation));
        let Some((stamp, smooth)) = self.bridge.stamp(update.time).zip(smooth) else { return };
        let odometry = self.odom.follow(smooth, base_from_camera);
        let map_from_camera = update.map_pose.and_then(|pose| Some(ros_from_map? * pose.to_pose()?));
        let map_from_base = map_from_camera.map(|pose| pose * base_from_camera.inverse());

        let (settings, is_heard) = (&self.bridge.settings, self.transforms.has_listeners());
        let is_robots = {
            let mut known = self.bridge.known();
            (known.odom_resets, known.is_tf_heard) = (self.odom.resets, is_heard);
            known.robot_odom.is_some() || settings.odom_publisher == OdomPublisher::Robot
        };
        let header = Header(stamp, if is_robots { OWN_ODOM } else { &settings.odom_frame });
        self.odometry.publish(messages::odometry(header, &settings.base_frame, &odometry));
        if is_robots {
            self.waiting.extend(map_from_base.map(|pose| (stamp, pose)));
            return;
        }
        // A frame has one parent, so `odom` holds the top of the base's tree, such as `base_footprint`.
        let parent_from_child = odometry.odom_from_base * tree.base.root_from_frame.inverse();
        let base =
            Transform { stamp, parent: settings.odom_frame.clone(), child: tree.base.root.clone(), parent_from_child };
        let correction = map_from_base.map(|pose| self.correction(stamp, pose * odometry.odom_from_base.inverse()));
        self.transforms.publish(messages::transforms(&correction.into_iter().chain([base]).collect::<Vec<_>>()));
    }

    fn correction(&self, stamp: Time, map_from_odom: Pose) -> Transform {
        let settings = &self.bridge.settings;
        Transform {
            stamp,
            parent: settings.map_frame.clone(),
            child: settings.odom_frame.clone(),
            parent_from_child: map_from_odom,
        }
    }

    /// Tells the other threads which map there is. Returns `ros_from_map` if the frame's pose is in it.
    fn note_map(&mut self, update: &Update, map: Option<(u32, bool)>, base_from_camera: &Pose) -> Option<Pose> {
        let (mut known, generation) = (self.bridge.known(), update.generation);
        known.map = map.map(|(id, is_level)| {
            let same = known.map.filter(|own| (own.generation, own.id, own.is_level) == (generation, id, is_level));
            same.unwrap_or_else(|| {
                // Until a floor has been seen, the first camera is taken to have stood on a level base.
                let up = if is_level { Vector3::z() } else { base_from_camera.inverse() * Vector3::z() };
                let ros_from_map = pose::turn_between(&up, &Vector3::z()) * Pose::identity();
                MapFrame { generation, id, is_level, ros_from_map, time: update.time }
            })
        });
        let map = known.map.as_mut().filter(|map| update.map_frame == Some(map.id))?;
        map.time = update.time;
        Some(map.ros_from_map)
    }

    /// Publishes `map` to `odom` for the newest frame of whose time the robot has given its own transform.
    fn catch_up_with_the_robot(&mut self) {
        let found = self.bridge.known().robot_odom.as_ref().and_then(|robot| {
            let mut newest_first = self.waiting.iter().enumerate().rev();
            newest_first.find_map(|(index, (stamp, pose))| Some((index, *stamp, pose * robot.at(*stamp)?.inverse())))
        });
        if let Some((index, stamp, map_from_odom)) = found {
            self.waiting.drain(..=index);
            self.transforms.publish(messages::transforms(&[self.correction(stamp, map_from_odom)]));
            self.bridge.warn("odom", None);
        } else if self.waiting.len() > BACKLOG {
            self.waiting.clear();
            let (odom, base) = (&self.bridge.settings.odom_frame, &self.bridge.settings.base_frame);
            let warning = format!(
                "the robot publishes no transform from {odom} to {base} with the frames' times, so there is none from the map"
            );
            self.bridge.warn("odom", Some(warning));
        }
    }
}
