//! The live volume: exact corrections, paging, recovery, and what planners ask of it.

use super::fixtures::{film, room};
use super::grid::{Key, Layer};
use super::{MIN_MEMORY, MeshBlock, Occupancy, Volume, verify_blocks};
use nalgebra::Vector3;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::LazyLock;
use tempfile::tempdir;
use voxroam_compute::Compute;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Keyframe, KeyframeId, PartId, Placement};
use voxroam_simulator::{Block, Flight, Simulation, World};
use voxroam_store::fixtures::{self, write};
use voxroam_store::folder::{BLOCKS, CHECKPOINT, LOG, segment_path};
use voxroam_store::{MapWriter, Mode};

pub(crate) const AMPLE: usize = 256 << 20;
pub(crate) const VOXEL: f32 = 0.03;

pub(crate) static LAP: LazyLock<Vec<(Keyframe, Placement)>> = LazyLock::new(|| film(&room(1.0), 16));

pub(crate) fn placements(keyframes: &[(Keyframe, Placement)]) -> Vec<Placement> {
    keyframes.iter().map(|(_, placement)| *placement).collect()
}

pub(crate) fn open(map: &Path, writer: &MapWriter, memory: usize) -> Volume {
    Volume::open(map, writer.archive(), VOXEL, memory, &Compute::default()).unwrap()
}

pub(crate) fn settle(volume: &mut Volume, placements: &[Placement]) {
    volume.place(placements);
    volume.follow(placements[0].part_from_camera.translation.vector);
    assert_eq!(volume.work(1000).unwrap(), 0);
}

/// A checksum of every block's sums. The coarse layer's newest voters are left out, as they have no exact inverse.
pub(crate) fn contents(volume: &mut Volume) -> BTreeMap<Key, u32> {
    let keys: Vec<Key> = volume.pager.index.keys().copied().collect();
    let sum = |key: Key| {
        let bytes = bytemuck::bytes_of(volume.pager.peek(key).unwrap()?);
        Some((key, crc32fast::hash(if key.1 == Layer::Space { &bytes[..size_of::<[i32; 2 * 512]>()] } else { bytes })))
    };
    keys.into_iter().filter_map(sum).collect()
}

pub(crate) fn probe(volume: &Volume, point: [f64; 3]) -> voxroam_obstacles::Probe {
    voxroam_obstacles::probe(point.into(), &volume.occupancy().read().unwrap(), None, false)
}

pub(crate) fn fresh(keyframes: &[(Keyframe, Placement)]) -> BTreeMap<Key, u32> {
    let map = tempdir().unwrap();
    let writer = write(map.path(), keyframes);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &placements(keyframes));
    contents(&mut volume)
}

/// Poses that drift further with each keyframe, to about 30 cm.
pub(crate) fn drifted(keyframes: &[(Keyframe, Placement)]) -> Vec<Placement> {
    let drift = |i: usize| Pose::new(Vector3::new(0.015, 0.01, 0.002) * i as f64, Vector3::z() * 0.004 * i as f64);
    let moved = |(i, p): (usize, Placement)| Placement { part_from_camera: drift(i) * p.part_from_camera, ..p };
    placements(keyframes).into_iter().enumerate().map(moved).collect()
}

/// Brings a viewer's copy of the mesh up to date, and returns the number of blocks that took.
pub(crate) fn follow(volume: &mut Volume, version: &mut u64, copy: &mut BTreeMap<[i32; 3], MeshBlock>) -> usize {
    let mut fetched = 0;
    loop {
        let changes = volume.mesh_changes(*version).unwrap();
        if changes.reset {
            copy.clear();
        }
        *version = changes.version;
        fetched += changes.blocks.len();
        copy.extend(changes.blocks.into_iter().map(|block| (block.index, block)));
        if !changes.more {
            copy.retain(|_, block| !block.triangles.is_empty());
            return fetched;
        }
    }
}

/// The share of the live mesh's vertices that are over 5 cm from any lasting surface.
pub(crate) fn stray(volume: &mut Volume, simulation: &Simulation) -> f64 {
    let mut mesh = BTreeMap::new();
    follow(volume, &mut 0, &mut mesh);
    let vertices: Vec<_> = mesh.values().flat_map(|block| &block.positions).collect();
    assert!(vertices.len() > 5000);
    let off = vertices.iter().filter(|v| simulation.distance_to_surface(Vector3::from(v.map(f64::from))) > 0.05);
    off.count() as f64 / vertices.len() as f64
}

#[test]
fn fusing_and_then_removing_a_keyframe_restores_the_volume_exactly() {
    let map = tempdir().unwrap();
    let (writer, all) = (write(map.path(), &LAP[..4]), placements(&LAP[..4]));
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &all[..3]);
    let before = contents(&mut volume);
    settle(&mut volume, &all[3..]);
    assert_ne!(contents(&mut volume), before);
    volume.update(KeyframeId(3), false).ok().unwrap();
    assert_eq!(contents(&mut volume), before);
}

#[test]
fn closing_a_drifted_loop_leaves_one_wall_at_any_budget() {
    let expected = fresh(&LAP);
    for memory in [AMPLE, MIN_MEMORY] {
        let map = tempdir().unwrap();
        let writer = write(map.path(), &LAP);
        let mut volume = open(map.path(), &writer, memory);
        settle(&mut volume, &drifted(&LAP));
        assert!(stray(&mut volume, &room(1.0)) > 0.2);
        settle(&mut volume, &placements(&LAP));
        assert_eq!(contents(&mut volume), expected);
        assert!(stray(&mut volume, &room(1.0)) < 0.002);
        assert_eq!(map.path().join(BLOCKS).exists(), memory == MIN_MEMORY);
    }
}

#[test]
fn a_resumed_volume_catches_up_from_its_checkpoint_whatever_was_paged_out_since() {
    let (map, expected) = (tempdir().unwrap(), fresh(&LAP));
    let writer = write(map.path(), &LAP);
    let mut volume = open(map.path(), &writer, MIN_MEMORY);
    settle(&mut volume, &placements(&LAP[..10]));
    volume.checkpoint();
    settle(&mut volume, &drifted(&LAP));
    drop(volume);

    assert!(verify_blocks(map.path(), writer.archive()).unwrap() > 500);
    let mut volume = open(map.path(), &writer, MIN_MEMORY);
    volume.place(&placements(&LAP));
    assert_eq!(volume.work(0).unwrap(), 6);
    settle(&mut volume, &placements(&LAP));
    assert_eq!(contents(&mut volume), expected);
}

#[test]
fn a_damaged_block_file_or_checkpoint_is_rebuilt_from_the_log() {
    let (lap, expected) = (&LAP[..6], fresh(&LAP[..6]));
    for (name, cut) in [(BLOCKS, None), (CHECKPOINT, None), (BLOCKS, Some(9000)), (CHECKPOINT, Some(0))] {
        let map = tempdir().unwrap();
        let writer = write(map.path(), lap);
        let mut volume = open(map.path(), &writer, AMPLE);
        settle(&mut volume, &drifted(lap));
        volume.close();
        let mut bytes = fs::read(map.path().join(name)).unwrap();
        match cut {
            Some(length) => bytes.truncate(length),
            None => bytes.iter_mut().step_by(50_021).for_each(|byte| *byte ^= 4),
        }
        fs::write(map.path().join(name), bytes).unwrap();

        assert!(verify_blocks(map.path(), writer.archive()).is_err());
        let mut volume = open(map.path(), &writer, AMPLE);
        settle(&mut volume, &placements(lap));
        assert_eq!(contents(&mut volume), expected);
    }
}

#[test]
fn a_checkpoint_of_keyframes_that_the_log_lost_is_not_used() {
    let map = tempdir().unwrap();
    write(map.path(), &LAP[..2]).finish().unwrap();
    let writer = write(map.path(), &LAP[2..3]);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &placements(&LAP[..3]));
    volume.close();
    drop(writer);
    fs::File::options().write(true).open(segment_path(&map.path().join(LOG), 1)).unwrap().set_len(100).unwrap();

    let other = [LAP[0].clone(), LAP[1].clone(), (Keyframe { id: KeyframeId(2), ..LAP[3].0.clone() }, LAP[2].1)];
    let writer = write(map.path(), &other[2..]);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &placements(&other));
    assert_eq!(contents(&mut volume), fresh(&other));
}

#[test]
fn with_no_disk_to_spare_the_volume_follows_the_robot() {
    let map = tempdir().unwrap();
    write(map.path(), &LAP).finish().unwrap();
    let (writer, _) = MapWriter::open(map.path(), Mode::Resume, Some(10 << 20)).unwrap();
    let mut volume = open(map.path(), &writer, MIN_MEMORY + (4 << 20));
    for here in [0, 8] {
        let mut all = placements(&LAP);
        all.rotate_left(here);
        settle(&mut volume, &all);
        let held = |at: usize| volume.fused[&all[at].keyframe].regions.len();
        let ahead = probe(&volume, (all[0].part_from_camera * nalgebra::Point3::new(0.0, 0.0, 0.5)).into());
        assert!(ahead.occupancy == Occupancy::Free && held(0) > held(8), "{ahead:?} {} {}", held(0), held(8));
    }
    volume.close();
    assert_eq!(fs::read_dir(map.path()).unwrap().count(), 1, "only the log");
}

#[test]
fn the_block_file_gives_way_to_the_log() {
    let map = tempdir().unwrap();
    write(map.path(), &LAP[..4]).finish().unwrap();
    let (writer, _) = MapWriter::open(map.path(), Mode::Resume, Some(40 << 20)).unwrap();
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &placements(&LAP[..4]));
    volume.checkpoint();
    assert!(map.path().join(BLOCKS).exists());
    let bulk = voxroam_core::model::Record::Frames(vec![fixtures::frame(0, 0); 30_000]);
    while writer.archive().log_bytes() < 30 << 20 {
        writer.append(&bulk).unwrap();
    }
    settle(&mut volume, &placements(&LAP[..4]));
    assert!(!map.path().join(BLOCKS).exists() && !writer.is_full());
}

#[test]
fn parts_are_never_overlaid() {
    let map = tempdir().unwrap();
    let (writer, mut all) = (write(map.path(), &LAP[..7]), placements(&LAP[..7]));
    all[3..].iter_mut().for_each(|placement| placement.part = PartId(3));
    let mut volume = open(map.path(), &writer, AMPLE);
    for count in 1..=7 {
        volume.place(&all[count - 1..count]);
        volume.work(1).unwrap();
        assert!(volume.fused.keys().all(|id| (id.0 >= 3) == (count == 7)) && !volume.fused.is_empty());
    }
}

#[test]
fn a_viewer_that_follows_the_changes_has_the_whole_mesh() {
    let map = tempdir().unwrap();
    let writer = write(map.path(), &LAP);
    let (mut volume, mut version, mut copy) = (open(map.path(), &writer, MIN_MEMORY), 0, BTreeMap::new());
    settle(&mut volume, &drifted(&LAP));
    let all = follow(&mut volume, &mut version, &mut copy);
    assert_eq!(follow(&mut volume, &mut version, &mut copy), 0);
    settle(&mut volume, &placements(&LAP[8..9]));
    assert!((1..all * 3 / 4).contains(&follow(&mut volume, &mut version, &mut copy)));
    let mut whole = BTreeMap::new();
    follow(&mut volume, &mut 0, &mut whole);
    assert!(copy == whole);
    assert!(volume.mesh_changes(version + 1).unwrap().reset);
}

#[test]
fn distances_in_observed_space_are_within_a_cell_after_a_correction() {
    let (map, mut simulation, mut random) = (tempdir().unwrap(), room(1.0), fastrand::Rng::with_seed(1));
    // Looking up and down as well, so that the nearest surface has nearly always been seen.
    let sweep =
        |step: u32| [step.into(), 0.0, 0.0, 1.3, f64::from(step) * 0.7, [-0.7, 0.0, 0.7][step as usize / 9 % 3]];
    simulation.flight = Flight::through(&(0..=27).map(sweep).collect::<Vec<_>>());
    let keyframes = film(&simulation, 27);
    let writer = write(map.path(), &keyframes);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &drifted(&keyframes));
    settle(&mut volume, &placements(&keyframes));
    let (mut observed, mut close) = (0, 0);
    for quarter in 0..2000 {
        let signs = [quarter / 500 % 2, quarter / 1000].map(|bit| f64::from(bit) - 0.5);
        let point =
            [signs[0], signs[1], 1.0].into_iter().zip(World::ROOM).map(|(sign, size)| sign * size * random.f64());
        let point = Vector3::from_iterator(point);
        let probe = probe(&volume, point.into());
        if probe.occupancy == Occupancy::Free {
            observed += 1;
            close += usize::from((f64::from(probe.distance) - simulation.distance_to_surface(point)).abs() <= 0.1);
        }
    }
    assert!(observed > 1200 && close * 100 >= observed * 95, "{close} of {observed}");
    assert_eq!(probe(&volume, [3.4, 0.0, 1.3]).occupancy, Occupancy::Unknown, "behind the wall");
    assert_eq!(probe(&volume, [1e300, -1e300, 0.0]).occupancy, Occupancy::Unknown);
}

#[test]
fn one_new_hit_beats_many_old_free_votes_live_after_a_restart_and_in_an_export() {
    let (map, mut simulation) = (tempdir().unwrap(), room(1.0));
    let pillar = Block { present: 11.0..99.0, ..Block::new([2.13, 0.0, 1.3], [0.2, 0.2, 2.6], 2) };
    simulation.world.blocks = vec![Block::new([0.0, 0.0, 1.3], [9.0, 9.0, 2.6], 1), pillar];
    let waypoints = [0.0, 12.0].map(|seconds| [seconds, 0.0, 0.0, 1.3, 0.0, 0.0]).into();
    simulation.flight = Flight { waypoints, sway: 0.0, rock: 0.0 };
    let keyframes = film(&simulation, 12);
    let (writer, all, face) = (write(map.path(), &keyframes), placements(&keyframes), [2.05, 0.05, 1.35]);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &all[..11]);
    assert_eq!(probe(&volume, face).occupancy, Occupancy::Free);
    settle(&mut volume, &all[11..]);
    assert_eq!(probe(&volume, face).occupancy, Occupancy::Occupied);
    volume.close();
    assert_eq!(probe(&open(map.path(), &writer, AMPLE), face).occupancy, Occupancy::Occupied);

    let rebuild = super::rebuild::Rebuild::survey(&voxroam_store::MapReader::open(map.path()).unwrap(), AMPLE).unwrap();
    let mut votes: Vec<super::space::Votes> = Vec::new();
    let cell = glam::IVec3::new(20, 0, 13);
    rebuild.space(&Pose::identity(), 0.1, [cell; 2], [cell.truncate(); 2], |_, sums| votes.extend(sums)).unwrap();
    assert!(votes[0][0] > 3 * votes[0][1] && super::space::verdict(votes[0]) == Occupancy::Occupied, "{votes:?}");
}

#[test]
fn a_deck_that_was_fused_before_its_mask_was_learnt_is_taken_out() {
    let (map, mut keyframes) = (tempdir().unwrap(), LAP[..1].to_vec());
    (96..120).for_each(|y| keyframes[0].0.view.depth.row_mut(y).fill((0.4 / voxroam_core::model::DEPTH_UNIT) as u16));
    let (writer, all) = (write(map.path(), &keyframes), placements(&keyframes));
    let deck = (all[0].part_from_camera * nalgebra::Point3::new(0.0, 0.16, 0.4)).into();
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &all);
    assert!(probe(&volume, deck).distance < 0.1);
    volume.hide(voxroam_core::model::BodyMask {
        rows: std::array::from_fn(|row| if row < 23 { 0 } else { (1 << 40) - 1 }),
    });
    settle(&mut volume, &all);
    assert!(probe(&volume, deck).distance > 0.5);
    volume.update(KeyframeId(0), false).ok().unwrap();
    assert!(contents(&mut volume).is_empty());
}

#[test]
fn a_visitor_who_has_left_vanishes_from_mesh_and_distance_field() {
    let (map, mut simulation) = (tempdir().unwrap(), room(1.25));
    simulation.world.blocks.truncate(1);
    simulation.world.blocks.push(Block { present: -1.0..6.0, ..Block::new([1.55, 1.35, 0.85], [0.3, 0.5, 1.7], 5) });
    let keyframes = film(&simulation, 25);
    let (writer, all) = (write(map.path(), &keyframes), placements(&keyframes));
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &all[..12]);
    let face = [1.45, 1.15, 1.15];
    assert!(stray(&mut volume, &simulation) > 0.02 && probe(&volume, face).distance < 0.1);
    all[12..].chunks(1).for_each(|new| settle(&mut volume, new));
    let probe = probe(&volume, face);
    assert!(probe.occupancy == Occupancy::Free && probe.distance > 0.4, "{probe:?}");
    assert!(stray(&mut volume, &simulation) < 0.002);
}

#[test]
fn nonsense_images_cameras_and_poses_are_fused_and_removed_without_harm() {
    let (map, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(4));
    let mut keyframes: Vec<_> =
        (0..40).map(|id| (fixtures::noise(id, &mut random), fixtures::placement(id, Pose::identity()))).collect();
    for (i, (keyframe, placement)) in keyframes.iter_mut().enumerate() {
        keyframe.view.camera.fx = [30.0, 0.0, f32::NAN, -30.0, 1e-3, 1e9, 3.0][i % 7];
        placement.part_from_camera.translation.x = [0.0, 1.0, 5e6, -1e30, 0.3][i % 5];
    }
    let writer = write(map.path(), &keyframes);
    let mut volume = open(map.path(), &writer, AMPLE);
    settle(&mut volume, &placements(&keyframes));
    assert!(!contents(&mut volume).is_empty());
    let rebuild = super::rebuild::Rebuild::survey(&voxroam_store::MapReader::open(map.path()).unwrap(), AMPLE).unwrap();
    rebuild.mesh(VOXEL, |_, _| Ok(())).unwrap();
    (0..40).for_each(|id| volume.update(KeyframeId(id), false).ok().unwrap());
    assert!(contents(&mut volume).is_empty());
}

#[test]
fn a_covered_surface_leaves_the_mesh_and_stays_an_obstacle() {
    let (map, mut simulation) = (tempdir().unwrap(), room(1.0));
    let cupboard = |present, front: f64| Block { present, ..Block::new([front + 0.4, 0.0, 1.3], [0.8, 0.8, 1.0], 2) };
    let (walls, moved) = (Block::new([0.0, 0.0, 1.3], [9.0, 9.0, 2.6], 1), cupboard(8.5..f64::INFINITY, 1.75));
    simulation.world.blocks = vec![walls, cupboard(-1.0..8.5, 2.05), moved];
    let waypoints = [0.0, 12.0].map(|seconds| [seconds, 0.0, 0.0, 1.3, 0.0, 0.0]).into();
    simulation.flight = Flight { waypoints, sway: 0.0, rock: 0.0 };
    let keyframes = film(&simulation, 4);
    let (writer, all) = (write(map.path(), &keyframes), placements(&keyframes));
    let mut volume = open(map.path(), &writer, AMPLE);
    all.chunks(1).for_each(|new| settle(&mut volume, new));
    let mut mesh = BTreeMap::new();
    follow(&mut volume, &mut 0, &mut mesh);
    let vertices =
        mesh.values().flat_map(|block| &block.positions).filter(|v| v[1].abs().max((v[2] - 1.3).abs()) < 0.3);
    let depths: Vec<f32> = vertices.map(|v| v[0]).collect();
    assert!(depths.len() > 300 && depths.iter().all(|x| (x - 1.75).abs() < 0.02), "{depths:?}");
    assert_eq!([1.75, 2.05].map(|x| probe(&volume, [x, 0.05, 1.35]).occupancy), [Occupancy::Occupied; 2]);

    volume.retire(&[0, 1, 2].map(KeyframeId));
    assert!(volume.holds(KeyframeId(0)) && volume.work(9).unwrap() == 0 && !volume.holds(KeyframeId(0)));
    assert_eq!(contents(&mut volume), fresh(&keyframes[3..]));
}
