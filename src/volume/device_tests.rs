//! The volume across back ends, and across the loss of a device.

use super::fixtures::room;
use super::tests::{AMPLE, LAP, VOXEL, contents, drifted, fresh, placements, settle, stray};
use super::{MIN_MEMORY, Volume};
use tempfile::tempdir;
use voxroam_compute::{Compute, Task, with_device};
use voxroam_store::fixtures::write;

#[test]
fn a_map_fused_on_one_back_end_and_corrected_on_the_other_has_no_ghost() {
    let expected = fresh(&LAP);
    with_device(&[Task::Fusion], None, |device| {
        let cpu = &Compute::default();
        for (first, second, memory) in [(device, cpu, AMPLE), (cpu, device, MIN_MEMORY)] {
            let map = tempdir().unwrap();
            let writer = write(map.path(), &LAP);
            let open = |compute: &Compute| Volume::open(map.path(), writer.archive(), VOXEL, memory, compute);
            let mut volume = open(first).unwrap();
            settle(&mut volume, &drifted(&LAP));
            volume.checkpoint();
            drop(volume);

            let mut volume = open(second).unwrap();
            assert!(volume.fused.len() == LAP.len() && stray(&mut volume, &room(1.0)) > 0.2);
            settle(&mut volume, &placements(&LAP));
            assert_eq!(contents(&mut volume), expected);
            assert!(stray(&mut volume, &room(1.0)) < 0.002);
        }
    });
}

#[test]
fn a_pool_that_shrinks_and_a_device_lost_in_a_fusion_leave_the_volume_whole() {
    let (keyframes, map) = (&LAP[..8], tempdir().unwrap());
    let (writer, all) = (write(map.path(), keyframes), placements(keyframes));
    with_device(&[Task::Fusion], Some(7), |compute| {
        let mut volume = Volume::open(map.path(), writer.archive(), VOXEL, AMPLE, compute).unwrap();
        settle(&mut volume, &all[..3]);
        volume.set_memory(MIN_MEMORY);
        volume.set_memory(AMPLE);
        settle(&mut volume, &all[3..5]);
        assert_eq!((compute.name().as_str(), contents(&mut volume)), ("vulkan", fresh(&keyframes[..5])));
        settle(&mut volume, &all[5..]);
        assert_eq!(contents(&mut volume), fresh(keyframes));
    });
}

#[test]
fn blocks_that_a_device_lost_in_another_stage_held_are_never_saved_or_shown() {
    let (keyframes, map) = (&LAP[..2], tempdir().unwrap());
    let writer = write(map.path(), keyframes);
    with_device(&[Task::Fusion, Task::Matching], Some(3), |compute| {
        let mut volume = Volume::open(map.path(), writer.archive(), VOXEL, AMPLE, compute).unwrap();
        settle(&mut volume, &placements(keyframes));
        assert_eq!(compute.name(), "vulkan");
        compute.registration().nearest(&[[0; 8]], &[&[[0; 8]]]);
        // Vulkan promises nothing of a lost device's memory.
        volume.pager.pool.block_mut(0).weight.fill(12_345);
        volume.checkpoint();
        assert!(volume.fused.is_empty() && !map.path().join(voxroam_store::folder::BLOCKS).exists());
        settle(&mut volume, &placements(keyframes));
        assert_eq!(contents(&mut volume), fresh(keyframes));
    });
}
