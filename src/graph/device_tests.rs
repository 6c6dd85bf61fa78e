//! The device's solver against Cholesky on the CPU, and that against itself.

use super::synthetic::{Course, Synthetic};
use super::{Graph, ordering};
use nalgebra::Matrix6;
use voxroam_compute::{Compute, Task, with_device};
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::{Constraint, Edge, EdgeKind, KeyframeId, PartId, Placement};

fn course(keyframes: usize, has_imu: bool) -> Course {
    Course { keyframes, matches: 12, has_imu, seed: keyframes as u64 }
}

/// On the CPU and on the device, each solved up to `count` keyframes by Cholesky.
fn twins(compute: &Compute, course: Course, count: usize) -> [Synthetic; 2] {
    [None, compute.solver()].map(|kernels| {
        let mut synthetic = Synthetic::new(course, kernels);
        synthetic.grow_to(count);
        assert!(synthetic.graph.optimise_with_covariances());
        synthetic
    })
}

fn grow_and_optimise(twins: &mut [Synthetic; 2], count: usize) {
    for synthetic in twins {
        synthetic.grow_to(count);
        synthetic.graph.solver.invalidate();
        assert!(synthetic.graph.optimise());
    }
}

fn distance(a: &Graph, b: &Graph) -> f64 {
    let pairs = a.placements().zip(b.placements());
    pairs.map(|(a, b)| pose::displacement(&a.part_from_camera, &b.part_from_camera, 2.0)).fold(0.0, f64::max)
}

#[test]
fn small_graphs_of_awkward_sizes_take_the_same_steps_in_few_iterations() {
    with_device(&[Task::Optimisation], None, |compute| {
        for (keyframes, has_imu) in
            [(0, false), (1, false), (2, false), (23, false), (65, false), (21, true), (70, true)]
        {
            let mut twins = twins(compute, course(keyframes, has_imu), keyframes * 5 / 6);
            grow_and_optimise(&mut twins, keyframes);
            let [cpu, device] = twins.each_ref().map(|twin| &twin.graph);
            let effort = device.device_effort().unwrap();
            // So few iterations need a preconditioner that was assembled and factorised correctly.
            assert!(effort.failures == 0 && effort.iterations <= 3 * effort.steps, "{keyframes}: {effort:?}");
            assert!(effort.steps > 0 && distance(cpu, device) < 1e-4, "{keyframes}: {}", distance(cpu, device));
            assert!(pose::displacement(&cpu.shared.camera_from_imu, &device.shared.camera_from_imu, 1.0) < 1e-4);
            assert!((cpu.shared.timeshift - device.shared.timeshift).abs() < 1e-5);
        }
    });
}

#[test]
fn a_loop_round_2500_keyframes_reaches_the_cost_of_cholesky() {
    with_device(&[Task::Optimisation], None, |compute| {
        for has_imu in [false, true] {
            let (course, before) = (course(2500, has_imu), compute.usage());
            let mut twins = twins(compute, course, course.lap());
            grow_and_optimise(&mut twins, course.keyframes);
            let ([expected, cost], effort) =
                (twins.each_ref().map(Synthetic::cost), twins[1].graph.device_effort().unwrap());
            let submissions = compute.usage().submissions - before.submissions;
            println!("IMU {has_imu}: {cost:.3} against {expected:.3}, {effort:?}, {submissions} submissions");
            assert!(effort.steps > 0 && effort.failures == 0 && 2 * submissions < effort.iterations.into());
            // About one for each row beyond the unknowns.
            assert!((25_000.0..60_000.0).contains(&expected) && (cost / expected - 1.0).abs() < 1e-5);
        }
    });
}

#[test]
fn blind_edges_fixed_keyframes_and_separate_parts_are_solved_alike() {
    with_device(&[Task::Optimisation], None, |compute| {
        let graphs = [None, compute.solver()].map(|kernels| {
            let mut graph = Graph::with_kernels(kernels);
            let truth = |i: u32| pose::from_twist(&Twist::new(0.1, 0.2, 0.0, 0.4, 0.0, 0.1).scale(i.into()));
            for i in 0..12 {
                let part_from_camera = pose::retract(&truth(i), &Twist::repeat(0.01 * f64::from(i % 3)));
                let placement = Placement { keyframe: KeyframeId(i), part: PartId(i / 6), part_from_camera };
                graph.add_keyframe(&placement, Time::default(), i == 3);
            }
            // A plain wall fixes three directions, very firmly; tracking hints at the rest; one edge says nothing.
            let (wall, hint) = (Twist::new(1e7, 1e7, 0.0, 0.0, 0.0, 1e7), Twist::repeat(100.0));
            for (back, weights) in [(1, hint), (1, wall), (2, wall), (3, Twist::zeros())] {
                for (target, source) in (back..12).map(|i| (i - back, i)) {
                    let measured: Pose = truth(target).inv_mul(&truth(source));
                    let constraint = Constraint::from_information(measured, &Matrix6::from_diagonal(&weights));
                    let (target, source) = (KeyframeId(target), KeyframeId(source));
                    graph.add_edge(&Edge { target, source, kind: EdgeKind::Odometry, constraint });
                }
            }
            graph.optimise();
            graph.polish();
            graph
        });
        assert_eq!(graphs[1].device_effort().unwrap().failures, 0);
        assert!(distance(&graphs[0], &graphs[1]) < 1e-3, "{}", distance(&graphs[0], &graphs[1]));
    });
}

#[test]
fn the_device_repeats_itself_exactly_keeps_a_covariance_and_rests_when_nothing_is_new() {
    with_device(&[Task::Optimisation], None, |compute| {
        let [first, mut second] = [(); 2].map(|()| {
            let mut twins = twins(compute, course(40, true), 36);
            grow_and_optimise(&mut twins, 40);
            let [expected, sigma] = twins.each_ref().map(|twin| twin.graph.calibration().unwrap().rotation_sigma);
            assert!((expected..1.3 * expected).contains(&sigma), "{sigma} against {expected}");
            let [_, device] = twins;
            device.graph
        });
        assert!(first.placements().eq(second.placements()));
        let before = compute.usage().submissions;
        assert!(second.optimise());
        assert_eq!(compute.usage().submissions, before);
    });
}

#[test]
fn a_graph_that_grows_follows_the_cpus_and_its_old_factors_stay_on_the_device() {
    with_device(&[Task::Optimisation], None, |compute| {
        let (mut twins, mut sent) = (twins(compute, course(100, true), 66), Vec::new());
        for count in 67..=78 {
            let before = compute.usage().bytes_moved;
            for twin in &mut twins {
                twin.grow_to(count);
                assert!(twin.graph.optimise());
            }
            sent.push(compute.usage().bytes_moved - before);
            assert!(
                distance(&twins[0].graph, &twins[1].graph) < 2e-4,
                "{}",
                distance(&twins[0].graph, &twins[1].graph)
            );
        }
        assert_eq!(twins[1].graph.device_effort().unwrap().failures, 0);
        assert!(sent.iter().filter(|bytes| (1..sent[0] * 2 / 5).contains(bytes)).count() >= 9, "{sent:?}");
    });
}

#[test]
fn a_loss_in_the_middle_of_a_solve_leaves_it_to_the_cpu() {
    with_device(&[Task::Optimisation], Some(1), |compute| {
        let mut twins = twins(compute, course(40, true), 34);
        grow_and_optimise(&mut twins, 38);
        grow_and_optimise(&mut twins, 40);
        assert!(twins[0].graph.placements().eq(twins[1].graph.placements()));
        assert!(twins[1].graph.device_effort().is_none());
    });
}

#[test]
fn a_factor_that_has_grown_gives_the_estimates_and_covariance_of_a_fresh_one() {
    let [mut grown, mut fresh] = [(); 2].map(|()| Synthetic::new(course(80, true), None));
    for count in 60..=80 {
        grown.grow_to(count);
        assert!(grown.graph.optimise());
    }
    fresh.grow_to(80);
    fresh.graph.optimise();
    fresh.graph.polish();
    assert!(distance(&grown.graph, &fresh.graph) < 1e-3 && (grown.cost() / fresh.cost() - 1.0).abs() < 1e-3);
    let [a, b] = [grown, fresh].map(|twin| twin.graph.solver.calibration_covariance().unwrap());
    assert!((a.0 - b.0).norm() < 0.02 * b.0.norm() && (a.1 / b.1 - 1.0).abs() < 0.02);
}

#[test]
fn a_chain_is_ordered_by_cyclic_reduction() {
    let order = ordering::in_rounds(9, (1..9).map(|i| (i - 1, i)), &[]);
    assert_eq!(order, [0, 8, 2, 4, 6, 1, 7, 3, 5]);
}
