//! A map with more keyframes than the graph keeps.

use super::*;
use voxroam_core::model::KeyframeId;
use voxroam_graph::MOST_ACTIVE;
use voxroam_simulator::Corridors;

const SPEED: f64 = 1.5;

fn fly_along(map: &Path, corridors: &Corridors, metres: std::ops::Range<f64>, seed: u64) -> Flown {
    let rig = Rig { rate: 10.0, ..rig_with_imu() };
    let mut drawn = Simulation::new(World::default(), corridors.flight(metres, SPEED, seed), rig, seed);
    fly_editing(map, drawn.clone(), &Settings { voxel: 0.2, ..settings() }, Some, |_, frame| {
        drawn.world = corridors.around(drawn.true_pose(frame.time).translation.vector);
        drawn.render(frame.time, frame);
        true
    })
}

#[test]
fn a_loop_closes_on_cold_keyframes_and_a_later_run_finds_its_place_among_them_within_a_second() {
    let (folder, corridors) = (tempfile::tempdir().unwrap(), Corridors::new(230.0, 1100.0, 1));
    let map = folder.path().join("map");
    let first = fly_along(&map, &corridors, 0.0..230.0, 1);
    let stored = MapReader::open(&map).unwrap();
    let is_long = |(old, new): &(KeyframeId, KeyframeId)| (new.0 - old.0) as usize > MOST_ACTIVE;
    assert!(stored.state().loops.iter().any(|(ends, accepted)| *accepted && is_long(ends)));
    assert!(first.ate() < 0.1 && first.status.parts == 1, "{}", first.ate());

    let (resumed, (_, halfway)) = (Mapper::open(&map, Mode::Resume, &settings()).unwrap(), first.path[300]);
    let (posted, archive) = (resumed.nearby.queries.posted.clone(), stored.archive());
    assert_eq!(
        posted.poses(stored.state().keyframes.keys().copied(), &posted.get().unwrap(), &archive).len(),
        stored.state().keyframes.len()
    );
    resumed.surroundings().set_anchor("cold", Some(crate::CameraPose::of(&halfway))).unwrap();
    assert_eq!(resumed.surroundings().anchors().unwrap().len(), 1);
    drop(resumed);

    let second = fly_along(&map, &corridors, 60.0..75.0, 2);
    let found: Vec<_> = second.estimates.iter().filter_map(|it| Some((it.time, it.map_pose?.to_pose()?))).collect();
    assert!(seconds(found[0].0) <= 1.0 && second.status.parts == 1, "{}", found[0].0);
    let (time, map_from_camera) = first.path[first.path.partition_point(|(time, _)| seconds(*time) < 67.0 / SPEED)];
    let map_from_world = map_from_camera * first.truth.true_pose(time).inverse();
    for (time, pose) in found {
        let error = (map_from_world * second.truth.true_pose(time)).inv_mul(&pose).translation.vector.norm();
        assert!(error < 0.08, "{error} at {time}");
    }
}
