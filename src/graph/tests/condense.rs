//! The condensed graph, against the whole one.

use crate::synthetic::{Course, Synthetic};
use crate::{Graph, MOST_ACTIVE};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Constraint, Edge, EdgeKind, KeyframeId, Placement};

/// Grows a graph as mapping does, a few keyframes at a time.
fn grown(course: Course, count: usize, is_condensed: bool) -> Synthetic {
    let mut synthetic = Synthetic::new(course, None);
    for end in (4..=count).step_by(4) {
        synthetic.grow_to(end);
        synthetic.graph.converge();
        if is_condensed {
            let before: Vec<Placement> = synthetic.graph.placements().collect();
            if !synthetic.graph.condense().keyframes.is_empty() {
                assert!(worst_gap(before.into_iter(), &synthetic.graph) < 1e-4, "condensing moved a keyframe");
            }
        }
    }
    synthetic
}

fn worst_gap(others: impl Iterator<Item = Placement>, graph: &Graph) -> f64 {
    let gap = |other: Placement| {
        pose::displacement(&other.part_from_camera, &graph.placement(other.keyframe).unwrap().part_from_camera, 1.0)
    };
    others.map(gap).fold(0.0, f64::max)
}

fn steps(graph: &Graph) -> Vec<Pose> {
    let poses: Vec<Pose> = graph.placements().map(|own| own.part_from_camera).collect();
    poses.windows(2).map(|pair| pair[0].inv_mul(&pair[1])).collect()
}

#[test]
fn a_loop_through_cold_keyframes_corrects_them_much_as_the_whole_graph_does() {
    for has_imu in [false, true] {
        let course = Course { keyframes: 1000, matches: 12, has_imu, seed: 1 };
        let open = grown(course, course.lap(), true);
        let [whole, condensed] = [false, true].map(|is_condensed| grown(course, 1000, is_condensed));
        let [drift, left] = [&open, &condensed].map(|it| worst_gap(it.graph.placements(), &whole.graph));
        let kinks = steps(&whole.graph).into_iter().zip(steps(&condensed.graph));
        let kink = kinks.map(|(a, b)| pose::displacement(&a, &b, 1.0)).fold(0.0, f64::max);
        assert!(left < 0.5 * drift && kink < 0.008, "{drift} {left} {kink}");
        assert_eq!(condensed.graph.placements().count(), 1000);
    }
}

#[test]
fn the_graph_stops_growing_and_the_skeleton_is_thinned() {
    let course = Course { keyframes: 9000, matches: 4, has_imu: false, seed: 2 };
    let mut synthetic = Synthetic::new(course, None);
    for end in (50..=7200).step_by(50) {
        synthetic.grow_to(end);
        synthetic.graph.condense();
        assert!(synthetic.graph.nodes.len() < MOST_ACTIVE + 384 + 150 && synthetic.graph.pose_factors.len() < 1400);
    }
    let before = steps(&synthetic.graph);
    synthetic.grow_to(7210);
    assert!(synthetic.graph.converge());
    let loops = synthetic.graph.pose_factors.iter().filter(|factor| factor.kind == EdgeKind::Loop);
    assert!(
        loops.map(|factor| factor.constraint.chi2_per_point(&synthetic.graph.relative(factor))).all(|chi2| chi2 < 9.0)
    );
    let bend = before[..6900]
        .iter()
        .zip(steps(&synthetic.graph))
        .map(|(a, b)| pose::displacement(a, &b, 1.0))
        .fold(0.0, f64::max);
    assert!(bend < 0.01, "{bend}");
}

#[test]
fn a_refused_trial_leaves_the_keyframes_that_it_woke_as_they_were() {
    let mut graph = grown(Course { keyframes: 1000, matches: 12, has_imu: false, seed: 3 }, 400, true).graph;
    let (before, resident): (Vec<_>, _) = (graph.placements().collect(), graph.resident().count());
    let target = (1..100).map(KeyframeId).find(|keyframe| graph.node_of(*keyframe).is_none()).unwrap();
    let constraint = Constraint::from_sigmas(Pose::identity(), (0.001, 0.001));
    let saved = graph.save();
    assert!(graph.try_out(&[Edge { target, source: KeyframeId(399), kind: EdgeKind::Loop, constraint }], |_| true));
    assert!(worst_gap(before.iter().copied(), &graph) > 10.0);
    graph.go_back_to(saved);
    assert!(graph.converge() && graph.resident().count() == resident);
    assert!(worst_gap(before.into_iter(), &graph) < 0.002);
}

#[test]
fn the_keyframes_round_a_point_are_found_without_looking_at_all() {
    let graph = grown(Course { keyframes: 1000, matches: 4, has_imu: false, seed: 4 }, 600, true).graph;
    for own in graph.placements().step_by(37) {
        let at = own.part_from_camera.translation.vector;
        let is_wanted = |other: &Placement| {
            (other.part_from_camera.translation.vector - at).norm() < 5.0 || graph.node_of(other.keyframe).is_some()
        };
        assert_eq!(
            graph.placements_round(Some((own.part, at)), 5.0),
            graph.placements().filter(is_wanted).collect::<Vec<_>>()
        );
    }
}

#[test]
fn retired_keyframes_are_forgotten_and_the_rest_still_close_their_loop() {
    let course = Course { keyframes: 400, matches: 12, has_imu: true, seed: 3 };
    let [mut whole, mut thinned] = [(); 2].map(|()| grown(course, 300, true));
    // They include the root, and others that are cold or in the skeleton.
    let retired: Vec<KeyframeId> = [0].into_iter().chain((101..280).step_by(2)).map(KeyframeId).collect();
    let nodes = thinned.graph.resident().count();
    thinned.graph.retire(&retired);
    let counts = [thinned.graph.keyframe_count(), thinned.graph.placements().count()];
    assert!(counts == [300 - retired.len(); 2] && thinned.graph.resident().count() < nodes - 80, "{counts:?}");
    assert!(thinned.graph.placements_round(None, 0.0).iter().all(|own| !retired.contains(&own.keyframe)));
    assert!(worst_gap(thinned.graph.placements(), &whole.graph) < 1e-4 && thinned.graph.converge());
    let open: Vec<Placement> = thinned.graph.placements().collect();
    for synthetic in [&mut whole, &mut thinned] {
        synthetic.grow_to(400);
        synthetic.graph.converge();
    }
    let [drift, left] =
        [worst_gap(open.into_iter(), &whole.graph), worst_gap(thinned.graph.placements(), &whole.graph)];
    assert!(left < 0.5 * drift, "{drift} {left}");
}
