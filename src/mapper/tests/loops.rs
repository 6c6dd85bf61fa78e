//! Joins that are made and undone, the frames that they leave, and the log's account of the graph.

use super::*;
use crate::mapper::budget::Budget;
use crate::mapper::{refine, setup};
use std::sync::Arc;
use voxroam_align::Aligner;
use voxroam_core::geometry::pose;
use voxroam_core::model::Edge;
use voxroam_graph::Graph;
use voxroam_places::Places;
use voxroam_simulator::Block;
use voxroam_store::Archives;

fn replayed(map: &Path) -> Graph {
    let (stored, (budget, compute)) = (MapReader::open(map).unwrap(), Budget::open(&settings(), 0).unwrap());
    let (keyframes, mut graph) = (Arc::new(Archives(vec![stored.archive()])), Graph::default());
    let mut places = Places::new(Aligner::new(compute.registration()), keyframes);
    stored.state().calibration.into_iter().for_each(|known| graph.start_from_calibration(known));
    setup::restore(&stored, &mut graph, &mut places, setup::Purpose::Whole, &budget).unwrap();
    graph
}

/// Every flight of these tests ends with this check.
pub(super) fn assert_log_replays_to(map: &Path, live: &Graph) {
    let graph = replayed(map);
    let sorted = |graph: &Graph| {
        let mut edges: Vec<Edge> = graph.edges().collect();
        edges.sort_by_key(|edge| (edge.source, edge.target, edge.kind));
        edges
    };
    // A condensed graph has only some of the edges, and keeps its cold poses in single precision.
    let is_whole = live.resident().count() == live.keyframe_count();
    let held: Vec<_> = live.edges().map(|edge| edge.dropped()).collect();
    let stored: Vec<Edge> =
        sorted(&graph).into_iter().filter(|edge| is_whole || held.contains(&edge.dropped())).collect();
    assert_eq!(stored.len(), held.len());
    for (a, b) in stored.into_iter().zip(sorted(live)) {
        // The log has one triangle of the moments, and rounding leaves the other slightly different.
        let [stored, own] = [&a, &b]
            .map(|edge| (edge.dropped(), edge.constraint.target_from_source, edge.constraint.moments.lower_triangle()));
        assert_eq!(stored, own);
    }
    assert!(graph.map_frames().eq(live.map_frames()) && graph.level_maps().eq(live.level_maps()));
    assert_eq!(graph.placements().count(), live.placements().count());
    for (a, b) in graph.map_placements().zip(live.map_placements()) {
        let moved = pose::displacement(&a.part_from_camera, &b.part_from_camera, 1.0);
        assert!(
            (a.keyframe, a.part) == (b.keyframe, b.part) && moved < if is_whole { 1e-9 } else { 1e-4 },
            "{a:?} {b:?}"
        );
    }
}

fn furthest_moved(before: &[(Time, Pose)], after: &[(Time, Pose)]) -> f64 {
    before.iter().zip(after).map(|(a, b)| pose::displacement(&a.1, &b.1, 1.0)).fold(0.0, f64::max)
}

fn frame_ids(flown: &Flown) -> Vec<u32> {
    let mut ids: Vec<u32> = flown.estimates.iter().filter_map(|estimate| estimate.map_frame).collect();
    ids.dedup();
    ids
}

#[test]
fn a_replayed_graph_solves_to_the_poses_that_the_live_one_had() {
    let flown = fly(laps(1.2, Rig { blackouts: vec![7.0..8.5], ..rig_with_imu() }));
    let mut graph = replayed(&flown.map);
    let before: Vec<_> = graph.map_placements().collect();
    graph.polish();
    for (a, b) in before.iter().zip(graph.map_placements()) {
        assert!(pose::displacement(&a.part_from_camera, &b.part_from_camera, 1.0) < 0.005, "{a:?} {b:?}");
    }
    // The frame turned upright once, and that showed.
    assert_eq!(frame_ids(&flown).len(), 2);
    assert_eq!(frame_ids(&flown).last().copied(), flown.status.map_frame);
}

#[test]
fn a_longer_session_with_an_imu_joins_a_map_that_has_none_and_leaves_its_frame_alone() {
    let floorless = |mut simulation: Simulation| {
        simulation.world.blocks[0] = Block::new([0.0, 0.0, -8.7], [6.0, 5.0, 22.6], 7);
        simulation
    };
    let first = fly(floorless(laps(0.45, rig())));
    let again = fly_into(&first.map, floorless(laps(1.6, rig_with_imu())), &settings(), Some, |_, frame| {
        seconds(frame.time) > 7.5
    });
    assert!(again.status.parts == 1 && again.status.calibration.is_some(), "{:?}", again.status);
    assert!(furthest_moved(&first.path, &again.path) < 0.01, "{}", furthest_moved(&first.path, &again.path));
    assert!(frame_ids(&first).len() == 1 && frame_ids(&again).last() == frame_ids(&first).last());
    let world_from_map = first.truth.true_pose(first.path[0].0) * first.path[0].1.inverse();
    let in_map: Vec<_> =
        again.estimates.iter().filter(|estimate| estimate.map_frame == first.status.map_frame).collect();
    for estimate in &in_map {
        let pose = world_from_map * estimate.map_pose.unwrap().to_pose().unwrap();
        assert!(pose::displacement(&pose, &again.truth.true_pose(estimate.time), 1.0) < 0.03, "{estimate:?}");
    }
    assert!(in_map.len() > 60 && in_map.last().unwrap().odometry.unwrap().gravity_aligned);
    assert!(MapReader::open(&first.map).unwrap().state().level.is_empty());
}

/// The second room has the first one's corner, and other walls everywhere else.
#[test]
fn a_room_that_only_begins_like_the_map_is_joined_and_then_parted_from_it_in_the_stored_map() {
    let (first, mut other) = (fly(laps(1.0, rig())), laps(0.8, rig()));
    for piece in 0..12 {
        let angle = 1.35 + 0.35 * f64::from(piece);
        let centre = [(1.6 + 0.1 * f64::from(piece % 2)) * angle.cos(), 1.5 * angle.sin(), 1.3];
        other.world.blocks.push(Block::new(centre, [0.1, 0.7, 2.6], 20 + piece).turned(angle));
    }
    let again = fly_into(&first.map, other, &settings(), Some, |_, _| true);
    let is_in_map = |estimate: &Estimate| estimate.map_frame == first.status.map_frame;
    assert!(again.estimates.iter().any(is_in_map), "the mapper must be fooled at first, or this shows nothing");
    assert!(again.status.parts == 2 && !is_in_map(again.estimates.last().unwrap()), "{:?}", again.status);
    for _ in 0..2 {
        let stored = MapReader::open(&first.map).unwrap();
        let part_of =
            |frame: &voxroam_core::model::FramePose| frame.resolve(|id| stored.state().placement(id)).unwrap().0;
        let frames = stored.records().filter_map(|record| match record.unwrap() {
            voxroam_core::model::Record::Frames(frames) => Some(frames),
            _ => None,
        });
        let in_old_part = frames.flatten().filter(|frame| part_of(frame).0 == 0).count();
        assert_eq!(
            (stored.state().revocations.len(), stored.state().parts().len(), in_old_part),
            (1, 2, first.path.len())
        );
        refine::refine(&first.map, &settings(), |_, _| true).unwrap();
    }
}
