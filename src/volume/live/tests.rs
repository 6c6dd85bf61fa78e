//! The volume of a map that it cannot cover whole.

use super::window::{NEAR, region_of};
use super::{MIN_MEMORY, Volume};
use crate::Occupancy;
use crate::fixtures::{corridor, film, room};
use crate::grid::{Key, position};
use crate::tests::{contents, follow, fresh, open, placements, probe, settle};
use nalgebra::Vector3;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use tempfile::tempdir;
use voxroam_compute::Compute;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Keyframe, KeyframeId, Placement};
use voxroam_store::fixtures::write;
use voxroam_store::folder::BLOCKS;

static WALK: LazyLock<Vec<(Keyframe, Placement)>> = LazyLock::new(|| corridor(100));

/// Comes to a keyframe, and has the time for `budget` fusions there. Returns the backlog.
fn come_to(volume: &mut Volume, placement: &Placement, budget: usize) -> usize {
    volume.follow(placement.part_from_camera.translation.vector);
    volume.place(&[*placement]);
    let backlog = volume.work(budget).unwrap();
    assert!(volume.index_bytes() <= volume.shares().index);
    backlog
}

/// Whether some of the space before a keyframe's camera is known to be free.
fn knows_view_of(volume: &Volume, placement: &Placement) -> bool {
    let points = [-0.4, 0.0, 0.4].map(|x| placement.part_from_camera * nalgebra::Point3::new(x, 0.2, 0.8));
    points.into_iter().any(|point| probe(volume, point.into()).occupancy == Occupancy::Free)
}

/// Whether the blocks round the robot are those of a volume that has all these keyframes.
fn is_exact_nearby(volume: &mut Volume, keyframes: &[(Keyframe, Placement)]) -> bool {
    let (window, grid) = (volume.window, volume.grid);
    let near =
        |(_, placement): &&(_, Placement)| position(&placement.part_from_camera).distance(window.robot) < 1.5 * NEAR;
    let wanted = |mut blocks: BTreeMap<Key, u32>| {
        blocks.retain(|key, _| window.wants(region_of(*key, grid)));
        blocks
    };
    let expected = wanted(fresh(&keyframes.iter().filter(near).cloned().collect::<Vec<_>>()));
    expected.len() > 1000 && wanted(contents(volume)) == expected
}

#[test]
fn the_volume_slides_along_a_corridor_and_back_in_fixed_memory_and_disk() {
    let (map, all) = (tempdir().unwrap(), placements(&WALK));
    let writer = write(map.path(), &WALK);
    let (mut volume, mut file_bytes) = (open(map.path(), &writer, MIN_MEMORY), Vec::new());
    for placement in &all {
        come_to(&mut volume, placement, 1);
        assert!(volume.fused.contains_key(&placement.keyframe), "{placement:?} had to wait");
        file_bytes.push(map.path().join(BLOCKS).metadata().map_or(0, |file| file.len()));
    }
    assert!(volume.fused.len() < 50 && 4 * file_bytes[99] < 5 * file_bytes[50], "{file_bytes:?}");
    assert_eq!([3, 85].map(|at| knows_view_of(&volume, &all[at])), [false, true]);

    for placement in all[40..].iter().rev() {
        come_to(&mut volume, placement, 2);
        assert!(knows_view_of(&volume, placement), "{placement:?}");
    }
    volume.checkpoint();
    drop(volume);
    let mut volume = open(map.path(), &writer, MIN_MEMORY);
    volume.place(&all);
    assert!(knows_view_of(&volume, &all[40]) && come_to(&mut volume, &all[40], 1000) == 0);
    assert!(is_exact_nearby(&mut volume, &WALK));
    // Keyframes at the window's edge are in only some of their blocks, and come out of just those.
    assert!(volume.fused.values().any(|fused| !fused.regions.is_empty() && !fused.missing.is_empty()));
    Vec::from_iter(volume.fused.keys().copied()).into_iter().for_each(|id| volume.update(id, false).ok().unwrap());
    assert!(contents(&mut volume).is_empty());
}

#[test]
fn a_loop_costs_only_the_near_keyframes_and_leaves_nothing_misplaced() {
    let (map, mut walk) = (tempdir().unwrap(), WALK[..60].to_vec());
    let writer = write(map.path(), &walk);
    let (mut volume, mut version, mut copy) = (open(map.path(), &writer, MIN_MEMORY), 0, BTreeMap::new());
    for (count, (_, placement)) in walk.iter().enumerate() {
        come_to(&mut volume, placement, 1);
        if count >= 56 {
            follow(&mut volume, &mut version, &mut copy);
        }
    }
    let mut whole = BTreeMap::new();
    follow(&mut volume, &mut 0, &mut whole);
    assert!(copy == whole, "a viewer is told of the blocks that were dropped");

    let (before, robot) = (volume.fused.len(), position(&walk[59].1.part_from_camera));
    walk.iter_mut().for_each(|(_, p)| p.part_from_camera = Pose::translation(0.0, 0.0, 0.3) * p.part_from_camera);
    volume.place(&placements(&walk));
    let near = walk.iter().filter(|(_, p)| position(&p.part_from_camera).distance(robot) <= NEAR).count();
    assert!(volume.work(0).unwrap() <= near && near + 10 < before, "{near} of {before}");
    assert_eq!(volume.work(1000).unwrap(), 0);
    assert!(volume.fused.values().all(|fused| fused.regions.is_empty() || volume.error(fused) < 1e-6));
    assert!(is_exact_nearby(&mut volume, &walk));
}

#[test]
fn a_viewer_starts_again_only_if_it_missed_blocks_that_are_now_forgotten() {
    let map = tempdir().unwrap();
    let writer = write(map.path(), &[]);
    let pager = &mut open(map.path(), &writer, MIN_MEMORY).pager;
    let mut versions = vec![pager.version()];
    for row in 0..12 {
        pager.begin_batch((0..1000).map(|x| Key::surface([x, row, 0].into())), 1).unwrap();
        pager.drop_blocks(|_| true);
        assert!(pager.stamp_of(versions[row as usize]).is_some() && pager.index.len() <= 8192);
        versions.push(pager.version());
    }
    assert_eq!(pager.stamp_of(versions[1]), None);
}

#[test]
fn a_place_with_too_many_keyframes_keeps_its_newest_and_never_makes_them_wait() {
    let (map, lap) = (tempdir().unwrap(), film(&room(1.0), 8));
    let again = |id: u32| {
        let (keyframe, placement) = lap[id as usize % lap.len()].clone();
        (Keyframe { id: KeyframeId(id), ..keyframe }, Placement { keyframe: KeyframeId(id), ..placement })
    };
    let visits: Vec<_> = (0..330).map(again).collect();
    let writer = write(map.path(), &visits);
    let mut volume = Volume::open(map.path(), writer.archive(), 0.2, MIN_MEMORY, &Compute::default()).unwrap();
    let most = volume.shares().keyframes();
    for (_, placement) in &visits {
        assert_eq!(come_to(&mut volume, placement, 1), 0);
    }
    assert!(most < visits.len() && volume.fused.keys().map(|id| id.index()).eq(visits.len() - most..visits.len()));
}

#[test]
fn a_large_map_is_taken_up_at_its_newest_keyframes_alone() {
    let map = tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let spread = |id| {
        let pose = Pose::from(Vector3::x() * f64::from(id));
        (voxroam_store::fixtures::noise(id, &mut random), voxroam_store::fixtures::placement(id, pose))
    };
    let keyframes: Vec<_> = (0..2000).map(spread).collect();
    let writer = write(map.path(), &keyframes);
    let mut volume = open(map.path(), &writer, MIN_MEMORY);
    volume.place(&placements(&keyframes));
    assert_eq!(volume.work(0).unwrap(), NEAR as usize + 1);
    assert!(volume.changed.iter().all(|id| id.0 > 1980));
    settle(&mut volume, &placements(&keyframes[700..701]));
    assert_eq!(volume.fused.len(), 2 * NEAR as usize + 1);
}
