//! Kilometres of corridor with loops, no stretch of which looks like another.
//!
//! The route runs through square cells. A cell's walls and furniture follow from its coordinates, so only those near
//! the camera need exist, and a frame costs the same in a world of any size.

use super::{Block, Flight, World};
use nalgebra::Vector3;
use std::collections::HashSet;
use std::f64::consts::FRAC_PI_2;
use std::ops::Range;

/// Metres: the side of a cell, and the width of a corridor.
const CELL: f64 = 3.0;
/// The cells that are drawn in each direction: three times as far as depth reaches.
const SIGHT: i32 = 8;
/// The cells that a loop passes through a second time, and the least that a loop's side has.
const RETRACED: i32 = 7;
const LEAST_SIDE: i32 = RETRACED + 2;
/// The loops' lengths as shares of the longest, over and over.
const LOOP_SHARES: [f64; 4] = [0.125, 1.0, 0.5, 0.25];
/// The directions along the axes, each a quarter turn to the left of the one before.
const HEADINGS: [[i32; 2]; 4] = [[1, 0], [0, 1], [-1, 0], [0, -1]];

type Cell = [i32; 2];

/// A way round a square that ends by passing through its own first cells again.
#[derive(Clone, Debug, PartialEq)]
pub struct Circuit {
    pub metres: f64,
    /// The metres of the route that are the second pass.
    pub again: Range<f64>,
}

#[derive(Clone, Debug)]
pub struct Corridors {
    route: Vec<Cell>,
    open: HashSet<Cell>,
    circuits: Vec<Circuit>,
    seed: u64,
}

impl Corridors {
    /// A route of this many metres, whose longest loop has about `longest_loop`.
    pub fn new(metres: f64, longest_loop: f64, seed: u64) -> Self {
        let cells = ((metres / CELL).ceil() as usize).max(1) + 1;
        let (mut route, mut circuits) = (vec![[0, 0]], Vec::new());
        for share in LOOP_SHARES.iter().cycle() {
            let side = ((share * longest_loop / CELL / 4.0).round() as i32).max(LEAST_SIDE);
            let back = route.len() - 1 + 4 * side as usize;
            // Round the square and along its first side again; then out of it, and past it to the next one.
            for (heading, count) in [(0, side), (1, side), (2, side), (3, side), (0, RETRACED), (3, 3), (0, side - 4)] {
                (0..count).for_each(|_| route.push(beside(route[route.len() - 1], heading)));
            }
            let again = back as f64 * CELL..(back as f64 + f64::from(RETRACED)) * CELL;
            circuits.extend((again.end <= metres).then_some(Circuit { metres: f64::from(4 * side) * CELL, again }));
            if route.len() >= cells {
                break;
            }
        }
        let open = route.iter().copied().collect();
        route.truncate(cells);
        Self { route, open, circuits, seed }
    }

    pub fn metres(&self) -> f64 {
        (self.route.len() - 1) as f64 * CELL
    }

    /// The loops that the route completes.
    pub fn circuits(&self) -> &[Circuit] {
        &self.circuits
    }

    /// Along these metres of the route at `speed` m/s, weaving and looking about in a way that `seed` sets.
    pub fn flight(&self, metres: Range<f64>, speed: f64, seed: u64) -> Flight {
        let last = ((metres.end / CELL).ceil() as usize).clamp(1, self.route.len() - 1);
        let cells = &self.route[((metres.start / CELL) as usize).min(last - 1)..=last];
        let step = |to: usize| [0, 1].map(|axis| cells[to][axis] - cells[to - 1][axis]);
        let (mut random, [x, y]) = (fastrand::Rng::with_seed(seed), step(1));
        let mut heading = f64::from(y).atan2(x.into());
        let waypoint = |(index, cell): (usize, &Cell)| {
            let ([ax, ay], [bx, by]) = (step(index.max(1)), step((index + 1).min(cells.len() - 1)));
            let turn = f64::from(ax * by - ay * bx) * FRAC_PI_2;
            heading += turn;
            let [x, y, z, yaw, pitch] = [0.2, 0.2, 0.15, 0.3, 0.1].map(|most| most * (2.0 * random.f64() - 1.0));
            let centre = centre(*cell);
            [index as f64 * CELL / speed, centre.x + x, centre.y + y, 1.3 + z, heading - turn / 2.0 + yaw, pitch - 0.1]
        };
        Flight::through(&cells.iter().enumerate().map(waypoint).collect::<Vec<_>>())
    }

    /// All that can be seen from a place.
    pub fn around(&self, position: Vector3<f64>) -> World {
        let ([x, y], mut world) = (cell_at(position), World::default());
        let near = (x - SIGHT..=x + SIGHT).flat_map(|x| (y - SIGHT..=y + SIGHT).map(move |y| [x, y]));
        near.filter(|cell| self.open.contains(cell)).for_each(|cell| self.furnish(cell, &mut world.blocks));
        world
    }

    /// The share of the route that has one of these places in its cell or in the next.
    pub fn share_near(&self, positions: impl Iterator<Item = Vector3<f64>>) -> f64 {
        let seen: HashSet<Cell> = positions.map(cell_at).collect();
        let is_near = |cell: &&Cell| seen.contains(*cell) || (0..4).any(|way| seen.contains(&beside(**cell, way)));
        self.route.iter().filter(is_near).count() as f64 / self.route.len() as f64
    }

    /// A floor, a ceiling, and on each closed side a wall, before half of which stands a cabinet.
    fn furnish(&self, cell: Cell, blocks: &mut Vec<Block>) {
        let number = u64::from(cell[0] as u32) << 32 | u64::from(cell[1] as u32);
        let mut seeds = fastrand::Rng::with_seed(fastrand::Rng::with_seed(number).u64(..) ^ self.seed);
        let mut sizes = seeds.fork();
        let mut between = |low: f64, high: f64| low + (high - low) * sizes.f64();
        let mut add = |heading: usize, [out, along, z]: [f64; 3], size: [f64; 3]| {
            let [dx, dy] = HEADINGS[heading].map(f64::from);
            let at = centre(cell) + Vector3::new(dx * out - dy * along, dy * out + dx * along, z);
            blocks.push(Block::new(at.into(), size, seeds.u32(..)).turned(heading as f64 * FRAC_PI_2));
        };
        add(0, [0.0, 0.0, -0.5], [CELL, CELL, 1.0]);
        add(0, [0.0, 0.0, between(2.4, 2.9) + 0.5], [CELL, CELL, 1.0]);
        for heading in (0..4).filter(|heading| !self.open.contains(&beside(cell, *heading))) {
            let face = CELL / 2.0 - between(0.01, 0.25);
            add(heading, [face + 0.25, 0.0, 1.5], [0.5, CELL, 3.0]);
            if between(0.0, 1.0) < 0.5 {
                let size = [between(0.15, 0.4), between(0.4, 1.2), between(0.6, 2.1)];
                add(heading, [face - size[0] / 2.0, between(-0.6, 0.6), size[2] / 2.0], size);
            }
        }
    }
}

fn beside([x, y]: Cell, heading: usize) -> Cell {
    [x + HEADINGS[heading][0], y + HEADINGS[heading][1]]
}

fn centre([x, y]: Cell) -> Vector3<f64> {
    Vector3::new(x.into(), y.into(), 0.0) * CELL
}

fn cell_at(position: Vector3<f64>) -> Cell {
    [position.x, position.y].map(|metres| (metres / CELL).round() as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_route_meets_itself_only_where_its_circuits_say() {
        let corridors = Corridors::new(10_000.0, 2000.0, 1);
        let longest = corridors.circuits().iter().map(|circuit| circuit.metres).fold(0.0, f64::max);
        assert!((corridors.metres() - 10_000.0).abs() < CELL && (longest - 2000.0).abs() < 4.0 * CELL);
        let mut passed = HashSet::new();
        for (index, cell) in corridors.route.iter().enumerate() {
            let metres = index as f64 * CELL;
            let circuit = corridors.circuits().iter().find(|c| (c.again.start..=c.again.end).contains(&metres));
            assert_eq!(!passed.insert(cell), circuit.is_some(), "{metres}");
            assert!(circuit.is_none_or(|c| corridors.route[index - (c.metres / CELL) as usize] == *cell));
        }
        assert_eq!(corridors.share_near(corridors.route.iter().copied().map(centre)), 1.0);
        assert!(corridors.share_near(corridors.route[..1000].iter().copied().map(centre)) < 0.31);
    }

    #[test]
    fn a_flight_keeps_clear_of_the_few_blocks_around_it_and_no_two_are_alike() {
        let corridors = Corridors::new(1000.0, 400.0, 2);
        let flight = corridors.flight(0.0..1000.0, 1.5, 2);
        for step in 0..(flight.seconds() * 4.0) as u32 {
            let position = flight.pose(f64::from(step) / 4.0).translation.vector;
            let world = corridors.around(position);
            assert!(world.distance_to_surface(position) > 0.3 && world.blocks.len() < 300, "{position}");
        }
        let mut blocks = Vec::new();
        corridors.open.iter().for_each(|cell| corridors.furnish(*cell, &mut blocks));
        assert_eq!(blocks.iter().map(|block| block.seed).collect::<HashSet<_>>().len(), blocks.len());
    }
}
