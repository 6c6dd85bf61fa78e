//! The dark, things that move, bare walls and poor depth.

use super::*;
use voxroam_core::geometry::pose;
use voxroam_simulator::Block;

/// Laps of a room with boxes all round it, so that its shape alone nearly always fixes the pose.
pub(super) fn cluttered(count: f64, rig: Rig) -> Simulation {
    let (mut simulation, mut random) = (laps(count, rig), fastrand::Rng::with_seed(1));
    for piece in 0..16 {
        let (y, x) = (f64::from(piece) * std::f64::consts::TAU / 16.0).sin_cos();
        let (centre, size) = ([2.3 * x, 1.9 * y, 0.5 + random.f64()], [0; 3].map(|_| 0.2 + 0.3 * random.f64()));
        simulation.world.blocks.push(Block::new(centre, size, piece).turned(3.0 * random.f64()));
    }
    simulation
}

#[test]
fn the_lights_go_off_and_on_in_mid_flight() {
    let flown = fly(cluttered(1.2, Rig { lights_off: vec![3.0..8.0], ..rig() }));
    assert!(
        flown.ate() < 0.015 && flown.share_exported() == 1.0 && flown.status.parts == 1,
        "{} {:?}",
        flown.ate(),
        flown.status
    );
}

#[test]
fn a_box_that_crosses_a_third_of_the_view_does_not_drag_a_hovering_camera() {
    let mut world = World::room(1);
    // 1 m ahead, where the view is 1.3 m wide.
    let (ahead, across) = ([0.7f64.cos(), 0.7f64.sin()], [-0.7f64.sin(), 0.7f64.cos()]);
    let centre = [0.3 + 1.1 * ahead[0] - 1.4 * across[0], 0.2 + 1.1 * ahead[1] - 1.4 * across[1], 1.0];
    world.blocks.push(Block {
        velocity: [0.35 * across[0], 0.35 * across[1], 0.0],
        ..Block::new(centre, [0.2, 0.46, 2.0], 9).turned(0.7)
    });
    let flown = fly(Simulation::new(world, Flight { sway: 0.02, rock: 0.02, ..Flight::hover(8.0) }, rig(), 1));
    let mut middle = Frame::default();
    flown.truth.render(Time::from_seconds(4.0), &mut middle);
    assert!(middle.depth.pixels().iter().filter(|z| f32::from(**z) * middle.depth_unit < 1.2).count() * 3 >= 160 * 120);
    let world_from_map = flown.truth.true_pose(flown.path[0].0) * flown.path[0].1.inverse();
    let worst = flown
        .path
        .iter()
        .map(|(time, pose)| pose::displacement(&(world_from_map * pose), &flown.truth.true_pose(*time), 1.0))
        .fold(0.0, f64::max);
    assert!(worst < 0.015 && flown.share_exported() == 1.0, "{worst}");
}

/// Every lap is the same, so the old keyframes would serve for all of them.
#[test]
fn a_revisit_takes_in_what_has_left_and_what_has_come_and_then_settles() {
    let mut simulation = laps(4.0, rig());
    let [left, came] = [[-1.45, 0.0, 0.8], [0.0, -1.45, 0.8]];
    for (centre, present) in [(left, 0.0..12.0), (came, 12.0..f64::INFINITY)] {
        simulation.world.blocks.push(Block { present, ..Block::new(centre, [0.3, 0.3, 1.6], 5) });
    }
    let (folder, mut keyframes) = (tempfile::tempdir().unwrap(), Vec::new());
    let flown = fly_into(&folder.path().join("map"), simulation, &settings(), Some, |mapper, frame| {
        if frame.time.nanos() % 1_000_000_000 == 0 {
            keyframes.push(mapper.status().keyframes);
        }
        true
    });
    let mesh = vertices(&flown.map, &flown.truth.alignment(&flown.path).unwrap());
    let [ghost, arrival] = [left, came].map(|[x, y, _]| {
        mesh.iter().filter(|v| (v.x - x).abs().max((v.y - y).abs()) < 0.22 && (0.5..1.5).contains(&v.z)).count()
    });
    assert!(ghost == 0 && arrival > 30 && flown.ate() < 0.005, "{ghost} {arrival} {}", flown.ate());
    let (second_lap, later_two) = (keyframes[25] - keyframes[13], flown.status.keyframes - keyframes[25]);
    assert!(later_two < second_lap, "{keyframes:?}");
}

#[test]
fn a_depth_only_camera_carried_blind_to_a_known_place_relocalises() {
    let flown = fly(cluttered(1.5, Rig { depth_only: true, blackouts: vec![9.0..14.0], ..rig() }));
    assert!(flown.estimates.last().unwrap().map_pose.is_some() && flown.status.parts == 1, "{:?}", flown.status);
    assert!(flown.ate() < 0.015 && flown.share_exported() > 0.7, "{}", flown.ate());
}

#[test]
fn a_small_depth_sensor_with_smooth_errors_works_with_the_defaults() {
    let sensor = Rig { width: 256, height: 192, depth_warp: 0.01, depth_noise: 0.0003, ..rig() };
    for (depth_only, limit) in [(false, 0.02), (true, 0.08)] {
        let flown = fly(cluttered(1.15, Rig { depth_only, ..sensor.clone() }));
        assert!(flown.status.loops_accepted > 0, "{depth_only}: {:?}", flown.status);
        assert!(
            flown.ate() < limit && flown.share_exported() > 0.98,
            "{depth_only}: {} {:?}",
            flown.ate(),
            flown.status
        );
    }
}

#[test]
fn sliding_along_a_bare_corridor_is_degraded_not_tracking() {
    let mut world = World::room(1);
    world.blocks = vec![
        Block { contrast: 0.0, ..Block::new([0.0, 0.0, 1.2], [60.0, 2.0, 2.4], 1) },
        Block::new([1.6, 0.6, 0.7], [0.4, 0.5, 1.4], 2).turned(0.4),
    ];
    let flight = Flight::through(&[[0.0, -0.5, 0.0, 1.2, 0.0, -0.2], [9.0, 5.0, 0.0, 1.2, 0.0, -0.2]]);
    for depth_only in [false, true] {
        let flown = fly(Simulation::new(world.clone(), flight.clone(), Rig { depth_only, ..rig() }, 1));
        assert_eq!(
            (flown.states(0.2..2.0), flown.states(5.0..9.0)),
            (vec![TrackingState::Tracking], vec![TrackingState::Degraded]),
            "{depth_only}"
        );
        let doubt = |time: usize| {
            (0..3).map(|i| flown.estimates[15 * time].odometry.unwrap().pose_covariance[i][i]).sum::<f64>().sqrt()
        };
        assert!(doubt(1) < 0.01 && doubt(7) > 0.1, "{} {}", doubt(1), doubt(7));
    }
}
