//! Grids and storeys of simulated scenes, compared with the scenes themselves.

mod grids;
mod live;
mod storeys;

use crate::{CELL, DriveLimits, Storeys, Terrain, Views};
use glam::{DVec2, IVec2};
use std::f64::consts::{PI, TAU};
use tempfile::{TempDir, tempdir};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Keyframe, Placement};
use voxroam_obstacles::Occupancy;
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};
use voxroam_store::MapReader;
use voxroam_store::fixtures::write;

/// A camera's x, y, z, yaw and pitch.
type Shot = [f64; 5];
type Film = Vec<(Keyframe, Placement)>;
/// The least and greatest x, then y.
type Area = [f64; 4];

fn solid([west, east, south, north]: Area, [bottom, top]: [f64; 2]) -> Block {
    let [low, high] = [[west, south, bottom], [east, north, top]].map(glam::DVec3::from);
    Block::new(low.midpoint(high).into(), (high - low).into(), 1)
}

fn slab(area: Area, top: f64) -> Block {
    solid(area, [top - 0.6, top])
}

/// A slab that rises along x, from a height at its western end.
fn ramp([west, east, south, north]: Area, from: f64, degrees: f64) -> Block {
    let (angle, middle) = (degrees.to_radians(), (south + north) / 2.0);
    let length = (east - west) / angle.cos();
    let foot = Pose::from_parts([west, middle, from].into(), pose::exp(nalgebra::Vector3::y() * -angle));
    let world_from_block = foot * Pose::translation(length / 2.0, 0.0, -0.5);
    Block { world_from_block, ..Block::new([0.0; 3], [length, north - south, 1.0], 1) }
}

/// A floor from -4 to 4 each way, with an opening.
fn floor_round([west, east, south, north]: Area) -> Vec<Block> {
    [[-4.0, west, -4.0, 4.0], [east, 4.0, -4.0, 4.0], [west, east, -4.0, south], [west, east, north, 4.0]]
        .map(|area| slab(area, 0.0))
        .into()
}

/// Views all round from one place.
fn look_round([x, y, z]: [f64; 3], pitch: f64) -> impl Iterator<Item = Shot> {
    (0..8).map(move |eighth| [x, y, z, f64::from(eighth) * TAU / 8.0, pitch])
}

/// Views along x and back, from so many places half a metre apart.
fn drive(start: f64, places: u8, height: impl Fn(f64) -> f64 + Clone, pitch: f64) -> Vec<Shot> {
    let xs = (0..places).map(move |place| start + f64::from(place) / 2.0);
    let shot = |yaw: f64| {
        let height = height.clone();
        move |x: f64| [x, 0.0, height(x), yaw, pitch]
    };
    xs.clone().map(shot(0.0)).chain(xs.rev().map(shot(PI))).collect()
}

/// Shot number n is taken at n seconds.
fn simulation(blocks: Vec<Block>, shots: &[Shot]) -> Simulation {
    let timed =
        (0..).zip(shots.iter().chain(shots.last())).map(|(t, &[x, y, z, yaw, pitch])| [t.into(), x, y, z, yaw, pitch]);
    let flight = Flight { waypoints: timed.collect(), sway: 0.0, rock: 0.0 };
    Simulation::new(World { blocks, lamps: Vec::new() }, flight, Rig { width: 200, height: 150, ..Rig::default() }, 1)
}

fn film(blocks: Vec<Block>, shots: &[Shot]) -> Film {
    voxroam_volume::fixtures::film(&simulation(blocks, shots), shots.len() as u32)
}

/// The views can be read for as long as the folder lasts.
fn stored(film: &[(Keyframe, Placement)]) -> (Views, TempDir) {
    let folder = tempdir().unwrap();
    write(folder.path(), film).finish().unwrap();
    let map = MapReader::open(folder.path()).unwrap();
    (Views { z_is_up: true, ..Views::of(&map, map.state().main_part()) }, folder)
}

fn terrain_of(views: &Views, storey: usize, limits: DriveLimits, memory: usize) -> Terrain {
    let storeys = Storeys::of(views).unwrap();
    let floor = (storeys.level, storeys.list[storey].floor, false);
    Terrain::of(&storeys.views_on(storey, views), floor, CELL, limits, memory).unwrap()
}

fn terrain(film: &[(Keyframe, Placement)]) -> Terrain {
    terrain_of(&stored(film).0, 0, DriveLimits::default(), usize::MAX)
}

trait Cells {
    fn at(&self, cell: IVec2) -> Occupancy;

    /// The share of the cells with their middles in an area that have this verdict.
    fn share(&self, [west, east, south, north]: Area, verdict: Occupancy) -> f64 {
        let [low, high] =
            [[west, south], [east, north]].map(|at| (DVec2::from(at) / f64::from(CELL)).round().as_ivec2());
        let cells = (low.y..high.y).flat_map(|y| (low.x..high.x).map(move |x| IVec2::new(x, y)));
        cells.filter(|&cell| self.at(cell) == verdict).count() as f64 / f64::from((high - low).element_product())
    }

    fn free(&self, area: Area) -> f64 {
        self.share(area, Occupancy::Free)
    }

    fn occupied(&self, area: Area) -> f64 {
        self.share(area, Occupancy::Occupied)
    }
}

impl Cells for Terrain {
    fn at(&self, cell: IVec2) -> Occupancy {
        let mut one = [Occupancy::Unknown];
        self.row(cell, &mut one);
        one[0]
    }
}
