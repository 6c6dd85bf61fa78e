//! What the rest of the robot says of time and of its frames: `/clock`, `tf` and `tf_static`.

use super::Bridge;
use crate::config::OdomPublisher;
use std::sync::Arc;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Pose, pose};
use voxroam_ros2::frames::{Rooted, Tree, link_from_optical};
use voxroam_ros2::{Delivery, Mailbox, Room, Sample, Subscription, messages, types};
use voxroam_sensors::recording::live::Topics;

/// Bytes in one message of transforms, which is about a thousand, and for those of one topic that wait.
const LARGEST: usize = 128 << 10;
const ROOM: usize = 384 << 10;
/// Radians. A frame that is turned by less is the same.
const TURNED: f64 = 1e-4;

pub(super) struct Robot {
    clock: Option<Subscription>,
    transforms: Option<Subscription>,
    static_transforms: Subscription,
}

impl Robot {
    pub fn new(Bridge { node, settings, .. }: &Bridge, mailbox: &Arc<Mailbox>) -> Self {
        let subscribe = |topic, delivery| node.subscribe(topic, delivery, (LARGEST, &Room::new(ROOM)), mailbox);
        let may_have_odom = settings.odom_publisher != OdomPublisher::Voxroam;
        Self {
            clock: settings.use_sim_time.then(|| subscribe(("/clock", types::CLOCK), Delivery::BestEffort)),
            transforms: may_have_odom.then(|| subscribe(("tf", types::TRANSFORMS), Delivery::BestEffort)),
            static_transforms: subscribe(("tf_static", types::TRANSFORMS), Delivery::WithHistory),
        }
    }

    /// Takes a message, if it is of one of these topics.
    pub fn take(&self, bridge: &Bridge, topics: &mut Topics, sample: Sample) -> Result<()> {
        if self.static_transforms.owns(&sample) {
            topics.push_transforms(sample.data)?;
        } else if self.clock.as_ref().is_some_and(|own| own.owns(&sample)) {
            bridge.clock.tick(messages::read_clock(&sample.data).context(|| "/clock")?);
        } else if self.transforms.as_ref().is_some_and(|own| own.owns(&sample)) {
            let base = rooted(topics, &bridge.settings.base_frame);
            for link in messages::read_transforms(&sample.data, &bridge.settings.odom_frame).context(|| "/tf")? {
                let child = rooted(topics, &link.child);
                if child.root == base.root {
                    let odom_from_base = link.parent_from_child * child.root_from_frame.inv_mul(&base.root_from_frame);
                    bridge.known().robot_odom.get_or_insert_default().add(link.stamp, odom_from_base);
                }
            }
        }
        Ok(())
    }
}

fn rooted(topics: &Topics, frame: &str) -> Rooted {
    let found = topics.root(frame).filter(|(_, pose)| pose.translation.vector.norm().is_finite());
    let (root, root_from_frame) = found.unwrap_or((frame, Pose::identity()));
    Rooted { frame: frame.into(), root: root.into(), root_from_frame }
}

/// Where the base and the camera hang. None while a ROS driver is to have the camera and none has been found.
pub(super) fn tree(bridge: &Bridge, topics: &Topics) -> Option<Tree> {
    let settings = &bridge.settings;
    let optics = if settings.has_camera() { Some(topics.optics()?) } else { None };
    let (frame, added) = match optics.filter(|optics| !optics.frame.is_empty()) {
        Some(optics) => {
            let is_turned = pose::log(&optics.optical_from_camera.rotation).norm() > TURNED;
            (&optics.frame, is_turned.then(|| (format!("{}_rectified", optics.frame), optics.optical_from_camera)))
        }
        None => {
            let name = format!("{}_optical_frame", settings.camera_frame.trim_end_matches("_link"));
            (&settings.camera_frame, Some((name, link_from_optical())))
        }
    };
    // The robot's own model may have that frame already.
    let (frame, added) = match added {
        Some((name, _)) if rooted(topics, &name).root != name => (name, None),
        added => (frame.clone(), added),
    };
    Some(Tree { base: rooted(topics, &settings.base_frame), camera: rooted(topics, &frame), added })
}
