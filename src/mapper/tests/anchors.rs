//! Named poses stay where they are in the world.

use super::*;
use crate::{CameraPose, ErrorKind, NamedAnchor};
use voxroam_core::geometry::pose;

pub(super) fn pose_of(anchor: &NamedAnchor) -> Pose {
    CameraPose { position: anchor.position, orientation: anchor.orientation }.to_pose().unwrap()
}

#[test]
fn an_anchor_follows_the_map_when_it_turns_upright_and_is_there_in_the_next_session() {
    let (folder, early) = (tempfile::tempdir().unwrap(), Time::from_seconds(2.0));
    let (map, mut listed) = (folder.path().join("map"), Vec::new());
    let flown = fly_into(&map, laps(0.8, rig_with_imu()), &settings(), Some, |mapper, frame| {
        let surroundings = mapper.surroundings();
        if frame.time == Time::default() {
            assert_eq!(surroundings.set_anchor("dock", None).unwrap_err().kind(), ErrorKind::NotFound);
        } else if frame.time > early && listed.is_empty() {
            ["dock", "gone"].into_iter().for_each(|name| surroundings.set_anchor(name, None).unwrap());
            surroundings.remove_anchor("gone").unwrap();
            let far = CameraPose { position: [1e3; 3], orientation: [0.0, 0.0, 0.0, 1.0] };
            for (name, pose) in [
                ("", None),
                ("a b", None),
                ("far", Some(far)),
                ("flat", Some(CameraPose { orientation: [0.0; 4], ..far })),
            ] {
                assert_eq!(surroundings.set_anchor(name, pose).unwrap_err().kind(), ErrorKind::InvalidInput);
            }
            assert_eq!(surroundings.remove_anchor("gone").unwrap_err().kind(), ErrorKind::NotFound);
        }
        listed.extend(surroundings.anchors().unwrap());
        true
    });
    let (stored, truth) =
        (Map::open(&map).unwrap().anchors(), flown.path.iter().find(|(time, _)| *time == early).unwrap().1);
    let off = |anchor: &NamedAnchor| pose::displacement(&pose_of(anchor), &truth, 1.0);
    assert!(stored.len() == 1 && stored[0].name == "dock" && off(&stored[0]) < 0.005, "{stored:?}");
    assert!(off(&listed[0]) > 0.5 && off(&listed[listed.len() - 1]) < 0.02);

    let bytes = MapReader::open(&map).unwrap().archive().log_bytes();
    let full = Mapper::open(&map, Mode::Resume, &Settings { disk_quota: Some(bytes), ..settings() }).unwrap();
    let (surroundings, here) = (full.surroundings(), CameraPose::of(&truth));
    assert_eq!(surroundings.set_anchor("other", None).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(surroundings.set_anchor("other", Some(here)).unwrap_err().kind(), ErrorKind::DiskFull);
    assert!(matches!(&surroundings.anchors().unwrap()[..], [dock] if off(dock) < 0.005));
}
