//! A square of the grid: each cell's height, whether its slope and steps can be driven over, and the verdict.

use crate::DriveLimits;
use crate::evidence::Evidence;
use glam::{IVec2, Vec2};
use rustc_hash::FxHashMap;
use voxroam_obstacles::Occupancy;

/// Cells along a tile's edge, so that a row's flags fill a word.
pub(crate) const SIDE: i32 = 32;
pub(crate) const CELLS: usize = (SIDE * SIDE) as usize;
/// Metres for each count of a height.
const HEIGHT_UNIT: f32 = 0.002;
/// Cells to each side over which a slope is measured: about the length of a small robot in all.
const SPAN: usize = 3;
const PADDED: usize = SIDE as usize + 2 * SPAN;
/// Metres by which a rise from cell to cell may differ from the usual one nearby, and still be slope and not step.
const ROUGHNESS: f32 = 0.012;
/// Metres, beyond a step, from which a drop is a fall.
const FALL: f32 = 0.2;
/// Metres, beyond a step, by which a surface that cannot be reached must differ from the ground nearby to be in the way.
const OFF_THE_GROUND: f32 = 0.03;
/// Metres below the ground nearby from which an upright surface may be false depth, and is not marked.
const BURIED: f32 = 0.3;

/// A word for each row of a tile, and in it a bit for each cell.
pub(crate) type Flags = [u32; SIDE as usize];
pub(crate) type Tiles = FxHashMap<IVec2, Box<Tile>>;

/// What a cell's own patches amount to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Surface {
    Unseen,
    /// Something flat, which was not seen all over the cell.
    Partial,
    /// Flat all over, with headroom.
    Ground,
    /// Something taller than a step.
    Obstacle,
    /// The edge of a drop, at the height of its top.
    Brink,
}

pub(crate) struct Tile {
    surfaces: [Surface; CELLS],
    heights: [i16; CELLS],
    /// Set while its cells may be wrong. It then counts as unseen.
    pub is_hidden: bool,
    /// Ground within the limits, and all that is known not to be.
    pub passable: Flags,
    pub blocked: Flags,
    pub reached: Flags,
    /// The least and greatest height of the reached cells.
    pub reached_heights: Option<[f32; 2]>,
    /// The cells that hold something in the way.
    occupied: Flags,
}

impl Default for Tile {
    fn default() -> Self {
        Self {
            surfaces: [Surface::Unseen; CELLS],
            heights: [0; CELLS],
            is_hidden: false,
            passable: Flags::default(),
            blocked: Flags::default(),
            reached: Flags::default(),
            reached_heights: None,
            occupied: Flags::default(),
        }
    }
}

pub(crate) fn has(flags: &Flags, cell: usize) -> bool {
    flags[cell / SIDE as usize] >> (cell % SIDE as usize) & 1 == 1
}

pub(crate) fn set(flags: &mut Flags, cell: usize) {
    flags[cell / SIDE as usize] |= 1 << (cell % SIDE as usize);
}

/// The tile that holds a cell of the grid, and the cell's number in it.
pub(crate) fn locate(cell: IVec2) -> (IVec2, usize) {
    let within = cell & (SIDE - 1);
    (cell >> SIDE.ilog2(), (within.x + SIDE * within.y) as usize)
}

/// A tile's number and the eight round it.
pub(crate) fn around(tile: IVec2) -> impl Iterator<Item = IVec2> {
    (0..9).map(move |i| tile + IVec2::new(i % 3 - 1, i / 3 - 1))
}

/// The least and greatest height of the reached ground in a tile, or else round it, or else the floor's.
pub(crate) fn ground_near(tiles: &Tiles, tile: IVec2) -> [f32; 2] {
    let heights = around(tile).filter_map(|tile| tiles.get(&tile)?.reached_heights);
    tiles.get(&tile).and_then(|own| own.reached_heights).or_else(|| span(heights)).unwrap_or_default()
}

fn span(ranges: impl Iterator<Item = [f32; 2]>) -> Option<[f32; 2]> {
    ranges.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])
}

impl Tile {
    pub fn height(&self, cell: usize) -> f32 {
        f32::from(self.heights[cell]) * HEIGHT_UNIT
    }

    fn surface(&self, cell: usize) -> Surface {
        if self.is_hidden { Surface::Unseen } else { self.surfaces[cell] }
    }

    pub fn take_surfaces(&mut self, evidence: &Evidence, limits: &DriveLimits) {
        self.surfaces.fill(Surface::Unseen);
        for (cell, surface, height) in evidence.surfaces(limits) {
            (self.surfaces[cell], self.heights[cell]) = (surface, (height / HEIGHT_UNIT).round() as i16);
        }
    }

    pub fn set_reached(&mut self, reached: Flags) {
        let heights = (0..CELLS).filter(|&cell| has(&reached, cell)).map(|cell| [self.height(cell); 2]);
        self.reached_heights = span(heights);
        self.reached = reached;
    }

    /// Gives each cell its verdict. `ground` is as from [`ground_near`].
    pub fn judge(&mut self, [lowest, highest]: [f32; 2], limits: &DriveLimits) {
        let off = limits.max_step + OFF_THE_GROUND;
        self.occupied = Flags::default();
        for cell in 0..CELLS {
            let height = self.height(cell);
            let is_in_the_way = match self.surface(cell) {
                Surface::Unseen => false,
                Surface::Partial => height > highest + off,
                Surface::Ground => has(&self.blocked, cell) || !(lowest - off..highest + off).contains(&height),
                Surface::Obstacle | Surface::Brink => height > lowest - BURIED,
            };
            if is_in_the_way && height < highest + limits.headroom {
                set(&mut self.occupied, cell);
            }
        }
    }

    /// The verdicts on its cells, from this one on.
    pub fn verdicts(&self, first: usize) -> impl Iterator<Item = Occupancy> {
        (first..CELLS).map(|cell| match has(&self.reached, cell) {
            true => Occupancy::Free,
            false if has(&self.occupied, cell) => Occupancy::Occupied,
            false => Occupancy::Unknown,
        })
    }
}

/// A tile's passable cells and its blocked ones. Ground with too little round it to show its slope is neither.
pub(crate) fn passability(tiles: &Tiles, number: IVec2, cell: f32, limits: &DriveLimits) -> [Flags; 2] {
    let nine: Vec<Option<&Tile>> = around(number).map(|tile| tiles.get(&tile).map(|tile| &**tile)).collect();
    let cells: Vec<(Surface, f32)> = (0..PADDED * PADDED)
        .map(|i| {
            let (tile, cell) = locate(IVec2::new((i % PADDED) as i32, (i / PADDED) as i32) + SIDE - SPAN as i32);
            nine[(tile.x + 3 * tile.y) as usize]
                .map_or((Surface::Unseen, 0.0), |tile| (tile.surface(cell), tile.height(cell)))
        })
        .collect();
    let heights: Vec<f32> =
        cells.iter().map(|&(surface, z)| if surface == Surface::Ground { z } else { f32::NAN }).collect();
    let rises = [[1, PADDED], [PADDED, 1]].map(|[along, across]| {
        let mut rises = vec![f32::NAN; heights.len()];
        for i in (0..PADDED).flat_map(|line| (SPAN..PADDED - SPAN).map(move |at| line * across + at * along)) {
            if !heights[i].is_nan() {
                rises[i] = usual_rise(std::array::from_fn(|k| heights[i + k * along - SPAN * along]));
            }
        }
        rises
    });
    let [mut passable, mut blocked] = [Flags::default(); 2];
    for own in 0..CELLS {
        let i = (own / SIDE as usize + SPAN) * PADDED + own % SIDE as usize + SPAN;
        if heights[i].is_nan() {
            if matches!(cells[i].0, Surface::Obstacle | Surface::Brink) {
                set(&mut blocked, own);
            }
            continue;
        }
        let rise = Vec2::from_array([(0, PADDED), (1, 1)].map(|(axis, across)| {
            let of_lines = |within: &dyn Fn(f32) -> f32| {
                let lines = (0..=2 * SPAN).map(|k| (i + k * across - SPAN * across, k.abs_diff(SPAN) as f32 * cell));
                let near = lines.filter(|&(j, apart)| (heights[j] - heights[i]).abs() < within(apart));
                Some(mean(near.map(|(j, _)| rises[axis][j]).filter(|rise| !rise.is_nan())))
                    .filter(|mean| !mean.is_nan())
            };
            // The lines beside this cell's own count too, but those beyond a step only for a cell on the step itself.
            let on_own_surface = of_lines(&|apart| ROUGHNESS + apart * limits.gradient());
            on_own_surface.or_else(|| of_lines(&|_| f32::INFINITY)).unwrap_or(f32::NAN)
        }));
        let is_at_step = [(1, rise.x), (PADDED, rise.y)].into_iter().any(|(along, rise)| {
            is_at_step([heights[i - along], heights[i], heights[i + along]], rise, limits.max_step)
        });
        // Noise spreads the ground a little over an edge, so a cell is given up where there is far to fall.
        let is_at_fall = [i - 1, i + 1, i - PADDED, i + PADDED].into_iter().any(|next| match cells[next] {
            (Surface::Brink, top) => (top - heights[i]).abs() < FALL,
            (Surface::Obstacle, foot) => foot < heights[i] - FALL - limits.max_step,
            _ => false,
        });
        let known = Vec2::select(rise.is_nan_mask(), Vec2::ZERO, rise);
        if is_at_step || is_at_fall || known.length() > limits.gradient() * cell {
            set(&mut blocked, own);
        } else if rise.is_finite() {
            set(&mut passable, own);
        }
    }
    [passable, blocked]
}

/// NaN for fewer than two.
fn mean(values: impl Iterator<Item = f32>) -> f32 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    if count < 2.0 { f32::NAN } else { sum / count }
}

/// The rise from cell to cell along a line, without any step in it: the mean of the rises that are near the median.
fn usual_rise(line: [f32; 2 * SPAN + 1]) -> f32 {
    let (mut rises, mut count) = ([0.0; 2 * SPAN], 0);
    for rise in line.windows(2).map(|pair| pair[1] - pair[0]).filter(|rise| !rise.is_nan()) {
        rises[count] = rise;
        count += 1;
    }
    rises[..count].sort_unstable_by(f32::total_cmp);
    let [lower, upper] = [count.saturating_sub(1) / 2, count / 2].map(|middle| rises[middle]);
    let median = if lower.abs() < upper.abs() { lower } else { upper };
    mean(rises[..count].iter().copied().filter(|rise| (rise - median).abs() <= ROUGHNESS))
}

/// Whether the middle of three cells is beside a step, or on one that it spreads over both its sides.
fn is_at_step([before, own, after]: [f32; 3], rise: f32, max_step: f32) -> bool {
    // A slope is no step, and nor is the level ground at its foot.
    let is_step = |difference: f32, cells: f32| difference.abs().min((difference - cells * rise).abs()) > max_step;
    is_step(own - before, 1.0) || is_step(after - own, 1.0) || is_step(after - before, 2.0)
}
