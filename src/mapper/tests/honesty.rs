//! What a controller was told, against the truth: no wrong pose as `tracking`, and none beyond its covariance.

use super::*;
use crate::Odometry;
use nalgebra::{Matrix3, Vector3};
use voxroam_core::geometry::pose;
use voxroam_simulator::{Block, faults};

/// Each pose is judged by the motion since a second before it.
#[derive(Debug, Default)]
pub(super) struct Honesty {
    /// The share of the frames in the state `tracking`.
    pub good: f64,
    /// Poses off by over 10 cm or 5°: after a whole second of `tracking`, and by over four standard deviations.
    pub lies: usize,
    pub uncovered: usize,
    pub resets: u32,
    /// Metres, over a whole second of `tracking`.
    pub worst_good: f64,
    /// For each pose: its time, and the error and covariance of the position in the earlier camera's frame.
    errors: Vec<(f64, Vector3<f64>, Matrix3<f64>)>,
}

impl Honesty {
    pub(super) fn of(estimates: &[Estimate], truth: impl Fn(Time) -> Pose) -> Self {
        let posed: Vec<_> = estimates.iter().filter_map(|estimate| estimate.odometry).collect();
        let is_good = |odometry: &Odometry| odometry.state == TrackingState::Tracking;
        let mut honesty = Self {
            good: posed.iter().filter(|odometry| is_good(odometry)).count() as f64 / estimates.len() as f64,
            resets: posed.last().unwrap().resets - posed[0].resets,
            ..Self::default()
        };
        for (index, now) in posed.iter().enumerate() {
            let first = posed.partition_point(|then| now.time.since(then.time) > 1.0 || then.resets < now.resets);
            let [from, to] = [&posed[first], now].map(|odometry| odometry.pose.to_pose().unwrap());
            let (ours, real) = (from.inv_mul(&to), truth(posed[first].time).inv_mul(&truth(now.time)));
            let (error, angle) =
                (ours.translation.vector - real.translation.vector, ours.rotation.angle_to(&real.rotation));
            let both = |at: usize| {
                Matrix3::from_fn(|i, j| {
                    now.pose_covariance[at + i][at + j] + posed[first].pose_covariance[at + i][at + j]
                })
            };
            let (moved, turned) =
                (error.norm() > 0.1f64.max(0.1 * real.translation.vector.norm()), angle > 5f64.to_radians());
            if posed[first..=index].iter().all(is_good) {
                honesty.lies += usize::from(moved || turned);
                honesty.worst_good = honesty.worst_good.max(error.norm());
            }
            let is_beyond = |error: f64, at: usize| error > 4.0 * both(at).trace().sqrt();
            honesty.uncovered += usize::from((moved && is_beyond(error.norm(), 0)) || (turned && is_beyond(angle, 3)));
            let back = pose::matrix(&from.rotation).transpose();
            honesty.errors.push((seconds(now.time), error, back * both(0) * back.transpose()));
        }
        honesty
    }

    fn summary(&self) -> String {
        let Self { good, lies, uncovered, resets, worst_good, .. } = self;
        format!(
            "good {good:.2}, {lies} lies, {uncovered} uncovered, {resets} resets, worst good {:.1} cm",
            100.0 * worst_good
        )
    }
}

impl Flown {
    /// Asserts that nothing wrong was passed as good, that the IMU was not blamed, and that no part of the scene was
    /// taken for the robot.
    #[track_caller]
    pub(super) fn honesty(&self, name: &str) -> Honesty {
        let honesty = Honesty::of(&self.estimates, |time| self.truth.true_pose(time));
        println!("{name}: {}, ATE {:.1} cm", honesty.summary(), 100.0 * self.ate());
        assert!(honesty.lies == 0 && honesty.uncovered == 0, "{name}: {}", honesty.summary());
        assert_eq!(self.status.imu_warnings, [""; 0], "{name}");
        assert_eq!(MapReader::open(&self.map).unwrap().state().body_mask.is_some(), name == "own deck", "{name}");
        honesty
    }
}

pub(super) fn fly_edited(simulation: Simulation, edit: impl FnMut(&mut Frame)) -> Flown {
    fly_spoilt(simulation, Some, edit)
}

fn fly_spoilt(
    simulation: Simulation,
    spoil: impl FnMut(ImuSample) -> Option<ImuSample>,
    mut edit: impl FnMut(&mut Frame),
) -> Flown {
    let folder = tempfile::tempdir().unwrap();
    let flown = fly_editing(&folder.path().join("map"), simulation, &settings(), spoil, |_, frame| {
        edit(frame);
        true
    });
    Flown { _folder: Some(folder), ..flown }
}

/// A camera that sways and rocks about one spot in the room, enough to calibrate its IMU.
fn swaying(seconds: f64) -> Simulation {
    Simulation::new(World::room(1), Flight { sway: 0.05, rock: 0.06, ..Flight::hover(seconds) }, rig_with_imu(), 1)
}

/// A point this far ahead of [`swaying`]'s spot, and this far to its left.
fn before_the_camera(ahead: f64, left: f64, height: f64) -> [f64; 3] {
    let (sine, cosine) = 0.7f64.sin_cos();
    [0.3 + ahead * cosine - left * sine, 0.2 + ahead * sine + left * cosine, height]
}

/// Draws each frame again, with one more block that is placed anew each time.
fn with_block(simulation: &Simulation, block: impl Fn(f64) -> Option<Block>) -> impl FnMut(&mut Frame) {
    let still = simulation.clone();
    move |frame| {
        let mut now = still.clone();
        now.world.blocks.extend(block(seconds(frame.time)));
        now.render(frame.time, frame);
    }
}

#[test]
fn walkers_who_fill_most_of_the_view_neither_drag_the_camera_nor_stay_in_the_mesh() {
    let simulation = laps(1.5, rig_with_imu());
    let walkers = move |seconds: f64| {
        (0..7).filter(move |_| seconds > 6.0).map(move |walker| {
            let (y, x) = (f64::from(walker) * 0.9 + 0.95 * seconds).sin_cos();
            Block::new([1.5 * x, 1.25 * y, 0.875], [0.3, 0.45, 1.75], 20 + walker).turned(f64::from(walker))
        })
    };
    let (still, mut most_hidden) = (simulation.clone(), 0);
    let flown = fly_edited(simulation, |frame| {
        let (mut now, without) = (still.clone(), frame.depth.clone());
        now.world.blocks.extend(walkers(seconds(frame.time)));
        now.render(frame.time, frame);
        most_hidden = most_hidden
            .max(frame.depth.pixels().iter().zip(without.pixels()).filter(|(a, b)| a.abs_diff(**b) > 1000).count());
    });
    let honesty = flown.honesty("crowd");
    assert!(most_hidden > 160 * 120 * 6 / 10, "{most_hidden}");
    assert!(honesty.good > 0.8 && honesty.resets == 1 && flown.ate() < 0.03, "{}", flown.ate());
    let mesh = vertices(&flown.map, &flown.truth.alignment(&flown.path).unwrap());
    let strays = mesh.iter().filter(|vertex| flown.truth.distance_to_surface(**vertex) > 0.15).count();
    assert!(strays * 500 < mesh.len(), "{strays} of {}", mesh.len());
}

/// The whole room is the cabin: the images show nothing of the ride.
#[test]
fn a_lift_is_ridden_by_the_imu_and_reported_as_degraded() {
    let progress = |seconds: f64| ((seconds - 8.0) / 5.0).clamp(0.0, 1.0);
    let height = |u: f64| 3.0 * u.powi(3) * (10.0 - 15.0 * u + 6.0 * u * u);
    let (simulation, imu) = (swaying(16.0), Imu::default());
    let truth = simulation.clone();
    let ride = |mut sample: ImuSample| {
        let time = sample.time.plus(-imu.timeshift);
        let (u, world_from_imu) = (progress(seconds(time)), truth.true_pose(time) * imu.imu_from_camera.inverse());
        let push = Vector3::z() * (3.0 / 25.0 * 60.0 * u * (1.0 - u) * (1.0 - 2.0 * u));
        sample.accel = (Vector3::from(sample.accel) + world_from_imu.rotation.inverse() * push).into();
        Some(sample)
    };
    let flown = fly_spoilt(simulation, ride, |_| {});
    let true_pose = |time: Time| Pose::translation(0.0, 0.0, height(progress(seconds(time)))) * truth.true_pose(time);
    let honesty = Honesty::of(&flown.estimates, true_pose);
    assert!(honesty.lies == 0 && honesty.uncovered == 0 && honesty.resets == 1, "{}", honesty.summary());
    assert_eq!(
        (flown.states(9.0..12.5), flown.states(14.0..16.0)),
        (vec![TrackingState::Degraded], vec![TrackingState::Tracking])
    );
    let [first, last] = [flown.path[0], *flown.path.last().unwrap()]
        .map(|(time, pose)| pose.translation.z - true_pose(time).translation.z);
    assert!(
        (last - first).abs() < 0.2 && flown.status.parts == 1 && flown.status.imu_warnings.is_empty(),
        "{} {:?}",
        last - first,
        flown.status
    );
}

/// It looks like a lift that never stops gaining speed.
#[test]
fn a_jump_in_the_accelerometers_bias_is_not_followed_for_long() {
    let flown = fly_spoilt(
        swaying(22.0),
        |mut sample| {
            sample.accel[0] += if seconds(sample.time) > 8.0 { 0.5 } else { 0.0 };
            Some(sample)
        },
        |_| {},
    );
    let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
    assert!(honesty.lies == 0 && honesty.uncovered == 0 && flown.ate() < 0.02, "{} {}", honesty.summary(), flown.ate());
    assert!(flown.status.imu_warnings[0].contains("no moving scene explains"), "{:?}", flown.status.imu_warnings);
    assert_eq!(flown.states(15.0..22.0), [TrackingState::Tracking]);
}

#[test]
fn a_projectors_dots_are_named_and_left_for_the_geometry() {
    for rig in [rig_with_imu(), rig()] {
        let flown = fly_edited(conditions::cluttered(1.0, Rig { rate: 30.0, ..rig }), faults::projector_dots);
        assert!(flown.honesty("dots").good > 0.7 && flown.ate() < 0.02, "{}", flown.ate());
        assert!(flown.status.camera_warnings[0].contains("projector"), "{:?}", flown.status);
    }
}

#[test]
fn the_robots_own_deck_is_learnt_kept_with_the_map_and_left_out_of_it() {
    let flown = fly_edited(laps(1.0, rig_with_imu()), faults::own_deck);
    // This camera turns at once, and is dragged for the half second that learning takes.
    assert!(flown.honesty("own deck").good > 0.9 && flown.ate() < 0.03, "{}", flown.ate());
    let body = MapReader::open(&flown.map).unwrap().state().body_mask.unwrap();
    assert!((0..40).all(|x| (23..30).all(|y| body.has(x, y)) && (0..20).all(|y| !body.has(x, y))), "{body:?}");
    let mesh = vertices(&flown.map, &flown.truth.alignment(&flown.path).unwrap());
    assert_eq!(mesh.iter().filter(|vertex| flown.truth.distance_to_surface(**vertex) > 0.3).count(), 0);
}

#[test]
fn a_near_bare_floor_under_a_turning_robot_is_not_its_body() {
    let mut simulation = driving(10.0, rig());
    simulation.world.blocks.push(Block { contrast: 0.0, ..Block::new([0.0, 0.0, 0.0], [5.0, 4.0, 0.02], 1) });
    assert_eq!(MapReader::open(&fly(simulation).map).unwrap().state().body_mask, None);
}

#[test]
fn a_wrong_focal_length_is_named_with_the_value_that_fits_and_corrected() {
    for factor in [1.15, 0.88] {
        let flown = fly_edited(laps(1.0, Rig { width: 240, height: 180, rate: 30.0, ..rig_with_imu() }), |frame| {
            (frame.camera.fx, frame.camera.fy) = (frame.camera.fx * factor, frame.camera.fy * factor);
        });
        assert!(
            flown.honesty("wrong lens").good > 0.8 && flown.ate() < 0.03 && flown.status.calibration.is_some(),
            "{}",
            flown.ate()
        );
        let named = flown.status.camera_warnings[0]
            .split("but ")
            .nth(1)
            .and_then(|rest| rest.split(' ').next()?.parse::<f32>().ok());
        assert!((named.unwrap() - 180.0).abs() <= 3.0, "{:?}", flown.status.camera_warnings);
    }
}

#[test]
fn a_stuck_camera_is_a_blackout() {
    for (rig, state) in [(rig_with_imu(), TrackingState::InertialOnly), (rig(), TrackingState::Lost)] {
        let mut last = Frame::default();
        let flown = fly_edited(laps(1.0, rig), |frame| match (6.0..8.0).contains(&seconds(frame.time)) {
            true => (frame.depth, frame.colour) = (last.depth.clone(), last.colour.clone()),
            false => last = frame.clone(),
        });
        flown.honesty("stuck");
        assert_eq!(flown.states(6.1..8.0), [state]);
    }
}

#[test]
fn one_repeated_frame_costs_no_reset() {
    let mut last = Frame::default();
    let mut is_done = false;
    let flown = fly_edited(laps(0.5, rig()), |frame| match seconds(frame.time) > 3.0 && !is_done {
        true => (frame.depth, frame.colour, is_done) = (last.depth.clone(), last.colour.clone(), true),
        false => last = frame.clone(),
    });
    assert_eq!(flown.honesty("repeat").resets, 0);
    assert!(flown.states(3.0..3.2).contains(&TrackingState::Degraded));
}

#[test]
fn a_wild_stamp_on_one_sample_does_not_disturb_the_pose() {
    let mut is_done = false;
    let spoil = |mut sample: ImuSample| {
        if seconds(sample.time) > 7.0 && !std::mem::replace(&mut is_done, true) {
            sample.time = sample.time.plus(7.0);
        }
        Some(sample)
    };
    let flown = fly_spoilt(laps(1.0, rig_with_imu()), spoil, |_| {});
    let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
    assert!(honesty.lies == 0 && honesty.uncovered == 0 && honesty.resets == 1, "{}", honesty.summary());
}

#[test]
fn an_imu_whose_clock_leaps_is_fitted_anew() {
    for leap in [-5.0, 100.0] {
        let spoil = |mut sample: ImuSample| {
            sample.time = sample.time.plus(if seconds(sample.time) > 7.0 { leap } else { 0.0 });
            Some(sample)
        };
        let flown = fly_spoilt(swaying(18.0), spoil, |_| {});
        let honesty = Honesty::of(&flown.estimates, |time| flown.truth.true_pose(time));
        assert!(honesty.lies == 0 && honesty.uncovered == 0, "{}", honesty.summary());
        let found = flown.status.calibration.unwrap().timeshift_cam_imu - Imu::default().timeshift;
        assert!((found - leap).abs() < 0.01, "{found} {:?}", flown.status.imu_warnings);
    }
}

/// Bends of changing radius on a flat floor, with the camera 40 cm above it.
fn driving(seconds: f64, rig: Rig) -> Simulation {
    let waypoint = |step: u32| {
        let t = f64::from(step) * 0.5;
        let (along, across) = (0.45 * t, 0.9 * t);
        [t, 1.1 * along.sin(), 0.5 * across.sin(), 0.4, 0.9 * (0.8 * t).sin() + 0.3 * t, -0.35]
    };
    let flight = Flight {
        sway: 0.0,
        rock: 0.0,
        ..Flight::through(&(0..=(2.0 * seconds) as u32).map(waypoint).collect::<Vec<_>>())
    };
    Simulation::new(World::room(1), flight, rig, 1)
}

#[test]
fn an_imu_is_calibrated_on_a_flat_floor_as_far_as_it_can_be() {
    let flown = fly(driving(16.0, rig_with_imu()));
    let (found, imu) = (flown.status.calibration.expect("a calibration"), Imu::default());
    let error = nalgebra::Matrix4::from(found.imu_from_camera).transpose() - imu.imu_from_camera.to_matrix();
    assert!(
        error.fixed_view::<3, 3>(0, 0).norm() / 2f64.sqrt() < 0.03 && flown.honesty("flat floor").good > 0.9,
        "{error}"
    );
    // Nothing shows how high the IMU sits.
    assert!(found.translation_sigma > 0.05, "{found:?}");
    assert!((flown.truth.alignment(&flown.path).unwrap() * Vector3::z()).angle(&Vector3::z()) < 0.02);
}

#[test]
fn a_clock_offset_of_any_size_is_found() {
    for offset in [-1.7, -98_765.432, 1.8e9] {
        let flown = fly_with(laps(0.8, rig_with_imu()), &settings(), |sample| {
            Some(ImuSample { time: sample.time.plus(offset), ..sample })
        });
        let found = flown.status.calibration.expect("a calibration").timeshift_cam_imu;
        assert!(
            (found - offset - Imu::default().timeshift).abs() < 0.002 && flown.honesty("own clock").good > 0.9,
            "{found}"
        );
    }
}

#[test]
fn calibration_survives_a_stretch_in_which_vision_follows_a_turning_scene() {
    let simulation = laps(1.0, rig_with_imu());
    let turning = simulation.clone();
    let flown = fly_edited(simulation, |frame| {
        let extra = 0.5 * (seconds(frame.time).min(2.0) * std::f64::consts::PI).sin().powi(2);
        let mut now = turning.clone();
        now.flight.waypoints.iter_mut().for_each(|waypoint| waypoint[4] += extra);
        now.render(frame.time, frame);
    });
    inertial::assert_calibrated(&flown);
    assert_eq!(flown.status.imu_warnings, [""; 0]);
}

#[test]
fn the_heading_is_carried_through_a_loss_and_the_position_resumes_within_its_covariance() {
    let flown = fly(laps(1.5, Rig { blackouts: vec![8.0..14.0], ..rig_with_imu() }));
    let posed = |range: std::ops::Range<f64>| {
        flown.estimates.iter().filter(move |e| range.contains(&seconds(e.time))).filter_map(|e| e.odometry)
    };
    let (before, after) = (posed(0.0..8.0).next_back().unwrap(), posed(14.0..99.0).next().unwrap());
    let ours = before.pose.to_pose().unwrap().inv_mul(&after.pose.to_pose().unwrap());
    let real = flown.truth.true_pose(before.time).inv_mul(&flown.truth.true_pose(after.time));
    let sigma = (0..3).map(|i| after.pose_covariance[i][i]).sum::<f64>().sqrt();
    let error = (ours.translation.vector - real.translation.vector).norm();
    assert!(real.rotation.angle() > 2.0 && ours.rotation.angle_to(&real.rotation) < 0.5f64.to_radians());
    assert!(error < 3.0 * sigma && sigma < 1.0 && after.resets == before.resets + 1, "{error} {sigma}");
    assert_eq!(flown.states(12.1..13.9), [TrackingState::Lost]);
}

/// The normalised error squared of the position, averaged over runs and axes, is 1 for a covariance that is right.
#[test]
fn the_covariance_matches_the_scatter_in_a_room_along_a_bare_corridor_and_before_one_wall() {
    const RUNS: u64 = 10;
    let place = |name: &str, seed: u64| {
        let (mut world, at) = (World::room(seed as u32), |t: f64, x: f64, yaw: f64| [t, x, 0.0, 1.2, yaw, -0.15]);
        if name == "room" {
            return (world, Flight::laps(0.75, 12.0));
        }
        // A textured start, in which the IMU is calibrated.
        let yaw = if name == "corridor" { 0.0 } else { 1.57 };
        let width = if name == "corridor" { 2.0 } else { 2.6 };
        world.blocks = vec![
            Block {
                contrast: 0.0,
                ..Block::new(
                    [0.0, 0.0, if name == "corridor" { 1.2 } else { 0.0 }],
                    [80.0, width, if name == "corridor" { 2.4 } else { 20.0 }],
                    1,
                )
            },
            Block::new([0.2, width / 2.0, 1.2], [3.6, 0.1, 2.4], seed as u32),
            Block::new([1.0 - yaw / 2.0, 0.75, 0.7], [0.3, 0.3, 1.4], 2).turned(0.4),
        ];
        (world, Flight::through(&[at(0.0, -0.6, yaw), at(4.0, -0.3, yaw), at(6.0, 2.2, yaw), at(9.0, 6.0, yaw)]))
    };
    for name in ["room", "corridor", "wall"] {
        let mut samples = Vec::new();
        for seed in 1..=RUNS {
            let (world, flight) = place(name, seed);
            let flown = fly(Simulation::new(world, flight, Rig { width: 128, height: 96, ..rig_with_imu() }, seed));
            let honesty = flown.honesty(name);
            assert_eq!(flown.states(7.5..9.0) == [TrackingState::Degraded], name != "room", "{name} {seed}");
            let late = honesty.errors.iter().filter(|(time, ..)| *time > 7.5);
            samples.extend(
                late.map(|(_, error, covariance)| error.dot(&(covariance.try_inverse().unwrap() * error)) / 3.0),
            );
        }
        let nees = samples.iter().sum::<f64>() / samples.len() as f64;
        println!("{name}: NEES {nees:.2}");
        // The deviation may be up to twice too wide, and hardly too narrow.
        assert!((0.25..1.5).contains(&nees), "{name}: {nees}");
    }
}

/// A mirror shows a still room, and in it the robot, which moves as the camera does but the other way in depth.
#[test]
fn the_robots_own_image_in_a_mirror_does_not_drag_it() {
    let simulation = swaying(14.0);
    let (truth, normal) = (simulation.clone(), Vector3::new(0.7f64.cos(), 0.7f64.sin(), 0.0));
    let image = move |seconds: f64| {
        let camera = truth.true_pose(Time::from_seconds(seconds)).translation.vector;
        let centre = camera + normal * 2.0 * normal.dot(&(Vector3::from(before_the_camera(0.55, 0.0, 1.3)) - camera));
        (seconds > 6.0).then(|| Block::new(centre.into(), [0.2, 0.8, 0.7], 9).turned(0.7))
    };
    let flown = fly_edited(simulation.clone(), with_block(&simulation, image));
    assert!(flown.honesty("mirror").good > 0.9 && flown.ate() < 0.03, "{}", flown.ate());
}

#[test]
fn a_door_that_swings_shut_across_the_whole_view_is_not_followed() {
    let simulation = swaying(14.0);
    let door = |seconds: f64| {
        // From edge-on to square across the view, about a hinge on the left.
        let angle = 0.7 - std::f64::consts::FRAC_PI_2 * ((seconds - 7.0) / 3.0).clamp(0.0, 1.0);
        let [x, y, z] = before_the_camera(0.7, 0.8, 1.2);
        Some(Block::new([x + 0.8 * angle.cos(), y + 0.8 * angle.sin(), z], [1.6, 0.04, 2.4], 9).turned(angle))
    };
    let flown = fly_edited(simulation.clone(), with_block(&simulation, door));
    assert!(flown.honesty("door").good > 0.7 && flown.ate() < 0.05, "{}", flown.ate());
    assert_eq!(flown.states(12.0..14.0), [TrackingState::Tracking]);
}

#[test]
fn a_screen_that_fills_the_view_and_pans_is_not_followed() {
    let simulation = swaying(14.0);
    let picture = |seconds: f64| {
        let left = 0.5 * (seconds - 7.0).clamp(0.0, 4.0);
        (seconds > 6.0).then(|| Block::new(before_the_camera(1.0, left, 1.2), [0.02, 12.0, 4.0], 9).turned(0.7))
    };
    let flown = fly_edited(simulation.clone(), with_block(&simulation, picture));
    assert!(flown.honesty("screen").good > 0.6 && flown.ate() < 0.1, "{}", flown.ate());
    assert!(!flown.states(7.5..11.0).contains(&TrackingState::Tracking));
}

#[test]
fn fog_that_thickens_until_nothing_is_seen_ends_in_a_loss_not_a_lie() {
    let flown = fly_edited(laps(1.4, rig_with_imu()), |frame| {
        faults::fog(frame, 4.0 * 0.5f32.powf((seconds(frame.time) as f32 - 4.0).max(0.0) / 2.0))
    });
    assert!(flown.honesty("fog").good > 0.3);
    assert_eq!(flown.estimates.last().unwrap().state, TrackingState::Lost);
}

#[test]
fn flickering_light_does_no_harm() {
    let flown = fly_edited(laps(1.0, rig_with_imu()), |frame| faults::flicker(frame, 0.6));
    assert!(flown.honesty("flicker").good > 0.9 && flown.ate() < 0.01, "{}", flown.ate());
}
