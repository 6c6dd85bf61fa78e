//! The tracking thread: feeds the mapper from the inbox, and has maps opened and closed.
//!
//! It never touches the maps' disk. While no map there can be opened, a small temporary one keeps the poses going.

use super::hub::{Hub, TICK};
use super::keeper::{Keeper, Open};
use super::lock;
use super::maps::Maps;
use super::pulse::Pulse;
use super::status::State;
use crate::estimate::Estimate;
use crate::mapper::{Input, Mapper, Rig, Target, check_frame};
use crate::pose_update::Update;
use crate::settings::Settings;
use crate::stages::Stage;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;
use voxroam_compute::Backend;
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::geometry::{Frame, Image, ImuSample, Time};
use voxroam_core::model::ImuCalibration;
use voxroam_obstacles::Body;
use voxroam_store::Mode;

/// Closing optimises the whole map.
const MAP_WORK_SECONDS: f64 = 300.0;
/// A back end that spends this long on one batch is stuck, unless it is waiting for the disk.
const STUCK_SECONDS: f64 = 30.0;
/// The mapper's status takes allocations and a lock, so it is not read at every frame.
const STATUS_SECONDS: f64 = 0.25;
/// Commands: one for each client that the control socket admits.
const MOST_WAITING: usize = 16;
/// With no pose for this long, the last one's state no longer describes the service.
const IDLE_SECONDS: f64 = 1.0;
/// Old maps are deleted only once the new one is worth keeping, so that a few false starts cannot push them out.
const WORTHWHILE_KEYFRAMES: u64 = 10;
/// Seconds for which frames wait for a map to open: while the autopilot is flying by our poses, and otherwise.
const OPENING_PATIENCE: [f64; 2] = [0.5, 3.0];
/// Seconds between attempts to open a map.
const RETRY_SECONDS: f64 = 3.0;
/// A temporary map is in memory. It holds enough keyframes to calibrate the IMU, and then tracking goes on without.
const TEMPORARY_QUOTA: u64 = 8 << 20;
const TEMPORARY_MEMORY: u64 = 96 << 20;
const TEMPORARY_VOXEL: f32 = 0.1;
/// IMU samples that are kept for a mapper that is yet to open, so that it knows from its first frame where down is.
const KEPT_SAMPLES: usize = 256;
const OPENING: &str = "the map is taking long to open, so a temporary one stands in";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Command {
    Pause,
    Resume,
    NewMap,
}

type Request = (Command, SyncSender<Result<()>>);

#[derive(Clone)]
pub(super) struct Commands(SyncSender<Request>);

pub(super) fn commands() -> (Commands, Receiver<Request>) {
    let (sender, receiver) = sync_channel(MOST_WAITING);
    (Commands(sender), receiver)
}

impl Commands {
    /// Returns once the tracking thread has done it.
    pub fn carry_out(&self, command: Command, patience: Duration) -> Result<()> {
        let (reply, replied) = sync_channel(1);
        self.0
            .try_send((command, reply))
            .map_err(|_| Error::of(ErrorKind::Busy, "the tracker takes no more commands now"))?;
        replied
            .recv_timeout(patience)
            .map_err(|_| Error::of(ErrorKind::Busy, "the tracker is busy, and will do it when it can"))?
    }
}

/// What the tracking thread maps with.
pub(super) struct Setup {
    pub maps: Maps,
    pub settings: Settings,
    pub body: Body,
    /// The folder for a temporary map.
    pub temporary: PathBuf,
}

/// The way to a map on the disk.
enum Opening {
    /// To be asked for at the next frame, so that a boot without a camera leaves no map.
    Due,
    Asked(Time),
    Failed(Time),
    Done,
}

struct Pipeline<'a> {
    hub: &'a Hub,
    setup: Setup,
    keeper: Keeper,
    open: Option<Open>,
    opening: Opening,
    /// Whether the next map is to be a new one, whatever the settings say.
    wants_new: bool,
    /// Why no map on the disk is open.
    problem: Option<String>,
    generation: u32,
    paused: bool,
    pruned: bool,
    spare_depth: Image<u16>,
    recent_samples: heapless::HistoryBuf<ImuSample, KEPT_SAMPLES>,
    last_pose: Option<(Time, State)>,
}

pub(super) fn run(hub: &Hub, pulse: &Pulse, setup: Setup, requests: Receiver<Request>) -> Result<()> {
    let mut pipeline = Pipeline {
        hub,
        keeper: Keeper::spawn(setup.maps.clone(), setup.settings.clone(), setup.body)?,
        setup,
        open: None,
        opening: Opening::Due,
        wants_new: false,
        problem: None,
        generation: 0,
        paused: false,
        pruned: false,
        spare_depth: Image::default(),
        recent_samples: Default::default(),
        last_pose: None,
    };
    let (mut frame, mut samples) = (Frame::default(), Vec::new());
    let (mut reported, mut stuck, mut outcome) = (Time::default(), false, Ok(()));
    while hub.running() && outcome.is_ok() {
        if !stuck {
            pulse.beat();
        }
        let fresh = hub.inbox.take(&mut frame, &mut samples, TICK);
        if !pipeline.paused {
            outcome = pipeline.feed(&samples, fresh.then_some(&mut frame));
        }
        while let Ok((command, reply)) = requests.try_recv() {
            pipeline.obey(command, reply);
        }
        if Time::monotonic().since(reported) > STATUS_SECONDS {
            reported = Time::monotonic();
            stuck = pipeline.report();
        }
    }
    pulse.allow(MAP_WORK_SECONDS);
    pipeline.close(None);
    pipeline.keeper.finish();
    outcome
}

impl Pipeline<'_> {
    fn feed(&mut self, samples: &[ImuSample], frame: Option<&mut Frame>) -> Result<()> {
        if let Some(frame) = &frame {
            check_frame(frame, None)?;
            self.see_to_the_map()?;
        }
        self.recent_samples.extend(samples);
        #[cfg(feature = "ros2")]
        let is_stored = self.open.as_ref().is_some_and(|open| !open.is_temporary);
        let Some(Open { mapper, .. }) = &mut self.open else { return Ok(()) };
        let (hub, generation) = (self.hub, self.generation);
        samples.iter().for_each(|&sample| mapper.push_imu(sample));
        std::iter::from_fn(|| hub.inbox.take_odometry()).for_each(|sample| mapper.push_odometry(sample));
        if let Some(odometry) = samples.last().and_then(|_| mapper.odometry()) {
            let (time, state) = (odometry.time, odometry.state);
            hub.poses.publish(
                Update {
                    time,
                    state,
                    generation,
                    map_pose: None,
                    map_frame: None,
                    odometry: Some(odometry),
                    base_from_camera: mapper.base_from_camera(),
                },
                Some(odometry),
            );
            self.last_pose = Some((Time::monotonic(), state.into()));
        }
        let Some(frame) = frame.filter(|frame| !mapper.is_past(frame.time)) else { return Ok(()) };
        let mut published = None;
        let publish = |mapper: &Mapper, estimate: &Estimate| {
            if mapper.doubts_last_frame() {
                return;
            }
            hub.poses.publish(Update::of_frame(estimate, generation), mapper.odometry().or(estimate.odometry));
            #[cfg(feature = "ros2")]
            if let Some(feed) = hub.ros2_feed.get() {
                let map = mapper.map_frame().filter(|_| is_stored);
                // With a full queue, ROS misses this pose.
                let _ = feed.try_send(super::ros2::Framed(Update::of_frame(estimate, generation), map));
            }
            published = Some((estimate.state, hub.now().since(estimate.time)));
        };
        let track = |frame: &Frame| Stage::Frame.run(|| mapper.push_frame_with(frame, publish));
        let tracked = self.setup.body.leave_out(frame, &mut self.spare_depth, track);
        if let Err(error) = tracked {
            self.close(None);
            self.fail(&error);
        } else if let Some((state, latency)) = published {
            self.last_pose = Some((Time::monotonic(), state.into()));
            let mut status = hub.status();
            (status.frames, status.latency) = (status.frames + 1, latency);
        }
        Ok(())
    }

    /// Takes the next step towards a map on the disk, and starts a temporary one if that is slow to come.
    fn see_to_the_map(&mut self) -> Result<()> {
        let now = Time::monotonic();
        match self.opening {
            Opening::Done => return Ok(()),
            Opening::Failed(then) if now.since(then) < RETRY_SECONDS => {}
            Opening::Due | Opening::Failed(_) => {
                let is_new = std::mem::take(&mut self.wants_new);
                self.keeper.open(is_new, self.calibration_for_next());
                self.opening = Opening::Asked(now);
            }
            Opening::Asked(_) => match self.keeper.opened() {
                None => {}
                Some(Err(error)) => self.fail(&error),
                // `new-map` came while an older one was being opened.
                Some(Ok(open)) if self.wants_new => {
                    self.keeper.close(open, None);
                    self.opening = Opening::Due;
                }
                Some(Ok(open)) => {
                    self.close(None);
                    (self.opening, self.problem) = (Opening::Done, None);
                    self.adopt(open);
                }
            },
        }
        let is_flying = lock(&self.hub.handover).last_pose().is_some();
        let is_overdue = match self.opening {
            Opening::Asked(then) => now.since(then) > OPENING_PATIENCE[usize::from(!is_flying)],
            Opening::Failed(_) => true,
            Opening::Due | Opening::Done => false,
        };
        if is_overdue && self.open.is_none() {
            let Setup { settings, body, temporary, .. } = &self.setup;
            let settings = Settings {
                voxel: TEMPORARY_VOXEL,
                memory: settings.memory.min(TEMPORARY_MEMORY),
                disk_quota: Some(TEMPORARY_QUOTA),
                backend: Backend::Cpu,
                ..settings.clone()
            };
            let (folder, input) = (
                temporary.join(self.generation.to_string()),
                Input {
                    rig: Rig { imu: self.calibration_for_next(), body: *body, ..Rig::default() },
                    ..Input::default()
                },
            );
            let mapper = Mapper::start(Target::Map(&folder, Mode::Overwrite), &settings, input)
                .context(|| "beginning a temporary map")?;
            self.problem.get_or_insert_with(|| OPENING.into());
            self.adopt(Open { mapper, folder, is_temporary: true });
        }
        Ok(())
    }

    /// The camera's own account of its built-in IMU, or else the latest calibration of this boot.
    fn calibration_for_next(&self) -> Option<ImuCalibration> {
        lock(&self.hub.mounting).map(crate::mapper::calibration_of).or(lock(&self.hub.handover).calibration())
    }

    fn fail(&mut self, error: &Error) {
        let problem = format!("{error}. Poses go on, and a map is opened as soon as one can be");
        if self.problem.as_ref() != Some(&problem) {
            log::error!("{problem}");
        }
        (self.opening, self.problem) = (Opening::Failed(Time::monotonic()), Some(problem));
    }

    fn adopt(&mut self, mut open: Open) {
        self.recent_samples.oldest_ordered().for_each(|&sample| open.mapper.push_imu(sample));
        let stored = Some(&open.folder).filter(|_| !open.is_temporary);
        self.hub.status().map = stored.map(|folder| folder.display().to_string());
        *lock(&self.hub.map) = stored.map(|folder| folder.as_path().into());
        *lock(&self.hub.surroundings) = Some(open.mapper.surroundings());
        self.pruned = open.is_temporary || self.setup.maps.is_for_localising(&open.folder);
        self.open = Some(open);
        self.generation += 1;
        self.report();
    }

    fn obey(&mut self, command: Command, reply: SyncSender<Result<()>>) {
        match command {
            Command::Pause | Command::Resume => {
                self.paused = command == Command::Pause;
                log::info!("{}", if self.paused { "paused" } else { "resumed" });
            }
            Command::NewMap => {
                self.wants_new = true;
                log::info!("the next frame begins a new map");
                if matches!(self.opening, Opening::Done) {
                    self.opening = Opening::Due;
                    return self.close(Some(reply));
                }
            }
        }
        self.report();
        // The client may have given up waiting.
        let _ = reply.send(Ok(()));
    }

    /// Hands the mapper over to be closed. `reply` is told when that is done.
    fn close(&mut self, reply: Option<SyncSender<Result<()>>>) {
        self.report();
        self.hub.poses.withdraw();
        *lock(&self.hub.map) = None;
        *lock(&self.hub.surroundings) = None;
        self.hub.status().map = None;
        self.last_pose = None;
        if let Some(open) = self.open.take() {
            self.keeper.close(open, reply);
        }
        self.report();
    }

    /// Brings the shared status up to date. True if the back end is stuck.
    fn report(&mut self) -> bool {
        let mapper = self.open.as_ref().map(|open| open.mapper.status()).unwrap_or_default();
        if let Some(calibration) = &mapper.calibration {
            lock(&self.hub.handover).note_calibration(&calibration.to_model());
        }
        if mapper.keyframes >= WORTHWHILE_KEYFRAMES && !std::mem::replace(&mut self.pruned, true) {
            // Deleting gigabytes takes time that tracking does not have.
            let maps = self.setup.maps.clone();
            if let Err(error) = std::thread::Builder::new().name("prune".into()).spawn(move || maps.prune()) {
                log::warn!("old maps are not deleted: {error}");
            }
        }
        let recent = self.last_pose.filter(|(time, _)| Time::monotonic().since(*time) < IDLE_SECONDS);
        let mut status = self.hub.status();
        status.state = if self.paused { State::Paused } else { recent.map_or(State::Waiting, |(_, state)| state) };
        status.keyframes = mapper.keyframes;
        status.parts = mapper.parts;
        status.map_frame = mapper.map_frame;
        status.map_full = mapper.map_full;
        status.storage_problem = self.problem.clone().or(mapper.storage_problem);
        status.imu_warnings = mapper.imu_warnings;
        status.camera_warnings = mapper.camera_warnings;
        (status.base, status.wheels) = (mapper.base, mapper.wheels);
        (status.wheel_slips, status.wheel_warnings) = (mapper.wheel_slips, mapper.wheel_warnings);
        status.backend = mapper.backend;
        status.calibration = serde_json::to_value(mapper.calibration).unwrap_or_default();
        mapper.busy_seconds > STUCK_SECONDS && status.storage_problem.is_none()
    }
}
