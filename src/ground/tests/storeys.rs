//! What counts as a storey.

use super::*;

const ROOM: Area = [-3.0, 3.0, -3.0, 3.0];
pub(super) const CRATES: [Area; 2] = [[1.5, 2.0, -0.3, 0.3], [-2.0, -1.5, -0.3, 0.3]];

/// Eight keyframes on each of two floors, each with a crate in another place. Between them are four in a lift.
pub(super) fn two_floors() -> Film {
    let mut blocks = vec![slab(ROOM, 0.0), slab(ROOM, 3.5), solid(CRATES[0], [0.0, 0.5]), solid(CRATES[1], [3.5, 4.0])];
    blocks.push(Block { velocity: [0.0, 0.0, 0.7], ..slab([5.0, 8.0, -1.5, 1.5], -0.7 * 7.0) });
    let ride = (1..=4).map(|second| [5.2, 0.0, 1.3 + 0.7 * f64::from(second), 0.0, -0.7]);
    let shots = look_round([0.0, 0.0, 1.3], -0.7).chain(ride).chain(look_round([0.0, 0.0, 4.8], -0.7));
    film(blocks, &Vec::from_iter(shots))
}

fn floors(film: &Film) -> Vec<f64> {
    Storeys::of(&stored(film).0).unwrap().list.iter().map(|storey| (storey.floor * 50.0).round() / 50.0).collect()
}

#[test]
fn each_of_two_floors_has_its_own_grid_and_the_lift_between_them_is_no_storey() {
    let (film, limits) = (two_floors(), DriveLimits::default());
    assert_eq!(floors(&film), [0.0, 3.5]);
    let (views, _folder) = stored(&film);
    let grids = [0, 1].map(|storey| terrain_of(&views, storey, limits, usize::MAX));
    assert_eq!(grids.map(|grid| CRATES.map(|area| grid.free(area))), [[0.0, 1.0], [1.0, 0.0]]);
    assert!(Storeys::of(&views).unwrap().get(2).unwrap_err().to_string().contains("storeys 0 to 1"));
}

#[test]
fn a_large_table_is_not_the_floor_and_a_rack_that_is_flown_over_is_no_storey() {
    let table = film(
        vec![slab([-3.5, 3.5, -3.5, 3.5], 0.0), slab([-1.8, 1.8, -1.8, 1.8], 0.8)],
        &Vec::from_iter(look_round([0.0, 0.0, 2.0], -0.7)),
    );
    let blocks = vec![slab([-5.0, 5.0, -5.0, 5.0], 0.0), solid([-3.0, 3.0, 0.6, 1.4], [0.0, 2.2])];
    let rack = film(blocks, &drive(-2.0, 8, |_| 3.4, -1.1));
    assert_eq!([floors(&table), floors(&rack)], [[0.0], [0.0]]);
}

#[test]
fn a_long_slope_is_one_storey_and_free_all_the_way() {
    let blocks = vec![
        slab([-4.0, 0.0, -2.0, 2.0], 0.0),
        ramp([0.0, 16.0, -2.0, 2.0], 0.0, 9.0),
        slab([16.0, 21.0, -2.0, 2.0], 2.534),
    ];
    let height = |x: f64| 1.0 + x.clamp(0.0, 16.0) * 9f64.to_radians().tan();
    let film = film(blocks, &Vec::from_iter((-4..19).map(f64::from).map(|x| [x, 0.0, height(x), 0.0, -0.45])));
    assert_eq!(floors(&film), [0.0]);
    assert_eq!(terrain(&film).free([-2.0, 20.0, -0.5, 0.5]), 1.0);
}

#[test]
fn a_camera_that_sees_no_floor_finds_no_storey() {
    assert!(
        floors(&film(vec![solid(ROOM, [-9.0, 2.5])], &Vec::from_iter(look_round([0.0, 0.0, 1.0], 0.5)))).is_empty()
    );
}
