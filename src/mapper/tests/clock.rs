//! Stamps that are wrong, and clocks that jump.

use super::*;

/// Maps sixty frames, each with the seconds that `shift` gives added to its stamps.
fn restamped(shift: impl Fn(usize) -> f64) -> (Vec<TrackingState>, Vec<(Time, Pose)>) {
    let (folder, simulation, mut frame) = (tempfile::tempdir().unwrap(), laps(1.0, rig()), Frame::default());
    let mut mapper = Mapper::open(folder.path(), Mode::Create, &settings()).unwrap();
    let push = |index: usize| {
        simulation.render(Time::from_seconds(index as f64 / 15.0), &mut frame);
        (frame.time, frame.depth_time) = (frame.time.plus(shift(index)), frame.depth_time.plus(shift(index)));
        mapper.push_frame(&frame).unwrap().state
    };
    let states = (0..60).map(push).collect();
    assert_eq!(mapper.finish().unwrap().frames, 60);
    (states, path_of(folder.path()))
}

#[test]
fn one_frame_stamped_far_ahead_costs_only_itself() {
    for (wrong, ahead) in [(0, 1e6), (1, 1e6), (30, 2.0), (30, 9e9), (59, 1e6)] {
        let (states, path) = restamped(|index| if index == wrong { ahead } else { 0.0 });
        let tracked = states.iter().filter(|state| **state == TrackingState::Tracking).count();
        assert!(tracked == 58 && states[wrong] != TrackingState::Tracking, "{wrong}: {states:?}");
        assert!(path.len() == 59 && path.iter().all(|(time, _)| seconds(*time) < 4.0), "{wrong}: {}", path.len());
    }
}

#[test]
fn a_real_jump_of_the_clock_loses_no_frame_of_the_map() {
    let (states, path) = restamped(|index| if index >= 30 { 1e6 } else { 0.0 });
    assert!(states[31..].iter().all(|state| *state == TrackingState::Tracking), "{states:?}");
    let true_times = path.iter().map(|(time, pose)| (time.plus(if seconds(*time) > 1e5 { -1e6 } else { 0.0 }), *pose));
    assert!(path.len() == 60 && laps(1.0, rig()).ate(&true_times.collect::<Vec<_>>()) < 0.005, "{}", path.len());
}
