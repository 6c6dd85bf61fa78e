//! A person's hint of where the camera is, and the path that they are shown.

use super::*;
use crate::mapper::{Hint, Input, Target};
use nalgebra::Vector3;
use voxroam_core::geometry::pose;

/// Metres from the room to its twin.
const APART: f64 = 20.0;

/// A map that holds one room twice, the first in the world's own frame.
fn twin_rooms(map: &Path) {
    let mut mapper = Mapper::open(map, Mode::Create, &settings()).unwrap();
    for copy in [0.0, 1.0] {
        let mut simulation = laps(0.4, rig());
        let truth = simulation.clone();
        while let Some(Measurement::Frame(frame)) = simulation.next() {
            let (mut frame, pose) =
                (frame.clone(), Pose::translation(copy * APART, 0.0, 0.0) * truth.true_pose(frame.time));
            (frame.time, frame.depth_time) = (frame.time.plus(5.0 * copy), frame.depth_time.plus(5.0 * copy));
            mapper.push_frame_at(&frame, crate::CameraPose::of(&pose)).unwrap();
        }
    }
    mapper.finish().unwrap();
}

#[test]
fn a_hint_chooses_between_twin_rooms_but_never_makes_a_place_up() {
    let folder = tempfile::tempdir().unwrap();
    let map = folder.path().join("map");
    twin_rooms(&map);
    // How far along x from the first room the camera ends up, with a rough hint of so far along.
    let found = |hinted: Option<f64>| {
        let target = Target::Localisation { map: &map, scratch: folder.path() };
        let (mut mapper, mut simulation) =
            (Mapper::start(target, &settings(), Input::default()).unwrap(), laps(0.35, rig()));
        let (truth, mut hinted, mut last) = (simulation.clone(), hinted, None);
        while let Some(Measurement::Frame(frame)) = simulation.next() {
            let (estimate, here) = (mapper.push_frame(frame).unwrap(), truth.true_pose(frame.time));
            if let Some(x) = hinted.take_if(|_| seconds(frame.time) > 1.5) {
                let rough = Pose::from_parts(Vector3::new(x + 0.4, -0.3, -1.0).into(), Default::default()) * here;
                let map_from_camera = Pose { rotation: pose::exp(Vector3::z() * 0.3) * rough.rotation, ..rough };
                mapper.surroundings().guide.suggest(Hint { map_from_camera, up: Vector3::z(), sigma: 0.5 });
            }
            last = estimate.map_pose.map(|pose| ((pose.position[0] - here.translation.x) * 10.0).round() / 10.0);
        }
        last
    };
    assert_eq!([None, Some(0.0), Some(APART), Some(APART / 2.0)].map(found), [None, Some(0.0), Some(APART), None]);
}

#[test]
fn the_path_that_is_shown_is_the_corrected_trajectory() {
    let (folder, mut shown) = (tempfile::tempdir().unwrap(), None);
    let flown = fly_into(&folder.path().join("map"), laps(0.5, rig()), &settings(), Some, |mapper, _| {
        shown = mapper.status().map_frame.and_then(|frame| mapper.surroundings().guide.path(frame));
        true
    });
    let shown = shown.unwrap();
    assert!(shown.len() > 20 && shown.len() < flown.path.len(), "{}", shown.len());
    for (time, pose) in shown {
        let (_, exported) = flown.path.iter().find(|(own, _)| *own == time).unwrap();
        assert!(pose::displacement(&pose, exported, 1.0) < 0.005, "at {time} s");
    }
}
