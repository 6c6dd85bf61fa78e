//! The pipeline, for live and recorded input alike.
//!
//! ```text
//! frames, IMU ─> tracking ─batches─> places, graph ─placements─> volume
//!                   ^─────snapshot───────┘ └──records──> store
//!  the caller's thread          the back end's thread         its own thread
//! ```

pub(crate) mod anchors;
mod budget;
mod builder;
mod clock;
mod drivable;
#[cfg_attr(not(feature = "ros2"), allow(dead_code))]
mod guide;
mod hint;
mod linking;
mod live_compaction;
mod loops;
pub(crate) mod merge;
mod overlay;
mod posted;
mod priority;
mod prompt;
pub(crate) mod refine;
mod rig;
mod setup;
mod status;
mod stereo;
pub(crate) mod surroundings;
#[cfg(test)]
mod tests;
mod volume_thread;
mod wheels;
mod worker;

#[cfg(any(test, feature = "ros2"))]
pub(crate) use hint::Hint;
#[cfg(feature = "ros2")]
pub(crate) use priority::stand_back;
#[cfg(feature = "service")]
pub(crate) use rig::{Rig, calibration_of};
pub(crate) use setup::{Input, Target};
pub use status::{Calibration, Status};
pub use surroundings::{Obstacles, Surroundings};

use crate::estimate::{CameraPose, Estimate, Odometry};
use crate::settings::Settings;
use clock::FrameClock;
use posted::PostedMap;
use status::Tally;
use std::path::{Path, PathBuf};
use std::time::Instant;
use stereo::Stereo;
use surroundings::Nearby;
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::{Frame, ImuSample, Pose, Time};
use voxroam_core::model::{MapFrameId, TrackingState};
use voxroam_graph::Graph;
use voxroam_store::{Mode, compact};
use voxroam_tracking::{Tracked, Tracker};
use worker::Worker;

/// The shortest and longest side of an image, in pixels.
const IMAGE_SIDES: std::ops::RangeInclusive<usize> = 32..=8192;

/// Turns measurements into poses and a map on disk.
///
/// Dropping it stores what it holds, like [`Mapper::finish`], but cannot report a failure.
pub struct Mapper {
    stereo: Stereo,
    tracker: Tracker,
    worker: Worker,
    tally: Tally,
    nearby: Nearby,
    clock: FrameClock,
    /// The time of the last frame that the map already had from this input.
    resumes_after: Option<Time>,
    /// The map and its quota, if it is to be compacted at the end.
    compacts: Option<(PathBuf, Option<u64>)>,
}

impl Mapper {
    /// Starts mapping into the folder `map`.
    pub fn open(map: impl AsRef<Path>, mode: Mode, settings: &Settings) -> Result<Self> {
        Self::start(Target::Map(map.as_ref(), mode), settings, Input::default())
    }

    /// Takes an IMU sample. Give each frame's samples before it. The offset between the two clocks is found, whatever
    /// its size, if the samples come within three seconds of their frames.
    pub fn push_imu(&mut self, sample: ImuSample) {
        self.clock.note_imu(sample.time);
        self.tracker.push_imu(&sample);
    }

    /// Tracks a frame, and adds to the map what is new in it. A frame that is refused changes nothing.
    ///
    /// A frame whose time leaps ahead by over a second gets no pose, since its stamp may be wrong. It is mapped if the
    /// next frame is later still, and left out if the next goes on from the earlier time.
    pub fn push_frame(&mut self, frame: &Frame) -> Result<Estimate> {
        self.push(frame, None, |_, _| ())
    }

    /// Like [`Mapper::push_frame`], but shows the estimate to `on_pose` as soon as it is known. Only then does it make
    /// a keyframe and look for obstacles, which can take longer than finding the pose.
    pub fn push_frame_with(&mut self, frame: &Frame, on_pose: impl FnOnce(&Self, &Estimate)) -> Result<Estimate> {
        self.push(frame, None, on_pose)
    }

    /// Adds a frame at a pose that is known from elsewhere. Use either this or [`Mapper::push_frame`] in one run.
    pub fn push_frame_at(&mut self, frame: &Frame, map_from_camera: CameraPose) -> Result<Estimate> {
        let pose = map_from_camera
            .to_pose()
            .ok_or_else(|| Error::new(format!("the pose given for {} s is not a finite rigid motion", frame.time)))?;
        self.push(frame, Some(pose), |_, _| ())
    }

    /// The smooth pose at the newest IMU sample. None until the IMU is calibrated, and once it has carried the
    /// pose alone for too long. Without it, each [`Estimate`] still has the smooth pose at its frame.
    pub fn odometry(&self) -> Option<Odometry> {
        self.tracker.odometry().as_ref().map(Odometry::of)
    }

    /// A handle for planners: free space, distances, the drivable grid, the mesh and named anchors, as the map grows.
    pub fn surroundings(&self) -> Surroundings {
        self.nearby.surroundings.clone()
    }

    /// Counts, calibration and health.
    pub fn status(&self) -> Status {
        let mut status = self.worker.status();
        self.tally.fill(&mut status);
        status.imu_warnings.extend(self.tracker.imu_warnings().iter().map(ToString::to_string));
        status.camera_warnings.extend(self.stereo.warning().into_iter().chain(self.tracker.camera_warnings()));
        self.fill_wheel_status(&mut status);
        status
    }

    /// Optimises a last time, puts everything on the disk and releases the map. Unless the mapper is live, the log
    /// is then compacted if later visits have replaced a quarter of its keyframes.
    pub fn finish(mut self) -> Result<Status> {
        self.close()?;
        if let Some((map, quota)) = &self.compacts {
            compact::compact_if_due(map, *quota);
        }
        Ok(self.status())
    }

    pub(crate) fn resumes_after(&self) -> Option<Time> {
        self.resumes_after
    }

    /// Whether a frame of this time would be refused as not later than the last.
    #[cfg(feature = "service")]
    pub(crate) fn is_past(&self, time: Time) -> bool {
        self.clock.must_follow(time).is_some_and(|last| time <= last)
    }

    /// The id of the map's frame, and whether its z is up. None while the map is empty.
    #[cfg(feature = "ros2")]
    pub(crate) fn map_frame(&self) -> Option<(u32, bool)> {
        self.worker.map_frame.map(|frame| (frame.id.0, frame.is_level))
    }

    /// Whether the last frame's time leapt ahead, so that its estimate says nothing of tracking.
    #[cfg(feature = "service")]
    pub(crate) fn doubts_last_frame(&self) -> bool {
        self.clock.is_in_doubt()
    }

    fn push(&mut self, frame: &Frame, given: Option<Pose>, on_pose: impl FnOnce(&Self, &Estimate)) -> Result<Estimate> {
        check_frame(frame, self.clock.must_follow(frame.time))?;
        let (start, matched) = (Instant::now(), self.stereo.matched(frame));
        let frame = matched.as_ref().unwrap_or(frame);
        self.track_held(Some(frame.time));
        let (estimate, tracked) = match self.clock.hold(frame, given) {
            Some(state) => (Estimate::without_pose(frame.time, state), None),
            None => {
                let (estimate, tracked) = self.track(frame, given);
                (estimate, Some(tracked))
            }
        };
        let estimate = Estimate { base_from_camera: self.base_from_camera(), ..estimate };
        on_pose(self, &estimate);
        tracked.inspect(|tracked| self.tracker.keep_up(tracked));
        self.tally.count(estimate.state, start.elapsed());
        self.post(Some(&estimate));
        self.nearby.update(frame, &estimate, |u, v| self.tracker.body_mask().covers(u, v));
        matched.into_iter().for_each(|matched| self.stereo.spare = matched);
        self.worker.exchange(&mut self.tracker, &mut self.tally)?;
        Ok(estimate)
    }

    /// Tells other threads of the map that the estimate is in.
    fn post(&self, estimate: Option<&Estimate>) {
        let seen = estimate.filter(|own| matches!(own.state, TrackingState::Tracking | TrackingState::Degraded));
        self.nearby.queries.posted.set(self.worker.map_frame.map(|frame| PostedMap {
            snapshot: self.worker.snapshot.clone(),
            frame,
            body: *self.tracker.body_mask(),
            reference: self.worker.reference,
            camera: seen.and_then(|own| Some((own.time, own.map_pose?.to_pose()?))),
        }));
    }

    /// Maps a frame that was held back, unless the `next` frame's time shows its stamp to be wrong.
    fn track_held(&mut self, next: Option<Time>) {
        if let Some((held, given)) = self.clock.release(next) {
            let (_, tracked) = self.track(&held, given);
            self.tracker.keep_up(&tracked);
        }
    }

    fn track(&mut self, frame: &Frame, given: Option<Pose>) -> (Estimate, Tracked) {
        self.tally.pixels = self.tally.pixels.max(stereo::equivalent_pixels(frame));
        let first_frame = *self.tally.first_frame.get_or_insert_with(|| {
            let depth = frame.depth.pixels().iter().step_by(frame.depth.width() + 1);
            depth.fold(MapFrameId::default().then(frame.time.nanos() as u64), |id, depth| id.then((*depth).into()))
        });
        let (mut tracked, known) = (self.tracker.track(frame, given), self.worker.map_frame);
        if let Some(map_from_part) = known.and_then(|frame| frame.map_from_part).filter(|_| given.is_none()) {
            tracked.map_from_camera = tracked.map_from_camera.map(|pose| map_from_part * pose);
        }
        // An empty map's first part will be number 0.
        (Estimate::of(&tracked, known.map_or(first_frame.then(0), |frame| frame.id)), tracked)
    }

    fn close(&mut self) -> Result<Option<Graph>> {
        self.track_held(None);
        self.tracker.finish();
        self.worker.finish(&mut self.tracker, &mut self.tally)
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("{error}");
        }
    }
}

/// Refuses a frame that cannot be mapped, or that is not later than `last`.
pub(crate) fn check_frame(frame: &Frame, last: Option<Time>) -> Result<()> {
    let (time, camera, size) = (frame.time, &frame.camera, frame.size());
    let [width, height] = size;
    if !size.iter().all(|side| IMAGE_SIDES.contains(side)) || width > 8 * height || height > 4 * width {
        bail!(
            "the frame at {time} s is {width}x{height}; each side must be {} to {} pixels, in a camera's proportions",
            IMAGE_SIDES.start(),
            IMAGE_SIDES.end()
        );
    }
    if !frame.colour.is_empty() && [frame.colour.width(), frame.colour.height()] != size {
        bail!(
            "the frame at {time} s has {width}x{height} depth but {}x{} colour; register them first",
            frame.colour.width(),
            frame.colour.height()
        );
    }
    if ![camera.fx, camera.fy].iter().all(|f| (1.0..1e6).contains(f))
        || ![camera.cx, camera.cy].iter().all(|c| c.abs() < 1e6)
    {
        bail!("the frame at {time} s has impossible intrinsics: {camera:?}");
    }
    if frame.is_stereo() {
        stereo::check(frame)?;
    } else if !(1e-7..=0.1).contains(&frame.depth_unit) {
        bail!("the frame at {time} s has a depth unit of {} m; millimetres would be 0.001", frame.depth_unit);
    }
    if frame.depth_time.since(time).abs() > 1.0 {
        bail!("the frame at {time} s has depth from {} s; the two images must be taken together", frame.depth_time);
    }
    match last {
        Some(last) if time <= last => bail!("the frame at {time} s is not later than the one before, at {last} s"),
        _ => Ok(()),
    }
}
