//! The handle through which planners ask what is round the robot, and the near field that feeds it beside the volume.

use super::anchors::Anchors;
use super::drivable::Drivable;
use super::guide::Guide;
use super::posted::Posted;
use super::volume_thread::SharedVolume;
use crate::estimate::{CameraPose, Estimate};
use crate::stages::Stage;
use nalgebra::Vector3;
use std::sync::{Arc, Mutex, PoisonError, RwLockReadGuard, Weak};
use std::time::{Duration, Instant};
use voxroam_core::error::{Error, ErrorKind, Result, bail};
use voxroam_core::geometry::{Frame, Time, pose};
use voxroam_export::anchors::NamedAnchor;
use voxroam_ground::DrivableGrid;
use voxroam_obstacles::{Body, Latest, NearField, OccupancyGrid, Poses, Probe, probe};
use voxroam_volume::{MeshChanges, SharedGrid};

/// Live, the near field's free space is void once the camera has been silent for this long.
const CURRENT: Duration = Duration::from_millis(500);

/// What is round the robot, by the newest depth images and by the map as it is being made.
///
/// Clones share both, and may be used from any thread. No query holds up tracking.
#[derive(Clone)]
pub struct Surroundings {
    volume: SharedVolume,
    grid: SharedGrid,
    near: Latest,
    pub(crate) guide: Arc<Guide>,
    queries: Weak<Queries>,
    /// When the last frame came, if the mapper is live. It goes with the mapper.
    last_frame: Weak<Mutex<Option<Instant>>>,
}

/// What answers from the map's keyframes. It goes with the mapper.
pub(super) struct Queries {
    pub posted: Arc<Posted>,
    pub drivable: Drivable,
    pub anchors: Arc<Anchors>,
}

/// The surfaces near the robot, as the camera last saw them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Obstacles {
    /// When the newest depth image was taken.
    pub time: Time,
    /// Metres, in the camera's frame at that time. They include the floor, but not the robot itself.
    pub points: Vec<[f32; 3]>,
}

impl Surroundings {
    /// Whether a point of the map's frame is free, occupied or unknown, and how far it is from the nearest surface.
    ///
    /// The answer is the more cautious of the map's and the newest frames'. It never waits for fusion or the disk.
    pub fn probe(&self, point: [f64; 3]) -> Result<Probe> {
        let is_current = self.is_current()?;
        if !point.iter().all(|x| x.is_finite()) {
            bail!("the point {point:?} is not finite");
        }
        Ok(probe(point.into(), &self.grid(), self.near.get().as_deref(), is_current))
    }

    /// What the newest frame shows, and while the camera has a pose also what earlier ones showed nearby. This needs
    /// no map, and goes on while tracking is lost. It fails only before the first frame and after the last.
    pub fn obstacles(&self) -> Result<Obstacles> {
        let near = self.near.get().ok_or_else(|| Error::of(ErrorKind::Stopped, "no frames are coming"))?;
        Ok(Obstacles { time: near.time, points: near.points().map(Into::into).collect() })
    }

    /// Where a robot on wheels can drive on the storey that it is on, within [`Settings::drivable`](crate::Settings).
    /// What the newest frames show in the way is occupied too.
    ///
    /// The work is done in this call, and only where the map has changed since the last. It reads those keyframes
    /// from the disk, so do not call it from the thread that pushes frames. Until a floor has been seen, it fails with
    /// [`ErrorKind::NotFound`].
    pub fn drivable_grid(&self) -> Result<DrivableGrid> {
        let queries = self.queries()?;
        queries.drivable.grid(&queries.posted, &self.near)
    }

    /// The poses that were stored by name in the map's main part, where the latest corrections have put them.
    pub fn anchors(&self) -> Result<Vec<NamedAnchor>> {
        let queries = self.queries()?;
        Ok(queries.posted.get().map(|map| queries.anchors.list(&queries.posted, &map)).unwrap_or_default())
    }

    /// Stores a pose of the map's frame by name, in place of any that had the name. None is the camera's pose now,
    /// and is refused unless the images give it one in the map.
    ///
    /// The name has up to 64 bytes, and no spaces. The call writes to the map, and fails if that is full.
    pub fn set_anchor(&self, name: &str, pose: Option<CameraPose>) -> Result<()> {
        let queries = self.queries()?;
        let Some(map) = queries.posted.get() else { bail!(NotFound: "the map is empty, so it can hold no anchor yet") };
        let is_current = self.is_current()?;
        let pose = match (pose.map(CameraPose::to_pose), map.camera.filter(|_| is_current)) {
            (Some(Some(pose)), _) | (None, Some((_, pose))) => pose,
            (Some(None), _) => bail!("the anchor's pose is not a finite rigid motion"),
            (None, None) => bail!(NotFound: "the camera has no pose in the map just now"),
        };
        queries.anchors.set(name, &pose, &queries.posted, &map)
    }

    /// Removes the anchor of this name from the map.
    pub fn remove_anchor(&self, name: &str) -> Result<()> {
        self.queries()?.anchors.remove(name)
    }

    /// The mesh blocks that have changed since `version`, which is 0 at first.
    ///
    /// A live mapper whose volume stays busy for 30 ms answers with no blocks and with `more` set.
    pub fn mesh_changes(&self, version: u64) -> Result<MeshChanges> {
        Ok(self.volume.try_with(|volume| volume.mesh_changes(version))?.unwrap_or(MeshChanges::postponed(version)))
    }

    /// Every direction round the robot, and the time of the frame that this is from.
    #[cfg(any(test, feature = "service"))]
    pub(crate) fn sectors(
        &self,
        scanner: &mut voxroam_obstacles::Scanner,
        down: Option<Vector3<f64>>,
    ) -> Option<(Time, [voxroam_obstacles::Sector; voxroam_obstacles::SECTORS])> {
        self.near.get().map(|near| (near.time, scanner.scan(&near, &self.grid(), down)))
    }

    #[cfg(test)]
    pub(super) fn volume(&self) -> &SharedVolume {
        &self.volume
    }

    /// Whether frames are still coming.
    fn is_current(&self) -> Result<bool> {
        let Some(last_frame) = self.last_frame.upgrade() else { bail!(Stopped: "no map is being made") };
        let last_frame = *last_frame.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(last_frame.is_none_or(|then| then.elapsed() < CURRENT))
    }

    fn queries(&self) -> Result<Arc<Queries>> {
        self.queries.upgrade().ok_or_else(|| Error::of(ErrorKind::Stopped, "no map is being made"))
    }

    fn grid(&self) -> RwLockReadGuard<'_, OccupancyGrid> {
        self.grid.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The tracking thread's end of [`Surroundings`].
pub(super) struct Nearby {
    /// None in a run that nobody asks.
    field: Option<NearField>,
    last_frame: Arc<Mutex<Option<Instant>>>,
    pub queries: Arc<Queries>,
    pub surroundings: Surroundings,
}

impl Nearby {
    pub(super) fn new(
        body: Option<Body>,
        (volume, grid): (SharedVolume, SharedGrid),
        queries: Queries,
        is_live: bool,
    ) -> Self {
        let (field, last_frame) = (body.map(NearField::new), Arc::new(Mutex::new(is_live.then(Instant::now))));
        let near = field.as_ref().map(NearField::latest).unwrap_or_default();
        let queries = Arc::new(queries);
        let surroundings = Surroundings {
            volume,
            grid,
            near,
            guide: Arc::default(),
            queries: Arc::downgrade(&queries),
            last_frame: Arc::downgrade(&last_frame),
        };
        Self { field, last_frame, queries, surroundings }
    }

    /// `covers` says whether the robot's own body is at a place in the image.
    pub(super) fn update(&mut self, frame: &Frame, estimate: &Estimate, covers: impl Fn(f32, f32) -> bool) {
        let Some(field) = &mut self.field else { return };
        Stage::NearField.run(|| field.update(frame, depth_poses(frame, estimate), covers));
        if let Some(then) = &mut *self.last_frame.lock().unwrap_or_else(PoisonError::into_inner) {
            *then = Instant::now();
        }
    }
}

/// The frame's poses, moved on to the instant of its depth image.
pub(crate) fn depth_poses(frame: &Frame, estimate: &Estimate) -> Option<Poses> {
    let odometry = estimate.odometry?;
    let odometry_from_camera = odometry.pose.to_pose()?;
    let velocity = odometry_from_camera.inverse_transform_vector(&Vector3::from(odometry.velocity));
    let motion = pose::twist(odometry.angular_velocity.into(), velocity) * frame.depth_time.since(frame.time);
    let lag = Some(motion).filter(|motion| motion.norm().is_finite()).map(|motion| pose::from_twist(&motion));
    Some(Poses {
        odometry_from_camera: odometry_from_camera * lag.unwrap_or_default(),
        resets: odometry.resets,
        gravity_aligned: odometry.gravity_aligned,
        map_from_camera: estimate.map_pose.and_then(|pose| Some(pose.to_pose()? * lag.unwrap_or_default())),
    })
}
