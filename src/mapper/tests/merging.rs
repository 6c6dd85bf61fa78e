//! Maps of several robots made into one.

use super::anchors::pose_of;
use super::*;
use crate::ErrorKind;
use crate::mapper::anchors::{Edit, edit};
use crate::mapper::merge::merge;
use nalgebra::Vector3;
use voxroam_core::geometry::pose;

/// Some of a lap, from one second to another.
fn stretch(map: &Path, rig: Rig, voxel: f32, during: std::ops::Range<f64>) -> Flown {
    fly_into(map, laps(1.0, rig), &Settings { voxel, ..settings() }, Some, |_, frame| {
        during.contains(&seconds(frame.time))
    })
}

#[test]
fn maps_with_other_cameras_and_imus_join_in_the_first_ones_frame_and_a_strange_place_stays_apart() {
    let folder = tempfile::tempdir().unwrap();
    let [small, large, strange, out] = ["small", "large", "strange", "out"].map(|name| folder.path().join(name));
    let askew = Imu {
        imu_from_camera: Pose::new(Vector3::x() * 0.2, Vector3::new(-0.4, 0.3, 2.0)),
        timeshift: -0.02,
        ..Imu::default()
    };
    let first = stretch(&small, rig_with_imu(), 0.08, 0.0..6.0);
    let second = stretch(&large, Rig { width: 200, height: 130, imu: Some(askew), ..rig() }, 0.1, 3.5..12.0);
    assert!(first.status.calibration.is_some() && second.status.calibration.is_some());
    fly_into(
        &strange,
        Simulation::new(World::room(7), Flight::laps(0.3, 12.0), rig(), 2),
        &settings(),
        Some,
        |_, _| true,
    );
    let (at, _) = second.path[second.path.len() - 5];
    edit(&large, "dock", Edit::SetAt(at)).unwrap();

    let inputs = [small, strange, large];
    assert_eq!(merge(&inputs, &out, &settings(), |done, all| done < all - 3).unwrap_err().kind(), ErrorKind::Stopped);
    assert_eq!(folder.path().read_dir().unwrap().count(), 3);
    let parts = merge(&inputs, &out, &settings(), |_, _| true).unwrap();
    assert!(parts.iter().all(|own| own.len() == 1) && parts[0] == parts[2] && parts[0] != parts[1], "{parts:?}");

    let (merged, path) = (MapReader::open(&out).unwrap(), path_of(&out));
    assert_eq!(path.len(), first.path.len() + second.path.len());
    assert!(first.truth.ate(&path) < 0.005, "{}", first.truth.ate(&path));
    assert!(pose::displacement(&path[0].1, &first.path[0].1, 1.0) < 1e-6);
    let main = merged.state().main_part().unwrap();
    assert_eq!((Some(merged.map_frame(main).0), merged.state().voxel()), (first.status.map_frame, Some(0.08)));
    assert!(merged.state().level.contains(&main));
    let there = path.iter().rfind(|(time, _)| *time == at).unwrap().1;
    assert!(pose::displacement(&pose_of(&Map::open(&out).unwrap().anchors()[0]), &there, 1.0) < 0.002);

    let again = fly_into(&out, laps(0.5, rig_with_imu()), &settings(), Some, |_, _| true);
    assert!(again.status.parts == 2 && again.status.map_frame == first.status.map_frame);
    assert!(again.truth.ate(&again.path[path.len()..]) < 0.005 && again.path.len() > path.len() + 80);
    assert_eq!(merge(&inputs, &out, &settings(), |_, _| true).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert!(
        merge(&inputs, &inputs[0].join("inner"), &settings(), |_, _| true).unwrap_err().to_string().contains("inside")
    );
}
