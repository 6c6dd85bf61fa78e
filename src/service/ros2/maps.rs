//! Publishes what is made from the map, and only while somebody listens: `voxroam/map`, `voxroam/path` and `voxroam/mesh`.
//!
//! All three are stamped with the last frame that had a pose in the map, so none looks fresh while tracking is lost.

use super::{Bridge, MapFrame};
use crate::service::hub::TICK;
use crate::service::pulse::Pulse;
use crate::{CameraPose, DrivableGrid, MeshBlock, Occupancy, Surroundings};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use voxroam_core::error::{ErrorKind, Result};
use voxroam_core::geometry::{Pose, Time};
use voxroam_ros2::messages::{self, Block, Header, TRIANGLE_BYTES};
use voxroam_ros2::{History, Publisher, types};

const PERIOD: Duration = Duration::from_secs(1);
/// The bytes of triangles in one message, unless a single block has more.
const MESH_BYTES: usize = 1 << 20;
/// A listener that takes longer over a message is left behind, until it has caught up.
const MESH_PATIENCE: Duration = Duration::from_secs(5);
/// Metres: the one unknown cell that replaces the grid of a map that is gone.
const BLANK_CELL: f32 = 0.05;

/// A topic that is published once a period, if there is anything new or anybody new.
struct Periodic {
    publisher: Publisher,
    due: Instant,
    arrivals: u64,
    /// The map's time at the last message that held all there was.
    complete_at: Option<Time>,
    /// Whether listeners may hold anything of the current map.
    is_shown: bool,
}

/// What the mesh's listeners have been sent.
#[derive(Default)]
struct MeshProgress {
    /// The listeners' arrivals and the turn of the map that it is for.
    audience: (u64, Pose),
    version: u64,
    wants_reset: bool,
    has_more: bool,
    unsent: VecDeque<MeshBlock>,
}

pub(super) struct Maps {
    bridge: Arc<Bridge>,
    /// The generation and the id of the map that has been published.
    shown: Option<(u32, u32)>,
    grid: Periodic,
    path: Periodic,
    mesh: Publisher,
    /// When changes were last asked for or sent.
    mesh_made: Instant,
    progress: MeshProgress,
}

impl Periodic {
    fn new(publisher: Publisher) -> Self {
        Self { publisher, due: Instant::now(), arrivals: 0, complete_at: None, is_shown: false }
    }

    /// With nobody listening it keeps nothing, so that a latecomer is never given an old message.
    fn is_due(&mut self, is_wanted: bool, map: &MapFrame) -> bool {
        let (now, arrivals) = (Instant::now(), self.publisher.arrivals());
        if !is_wanted {
            self.publisher.clear();
            self.complete_at = None;
        }
        let is_due = is_wanted && now >= self.due && (self.complete_at != Some(map.time) || arrivals != self.arrivals);
        if is_due {
            (self.due, self.arrivals) = (if now < self.due + PERIOD { self.due } else { now } + PERIOD, arrivals);
        }
        is_due
    }

    fn publish(&mut self, message: Vec<u8>, complete_at: Option<Time>) {
        self.publisher.publish(message);
        (self.complete_at, self.is_shown) = (complete_at, true);
    }

    fn withdraw(&mut self, blank: Vec<u8>) {
        if std::mem::take(&mut self.is_shown) {
            self.publisher.publish(blank);
        }
        self.complete_at = None;
    }
}

impl Maps {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        Self {
            grid: Periodic::new(bridge.node.publisher("voxroam/map", types::GRID, History::Latched)),
            path: Periodic::new(bridge.node.publisher("voxroam/path", types::PATH, History::Last(1))),
            mesh: bridge.node.publisher("voxroam/mesh", types::MARKERS, History::Last(2)),
            mesh_made: Instant::now(),
            progress: MeshProgress::default(),
            shown: None,
            bridge,
        }
    }

    pub fn run(mut self, pulse: &Pulse) -> Result<()> {
        // It reads the disk, and a stalled disk is no reason to restart a robot's tracking.
        pulse.allow(f64::INFINITY);
        crate::mapper::stand_back();
        let bridge = self.bridge.clone();
        while bridge.hub.running() {
            bridge.hub.rest(TICK);
            let map = bridge.known().map;
            let current = map.zip(bridge.hub.surroundings().ok());
            let name = current.as_ref().map(|(map, _)| (map.generation, map.id));
            if std::mem::replace(&mut self.shown, name).is_some_and(|shown| Some(shown) != name) {
                self.withdraw();
            }
            let Some((map, surroundings)) = current else { continue };
            let Some(stamp) = bridge.stamp(map.time) else { continue };
            let header = Header(stamp, &bridge.settings.map_frame);
            self.publish_grid(header, &map, &surroundings);
            self.publish_path(header, &map, &surroundings);
            self.publish_mesh(header, &map, &surroundings);
        }
        Ok(())
    }

    /// What listeners hold means nothing in another map's frame, so it is replaced at once by nothing.
    fn withdraw(&mut self) {
        let header = Header(self.bridge.clock.now().unwrap_or_default(), &self.bridge.settings.map_frame);
        self.grid.withdraw(messages::grid(header, (BLANK_CELL, &Pose::identity()), [1, 1], std::iter::empty()));
        self.path.withdraw(messages::path(header, &[]));
        self.mesh.publish(messages::markers(header, &Pose::identity(), true, &[]));
        self.progress = MeshProgress::default();
    }

    fn publish_grid(&mut self, header: Header, map: &MapFrame, surroundings: &Surroundings) {
        // In a map that is not level, only the grid knows where up is, and the transforms need that too.
        let is_wanted = self.grid.publisher.has_listeners() || (!map.is_level && self.bridge.known().is_tf_heard);
        if !self.grid.is_due(is_wanted, map) {
            return;
        }
        let made = surroundings.drivable_grid();
        let failure =
            made.as_ref().err().filter(|error| !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Stopped));
        self.bridge.warn("grid", failure.map(|error| format!("there is no grid to publish: {error}")));
        let Some(DrivableGrid { cell, origin, orientation, width, height, cells, is_complete, .. }) =
            made.ok().filter(|grid| grid.map_frame == map.id)
        else {
            return;
        };
        let Some(map_from_grid) = CameraPose { position: origin, orientation }.to_pose() else { return };
        // Nav2 takes a grid to lie along the map's axes, whatever its origin says.
        let ros_from_map = map_from_grid.rotation.inverse() * Pose::identity();
        if let Some(own) = self.bridge.known().map.as_mut().filter(|own| own.id == map.id) {
            own.ros_from_map = ros_from_map;
        }
        let corner = Pose::from((ros_from_map * map_from_grid).translation);
        let values = cells.into_iter().map(|cell| match cell {
            Occupancy::Unknown => -1,
            Occupancy::Free => 0,
            Occupancy::Occupied => 100,
        });
        // The grid's memory has room for the answer and one copy.
        self.grid.publisher.clear();
        self.grid
            .publish(messages::grid(header, (cell, &corner), [width, height], values), is_complete.then_some(map.time));
    }

    fn publish_path(&mut self, header: Header, map: &MapFrame, surroundings: &Surroundings) {
        if self.path.is_due(self.path.publisher.has_listeners(), map)
            && let Some(path) = surroundings.guide.path(map.id)
        {
            let stamped =
                path.into_iter().filter_map(|(time, pose)| Some((self.bridge.stamp(time)?, map.ros_from_map * pose)));
            let camera_from_base = self.bridge.known().base_from_camera.unwrap_or_default().inverse();
            let of_base: Vec<_> = stamped.map(|(stamp, pose)| (stamp, pose * camera_from_base)).collect();
            self.path.publish(messages::path(header, &of_base), Some(map.time));
        }
    }

    /// Sends one message at most, once the last has arrived. A new listener makes it begin again, for all.
    fn publish_mesh(&mut self, header: Header, map: &MapFrame, surroundings: &Surroundings) {
        let (progress, audience) = (&mut self.progress, (self.mesh.arrivals(), map.ros_from_map));
        if !self.mesh.has_listeners() {
            *progress = MeshProgress::default();
            return self.mesh.clear();
        }
        if progress.audience != audience {
            *progress = MeshProgress { audience, wants_reset: true, ..MeshProgress::default() };
        }
        let is_due = self.mesh_made.elapsed() >= PERIOD;
        if !self.mesh.is_delivered() && self.mesh_made.elapsed() < MESH_PATIENCE {
            return;
        }
        if progress.unsent.is_empty() && (is_due || progress.has_more) {
            let Ok(changes) = surroundings.mesh_changes(progress.version) else { return };
            (progress.version, progress.has_more, progress.unsent) =
                (changes.version, changes.more, changes.blocks.into());
            (progress.wants_reset, self.mesh_made) = (progress.wants_reset || changes.reset, Instant::now());
        }
        let mut bytes = 0;
        let fits = |block: &&MeshBlock| {
            let so_far = bytes;
            bytes += TRIANGLE_BYTES * (block.triangles.len() + 2);
            so_far < MESH_BYTES
        };
        let blocks = progress.unsent.iter().take_while(fits).map(
            |MeshBlock { index, positions, colours, triangles, .. }| Block {
                index: *index,
                positions,
                colours,
                triangles,
            },
        );
        let blocks: Vec<_> = blocks.collect();
        if !blocks.is_empty() || progress.wants_reset {
            self.mesh.publish(messages::markers(header, &map.ros_from_map, progress.wants_reset, &blocks));
            progress.unsent.drain(..blocks.len());
            (progress.wants_reset, self.mesh_made) = (false, Instant::now());
        }
    }
}
