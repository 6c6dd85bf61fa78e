//! A place that keeps changing does not make the map grow for ever.

use super::anchors::pose_of;
use super::*;
use crate::mapper::anchors::{Edit, edit};
use voxroam_core::geometry::pose;
use voxroam_store::compact::{compact, compact_if_due};

/// A lap of the room, a little off the last, with a third of the furniture moved since then.
fn visit(number: u32) -> Simulation {
    let mut simulation = laps(1.0, Rig { rate: 10.0, ..rig_with_imu() });
    for (piece, block) in (0..).zip(&mut simulation.world.blocks).skip(1) {
        let mut random = fastrand::Rng::with_seed(u64::from((number + piece) / 3 * 100 + piece));
        let along = pose::exp(nalgebra::Vector3::z() * 0.4 * (random.f64() - 0.5));
        block.world_from_block.translation.vector = along * block.world_from_block.translation.vector;
        *block = block.clone().turned(1.5 * random.f64());
    }
    let mut random = fastrand::Rng::with_seed(number.into());
    simulation.flight.waypoints.iter_mut().flat_map(|at| &mut at[1..]).for_each(|x| *x += 0.15 * (random.f64() - 0.5));
    simulation
}

fn log_bytes(map: &Path) -> u64 {
    MapReader::open(map).unwrap().archive().log_bytes()
}

#[test]
fn many_visits_leave_a_small_map_with_every_frame() {
    let visits = std::env::var("VOXROAM_VISITS").map_or(7, |count| count.parse().unwrap());
    let (folder, mut sizes, mut frames) = (tempfile::tempdir().unwrap(), Vec::new(), 0);
    let map = folder.path().join("map");
    for number in 0..visits {
        let flown = fly_into(&map, visit(number), &settings(), Some, |_, _| true);
        let own = &flown.path[std::mem::replace(&mut frames, flown.path.len())..];
        assert!(flown.status.parts == 1 && own.len() >= 118 && flown.truth.ate(own) < 0.01, "visit {number}");
        sizes.push(log_bytes(&map));
    }
    // Old surfaces that are hidden now, or too little moved to be seen through, count as stray, compacted or not.
    let (last, path) = (visit(visits - 1), path_of(&map));
    let vertices = vertices(&map, &last.alignment(&path[path.len() - 100..]).unwrap());
    let stray = vertices.iter().filter(|vertex| last.distance_to_surface(**vertex) > 0.05).count() as f64
        / vertices.len() as f64;
    let (first_ate, growth) =
        (visit(0).ate(&path[..118]), sizes.iter().map(|size| size * 100 / sizes[0]).collect::<Vec<_>>());
    println!("size in % of the first: {growth:?}; stray vertices {stray:.4}; the first visit's ATE {first_ate:.4}");
    assert!(growth.iter().all(|size| *size < 300) && !sizes.is_sorted() && stray < 0.15 && first_ate < 0.01);
}

#[test]
fn compacting_keeps_the_frames_and_anchors_where_they_were_and_changes_nothing_unless_it_is_whole() {
    let (folder, settings) = (tempfile::tempdir().unwrap(), settings());
    let map = folder.path().join("map");
    // Dropping a mapper does not compact its map.
    for number in 0..6 {
        let (mut mapper, mut simulation) = (Mapper::open(&map, Mode::Resume, &settings).unwrap(), visit(number));
        while let Some(measurement) = simulation.next() {
            match measurement {
                Measurement::Imu(sample) => mapper.push_imu(sample),
                Measurement::Frame(frame) => _ = mapper.push_frame(frame).unwrap(),
                _ => {}
            }
        }
        drop(mapper);
        (number == 0).then(|| edit(&map, "dock", Edit::SetAt(Time::from_seconds(5.0))).unwrap());
    }
    let (before, path, dock) = (MapReader::open(&map).unwrap(), path_of(&map), Map::open(&map).unwrap().anchors());
    let (bytes, mut steps) = (before.archive().log_bytes(), 0..5);
    assert_eq!(compact(&map, || steps.next().is_some()).unwrap(), None);
    compact_if_due(&map, Some(bytes + 100_000));
    assert!(log_bytes(&map) == bytes && !map.join("compacting.part").exists());

    let live = Mapper::open(&map, Mode::Resume, &Settings { live: true, ..settings }).unwrap();
    assert_eq!(compact(&map, || true).unwrap_err().kind(), crate::ErrorKind::Busy);
    let status = live.finish().unwrap();
    assert!(4 * status.keyframes < 3 * before.state().keyframes.len() as u64 && log_bytes(&map) < bytes);
    assert_eq!(status.map_frame, Some(before.map_frame(before.state().main_part().unwrap()).0));
    let after = path_of(&map);
    let moved = path.iter().zip(&after).map(|(a, b)| pose::displacement(&a.1, &b.1, 1.0)).fold(0.0, f64::max);
    assert!(path.iter().map(|(time, _)| time).eq(after.iter().map(|(time, _)| time)) && moved < 0.005, "{moved}");
    assert!(pose::displacement(&pose_of(&dock[0]), &pose_of(&Map::open(&map).unwrap().anchors()[0]), 1.0) < 0.005);
}
