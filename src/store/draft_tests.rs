//! Compaction beside a writer that goes on.

use super::draft::{Draft, Plan};
use super::fixtures::{append, frame, noise, placement, session};
use super::repair::check;
use super::rewrite::Rewrite;
use super::{MapReader, MapWriter, Mode};
use std::path::Path;
use tempfile::tempdir;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Keyframe, KeyframeId, Placement, Record};

fn keyframes() -> Vec<(Keyframe, Placement)> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..9).map(|id| (noise(id, &mut random), placement(id, Pose::translation(id.into(), 0.0, 0.0)))).collect()
}

/// Stores four keyframes, and drafts a log without the second while a fifth is stored.
fn drafted(map: &Path) -> (MapWriter, Draft) {
    let (all, heirs) = (keyframes(), [(KeyframeId(1), KeyframeId(2))].into());
    let (writer, _) = MapWriter::open(map, Mode::Create, None).unwrap();
    writer.outlive_failures();
    writer.append(&session()).unwrap();
    all[..4].iter().for_each(|(keyframe, placement)| append(&writer, keyframe, *placement));
    let cut = writer.cut().unwrap();
    append(&writer, &all[4].0, all[4].1);
    let draft = Draft::write(cut, Plan(Rewrite { heirs, ..Rewrite::default() }), &mut || true);
    (writer, draft.unwrap().unwrap())
}

/// The keyframes and the number of frames that a process which died now would leave.
fn held(map: &Path) -> (Vec<u32>, u64) {
    let stored = MapReader::open(map).unwrap();
    (stored.state().keyframes.keys().map(|id| id.0).collect(), stored.state().frames)
}

#[test]
fn what_is_stored_during_and_after_a_compaction_is_kept() {
    let (map, all) = (tempdir().unwrap(), keyframes());
    let (writer, mut draft) = drafted(map.path());
    append(&writer, &all[5].0, all[5].1);
    assert_eq!(held(map.path()), (vec![0, 1, 2, 3, 4, 5], 6));
    assert_eq!(writer.adopt(&mut draft).unwrap().retired, 1);
    assert_eq!(held(map.path()), (vec![0, 2, 3, 4, 5], 6));
    append(&writer, &all[6].0, all[6].1);
    drop(draft);
    // The new log outlasts a failed disk as the old one did.
    writer.tail().break_file();
    append(&writer, &all[7].0, all[7].1);
    writer.tail().resume();
    let archive = writer.archive();
    archive.set_cache_bytes(0);
    assert!([0, 2, 3, 4, 5, 6, 7].iter().all(|id| *archive.load(KeyframeId(*id)).unwrap() == all[*id as usize].0));
    assert!(!archive.contains(KeyframeId(1)) && map.path().read_dir().unwrap().count() == 1);
    writer.finish().unwrap();
    assert_eq!((held(map.path()), check(map.path()).unwrap().damage), ((vec![0, 2, 3, 4, 5, 6, 7], 8), vec![]));
}

#[test]
fn a_draft_is_given_up_if_a_retired_keyframe_is_used_or_the_disk_fails() {
    for has_failed in [false, true] {
        let map = tempdir().unwrap();
        let (writer, mut draft) = drafted(map.path());
        if has_failed {
            writer.tail().break_file();
        }
        writer.append(&Record::Frames(vec![frame(9000, u32::from(!has_failed))])).unwrap();
        assert!(writer.adopt(&mut draft).is_err());
        drop(draft);
        writer.finish().unwrap();
        assert_eq!((held(map.path()), map.path().read_dir().unwrap().count()), ((vec![0, 1, 2, 3, 4], 6), 1));
    }
}
