//! The loop-validity detector, on graphs whose edges are made from the truth and noise, with a simulated IMU.

use crate::verifier::trial::Evidence;
use crate::{Graph, ImuSupervisor};
use fastrand::Rng;
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_compute::registration::{RegistrationKernels, Row};
use voxroam_core::geometry::testing::{gaussian, vector};
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{
    Anchor, Constraint, Edge, EdgeKind, ImuCalibration, KeyframeId, PartId, Placement, PoseSample,
};
use voxroam_inertial::Screen;
use voxroam_simulator::{Flight, Imu, Rig, Simulation, World};

const STRIDE: f64 = 0.4;
const CASES: u64 = 60;

/// What aligning two views gives: 200 constraints of 4 mm, on points about 2 m ahead.
pub(super) fn seen(random: &mut Rng, target_from_source: Pose) -> Constraint {
    let row = |_| {
        let (point, normal) = (vector(random, 0.6) + Vector3::z() * 2.0, vector::<3>(random, 1.0).normalize() / 0.004);
        Row { point: pose::single(&point), normal: pose::single(&normal), residual: gaussian(random) as f32 }
    };
    Constraint { target_from_source, moments: CpuRegistration.row_moments(&(0..200).map(row).collect::<Vec<_>>()) }
}

/// A lap with the lens covered for two to three seconds, and the true loop from its end to its start.
/// The pose after the blackout rests on the IMU alone, and has drifted.
fn flown(seed: u64) -> (Graph, Edge) {
    let (graph, _, closing) = flown_along(Flight::laps(1.0, 16.0), 1.8, seed);
    (graph, closing)
}

/// The first 16 s of a flight, with a blackout that begins after 7 to 9 s and lasts up to a second longer than
/// `blind`. Also gives the keyframes' true poses.
pub(super) fn flown_along(flight: Flight, blind: f64, seed: u64) -> (Graph, Vec<Pose>, Edge) {
    let random = &mut Rng::with_seed(seed);
    let (imu_from_camera, timeshift) = (Pose::new(vector(random, 0.04), vector(random, 1.0)), 0.02 * gaussian(random));
    let (gyro_bias, accel_bias) = (vector::<3>(random, 0.01).into(), vector::<3>(random, 0.08).into());
    let imu = Imu {
        rate: 100.0,
        imu_from_camera,
        timeshift,
        gyro_bias,
        accel_bias,
        accel_noise: 0.02,
        gyro_noise: 5e-4,
        ..Imu::default()
    };
    let flight = Simulation::new(World::default(), flight, Rig { imu: Some(imu), ..Rig::default() }, seed);
    let (start, mut screen) = (7.0 + 2.0 * random.f64(), Screen::default());
    let blackout = start..start + blind + random.f64();
    let times: Vec<Time> =
        (1..40).map(|i| f64::from(i) * STRIDE).filter(|t| !blackout.contains(t)).map(Time::from_seconds).collect();
    let relative = |a: usize, b: usize| flight.true_pose(times[a]).inv_mul(&flight.true_pose(times[b]));
    let (mut graph, mut pose_samples) = (Graph::default(), Vec::new());
    let known = ImuCalibration {
        imu_from_camera,
        timeshift,
        rotation_sigma: 0.0,
        translation_sigma: 0.0,
        timeshift_sigma: 0.0,
    };
    let mut supervisor = ImuSupervisor::new(&mut graph, Some(known));
    for (index, time) in times.iter().enumerate() {
        let keyframe = KeyframeId(index as u32);
        graph.add_keyframe(
            &Placement { keyframe, part: PartId(0), part_from_camera: relative(0, index) },
            *time,
            false,
        );
        pose_samples.push(PoseSample { time: *time, anchor: Anchor::at(keyframe), information: None, is_firm: true });
        let Some(before) = index.checked_sub(1) else { continue };
        let constraint = match time.since(times[before]) > 1.5 * STRIDE {
            true => Constraint::from_information(relative(before, index), &Matrix6::identity()),
            false => seen(random, relative(before, index)),
        };
        graph.add_edge(&Edge {
            target: KeyframeId(before as u32),
            source: keyframe,
            kind: EdgeKind::Odometry,
            constraint,
        });
    }
    let readings: Vec<_> = flight.imu_samples().filter_map(|sample| screen.check(&sample)).collect();
    supervisor.advance(&mut graph, &readings, &[], &pose_samples, &mut Vec::new());
    assert!(
        supervisor.estimate(&graph).is_some() && supervisor.warnings.all().is_empty(),
        "seed {seed}: {:?}",
        supervisor.warnings
    );
    let constraint = seen(random, relative(0, times.len() - 1));
    (
        graph,
        times.iter().map(|time| flight.true_pose(*time)).collect(),
        Edge { target: KeyframeId(0), source: KeyframeId(times.len() as u32 - 1), kind: EdgeKind::Loop, constraint },
    )
}

fn evidence(graph: &mut Graph, edge: &Edge) -> Evidence {
    let mut found = None;
    graph.try_out(std::slice::from_ref(edge), |evidence| found.replace(*evidence).is_some());
    found.unwrap()
}

/// The false loop claims a look-alike place 1 to 8 m away. Its points agree as well as the true loop's do.
#[test]
fn the_bias_detector_rejects_false_loops_and_keeps_true_ones() {
    let (mut true_kept, mut false_rejected, mut by_bias, mut pass_visually, mut drifts) = (0, 0, 0, 0, Vec::new());
    for seed in 0..CASES {
        let ((mut graph, true_loop), mut random) = (flown(seed), Rng::with_seed(!seed));
        graph.polish();
        let ends = [true_loop.target, true_loop.source].map(|end| graph.placement(end).unwrap().part_from_camera);
        drifts.push(pose::displacement(&ends[0].inv_mul(&ends[1]), &true_loop.constraint.target_from_source, 2.0));
        let (mut false_loop, (y, x)) = (true_loop.clone(), (std::f64::consts::TAU * random.f64()).sin_cos());
        false_loop.constraint.target_from_source.translation.vector +=
            ends[0].rotation.inverse() * Vector3::new(x, y, 0.0) * 8f64.powf(random.f64());
        let against = evidence(&mut graph, &false_loop);
        by_bias += u64::from(against.bends_the_biases());
        pass_visually += u64::from(Evidence { bias_change: 0.0, inertial_rise: 0.0, ..against }.is_acceptable());
        false_rejected += u64::from(!graph.offer(&false_loop, 2.0));
        assert_eq!(
            graph
                .placement(true_loop.source)
                .unwrap()
                .part_from_camera
                .translation
                .vector
                .metric_distance(&ends[1].translation.vector)
                < 1e-3,
            !against.is_acceptable()
        );
        true_kept += u64::from(evidence(&mut graph, &true_loop).is_acceptable());
    }
    drifts.sort_by(f64::total_cmp);
    let (median, most) = (drifts[drifts.len() / 2], drifts[drifts.len() - 1]);
    println!(
        "of {CASES}: {true_kept} true loops kept (drift {median:.2} m, up to {most:.2}); {false_rejected} false ones rejected, {by_bias} by bias alone; {pass_visually} pass the visual test"
    );
    assert!(median > 0.05, "the true loops must have drift to correct");
    assert_eq!((true_kept, false_rejected), (CASES, CASES));
    assert!(by_bias >= CASES * 8 / 10 && pass_visually >= CASES * 8 / 10);
}

#[test]
fn adding_factors_to_a_solved_graph_gives_the_optimum_of_a_fresh_solve() {
    let (mut graph, closing) = flown(1);
    let (random, last) = (&mut Rng::with_seed(1), graph.placement(closing.source).unwrap());
    graph.polish();
    for (step, keyframe) in (1..6).map(|step| (step, KeyframeId(last.keyframe.0 + step))) {
        graph.add_keyframe(&Placement { keyframe, ..last }, Time::from_seconds(20.0 + f64::from(step)), false);
        for target in [KeyframeId(keyframe.0 - 1), KeyframeId(last.keyframe.0 - 2)] {
            let measured = graph.placement(target).unwrap().part_from_camera.inv_mul(&last.part_from_camera)
                * pose::from_twist(&vector(random, 0.002));
            graph.add_edge(&Edge {
                target,
                source: keyframe,
                kind: EdgeKind::Neighbour,
                constraint: seen(random, measured),
            });
        }
        assert!(graph.optimise());
    }
    let incremental: Vec<Placement> = graph.placements().collect();
    graph.polish();
    for (a, b) in incremental.iter().zip(graph.placements()) {
        assert!(pose::displacement(&a.part_from_camera, &b.part_from_camera, 1.0) < 1e-4);
    }
}

#[test]
fn an_edge_that_the_others_contradict_is_dropped() {
    let ((mut graph, mut wrong), random) = (flown(2), &mut Rng::with_seed(2));
    let relative = |graph: &Graph, a: u32, b: u32| {
        graph
            .placement(KeyframeId(a))
            .unwrap()
            .part_from_camera
            .inv_mul(&graph.placement(KeyframeId(b)).unwrap().part_from_camera)
    };
    for (a, b) in [(2, 4), (3, 5), (2, 6)] {
        let constraint = seen(random, relative(&graph, a, b));
        graph.add_edge(&Edge { target: KeyframeId(a), source: KeyframeId(b), kind: EdgeKind::Neighbour, constraint });
    }
    let before = relative(&graph, 2, 5);
    (wrong.target, wrong.source, wrong.constraint) =
        (KeyframeId(2), KeyframeId(5), seen(random, Pose::translation(0.075, 0.0, 0.0) * before));
    assert!(graph.offer(&wrong, 1.0));
    assert_eq!(graph.settle(&mut Vec::new()), [wrong]);
    assert!(pose::displacement(&before, &relative(&graph, 2, 5), 1.0) < 0.003);
}
