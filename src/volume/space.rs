//! The coarse layer that tells free space from occupied and unknown. Each keyframe votes once on each cell in view.

use super::contribution::Contribution;
use super::grid::{self, RANGE, REACH};
use super::outline::Outline;
use super::texels::range_weight;
use glam::{IVec3, Vec3A};
use voxroam_compute::fusion::Block;
use voxroam_core::model::KeyframeId;
use voxroam_obstacles::{BLOCK_SIDE, GridBlock, Occupancy};

/// Cells in a block of this layer. It takes the place of a surface block: each of a cell's [`Votes`] in turn, x fastest.
pub(crate) const SHAPE: IVec3 = IVec3::splat(BLOCK_SIDE);
const CELLS: usize = (SHAPE.x * SHAPE.y * SHAPE.z) as usize;
/// A cell is free only if the votes for it outweigh the hits this many times: a missed obstacle costs more than
/// a false one.
const CAUTION: i32 = 3;

/// The sums of the weights that saw through a cell and that hit it. Then the newest keyframe that did each, as its
/// number plus one, or zero.
pub type Votes = [i32; 4];

/// However many keyframes saw through a cell, one that hits it after them all makes it occupied.
pub fn verdict([free, hits, last_free, last_hit]: Votes) -> Occupancy {
    match (free, hits) {
        (0, 0) => Occupancy::Unknown,
        _ if last_hit > last_free || hits.saturating_mul(CAUTION) >= free => Occupancy::Occupied,
        _ => Occupancy::Free,
    }
}

/// Adds a keyframe's vote of this weight to a sum and to its newest voter, or with a `sign` of -1 takes it out.
///
/// The sum is restored exactly. The voter before the newest is not known, so the newest is only forgotten: until the
/// keyframe votes again, any hit on a cell that it saw through counts as the newer.
#[inline]
pub(crate) fn count([sum, newest]: [&mut i32; 2], weight: u8, keyframe: KeyframeId, sign: i32) {
    let voter = if weight == 0 { 0 } else { keyframe.0.min(i32::MAX as u32 - 1) as i32 + 1 };
    *sum = sum.saturating_add(sign * i32::from(weight));
    if sign > 0 {
        *newest = voter.max(*newest);
    } else if *newest == voter {
        *newest = 0;
    }
}

/// The verdicts on the cells of a block.
pub(crate) fn verdicts(block: &Block) -> GridBlock {
    let planes: &[[i32; CELLS]] = bytemuck::cast_slice(std::slice::from_ref(block));
    GridBlock::from_fn(|cell| verdict(std::array::from_fn(|plane| planes[plane][cell])))
}

/// One keyframe's votes on the cells of one block.
pub(crate) struct BlockVotes {
    pub block: IVec3,
    /// The weights of the votes for free, then of the hits.
    weights: Box<[u8; 2 * CELLS]>,
}

impl BlockVotes {
    /// The cells voted on, with the weights for free and for hit.
    pub(crate) fn votes(&self) -> impl Iterator<Item = (IVec3, [u8; 2])> {
        let cells = grid::span(self.block * SHAPE, self.block * SHAPE + SHAPE - 1).enumerate();
        cells.map(|(i, cell)| (cell, [self.weights[i], self.weights[CELLS + i]])).filter(|(_, vote)| *vote != [0; 2])
    }

    pub(crate) fn cast(&self, block: &mut Block, keyframe: KeyframeId, sign: i32) {
        let (sums, newest) = bytemuck::cast_slice_mut::<_, i32>(std::slice::from_mut(block)).split_at_mut(2 * CELLS);
        for ((sum, newest), &weight) in sums.iter_mut().zip(newest).zip(&*self.weights) {
            count([sum, newest], weight, keyframe, sign);
        }
    }
}

/// The votes of a keyframe on the cells, of this edge, between two corners. `outline` is that of its whole image.
pub(crate) fn vote(keyframe: &Contribution, outline: &Outline, cell: f32, within: [IVec3; 2]) -> Vec<BlockVotes> {
    let Some((base, cells_from_camera)) = grid::anchor(&keyframe.map_from_camera, cell.into()) else {
        return Vec::new();
    };
    let cell_of = |point: Vec3A| base + cells_from_camera.transform_point3a(point).floor().as_ivec3();
    // Stereo may be fused further than this layer goes, or less far.
    let range = keyframe.range.min(RANGE);
    let points =
        || keyframe.points.iter().copied().filter(|point| point.z <= RANGE && point.length_squared() < REACH * REACH);
    let ends = (0..outline.len()).map(|tile| outline.point(tile, outline.bounds(tile)[0].min(range)));
    let (mut low, mut high) = (cells_from_camera.translation, cells_from_camera.translation);
    for point in ends.filter(|end| end.length() < REACH).chain(points()) {
        let point = cells_from_camera.transform_point3a(point);
        (low, high) = (low.min(point), high.max(point));
    }
    let [low, high] = [low, high].map(|end| base + end.floor().as_ivec3());
    let (low, high) = (low.max(within[0]), high.min(within[1]));
    if low.cmpgt(high).any() {
        return Vec::new();
    }
    let (first, blocks) = (low.div_euclid(SHAPE), high.div_euclid(SHAPE) - low.div_euclid(SHAPE) + 1);
    let mut all_votes: Vec<Option<BlockVotes>> = (0..blocks.element_product()).map(|_| None).collect();
    let mut mark = |cell: IVec3, depth: f32, hit: bool| {
        let from_first = (cell - first * SHAPE).as_uvec3();
        let (block, within) = ((from_first / SHAPE.as_uvec3()).as_ivec3(), (from_first % SHAPE.as_uvec3()).as_ivec3());
        let block_votes = &mut all_votes[(block.x + blocks.x * (block.y + blocks.y * block.z)) as usize];
        let block_votes =
            block_votes.get_or_insert_with(|| BlockVotes { block: first + block, weights: Box::new([0; 2 * CELLS]) });
        let i = (within.x + SHAPE.x * (within.y + SHAPE.y * within.z)) as usize;
        if block_votes.weights[CELLS + i] == 0 {
            block_votes.weights[if hit { CELLS + i } else { i }] = (range_weight(depth, keyframe.range) as u8).max(1);
        }
    };
    let hits = points().map(|point| (cell_of(point), point.z));
    let mut last = IVec3::MAX;
    for (cell, z) in hits {
        // Only a cell's first hit counts, and most points lie in the cell of the one before.
        if std::mem::replace(&mut last, cell) != cell && cell.cmpge(low).all() && cell.cmple(high).all() {
            mark(cell, z, true);
        }
    }
    let camera_from_cells = cells_from_camera.inverse();
    for start in grid::span(low, high.with_x(low.x)) {
        let origin = camera_from_cells.transform_point3a((start - base).as_vec3a() + 0.5);
        for x in 0..=high.x - low.x {
            let centre = origin + camera_from_cells.x_axis * x as f32;
            if centre.z < range && outline.tile_of(centre).is_some_and(|tile| centre.z < outline.bounds(tile)[0]) {
                mark(start + IVec3::X * x, centre.z, false);
            }
        }
    }
    all_votes.into_iter().flatten().collect()
}
