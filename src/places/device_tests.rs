//! An edge whose alignment ran on a device, against the CPU's.

use super::tests::{InMemory, view_of};
use super::*;
use voxroam_compute::{Compute, Task, with_device};
use voxroam_core::geometry::{Image, Time, Twist};
use voxroam_core::model::{DEPTH_UNIT, Keyframe, Landmark};
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

/// Two views a step apart, and the pose between them.
fn views(world: World, depth_only: bool) -> ([View; 2], Pose) {
    let flight = Flight::through(&[[0.0, 0.3, 0.2, 1.3, 1.2, -0.3], [1.0, 0.45, 0.25, 1.35, 1.3, -0.3]]);
    let simulation = Simulation::new(world, flight, Rig { width: 320, height: 240, ..Rig::default() }, 1);
    let times = [0.0, 1.0].map(Time::from_seconds);
    let mut views = times.map(|time| view_of(&simulation, time, |_| 1.0));
    views.iter_mut().filter(|_| depth_only).for_each(|view| (view.luma, view.chroma) = Default::default());
    (views, simulation.true_pose(times[0]).inv_mul(&simulation.true_pose(times[1])))
}

/// With landmarks in place of the new view's depth. One in five is hardly placed.
fn with_landmarks(([old, mut new], truth): ([View; 2], Pose)) -> ([View; 2], Pose) {
    let landmark = |i: usize| {
        let (x, y) = (20 + i % 20 * 14, 20 + i / 20 * 14);
        let inverse_depth = (1.0 + 0.01 * (i as f32).sin()) / (f32::from(new.depth.at(x, y)) * DEPTH_UNIT);
        Landmark {
            pixel: [x as f32, y as f32],
            inverse_depth,
            sigma: inverse_depth * if i.is_multiple_of(5) { 0.5 } else { 0.01 },
        }
    };
    new.landmarks = (0..300).map(landmark).filter(|landmark| landmark.inverse_depth.is_finite()).collect();
    (new.depth, new.scale_sigma) = (Image::new(320, 240), 0.01);
    ([old, new], truth)
}

#[test]
fn an_edge_takes_one_submission_and_is_the_cpus_in_a_room_by_a_bare_wall_and_without_depth() {
    let wall = || World { blocks: vec![Block::new([0.0, 0.0, 2.0], [80.0, 4.0, 4.0], 1)], lamps: Vec::new() };
    let cases = [
        ("a room", views(World::room(1), false)),
        ("a room in the dark", views(World::room(1), true)),
        ("a painted wall", views(wall(), false)),
        ("a bare wall", views(wall(), true)),
        ("landmarks", with_landmarks(views(World::room(1), false))),
    ];
    with_device(&[Task::Reductions], None, |device| {
        for (case, ([old, new], truth)) in cases {
            let stored = Arc::new(InMemory(vec![Arc::new(Keyframe { view: old, ..Keyframe::default() })]));
            let guess = pose::retract(&truth, &Twist::repeat(0.003));
            let before = device.usage().submissions;
            let [expected, own] = [&Compute::default(), device].map(|compute| {
                let mut places = Places::new(Aligner::new(compute.registration()), stored.clone());
                places.look_at(KeyframeId(1), &new);
                let candidate = Candidate { keyframe: KeyframeId(0), guess, search: Search::Narrow };
                places.edge_to(&candidate, EdgeKind::Odometry).expect(case).constraint
            });
            let apart = pose::displacement(&expected.target_from_source, &own.target_from_source, 2.0);
            let [information, own_information] = [&expected, &own].map(|edge| edge.normal_equations(&truth).0);
            let gap = (information - own_information).norm() / information.norm();
            let submissions = device.usage().submissions - before;
            println!("{case}: {apart:.1e} m apart, information within {gap:.1e}, {submissions} submissions");
            assert!(apart < 5e-5 && gap < 0.01 && submissions == 1, "{case}");
            assert!(pose::displacement(&guess, &own.target_from_source, 2.0) > 0.003, "{case}");
        }
    });
}

#[test]
fn neighbours_share_a_submission_and_give_the_cpus_edges_even_if_the_device_is_lost() {
    let (([old, new], truth), ([elsewhere, _], _)) = (views(World::room(1), false), views(World::room(2), false));
    let stored = [old, elsewhere, new.clone()].map(|view| Arc::new(Keyframe { view, ..Keyframe::default() }));
    let stored = Arc::new(InMemory(stored.into()));
    let candidates = [(0, truth), (1, Pose::translation(0.0, 0.0, 0.5)), (2, Pose::identity()), (9, truth), (0, truth)]
        .map(|(id, guess)| Candidate { keyframe: KeyframeId(id), guess, search: Search::Narrow });
    let edges = |compute: &Compute| {
        let mut places = Places::new(Aligner::new(compute.registration()), stored.clone());
        places.look_at(KeyframeId(3), &new);
        places.edges_to_neighbours(&candidates)
    };
    let expected = edges(&Compute::default());
    assert_eq!(expected.iter().map(|edge| edge.target.0).collect::<Vec<_>>(), [0, 2, 0]);
    with_device(&[Task::Reductions], None, |device| {
        let own = edges(device);
        assert_eq!((own.len(), device.usage().submissions), (3, 2));
        for (own, expected) in own.iter().zip(&expected) {
            let [a, b] = [own, expected].map(|edge| edge.constraint.target_from_source);
            assert!(own.target == expected.target && pose::displacement(&a, &b, 2.0) < 5e-5);
        }
    });
    with_device(&[Task::Reductions], Some(1), |device| assert_eq!(edges(device), expected));
}
