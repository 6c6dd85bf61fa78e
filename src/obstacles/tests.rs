//! The near field on simulated images, at the true poses.

use crate::{Body, GridBlock, NearField, Occupancy, OccupancyGrid, Poses, Probe, SECTORS, Scanner, Sector, probe};
use glam::{DVec3, IVec3};
use nalgebra::Quaternion;
use voxroam_core::geometry::{Frame, Image, Pose, RawDepth, Rotation, Time};
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

const RATE: f64 = 15.0;

/// A robot in a hall whose walls are 4.5 m away, with its camera at the body's origin and looking along +x.
struct Robot {
    simulation: Simulation,
    near: NearField,
    scanner: Scanner,
    map: OccupancyGrid,
    frame: Frame,
    frames: u32,
    has_pose: bool,
    knows_gravity: bool,
    /// Changes each image before the near field sees it.
    spoil: fn(&mut Frame),
    mask: fn(f32, f32) -> bool,
}

impl Robot {
    fn new(height: f64, things: &[Block]) -> Self {
        let blocks = [&[Block::new([0.0, 0.0, 1.5], [9.0, 9.0, 3.0], 1)], things].concat();
        let flight = Flight { waypoints: vec![[0.0, 0.0, 0.0, height, 0.0, 0.0]], sway: 0.0, rock: 0.0 };
        let rig = Rig { depth_only: true, depth_noise: 0.002, ..Rig::default() };
        let simulation = Simulation::new(World { blocks, lamps: Vec::new() }, flight, rig, 1);
        Self {
            simulation,
            near: NearField::new(body([0.0; 3])),
            scanner: Scanner::new(body([0.0; 3]), 6.0),
            map: OccupancyGrid::default(),
            frame: Frame::default(),
            frames: 0,
            has_pose: true,
            knows_gravity: true,
            spoil: |_| {},
            mask: |_, _| false,
        }
    }

    /// Takes the frames before this time.
    fn run_to(&mut self, seconds: f64) -> &mut Self {
        while f64::from(self.frames) / RATE < seconds {
            let time = Time::from_seconds(f64::from(self.frames) / RATE);
            self.simulation.render(time, &mut self.frame);
            (self.spoil)(&mut self.frame);
            let pose = self.simulation.true_pose(time);
            let poses = Poses {
                odometry_from_camera: pose,
                resets: 0,
                gravity_aligned: self.knows_gravity,
                map_from_camera: Some(pose),
            };
            self.near.update(&self.frame, self.has_pose.then_some(poses), self.mask);
            self.frames += 1;
        }
        self
    }

    fn probe(&self, point: [f64; 3]) -> Probe {
        probe(point.into(), &self.map, self.near.latest().get().as_deref(), true)
    }

    fn sectors(&mut self) -> [Sector; SECTORS] {
        self.scanner.scan(&self.near.latest().get().unwrap(), &self.map, None)
    }

    /// The nearest obstacle in any of these sectors.
    fn nearest(&mut self, sectors: impl IntoIterator<Item = i32>) -> f32 {
        let all = self.sectors();
        let range = |i: i32| if let Sector::Obstacle(range) = all[i.rem_euclid(72) as usize] { range } else { 99.0 };
        sectors.into_iter().map(range).fold(99.0, f32::min)
    }

    /// Gives the map 6.4 m of free space each way, with these cells occupied.
    fn map_with(&mut self, is_occupied: impl Fn(DVec3) -> bool) {
        for number in (0..16 * 16 * 4).map(|i| IVec3::new(i % 16 - 8, i / 16 % 16 - 8, i / 256 - 1)) {
            let centre = |i: i32| ((number * 8 + IVec3::new(i % 8, i / 8 % 8, i / 64)).as_dvec3() + 0.5) * 0.1;
            let verdict = |i| if is_occupied(centre(i as i32)) { Occupancy::Occupied } else { Occupancy::Free };
            self.map.set(number, GridBlock::from_fn(verdict));
        }
    }
}

fn body(size: [f64; 3]) -> Body {
    let upright = Rotation::new_normalize(Quaternion::new(1.0, 1.0, 1.0, 1.0));
    Body { body_from_camera: upright * Pose::identity(), size }
}

/// Someone whose front is 1.6 m ahead.
fn person(present: std::ops::Range<f64>) -> Block {
    Block { present, ..Block::new([1.75, 0.0, 0.9], [0.3, 0.5, 1.8], 2) }
}

#[track_caller]
fn assert_about(got: f32, expected: f32, within: f32) {
    assert!((got - expected).abs() <= within, "{got} is not {expected}");
}

#[test]
fn a_person_is_reported_from_the_first_frame_and_cleared_within_a_second_of_leaving() {
    let (mut robot, before) = (Robot::new(1.2, &[person(1.0..2.0)]), [1.5, 0.0, 1.2]);
    assert_eq!(robot.run_to(0.1).probe(before).occupancy, Occupancy::Unknown, "free space takes three frames");
    assert_eq!(robot.run_to(1.0).probe(before).occupancy, Occupancy::Free);
    assert!(robot.probe(before).distance > 1.0 && robot.nearest(0..72) > 4.2);
    assert_about(robot.run_to(1.01).probe(before).distance, 0.1, 0.03);
    assert_eq!(robot.probe([1.6, 0.0, 1.2]).occupancy, Occupancy::Occupied);
    assert_about(robot.nearest([0]), 1.6, 0.05);
    assert_about(robot.run_to(2.2).nearest([0]), 1.6, 0.05);
    assert!(robot.run_to(2.7).nearest(0..72) > 4.2 && robot.probe(before).distance > 1.0);
}

#[test]
fn a_wire_two_pixels_wide_is_seen_at_any_angle_and_stray_pixels_are_not() {
    for degrees in [0.0f64, 30.0, 45.0, 90.0] {
        // A pixel is 1/240 of the distance. The wire is flat, so that it is no wider from the side.
        let mut wire = Block::new([3.0, 0.013, 1.207], [0.001, 3.0, 2.0 * 3.0 / 240.0], 3);
        wire.world_from_block.rotation = Rotation::from_euler_angles(degrees.to_radians(), 0.0, 0.0);
        let mut robot = Robot::new(1.2, &[wire]);
        assert_about(robot.run_to(0.01).nearest([0]), 3.0, 0.1);
        assert!(robot.probe([3.0, 0.0, 1.2]).distance < 0.1, "{degrees}°");
    }
    let mut robot = Robot::new(1.2, &[]);
    robot.spoil = |frame| frame.depth.pixels_mut().iter_mut().step_by(97).for_each(|count| *count = 4000);
    assert!(robot.run_to(0.3).nearest(0..72) > 4.2);
}

#[test]
fn what_is_out_of_sight_is_kept_though_the_map_calls_it_free() {
    let mut robot = Robot::new(1.2, &[Block::new([1.5, 0.0, 1.0], [0.06, 0.06, 2.0], 2)]);
    robot.map_with(|_| false);
    robot.simulation.flight.waypoints.push([2.0, 0.0, 0.0, 1.2, std::f64::consts::FRAC_PI_2, 0.0]);
    // After a turn to the left, the pole is on the right.
    assert_about(robot.run_to(5.0).nearest([18]), 1.47, 0.05);
    assert_eq!(robot.sectors()[36], Sector::Clear);
    robot.map.is_stale = true;
    assert_eq!(robot.sectors()[36], Sector::Unknown);
    assert!(robot.probe([1.4, 0.0, 1.2]).distance < 0.12);
}

#[test]
fn without_a_pose_the_newest_frame_still_says_what_is_ahead() {
    let mut robot = Robot::new(1.2, &[person(1.0..9.0)]);
    robot.map_with(|_| false);
    robot.run_to(0.5).has_pose = false;
    assert_about(robot.run_to(1.01).nearest([0]), 1.6, 0.05);
    assert_eq!(robot.sectors()[36], Sector::Unknown);
    assert!(robot.probe([1.5, 0.0, 1.2]).distance < 0.15, "placed by the last pose");
}

#[test]
fn a_way_without_depth_readings_is_never_clear_and_a_covered_lens_clears_nothing() {
    let mut robot = Robot::new(1.2, &[]);
    robot.simulation.world.blocks[0].size = [15.0, 15.0, 3.0];
    robot.map_with(|_| false);
    assert_eq!(robot.run_to(0.3).sectors()[0], Sector::Clear);
    robot.spoil = |frame| (0..240).for_each(|y| frame.depth.row_mut(y)[140..180].fill(0));
    assert_eq!(robot.run_to(0.4).sectors()[..3], [Sector::Unknown, Sector::Unknown, Sector::Clear]);

    let mut robot = Robot::new(1.2, &[person(0.0..9.0)]);
    robot.simulation.rig.blackouts.push(0.3..9.0);
    assert_about(robot.run_to(4.0).nearest([0]), 1.6, 0.05);
}

#[test]
fn a_walker_before_an_open_sky_leaves_no_wall_behind() {
    let mut robot = Robot::new(1.2, &[person(0.0..0.5)]);
    robot.simulation.world.blocks[0].size = [90.0, 90.0, 3.0];
    assert_about(robot.run_to(1.5).nearest([0]), 1.6, 0.05);
    assert_eq!(robot.run_to(3.0).sectors()[0], Sector::Unknown);
}

#[test]
fn the_map_is_overruled_only_on_what_was_seen_to_leave() {
    let mut robot = Robot::new(1.2, &[person(0.0..0.5)]);
    // The map has the person, and also a wire that is too thin to see from here.
    robot.map_with(|at| {
        (at.x - 1.65).abs() < 0.01 && at.y.abs() < 0.25 || at.distance(DVec3::new(2.55, 1.05, 1.25)) < 0.01
    });
    assert!(robot.run_to(1.4).nearest(-2..3) > 4.2 && robot.probe([1.65, 0.05, 1.25]).occupancy == Occupancy::Free);
    assert_about(robot.nearest(-6..-3), 2.76, 0.05);
    assert_eq!(robot.probe([2.55, 1.05, 1.25]).occupancy, Occupancy::Occupied);
}

#[test]
fn the_floor_is_no_obstacle_but_what_stands_on_it_is() {
    for (height, pitch, knows_gravity) in
        [(0.08, 0.0, true), (0.2, -0.35, true), (0.12, -0.15, false), (0.3, 0.1, false)]
    {
        let mut robot = Robot::new(height, &[Block::new([1.6, -0.6, 0.075], [0.2, 0.2, 0.15], 2)]);
        (robot.simulation.flight.waypoints[0][5], robot.knows_gravity) = (pitch, knows_gravity);
        robot.map_with(|at| at.z.abs() < 0.1);
        let others = robot.run_to(0.5).nearest(8..74);
        assert!(others > 4.2, "{others} m from a height of {height} m");
        assert_about(robot.nearest(3..6), 1.58, 0.08);
    }
}

#[test]
fn a_table_is_an_obstacle_unless_the_robot_stands_on_it() {
    let table = |x| Block::new([x, 0.0, 0.99], [2.0, 2.0, 0.02], 2);
    assert_about(Robot::new(1.15, &[table(2.0)]).run_to(0.3).nearest([0]), 1.0, 0.08);
    assert!(Robot::new(1.15, &[table(0.3)]).run_to(0.3).nearest(0..72) > 4.2);
}

#[test]
fn the_robots_own_deck_is_left_out_by_its_size_or_once_it_is_learnt() {
    let with_deck = || {
        let mut robot = Robot::new(1.2, &[person(0.0..9.0)]);
        robot.spoil = |frame| (176..240).for_each(|y| frame.depth.row_mut(y).fill(1750));
        robot.simulation.flight.waypoints.push([2.0, -0.5, 0.0, 1.2, 0.0, 0.0]);
        robot
    };
    let mut robot = with_deck();
    assert!(robot.run_to(2.0).nearest(0..72) < 0.4);
    robot.mask = |_, v| v > 0.75;
    assert_about(robot.run_to(2.1).nearest(0..72), 2.1, 0.05);

    let (mut robot, size) = (with_deck(), [0.8, 0.6, 0.4]);
    (robot.near, robot.scanner) = (NearField::new(body(size)), Scanner::new(body(size), 6.0));
    assert_about(robot.run_to(0.01).nearest(0..72), 1.6, 0.05);
    let whole = robot.frame.depth.clone();
    body(size).leave_out(&mut robot.frame, &mut Image::default(), |frame| {
        let without_deck = Image::from_fn(320, 240, |x, y| if y < 176 { whole.at(x, y) } else { 0 });
        assert!(frame.depth == without_deck && frame.raw_depth.as_ref().unwrap().depth == whole);
    });
    assert!(robot.frame.raw_depth.is_none());
}

#[test]
fn the_depth_cameras_whole_field_of_view_is_used() {
    let mut robot = Robot::new(1.2, &[Block::new([2.0, -1.15, 1.0], [0.1, 0.1, 2.0], 2)]);
    // The registered image is the middle half, and has lost the pole at 30° to the right.
    robot.spoil = |frame| {
        let raw = RawDepth { depth: frame.depth.clone(), camera: frame.camera, frame_from_depth: Pose::identity() };
        frame.depth = Image::from_fn(160, 240, |x, y| raw.depth.at(x + 80, y));
        frame.camera.cx -= 80.0;
        frame.raw_depth = Some(raw);
    };
    assert_about(robot.run_to(0.01).nearest([6]), 2.25, 0.07);
}

#[test]
fn memory_is_fixed_on_a_long_way_through_nonsense() {
    let (mut near, mut random) = (NearField::new(Body::default()), fastrand::Rng::with_seed(1));
    let (mut scanner, mut reserved) = (Scanner::new(Body::default(), 6.0), None);
    for i in 0..200 {
        let depth = Image::from_fn(160, 160, |x, y| 300 + ((x / 2 * 31 + y / 4 * 57 + i) * 7919 % 4000) as u16);
        let mut frame = Frame::new(Time::from_seconds(i as f64 / 30.0), Rig::default().camera(), depth, 0.001);
        frame.camera.fx = [60.0, 1.0, 9e5][i % 3];
        let turn = nalgebra::Vector3::from_fn(|_, _| 6.0 * random.f64());
        let pose = Pose::new(nalgebra::Vector3::x() * (5e6 + if i < 100 { 0.0 } else { 6.0 * i as f64 }), turn);
        let poses = Poses {
            odometry_from_camera: pose,
            resets: i as u32 / 70,
            gravity_aligned: true,
            map_from_camera: Some(pose),
        };
        near.update(&frame, Some(poses), |_, _| false);
        let snapshot = near.latest().get().unwrap();
        scanner.scan(&snapshot, &OccupancyGrid::default(), None);
        assert!(snapshot.remembered.iter().all(|point| point.length() < 7.0));
        assert!(i == 0 || *reserved.get_or_insert(near.bytes()) == near.bytes());
    }
    assert!(near.bytes() <= NearField::BYTES, "{}", near.bytes());
}
