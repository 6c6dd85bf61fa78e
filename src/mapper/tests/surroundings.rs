//! What planners are told while the mapper runs.

use crate::mapper::Mapper;
use crate::{Backend, ErrorKind, Mode, Occupancy, Settings, TrackingState};
use nalgebra::{Point3, Quaternion};
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};
use tempfile::{TempDir, tempdir};
use voxroam_core::geometry::{Measurement, Pose, Rotation, Time};
use voxroam_obstacles::{Body, Scanner, Sector};
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

struct Hover {
    simulation: Simulation,
    mapper: Mapper,
    scanner: Scanner,
    state: TrackingState,
    _map: TempDir,
}

impl Hover {
    /// In a bare room, 3 m from a wall. A person stands 1.6 m ahead during `present`.
    fn new(present: std::ops::Range<f64>, settings: Settings) -> Self {
        let (mut world, map) = (World::room(1), tempdir().unwrap());
        world.blocks[1..].fill(Block { present, ..Block::new([1.75, 0.0, 0.9], [0.3, 0.5, 1.8], 2) });
        world.blocks.truncate(2);
        let waypoints = [0.0, 60.0].map(|seconds| [seconds, 0.0, 0.0, 1.3, 0.0, 0.0]).into();
        let rig = Rig { width: 160, height: 120, rate: 15.0, ..Rig::default() };
        let upright = Rotation::new_normalize(Quaternion::new(1.0, 1.0, 1.0, 1.0));
        Self {
            simulation: Simulation::new(world, Flight { waypoints, sway: 0.01, rock: 0.01 }, rig, 1),
            mapper: Mapper::open(
                map.path(),
                Mode::Create,
                &Settings { voxel: 0.08, backend: Backend::Cpu, ..settings },
            )
            .unwrap(),
            scanner: Scanner::new(Body { body_from_camera: upright * Pose::identity(), size: [0.0; 3] }, 6.0),
            state: TrackingState::Starting,
            _map: map,
        }
    }

    /// Flies through the first frame at or after this time. Returns how far ahead the nearest obstacle is, and how far
    /// the nearest surface is from a point just before the person.
    fn fly_to(&mut self, seconds: f64) -> (f32, f32) {
        while let Some(Measurement::Frame(frame)) = self.simulation.next() {
            self.state = self.mapper.push_frame(frame).unwrap().state;
            if frame.time >= Time::from_seconds(seconds - 1e-3) {
                break;
            }
        }
        let surroundings = self.mapper.surroundings();
        let Sector::Obstacle(ahead) = surroundings.sectors(&mut self.scanner, None).unwrap().1[0] else {
            panic!("no wall")
        };
        (ahead, surroundings.probe(self.in_map([1.5, 0.0, 1.3])).unwrap().distance)
    }

    fn in_map(&self, point: [f64; 3]) -> [f64; 3] {
        self.simulation.true_pose(Time::default()).inverse_transform_point(&Point3::from(point)).into()
    }
}

fn sees_the_person((ahead, distance): (f32, f32)) -> bool {
    (ahead - 1.6).abs() < 0.15 && distance < 0.2
}

/// Where the person crossed the image's top and bottom, 0.8 m from the point, they may never be seen through.
fn sees_only_the_wall((ahead, distance): (f32, f32)) -> bool {
    ahead > 2.8 && distance > 0.7
}

#[test]
fn a_person_shows_in_the_frame_in_which_they_come_even_if_the_map_is_full() {
    for disk_quota in [None, Some(1000)] {
        let mut hover = Hover::new(1.99..3.0, Settings { disk_quota, ..Settings::default() });
        assert!(sees_only_the_wall(hover.fly_to(1.9)));
        assert!(sees_the_person(hover.fly_to(2.0)) && sees_the_person(hover.fly_to(2.9)));
        assert!(sees_only_the_wall(hover.fly_to(3.9)));
        assert_eq!(hover.mapper.status().map_full, disk_quota.is_some());
    }
}

#[test]
fn a_person_who_is_in_the_map_is_cleared_within_a_second_of_leaving() {
    let mut hover = Hover::new(0.0..2.5, Settings::default());
    assert!(sees_the_person(hover.fly_to(2.4)));
    let is_ghost = |position: &[f32; 3]| position[2] < 2.0;
    let start = Instant::now();
    while !hover.mapper.surroundings().mesh_changes(0).unwrap().blocks.iter().flat_map(|b| &b.positions).any(is_ghost) {
        assert!(start.elapsed() < Duration::from_secs(20), "the person never came into the map");
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(sees_only_the_wall(hover.fly_to(3.4)));
}

#[test]
fn no_query_waits_for_a_busy_volume_and_only_the_mesh_needs_one() {
    let mut hover = Hover::new(0.0..9.0, Settings { live: true, ..Settings::default() });
    let surroundings = hover.mapper.surroundings();
    let (volume, (busy, is_busy), (release, released)) = (surroundings.volume().clone(), channel(), channel::<()>());
    let fusion = std::thread::spawn(move || {
        volume.with::<()>(|_| {
            busy.send(()).unwrap();
            let _ = released.recv();
            panic!("injected")
        })
    });
    is_busy.recv().unwrap();
    assert!(sees_the_person(hover.fly_to(1.0)));
    let changes = surroundings.mesh_changes(7).unwrap();
    assert!(changes.more && changes.version == 7 && changes.blocks.is_empty());

    drop(release);
    assert!(fusion.join().is_err());
    assert!(surroundings.mesh_changes(0).unwrap_err().to_string().contains("fusion has failed"));
    assert!(sees_the_person(hover.fly_to(1.5)));
    assert_eq!(surroundings.probe([40.0, 0.0, 0.0]).unwrap().occupancy, Occupancy::Unknown);
    assert!(surroundings.probe([f64::NAN, 0.0, 0.0]).is_err());
    assert_eq!(hover.mapper.finish().unwrap().keyframes, 1);
    assert!(surroundings.probe([0.0; 3]).is_err() && surroundings.obstacles().is_err());
}

#[test]
fn obstacles_go_on_while_tracking_is_lost() {
    let mut hover = Hover::new(0.0..9.0, Settings::default());
    hover.fly_to(0.5);
    let mut frame = crate::Frame::default();
    // Only a narrow strip has depth, which is too little to track by.
    hover.simulation.rig.depth_only = true;
    hover.simulation.render(Time::from_seconds(2.0), &mut frame);
    (0..120).flat_map(|y| (0..160).map(move |x| (x, y))).for_each(|(x, y)| {
        frame.depth.row_mut(y)[x] = if (79..82).contains(&x) { 4000 } else { 0 };
    });
    assert!(hover.mapper.push_frame(&frame).unwrap().odometry.is_none() && hover.state == TrackingState::Tracking);
    let obstacles = hover.mapper.surroundings().obstacles().unwrap();
    assert!(obstacles.time == frame.depth_time && obstacles.points.len() >= 60);
    assert!(obstacles.points.iter().all(|point| (point[2] - 0.8).abs() < 0.01));
}

#[test]
fn the_drivable_grid_shows_a_person_at_once_and_needs_room_in_the_budget() {
    let mut hover = Hover::new(1.99..3.0, Settings::default());
    let surroundings = hover.mapper.surroundings();
    assert_eq!(surroundings.drivable_grid().unwrap_err().kind(), ErrorKind::NotFound);
    hover.simulation.flight.waypoints.iter_mut().for_each(|waypoint| waypoint[5] = -0.4);
    let [before, meanwhile] = [1.9, 2.0].map(|seconds| {
        hover.fly_to(seconds);
        let grid = surroundings.drivable_grid().unwrap();
        let map_from_grid = Pose::from_parts(grid.origin.into(), Rotation::new_normalize(grid.orientation.into()));
        let at = |y: f64| {
            let local = map_from_grid.inverse_transform_point(&hover.in_map([1.6, y, 0.0]).into()) / 0.05;
            let near =
                [-0.5, 0.5].map(|x| [-0.5, 0.5].map(|y| (local.x + x) as usize + grid.width * (local.y + y) as usize));
            near.as_flattened().iter().all(|&cell| grid.cells[cell] == Occupancy::Free)
        };
        [at(0.0), at(0.6)]
    });
    assert_eq!([before, meanwhile], [[true, true], [false, true]]);
    drop(hover);
    assert_eq!(surroundings.drivable_grid().unwrap_err().kind(), ErrorKind::Stopped);

    let mut tight = Hover::new(9.0..9.0, Settings { memory: 80 << 20, ..Settings::default() });
    tight.fly_to(1.9);
    let surroundings = tight.mapper.surroundings();
    // As if the graph had taken the rest. Each batch that is still on its way puts the share back once.
    let squeezed = |_| {
        surroundings.volume().grid_share.divide(voxroam_volume::MIN_MEMORY);
        surroundings.drivable_grid().err().map(|error| error.kind())
    };
    assert!((0..10).map(squeezed).any(|kind| kind == Some(ErrorKind::OutOfMemory)));
}
