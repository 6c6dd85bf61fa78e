//! The map grows with the space covered, not with the hours, and stops cleanly at its bounds.

use super::*;
use std::sync::mpsc::sync_channel;
use std::time::Duration;
use voxroam_core::model::Record;

fn log_bytes(map: &Path) -> u64 {
    MapReader::open(map).unwrap().archive().log_bytes()
}

#[test]
fn ten_laps_grow_the_map_by_under_half() {
    let [one, ten] = [1.0, 10.0].map(|count| fly(laps(count, Rig { rate: 10.0, ..rig_with_imu() })));
    let sizes = [&one, &ten].map(|flown| (flown.status.keyframes, log_bytes(&flown.map)));
    println!("keyframes and log bytes after one lap and ten: {sizes:?}");
    assert!(2 * sizes[1].0 < 3 * sizes[0].0 && 2 * sizes[1].1 < 3 * sizes[0].1, "{sizes:?}");
    assert!(ten.ate() < 0.005 && ten.share_exported() == 1.0, "{}", ten.ate());
}

#[test]
fn an_hour_of_standing_still_adds_only_poses() {
    let mut flight = Flight { sway: 0.002, rock: 0.004, ..Flight::laps(0.8, 12.0) };
    let [_, x, y, z, yaw, pitch] = *flight.waypoints.last().unwrap();
    flight.waypoints.push([3610.0, x, y, z, yaw, pitch]);
    let rig = Rig { width: 96, height: 72, rate: 4.0, imu: Some(Imu { rate: 50.0, ..Imu::default() }), ..rig() };
    let (folder, mut held) = (tempfile::tempdir().unwrap(), Vec::new());
    let map = folder.path().join("map");
    let flown = fly_into(&map, Simulation::new(World::room(1), flight, rig, 1), &settings(), Some, |mapper, frame| {
        if frame.time.nanos() % 10_000_000_000 == 0 && seconds(frame.time) >= 20.0 {
            held.push((mapper.status().keyframes, mapper.status().grown_bytes));
        }
        true
    });
    assert!(
        flown.status.calibration.is_some() && flown.status.imu_warnings.is_empty() && flown.ate() < 0.01,
        "{} {:?}",
        flown.ate(),
        flown.status
    );
    let most = |part: &[(u64, usize)]| part.iter().map(|(_, bytes)| *bytes).max().unwrap();
    assert!(held.iter().all(|(keyframes, _)| *keyframes == held[0].0));
    assert!(most(&held[300..]) <= most(&held[..60]) * 21 / 20, "{} {}", most(&held[300..]), most(&held[..60]));
    let records = MapReader::open(&map).unwrap();
    let is_early = |record: &Record| !matches!(record, Record::Frames(frames) if frames.iter().any(|frame| seconds(frame.time) > 20.0));
    let mut late = records.records().map(Result::unwrap).skip_while(is_early);
    assert!(late.all(|record| matches!(record, Record::Frames(_) | Record::Placements(_) | Record::Calibration(_))));
}

#[test]
fn tracking_goes_on_when_the_disk_quota_is_spent() {
    let flown = fly_with(laps(1.0, rig_with_imu()), &Settings { disk_quota: Some(300 << 10), ..settings() }, Some);
    assert!(flown.status.map_full && log_bytes(&flown.map) <= 300 << 10);
    assert_eq!(flown.states(0.1..99.0), [TrackingState::Tracking]);
    let live: Vec<_> =
        flown.estimates.iter().skip(90).filter_map(|e| Some((e.time, e.odometry?.pose.to_pose()?))).collect();
    assert!(
        flown.truth.ate(&live) < 0.02 && flown.ate() < 0.005 && (0.05..0.7).contains(&flown.share_exported()),
        "{}",
        flown.truth.ate(&live)
    );
}

#[test]
fn at_the_quota_the_camera_finds_its_place_at_the_start_and_after_a_blackout() {
    let first = fly(laps(1.05, rig()));
    let (bytes, world_from_map) = (log_bytes(&first.map), first.truth.alignment(&first.path).unwrap());
    let (full, rig) = (Settings { disk_quota: Some(bytes), ..settings() }, Rig { blackouts: vec![6.0..8.0], ..rig() });
    let again = fly_into(&first.map, laps(1.0, rig), &full, Some, |_, frame| seconds(frame.time) > 2.0);
    assert!(
        again.status.map_full && again.status.keyframes == first.status.keyframes && log_bytes(&first.map) == bytes
    );
    for estimate in
        again.estimates.iter().filter(|e| [5.0..6.0, 11.0..12.0].iter().any(|t| t.contains(&seconds(e.time))))
    {
        let found = world_from_map * estimate.map_pose.and_then(|pose| pose.to_pose()).expect("a pose in the map");
        assert!((found.translation.vector - again.truth.true_pose(estimate.time).translation.vector).norm() < 0.02);
        assert_eq!(estimate.map_frame, first.status.map_frame);
    }
}

#[test]
fn too_small_a_budget_is_refused_with_the_minimum_before_the_map_is_touched() {
    let flown = fly(laps(0.1, rig()));
    let error = Mapper::open(&flown.map, Mode::Overwrite, &Settings { memory: 30 << 20, ..settings() })
        .err()
        .unwrap()
        .to_string();
    let minimum: u64 = error.rsplit(' ').next().unwrap().trim_end_matches('M').parse().unwrap();
    assert_eq!(path_of(&flown.map), flown.path);
    assert!(
        Mapper::open(&flown.map, Mode::Resume, &Settings { memory: minimum << 20, ..settings() }).is_ok(),
        "{error}"
    );
}

#[test]
fn live_tracking_goes_on_while_the_back_end_is_stalled_and_the_map_catches_up() {
    const PATIENCE: Duration = Duration::from_secs(60);
    let (folder, settings) = (tempfile::tempdir().unwrap(), Settings { live: true, ..settings() });
    let (mut stall, mut was_released) = (None, false);
    let flown = fly_into(&folder.path().join("map"), laps(1.1, rig_with_imu()), &settings, Some, |mapper, frame| {
        let time = seconds(frame.time);
        if (6.0..8.0).contains(&time) && stall.is_none() {
            let (shared, (signal, signalled)) = (mapper.worker.shared_status(), sync_channel(0));
            // The first signal is taken once the lock is held. The second comes only if tracking has not waited.
            let holder = std::thread::spawn(move || {
                let _held = shared.lock().unwrap();
                signalled.recv().is_ok() && signalled.recv_timeout(PATIENCE).is_ok()
            });
            signal.send(()).unwrap();
            stall = Some((signal, holder));
        } else if let Some((signal, holder)) = stall.take_if(|_| time >= 8.0) {
            was_released = signal.send(()).is_ok() && holder.join().unwrap();
        }
        true
    });
    assert!(was_released, "tracking waited for the back end");
    assert_eq!(flown.states(6.0..8.0), [TrackingState::Tracking]);
    assert!(flown.ate() < 0.01 && flown.share_exported() > 0.95, "{} {}", flown.ate(), flown.share_exported());
}
