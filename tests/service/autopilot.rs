//! The MAVLink output, as pymavlink decodes it.

use crate::support::*;
use nalgebra::{Quaternion, UnitQuaternion, Vector3};
use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::JoinHandle;

struct Autopilot {
    process: Process,
    link: String,
    heard: JoinHandle<Vec<Value>>,
}

impl Autopilot {
    fn start(arguments: &str) -> Option<Self> {
        let python = project("target/python/mavlink/bin/python");
        if !has_rig(&python) {
            return None;
        }
        let mut command = Command::new(python);
        command
            .arg(project("tests/service/autopilot.py"))
            .args(arguments.split_whitespace())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut process = Process(command.spawn().unwrap());
        let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        let link = lines.next().unwrap();
        Some(Self {
            process,
            link,
            heard: std::thread::spawn(|| lines.map(|line| serde_json::from_str(&line).unwrap()).collect()),
        })
    }

    /// All that it received.
    fn finish(mut self) -> Vec<Value> {
        drop(self.process.0.stdin.take());
        assert!(self.process.0.wait().unwrap().success());
        self.heard.join().unwrap()
    }
}

fn of_kind<'a>(messages: &'a [Value], kind: &str) -> Vec<&'a Value> {
    messages.iter().filter(|message| message["mavpackettype"] == kind).collect()
}

fn vector(message: &Value, names: [&str; 3]) -> Vector3<f64> {
    names.map(|name| number(&message[name])).into()
}

fn position(message: &Value) -> Vector3<f64> {
    vector(message, ["x", "y", "z"])
}

fn attitude(message: &Value) -> UnitQuaternion<f64> {
    let [w, x, y, z] = [0, 1, 2, 3].map(|i| number(&message["q"][i]));
    UnitQuaternion::from_quaternion(Quaternion::new(w, x, y, z))
}

fn seconds(message: &Value) -> f64 {
    number(&message["time_usec"]) * 1e-6
}

#[test]
fn forward_right_up_and_yaw_arrive_with_the_right_signs() {
    let _turn = turn();
    let Some(autopilot) = Autopilot::start("udp px4") else { return };
    // In the simulator, x is ahead, y to the left and z up, and yaw turns to the left.
    // The rest at the end lets a slow machine's volume catch up.
    let legs = "0,0,0,1.1,0,0,2,0,0,1.1,0,0,4,0.7,0,1.1,0,0,6,0.7,-0.7,1.1,0,0,8,0.7,-0.7,1.8,0,0,10,0.7,-0.7,1.8,-0.7,0,14,0.7,-0.7,1.8,-0.7,0";
    let (recording, folder) = (
        simulate("service-legs", &format!("--through {legs}")),
        robot(&format!("autopilot.link = '{}'\nautopilot.obstacles = true\nmap.voxel = 0.08", autopilot.link)),
    );
    Service::start(&folder, Some(&recording)).finish();
    let messages = autopilot.finish();
    let poses = of_kind(&messages, "ODOMETRY");
    let at = |time: f64| {
        *poses.iter().min_by(|a, b| (seconds(a) - time).abs().total_cmp(&(seconds(b) - time).abs())).unwrap()
    };
    for (start, direction) in [(2.0, Vector3::x()), (4.0, Vector3::y()), (6.0, -Vector3::z())] {
        let (moved, velocity) =
            (position(at(start + 2.0)) - position(at(start)), vector(at(start + 1.0), ["vx", "vy", "vz"]));
        assert!((moved - direction * 0.7).norm() < 0.2, "{moved} from {start} s");
        assert!(velocity.normalize().dot(&direction) > 0.8 && (0.3..1.0).contains(&velocity.norm()), "{velocity}");
    }
    let turned = attitude(at(10.0)).euler_angles().2 - attitude(at(8.0)).euler_angles().2;
    assert!((turned - 0.7).abs() < 0.15 && number(&at(9.0)["yawspeed"]) > 0.3, "{turned}");

    // At the end the vehicle is at (0.7, -0.7) of a 6 by 5 m room, turned 40° to the right. Its back is unseen.
    let sectors = &of_kind(&messages, "OBSTACLE_DISTANCE").last().unwrap()["distances"];
    let (to_front_wall, to_right_wall) = (number(&sectors[67]), number(&sectors[5]));
    assert!(
        (to_front_wall - 238.0).abs() < 25.0 && (to_right_wall - 198.0).abs() < 25.0 && sectors[36] == 65535,
        "{sectors}"
    );

    let pose = at(9.0);
    let fields = ["frame_id", "child_frame_id", "estimator_type", "quality"].map(|name| number(&pose[name]));
    assert_eq!((fields, &pose["from"]), ([20.0, 12.0, 3.0, 100.0], &serde_json::json!([7, 197])));
    assert!(
        [0, 6, 11, 15, 18, 20].iter().all(|&i| (1e-12..0.01).contains(&number(&pose["pose_covariance"][i]))),
        "{pose}"
    );
    assert_eq!(of_kind(&messages, "HEARTBEAT").last().unwrap()["type"], 18);
    // The reply is on the poses' clock, which for a played recording is the recording's.
    let reply = *of_kind(&messages, "TIMESYNC").last().unwrap();
    assert!(reply["ts1"] == 123_456_789 && (5e9..30e9).contains(&number(&reply["tc1"])), "{reply}");
}

#[test]
fn the_pose_is_continuous_across_a_loop_and_stops_once_the_lens_has_been_covered_too_long() {
    const COVERED: f64 = 17.0;
    let _turn = turn();
    let Some(autopilot) = Autopilot::start("udp px4") else { return };
    let recording = simulate("service-loop", "--seconds 24 --lap 12 --cover 17 --warp 0.02");
    let folder = robot(&format!("autopilot.link = '{}'", autopilot.link));
    let service = Service::start(&folder, Some(&recording));
    let frames: Vec<Value> = service.request(b"poses").filter(|pose| !pose["map"].is_null()).collect();
    service.finish();
    let messages = autopilot.finish();
    let poses = of_kind(&messages, "ODOMETRY");

    // The map's pose jumps where it moves further, or less far, than the smooth one.
    let step = |pair: &[Value], frame: &str| {
        Vector3::from_fn(|i, _| number(&pair[1][frame]["position"][i]) - number(&pair[0][frame]["position"][i])).norm()
    };
    let jump = |pair: &[Value]| (step(pair, "map") - step(pair, "odometry")).abs();
    let closing = frames.windows(2).filter(|pair| (9.0..COVERED).contains(&number(&pair[0]["time"])));
    let closure = closing.max_by(|a, b| jump(a).total_cmp(&jump(b))).unwrap();
    assert!(number(&info(folder.path(), "maps/map-0001")["loops_accepted"]) > 0.0);
    let around: Vec<_> =
        poses.iter().filter(|pose| (seconds(pose) - number(&closure[0]["time"])).abs() < 0.5).collect();
    assert!(around.len() > 5 && around.iter().all(|pose| pose["reset_counter"] == around[0]["reset_counter"]));
    let unexplained = around.windows(2).map(|pair| {
        let velocity = |pose: &Value| attitude(pose) * vector(pose, ["vx", "vy", "vz"]);
        let expected = (velocity(pair[0]) + velocity(pair[1])) / 2.0 * (seconds(pair[1]) - seconds(pair[0]));
        (position(pair[1]) - position(pair[0]) - expected).norm()
    });
    let (unexplained, jump) = (unexplained.fold(0.0, f64::max), jump(closure));
    assert!(unexplained < jump / 2.0, "the sent pose stepped {unexplained} m where the map's jumped {jump} m");

    let last = poses.last().unwrap();
    assert!((COVERED + 0.5..COVERED + 5.0).contains(&seconds(last)) && last["quality"] == 25, "{last}");
    assert_eq!(of_kind(&messages, "HEARTBEAT").last().unwrap()["system_status"], 5);
}

#[test]
fn one_serial_port_brings_the_imu_in_and_a_slow_one_is_reported() {
    let Some(autopilot) = Autopilot::start("pty px4") else { return };
    let folder = robot(&format!("autopilot.link = '{}'\nautopilot.baud = 57600", autopilot.link));
    let service = Service::start(&folder, None);
    let status = service.await_status("the IMU's samples", |status| number(&status["imu"]["count"]) > 20.0);
    assert!(status["autopilot"]["problem"].as_str().unwrap().contains("57600 baud carries 20 poses a second, not 30"));
    let messages = autopilot.finish();
    service.await_status("the loss of the link", |status| status["autopilot"]["device"].is_null());
    assert!(of_kind(&messages, "ODOMETRY").is_empty() && of_kind(&messages, "COMMAND_LONG")[0]["target_system"] == 7);
}

/// One of the files under `config/`, as the stand-in's arguments.
fn shipped(file: &str) -> String {
    let text = std::fs::read_to_string(project("config").join(file)).unwrap();
    let entry = |line: &str| match line.split([',', '\t']).collect::<Vec<_>>()[..] {
        [name, value] | [_, _, name, value, "6"] => Some(format!("{name}={value} ")),
        [_, _, name, value, _] => Some(format!("{name}={:?} ", value.parse::<f64>().unwrap())),
        _ => None,
    };
    text.lines().filter(|line| !line.starts_with('#')).filter_map(entry).collect()
}

#[test]
fn the_doctor_names_wrong_parameters_and_refused_streams_and_writes_nothing() {
    let px4 = (
        "px4",
        "px4.params",
        "ned",
        "EKF2_HGT_REF=1 CP_DIST=-1.0",
        ["warn  parameters  EKF2_HGT_REF is 1.", "FAULT parameters  CP_DIST is -1."],
    );
    let ardupilot = (
        "ardupilot",
        "ardupilot.param",
        "frd",
        "SERIAL2_OPTIONS=0 VISO_TYPE=0",
        ["to SERIAL2_OPTIONS", "FAULT parameters  VISO_TYPE is 0."],
    );
    for ((firmware, file, frame, wrong, named), is_running) in [(px4, false), (ardupilot, true)] {
        let Some(autopilot) = Autopilot::start(&format!("udp {firmware} {} {wrong} REFUSED=105", shipped(file))) else {
            return;
        };
        let folder =
            robot(&format!("autopilot = {{ link = '{}', frame = '{frame}', obstacles = true }}", autopilot.link));
        let _service = is_running.then(|| Service::start(&folder, None));
        let printed = fails(voxroam(folder.path()).args(["doctor", "--config", "robot.toml"]));
        assert!(
            named.iter().all(|text| printed.contains(text))
                && printed.contains("refused to send HIGHRES_IMU at 200 Hz"),
            "{printed}"
        );
        assert_eq!(printed.matches(" parameters  ").count(), 3, "{printed}");
        let harmless = ["HEARTBEAT", "TIMESYNC", "PARAM_REQUEST_READ"];
        let messages = autopilot.finish();
        assert!(
            messages.iter().all(|m| harmless.iter().any(|kind| m["mavpackettype"] == *kind) || m["command"] == 511)
        );
    }
}

#[test]
fn without_gravity_or_an_attitude_no_pose_is_sent_and_the_status_says_why() {
    let _turn = turn();
    let Some(autopilot) = Autopilot::start("udp px4 REFUSED=30") else { return };
    let folder =
        robot(&format!("imu.port = 'none'\nautopilot.link = '{}'\nautopilot.obstacles = true", autopilot.link));
    let service = Service::start(&folder, Some(flight()));
    service.await_status("the reason", |s| {
        s["autopilot"]["problem"].as_str().is_some_and(|p| p.contains("which way is down"))
    });
    let messages = autopilot.finish();
    assert!(of_kind(&messages, "ODOMETRY").is_empty() && !of_kind(&messages, "OBSTACLE_DISTANCE").is_empty());
}

#[test]
fn a_killed_service_carries_on_from_its_last_position_and_from_the_same_port() {
    let _turn = turn();
    let Some(autopilot) = Autopilot::start("udp px4") else { return };
    let folder = robot(&format!("autopilot.link = '{}'", autopilot.link));
    for poses in [50.0, 5.0] {
        let service = Service::start(&folder, Some(flight()));
        service.await_status("poses", |status| number(&status["autopilot"]["count"]) > poses);
    }
    let messages = autopilot.finish();
    let poses = of_kind(&messages, "ODOMETRY");
    let restart = poses.windows(2).find(|pair| seconds(pair[1]) < seconds(pair[0])).unwrap();
    assert!(
        position(restart[0]).norm() > 0.25 && (position(restart[1]) - position(restart[0])).norm() < 0.1,
        "{restart:?}"
    );
    assert!(restart[0]["reset_counter"] != restart[1]["reset_counter"] && messages.iter().all(|m| m["port"] == 14197));
}
