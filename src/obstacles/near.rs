//! The near field: obstacles from every depth image, at frame rate.
//!
//! Each frame yields an immutable [`Snapshot`] in that frame's own camera frame. Readers share it, so that no query
//! holds up tracking, and it is of use without any pose.

use crate::cells::{Cells, ImagePlace, MOST_CELLS, REMEMBERED};
use crate::pool::{Pooled, TILES};
use crate::view::{Sight, View};
use crate::{Body, CELL};
use glam::{Affine3A, Vec2, Vec3A};
use std::sync::{Arc, Mutex, PoisonError};
use voxroam_core::geometry::{Frame, Image, Pose, Time, pose};
use voxroam_core::model::BodyMask;

/// Space is free only if this many frames running have seen through it.
const FREE_AFTER: usize = 3;
/// The mask is coarse, so it is widened by this many 255ths of the image: one of its cells.
const MASK_SLACK: u8 = 8;
/// Seconds without a pose after which a new odometry frame says nothing of where the remembered cells are.
const LONGEST_GAP: f64 = 0.5;

/// Where the camera was when it took a depth image.
#[derive(Clone, Copy, Debug)]
pub struct Poses {
    pub odometry_from_camera: Pose,
    /// Changes whenever the odometry frame is set anew.
    pub resets: u32,
    /// Whether the odometry frame's z is up.
    pub gravity_aligned: bool,
    pub map_from_camera: Option<Pose>,
}

/// The near field after one frame. Its points are in that frame's camera frame.
#[derive(Default)]
pub struct Snapshot {
    /// Of the depth image.
    pub time: Time,
    /// None while tracking is lost.
    pub poses: Option<Poses>,
    /// The pose in the map. Without one in `poses`, it is a guess from the last that was known.
    pub map_from_camera: Option<Pose>,
    /// The nearest point in each tile of the image. NaN where there is none, or it is the robot's own.
    pub(crate) newest: Image<Vec3A>,
    /// What earlier frames have hit. Without a pose, these stand as they last did.
    pub(crate) remembered: Vec<Vec3A>,
    /// What earlier frames have hit, and later ones have seen through.
    vacated: Vec<Vec3A>,
    /// The newest first.
    views: [View; FREE_AFTER],
}

impl Snapshot {
    fn new() -> Self {
        let [remembered, vacated] = [(); 2].map(|()| Vec::with_capacity(MOST_CELLS));
        Self { remembered, vacated, ..Self::default() }
    }

    /// The surfaces in the newest frame, and those remembered if there is a pose to place them by.
    pub fn points(&self) -> impl Iterator<Item = Vec3A> {
        self.newest_points().chain(self.remembered_points())
    }

    pub fn newest_points(&self) -> impl Iterator<Item = Vec3A> {
        self.newest.pixels().iter().filter(|point| !point.z.is_nan()).copied()
    }

    pub fn remembered_points(&self) -> impl Iterator<Item = Vec3A> {
        self.remembered.iter().filter(|_| self.poses.is_some()).copied()
    }

    /// The nearest surface that the newest frame shows in about the direction of a point.
    pub fn nearest_towards(&self, point: Vec3A) -> Option<Vec3A> {
        let ([x, y], _) = self.views[0].tile_of(point)?;
        Some(self.newest.at(x, y)).filter(|point| !point.z.is_nan())
    }

    pub(crate) fn is_in_view(&self, point: Vec3A) -> bool {
        self.views[0].sight(point) != Sight::OutOfView
    }

    pub(crate) fn is_free(&self, point: Vec3A) -> bool {
        self.views.iter().all(|view| view.sight(point) == Sight::SeenThrough)
    }

    /// Whether something was seen about here, was seen to leave, and is still seen through.
    pub(crate) fn has_left(&self, point: Vec3A) -> bool {
        self.is_free(point) && self.vacated.iter().any(|cell| cell.distance_squared(point) < (2.5 * CELL).powi(2))
    }

    fn bytes(&self) -> usize {
        let points = self.remembered.capacity() + self.vacated.capacity() + TILES * TILES;
        points * size_of::<Vec3A>() + FREE_AFTER * TILES * TILES * size_of::<f32>()
    }
}

/// Where the newest snapshot is posted. The lock is held only to swap or to share a pointer.
#[derive(Clone, Default)]
pub struct Latest(Arc<Mutex<Option<Arc<Snapshot>>>>);

impl Latest {
    /// None before the first frame.
    pub fn get(&self) -> Option<Arc<Snapshot>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn replace(&self, snapshot: Option<Arc<Snapshot>>) -> Option<Arc<Snapshot>> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), snapshot)
    }
}

/// Keeps the snapshot up to date, in a fixed amount of memory.
pub struct NearField {
    body: Body,
    pooled: Pooled,
    scratch: Image<f32>,
    cells: Cells,
    /// The camera's pose among the cells, whose frame keeps its own origin near the robot.
    cells_from_camera: Pose,
    /// At the last frame that had a pose.
    last: Option<(Time, Poses)>,
    map_from_camera: Option<Pose>,
    latest: Latest,
    /// The snapshot before the latest. It is written again unless a reader still holds it.
    spare: Option<Arc<Snapshot>>,
}

impl NearField {
    /// The most memory that it holds.
    pub const BYTES: usize = 3 << 20;

    pub fn new(body: Body) -> Self {
        Self {
            body,
            pooled: Pooled::default(),
            scratch: Image::default(),
            cells: Cells::new(),
            cells_from_camera: Pose::identity(),
            last: None,
            map_from_camera: None,
            latest: Latest::default(),
            spare: None,
        }
    }

    pub fn latest(&self) -> Latest {
        self.latest.clone()
    }

    /// The memory that it has reserved.
    pub fn bytes(&self) -> usize {
        let snapshots = self.spare.iter().chain(&self.latest.get()).map(|snapshot| snapshot.bytes()).sum::<usize>();
        self.cells.bytes() + snapshots + size_of_val(self.pooled.tiles.pixels())
    }

    /// Takes in a frame. `covers` says whether the robot itself is at a place in its image, from 0 to 1 each way.
    pub fn update(&mut self, frame: &Frame, poses: Option<Poses>, covers: impl Fn(f32, f32) -> bool) {
        // Registering depth to a narrower colour camera cuts off its sides, so the raw image comes first.
        let (depth, camera, camera_from_depth) = match &frame.raw_depth {
            Some(raw) => (&raw.depth, &raw.camera, raw.frame_from_depth),
            None => (&frame.depth, &frame.camera, Pose::identity()),
        };
        if !Pooled::accepts(depth) {
            return;
        }
        let (earlier, spare) = (self.latest.get(), self.spare.take());
        let mut shared = spare.filter(|spare| Arc::strong_count(spare) == 1).unwrap_or_else(|| Snapshot::new().into());
        let Some(snapshot) = Arc::get_mut(&mut shared) else { return };
        let earlier_from_camera = self.follow(frame.depth_time, poses);
        (snapshot.time, snapshot.poses, snapshot.map_from_camera) = (frame.depth_time, poses, self.map_from_camera);

        self.pooled.fill(depth);
        let [view, older @ ..] = &mut snapshot.views;
        view.fill(&self.pooled, camera, frame.depth_unit, &mut self.scratch);
        view.view_from_camera = pose::affine(&camera_from_depth.inverse());
        view.inverse_depth_sigma = frame.inverse_depth_sigma;
        for (view, earlier) in older.iter_mut().zip(earlier.iter().flat_map(|earlier| &earlier.views)) {
            view.copy_from(earlier);
            view.view_from_camera *= pose::affine(&earlier_from_camera);
        }

        let is_masked = |[u, v]: ImagePlace| {
            let around = |at: u8| [at, at.saturating_sub(MASK_SLACK), at.saturating_add(MASK_SLACK)];
            around(v).into_iter().any(|v| around(u).into_iter().any(|u| covers(share(u), share(v))))
        };
        let cells_from_camera = poses.map(|_| pose::affine(&self.cells_from_camera));
        self.add_points(frame, view, cells_from_camera, is_masked, &mut snapshot.newest);
        // Without a pose, the image is no evidence on what was seen from elsewhere.
        let seconds = earlier.filter(|_| poses.is_some()).map_or(0.0, |earlier| frame.depth_time.since(earlier.time));
        snapshot.remembered.clear();
        snapshot.vacated.clear();
        let (camera_from_cells, lists) =
            (pose::affine(&self.cells_from_camera.inverse()), [&mut snapshot.remembered, &mut snapshot.vacated]);
        self.cells.sweep(&camera_from_cells, (view, seconds as f32), is_masked, lists);
        self.spare = self.latest.replace(Some(shared));
    }

    /// Moves the camera among the cells. Returns its step from the last frame, or none if that is not known.
    fn follow(&mut self, time: Time, poses: Option<Poses>) -> Pose {
        let Some(now) = poses else { return Pose::identity() };
        let step = match self.last.replace((time, now)) {
            Some((_, before)) if before.resets == now.resets => {
                before.odometry_from_camera.inv_mul(&now.odometry_from_camera)
            }
            Some((then, _)) if time.since(then) < LONGEST_GAP => Pose::identity(),
            _ => {
                self.cells.clear();
                Pose::identity()
            }
        };
        self.map_from_camera = now.map_from_camera.or(self.map_from_camera.map(|before| before * step));
        self.cells_from_camera = pose::normalised(self.cells_from_camera * step);
        if self.cells_from_camera.translation.vector.amax() > f64::from(Cells::EXTENT) {
            self.cells.transform(&pose::affine(&self.cells_from_camera.inverse()));
            self.cells_from_camera = Pose::identity();
        }
        step
    }

    /// Makes a point of each tile that is not the robot, and remembers the near ones.
    fn add_points(
        &mut self,
        frame: &Frame,
        view: &View,
        cells_from_camera: Option<Affine3A>,
        is_masked: impl Fn(ImagePlace) -> bool,
        points: &mut Image<Vec3A>,
    ) {
        let (tiles, camera_from_view) = (&self.pooled.tiles, view.view_from_camera.inverse());
        let [first, across, down] = view.rays().map(|ray| camera_from_view.transform_vector3a(ray) * frame.depth_unit);
        let (is_in_box, size) = (self.body.contains(0.0), [frame.depth.width(), frame.depth.height()]);
        // The mask is of the registered image. The robot is taken to run on beyond that image's border.
        let scale = 255.0 / Vec2::from(size.map(|pixels| pixels as f32));
        let place_of =
            |point: Vec3A| ((frame.camera.project(point.into()) + 0.5) * scale).to_array().map(|at| at as u8);
        points.reshape(tiles.width(), tiles.height());
        for y in 0..tiles.height() {
            let mut ray = first + down * y as f32 - across;
            for (out, tile) in points.row_mut(y).iter_mut().zip(tiles.row(y)) {
                ray += across;
                let point = camera_from_view.translation + ray * f32::from(tile.nearest);
                let range = point.length();
                let place = (range < BodyMask::REACH).then(|| place_of(point));
                let is_obstacle = tile.nearest != 0 && !is_in_box(point) && !place.is_some_and(&is_masked);
                *out = if is_obstacle { point } else { Vec3A::NAN };
                if is_obstacle
                    && range < REMEMBERED
                    && let Some(cells_from_camera) = &cells_from_camera
                {
                    self.cells.hit(cells_from_camera.transform_point3a(point), range, place);
                }
            }
        }
    }
}

impl Drop for NearField {
    /// What nobody keeps up to date must not be answered from.
    fn drop(&mut self) {
        self.latest.replace(None);
    }
}

/// The middle of a 255th of the image, as a share of it.
#[inline]
fn share(at: u8) -> f32 {
    (f32::from(at.min(254)) + 0.5) / 255.0
}
