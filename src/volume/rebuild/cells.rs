//! The votes on free and occupied space, for any box of cells, a tile of columns at a time.

use super::Rebuild;
use crate::contribution::Contribution;
use crate::grid::{self, Grid, RANGE, REACH};
use crate::outline::Outline;
use crate::space::{self, BlockVotes, Votes};
use glam::{IVec2, IVec3};
use memmap2::MmapMut;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::Pose;

/// Columns along a tile, at most. Few keyframes then show two tiles.
const LARGEST_TILE: usize = 2048;

impl Rebuild {
    /// The largest tile that [`Self::space`] may be asked for, in a box of this width and height in cells. It leaves
    /// room for a byte for each column of a whole row of tiles.
    pub fn largest_tile(&self, cell: f32, width: usize, layers: usize) -> Result<IVec2> {
        // A keyframe's votes take two bytes a cell, and a slice through a keyframe's view is about its range squared.
        let (range, column) = ((RANGE / cell) as usize, layers * size_of::<Votes>() + 1);
        let voted = self.threads.current_num_threads() * 4 * range * range * layers.next_multiple_of(8).min(range / 2);
        let spare = self.spare(voted)?;
        let columns = (spare - spare / 4) / column;
        let rows = columns.isqrt().min(spare / 4 / width).clamp(1, LARGEST_TILE);
        Ok(IVec2::new((columns / rows).clamp(1, LARGEST_TILE) as i32, rows as i32))
    }

    /// Hands `visit` the sums of the votes on each column that has any, from the bottom up. The columns are those of
    /// a `tile` of the `whole` box, each given by its first and last cell in some other frame.
    pub fn space(
        &self,
        frame_from_map: &Pose,
        cell: f32,
        whole: [IVec3; 2],
        tile: [IVec2; 2],
        mut visit: impl FnMut(IVec2, &[Votes]),
    ) -> Result<()> {
        let (low, high) = (tile[0].extend(whole[0].z), tile[1].extend(whole[1].z));
        let keyframes = self.keyframes_reaching(frame_from_map, cell.into(), [low, high]);
        if keyframes.is_empty() {
            return Ok(());
        }
        let [width, rows, layers] = (high - low + 1).to_array().map(|cells| cells as usize);
        // Mapped, so that it is sure to go back to the system and not to the allocator.
        let memory = MmapMut::map_anon(width * rows * layers * size_of::<Votes>());
        let mut memory = memory.context(|| "reserving memory for the grid")?;
        let (sums, mut is_voted_on) = (bytemuck::cast_slice_mut::<_, Votes>(&mut memory), vec![false; width * rows]);
        let (archive, recipes) = (&self.archive, &self.recipes);
        let vote = |i: usize, keyframe: &mut Contribution| {
            let view = &archive.load(recipes[i].keyframe)?.view;
            keyframe.map_from_camera = frame_from_map * keyframe.map_from_camera;
            // Rounding depends on where a row of cells starts, so that must not depend on the tile.
            let within = [low.with_x(whole[0].x), high];
            Ok((recipes[i].keyframe, space::vote(keyframe, &Outline::of(&view.camera, &view.depth), cell, within)))
        };
        self.each(Grid { voxel: cell }, &keyframes, vote, |_, voted: Result<(_, Vec<BlockVotes>)>| {
            let (keyframe, voted) = voted?;
            for (cell, vote) in voted.iter().flat_map(BlockVotes::votes).filter(|(cell, _)| cell.x >= low.x) {
                let [x, y, z] = (cell - low).to_array().map(|c| c as usize);
                let [free, hits, last_free, last_hit] = &mut sums[z + layers * (x + width * y)];
                space::count([free, last_free], vote[0], keyframe, 1);
                space::count([hits, last_hit], vote[1], keyframe, 1);
                is_voted_on[x + width * y] = true;
            }
            Ok(())
        })?;
        for (i, column) in sums.chunks_exact(layers).enumerate().filter(|(i, _)| is_voted_on[*i]) {
            visit(tile[0] + IVec2::new((i % width) as i32, (i / width) as i32), column);
        }
        Ok(())
    }

    fn keyframes_reaching(&self, frame_from_map: &Pose, cell: f64, [low, high]: [IVec3; 2]) -> Vec<usize> {
        let reach = f64::from(REACH);
        let (first, last) = (low.as_dvec3() * cell - reach, (high + 1).as_dvec3() * cell + reach);
        let middle = frame_from_map.inverse_transform_point(&first.midpoint(last).to_array().into());
        let near = self.by_place.near(<[f64; 3]>::from(middle).into(), first.distance(last) / 2.0);
        let reaches = |&i: &usize| {
            let camera = grid::position(&(frame_from_map * self.recipes[i].map_from_camera));
            camera.cmpge(first).all() && camera.cmple(last).all()
        };
        near.into_iter().map(|i| i as usize).filter(reaches).collect()
    }
}
