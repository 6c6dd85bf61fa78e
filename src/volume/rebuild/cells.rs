//! The votes on free and occupied space, for any box of cells.

use super::Rebuild;
use crate::contribution::Contribution;
use crate::grid::{self, Grid, RANGE, REACH};
use crate::space::{self, BlockVotes};
use glam::IVec3;
use memmap2::MmapMut;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::Pose;

impl Rebuild {
    /// How many rows of a box with this width and height in cells [`Self::space`] may be asked for at once.
    pub fn rows_at_once(&self, cell: f32, width: usize, layers: usize) -> Result<usize> {
        // Votes take two bytes a cell, and a slice through a keyframe's view is about its range squared.
        let (range, row) = ((RANGE / cell) as usize, width * layers * size_of::<[i32; 2]>());
        let all_votes =
            self.threads.current_num_threads() * 4 * range * range * layers.next_multiple_of(8).min(range / 2);
        Ok(1 + self.spare(all_votes + row)? / row)
    }

    /// Hands `sink` the sums of the votes on a box of cells in some other frame, x fastest.
    pub fn space(
        &self,
        frame_from_map: &Pose,
        cell: f32,
        low: IVec3,
        size: IVec3,
        sink: impl FnOnce(&[[i32; 2]]) -> Result<()>,
    ) -> Result<()> {
        // Mapped, so that it is sure to go back to the system and not to the allocator.
        let memory = MmapMut::map_anon(size.as_u64vec3().element_product() as usize * size_of::<[i32; 2]>());
        let mut memory = memory.context(|| "reserving memory for the grid")?;
        let sums: &mut [[i32; 2]] = bytemuck::cast_slice_mut(&mut memory);
        let (high, outlines) = (low + size - 1, &self.outlines);
        let meets = |&i: &usize| {
            let (camera, reach) = (frame_from_map * self.recipes[i].map_from_camera, f64::from(REACH));
            let [first, last] = [-reach, reach].map(|r| ((grid::position(&camera) + r) / f64::from(cell)).floor());
            first.cmple(high.as_dvec3()).all() && last.cmpge(low.as_dvec3()).all()
        };
        let vote = |i: usize, keyframe: &mut Contribution| {
            keyframe.map_from_camera = frame_from_map * keyframe.map_from_camera;
            space::vote(keyframe, &outlines[i], cell, [low, high])
        };
        self.each(
            Grid { voxel: cell },
            &(0..self.keyframe_count()).filter(meets).collect::<Vec<_>>(),
            vote,
            |_, all_votes| {
                for (cell, vote) in all_votes.iter().flat_map(BlockVotes::votes) {
                    let [x, y, z] = (cell - low).to_array().map(|c| c as usize);
                    let sums = &mut sums[x + size.x as usize * (y + size.y as usize * z)];
                    *sums = [0, 1].map(|i| sums[i].saturating_add(vote[i].into()));
                }
                Ok(())
            },
        )?;
        sink(sums)
    }
}
