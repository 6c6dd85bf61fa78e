//! Publishes what needs no map and no disk: `voxroam/obstacles` and `/diagnostics`.

use super::{Bridge, diagnostics};
use crate::service::pulse::Pulse;
use crate::service::status::Ros2Status;
use std::sync::Arc;
use std::time::Duration;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;
use voxroam_ros2::messages::{self, Header};
use voxroam_ros2::{Counts, History, Publisher, types};

/// Seconds between clouds, and the clouds to one diagnosis.
const PERIOD: f64 = 0.1;
const DIAGNOSING: u32 = 10;

pub(super) struct Surroundings {
    bridge: Arc<Bridge>,
    obstacles: Publisher,
    diagnostics: Publisher,
    /// The time of the last cloud.
    last: Option<Time>,
}

impl Surroundings {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        let obstacles = bridge.node.publisher("voxroam/obstacles", types::POINT_CLOUD, History::Last(2));
        let diagnostics = bridge.node.publisher("/diagnostics", types::DIAGNOSTICS, History::Last(2));
        Self { bridge, obstacles, diagnostics, last: None }
    }

    pub fn run(mut self, pulse: &Pulse) -> Result<()> {
        let (hub, mut due) = (self.bridge.hub.clone(), Time::monotonic());
        for round in (0..DIAGNOSING).cycle().take_while(|_| hub.running()) {
            pulse.beat();
            if self.obstacles.has_listeners() {
                self.publish_obstacles();
            }
            if round == 0 {
                self.diagnose();
            }
            due = due.plus(PERIOD).max(Time::monotonic());
            hub.rest(Duration::from_secs_f64(due.since(Time::monotonic()).max(0.0)));
        }
        Ok(())
    }

    /// Each depth image gives one cloud at most.
    fn publish_obstacles(&mut self) -> Option<()> {
        let obstacles = self.bridge.hub.surroundings().ok()?.obstacles().ok()?;
        let (stamp, tree) = (self.bridge.stamp(obstacles.time)?, self.bridge.known().tree.clone()?);
        if self.last.replace(obstacles.time) != Some(obstacles.time) {
            self.obstacles.publish(messages::point_cloud(Header(stamp, tree.optical()), &obstacles.points));
        }
        Some(())
    }

    fn diagnose(&self) {
        let Bridge { hub, node, clock, settings, .. } = &*self.bridge;
        self.bridge.warn("network", node.problem());
        let is_waiting = settings.use_sim_time && clock.now().is_none();
        self.bridge
            .warn("sim time", is_waiting.then(|| "ros2.use_sim_time is set, and nothing has come on /clock".into()));
        let (Counts { malformed, oversized, overflowed, refused }, peers) = (node.counts(), node.peers());
        let (odom_resets, odometry_topic, warnings) = {
            let known = self.bridge.known();
            (known.odom_resets, known.wheels.clone(), known.warnings.values().cloned().collect())
        };
        hub.status().ros2 = Some(Ros2Status {
            peers,
            malformed,
            oversized,
            overflowed,
            refused,
            odom_resets,
            odometry_topic,
            warnings,
        });
        if self.diagnostics.has_listeners() {
            let status = hub.status().clone();
            let all = diagnostics::of(&status, node.resolve("voxroam").trim_start_matches('/'));
            self.diagnostics.publish(messages::diagnostics(clock.now().unwrap_or_default(), &all));
        }
    }
}
