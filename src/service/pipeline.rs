//! The tracking thread: feeds the mapper from the inbox, and opens and closes maps.

use super::hub::{Hub, TICK};
use super::lock;
use super::maps::Maps;
use super::poses::Update;
use super::pulse::Pulse;
use super::status::State;
use crate::estimate::Estimate;
use crate::mapper::{Input, Mapper, Target};
use crate::settings::Settings;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::geometry::{Frame, ImuSample, Time};
use voxroam_core::model::ImuCalibration;
use voxroam_store::{MapReader, Mode};

/// Opening and closing read or optimise the whole map.
const MAP_WORK_SECONDS: f64 = 300.0;
/// A back end that spends this long on one batch is stuck.
const STUCK_SECONDS: f64 = 30.0;
/// The mapper's status takes allocations and a lock, so it is not read at every frame.
const STATUS_SECONDS: f64 = 0.25;
/// Commands: one for each client that the control socket admits.
const MOST_WAITING: usize = 16;
/// With no pose for this long, the last one's state no longer describes the service.
const IDLE_SECONDS: f64 = 1.0;
/// Old maps are deleted only once the new one is worth keeping, so that a few false starts cannot push them out.
const WORTHWHILE_KEYFRAMES: u64 = 10;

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

struct Pipeline<'a> {
    hub: &'a Hub,
    pulse: &'a Pulse,
    maps: Maps,
    settings: Settings,
    /// Opened at the first frame, so that a boot without a camera leaves no map.
    mapper: Option<Mapper>,
    generation: u32,
    /// From the map before, for a new map to start with.
    calibration: Option<ImuCalibration>,
    paused: bool,
    pruned: bool,
    last_pose: Option<(Time, State)>,
}

pub(super) fn run(hub: &Hub, pulse: &Pulse, maps: Maps, settings: Settings, requests: Receiver<Request>) -> Result<()> {
    let mut pipeline = Pipeline {
        hub,
        pulse,
        maps,
        settings,
        mapper: None,
        generation: 0,
        calibration: None,
        paused: false,
        pruned: false,
        last_pose: None,
    };
    if pipeline.maps.to_continue().is_none() {
        pipeline.recall_calibration();
    }
    let (mut frame, mut samples) = (Frame::default(), Vec::new());
    let (mut reported, mut stuck) = (Time::default(), false);
    while hub.running() {
        if !stuck {
            pulse.beat();
        }
        let fresh = hub.inbox.take(&mut frame, &mut samples, TICK);
        if !pipeline.paused {
            pipeline.feed(&samples, fresh.then_some(&frame))?;
        }
        while let Ok((command, reply)) = requests.try_recv() {
            let outcome = pipeline.obey(command).inspect_err(|error| log::error!("{error}"));
            pipeline.report();
            // The client may have given up waiting.
            let _ = reply.send(outcome);
        }
        if Time::monotonic().since(reported) > STATUS_SECONDS {
            reported = Time::monotonic();
            stuck = pipeline.report();
        }
    }
    pipeline.close()
}

impl Pipeline<'_> {
    fn feed(&mut self, samples: &[ImuSample], frame: Option<&Frame>) -> Result<()> {
        let Some(mapper) = &mut self.mapper else {
            // This frame is old by the time that the map is open.
            return if frame.is_some() { self.open() } else { Ok(()) };
        };
        let (hub, generation) = (self.hub, self.generation);
        samples.iter().for_each(|&sample| mapper.push_imu(sample));
        if let Some(odometry) = samples.last().and_then(|_| mapper.odometry()) {
            let (time, state) = (odometry.time, odometry.state);
            hub.poses.publish(
                Update { time, state, generation, map_pose: None, map_frame: None, odometry: Some(odometry) },
                Some(odometry),
            );
            self.last_pose = Some((Time::monotonic(), state.into()));
        }
        let Some(frame) = frame.filter(|frame| !mapper.is_past(frame.time)) else { return Ok(()) };
        let estimate = mapper.push_frame(frame)?;
        if mapper.doubts_last_frame() {
            return Ok(());
        }
        let Estimate { time, state, odometry, .. } = estimate;
        hub.poses.publish(Update::of_frame(&estimate, generation), mapper.odometry().or(odometry));
        self.last_pose = Some((Time::monotonic(), state.into()));
        let mut status = hub.status();
        status.frames += 1;
        status.latency = hub.now().since(time);
        Ok(())
    }

    fn obey(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Pause => {
                self.paused = true;
                log::info!("paused");
            }
            Command::Resume => {
                self.paused = false;
                log::info!("resumed");
            }
            Command::NewMap => {
                self.maps.move_on();
                self.close()?;
                self.recall_calibration();
                log::info!("the next frame begins a new map");
            }
        }
        Ok(())
    }

    /// Takes the latest map's IMU calibration, so that it need not be flown for again.
    fn recall_calibration(&mut self) {
        self.pulse.allow(MAP_WORK_SECONDS);
        let latest = self.maps.latest().filter(|_| self.settings.imu_calibration.is_none());
        let stored = latest.and_then(|map| MapReader::open(&map).ok()?.state().calibration);
        self.calibration = stored.or(self.calibration);
    }

    fn open(&mut self) -> Result<()> {
        self.pulse.allow(MAP_WORK_SECONDS);
        let start = |map: &Path, mode, stored| {
            let calibration = lock(&self.hub.mounting).map(crate::mapper::calibration_of).or(stored);
            Mapper::start(Target::Map(map, mode), &self.settings, Input { calibration, ..Input::default() })
        };
        let continued = self.maps.to_continue().and_then(|map| match start(&map, Mode::Resume, None) {
            Ok(mapper) => {
                log::info!("continuing {}", map.display());
                Some((map, mapper))
            }
            Err(error) => {
                log::error!("{error}. That map is left as it is, and a new one is begun");
                None
            }
        });
        let (map, mapper) = match continued {
            Some(continued) => continued,
            None => {
                let map = self.maps.next();
                let mapper = start(&map, Mode::Create, self.calibration).context(|| "beginning a map")?;
                log::info!("mapping into {}", map.display());
                (map, mapper)
            }
        };
        self.maps.opened(&map);
        self.hub.status().map = Some(map.display().to_string());
        *lock(&self.hub.map) = Some((map.into(), mapper.surroundings()));
        self.mapper = Some(mapper);
        self.generation += 1;
        self.pruned = false;
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.pulse.allow(MAP_WORK_SECONDS);
        self.hub.poses.withdraw();
        *lock(&self.hub.map) = None;
        self.last_pose = None;
        let Some(mapper) = self.mapper.take() else { return Ok(()) };
        let map = self.hub.status().map.take().unwrap_or_default();
        let keyframes = mapper.finish()?.keyframes;
        log::info!("closed {map} with {keyframes} keyframes");
        Ok(())
    }

    /// Brings the shared status up to date. True if the back end is stuck.
    fn report(&mut self) -> bool {
        let mapper = self.mapper.as_ref().map(Mapper::status).unwrap_or_default();
        if mapper.keyframes >= WORTHWHILE_KEYFRAMES && !std::mem::replace(&mut self.pruned, true) {
            // Deleting gigabytes takes time that tracking does not have.
            let maps = self.maps.clone();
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
        status.imu_warnings = mapper.imu_warnings;
        status.backend = mapper.backend;
        status.calibration = serde_json::to_value(mapper.calibration).unwrap_or_default();
        mapper.busy_seconds > STUCK_SECONDS
    }
}
