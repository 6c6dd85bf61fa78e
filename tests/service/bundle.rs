//! `doctor --bundle`, and playing what it makes. `tools/test-guest` makes one from a camera.

use crate::support::*;
use std::process::Command;

#[test]
fn a_bundle_is_made_even_without_sensors_and_holds_just_what_it_says() {
    let folder = robot("imu.port = 'none'");
    let doctor = ["doctor", "--config", "robot.toml", "--bundle", "report.tar.gz", "--no-bench"];
    let said = fails(voxroam(folder.path()).args(doctor));
    assert!(said.contains("has been sent nowhere") && said.contains("0 raw images"), "{said}");
    let tar = |arguments: &[&str]| {
        succeeds(Command::new("tar").current_dir(&folder).arg("--file=report.tar.gz").args(arguments))
    };
    let names = tar(&["--list"]).replace("voxroam-bundle/", "");
    assert!(
        names.lines().count() == 9 && names.lines().all(|name| name == "README.txt" || said.contains(name)),
        "{names}"
    );
    assert!(tar(&["--extract", "--to-stdout", "voxroam-bundle/doctor.txt"]).contains("FAULT camera"));
    let played = fails(voxroam(folder.path()).args(["run", "--config", "robot.toml", "--play", "report.tar.gz"]));
    assert!(played.contains("no USB camera") || played.contains("no such camera"), "{played}");

    let _service = Service::start(&folder, None);
    assert!(fails(voxroam(folder.path()).args(doctor)).contains("systemctl stop voxroam"));
    assert_eq!(tar(&["--list"]).lines().count(), 9);
}

#[test]
fn a_bundle_plays_through_the_service_with_its_imu() {
    let (_turn, folder) = (turn(), robot(""));
    voxroam_sensors::uvc::fuzz::write_bundle(&folder.path().join("report.tar.gz"));
    let service = Service::start(&folder, Some("report.tar.gz".as_ref()));
    service.await_status("frames and samples", |status| {
        number(&status["frames"]) > 0.0 && status["imu"]["device"].is_string()
    });
    service.finish();
}
