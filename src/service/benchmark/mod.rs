//! Times the live path: the service itself, between an emulated camera and a stand-in for the autopilot.
//!
//! The `scene` is drawn beforehand, and then played at its own pace. Only the camera's drivers are left out.

pub(crate) mod scene;
mod sink;
mod usage;

pub(crate) use usage::STAGES;

use super::hub::Hub;
use super::pulse::Pulse;
use super::status::Status;
use super::{Source, lock, sources};
use crate::mapper::Input;
use crate::stages::Stage;
use scene::{Buffers, Model, RATE, Scene, TRANSFER};
use sink::Sink;
use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use usage::{Work, traffic, usage};
use voxroam_compute::Backend;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, Time};
use voxroam_export::Map;
use voxroam_sensors::uvc::EmulatedCamera;

/// Seconds before its arrival at which a frame is read from the file, so that this is no part of its latency.
const READ_AHEAD: f64 = 0.005;
/// When the camera's thread is this many seconds behind, as a slow disk can make it, the clock is set back.
const LONGEST_LAG: f64 = 0.1;

/// Of the time from the first frame that reached the tracker to the last.
pub(crate) struct Report {
    pub frames: u64,
    /// Frames that the tracker was too busy for.
    pub dropped: u64,
    pub keyframes: u64,
    /// Each stage's CPU seconds, and the bytes that it has to move.
    pub stages: [(f64, u64); STAGES.len()],
    /// Seconds from the arrival of each frame's buffers to its pose, in rising order.
    pub latencies: Vec<f64>,
    /// The ODOMETRY and OBSTACLE_DISTANCE messages that arrived.
    pub messages: [u64; 2],
    /// The absolute error of the map's trajectory, in metres.
    pub error: f64,
    pub backend: String,
}

/// What the camera's thread has seen of the run.
struct Played {
    status: Status,
    frames: u64,
    seconds: [f64; STAGES.len()],
    latencies: Vec<f64>,
    pixels: usize,
}

/// The buffers are kept in the folder `keep`, if there is one, and taken from there if they are there already.
/// `save` is a new folder for a recording of the same frames.
pub(crate) fn run(model: Model, seconds: u32, backend: Backend, [keep, save]: [Option<&Path>; 2]) -> Result<Report> {
    let (scratch, scene) = (tempfile::tempdir().context(|| "a scratch folder")?, Arc::new(Scene::new(model)));
    let (folder, frames) = (keep.unwrap_or(scratch.path()), seconds * RATE);
    fs::create_dir_all(folder).context(|| folder.display())?;
    let mut buffers = scene.buffers(&folder.join(format!("{model:?}.buffers")), frames)?;
    save.map(|folder| scene.save(&mut buffers, frames, folder)).transpose()?;

    let (sink, file) = (Arc::new(Sink::bind().context(|| "a loopback port")?), scratch.path().join("voxroam.toml"));
    let [port, local_port] = sink.ports;
    let text = format!(
        "service = {{ maps = 'maps', socket = 'control.sock' }}\n\
         autopilot = {{ link = 'udp:127.0.0.1:{port}', local_port = {local_port}, obstacles = true }}"
    );
    fs::write(&file, text).context(|| file.display())?;
    let mut config = crate::config::load(&file)?;
    config.map.backend = backend;
    let mut supervisor = super::start(&config, String::new(), Source::Played(&Input::default()))?;
    let ((outbox, outcome), listener, source) = (mpsc::sync_channel(1), sink.clone(), scene.clone());
    supervisor.spawn(sink::THREAD, move |hub, pulse| {
        listener.run(hub, pulse);
        Ok(())
    })?;
    supervisor.spawn("camera", move |hub, pulse| {
        play(hub, pulse, &source, buffers, frames).map(|played| _ = outbox.send(played))
    })?;
    supervisor.watch()?;

    let Ok(Some(Played { status, frames, seconds, mut latencies, pixels })) = outcome.try_recv() else {
        bail!(Stopped: "the benchmark was stopped before its end");
    };
    let Some(map) = status.map.as_deref().map(Path::new).filter(|_| !latencies.is_empty()) else {
        bail!("no frame was mapped: {}", status.storage_problem.as_deref().unwrap_or("the machine is too busy"));
    };
    let (trajectory, messages) =
        (scratch.path().join("trajectory.txt"), [&sink.poses, &sink.scans].map(|n| n.load(Relaxed)));
    Map::open(map)?.export_trajectory(&trajectory)?;
    let segments = fs::read_dir(map.join("log")).into_iter().flatten().flatten();
    let bytes = traffic(&Work {
        frames,
        pixels,
        keyframes: status.keyframes,
        logged_bytes: segments.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum(),
        scans: messages[1],
        sent_bytes: sink.bytes.load(Relaxed),
    });
    latencies.sort_by(f64::total_cmp);
    Ok(Report {
        frames,
        dropped: status.dropped.overload,
        keyframes: status.keyframes,
        stages: std::array::from_fn(|stage| (seconds[stage], bytes[stage])),
        latencies,
        messages,
        error: scene.error_of(&trajectory)?,
        backend: status.backend,
    })
}

/// Takes the place of the camera's thread. None if the service stops first.
fn play(hub: &Hub, pulse: &Pulse, scene: &Scene, mut buffers: Buffers, frames: u32) -> Result<Option<Played>> {
    let (mut camera, mut frame) = (scene.camera(false)?, Frame::default());
    let (mut reports, mut latencies) = (scene.reports(frames + 1).into_iter().peekable(), Vec::new());
    let (mut start, mut tracked, mut pixels) = (None, 0, 0);
    let wait_for = |time: Time| match time.since(hub.now()) {
        seconds if seconds < -LONGEST_LAG => hub.set_clock(time),
        seconds => std::thread::sleep(Duration::from_secs_f64(seconds.max(0.0))),
    };
    let mut report_until = |camera: &mut EmulatedCamera, end: Time| {
        while let Some((time, bytes)) = reports.next_if(|(time, _)| *time <= end) {
            wait_for(time);
            camera.take_report(&bytes, time, &mut |sample| hub.deliver_sample(sample));
        }
    };
    *lock(&hub.mounting) = camera.mounting;
    hub.set_clock(Time::default());
    // One more round waits for the last frame's pose.
    for index in 0..=frames {
        pulse.beat();
        let arrival = Scene::time_of(index).plus(TRANSFER);
        report_until(&mut camera, arrival.plus(-READ_AHEAD));
        let (count, latency) = {
            let status = hub.status();
            (status.frames, status.latency)
        };
        if count > std::mem::replace(&mut tracked, count) {
            latencies.extend(start.is_some().then_some(latency - TRANSFER));
            start.get_or_insert_with(|| (count, usage()));
        }
        if index == frames || !hub.running() {
            break;
        }
        let raw = Stage::Supply.run(|| buffers.read(index))?;
        report_until(&mut camera, arrival);
        wait_for(arrival);
        if Stage::Conversion.run(|| camera.convert(raw, Scene::time_of(index), arrival, &mut frame))? {
            Stage::Registration.run(|| camera.register(&mut frame))?;
            pixels = frame.depth.pixels().len();
            sources::deliver(hub, &mut frame, "the benchmark's camera", None)?;
        }
    }
    let (end, status) = (usage(), hub.status().clone());
    let (first, start) = start.unwrap_or((tracked, end));
    let seconds = std::array::from_fn(|stage| end[stage] - start[stage]);
    Ok(hub.running().then_some(Played { status, frames: tracked - first, seconds, latencies, pixels }))
}
