//! Occupancy and the Euclidean distance field in a cube round a place, computed afresh from the coarse layer.

use super::grid::{self, Key};
use super::pager::Pager;
use super::space::{self, Occupancy, SHAPE};
use glam::{DVec3, IVec3, Vec2};
use serde::{Deserialize, Serialize};
use std::io;
use voxroam_core::geometry::Pose;

/// Metres along a cell of the live coarse layer.
pub(crate) const CELL: f32 = 0.1;
/// Cells along the cube's edge.
const EDGE: usize = 96;
/// Distances are exact up to this many cells, and stop there.
const FARTHEST: usize = 30;
/// Cells from the centre within which everything up to [`FARTHEST`] away is inside the cube.
const SERVED: i32 = (EDGE / 2 - FARTHEST - 2) as i32;
/// The states, and the distances twice while they are computed.
pub(crate) const BYTES: usize = EDGE.pow(3) * 5;
/// Metres above and below the body within which an obstacle counts for a sector.
const SECTOR_HALF_HEIGHT: f32 = 0.3;
/// Metres round the body that need not have been seen for a sector to be clear: no depth camera sees so near.
const BLIND_RADIUS: f32 = 0.5;

/// What the map says of one point.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Probe {
    /// The state of the 10 cm cell that holds the point.
    pub occupancy: Occupancy,
    /// Metres to the nearest occupied cell's centre, up to 3. Unknown space does not count as occupied.
    pub distance: f32,
}

/// What lies in one horizontal direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sector {
    /// No obstacle is known, but part of the way has not been seen.
    Unknown,
    /// Free as far as [`Sector::RANGE`].
    Clear,
    /// The nearest obstacle is this many metres away.
    Obstacle(f32),
}

impl Sector {
    /// How far sectors look, in metres.
    pub const RANGE: f32 = FARTHEST as f32 * CELL;
}

pub(crate) struct Cube {
    /// The volume's version when this was computed.
    pub version: u64,
    low: IVec3,
    states: Vec<Occupancy>,
    /// In cells. Computed when first asked for.
    squared_distances: Vec<i16>,
}

fn cell_of(point: DVec3) -> IVec3 {
    // Far inside the range of an i32, and still beyond any block.
    (point / f64::from(CELL)).floor().as_ivec3().clamp(IVec3::splat(-1 << 30), IVec3::splat(1 << 30))
}

impl Cube {
    pub(crate) fn round(point: DVec3, pager: &mut Pager) -> io::Result<Self> {
        let (low, states) = (cell_of(point) - EDGE as i32 / 2, vec![Occupancy::Unknown; EDGE.pow(3)]);
        let mut cube = Self { version: pager.version(), low, states, squared_distances: Vec::new() };
        for number in grid::span(low.div_euclid(SHAPE), (low + EDGE as i32 - 1).div_euclid(SHAPE)) {
            let Some(block) = pager.peek(Key::space(number))? else { continue };
            for (cell, sums) in space::cells(number, block) {
                if let Some(index) = cube.index(cell) {
                    cube.states[index] = space::verdict(sums);
                }
            }
        }
        Ok(cube)
    }

    pub(crate) fn serves(&self, point: DVec3) -> bool {
        (cell_of(point).as_i64vec3() - (self.low + EDGE as i32 / 2).as_i64vec3()).abs().max_element() <= SERVED.into()
    }

    /// Interpolates the distance between the eight nearest cell centres.
    pub(crate) fn probe(&mut self, point: DVec3) -> Probe {
        if self.squared_distances.is_empty() {
            self.squared_distances = distance_transform(&self.states);
        }
        let lattice = point / f64::from(CELL) - 0.5;
        let (first, share) = (cell_of(point - f64::from(CELL) / 2.0), (lattice - lattice.floor()).as_vec3());
        let weighted = (0..8).map(grid::corner).map(|corner| {
            let cells = self.index(first + corner).map_or(0.0, |i| f32::from(self.squared_distances[i]).sqrt());
            cells * (1.0 - (corner.as_vec3() - share).abs()).element_product()
        });
        Probe { occupancy: self.state(point), distance: CELL * weighted.sum::<f32>() }
    }

    /// Sectors of 5°, the first centred on the body's x axis, turning towards its y axis.
    pub(crate) fn sectors(&self, map_from_body: &Pose) -> [Sector; 72] {
        let step = std::f32::consts::TAU / 72.0;
        let mut sectors = std::array::from_fn(|sector| {
            let direction = Vec2::from_angle(sector as f32 * step).as_dvec2() * f64::from(CELL);
            let along = |cells: usize| Pose::translation(direction.x * cells as f64, direction.y * cells as f64, 0.0);
            let free = |cells| self.state(grid::position(&(map_from_body * along(cells)))) == Occupancy::Free;
            if ((BLIND_RADIUS / CELL) as usize..=FARTHEST).all(free) { Sector::Clear } else { Sector::Unknown }
        });
        let occupied = self.states.iter().enumerate().filter(|(_, state)| **state == Occupancy::Occupied);
        for (i, _) in occupied {
            let cell = self.low + IVec3::from_array([i % EDGE, i / EDGE % EDGE, i / EDGE / EDGE].map(|c| c as i32));
            let centre = (cell.as_dvec3() + 0.5) * f64::from(CELL);
            let point = map_from_body.inverse_transform_point(&centre.to_array().into()).cast::<f32>();
            let (range, bearing) = (point.x.hypot(point.y), point.y.atan2(point.x) / step);
            if point.z.abs() > SECTOR_HALF_HEIGHT || range > Sector::RANGE {
                continue;
            }
            // Close by, one cell spans several sectors.
            let half_width = (CELL * std::f32::consts::FRAC_1_SQRT_2).atan2(range) / step;
            for sector in (bearing - half_width).round() as i32..=(bearing + half_width).round() as i32 {
                let sector: &mut Sector = &mut sectors[sector.rem_euclid(72) as usize];
                *sector =
                    Sector::Obstacle(if let Sector::Obstacle(other) = *sector { range.min(other) } else { range });
            }
        }
        sectors
    }

    fn state(&self, point: DVec3) -> Occupancy {
        self.index(cell_of(point)).map_or(Occupancy::Unknown, |index| self.states[index])
    }

    fn index(&self, cell: IVec3) -> Option<usize> {
        let [x, y, z] = cell.wrapping_sub(self.low).to_array().map(|c| c as u32 as usize);
        (x.max(y).max(z) < EDGE).then(|| x + EDGE * (y + EDGE * z))
    }
}

/// The squared distance to the nearest occupied cell, one axis after another. With a cap on the distance, trying
/// every shift of whole rows is exact, and vectorises.
fn distance_transform(states: &[Occupancy]) -> Vec<i16> {
    let seed = |state: &Occupancy| if *state == Occupancy::Occupied { 0 } else { FARTHEST.pow(2) as i16 };
    let mut field: Vec<i16> = states.iter().map(seed).collect();
    let mut before = field.clone();
    for stride in [1, EDGE, EDGE * EDGE] {
        before.copy_from_slice(&field);
        for (out, line) in field.chunks_exact_mut(stride * EDGE).zip(before.chunks_exact(stride * EDGE)) {
            for cells in 1..FARTHEST {
                let (shift, cost) = (cells * stride, cells.pow(2) as i16);
                let relax = |(out, other): (&mut i16, &i16)| *out = other.wrapping_add(cost).min(*out);
                out[shift..].iter_mut().zip(line).for_each(relax);
                out.iter_mut().zip(&line[shift..]).for_each(relax);
            }
        }
    }
    field
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distance_transform_matches_a_search_of_all_obstacles() {
        let mut random = fastrand::Rng::with_seed(2);
        let obstacles: Vec<usize> = (0..12).map(|_| random.usize(..EDGE.pow(3))).collect();
        let mut states = vec![Occupancy::Free; EDGE.pow(3)];
        obstacles.iter().for_each(|&i| states[i] = Occupancy::Occupied);
        let place = |i: usize| IVec3::from_array([i % EDGE, i / EDGE % EDGE, i / EDGE / EDGE].map(|c| c as i32));
        for (i, found) in distance_transform(&states).into_iter().enumerate().step_by(7) {
            let nearest = obstacles.iter().map(|&other| place(i).distance_squared(place(other))).min().unwrap();
            assert_eq!(i32::from(found), nearest.min(FARTHEST.pow(2) as i32));
        }
    }
}
