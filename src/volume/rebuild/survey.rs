//! Settles what depends on other keyframes: exposure, highlights and things that left. Each keyframe is set against
//! its neighbours alone, which the spatial index finds.

use super::Rebuild;
use crate::appearance::{self, ColourCorrection, Posed};
use crate::grid::position;
use crate::outline::Outline;
use crate::vanish::{Evidence, OVERLAP_REACH, may_overlap};
use voxroam_core::error::Result;

impl Rebuild {
    pub(super) fn settle(&mut self) -> Result<()> {
        let (archive, all) = (&self.archive, 0..self.recipes.len() as u32);
        let judge = |own: Posed, others: &[Posed]| {
            let newer = others.iter().filter(|other| other.index > own.index).map(Posed::outlined);
            let evidence = Evidence::gather(own.outlined(), newer);
            let erased = match evidence.contradicted_by.is_empty() {
                true => Vec::new(),
                false => evidence.verdict(&archive.load(own.id)?.view, own.outline),
            };
            Ok(([erased, evidence.covered()], appearance::partners(own, others), own.outline.reach()))
        };
        let (mut erased, mut partners, mut reach, mut erased_bytes) = (Vec::new(), Vec::new(), 0.0, 0);
        self.compare(
            all.clone(),
            |own| self.neighbours(own),
            judge,
            |(tiles, chosen, own_reach)| {
                erased_bytes += tiles.iter().map(Vec::capacity).sum::<usize>() * size_of::<u16>();
                erased.push(tiles);
                partners.push(chosen);
                reach = own_reach.max(reach);
                self.spare(erased_bytes).map(drop)
            },
        )?;
        self.recipes.iter_mut().zip(erased).for_each(|(recipe, tiles)| [recipe.erased, recipe.covered] = tiles);
        (self.gains, self.partners, self.reach) = (appearance::gains(&partners), partners, reach);
        self.fixed_bytes += erased_bytes;

        let (gains, mut corrections) = (&self.gains, Vec::with_capacity(all.len()));
        let correct = |own: Posed, partners: &[Posed]| Ok(ColourCorrection::of(own, partners, gains));
        self.compare(
            all,
            |own| self.partners_of(own),
            correct,
            |correction| {
                corrections.push(correction);
                Ok(())
            },
        )?;
        self.corrections = corrections;
        Ok(())
    }

    /// Hands `visit` each keyframe's index and outline in turn, with how much brighter each tile is than other views
    /// of its surface, where there are any.
    pub fn excess_brightness(
        &self,
        mut visit: impl FnMut(usize, &Outline, &[Option<f32>]) -> Result<()>,
    ) -> Result<()> {
        let gains = &self.gains;
        self.compare(
            0..self.recipes.len() as u32,
            |own| self.partners_of(own),
            |own, partners| Ok((own.index, own.outline.clone(), appearance::excess(own, partners, gains))),
            |(index, outline, excess)| visit(index as usize, &outline, &excess),
        )
    }

    /// The other keyframes that may have much in view in common with this one, rising.
    fn neighbours(&self, own: u32) -> Vec<u32> {
        let pose = |index: u32| &self.recipes[index as usize].map_from_camera;
        let mut near = self.by_place.near(position(pose(own)), OVERLAP_REACH);
        near.retain(|&other| other != own && may_overlap(pose(own), pose(other)));
        near
    }

    fn partners_of(&self, own: u32) -> Vec<u32> {
        self.partners[own as usize].iter().map(|partner| partner.index).collect()
    }
}
