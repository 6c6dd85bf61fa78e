//! `run`, its control socket, `status` and `doctor`.

use crate::support::*;
use nalgebra::Vector3;
use rustix::process::Signal;
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::{Duration, Instant};

/// The times and positions in a TUM trajectory.
fn path(file: &Path) -> Vec<(f64, Vector3<f64>)> {
    let row = |line: &str| {
        let numbers: Vec<f64> = line.split_whitespace().map(|word| word.parse().unwrap()).collect();
        (numbers[0], Vector3::from_column_slice(&numbers[1..4]))
    };
    fs::read_to_string(file).unwrap().lines().filter(|line| !line.starts_with('#')).map(row).collect()
}

/// Checks each pose's distance from the first against the truth, which needs no alignment.
#[track_caller]
fn assert_true_to_the_flight(folder: &Path, map: &str) {
    succeeds(voxroam(folder).args(["export", map, "--trajectory", "path.txt"]));
    let (estimate, truth) = (path(&folder.join("path.txt")), path(&flight().join("groundtruth.txt")));
    let true_at = |time: f64| truth[truth.partition_point(|row| row.0 < time - 0.003)].1;
    assert!(estimate.last().unwrap().0 - estimate[0].0 > 5.0);
    for (time, position) in &estimate {
        let error = (position - estimate[0].1).norm() - (true_at(*time) - true_at(estimate[0].0)).norm();
        assert!(error.abs() < 0.03, "{error} m at {time} s");
    }
}

#[test]
fn a_played_recording_is_mapped_reported_on_and_recorded_for_replay() {
    let (_turn, folder) = (turn(), robot("service.record = true"));
    let systemd = UnixDatagram::bind(folder.path().join("notify.sock")).unwrap();
    let messages = std::thread::spawn(move || {
        let (mut all, mut buffer) = (String::new(), [0; 4096]);
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        while !all.contains("STOPPING=1") {
            let count = systemd.recv(&mut buffer).unwrap();
            all += str::from_utf8(&buffer[..count]).unwrap();
        }
        all
    });
    let service = Service::start(&folder, Some(flight()));
    assert_eq!(folder.path().join("control.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let again = fails(voxroam(folder.path()).args(["run", "--config", "robot.toml", "--play"]).arg(flight()));
    assert!(again.contains("already running"), "{again}");

    let pose = service.request(b"poses").find(|pose| pose["state"] == "tracking" && !pose["map"].is_null()).unwrap();
    assert_eq!((pose["map"]["position"].as_array().unwrap().len(), &pose["odometry"]["generation"]), (3, &1.into()));
    let status =
        service.await_status("rates", |status| number(&status["frame_rate"]) > 0.0 && status["state"] == "tracking");
    assert!((1e6..number(&status["memory_limit"])).contains(&number(&status["memory"])), "{status}");
    assert!(succeeds(voxroam(folder.path()).args(["status", "--config", "robot.toml"])).contains("maps/map-0001"));
    service.await_status("keyframes", |status| number(&status["keyframes"]) > 3.0);
    let [x, y, z] = [0, 1, 2].map(|i| number(&pose["map"]["position"][i]));
    let q = [0, 1, 2, 3].map(|i| number(&pose["map"]["orientation"][i]));
    let ahead = Vector3::new(x, y, z) + nalgebra::UnitQuaternion::from_quaternion(q.into()) * Vector3::z() * 0.6;
    let probes = service.ask(&format!("probe {} {} {} 40 0 0", ahead.x, ahead.y, ahead.z))["points"].clone();
    assert!(probes[0]["occupancy"] == "free" && probes[1]["occupancy"] == "unknown", "{probes}");
    assert!((0.2..2.0).contains(&number(&probes[0]["distance"])), "{probes}");
    for x in ["0", "0.001"] {
        assert_eq!(service.ask(&format!("odometry now {x} 0 0"))["ok"], true);
    }
    assert!(service.ask("odometry now 1 2")["error"].as_str().unwrap().contains("TIME X Y HEADING"));
    service.await_status("wheels", |status| status["wheels"] == "calibrating");
    let mesh = service.ask("mesh 0");
    assert!(mesh["reset"] == true && !mesh["blocks"].as_array().unwrap().is_empty());
    assert_eq!(service.ask(&format!("mesh {}", mesh["version"]))["reset"], false);
    let grid = service.ask("grid");
    let runs: Vec<(i8, usize)> = serde_json::from_value(grid["runs"].clone()).unwrap();
    let cells = |value: i8| runs.iter().filter(|run| run.0 == value).map(|run| run.1).sum::<usize>() as f64;
    assert_eq!(cells(-1) + cells(0) + cells(100), number(&grid["width"]) * number(&grid["height"]));
    assert!(cells(100) > 20.0 && grid["storey"] == 0 && grid["cell"] == 0.05, "{grid}");
    for request in ["anchor dock 0.5 -1 0.25", "anchor gone 0 0 0 0 0 1 0", "remove-anchor gone"] {
        assert_eq!(service.ask(request)["ok"], true, "{request}");
    }
    let anchors = service.ask("anchors")["anchors"].clone();
    assert!(anchors[0]["name"] == "dock" && anchors[1].is_null(), "{anchors}");
    service.finish();
    assert!(succeeds(voxroam(folder.path()).args(["info", "maps/map-0001"])).contains("\"dock\" at"));

    let messages = messages.join().unwrap();
    assert!(messages.starts_with("READY=1") && messages.contains("WATCHDOG=1") && messages.contains("STATUS=tracking"));
    assert_true_to_the_flight(folder.path(), "maps/map-0001");
    let recorded = fs::read_to_string(folder.path().join("maps/map-0001/recordings/001/odometry.txt")).unwrap();
    assert!(recorded.ends_with(" 0.001 0.0 0.0 0.0 0.0 0.0 1.0\n"), "{recorded}");
    succeeds(voxroam(folder.path()).args([
        "map",
        "maps/map-0001/recordings/001",
        "--out",
        "replayed",
        "--backend",
        "cpu",
    ]));
    assert!(folder.path().join("maps/map-0001/recordings/001/imu.txt").exists());
    assert_true_to_the_flight(folder.path(), "replayed");
}

#[test]
fn commands_are_obeyed_bad_requests_are_refused_and_a_backlog_is_dropped() {
    let (_turn, folder) = (turn(), robot(""));
    let service = Service::start(&folder, Some(flight()));
    service.await_status("frames", |status| number(&status["frames"]) > 3.0);
    for request in [
        &b"fly"[..],
        b"status now",
        b"probe 1 2",
        b"probe 1 2 nan",
        b"mesh -1",
        b"anchor a 1 2",
        b"\xff\xfe",
        &[b'x'; 70_000],
    ] {
        assert!(service.request(request).next().unwrap()["error"].is_string());
    }

    assert_eq!(service.ask("pause")["ok"], true);
    let paused = service.ask("status");
    let later = service.await_status("more images", |status| {
        number(&status["camera"]["count"]) > number(&paused["camera"]["count"]) + 3.0
    });
    assert_eq!((&later["state"], &later["frames"]), (&"paused".into(), &paused["frames"]));
    assert_eq!(service.ask("resume")["ok"], true);
    service.await_status("frames again", |status| status["frames"] != paused["frames"]);

    // A second's frames arrive at once when the process wakes.
    service.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(1));
    service.signal(Signal::CONT);
    service
        .await_status("drops", |status| number(&status["dropped"]["overload"]) > number(&later["dropped"]["overload"]));

    assert_eq!(service.ask("new-map")["ok"], true);
    service
        .await_status("a second map", |status| status["map"] == "maps/map-0002" && number(&status["keyframes"]) > 0.0);
    service.signal(Signal::TERM);
    service.finish();
    for map in ["maps/map-0001", "maps/map-0002"] {
        assert!(number(&info(folder.path(), map)["keyframes"]) > 0.0);
    }
}

#[test]
fn a_killed_service_continues_its_map_and_leaves_a_damaged_one_alone() {
    let (_turn, folder) = (turn(), robot("service.on_boot = 'continue'"));
    let run_until_mapping = |signal| {
        let service = Service::start(&folder, Some(flight()));
        let status = service.await_status("mapping", |status| number(&status["frames"]) > 20.0);
        service.signal(signal);
        (status["map"].clone(), service)
    };
    assert_eq!(run_until_mapping(Signal::KILL).0, "maps/map-0001");
    let (map, service) = run_until_mapping(Signal::INT);
    service.finish();
    assert_eq!((map, &info(folder.path(), "maps/map-0001")["sessions"]), ("maps/map-0001".into(), &2.into()));

    let segment = folder.path().join("maps/map-0001/log/00000000.vxlog");
    let mut bytes = fs::read(&segment).unwrap();
    bytes[60] ^= 1;
    fs::write(&segment, &bytes).unwrap();
    assert_eq!(run_until_mapping(Signal::KILL).0, "maps/map-0002");
    assert!(fs::read(&segment).unwrap() == bytes);
}

#[test]
fn absent_sensors_are_waited_for_and_the_doctor_says_what_to_mend() {
    let folder = robot("");
    let port = folder.path().join("imu");
    let mut config = File::options().append(true).open(folder.path().join("robot.toml")).unwrap();
    writeln!(config, "imu.port = '{}'", port.display()).unwrap();
    let doctor = || fails(voxroam(folder.path()).args(["doctor", "--config", "robot.toml"]));
    assert!(
        doctor().contains("imu does not exist. Is the device plugged in?") && doctor().contains("to mend: camera, IMU")
    );

    let service = Service::start(&folder, None);
    service.await_status("both faults", |s| s["camera"]["problem"].is_string() && s["imu"]["problem"].is_string());
    for _ in 0..2 {
        let device = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&device).and_then(|()| unlockpt(&device)).unwrap();
        std::os::unix::fs::symlink(ptsname(&device, Vec::new()).unwrap().to_str().unwrap(), &port).unwrap();
        let (mut device, start, before) =
            (File::from(device), Instant::now(), service.ask("status")["imu"]["count"].clone());
        let status = eventually("the IMU's samples", || {
            writeln!(device, "{},0,0,0,0,0,9.8", start.elapsed().as_micros()).unwrap();
            Some(service.ask("status")).filter(|s| s["imu"]["count"] != before && s["imu"]["problem"].is_string())
        });
        assert!(status["imu"]["device"].as_str().unwrap().starts_with("CSV on"), "{status}");
        assert!(status["imu"]["problem"].as_str().unwrap().contains("under 50 samples a second"), "{status}");
        drop(device);
        fs::remove_file(&port).unwrap();
        service.await_status("the unplugging", |status| status["imu"]["device"].is_null());
    }
    assert!(doctor().contains("waiting for the camera"));
    service.signal(Signal::TERM);
    service.finish();
    assert_eq!(fs::read_dir(folder.path().join("maps")).unwrap().count(), 0);
}

#[test]
fn bad_settings_stop_the_service_at_once_with_the_reason() {
    for (settings, reason) in
        [("map.voxle = 0.05", "Did you mean `voxel`?"), ("map.memory = '10M'", "minimum"), ("map.voxel = 0", "voxel")]
    {
        let folder = robot(&format!("imu.port = 'none'\n{settings}"));
        let message = fails(voxroam(folder.path()).args(["run", "--config", "robot.toml", "--play"]).arg(flight()));
        assert!(message.contains(reason), "{message}");
        assert!(!folder.path().join("maps/map-0001").exists());
    }
    let folder = robot("");
    assert!(fails(voxroam(folder.path()).args(["status", "--config", "robot.toml"])).contains("not running"));
}
