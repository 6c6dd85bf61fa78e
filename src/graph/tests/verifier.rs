//! The verifier and the parts' frames, on walks whose edges are made from the truth and noise.

use super::loops::{flown_along, seen};
use crate::{Claim, Graph, Verdict, Verifier};
use fastrand::Rng;
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{
    Anchor, Constraint, Edge, EdgeKind, FramePose, ImuCalibration, KeyframeId, MapFrameId, PartId, Placement, Record,
    TrackingState,
};
use voxroam_simulator::Flight;

/// Does to a graph what the mapper would.
struct Walk {
    graph: Graph,
    verifier: Verifier,
    truth: Vec<Pose>,
    log: Vec<Record>,
    random: Rng,
}

fn at(x: f64, y: f64) -> Pose {
    Pose::translation(x, y, 0.0)
}

impl Walk {
    fn new() -> Self {
        let (graph, verifier) = Default::default();
        Self { graph, verifier, truth: Vec::new(), log: Vec::new(), random: Rng::with_seed(1) }
    }

    /// A map of twenty keyframes along x, half a metre apart.
    fn with_a_map() -> Self {
        let mut walk = Self::new();
        walk.start(at(0.0, 0.0));
        for step in 1..20 {
            walk.step(at(0.5 * f64::from(step), 0.0));
        }
        walk
    }

    fn newest(&self) -> KeyframeId {
        KeyframeId(self.truth.len() as u32 - 1)
    }

    fn placement(&self, number: u32) -> Placement {
        self.graph.map_placement(KeyframeId(number)).unwrap()
    }

    fn add(&mut self, truth: Pose, parent: Option<(KeyframeId, Pose)>) -> KeyframeId {
        self.truth.push(truth);
        let keyframe = self.newest();
        let from = parent.map(|(id, way)| (self.graph.placement(id).unwrap(), way));
        let (part, part_from_camera) =
            from.map_or((PartId(keyframe.0), Pose::identity()), |(own, way)| (own.part, own.part_from_camera * way));
        let placement = Placement { keyframe, part, part_from_camera };
        self.graph.add_keyframe(&placement, Time::from_seconds(keyframe.0.into()), false);
        if let Some((target, way)) = parent {
            let constraint = seen(&mut self.random, way);
            self.graph.add_edge(&Edge { target, source: keyframe, kind: EdgeKind::Odometry, constraint });
        }
        self.verifier.observe(&Record::Placements(vec![placement]));
        self.frame_at(keyframe, 0.0);
        keyframe
    }

    fn frame_at(&mut self, keyframe: KeyframeId, delay: f64) -> FramePose {
        let (time, anchor) = (Time::from_seconds(f64::from(self.newest().0) + delay), Anchor::at(keyframe));
        let frame = FramePose { time, state: TrackingState::Tracking, anchor, blend: None, sigma: 0.0 };
        self.verifier.observe(&Record::Frames(vec![frame]));
        frame
    }

    /// After a loss.
    fn start(&mut self, truth: Pose) -> KeyframeId {
        self.add(truth, None)
    }

    fn step(&mut self, truth: Pose) -> KeyframeId {
        self.add(truth, Some((self.newest(), self.truth[self.newest().index()].inv_mul(&truth))))
    }

    /// The newest keyframe takes an old one for a place that is at `look_alike` from it.
    fn claim(&mut self, old: u32, look_alike: Pose) -> Verdict {
        let way = (look_alike * self.truth[old as usize]).inv_mul(&self.truth[self.newest().index()]);
        let constraint = seen(&mut self.random, way);
        let edge = Edge { target: KeyframeId(old), source: self.newest(), kind: EdgeKind::Loop, constraint };
        self.verifier.submit(&mut self.graph, Claim { edge, range: 2.0, has_texture: true }, &mut self.log)
    }

    /// Returns the number of parts.
    fn decide(&mut self, is_at_rest: bool) -> usize {
        self.verifier.decide(&mut self.graph, is_at_rest, &mut self.log);
        self.verifier.settle(&mut self.graph, &mut self.log);
        self.graph.part_count()
    }

    fn loops(&self) -> usize {
        self.graph.edges().filter(|edge| edge.kind == EdgeKind::Loop).count()
    }

    /// Metres by which the way between two keyframes is wrong.
    fn error(&self, a: u32, b: u32) -> f64 {
        let way = self.placement(a).part_from_camera.inv_mul(&self.placement(b).part_from_camera);
        pose::displacement(&way, &self.truth[a as usize].inv_mul(&self.truth[b as usize]), 1.0)
    }

    /// Starts anew beside a look-alike of the map's first keyframes, and takes three of them for the real ones.
    fn join(&mut self, look_alike: Pose) {
        for old in 0..3 {
            let truth = look_alike * self.truth[old as usize] * at(0.1, 0.2);
            let _ = if old == 0 { self.start(truth) } else { self.step(truth) };
            assert_eq!(self.claim(old, look_alike), Verdict::Pending);
            assert_eq!(self.decide(false), if old < 2 { 2 } else { 1 }, "a join takes three keyframes");
        }
    }

    /// The newest keyframe sees something other than the closure predicts.
    fn see_something_else(&mut self) {
        for closure in self.verifier.closures_to_check(&self.graph, self.newest()) {
            self.verifier.oppose_closure(&closure, self.newest());
        }
    }
}

/// There and back again, with each step of the way back measured too long by `stretch`.
fn there_and_back(stretch: f64) -> Walk {
    let mut walk = Walk::with_a_map();
    for step in (2..19).rev() {
        let truth = at(0.5 * f64::from(step), 0.3);
        let mut way = walk.truth[walk.newest().index()].inv_mul(&truth);
        way.translation.x *= 1.0 + stretch;
        walk.add(truth, Some((walk.newest(), way)));
    }
    walk
}

#[test]
fn the_covariance_between_two_keyframes_is_that_of_the_edges_between_them() {
    let (mut graph, sigmas) = (Graph::default(), (0.01, 0.02));
    for number in 0..6 {
        let (keyframe, part_from_camera) = (KeyframeId(number), at(f64::from(number), 0.0));
        graph.add_keyframe(&Placement { keyframe, part: PartId(0), part_from_camera }, Time::default(), false);
        let (target, constraint) = (KeyframeId(number.max(1) - 1), Constraint::from_sigmas(at(1.0, 0.0), sigmas));
        graph.add_edge(&Edge { target, source: keyframe, kind: EdgeKind::Odometry, constraint });
    }
    graph.optimise_with_covariances();
    let nodes = [2, 5].map(|number| graph.node_of(KeyframeId(number)).unwrap());
    let found = graph.relative_covariance(nodes, &at(2.0, 0.0), &at(5.0, 0.0));
    // Each edge turns about its target, which is 3, 2 and 1 m from the end.
    let (turn, shift) = (sigmas.0 * sigmas.0, sigmas.1 * sigmas.1);
    for (axis, variance) in [(2, 3.0 * turn), (3, 3.0 * shift), (4, 3.0 * shift + 14.0 * turn)] {
        assert!((found[(axis, axis)] / variance - 1.0).abs() < 1e-3, "{found}");
    }
}

#[test]
fn a_drifted_loop_is_closed_by_two_keyframes_that_agree_and_not_by_two_that_do_not() {
    let mut walk = there_and_back(0.04);
    assert_eq!(walk.claim(2, at(0.0, 0.5)), Verdict::Pending);
    walk.step(at(0.5, 0.3));
    assert_eq!(walk.claim(1, Pose::identity()), Verdict::Pending);
    walk.decide(false);
    assert!(walk.loops() == 0 && walk.error(1, 37) > 0.3);
    walk.step(at(0.0, 0.3));
    walk.claim(0, Pose::identity());
    walk.decide(false);
    assert!(walk.loops() == 2 && walk.error(1, 37) < 0.02, "{}", walk.error(1, 37));
}

#[test]
fn no_number_of_claims_makes_a_loop_that_the_odometry_rules_out() {
    let mut walk = Walk::with_a_map();
    for old in 0..15 {
        walk.step(at(10.0 + 0.5 * f64::from(old), 0.0));
        assert_eq!(walk.claim(old, at(10.0, 0.0)), Verdict::Refused);
        walk.decide(true);
    }
    assert!(walk.loops() == 0 && walk.error(0, 34) < 0.1);
}

#[test]
fn the_same_lobby_one_floor_up_is_refused_when_only_the_imu_felt_the_ride() {
    let stop = |seconds: f64, x: f64, z: f64| [seconds, x, 0.0, z, 0.3 * x, 0.0];
    let stops =
        [(0.0, 0.0, 0.0), (3.0, 1.0, 0.0), (7.0, 0.0, 0.0), (9.0, 0.0, 0.0), (10.8, 0.0, 3.5), (16.0, 1.0, 3.5)];
    for seed in 0..5 {
        for (floors, expected) in [(3.5, Verdict::Refused), (0.0, Verdict::Pending)] {
            let (graph, truth, _) = flown_along(Flight::through(&stops.map(|(t, x, z)| stop(t, x, z))), 3.8, seed);
            let mut walk = Walk { graph, truth, ..Walk::new() };
            // The other claim is as far off as the IMU may be after such a ride.
            assert_eq!(walk.claim(6, Pose::translation(0.0, 0.0, floors + 0.3)), expected, "seed {seed}");
        }
    }
}

#[test]
fn a_place_that_the_map_has_twice_is_not_joined_until_the_two_are_told_apart() {
    let mut walk = Walk::with_a_map();
    for old in 0..8 {
        let truth = at(0.5 * f64::from(old), 0.2);
        let _ = if old == 0 { walk.start(truth) } else { walk.step(truth) };
        if old < 5 {
            walk.claim(old + 10, at(-5.0, 0.0));
        }
        walk.claim(old, Pose::identity());
        assert_eq!(walk.decide(old < 5), if old < 7 { 2 } else { 1 }, "keyframe {old}");
    }
    assert!(walk.error(0, 20) < 0.02);
}

#[test]
fn a_camera_at_rest_is_joined_by_two_old_keyframes_unless_gravity_disagrees() {
    for (tilt, parts) in [(0.0, 1), (0.2, 2)] {
        let (mut walk, look_alike) = (Walk::with_a_map(), Pose::rotation(Vector3::x() * tilt));
        let (imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma) = Default::default();
        let known = ImuCalibration { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma };
        walk.graph.start_from_calibration(known);
        walk.start(at(0.2, 0.1));
        [0, 20].into_iter().for_each(|part| walk.graph.mark_level(PartId(part)));
        walk.claim(0, look_alike);
        assert_eq!(walk.decide(true), 2);
        walk.claim(1, look_alike);
        assert_eq!((walk.decide(false), walk.decide(true)), (2, parts));
    }
}

#[test]
fn a_false_join_that_later_views_contradict_is_undone_with_all_that_relied_on_it() {
    let (mut walk, look_alike) = (Walk::with_a_map(), at(0.0, 50.0));
    let before: Vec<_> = walk.graph.map_frames().collect();
    walk.join(look_alike);
    // Tracking goes over to the old keyframe 3, and makes a new one from there.
    let mut frame = walk.frame_at(KeyframeId(3), 0.5);
    walk.add(look_alike * at(2.0, 0.4), Some((KeyframeId(3), at(0.5, 0.4))));
    for step in 1..=7 {
        walk.step(look_alike * at(2.0 + 0.5 * f64::from(step), 0.4));
        walk.see_something_else();
        assert_eq!(walk.decide(false), if step < 7 { 1 } else { 2 }, "five keyframes speak for it, and {step} against");
    }
    assert!(walk.loops() == 0 && walk.error(20, 30) < 0.05 && walk.error(0, 19) < 0.1);
    assert!((0..31).all(|number| walk.placement(number).part == PartId(if number < 20 { 0 } else { 20 })));
    assert_eq!(walk.graph.map_frames().next(), Some(before[0]));
    let Some(Record::Revocation(undone)) = walk.log.last() else { panic!("{:?}", walk.log.last()) };
    undone.correct(&mut frame);
    let truth = walk.truth[frame.anchor.keyframe.index()] * frame.anchor.keyframe_from_camera;
    assert!(pose::displacement(&truth, &(look_alike * walk.truth[3]), 1.0) < 0.02);
}

#[test]
fn a_false_join_gives_way_to_the_true_one_even_in_a_later_session() {
    for is_later in [false, true] {
        let mut walk = Walk::with_a_map();
        walk.join(at(-4.0, 0.0));
        if is_later {
            walk.verifier = Verifier::default();
            walk.verifier.restore(&Record::Placements(walk.graph.placements().collect()));
            walk.log.iter().for_each(|record| walk.verifier.restore(record));
        }
        for old in 0..10 {
            walk.step(at(0.5 * f64::from(old), 0.2));
            assert_eq!(walk.claim(old, Pose::identity()), Verdict::Refused);
            assert_eq!(walk.decide(false), 1);
            assert_eq!(walk.error(0, 20) < 0.1, old == 9, "keyframe {old}: {}", walk.error(0, 20));
        }
    }
}

#[test]
fn a_false_loop_that_the_odometry_allowed_is_undone_too() {
    let mut walk = there_and_back(0.0);
    for old in [1, 0] {
        walk.step(at(0.5 * f64::from(old), 0.3));
        walk.claim(old, at(0.4, 0.0));
        walk.decide(false);
    }
    assert!(walk.loops() == 2 && walk.error(0, 38) > 0.3);
    for step in 1..=4 {
        walk.step(at(0.1 * f64::from(step), 0.3));
        walk.see_something_else();
        walk.decide(false);
    }
    assert!(walk.loops() == 0 && walk.graph.part_count() == 1 && walk.error(0, 38) < 0.1, "{}", walk.error(0, 38));
}

#[test]
fn a_larger_part_that_knows_gravity_moves_no_stored_frame() {
    for is_stored in [true, false] {
        let mut walk = Walk::with_a_map();
        walk.graph.polish();
        if is_stored {
            walk.graph.pin_stored_parts(|_| MapFrameId(7));
        }
        let (before, frame) = (walk.placement(19), walk.graph.map_frames().next());
        let tilted = Pose::rotation(Vector3::x());
        walk.start(at(-14.0, 0.0) * tilted);
        walk.graph.mark_level(PartId(20));
        for step in 1..31u32 {
            walk.step(at(-14.0 + 0.5 * f64::from(step), 0.0));
            if step >= 28 {
                walk.claim(step - 28, Pose::identity());
            }
        }
        assert_eq!(walk.decide(false), 1);
        let moved = pose::displacement(&before.part_from_camera, &walk.placement(19).part_from_camera, 1.0);
        assert_eq!((moved < 0.02, walk.graph.map_frames().next() == frame), (is_stored, is_stored), "{moved}");
        // Either way the solver has z up, so that the IMU stays in use.
        let up = walk.graph.placement(KeyframeId(20)).unwrap().part_from_camera.rotation * Vector3::z();
        assert!(up.angle(&Vector3::z()) < 0.01 && walk.graph.is_level(PartId(0)));
        assert_eq!(walk.graph.level_maps().count(), usize::from(!is_stored));
    }
}
