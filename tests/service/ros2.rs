//! The ROS 2 node against the real rclpy and Cyclone DDS. The checks are in `tests/ros2`.

use crate::support::*;
use std::path::Path;
use std::process::Command;
use voxroam_sensors::recording::Writer;
use voxroam_simulator::{Flight, Imu, Rig, Simulation, Wheels, World};

/// A rover that stands for three seconds, and drives along an arc for eight.
fn record_drive(folder: &Path) {
    let wheels = Wheels { base_from_camera: Wheels::mounting([0.2, 0.0, 0.35], [0.0, 0.2, 0.0]), ..Wheels::default() };
    let rig =
        Rig { width: 160, height: 120, rate: 15.0, imu: Some(Imu::default()), wheels: Some(wheels), ..Rig::default() };
    let drive =
        Flight::drive([0.0, -0.8, 0.0], &[[0.0; 4], [3.0, 0.0, 0.0, 0.0], [4.0, 0.3, 0.0, 0.3], [11.0, 0.3, 0.0, 0.4]]);
    let (mut simulation, mut writer) =
        (Simulation::new(World::room(1), drive, rig, 1), Writer::create(folder).unwrap());
    while let Some(measurement) = simulation.next() {
        writer.push(measurement).unwrap();
    }
    writer.finish().unwrap();
}

#[test]
fn rclpy_and_cyclone_dds_get_every_topic_and_can_feed_the_mapper_whatever_their_peers_do() {
    if !has_rig(&project("target/python/ros2/bin/python")) {
        return;
    }
    let (_turn, rover) = (turn(), tempfile::tempdir().unwrap());
    record_drive(rover.path());
    let runner = std::env::var("VOXROAM_RUNNER").unwrap_or_default();
    let mut command = Command::new(project("tools/check-ros2"));
    command.arg("--program").arg(format!("{runner} '{}'", env!("CARGO_BIN_EXE_voxroam")));
    command.arg("--room").arg(simulate("ros2-flight", "--seconds 16 --lap 20")).arg("--rover").arg(rover.path());
    let status = command.args(["outputs", "inputs", "localize", "restarts", "overload", "flood", "network"]).status();
    assert!(status.unwrap().success());
}
