//! Robots on wheels, through the whole pipeline.

use super::honesty::Honesty;
use super::*;
use crate::{CameraPose, OdometrySample, WheelState};
use nalgebra::Vector3;
use voxroam_core::geometry::pose;
use voxroam_simulator::{Block, Wheels};

/// Round the middle of the room, in bends of changing radius.
fn rounds(seconds: usize) -> Flight {
    let command = |i: usize| {
        if i.is_multiple_of(seconds) {
            [i as f64, 0.0, 0.0, 0.0]
        } else {
            [i as f64, [0.45, 0.4, 0.25][i % 3], 0.0, [0.1, 0.5, 0.8][i % 3]]
        }
    };
    Flight::drive([0.0, -0.8, 0.0], &(0..=seconds).map(command).collect::<Vec<_>>())
}

fn rover(flight: Flight, wheels: Wheels, has_imu: bool) -> Simulation {
    Simulation::new(World::room(1), flight, Rig { wheels: Some(wheels), imu: has_imu.then(Imu::default), ..rig() }, 1)
}

fn configured() -> Settings {
    Settings { base_from_camera: Some(CameraPose::of(&Wheels::default().base_from_camera)), ..settings() }
}

/// `spoil` may change or withhold each sample. Also returns the states that the wheels went through.
fn drive(
    mut simulation: Simulation,
    settings: &Settings,
    mut spoil: impl FnMut(OdometrySample) -> Option<OdometrySample>,
) -> (Flown, Vec<WheelState>) {
    let (folder, truth, mut estimates, mut states) =
        (tempfile::tempdir().unwrap(), simulation.clone(), Vec::new(), Vec::new());
    let map = folder.path().join("map");
    let mut mapper = Mapper::open(&map, Mode::Create, settings).unwrap();
    while let Some(measurement) = simulation.next() {
        match measurement {
            Measurement::Imu(sample) => mapper.push_imu(sample),
            Measurement::Odometry(sample) => spoil(sample).into_iter().for_each(|sample| mapper.push_odometry(sample)),
            Measurement::Frame(frame) => {
                estimates.push(mapper.push_frame(frame).unwrap());
                states.push(mapper.status().wheels);
            }
        }
    }
    estimates.iter().for_each(assert_sane);
    loops::assert_log_replays_to(&map, &mapper.close().unwrap().unwrap());
    let flown =
        Flown { truth, estimates, status: mapper.finish().unwrap(), path: path_of(&map), map, _folder: Some(folder) };
    let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
    println!(
        "ATE {:.1} cm, good {:.2}, {} resets, {:?}",
        100.0 * flown.ate(),
        honesty.good,
        honesty.resets,
        flown.status.wheel_warnings
    );
    assert_eq!((honesty.lies, honesty.uncovered), (0, 0));
    (flown, states)
}

impl Flown {
    /// Radians by which the map's z is off the vertical at worst, and metres over which its heights are wrong.
    fn unlevelness(&self) -> (f64, f64) {
        let up = |camera: &Pose| camera.rotation.inverse() * Vector3::z();
        let tilts = self.path.iter().map(|(time, pose)| up(pose).angle(&up(&self.truth.true_pose(*time))));
        let heights =
            self.path.iter().map(|(time, pose)| pose.translation.z - self.truth.true_pose(*time).translation.z);
        (tilts.fold(0.0, f64::max), heights.clone().fold(f64::MIN, f64::max) - heights.fold(f64::MAX, f64::min))
    }

    fn is_level(&self) -> bool {
        let stored = MapReader::open(&self.map).unwrap();
        stored.state().main_part().is_some_and(|part| stored.state().level.contains(&part))
    }

    #[track_caller]
    fn assert_warned(&self, words: &[&str]) {
        let warnings = &self.status.wheel_warnings;
        assert!(
            warnings.len() == words.len() && warnings.iter().zip(words).all(|(own, word)| own.contains(word)),
            "{warnings:?}"
        );
    }

    /// Of the stored mounting: a turn and a shift in the base's frame.
    fn mounting_error(&self) -> (f64, Vector3<f64>) {
        let found = MapReader::open(&self.map).unwrap().state().base.unwrap().base_from_camera;
        let truth = self.truth.rig.wheels.as_ref().unwrap().base_from_camera;
        (found.rotation.angle_to(&truth.rotation), found.translation.vector - truth.translation.vector)
    }
}

#[test]
fn the_wheels_are_calibrated_level_the_map_and_carry_the_pose_through_a_long_blackout() {
    for has_imu in [false, true] {
        let mut simulation = rover(rounds(20), Wheels::default(), has_imu);
        simulation.rig.blackouts.push(12.0..18.0);
        let (flown, _) = drive(simulation, &settings(), Some);
        flown.assert_warned(&[]);
        assert_eq!(flown.states(12.1..17.9), [TrackingState::InertialOnly]);
        assert!(flown.ate() < 0.02 && flown.share_exported() == 1.0 && flown.status.parts == 1);
        let ((turn, shift), (tilt, height)) = (flown.mounting_error(), flown.unlevelness());
        assert!(
            turn < 0.01 && shift.norm() < 0.02 && flown.is_level() && tilt < 0.01 && height < 0.01,
            "{turn} {shift} {tilt} {height}"
        );
        let wheels = flown.status.base.unwrap().wheels.unwrap();
        assert!(
            (wheels.forward_scale - 0.97).abs() < 0.015 && (wheels.timeshift_cam_odometry - 0.04).abs() < 0.01,
            "{wheels:?}"
        );
        let base = flown.estimates.last().unwrap().of_base().unwrap().odometry.unwrap();
        let sideways = (base.pose.to_pose().unwrap().rotation.inverse() * Vector3::from(base.velocity)).y;
        assert!(base.gravity_aligned && base.resets == 1 && sideways.abs() < 0.05, "{base:?}");

        let file = flown.map.with_extension("txt");
        Map::open(&flown.map).unwrap().export_base_trajectory(&file).unwrap();
        let rows = std::fs::read_to_string(file).unwrap();
        let mut heights = rows.lines().map(|row| row.split(' ').nth(3).unwrap().parse::<f64>().unwrap());
        assert!(rows.lines().count() == flown.path.len() && heights.all(|z| (z + 0.45).abs() < 0.02));

        // The next session needs no bend, and its first seconds may be blind.
        let mut again = rover(rounds(4), Wheels::default(), false);
        again.rig.blackouts.push(1.0..3.0);
        let again = fly_into(&flown.map, again, &settings(), Some, |_, _| true);
        assert!(
            again.states(1.1..2.9) == [TrackingState::InertialOnly] && again.estimates[0].base_from_camera.is_some()
        );
    }
}

#[test]
fn a_camera_that_faces_the_floor_or_the_ceiling_finds_its_mounting() {
    for pitch in [1.5, -1.5] {
        let wheels =
            Wheels { base_from_camera: Wheels::mounting([0.2, 0.1, 0.9], [0.0, pitch, 0.2]), ..Wheels::default() };
        let (flown, _) = drive(rover(rounds(10), wheels, false), &settings(), Some);
        let ((turn, shift), sees_floor) = (flown.mounting_error(), flown.status.base.unwrap().height_sigma.is_some());
        assert!(turn < 0.017 && shift.xy().norm() < 0.03 && flown.is_level() && flown.ate() < 0.02, "{turn} {shift}");
        assert!(sees_floor == (pitch > 0.0) && (!sees_floor || shift.z.abs() < 0.01), "{shift}");
    }
}

#[test]
fn a_slip_is_survived_where_the_camera_cannot_see_it() {
    let slipping = Wheels { slips: vec![(11.0..12.0, 0.5)], ..Wheels::default() };
    let mut blind = rover(rounds(14), slipping, true);
    blind.rig.blackouts.push(10.0..13.0);
    let slipping = Wheels { slips: vec![(4.0..5.0, 0.5)], scales: [1.0, 1.0, 1.0, 0.0].into(), ..Wheels::default() };
    let commands = [[0.0; 4], [2.0, 0.6, 0.0, 0.0], [6.0, 0.6, 0.0, 0.0], [7.5, 0.3, 0.0, 0.0], [9.0, 0.0, 0.0, 0.0]];
    let mut corridor = rover(Flight::drive([0.0; 3], &commands), slipping, false);
    let bare = Block { contrast: 0.0, ..Block::new([0.0, 0.0, 1.2], [60.0, 2.0, 2.4], 1) };
    // Something to start by, which is soon behind.
    corridor.world.blocks = vec![bare, Block::new([1.6, 0.6, 0.5], [0.5, 0.5, 1.0], 2).turned(0.5)];
    for (simulation, settings) in [(blind, settings()), (corridor, configured())] {
        let (flown, states) = drive(simulation, &settings, Some);
        flown.assert_warned(&["slipped"]);
        assert!(
            flown.status.wheel_slips == 1
                && states.contains(&WheelState::Slipping)
                && flown.status.wheels == WheelState::InUse
        );
        // Following the wheels through the slip would give 25 cm.
        assert!(flown.ate() < 0.06 && flown.status.parts == 1);
    }
}

#[test]
fn being_picked_up_is_noticed_and_the_map_keeps_the_true_heights() {
    for has_imu in [false, true] {
        let mut flight = rounds(18);
        for waypoint in flight.waypoints.iter_mut().filter(|waypoint| (9.0..13.0).contains(&waypoint[0])) {
            waypoint[3] = 0.4 * ((waypoint[0] - 9.0) / 4.0 * std::f64::consts::PI).sin().powi(2);
        }
        let (flown, states) = drive(rover(flight, Wheels::default(), has_imu), &settings(), Some);
        flown.assert_warned(&["picked up"]);
        assert!(states.contains(&WheelState::Lifted) && flown.status.wheels == WheelState::InUse);
        assert!(flown.ate() < 0.01 && flown.unlevelness().1 < 0.015);
    }
}

#[test]
fn a_ramp_is_climbed_and_not_flattened() {
    let mut flight = Flight::drive([-1.5, 0.0, 0.0], &[[0.0; 4], [1.0, 0.4, 0.0, 0.0], [8.0, 0.4, 0.0, 0.0]]);
    for waypoint in &mut flight.waypoints {
        let slope = |x: f64| 0.12 * ((x + 0.2) / 0.4).clamp(0.0, 1.0);
        let z: f64 = (0..1000).map(|i| slope(waypoint[1] - 0.003 * (f64::from(i) + 0.5)) * 0.003).sum();
        (waypoint[3], waypoint[5]) = (z, slope(waypoint[1]).atan());
    }
    let (flown, _) = drive(rover(flight, Wheels::default(), false), &configured(), Some);
    flown.assert_warned(&[]);
    let (tilt, height) = flown.unlevelness();
    assert!(flown.is_level() && tilt < 0.01 && height < 0.015, "{tilt} {height}");
}

#[test]
fn odometry_that_fails_in_mid_run_is_named_and_does_the_map_no_harm() {
    type Spoil = fn(&Pose, &Pose) -> Pose;
    let faults: [(&str, Spoil); 4] = [
        ("frozen", |then, _| *then),
        ("reversed", |then, since| then * Pose::new(-since.translation.vector, pose::log(&since.rotation))),
        ("wrong unit", |then, since| then * Pose::new(since.translation.vector / 0.3048, pose::log(&since.rotation))),
        ("reset to zero", |_, since| *since),
    ];
    for has_imu in [false, true] {
        let simulation = rover(rounds(13), Wheels::default(), has_imu);
        let without = drive(simulation.clone(), &settings(), |_| None).0.ate();
        for (name, spoil) in faults {
            let mut then = None;
            let (flown, _) = drive(simulation.clone(), &settings(), |sample| {
                let now = CameraPose { position: sample.position, orientation: sample.orientation }.to_pose()?;
                let then = if seconds(sample.time) < 8.0 { return Some(sample) } else { then.get_or_insert(now) };
                let CameraPose { position, orientation } = CameraPose::of(&spoil(then, &then.inv_mul(&now)));
                Some(OdometrySample { position, orientation, ..sample })
            });
            flown.assert_warned(&[name]);
            assert_eq!(
                flown.status.wheels,
                if name == "reset to zero" { WheelState::InUse } else { WheelState::LeftOut }
            );
            assert!(
                flown.ate() < without + 0.001 && flown.share_exported() == 1.0,
                "{name}: {} {without}",
                flown.ate()
            );
        }
    }
}

#[test]
fn a_wrong_configured_mounting_is_named_but_still_gives_the_poses() {
    let wrong = CameraPose::of(&Wheels::mounting([0.2, -0.04, 0.45], [0.0, 0.0, 0.5]));
    let (flown, _) = drive(
        rover(rounds(12), Wheels::default(), false),
        &Settings { base_from_camera: Some(wrong), ..settings() },
        Some,
    );
    assert!(flown.status.wheel_warnings.iter().any(|warning| warning.contains("configured base_from_camera")));
    let given = flown.estimates.last().unwrap().base_from_camera.unwrap();
    assert!(given.position == wrong.position && flown.ate() < 0.01 && flown.status.wheels == WheelState::InUse);
}

#[test]
fn the_wheels_hold_the_scale_where_there_is_no_depth() {
    let simulation = rover(rounds(16), Wheels::default(), false);
    let folder = tempfile::tempdir().unwrap();
    let flown = fly_editing(&folder.path().join("map"), simulation, &settings(), Some, |_, frame| {
        if seconds(frame.time) > 8.0 {
            frame.depth.pixels_mut().fill(0);
        }
        true
    });
    let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
    println!("ATE {:.1} cm, good {:.2}", 100.0 * flown.ate(), honesty.good);
    assert!(flown.ate() < 0.03 && (honesty.lies, honesty.uncovered) == (0, 0) && honesty.good > 0.7);
}

#[test]
fn a_floor_in_view_levels_a_map_with_neither_imu_nor_wheels() {
    let (flown, _) = drive(rover(rounds(6), Wheels::default(), false), &settings(), |_| None);
    assert!(flown.is_level() && flown.unlevelness().0 < 0.01, "{:?}", flown.unlevelness());
    let last = flown.estimates.last().unwrap();
    assert!(
        last.map_frame != flown.estimates[1].map_frame
            && last.odometry.unwrap().resets == 0
            && flown.status.base.is_none()
    );
    let refusal = Map::open(&flown.map).unwrap().export_base_trajectory(flown.map.with_extension("txt")).unwrap_err();
    assert!(refusal.to_string().contains("base_from_camera"));
}
