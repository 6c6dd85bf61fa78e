use super::*;
use glam::Vec2;

fn clean() -> Rig {
    Rig { width: 163, height: 120, depth_noise: 0.0, colour_noise: 0.0, ..Rig::default() }
}

fn frame_at(simulation: &Simulation, seconds: f64) -> Frame {
    let mut frame = Frame::default();
    simulation.render(Time::from_seconds(seconds), &mut frame);
    frame
}

/// Each pixel's distance from the world's surfaces, when row `y` is placed with the pose at `time(y)`.
fn misses(simulation: &Simulation, frame: &Frame, time: impl Fn(usize) -> Time) -> Vec<f64> {
    let pixels = (0..frame.depth.height()).flat_map(|y| (0..frame.depth.width()).map(move |x| (x, y)));
    let miss = |(x, y): (usize, usize)| {
        let depth = f32::from(frame.depth.at(x, y)) * frame.depth_unit;
        let point = pose::double(frame.camera.unproject(Vec2::new(x as f32, y as f32), depth));
        simulation.distance_to_surface(simulation.true_pose(time(y)).transform_point(&point.into()).coords)
    };
    pixels.map(miss).collect()
}

fn largest(values: Vec<f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

#[test]
fn depth_lies_on_the_surfaces_even_with_a_rolling_shutter_and_a_lag() {
    let rig = Rig { readout: 0.03, depth_lag: 0.015, ..clean() };
    let simulation = Simulation::new(World::room(3), Flight::laps(1.0, 8.0), rig, 1);
    for seconds in [0.9, 2.5, 4.1, 6.6] {
        let frame = frame_at(&simulation, seconds);
        let row_time = |y: usize| frame.depth_time.plus(0.03 * ((y as f64 + 0.5) / 120.0 - 0.5));
        assert!(largest(misses(&simulation, &frame, row_time)) < 2e-4);
        assert!(largest(misses(&simulation, &frame, |_| frame.time)) > 5e-3);
    }
}

#[test]
fn a_point_keeps_its_colour_from_another_place() {
    let simulation =
        Simulation::new(World::room(1), Flight::laps(1.0, 16.0), Rig { width: 320, height: 240, ..clean() }, 1);
    let (a, b) = (frame_at(&simulation, 3.0), frame_at(&simulation, 3.3));
    let b_from_a = pose::affine(&simulation.true_pose(b.time).inv_mul(&simulation.true_pose(a.time)));
    let (mut count, mut matched, mut unrelated) = (0, 0, 0);
    for (x, y) in (0..240).flat_map(|y| (0..320).map(move |x| (x, y))) {
        let point = a.camera.unproject(Vec2::new(x as f32, y as f32), f32::from(a.depth.at(x, y)) * a.depth_unit);
        let to = b.camera.project(b_from_a.transform_point3(point)).round();
        if (0.0..320.0).contains(&to.x) && (0.0..240.0).contains(&to.y) {
            count += 1;
            matched += u32::from(a.colour.at(x, y)[1].abs_diff(b.colour.at(to.x as usize, to.y as usize)[1]));
            unrelated += u32::from(a.colour.at(x, y)[1].abs_diff(b.colour.at(x, y)[1]));
        }
    }
    assert!(matched < 4 * count && unrelated > 20 * count, "{matched} {unrelated} {count}");
}

#[test]
fn integrating_the_imu_retraces_the_flight() {
    let ideal = Imu { gyro_noise: 0.0, accel_noise: 0.0, gyro_bias: [0.0; 3], accel_bias: [0.0; 3], ..Imu::default() };
    let imu = Imu { rate: 1000.0, ..ideal };
    let rig = Rig { imu: Some(imu.clone()), ..clean() };
    let simulation = Simulation::new(World::default(), Flight::laps(0.5, 8.0), rig, 1);
    let truth = |stamp: Time| simulation.true_pose(stamp.plus(-imu.timeshift)) * imu.imu_from_camera.inverse();
    let samples: Vec<_> = simulation.imu_samples().collect();
    let position = |seconds: f64| truth(Time::from_seconds(seconds)).translation.vector;
    let (mut pose, mut velocity) = (truth(samples[0].time), (position(1e-4) - position(-1e-4)) / 2e-4);
    for pair in samples.windows(2) {
        let before = pose.rotation * Vector3::from(pair[0].accel);
        pose.rotation *= pose::exp((Vector3::from(pair[0].gyro) + Vector3::from(pair[1].gyro)) * 0.5e-3);
        let acceleration = (before + pose.rotation * Vector3::from(pair[1].accel)) / 2.0 - Vector3::z() * 9.81;
        pose.translation.vector += velocity * 1e-3 + acceleration * 0.5e-6;
        velocity += acceleration * 1e-3;
    }
    assert!(pose::displacement(&pose, &truth(samples[samples.len() - 1].time), 1.0) < 1e-3);
}

#[test]
fn noise_has_the_stated_size() {
    let imu = Imu { vibration: 3.0, vibration_from: 10.0, ..Imu::default() };
    let rig = Rig { imu: Some(imu.clone()), depth_noise: 0.002, ..clean() };
    let wall = World { blocks: vec![Block::new([2.5, 0.0, 0.0], [1.0, 9.0, 9.0], 1)], lamps: Vec::new() };
    let flight = Flight { waypoints: vec![[0.0; 6], [20.0, 0.0, 0.0, 0.0, 0.0, 0.0]], ..Flight::hover(0.0) };
    let simulation = Simulation::new(wall, flight, rig, 1);
    let rms = |values: &[f64]| (values.iter().map(|v| v * v).sum::<f64>() / values.len() as f64).sqrt();
    let frame = frame_at(&simulation, 1.0);
    assert!((rms(&misses(&simulation, &frame, |_| frame.time)) / 0.008 - 1.0).abs() < 0.03);
    let rates: Vec<f64> = simulation.imu_samples().map(|sample| sample.gyro[1] - imu.gyro_bias[1]).collect();
    assert!((rms(&rates[..2000]) / (imu.gyro_noise * 200f64.sqrt()) - 1.0).abs() < 0.05);
    assert!((rms(&rates[2010..]) / (0.06 / 2f64.sqrt()) - 1.0).abs() < 0.05);
}

#[test]
fn the_stream_repeats_for_a_seed_and_has_the_imu_ahead() {
    let run = |seed| {
        let mut simulation = Simulation { flight: Flight::hover(0.2), ..Simulation::demo(seed) };
        let (mut frames, mut latest) = (Vec::new(), Time::default());
        while let Some(measurement) = simulation.next() {
            match measurement {
                Measurement::Odometry(_) => {}
                Measurement::Imu(sample) => latest = sample.time,
                Measurement::Frame(frame) => {
                    assert!((0.195..0.2001).contains(&latest.since(frame.time)));
                    frames.push(frame.clone());
                }
            }
        }
        frames
    };
    assert_eq!(run(1).len(), 6);
    assert!(run(1) == run(1) && run(1) != run(2));
}

#[test]
fn faults_and_visitors_keep_to_their_times() {
    let mut world = World::room(1);
    world.blocks.push(Block { present: 3.0..4.0, ..Block::new([1.2, 1.0, 1.0], [0.4, 0.4, 2.0], 9) });
    let rig = Rig { blackouts: vec![1.0..2.0, 8.0..9.0], lights_off: vec![2.0..3.0, 7.0..8.0], ..clean() };
    let simulation = Simulation::new(world, Flight::hover(5.0), rig, 1);
    let [normal, covered, dark, visited, after] = [0.5, 1.5, 2.5, 3.5, 4.5].map(|t| frame_at(&simulation, t));
    assert!(covered.depth.pixels().iter().all(|&count| count == 0) && covered.colour == dark.colour);
    assert!(dark.depth == normal.depth && dark.colour.pixels().iter().all(|&pixel| pixel == [0; 3]));
    assert!(visited.depth.at(81, 60) < 6000 && normal.depth.at(81, 60) > 9000 && after.depth == normal.depth);
}

#[test]
fn a_lamp_shows_where_a_shiny_wall_mirrors_it() {
    let wall = Block { shine: 0.4, contrast: 0.0, ..Block::new([2.5, 0.0, 0.0], [1.0, 9.0, 9.0], 1) };
    let world = World { blocks: vec![wall], lamps: vec![[0.0, -1.0, 0.0]] };
    let flight = Flight { waypoints: vec![[0.0; 6]], ..Flight::hover(0.0) };
    let frame = frame_at(&Simulation::new(world, flight, clean(), 1), 0.0);
    let brightest = (0..163).max_by_key(|&x| frame.colour.at(x, 60)[0]).unwrap();
    assert!((brightest as f32 - (frame.camera.cx + frame.camera.fx * 0.25)).abs() < 1.5);
    assert_eq!(frame.colour.at(10, 60), [140; 3]);
}

#[test]
fn trajectory_error_ignores_a_rigid_motion_and_sees_the_rest() {
    let (simulation, map_from_world) = (Simulation::demo(1), Pose::new(Vector3::x(), Vector3::new(0.3, 1.0, -0.4)));
    let times = (0..200).map(|i| Time::from_seconds(f64::from(i) * 0.1));
    let mut trajectory: Vec<_> = times.map(|time| (time, map_from_world * simulation.true_pose(time))).collect();
    assert!(simulation.ate(&trajectory) < 1e-9);
    assert!(pose::displacement(&simulation.alignment(&trajectory).unwrap(), &map_from_world.inverse(), 1.0) < 1e-9);
    trajectory.iter_mut().step_by(2).for_each(|(_, pose)| pose.translation.z += 0.02);
    assert!((simulation.ate(&trajectory) - 0.01).abs() < 1e-4);
    assert_eq!(simulation.ate(&[]), f64::INFINITY);
}
