//! What counts as drivable.

use super::*;
use glam::{Vec2, Vec3A};
use std::sync::LazyLock;
use voxroam_core::model::DEPTH_UNIT;

const FLOOR: Area = [-4.0, 4.0, -4.0, 4.0];
const PIT: Area = [-1.52, -0.73, -1.81, -0.98];
const BEAM: Area = [-1.9, -0.9, 1.11, 1.31];
const RAMP: Area = [0.5, 2.5, -0.58, 0.62];
const PLATFORM: Area = [2.5, 3.5, -2.0, 2.0];

static DOCK: LazyLock<Film> = LazyLock::new(|| {
    let mut blocks = floor_round(PIT);
    blocks.extend([slab(PIT, -0.6), slab(BEAM, 0.1), ramp(RAMP, 0.0, 8.0), slab(PLATFORM, 0.281)]);
    let places = [[-2.0, 0.0, 1.3], [-0.3, -0.2, 1.4], [1.5, 0.0, 1.5]];
    film(blocks, &Vec::from_iter(places.into_iter().flat_map(|place| look_round(place, -0.7))))
});

fn within(film: &Film, change: impl Fn(&mut DriveLimits)) -> Terrain {
    let mut limits = DriveLimits::default();
    change(&mut limits);
    terrain_of(&stored(film).0, 0, limits, usize::MAX)
}

#[test]
fn a_ramp_and_its_platform_are_free_and_a_pit_and_a_low_beam_are_not() {
    let grid = terrain(&DOCK);
    assert!(grid.free(RAMP) > 0.9, "{}", grid.free(RAMP));
    assert_eq!([grid.free([-2.8, 0.4, -0.8, 0.9]), grid.free([2.65, 3.3, -1.0, 1.0])], [1.0; 2]);
    assert_eq!([grid.free(PIT), grid.free(BEAM)], [0.0; 2]);
    assert!(grid.occupied(PIT) > 0.5 && grid.occupied(BEAM) > 0.9, "{} {}", grid.occupied(PIT), grid.occupied(BEAM));
    // No row leads onto the platform but by the ramp.
    assert!((16..30).map(|row| f64::from(row) * 0.05).all(|y| grid.free([2.4, 2.6, y, y + 0.05]) < 1.0));
}

#[test]
fn the_limits_decide_on_slopes_and_steps_and_on_what_lies_beyond_them() {
    let careful = within(&DOCK, |limits| limits.max_slope = 6.0);
    assert_eq!([careful.free([0.95, 2.5, -0.58, 0.62]), careful.free(PLATFORM)], [0.0; 2]);
    assert_eq!(careful.free([-2.8, 0.3, -0.8, 0.9]), 1.0);
    let rugged = within(&DOCK, |limits| limits.max_step = 0.15);
    assert!(rugged.free(BEAM) > 0.9 && rugged.free(PIT) == 0.0, "{}", rugged.free(BEAM));
}

#[test]
fn the_grid_is_the_same_in_little_memory_and_too_little_is_refused() {
    let ((views, _folder), limits) = (stored(&DOCK), DriveLimits::default());
    let [ample, tight] = [usize::MAX, 3600 << 10].map(|memory| terrain_of(&views, 0, limits, memory));
    assert!(tight.scans > ample.scans && tight.bytes() <= 3600 << 10, "{} {}", tight.scans, tight.bytes());
    assert!(ample.tiles.iter().all(|(number, tile)| tile.verdicts(0).eq(tight.tiles[number].verdicts(0))));
    let refusal = Terrain::of(&views, (Default::default(), 0.0, false), CELL, limits, 3 << 20).err().unwrap();
    assert_eq!(refusal.kind(), voxroam_core::error::ErrorKind::OutOfMemory);
}

#[test]
fn a_low_robot_crosses_a_sill_and_stops_at_a_kerb_and_at_a_drop_with_no_foot_in_view() {
    let blocks = vec![
        slab([-4.0, 4.01, -1.02, 4.0], 0.0),
        slab([1.02, 4.01, -1.02, 4.0], 0.035),
        slab([-4.0, 4.01, 0.61, 4.0], 0.11),
        slab([-9.0, 9.0, -9.0, 0.0], -1.2),
    ];
    let shots = drive(-2.0, 9, |x| if x > 1.0 { 0.435 } else { 0.4 }, -0.25);
    let grid = terrain(&film(blocks, &shots));
    assert_eq!(grid.free([-1.5, 2.0, -0.4, 0.4]), 1.0);
    assert_eq!([grid.free([-4.0, 4.0, 0.61, 4.0]), grid.free([-9.0, 9.0, -9.0, -1.02])], [0.0; 2]);
    assert!(grid.occupied([-0.4, 0.9, -1.1, -0.95]) > 0.3, "{}", grid.occupied([-0.4, 0.9, -1.1, -0.95]));
}

#[test]
fn a_table_is_no_ground_even_under_the_camera_and_only_a_low_robot_fits_beneath_it() {
    let table = [1.0, 2.0, -0.5, 0.5];
    let mut shots = drive(-1.0, 10, |_| 1.4, -0.7);
    shots.push([-1.0, 0.0, 0.4, 0.0, -0.2]);
    let film = film(vec![slab(FLOOR, 0.0), solid(table, [0.7, 0.74])], &shots);
    assert_eq!(terrain(&film).occupied(table), 1.0);
    assert!(within(&film, |limits| limits.headroom = 0.5).free(table) > 0.95);
}

#[test]
fn ground_beyond_a_gap_that_gives_no_depth_is_not_free() {
    let blocks = vec![slab([-4.0, 1.5, -4.0, 4.0], 0.0), slab([1.8, 4.0, -4.0, 4.0], 0.0)];
    let blocks = blocks.into_iter().map(|block| Block { size: [block.size[0], block.size[1], 0.001], ..block });
    let grid = terrain(&film(blocks.collect(), &drive(-1.5, 4, |_| 0.7, -0.5)));
    assert_eq!((grid.free([0.0, 1.4, -0.5, 0.5]), grid.free([1.5, 4.0, -4.0, 4.0])), (1.0, 0.0));
}

#[test]
fn what_arrives_is_an_obstacle_and_what_leaves_is_not() {
    let (crate_, pole, pallet) = ([1.2, 1.6, 0.2, 0.6], [1.51, 1.54, -0.29, -0.26], [1.8, 2.3, -0.9, -0.5]);
    let blocks = vec![
        slab(FLOOR, 0.0),
        Block { present: -1.0..2.5, ..solid(crate_, [0.0, 0.5]) },
        Block { present: 3.5..9.0, ..solid(pole, [0.0, 1.0]) },
        Block { present: 3.5..9.0, ..solid(pallet, [0.0, 0.09]) },
    ];
    let film = film(blocks, &[-0.5, -0.3, -0.1, -0.4, -0.2].map(|x| [x, 0.0, 1.0, 0.0, -0.45]));
    let (before, after) = (terrain(&film[..3]), terrain(&film));
    assert_eq!([before.free(crate_), before.free(pole), before.free(pallet)], [0.0, 1.0, 1.0]);
    assert_eq!([after.free(crate_), after.occupied(pole), after.free(pallet)], [1.0, 1.0, 0.0]);
}

#[test]
fn one_keyframe_shows_that_a_hatch_has_opened() {
    let hatch = [1.3, 2.1, -0.4, 0.4];
    for depth in [0.3, 3.0] {
        let mut blocks = floor_round(hatch);
        blocks.extend([slab(FLOOR, -depth), Block { present: -1.0..3.5, ..solid(hatch, [-0.05, 0.0]) }]);
        let film = film(blocks, &[-0.5, -0.3, -0.1, -0.4, -0.2].map(|x| [x, 0.0, 1.0, 0.0, -0.5]));
        let (shut, open) = (terrain(&film[..4]), terrain(&film));
        assert_eq!([shut.free(hatch), open.free([1.35, 2.05, -0.35, 0.35])], [1.0, 0.0], "{depth}");
    }
}

/// Changes the depth of the floor's pixels in the later keyframes. `spoil` is given the keyframe's number, the point
/// on the floor and the ray to it, and returns how many times as far the depth is.
fn shining(mut film: Film, from: usize, spoil: impl Fn(usize, Vec3A, Vec3A) -> f32) -> Film {
    for (number, (Keyframe { view, .. }, placement)) in film.iter_mut().enumerate().skip(from) {
        let (map_from_camera, width) = (pose::affine(&placement.part_from_camera), view.depth.width());
        for (i, count) in view.depth.pixels_mut().iter_mut().enumerate() {
            let seen = view
                .camera
                .unproject(Vec2::new((i % width) as f32, (i / width) as f32), f32::from(*count) * DEPTH_UNIT);
            let point = map_from_camera.transform_point3a(seen.into());
            if point.z.abs() < 0.02 {
                *count = (f32::from(*count) * spoil(number, point, point - map_from_camera.translation)) as u16;
            }
        }
    }
    film
}

#[test]
fn depth_that_a_shiny_floor_puts_below_the_ground_is_no_hole() {
    let shots = [-0.5, -0.3, -0.1, -0.4, -0.2, 0.0, -0.3, -0.1].map(|x| [x, 0.0, 1.0, 0.0, -0.3]);
    let (matt, area) =
        (film(vec![slab(FLOOR, 0.0), solid([3.0, 3.3, -4.0, 4.0], [0.0, 2.5])], &shots), [1.2, 2.85, -0.7, 0.7]);
    // After the first views, the floor before the wall is a mirror.
    let mirror =
        shining(matt.clone(), 3, |_, point, ray| if point.x > 1.8 { 1.0 + (3.0 - point.x) / ray.x } else { 1.0 });
    // Blots of false depth, which move with the camera.
    let blots = shining(matt.clone(), 0, |number, point, _| {
        let middle = Vec2::new(1.4 + 0.15 * number as f32, [-0.4, 0.0, 0.4][number % 3]);
        if point.truncate().distance(middle) < 0.2 { 1.4 } else { 1.0 }
    });
    let specks = shining(matt, 0, |number, point, _| {
        let mut random = fastrand::Rng::with_seed(u64::from(point.x.to_bits()) + number as u64);
        if random.u8(..10) == 0 { 1.0 + random.f32() } else { 1.0 }
    });
    assert_eq!([mirror, blots, specks].map(|film| terrain(&film).free(area)), [1.0; 3]);
}

#[test]
fn the_grid_is_as_good_in_utm_coordinates_and_leaves_absurd_poses_out() {
    let (mut views, _folder) = stored(&DOCK);
    let (east, north) = (5e5, 5.4e6);
    // The cell's edge is a single-precision number.
    let far = Pose::translation(east * f64::from(CELL) / 0.05, north * f64::from(CELL) / 0.05, 300.0);
    views.poses.iter_mut().for_each(|(_, pose)| *pose = far * *pose);
    views.poses[0].1.translation.x = 1e300;
    let grid = terrain_of(&views, 0, DriveLimits::default(), usize::MAX);
    let free = |[west, right, south, top]: Area| {
        let [x, y] = [far.translation.x, far.translation.y];
        grid.free([west + x, right + x, south + y, top + y])
    };
    assert!(free(RAMP) > 0.9 && free(PIT) == 0.0 && free(BEAM) == 0.0);
}
