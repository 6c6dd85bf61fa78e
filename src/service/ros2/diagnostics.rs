//! The service's status as ROS's diagnostics.

use crate::service::status::{Device, State, Status};
use serde_json::Value;
use voxroam_ros2::messages::{Diagnosis, Level};

/// One for tracking, which holds every field of the status, and one for each thing that can go wrong by itself.
pub(super) fn of(status: &Status, node: &str) -> Vec<Diagnosis> {
    let diagnosis = |name: &str, (level, message): (Level, String)| Diagnosis {
        level,
        name: format!("{node}: {name}"),
        message,
        hardware: status.board.clone(),
        values: Vec::new(),
    };
    let warned =
        |fine: String, warnings: Vec<&String>| match warnings.into_iter().cloned().reduce(|a, b| format!("{a}; {b}")) {
            Some(warnings) => (Level::Warning, warnings),
            None => (Level::Ok, fine),
        };
    let level = match status.state {
        State::Tracking => Level::Ok,
        State::Paused | State::Starting | State::Degraded | State::InertialOnly => Level::Warning,
        State::Waiting | State::Lost => Level::Error,
    };
    let mut all = vec![diagnosis("tracking", (level, status.state.to_string()))];
    flatten("", &serde_json::to_value(status).unwrap_or_default(), &mut all[0].values);
    let map = match &status.storage_problem {
        Some(problem) => (Level::Error, format!("not storing: {problem}")),
        None if status.map_full => (Level::Warning, "no room to grow".into()),
        None => (Level::Ok, format!("{} keyframes in {} part(s)", status.keyframes, status.parts)),
    };
    all.push(diagnosis("map", map));
    for (role, Device { device, problem, .. }) in status.devices() {
        let more = match role {
            "camera" => status.camera_warnings.iter().collect(),
            "IMU" => status.imu_warnings.iter().collect(),
            "autopilot" => status.autopilot_setup.faults.iter().chain(&status.autopilot_setup.warnings).collect(),
            _ => Vec::new(),
        };
        let verdict = match device {
            Some(device) => warned(device.clone(), problem.iter().chain(more).collect()),
            None => (
                if role == "camera" { Level::Error } else { Level::Warning },
                problem.clone().unwrap_or("absent".into()),
            ),
        };
        all.push(diagnosis(role, verdict));
    }
    all.push(diagnosis("wheels", warned(status.wheels.to_string(), status.wheel_warnings.iter().collect())));
    all.extend(
        status.ros2.iter().map(|own| diagnosis("ROS 2", warned(own.to_string(), own.warnings.iter().collect()))),
    );
    all
}

/// Each value by its path, such as `dropped.overload`.
fn flatten(path: &str, value: &Value, out: &mut Vec<(String, String)>) {
    match value {
        Value::Object(fields) => fields.iter().for_each(|(key, value)| flatten(&format!("{path}.{key}"), value, out)),
        _ => out.push((
            path.trim_start_matches('.').into(),
            value.as_str().map_or_else(|| value.to_string(), String::from),
        )),
    }
}

#[test]
fn a_lost_pose_and_a_failed_disk_are_errors_and_every_field_is_there() {
    let mut status =
        Status { state: State::Lost, storage_problem: Some("the disk is full".into()), ..Status::default() };
    (status.dropped.overload, status.camera.device, status.camera_warnings) =
        (7, Some("D435".into()), vec!["dots".into()]);
    let all = of(&status, "robot/voxroam");
    let said: Vec<_> = all.iter().map(|own| (own.name.as_str(), own.level, own.message.as_str())).take(3).collect();
    assert_eq!(
        said,
        [
            ("robot/voxroam: tracking", Level::Error, "lost"),
            ("robot/voxroam: map", Level::Error, "not storing: the disk is full"),
            ("robot/voxroam: camera", Level::Warning, "dots")
        ]
    );
    for (key, value) in [("state", "lost"), ("dropped.overload", "7"), ("camera.device", "D435")] {
        assert!(all[0].values.contains(&(key.into(), value.into())), "{key}");
    }
}
