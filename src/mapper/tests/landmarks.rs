//! Flights on which the depth runs out.

use super::honesty::fly_edited;
use super::*;
use std::f64::consts::TAU;
use std::ops::Range;
use voxroam_simulator::Block;

fn without_depth(during: Range<f64>) -> impl FnMut(&mut Frame) {
    move |frame| {
        if during.contains(&seconds(frame.time)) {
            frame.depth.pixels_mut().fill(0);
        }
    }
}

/// Climbs out of the depth camera's range in a hall, and then flies one and a quarter circles there.
fn circling(rig: Rig) -> Simulation {
    let mut world = World { blocks: vec![Block::new([0.0, 0.0, 4.0], [14.0, 13.0, 8.0], 3)], lamps: Vec::new() };
    world.blocks.extend((0..8).map(|i| {
        let (y, x) = (f64::from(i) * TAU / 8.0).sin_cos();
        Block::new([5.0 * x, 4.6 * y, 1.0], [0.8, 0.8, 2.0], 10 + i).turned(f64::from(i))
    }));
    let mut waypoints = vec![[0.0, 1.5, 0.0, 0.7, 1.2, -0.6], [5.0, 1.5, 0.0, 0.9, 1.5, -0.6]];
    waypoints.extend((0..=10).map(|step| {
        let angle = f64::from(step) * TAU / 8.0;
        [9.0 + 2.0 * f64::from(step), 1.5 * angle.cos(), 1.5 * angle.sin(), 3.5, 1.5 + angle, -0.4]
    }));
    Simulation::new(world, Flight { sway: 0.05, ..Flight::through(&waypoints) }, Rig { range: 2.5, ..rig }, 1)
}

/// How many times too long the flight's last two seconds came out.
fn final_scale(flown: &Flown) -> f64 {
    let posed: Vec<_> = flown.estimates.iter().filter_map(|estimate| estimate.odometry).collect();
    let ends = [posed[posed.len() - 31], posed[posed.len() - 1]];
    let [from, to] = ends.map(|odometry| odometry.pose.to_pose().unwrap().translation.vector);
    let [true_from, true_to] = ends.map(|odometry| flown.truth.true_pose(odometry.time).translation.vector);
    (to - from).norm() / (true_to - true_from).norm()
}

#[test]
fn a_drone_above_the_depth_cameras_range_keeps_a_good_pose_and_closes_its_loop_there() {
    let flown = fly(circling(rig_with_imu()));
    let honesty = flown.honesty("altitude");
    assert!(honesty.good > 0.95 && flown.ate() < 0.04 && flown.status.parts == 1);
    let reader = MapReader::open(&flown.map).unwrap();
    let has_depth = |id| reader.archive().load(id).unwrap().view.depth.pixels().iter().any(|depth| *depth > 0);
    let loops = &reader.state().loops;
    assert!(loops.iter().any(|(&(old, new), accepted)| *accepted && !has_depth(old) && !has_depth(new)), "{loops:?}");
}

#[test]
fn with_no_imu_and_no_depth_the_pose_is_degraded_and_its_doubt_grows_until_depth_returns() {
    let flown = fly_edited(laps(1.0, rig()), without_depth(2.0..9.0));
    flown.honesty("sunlight");
    assert_eq!(flown.states(3.0..9.0), [TrackingState::Degraded]);
    assert_eq!(flown.states(10.0..12.0), [TrackingState::Tracking]);
    assert!(flown.ate() < 0.03 && flown.share_exported() > 0.99);
    let doubt = |at: usize| {
        let odometry = flown.estimates[15 * at].odometry.unwrap();
        (0..3).map(|i| odometry.pose_covariance[i][i]).sum::<f64>().sqrt()
    };
    assert!(doubt(8) > 1.5 * doubt(3) && doubt(11) < doubt(8) / 2.0);
}

#[test]
fn with_no_imu_a_camera_that_has_never_had_depth_gives_no_pose() {
    let flown = fly_edited(laps(0.4, rig()), without_depth(0.0..2.0));
    assert_eq!(flown.states(0.0..2.0), [TrackingState::Starting]);
    assert_eq!(flown.states(2.5..5.0), [TrackingState::Tracking]);
}

/// The last depth before the camera goes without is a twentieth too long, and so are all the landmarks.
#[test]
fn the_imu_corrects_a_scale_that_the_landmarks_have_got_wrong() {
    let spoilt = |rig| {
        let mut swaying = circling(rig);
        swaying.flight.sway = 0.08;
        fly_edited(swaying, |frame| {
            frame.depth_unit *= 1.0 + 0.05 * (seconds(frame.time) as f32 - 4.0).clamp(0.0, 2.0) / 2.0
        })
    };
    let (alone, held) = (final_scale(&spoilt(rig())), final_scale(&spoilt(rig_with_imu())));
    assert!(alone > 1.03 && (held - 1.0).abs() < 0.6 * (alone - 1.0), "{alone} {held}");
}

#[test]
fn a_blackout_at_altitude_is_bridged_or_the_place_is_found_again() {
    for blackout in [12.0..13.0, 12.0..17.0] {
        let flown = fly(circling(Rig { blackouts: vec![blackout.clone()], ..rig_with_imu() }));
        flown.honesty("blackout at altitude");
        assert_eq!(flown.states(27.0..29.0), [TrackingState::Tracking], "{blackout:?}");
        assert!((final_scale(&flown) - 1.0).abs() < 0.03 && flown.status.parts == 1, "{blackout:?}");
    }
}

#[test]
fn turning_on_the_spot_until_every_known_point_is_gone_tells_no_lie() {
    let at = |t: f64, x: f64, yaw: f64| [t, x, 0.0, 1.3, yaw, -0.1];
    let waypoints = [
        at(0.0, 0.0, 0.0),
        at(2.0, 0.4, 0.4),
        at(4.0, 0.0, -0.3),
        at(6.0, 0.3, 0.0),
        at(9.0, 0.3, 3.0),
        at(13.0, -0.8, 3.6),
        at(16.0, 0.5, 4.2),
    ];
    for rig in [rig(), rig_with_imu()] {
        let flight = Flight { sway: 0.002, ..Flight::through(&waypoints) };
        let flown = fly_edited(Simulation::new(World::room(1), flight, rig, 1), without_depth(6.0..99.0));
        flown.honesty("turn on the spot");
        assert_eq!(flown.states(9.0..9.5), [TrackingState::Degraded]);
    }
}
