//! A place that keeps changing does not make the map grow for ever.

use super::anchors::pose_of;
use super::*;
use crate::mapper::anchors::{Edit, edit};
use voxroam_core::geometry::pose;
use voxroam_store::compact::{compact, compact_if_due, is_same_map};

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
    let (last, path) = (visit(visits - 1), path_of(&map));
    let stray_share = |map: &Path, path: &[(Time, Pose)]| {
        let vertices = vertices(map, &last.alignment(&path[path.len() - 100..]).unwrap());
        vertices.iter().filter(|vertex| last.distance_to_surface(**vertex) > 0.05).count() as f64
            / vertices.len() as f64
    };
    let (stray, alone) = (stray_share(&map, &path), fly(last.clone()));
    println!("stray vertices of the last visit alone {:.4}", stray_share(&alone.map, &alone.path));
    let (first_ate, growth) =
        (visit(0).ate(&path[..118]), sizes.iter().map(|size| size * 100 / sizes[0]).collect::<Vec<_>>());
    println!("size in % of the first: {growth:?}; stray vertices {stray:.4}; the first visit's ATE {first_ate:.4}");
    assert!(growth.iter().all(|size| *size < 300) && !sizes.is_sorted() && stray < 0.03 && first_ate < 0.01);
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

#[test]
fn a_live_map_of_a_changing_room_is_compacted_as_it_runs_and_no_pose_shows_it() {
    let (folder, rig) = (tempfile::tempdir().unwrap(), Rig { width: 96, height: 72, rate: 10.0, ..rig_with_imu() });
    let (map, mut simulation) = (folder.path().join("map"), laps(30.0, rig));
    let mut mapper = Mapper::open(&map, Mode::Create, &Settings { live: true, voxel: 0.2, ..settings() }).unwrap();
    let (truth, surroundings) = (simulation.clone(), mapper.surroundings());
    let (mut counts, mut live, mut copy, mut identity) = (vec![0], Vec::new(), None, None);
    let (mut lap, mut last_lap, mut docks) = (0, u32::MAX, Vec::new());
    while lap <= last_lap
        && let Some(measurement) = simulation.next()
    {
        let frame = match measurement {
            Measurement::Imu(sample) => {
                mapper.push_imu(sample);
                continue;
            }
            Measurement::Frame(frame) => frame,
            Measurement::Odometry(_) => continue,
        };
        let estimate = mapper.push_frame(frame).unwrap();
        live.extend(
            estimate.map_pose.and_then(|pose| pose.to_pose()).filter(|_| lap > 0).map(|pose| (estimate.time, pose)),
        );
        assert!(lap == 0 || estimate.map_pose.is_some(), "{estimate:?}");
        while mapper.status().busy_seconds > 0.0 {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        let count = mapper.status().keyframes;
        if count < counts[counts.len() - 1] {
            last_lap = last_lap.min(lap + 1);
            copy.get_or_insert_with(|| MapReader::open(&map).unwrap());
        }
        counts.push(count);
        // By then the map has turned upright, and its first loop is closed.
        docks.extend((lap >= 5).then(|| pose_of(&surroundings.anchors().unwrap()[0])));
        if std::mem::replace(&mut lap, (seconds(estimate.time) / 12.0) as u32) != lap && lap < 5 {
            simulation.world = visit(lap).world;
            identity.get_or_insert_with(|| {
                surroundings.set_anchor("dock", None).unwrap();
                MapReader::open(&map).unwrap().archive().identity()
            });
        }
    }
    let identity = identity.unwrap();
    let (status, most) = (mapper.finish().unwrap(), counts.iter().max().unwrap());
    let (copy, stored, path) = (copy.expect("a compaction"), MapReader::open(&map).unwrap(), path_of(&map));
    println!("{most} keyframes became {} in lap {last_lap}; ATE {:.4}", status.keyframes, truth.ate(&path));
    assert!(
        counts.windows(2).any(|pair| pair[0] >= pair[1] + 12)
            && status.keyframes == stored.state().keyframes.len() as u64
    );
    assert!(stored.archive().identity() != identity && is_same_map(stored.archive().identity(), identity));
    assert!(stored.state().continues(copy.state()) && status.parts == 1 && !map.join("compacting.part").exists());
    assert!(path.len() + 2 >= counts.len() && truth.ate(&path) < 0.01 && truth.ate(&live) < 0.02);
    let kept = pose::displacement(&docks[docks.len() - 1], &pose_of(&Map::open(&map).unwrap().anchors()[0]), 1.0);
    let jump = docks.windows(2).map(|pair| pose::displacement(&pair[0], &pair[1], 1.0)).fold(0.0, f64::max);
    assert!(kept < 0.01 && jump < 0.01, "{kept} {jump}");
    assert!(voxroam_volume::verify_blocks(&map, stored.archive()).unwrap() > 0);
    let resumed = fly_into(&map, visit(4), &settings(), Some, |_, _| true);
    assert_eq!(resumed.status.parts, 1);
}
