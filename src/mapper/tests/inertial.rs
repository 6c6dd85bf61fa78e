//! Flights with an IMU, sound and faulty.

use super::*;
use nalgebra::{Matrix4, Vector3};
use voxroam_core::geometry::pose;
use voxroam_simulator::Block;

#[track_caller]
pub(super) fn assert_calibrated(flown: &Flown) {
    let (found, imu) = (flown.status.calibration.expect("a calibration"), flown.truth.rig.imu.as_ref().unwrap());
    let error = Matrix4::from(found.imu_from_camera).transpose() - imu.imu_from_camera.to_matrix();
    let (turn, shift) = (error.fixed_view::<3, 3>(0, 0).norm() / 2f64.sqrt(), error.column(3).norm());
    assert!(
        turn < 0.5f64.to_radians() && shift < 0.03 && (found.timeshift_cam_imu - imu.timeshift).abs() < 0.002,
        "{turn} {shift} {found:?}"
    );
    assert!(turn < 5.0 * found.rotation_sigma && shift < 5.0 * found.translation_sigma, "{turn} {shift} {found:?}");
}

#[test]
fn any_mounting_and_offset_is_found_and_z_is_up() {
    for (timeshift, turn) in [(-0.15, Vector3::new(0.0, 3.1, 0.2)), (0.15, Vector3::new(-2.0, 0.4, 1.0))] {
        let imu = Imu { timeshift, imu_from_camera: Pose::new(Vector3::new(-0.1, 0.06, 0.04), turn), ..Imu::default() };
        let flown = fly(laps(1.0, Rig { imu: Some(imu), ..rig() }));
        assert_calibrated(&flown);
        assert!((flown.truth.alignment(&flown.path).unwrap() * Vector3::z()).angle(&Vector3::z()) < 0.01);
    }
}

#[test]
fn a_blackout_is_carried_flagged_and_smoothed_but_only_for_so_long() {
    let (folder, mut between) = (tempfile::tempdir().unwrap(), Vec::new());
    let simulation = laps(1.7, Rig { blackouts: vec![7.0..9.0, 14.0..99.0], ..rig_with_imu() });
    let flown = fly_into(&folder.path().join("map"), simulation, &settings(), Some, |mapper, frame| {
        between.push((seconds(frame.time), mapper.odometry()));
        true
    });
    use TrackingState::{InertialOnly, Lost, Tracking};
    assert_eq!(flown.states(1.0..99.0), [Tracking, InertialOnly, Tracking, InertialOnly, Lost]);
    assert!(
        flown.status.parts == 1 && flown.ate() < 0.01 && (210..220).contains(&flown.path.len()),
        "{} {}",
        flown.ate(),
        flown.path.len()
    );
    assert!(between.iter().all(|(time, odometry)| *time < 18.1 || odometry.is_none()));
    // The pose at the IMU's newest sample is ahead of the frames, and has the true velocity.
    for (time, odometry) in between.iter().filter(|(time, _)| (5.0..14.0).contains(time)) {
        let odometry = odometry.unwrap();
        let [before, after] = [-1e-3, 1e-3].map(|step| flown.truth.true_pose(odometry.time.plus(step)));
        let (turn_rate, velocity) = pose::halves(&(pose::to_twist(&before.inv_mul(&after)) / 2e-3));
        let in_camera = odometry.pose.to_pose().unwrap().rotation.inverse() * Vector3::from(odometry.velocity);
        assert!(seconds(odometry.time) > *time && odometry.gravity_aligned && odometry.resets == 1);
        assert!(
            (in_camera - velocity).norm() < 0.05
                && (Vector3::from(odometry.angular_velocity) - turn_rate).norm() < 0.05,
            "{time} {odometry:?}"
        );
    }
}

#[test]
fn false_loop_between_twin_bays_is_rejected() {
    let mut world = World {
        blocks: vec![Block { contrast: 0.0, ..Block::new([3.0, 0.0, 1.3], [14.0, 4.0, 2.6], 1) }],
        lamps: Vec::new(),
    };
    for bay in [0.0, 6.0] {
        world.blocks.extend([
            Block::new([bay, 1.9, 1.3], [5.0, 0.1, 2.5], 2),
            Block::new([bay + 0.4, 1.4, 0.6], [0.6, 0.5, 1.2], 3).turned(0.5),
        ]);
    }
    let at = |t: f64, x: f64| [t, x, -0.3, 1.3, 1.57, -0.1];
    let flight = Flight::through(&[at(0.0, 0.0), at(4.0, 0.4), at(8.0, 0.0), at(11.0, 6.0), at(14.0, 6.4)]);
    let simulation =
        |imu| Simulation::new(world.clone(), flight.clone(), Rig { blackouts: vec![8.2..10.8], imu, ..rig() }, 1);
    let (with, without) = (fly(simulation(Some(Imu::default()))), fly(simulation(None)));
    assert!(without.ate() > 1.0, "vision alone must be fooled, or this shows nothing");
    assert!(
        with.status.loops_rejected > 0 && with.status.loops_accepted == 0 && with.ate() < 0.04,
        "{} {:?}",
        with.ate(),
        with.status
    );
}

#[test]
fn strong_vibration_after_a_quiet_start_is_ridden_out() {
    let imu = Imu { vibration: 8.0, vibration_from: 6.0, ..Imu::default() };
    let flown = fly(laps(1.1, Rig { imu: Some(imu), blackouts: vec![10.0..11.0], ..rig() }));
    assert_calibrated(&flown);
    assert!(
        flown.ate() < 0.01 && flown.share_exported() == 1.0 && flown.status.imu_warnings.is_empty(),
        "{} {:?}",
        flown.ate(),
        flown.status
    );
}

#[test]
fn a_bad_imu_is_named_and_does_no_harm() {
    type Fault = fn(&mut ImuSample, f64) -> bool;
    fn done<T>(_: T) -> bool {
        true
    }
    let faults: [(&str, Fault); 11] = [
        ("degrees", |s, _| done(s.gyro.iter_mut().map(|g| *g = g.to_degrees()).count())),
        ("reports g", |s, _| done(s.accel.iter_mut().map(|a| *a /= 9.81).count())),
        ("gyroscope has a flipped axis", |s, _| done(s.gyro[1..2].iter_mut().map(|g| *g = -*g).count())),
        ("accelerometer does not follow", |s, _| done(s.accel[..1].iter_mut().map(|a| *a = -*a).count())),
        ("gap", |_, t| t % 2.0 < 1.7),
        ("clipping", |s, _| done(s.gyro.iter_mut().map(|g| *g = g.clamp(-0.55, 0.55)).count())),
        ("frozen", |s, t| t < 6.0 || done(std::mem::replace(&mut s.accel, [0.3, 9.7, 1.0]))),
        ("NaN", |s, t| t % 1.0 < 0.98 || done(std::mem::replace(&mut s.gyro, [f64::NAN; 3]))),
        ("stepped backwards", |s, t| t < 6.0 || done(std::mem::replace(&mut s.time, Time::from_seconds(t - 0.1)))),
        ("stopped agreeing", |s, t| t < 6.0 || done(std::mem::replace(&mut s.time, Time::from_seconds(t + 0.05)))),
        ("does not follow the camera at any clock offset", |s, t| {
            done(std::mem::replace(&mut s.gyro, [7.0, 11.0, 13.0].map(|rate| 0.4 * (rate * t).sin())))
        }),
    ];
    let vision = fly(laps(1.0, rig())).ate();
    for (name, fault) in faults {
        let flown = fly_with(laps(1.0, rig_with_imu()), &settings(), |mut sample| {
            let time = seconds(sample.time);
            fault(&mut sample, time).then_some(sample)
        });
        assert!(
            flown.status.imu_warnings.iter().any(|warning| warning.contains(name)),
            "{name}: {:?}",
            flown.status.imu_warnings
        );
        // Another choice of keyframes alone moves the error by a few tenths of a millimetre.
        assert!(
            flown.ate() < vision + 0.0005 && flown.share_exported() == 1.0,
            "{name}: {} against {vision}",
            flown.ate()
        );
    }
}

#[test]
fn a_kalibr_file_starts_from_rest_and_a_wrong_one_is_diagnosed() {
    let (folder, imu) = (tempfile::tempdir().unwrap(), Imu::default());
    let with = |camera_from_imu: Pose, timeshift: f64, simulation: Simulation| {
        let rows: Vec<String> = camera_from_imu
            .to_matrix()
            .row_iter()
            .map(|row| format!("  - {:?}\n", row.iter().collect::<Vec<_>>()))
            .collect();
        let file = folder.path().join("camchain.yaml");
        std::fs::write(&file, format!("cam0:\n  T_cam_imu:\n{}  timeshift_cam_imu: {timeshift}\n", rows.concat()))
            .unwrap();
        fly_with(simulation, &Settings { imu_calibration: Some(file), ..settings() }, Some)
    };
    let resting = with(
        imu.imu_from_camera.inverse(),
        imu.timeshift,
        Simulation::new(World::room(1), Flight::hover(5.0), rig_with_imu(), 1),
    );
    assert!(
        resting.estimates.last().unwrap().odometry.unwrap().gravity_aligned && resting.status.imu_warnings.is_empty(),
        "{:?}",
        resting.status
    );
    assert!((resting.truth.alignment(&resting.path).unwrap() * Vector3::z()).angle(&Vector3::z()) < 0.02);
    let turned = Pose::rotation(Vector3::x()) * imu.imu_from_camera.inverse();
    for (camera_from_imu, timeshift, name) in [
        (imu.imu_from_camera, 0.012, "inverted"),
        (turned, 0.012, "mounting contradicts"),
        (imu.imu_from_camera.inverse(), -0.012, "wrong sign"),
    ] {
        let flown = with(camera_from_imu, timeshift, laps(1.0, rig_with_imu()));
        assert!(
            flown.status.imu_warnings.len() == 1 && flown.status.imu_warnings[0].contains(name),
            "{name}: {:?}",
            flown.status.imu_warnings
        );
        assert_calibrated(&flown);
        assert!(flown.ate() < 0.003, "{name}: {}", flown.ate());
    }
}
