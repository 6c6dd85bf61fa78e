//! The mapper as a service on the robot, and the tools round it.
//!
//! `sources` fill the `inbox`; the `pipeline` feeds the mapper from it and publishes `poses`, which go to the
//! `autopilot`, to `ros2` and to clients of the `control` socket. The `keeper` opens and closes its maps, and the `supervisor`
//! watches them all for systemd.

mod autopilot;
pub(crate) mod benchmark;
pub(crate) mod bundle;
#[cfg(test)]
mod closed_loop;
pub(crate) mod control;
pub(crate) mod doctor;
mod gpu_check;
mod handover;
mod hub;
mod imu_choice;
mod inbox;
mod keeper;
mod machine;
mod maps;
mod pipeline;
mod poses;
pub(crate) mod pull;
mod pulse;
mod recorder;
#[cfg(feature = "ros2")]
mod ros2;
mod sensor_checks;
mod sources;
pub(crate) mod status;
mod supervisor;

use crate::config::Config;
use crate::mapper::{Input, Mapper, Rig};
use crate::settings::Settings;
use handover::Handover;
use hub::Hub;
use maps::Maps;
use status::{Device, Status};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use supervisor::Supervisor;
use voxroam_core::error::{Context, Result, bail};
use voxroam_sensors::recording::{Options, Recording};
use voxroam_sensors::serial::{PortChoice, Search};

/// Six buffers each of depth and colour.
const DRIVER_BYTES_PER_PIXEL: u64 = 24;
/// Three frames and the encoders.
const RECORDER_BYTES_PER_PIXEL: u64 = 20;

/// A thread's crash stops the service; until then the others go on with what it left.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A file of the service's own, named after its socket.
fn beside(socket: &Path, ending: &str) -> PathBuf {
    let mut name = socket.as_os_str().to_owned();
    name.push(format!(".{ending}"));
    name.into()
}

/// The `[map]` table, checked, less the memory that goes to the driver's buffers, the recorder and ROS 2.
fn mapper_settings(config: &Config, playing: bool) -> Result<Settings> {
    let stereo = if playing { None } else { config.camera.stereo_size()? };
    let sizes = [stereo, config.camera.size, config.camera.depth.map(|i| i.size), config.camera.colour.map(|i| i.size)];
    let pixels = sizes.into_iter().flatten().map(|[width, height]| u64::from(width * height)).max().unwrap_or(0);
    let driver = if playing || config.ros2.has_camera() { 0 } else { DRIVER_BYTES_PER_PIXEL };
    let recorder = if config.service.record { RECORDER_BYTES_PER_PIXEL } else { 0 };
    let own = pixels * (driver + recorder);
    #[cfg(feature = "ros2")]
    let own = own + ros2::memory(config, playing);
    Mapper::check_settings(&config.map).context(|| "[map]")?;
    let settings = Settings { memory: config.map.memory.saturating_sub(own), live: true, ..config.map.clone() };
    Mapper::check_settings(&settings)
        .context(|| format!("map.memory, after {}M for buffers", own.div_ceil(1 << 20)))?;
    Ok(settings)
}

/// Maps from the sensors until a signal comes, or from the recording `play` until it ends.
pub(crate) fn run(config: Config, play: Option<&Path>) -> Result<()> {
    let options = Options { no_imu: config.imu.port == PortChoice::None, ..Options::default() };
    if let Some(path) = play {
        let (recording, name) = (Recording::open(path, &options)?, format!("the recording {}", path.display()));
        // Each playing of a recording counts as a boot of its own.
        let mut supervisor = start(&config, String::new(), Source::Played(&Input::of(&recording)))?;
        supervisor.spawn("player", move |hub, pulse| sources::play(hub, pulse, recording, &name))?;
        return supervisor.watch();
    }
    let mut supervisor = start(&config, maps::boot_id(), Source::Sensors)?;
    let choice = Arc::new(imu_choice::ImuChoice::new(&config));
    if let Some(search) = config.imu_place().map(|place| Search::new(&config.imu, place)) {
        let choice = choice.clone();
        supervisor.spawn("IMU", move |hub, pulse| {
            sources::imu(hub, pulse, search, &choice);
            Ok(())
        })?;
    }
    if !config.ros2.has_camera() {
        let mut settings = config.camera;
        settings.full_size = config.service.record;
        supervisor.spawn("camera", move |hub, pulse| {
            sources::camera(hub, pulse, &settings, &choice);
            Ok(())
        })?;
    }
    supervisor.watch()
}

/// Where the measurements will come from.
enum Source<'a> {
    Sensors,
    Played(&'a Input),
}

/// Starts every thread but those that bring measurements in.
fn start(config: &Config, boot: String, source: Source) -> Result<Supervisor> {
    let is_live = matches!(source, Source::Sensors);
    let (mut settings, socket) = (mapper_settings(config, !is_live)?, config.service.socket.clone());
    if let Source::Played(input) = source {
        settings.memory = settings.memory.saturating_sub(input.memory);
        Mapper::check_settings(&settings).context(|| "map.memory, after what reading the recording takes")?;
    }
    if config.service.localize.is_some() && config.service.record {
        bail!("service.record saves into the map's folder, which service.localize must leave as it is");
    }
    let server = control::Server::bind(&socket)?;
    let (maps, temporary) = (Maps::new(&config.service, boot)?, beside(&socket, "maps"));
    // What a killed service has left there takes memory.
    let _ = std::fs::remove_dir_all(&temporary);
    let hub = Arc::new(Hub::new(Status {
        board: config.board.clone().unwrap_or_default(),
        memory_limit: config.map.memory,
        imu: (is_live && config.imu.port != PortChoice::None).then(Device::default),
        autopilot: config.autopilot.link.is_some().then(Device::default),
        recorder: config.service.record.then(Device::default),
        ros2: config.ros2.enabled.then(Default::default),
        ..Status::default()
    }));
    *lock(&hub.handover) = Handover::read(&socket);
    if let Source::Played(Input { rig: Rig { imu: Some(calibration), .. }, .. }) = source {
        lock(&hub.handover).note_calibration(calibration);
    }
    for signal in [signal_hook::consts::SIGTERM, signal_hook::consts::SIGINT, signal_hook::consts::SIGHUP] {
        signal_hook::flag::register(signal, hub.stop.clone()).context(|| "catching signals")?;
    }
    log::info!("voxroam {} on a {}", env!("CARGO_PKG_VERSION"), hub.status().board);

    let mut supervisor = Supervisor::new(hub);
    let (commands, requests) = pipeline::commands();
    #[cfg(feature = "ros2")]
    ros2::start(&mut supervisor, config, commands.clone(), !is_live)?;
    let setup = pipeline::Setup { maps, settings, body: autopilot::obstacles::body(&config.autopilot), temporary };
    supervisor.spawn("tracker", move |hub, pulse| pipeline::run(hub, pulse, setup, requests))?;
    supervisor.spawn("handover", move |hub, pulse| {
        // The socket's folder may be on a disk.
        pulse.allow(f64::INFINITY);
        handover::run(hub, &socket);
        Ok(())
    })?;
    supervisor.spawn("control", move |hub, pulse| {
        server.serve(hub, pulse, &commands);
        Ok(())
    })?;
    if config.service.record {
        supervisor.spawn("recorder", |hub, pulse| {
            // A slow disk costs recorded frames. It is no reason to restart a robot's tracking.
            pulse.allow(f64::INFINITY);
            recorder::run(hub)
        })?;
    }
    if let Some(link) = config.autopilot.link.clone() {
        if config.autopilot.obstacles {
            let settings = config.autopilot.clone();
            supervisor.spawn("obstacles", move |hub, pulse| {
                autopilot::obstacles::run(hub, pulse, &settings);
                Ok(())
            })?;
        }
        let (config, with_imu) = (config.clone(), is_live && config.imu_is_autopilots());
        supervisor.spawn("autopilot", move |hub, pulse| {
            autopilot::run(hub, pulse, link, &config, with_imu);
            Ok(())
        })?;
    }
    Ok(supervisor)
}
