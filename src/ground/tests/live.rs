//! The grid that follows a growing map.

use super::storeys::{CRATES, two_floors};
use super::*;
use crate::{DrivableGrid, LiveGrid};
use std::sync::LazyLock;
use voxroam_core::geometry::{Frame, Time};
use voxroam_core::model::MapFrameId;
use voxroam_obstacles::{Body, NearField, Poses};

const AMPLE: usize = 128 << 20;

/// Sixty metres of road, with a keyframe every metre and a post beside it every five.
static ROAD: LazyLock<Film> = LazyLock::new(|| {
    let posts = (0..12).map(|post| f64::from(post) * 5.0).map(|x| solid([x, x + 0.3, 0.7, 1.0], [0.0, 1.0]));
    let blocks = posts.chain([slab([-2.0, 66.0, -1.5, 1.5], 0.0)]).collect();
    film(blocks, &Vec::from_iter((0..60).map(|x| [f64::from(x), 0.0, 1.0, 0.0, -0.45])))
});

impl Cells for DrivableGrid {
    fn at(&self, cell: IVec2) -> Occupancy {
        let first = DVec2::new(self.origin[0], self.origin[1]) / f64::from(self.cell);
        assert!(first.distance(first.round()) < 1e-6, "the cells have shifted to {first}");
        let [x, y] = (cell - first.round().as_ivec2()).to_array().map(|at| at as usize);
        if x < self.width && y < self.height { self.cells[x + self.width * y] } else { Occupancy::Unknown }
    }
}

fn first(views: &Views, keyframes: usize) -> Views {
    Views { poses: views.poses[..keyframes].into(), ..views.clone() }
}

/// The grid, and how many keyframes were read for it.
fn ask(live: &mut LiveGrid, views: &Views, memory: usize) -> (DrivableGrid, usize) {
    let before = live.scans();
    (live.update(views, MapFrameId(1), None, memory).unwrap(), live.scans().saturating_sub(before))
}

fn differences(live: &DrivableGrid, views: &Views) -> usize {
    let exported = terrain_of(views, 0, DriveLimits::default(), usize::MAX);
    let (first, size) = exported.bounds().unwrap();
    let cells = (0..size.element_product()).map(|i| first + IVec2::new(i % size.x, i / size.x));
    cells.filter(|&cell| live.at(cell) != exported.at(cell)).count()
}

#[test]
fn only_new_and_moved_keyframes_are_read_and_the_grid_ends_as_the_export() {
    let ((mut views, _folder), mut live) = (stored(&ROAD[..30]), LiveGrid::default());
    for count in 1..=30 {
        let (grid, scans) = ask(&mut live, &first(&views, count), AMPLE);
        assert!(grid.is_complete && scans == 1 && grid.free([1.2, count as f64 + 1.0, -0.4, 0.4]) == 1.0, "{count}");
    }
    let (grid, scans) = ask(&mut live, &views, AMPLE);
    assert_eq!((scans, differences(&grid, &views)), (0, 0));

    views.poses[27..].iter_mut().for_each(|(_, pose)| pose.translation.y += 0.05);
    views.poses[29].1.translation.x += 0.3;
    let (moved, scans) = ask(&mut live, &views, AMPLE);
    assert!(moved != grid && moved.is_complete && scans < 12, "{scans}");
    assert_eq!(differences(&moved, &views), 0);
}

#[test]
fn after_a_large_correction_the_nearest_ground_comes_first_and_the_rest_is_unknown_meanwhile() {
    let ((mut views, _folder), mut live) = (stored(&ROAD), LiveGrid::default());
    assert!((0..4).any(|_| ask(&mut live, &views, AMPLE).0.is_complete));
    views.poses.iter_mut().for_each(|(_, pose)| pose.translation.y -= 0.8);
    let posts_are_free = |grid: &DrivableGrid| {
        (1..12).map(|post| f64::from(post) * 5.0).any(|x| grid.free([x, x + 0.3, -0.1, 0.2]) > 0.0)
    };
    let mut grids = vec![ask(&mut live, &views, AMPLE).0];
    while !grids[grids.len() - 1].is_complete && grids.len() < 6 {
        grids.push(ask(&mut live, &views, AMPLE).0);
    }
    assert!(!grids.iter().any(posts_are_free));
    let back = grids.iter().find(|grid| grid.free([57.0, 60.0, -1.2, -0.4]) == 1.0).unwrap();
    assert_eq!(back.free([1.5, 4.0, -1.2, -0.4]), 0.0);
    assert_eq!(differences(&grids[grids.len() - 1], &views), 0);
}

#[test]
fn in_the_least_memory_the_grid_keeps_to_the_robots_surroundings() {
    let ((views, _folder), mut live) = (stored(&ROAD), LiveGrid::default());
    for count in (2..=60).step_by(2) {
        let (grid, here) = (ask(&mut live, &first(&views, count), LiveGrid::LEAST_BYTES).0, count as f64);
        assert!(live.bytes() + 2 * grid.cells.len() <= LiveGrid::LEAST_BYTES && grid.width < 500);
        assert_eq!(grid.free([(here - 4.0).max(1.2), here + 1.0, -0.4, 0.4]), 1.0, "{count}");
    }
}

#[test]
fn the_grid_follows_the_robot_to_another_storey_from_its_first_keyframe_there() {
    let ((views, _folder), mut live) = (stored(&two_floors()), LiveGrid::default());
    let [below, arrived, above] = [8, 13, 20].map(|count| ask(&mut live, &first(&views, count), AMPLE).0);
    assert_eq!((below.storey, CRATES.map(|area| below.free(area))), (0, [0.0, 1.0]));
    assert!(arrived.storey > 0 && (arrived.origin[2] - 3.5).abs() < 0.02 && arrived.free(CRATES[0]) == 1.0);
    assert_eq!((above.storey, CRATES.map(|area| above.free(area))), (1, [1.0, 0.0]));
}

#[test]
fn without_gravity_the_grid_is_level_and_its_frame_holds_still() {
    let ((mut views, _folder), mut live) = (stored(&ROAD[..12]), LiveGrid::default());
    let map_from_world = views.poses[0].1.inverse();
    views.poses.iter_mut().for_each(|(_, pose)| *pose = map_from_world * *pose);
    views.z_is_up = false;
    let grids = [1, 3, 7, 12].map(|count| ask(&mut live, &first(&views, count), AMPLE).0);
    assert!(grids.iter().all(|grid| grid.orientation == grids[0].orientation));
    let (grid, turn) = (&grids[3], glam::DQuat::from_array(grids[3].orientation));
    let at = |x: f64, y: f64| {
        let point = glam::DVec3::from_array((map_from_world * nalgebra::Point3::new(x, y, 0.0)).into());
        let local = turn.inverse() * (point - glam::DVec3::from(grid.origin));
        assert!(local.z.abs() < 0.05, "{local}");
        grid.cells[(local.x / 0.05) as usize + grid.width * (local.y / 0.05) as usize]
    };
    assert!(at(9.0, 0.0) == Occupancy::Free && at(10.15, 0.85) != Occupancy::Free);
}

#[test]
fn the_near_field_adds_what_no_keyframe_has_seen_and_takes_it_away_again() {
    let (person, hatch, during) = ([1.5, 1.8, 0.3, 0.7], [1.3, 1.9, -0.8, -0.2], 0.5..1.5);
    let mut blocks = floor_round(hatch);
    blocks.extend([slab(hatch, -0.5), Block { present: during, ..solid(person, [0.0, 0.8]) }]);
    blocks.extend([-1.0..0.5, 1.5..9.0].map(|present| Block { present, ..solid(hatch, [-0.05, 0.0]) }));
    let scene = simulation(blocks, &[[0.0, 0.0, 1.0, 0.0, -0.45]; 4]);
    let (views, _folder) = stored(&voxroam_volume::fixtures::film(&scene, 1));
    let (mut live, mut near, mut frame) = (LiveGrid::default(), NearField::new(Body::default()), Frame::default());
    let pose = scene.true_pose(Time::default());
    let poses = Poses { odometry_from_camera: pose, resets: 0, gravity_aligned: true, map_from_camera: Some(pose) };
    let [before, meanwhile, after] = [0..1, 10..11, 20..45].map(|tenths| {
        for tenth in tenths {
            scene.render(Time::from_seconds(f64::from(tenth) / 10.0), &mut frame);
            near.update(&frame, Some(poses), |_, _| false);
        }
        live.update(&views, MapFrameId(1), near.latest().get().as_deref(), AMPLE).unwrap()
    });
    assert_eq!(before.free([1.2, 2.5, -0.8, 0.8]), 1.0);
    assert!(
        meanwhile.occupied([1.45, 1.55, 0.3, 0.7]) >= 0.5 && meanwhile.occupied(hatch) > 0.6,
        "{}",
        meanwhile.occupied(hatch)
    );
    assert_eq!((meanwhile.free([1.2, 2.5, -0.1, 0.2]), live.scans()), (1.0, 1));
    assert_eq!(after.occupied(hatch), 0.0);
    assert!(after.occupied(person) < 0.1, "{}", after.occupied(person));
}
