//! Starting on a map that is already there, or that has little room.

use super::{Input, Target};
use crate::mapper::Mapper;
use crate::settings::Settings;
use std::fs;
use tempfile::{TempDir, tempdir};
use voxroam_compute::Backend;
use voxroam_compute::Compute;
use voxroam_store::fixtures::write;
use voxroam_store::folder::CHECKPOINT;
use voxroam_store::{MapReader, Mode};
use voxroam_volume::fixtures::{film, room};
use voxroam_volume::{MIN_MEMORY, Volume};

fn settings() -> Settings {
    Settings { voxel: 0.08, backend: Backend::Cpu, ..Settings::default() }
}

/// A map of one keyframe, with a checkpoint of its volume.
fn checkpointed() -> TempDir {
    let map = tempdir().unwrap();
    let keyframes = film(&room(1.0), 1);
    let writer = write(map.path(), &keyframes);
    let compute = &Compute::default();
    let mut volume = Volume::open(map.path(), writer.archive(), settings().voxel, MIN_MEMORY, compute).unwrap();
    volume.place(&[keyframes[0].1]);
    volume.work(1).unwrap();
    volume.checkpoint();
    map
}

#[test]
fn a_large_checkpoint_is_taken_up_if_the_budget_has_room_for_it() {
    let map = checkpointed();
    // Padding stands in for a large map's index: more than the least volume would read.
    let mut bytes = fs::read(map.path().join(CHECKPOINT)).unwrap();
    bytes.resize(MIN_MEMORY / 4, 0);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    fs::write(map.path().join(CHECKPOINT), bytes).unwrap();
    let mapper = Mapper::open(map.path(), Mode::Resume, &settings()).unwrap();
    assert!(!mapper.surroundings().mesh_changes(0).unwrap().blocks.is_empty());
}

#[test]
fn a_resumed_map_keeps_its_own_voxel_only_if_asked() {
    let map = checkpointed();
    for (keeps_voxel, expected) in [(true, 0.02), (false, settings().voxel)] {
        let input = Input { keeps_voxel, ..Input::default() };
        Mapper::start(Target::Map(map.path(), Mode::Resume), &settings(), input).unwrap().finish().unwrap();
        assert_eq!(MapReader::open(map.path()).unwrap().state().voxel(), Some(expected));
    }
}

#[test]
fn localising_refuses_at_once_a_trajectory_that_would_replace_the_log_or_cannot_be_written() {
    let map = checkpointed();
    for (name, cause) in [("log/00000000.vxlog", "belongs to the map"), ("absent/poses.txt", "cannot write")] {
        let target = Target::Trajectory { map: map.path(), file: &map.path().join(name) };
        let refusal = Mapper::start(target, &settings(), Input::default()).err().unwrap().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(MapReader::open(map.path()).unwrap().state().keyframes.len(), 1);
}
