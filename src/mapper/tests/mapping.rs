//! Mapping by vision alone, and what becomes of the map.

use super::*;
use crate::estimate::CameraPose;
use crate::mapper::{Input, Target, refine};
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Camera, EncodedColour, Image, pose};
use voxroam_core::model::{KeyframeId, Record};
use voxroam_volume::Occupancy;

#[test]
fn a_room_is_tracked_to_millimetres_and_planners_see_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut probes = None;
    let flown = fly_into(&folder.path().join("map"), laps(1.2, rig()), &settings(), Some, |mapper, frame| {
        if seconds(frame.time) > 14.0 {
            // Ahead of the first camera and far above it: the floor in view has levelled the map.
            probes = Some(
                [[0.8, 0.0, -0.15], [0.0, 0.0, 9.0]].map(|point| mapper.surroundings().probe(point).unwrap().occupancy),
            );
        }
        true
    });
    assert!(flown.ate() < 0.003 && flown.share_exported() == 1.0, "{} {}", flown.ate(), flown.share_exported());
    assert_eq!(flown.states(0.0..99.0), [TrackingState::Starting, TrackingState::Tracking]);
    assert!(flown.status.loops_accepted > 0 && flown.status.loops_rejected == 0, "{:?}", flown.status);
    let mesh = vertices(&flown.map, &flown.truth.alignment(&flown.path).unwrap());
    let errors: Vec<f64> = mesh.into_iter().map(|vertex| flown.truth.distance_to_surface(vertex)).collect();
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    assert!(errors.len() > 5000 && mean < 0.015, "{mean} over {} vertices", errors.len());
    assert_eq!(probes, Some([Occupancy::Free, Occupancy::Unknown]));
}

/// On the far side of the lap, depth reads up to 30% too long, so the camera comes back 25 cm off.
#[test]
fn closing_a_drifted_loop_leaves_one_wall_not_two() {
    let (folder, truth) = (tempfile::tempdir().unwrap(), laps(1.25, rig()));
    let (map, settings) = (folder.path().join("map"), Settings { voxel: 0.04, ..settings() });
    let frame_at = |time: Time| {
        let mut frame = Frame::default();
        truth.render(time, &mut frame);
        let far_side = ((seconds(time) as f32 - 3.0) / 6.0).clamp(0.0, 1.0) * std::f32::consts::PI;
        edited(frame, |frame| frame.depth_unit *= 1.0 + 0.3 * far_side.sin().powi(2))
    };
    let mut mapper = Mapper::open(&map, Mode::Create, &settings).unwrap();
    let estimates =
        (0..225).map(|i| mapper.push_frame(&frame_at(Time::from_seconds(f64::from(i) / 15.0))).unwrap()).collect();
    let flown = Flown {
        truth: truth.clone(),
        estimates,
        status: mapper.finish().unwrap(),
        path: path_of(&map),
        map,
        _folder: None,
    };
    let poses = |pick: fn(&Estimate) -> Option<CameraPose>| {
        flown.estimates.iter().filter_map(|e| Some((e.time, pick(e)?.to_pose()?))).collect::<Vec<_>>()
    };
    let error = |from: &(Time, Pose), to: &(Time, Pose)| {
        pose::displacement(
            &from.1.inv_mul(&to.1),
            &flown.truth.true_pose(from.0).inv_mul(&flown.truth.true_pose(to.0)),
            2.0,
        )
    };
    let worst_step = |path: &[(Time, Pose)]| path.windows(2).map(|pair| error(&pair[0], &pair[1])).fold(0.0, f64::max);
    let (jump, step) = (worst_step(&poses(|e| e.map_pose)), worst_step(&poses(|e| Some(e.odometry?.pose))));
    assert!(jump > 0.15 && step < 0.06, "the map pose jumped {jump} m at the loop, and the smooth one {step} m");
    // The same wall, a lap apart.
    assert!(error(&flown.path[20], &flown.path[200]) < 0.04, "{}", error(&flown.path[20], &flown.path[200]));
    // Fused at the smooth poses, which never take the correction, the last quarter lap is there twice.
    let unclosed = folder.path().join("unclosed");
    let mut mapper = Mapper::open(&unclosed, Mode::Create, &settings).unwrap();
    for (time, pose) in poses(|e| Some(e.odometry?.pose)) {
        mapper.push_frame_at(&frame_at(time), CameraPose::of(&pose)).unwrap();
    }
    drop(mapper);
    let world_from_map = truth.true_pose(flown.path[0].0) * flown.path[0].1.inverse();
    let [once, twice] = [&flown.map, &unclosed].map(|map| {
        let seen_twice: Vec<_> =
            vertices(map, &world_from_map).into_iter().filter(|v| (0.3..1.1).contains(&v.y.atan2(v.x))).collect();
        seen_twice.iter().filter(|vertex| truth.distance_to_surface(**vertex) > 0.08).count() as f64
            / seen_twice.len() as f64
    });
    assert!(once < 0.002 && twice > 0.02, "stray shares: {once} with the loop, {twice} without");
}

#[test]
fn a_rolling_shutter_and_late_depth_are_corrected() {
    let flight = Flight { rock: 0.15, sway: 0.08, ..Flight::laps(0.8, 10.0) };
    let flown =
        fly(Simulation::new(World::room(2), flight, Rig { rate: 30.0, readout: 0.03, depth_lag: 0.015, ..rig() }, 2));
    // Uncorrected, it is 4 cm. Most of what is left comes from the first keyframes, before the readout time is known.
    assert!(flown.ate() < 0.0055, "{}", flown.ate());
}

#[test]
fn a_loss_starts_a_part_that_is_joined_at_a_known_place() {
    let flown = fly(laps(1.3, Rig { blackouts: vec![6.0..8.5], ..rig() }));
    assert_eq!(flown.states(5.0..99.0), [TrackingState::Tracking, TrackingState::Lost, TrackingState::Tracking]);
    let at = |time: f64| flown.estimates[(time * 15.0) as usize];
    assert!(at(9.5).map_pose.is_none() && at(15.0).map_pose.is_some(), "a pose in another part is no pose in the map");
    assert_eq!(at(9.5).odometry.unwrap().resets, at(5.0).odometry.unwrap().resets + 1);
    assert!(
        flown.status.parts == 1 && flown.share_exported() > 0.83 && flown.ate() < 0.01,
        "{} {:?}",
        flown.ate(),
        flown.status
    );
}

#[test]
fn a_resumed_map_joins_the_same_room_and_keeps_another_apart() {
    let first = fly(laps(0.7, rig_with_imu()));
    let again =
        fly_into(&first.map, laps(1.0, rig_with_imu()), &settings(), Some, |_, frame| seconds(frame.time) > 6.0);
    assert_eq!((again.status.parts, again.path.len()), (1, first.path.len() + again.estimates.len()));
    assert!(
        again.estimates[40].odometry.unwrap().gravity_aligned && again.status.imu_warnings.is_empty(),
        "{:?}",
        again.status
    );
    let mesh = mesh_bytes(&first.map);
    let elsewhere = fly_into(
        &first.map,
        Simulation::new(World::room(7), Flight::laps(0.3, 12.0), rig(), 7),
        &settings(),
        Some,
        |_, _| true,
    );
    assert_eq!((elsewhere.status.parts, elsewhere.path.len()), (2, again.path.len()));
    assert!(elsewhere.estimates.iter().all(|estimate| estimate.map_pose.is_none()));
    assert!(mesh.len().abs_diff(mesh_bytes(&first.map).len()) < mesh.len() / 100);
}

#[test]
fn localising_leaves_the_map_and_comes_back_in_its_frame() {
    let mapped = fly_with(laps(1.0, rig()), &settings(), Some);
    let (file, mut simulation) = (mapped.map.with_extension("txt"), laps(1.0, rig()));
    let mut mapper =
        Mapper::start(Target::Trajectory { map: &mapped.map, file: &file }, &settings(), Input::default()).unwrap();
    simulation.flight.sway = 0.1;
    while let Some(Measurement::Frame(frame)) = simulation.next() {
        if seconds(frame.time) >= 6.0 {
            mapper.push_frame(frame).unwrap();
        }
    }
    assert_eq!(mapper.finish().unwrap().frames_localised, 90);
    let world_from_map = mapped.truth.alignment(&mapped.path).unwrap();
    for (time, pose) in voxroam_sensors::recording::read_poses(&file).unwrap() {
        assert!(pose::displacement(&(world_from_map * pose), &simulation.true_pose(time), 1.0) < 0.015);
    }
}

#[test]
fn given_poses_are_kept_as_they_are() {
    let (folder, truth) = (tempfile::tempdir().unwrap(), laps(0.5, rig()));
    let (map, mut simulation) = (folder.path().join("map"), truth.clone());
    let mut mapper = Mapper::open(&map, Mode::Create, &settings()).unwrap();
    while let Some(Measurement::Frame(frame)) = simulation.next() {
        mapper.push_frame_at(frame, CameraPose::of(&truth.true_pose(frame.time))).unwrap();
    }
    drop(mapper);
    refine::refine(&map, &settings(), |_, _| true).unwrap();
    let path = path_of(&map);
    assert_eq!(path.len(), 90);
    assert!(path.iter().all(|(time, pose)| pose::displacement(pose, &truth.true_pose(*time), 1.0) < 1e-6));
}

#[test]
fn refining_helps_and_can_be_undone() {
    let flown = fly(laps(1.1, Rig { depth_noise: 0.004, colour_noise: 6.0, ..rig() }));
    let edges = || {
        let mut edges = std::collections::BTreeMap::new();
        MapReader::open(&flown.map).unwrap().records().for_each(|record| match record.unwrap() {
            Record::Edge(edge) => drop(edges.insert((edge.target, edge.source), edge)),
            Record::EdgeDropped { target, source, .. } => drop(edges.remove(&(target, source))),
            _ => {}
        });
        edges
    };
    let before = edges();
    assert!(refine::undo(&flown.map).unwrap_err().to_string().contains("none to undo"));
    assert!(
        refine::refine(&flown.map, &settings(), |done, _| done < 5).unwrap().is_none()
            && path_of(&flown.map) == flown.path
    );
    let outcome = refine::refine(&flown.map, &settings(), |_, _| true).unwrap().unwrap();
    let refined = path_of(&flown.map);
    assert!(
        outcome.added > 20 && refined != flown.path && flown.truth.ate(&refined) <= flown.ate(),
        "{} {}",
        flown.truth.ate(&refined),
        flown.ate()
    );
    refine::undo(&flown.map).unwrap();
    assert!(path_of(&flown.map) == flown.path && edges() == before);
}

#[test]
fn bad_frames_are_refused_by_name_and_noise_is_never_tracked() {
    let (folder, mut random, mut good) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), Frame::default());
    let mut mapper = Mapper::open(folder.path().join("map"), Mode::Create, &settings()).unwrap();
    laps(1.0, rig()).render(Time::default(), &mut good);
    mapper.push_frame(&good).unwrap();
    let later = || edited(good.clone(), |frame| frame.time = Time::from_nanos(1));
    for (frame, cause) in [
        (good.clone(), "not later"),
        (edited(later(), |frame| frame.depth = Image::new(8, 8)), "is 8x8"),
        (edited(later(), |frame| frame.colour = Image::new(64, 48)), "64x48 colour"),
        (edited(later(), |frame| frame.camera = Camera { fx: f32::NAN, ..good.camera }), "intrinsics"),
        (edited(later(), |frame| frame.depth_unit = 1000.0), "depth unit"),
        (edited(later(), |frame| frame.depth_time = Time::from_seconds(5.0)), "taken together"),
    ] {
        assert!(mapper.push_frame(&frame).unwrap_err().to_string().contains(cause), "{cause}");
    }
    for i in 1..40 {
        let (width, height, deepest) = (random.usize(32..200), random.usize(50..128), random.u16(1..));
        let mut frame = Frame::new(
            Time::from_nanos(i * 50_000_000),
            good.camera,
            Image::from_fn(width, height, |_, _| random.u16(..deepest)),
            0.001,
        );
        frame.colour = Image::from_fn(width, height, |_, _| [random.u8(..); 3]);
        assert_eq!(mapper.push_frame(&frame).unwrap().state, TrackingState::Starting);
    }
    assert_eq!(mapper.finish().unwrap().keyframes, 0);
}

#[test]
fn a_pose_is_shown_before_its_keyframe_is_made() {
    let (folder, mut simulation) = (tempfile::tempdir().unwrap(), laps(0.3, rig()));
    let mut mapper = Mapper::open(folder.path().join("map"), Mode::Create, &settings()).unwrap();
    let (mut made_before, mut made_after) = (0, 0);
    while let Some(Measurement::Frame(frame)) = simulation.next() {
        let (at_first, mut shown) = (mapper.tracker.reference_time(), None);
        let watch = |mapper: &Mapper, estimate: &Estimate| shown = Some((*estimate, mapper.tracker.reference_time()));
        let estimate = mapper.push_frame_with(frame, watch).unwrap();
        let (early, at_pose) = shown.unwrap();
        assert_eq!((early.time, early.map_pose), (estimate.time, estimate.map_pose));
        made_before += usize::from(at_pose != at_first);
        made_after += usize::from(mapper.tracker.reference_time() != at_pose);
    }
    // Only the very first pose needs its keyframe.
    assert!(made_before == 1 && made_after > 5, "{made_before} {made_after}");
}

#[test]
fn at_given_poses_only_a_keyframes_colour_is_decoded() {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static DECODED: AtomicU64 = AtomicU64::new(0);
    let decode = |bytes: &[u8], image: &mut Image<[u8; 3]>| {
        image.reshape(rig().width, rig().height);
        image.pixels_mut().as_flattened_mut().copy_from_slice(bytes);
        DECODED.fetch_add(1, Relaxed);
        Ok(())
    };
    let [plain, deferred] = [false, true].map(|defers| {
        let (folder, mut simulation) = (tempfile::tempdir().unwrap(), laps(0.3, rig()));
        let (map, truth) = (folder.path().join("map"), simulation.clone());
        let mut mapper = Mapper::open(&map, Mode::Create, &settings()).unwrap();
        while let Some(Measurement::Frame(frame)) = simulation.next() {
            let mut frame = frame.clone();
            if defers {
                let bytes = std::mem::take(&mut frame.colour).pixels().as_flattened().to_vec();
                frame.encoded_colour = Some(EncodedColour { bytes, grey: Image::default(), decode });
            }
            mapper.push_frame_at(&frame, CameraPose::of(&truth.true_pose(frame.time))).unwrap();
        }
        let count = mapper.finish().unwrap().keyframes as u32;
        let archive = voxroam_store::MapReader::open(&map).unwrap().archive();
        let views = (0..count).map(|id| archive.load(KeyframeId(id)).unwrap().view.clone());
        views.map(|view| (view.luma, view.chroma)).collect::<Vec<_>>()
    });
    assert!(plain == deferred && plain.len() > 5 && !plain[0].1.is_empty());
    assert_eq!(DECODED.load(Relaxed), plain.len() as u64);
}
