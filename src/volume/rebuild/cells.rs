//! The votes on free and occupied space, for any box of cells.

use super::Rebuild;
use crate::contribution::Contribution;
use crate::grid::{self, Grid, RANGE, REACH};
use crate::space::{self, BlockVotes, Votes};
use glam::IVec3;
use memmap2::MmapMut;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::Pose;

impl Rebuild {
    /// How many rows of a box with this width and height in cells [`Self::space`] may be asked for at once.
    pub fn rows_at_once(&self, cell: f32, width: usize, layers: usize) -> Result<usize> {
        // A keyframe's votes take two bytes a cell, and a slice through a keyframe's view is about its range squared.
        let (range, row) = ((RANGE / cell) as usize, width * layers * size_of::<Votes>());
        let voted = self.threads.current_num_threads() * 4 * range * range * layers.next_multiple_of(8).min(range / 2);
        Ok(1 + self.spare(voted + row)? / row)
    }

    /// Hands `sink` the sums of the votes on a box of cells in some other frame, x fastest.
    pub fn space(
        &self,
        frame_from_map: &Pose,
        cell: f32,
        low: IVec3,
        size: IVec3,
        sink: impl FnOnce(&[Votes]) -> Result<()>,
    ) -> Result<()> {
        // Mapped, so that it is sure to go back to the system and not to the allocator.
        let memory = MmapMut::map_anon(size.as_u64vec3().element_product() as usize * size_of::<Votes>());
        let mut memory = memory.context(|| "reserving memory for the grid")?;
        let sums: &mut [Votes] = bytemuck::cast_slice_mut(&mut memory);
        let (high, outlines, recipes) = (low + size - 1, &self.outlines, &self.recipes);
        let meets = |&i: &usize| {
            let (camera, reach) = (frame_from_map * self.recipes[i].map_from_camera, f64::from(REACH));
            let [first, last] = [-reach, reach].map(|r| ((grid::position(&camera) + r) / f64::from(cell)).floor());
            first.cmple(high.as_dvec3()).all() && last.cmpge(low.as_dvec3()).all()
        };
        let vote = |i: usize, keyframe: &mut Contribution| {
            keyframe.map_from_camera = frame_from_map * keyframe.map_from_camera;
            (recipes[i].keyframe, space::vote(keyframe, &outlines[i], cell, [low, high]))
        };
        self.each(
            Grid { voxel: cell },
            &(0..self.keyframe_count()).filter(meets).collect::<Vec<_>>(),
            vote,
            |_, (keyframe, voted)| {
                for (cell, vote) in voted.iter().flat_map(BlockVotes::votes) {
                    let [x, y, z] = (cell - low).to_array().map(|c| c as usize);
                    let [free, hits, last_free, last_hit] = &mut sums[x + size.x as usize * (y + size.y as usize * z)];
                    space::count([free, last_free], vote[0], keyframe, 1);
                    space::count([hits, last_hit], vote[1], keyframe, 1);
                }
                Ok(())
            },
        )?;
        sink(sums)
    }
}
