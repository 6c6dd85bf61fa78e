//! Flights with a plain stereo pair, through the library's own calls.

use super::honesty::Honesty;
use super::*;
use crate::{Image, Occupancy, StereoCamera};
use voxroam_simulator::{Block, RightCamera};

fn stereo_rig() -> Rig {
    Rig { width: 320, height: 240, right: Some(RightCamera::default()), ..rig() }
}

/// Gives the mapper only two grey images at a time, exchanged if the cameras are `swapped`.
fn fly_grey(simulation: Simulation, swapped: bool, mut watch: impl FnMut(&Mapper)) -> Flown {
    let (folder, mut camera) = (tempfile::tempdir().unwrap(), StereoCamera::rectified(simulation.rig.camera(), 0.12));
    let flown = fly_editing(&folder.path().join("map"), simulation, &settings(), Some, |mapper, frame| {
        let green = Image::from_fn(320, 240, |x, y| frame.colour.at(x, y)[1]);
        let [left, right] = if swapped { [&frame.right, &green] } else { [&green, &frame.right] };
        *frame = camera.frame(frame.time, left, right).unwrap().clone();
        watch(mapper);
        true
    });
    Flown { _folder: Some(folder), ..flown }
}

#[test]
fn a_room_is_tracked_and_mapped_from_two_grey_images() {
    let flown = fly_grey(laps(0.4, stereo_rig()), false, |_| {});
    let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
    assert!(flown.ate() < 0.01 && honesty.good > 0.95 && honesty.lies + honesty.uncovered == 0, "{}", flown.ate());
    assert_eq!(flown.status.camera_warnings, [""; 0]);
    let vertices = vertices(&flown.map, &flown.truth.alignment(&flown.path).unwrap());
    let error =
        vertices.iter().map(|vertex| flown.truth.distance_to_surface(*vertex)).sum::<f64>() / vertices.len() as f64;
    assert!(vertices.len() > 2000 && error < 0.03, "{} vertices, {error} m off", vertices.len());
}

#[test]
fn the_near_field_has_an_obstacle_in_the_frame_that_first_shows_it() {
    let mut world = World::room(1);
    world.blocks.splice(1.., [Block { present: 0.65..9.0, ..Block::new([1.35, 0.0, 1.3], [0.3, 0.4, 0.6], 2) }]);
    let waypoints = [0.0, 0.8].map(|seconds| [seconds, 0.0, 0.0, 1.3, 0.0, 0.0]).into();
    let (simulation, mut seen) =
        (Simulation::new(world, Flight { waypoints, sway: 0.0, rock: 0.0 }, stereo_rig(), 1), Vec::new());
    fly_grey(simulation, false, |mapper| seen.push(mapper.surroundings().probe([0.0, 0.0, 1.2]).unwrap()));
    // Each probe comes before its frame, and the block is there from frame 10 on.
    assert!(seen[10].occupancy == Occupancy::Free && seen[10].distance > 0.5, "{:?}", seen[10]);
    assert!(seen[11].occupancy != Occupancy::Free && seen[11].distance < 0.1, "{:?}", seen[11]);
}

#[test]
fn swapped_cameras_are_named_in_the_status_and_give_no_pose() {
    let flown = fly_grey(laps(0.1, stereo_rig()), true, |_| {});
    assert!(flown.status.camera_warnings[0].contains("swapped"), "{:?}", flown.status);
    assert!(flown.estimates.iter().all(|estimate| estimate.state != TrackingState::Tracking));
}

#[test]
fn images_that_do_not_fit_the_camera_are_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let projection = |shift: f32| format!("250 0 160 {shift} 0 250 120 0 0 0 1 0");
    std::fs::write(&file, format!("P0: {}\nP1: {}\n", projection(0.0), projection(-30.0))).unwrap();
    let (mut camera, time) = (StereoCamera::from_file(&file).unwrap(), Time::default());
    let [whole, half] = [1, 2].map(|by| Image::new(320 / by, 240 / by));
    assert!(camera.frame(time, &half, &half).unwrap_err().to_string().contains("another resolution"));
    assert!(camera.frame(time, &whole, &Image::default()).unwrap_err().to_string().contains("empty"));
    assert!((camera.frame(time, &whole, &whole).unwrap().baseline - 0.12).abs() < 1e-6);
    assert!(camera.frame(time, &whole, &half).unwrap_err().to_string().contains("the right image is 160x120"));
}
