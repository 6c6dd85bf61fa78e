//! `bench --live`, which runs the whole service on raw buffers.

use crate::support::*;

#[test]
fn the_live_benchmark_takes_raw_buffers_to_poses_obstacles_and_a_true_map() {
    let (_turn, folder) = (turn(), tempfile::tempdir().unwrap());
    // It fails by itself unless the trajectory is right and both kinds of message have arrived.
    let said = succeeds(voxroam(folder.path()).args("bench --live --seconds 3 --backend cpu --buffers .".split(' ')));
    let time = |stage: &str| -> f64 {
        let row = said.lines().find(|line| line.starts_with(&format!("| {stage} "))).expect(stage);
        row.split('|').nth(2).unwrap().trim().parse().unwrap()
    };
    // A thread that is renamed must not lose its stage.
    let stages =
        ["conversion", "registration", "tracking", "IMU samples to poses", "the near field", "places and the graph"];
    for stage in stages.into_iter().chain(["the log", "fusion", "obstacle scans", "MAVLink"]) {
        assert!(time(stage) > 0.0 && time(stage) < time("the whole process"), "{stage}: {said}");
    }
    assert_eq!(folder.path().join("D455.buffers").metadata().unwrap().len(), 90 * 4 * 848 * 480);
}
