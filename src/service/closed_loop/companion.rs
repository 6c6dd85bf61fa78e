//! The service in a process of its own, so that it can be killed, with a camera that is drawn where the vehicle is.
//!
//! The process is this test program again. It keeps in step with the flight, so that a busy machine slows the flight
//! down and does not starve the service.

use super::EPOCH;
use crate::config::{self, Config};
use crate::mapper::{self, Input};
use crate::service::autopilot::obstacles::body;
use crate::service::hub::Hub;
use crate::service::status::Status;
use crate::service::{Source, start};
use nalgebra::Vector3;
use serde::{Deserialize, Serialize};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use voxroam_core::geometry::{Frame, ImuSample, Pose, Time};
use voxroam_core::model::ImuCalibration;
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

/// Set in the service's process, to the flight's folder.
const FOLDER: &str = "VOXROAM_CLOSED_LOOP";
/// Where in the room the flight starts.
const START: [f64; 3] = [-1.4, 0.6, 1.3];
/// Seconds that a frame waits to be tracked. It is not while a map is being opened.
const FRAME_PATIENCE: Duration = Duration::from_millis(250);

/// What the sensors meet in one frame's time.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Moment {
    pub seconds: f64,
    pub local_from_body: Pose,
    /// Each sample's time, turn rate and specific force.
    pub samples: Vec<(f64, [f64; 3], [f64; 3])>,
    pub is_dark: bool,
    /// North and east of the middle of a person who is 30 cm deep.
    pub person: Option<[f64; 2]>,
    pub has_disk_failed: bool,
}

pub(super) struct Companion {
    process: Child,
    link: BufReader<UnixStream>,
}

impl Companion {
    /// Runs the calling test again, which must then call [`serve_if_asked`].
    pub fn start(folder: &Path) -> Self {
        let _ = std::fs::remove_file(folder.join("sensors"));
        let (listener, test) = (UnixListener::bind(folder.join("sensors")).unwrap(), std::thread::current());
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([test.name().unwrap(), "--exact", "--nocapture"]).env(FOLDER, folder).stdout(Stdio::null());
        let process = command.spawn().unwrap();
        assert!(voxroam_sensors::serial::port::readable(std::os::fd::AsFd::as_fd(&listener), Duration::from_secs(90)));
        Self { process, link: BufReader::new(listener.accept().unwrap().0) }
    }

    /// Returns once the service has dealt with it.
    pub fn sense(&mut self, moment: &Moment) -> Status {
        writeln!(self.link.get_mut(), "{}", serde_json::to_string(moment).unwrap()).unwrap();
        let mut reply = String::new();
        self.link.read_line(&mut reply).unwrap();
        serde_json::from_str(&reply).expect("the service has stopped")
    }
}

/// As by `kill -9`.
impl Drop for Companion {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// In the service's process, runs the service until it is killed.
pub(super) fn serve_if_asked() {
    let Some(folder) = std::env::var_os(FOLDER).map(PathBuf::from) else { return };
    let config = config::load(&folder.join("robot.toml")).unwrap();
    // Only the first run is given the IMU's mounting. Later ones have to find what it left.
    let imu_from_camera = body(&config.autopilot).body_from_camera;
    let given = ImuCalibration {
        imu_from_camera,
        timeshift: 0.0,
        rotation_sigma: 0.0,
        translation_sigma: 0.0,
        timeshift_sigma: 0.0,
    };
    let given = Some(given).filter(|_| std::fs::create_dir(folder.join("has run")).is_ok());
    let mut supervisor = start(
        &config,
        "one boot".into(),
        Source::Played(&Input { rig: mapper::Rig { imu: given, ..Default::default() }, ..Input::default() }),
    )
    .unwrap();
    let sensors = move |hub: &std::sync::Arc<Hub>, pulse: &crate::service::pulse::Pulse| {
        pulse.allow(f64::INFINITY);
        deliver(hub, &config, &folder);
        Ok(())
    };
    supervisor.spawn("sensors", sensors).unwrap();
    std::process::exit(supervisor.watch().is_err().into());
}

fn deliver(hub: &Hub, config: &Config, folder: &Path) {
    let mut link = UnixStream::connect(folder.join("sensors")).unwrap();
    let still = Flight { waypoints: vec![[0.0; 6]], sway: 0.0, rock: 0.0 };
    let mut simulation = Simulation::new(World::default(), still, Rig { width: 212, height: 160, ..Rig::default() }, 1);
    let room_from_local = Pose::new(START.into(), Vector3::x() * std::f64::consts::PI);
    let (mut frame, room) = (Frame::default(), World::room(1));
    for line in BufReader::new(link.try_clone().unwrap()).lines().map_while(Result::ok) {
        let moment: Moment = serde_json::from_str(&line).unwrap();
        let time = Time::from_seconds(EPOCH + moment.seconds);
        // The simulator's camera stands still, and the room is moved round it.
        let room_from_camera = room_from_local * moment.local_from_body * body(&config.autopilot).body_from_camera;
        let person =
            moment.person.map(|[north, east]| Block::new([START[0] + north, START[1] - east, 0.9], [0.3, 0.5, 1.8], 7));
        let moved = simulation.true_pose(time) * room_from_camera.inverse();
        let blocks = room.blocks.iter().cloned().chain(person);
        simulation.world.blocks =
            blocks.map(|block| Block { world_from_block: moved * block.world_from_block, ..block }).collect();
        simulation.rig.blackouts = moment.is_dark.then_some(0.0..f64::MAX).into_iter().collect();
        simulation.render(time, &mut frame);
        if moment.has_disk_failed {
            break_open_files(&folder.join("disk").canonicalize().unwrap());
        }

        hub.set_clock(time);
        for (seconds, gyro, accel) in moment.samples {
            hub.deliver_sample(ImuSample { time: Time::from_seconds(EPOCH + seconds), gyro, accel });
        }
        let (tracked, start) = (hub.status().frames, Instant::now());
        hub.deliver_frame(&mut frame);
        while hub.status().frames == tracked && start.elapsed() < FRAME_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        hub.set_clock(time);
        let status = serde_json::to_string(&*hub.status()).unwrap();
        if writeln!(link, "{status}").is_err() {
            return;
        }
    }
}

/// Makes every write and sync of the log's open segment fail.
fn break_open_files(disk: &Path) {
    let unwritable = std::fs::File::open("/dev/null").unwrap();
    for entry in std::fs::read_dir("/proc/self/fd").unwrap().flatten() {
        let is_log = |path: PathBuf| path.starts_with(disk) && path.extension().is_some_and(|end| end == "vxlog");
        let is_written = entry.metadata().is_ok_and(|link| !link.permissions().readonly());
        if is_written && std::fs::read_link(entry.path()).is_ok_and(is_log) {
            // SAFETY: the call takes no pointer. The descriptor stays open, and its owner closes it as usual.
            unsafe { libc::dup2(unwritable.as_raw_fd(), entry.file_name().to_str().unwrap().parse().unwrap()) };
        }
    }
}
