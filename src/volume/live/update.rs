//! Puts one keyframe into the blocks, takes it out, or both.

use super::window::region_of;
use super::{Fault, Volume};
use crate::checkpoint::Fused;
use crate::contribution::Recipe;
use crate::grid::{Key, Layer, position};
use crate::outline::Outline;
use crate::space::{self, BlockVotes};
use crate::vanish::{self, Evidence, OVERLAP_REACH, PosedOutline};
use glam::IVec3;
use std::collections::BTreeSet;
use voxroam_core::geometry::Pose;
use voxroam_core::model::KeyframeId;
use voxroam_obstacles::CELL;

/// What a prepared keyframe touches in both layers.
struct Footprint {
    keyframe: KeyframeId,
    keys: Vec<Key>,
    votes: Vec<BlockVotes>,
}

impl Volume {
    /// Brings one keyframe up to date, or takes it out if it is not `wanted`.
    pub(crate) fn update(&mut self, id: KeyframeId, wanted: bool) -> Result<(), Fault> {
        let old = self.fused.remove(&id);
        self.fused_bytes -= old.as_ref().map_or(0, Fused::bytes);
        let pose = self.placements.pose(id).copied().filter(|_| wanted);
        let mut new = pose.map(|pose| self.judge(id, pose, old.as_ref())).transpose()?;
        let mut prepared = None;
        match (old, &mut new) {
            (Some(old), Some(new)) if old.recipe == new.recipe => {
                (new.regions, new.missing) = (old.regions, old.missing)
            }
            (Some(old), _) if !old.regions.is_empty() => {
                let footprint = self.prepare(&old, None)?;
                self.apply(footprint, &old.regions.iter().copied().collect(), -1)?;
                prepared = Some(old.recipe);
            }
            _ => {}
        }
        if let Some(mut new) = new {
            if new.regions.is_empty() || !new.missing.is_empty() {
                self.add(&mut new, prepared.as_ref())?;
            }
            self.fused_bytes += new.bytes();
            self.fused.insert(id, new);
        }
        self.pager.pool.check().map_err(Fault::Kernel)?;
        Ok(self.publish()?)
    }

    /// Sets a keyframe against the newer and the older ones. It is in no region yet.
    fn judge(&mut self, id: KeyframeId, map_from_camera: Pose, old: Option<&Fused>) -> Result<Fused, Fault> {
        let view = &self.archive.load(id)?.view;
        let outline = Outline::of(&view.camera, &view.depth);
        let posed = PosedOutline { id, map_from_camera: &map_from_camera, outline: &outline };
        let newer = self.placements.near(position(&map_from_camera), OVERLAP_REACH).filter(|(other, _)| *other > id);
        let newer = newer.filter_map(|(id, map_from_camera)| {
            Some(PosedOutline { id, map_from_camera, outline: &self.fused.get(&id)?.outline })
        });
        let evidence = Evidence::gather(posed, newer);
        let before = old.map(|old| &old.recipe.map_from_camera);
        if before != Some(&map_from_camera) {
            self.contradict(posed, before);
        }
        let (erased, body) = (evidence.verdict(view, &outline), outline.shown(&self.body));
        Ok(Fused {
            recipe: Recipe { keyframe: id, map_from_camera, erased, covered: evidence.covered(), body },
            outline,
            doubted: evidence.doubted(),
            contradicted_by: evidence.contradicted_by,
            contradicted: false,
            regions: Vec::new(),
            missing: Vec::new(),
        })
    }

    /// Marks the older keyframes that `new` sees through or covers, or did from where it was `before`.
    fn contradict(&mut self, new: PosedOutline, before: Option<&Pose>) {
        let places = before.into_iter().chain([new.map_from_camera]).map(position);
        let near = places.flat_map(|place| self.placements.near(place, OVERLAP_REACH)).map(|(id, _)| id);
        for id in near.filter(|id| *id < new.id).collect::<BTreeSet<_>>() {
            let fused = self.fused.get_mut(&id).filter(|fused| !fused.contradicted);
            let Some((fused, map_from_camera)) = fused.zip(self.placements.pose(id)) else { continue };
            let old = PosedOutline { id, map_from_camera, outline: &fused.outline };
            if fused.contradicted_by.contains(&new.id)
                || vanish::brings_news(old, [&fused.doubted, &fused.recipe.covered], new)
            {
                fused.contradicted = true;
                self.changed.insert(id);
            }
        }
    }

    /// Adds a keyframe to those of its regions that lack it, as far as there is room.
    fn add(&mut self, new: &mut Fused, prepared: Option<&Recipe>) -> Result<(), Fault> {
        let footprint = self.prepare(new, prepared)?;
        self.fit(&footprint.keys)?;
        let all: BTreeSet<[i32; 3]> = footprint.keys.iter().map(|key| region_of(*key, self.grid).into()).collect();
        let (regions, missing): (Vec<_>, _) = all.into_iter().partition(|at| self.window.admits((*at).into()));
        let lacking = regions.iter().filter(|region| new.regions.binary_search(region).is_err()).copied().collect();
        (new.regions, new.missing) = (regions, missing);
        self.apply(footprint, &lacking, 1)
    }

    /// `prepared` is the recipe that the contribution was last made from, if that is this keyframe's.
    fn prepare(&mut self, fused: &Fused, prepared: Option<&Recipe>) -> Result<Footprint, Fault> {
        let recipe = &fused.recipe;
        // The texels do not depend on the pose.
        if prepared.is_some_and(|last| {
            (&last.erased, &last.covered, &last.body) == (&recipe.erased, &recipe.covered, &recipe.body)
        }) {
            self.contribution.map_from_camera = recipe.map_from_camera;
        } else {
            self.contribution.prepare(&self.archive, recipe, self.grid)?;
        }
        let votes = space::vote(&self.contribution, &fused.outline, CELL, [IVec3::MIN, IVec3::MAX]);
        let surface = self.contribution.blocks(self.grid).into_iter().map(Key::surface);
        let keys = surface.chain(votes.iter().map(|votes| Key::space(votes.block))).collect();
        Ok(Footprint { keyframe: recipe.keyframe, keys, votes })
    }

    /// Adds the prepared keyframe to both layers of some regions, or takes it out.
    fn apply(&mut self, footprint: Footprint, regions: &BTreeSet<[i32; 3]>, sign: i32) -> Result<(), Fault> {
        let (Footprint { keyframe, mut keys, votes }, grid) = (footprint, self.grid);
        let is_inside = |key: Key| regions.contains(&region_of(key, grid).to_array());
        keys.retain(|key| key.1 == Layer::Surface && is_inside(*key));
        // Those in the pool go first, or in a small pool the others would push them out just before their turn.
        keys.sort_by_cached_key(|key| !self.pager.is_hot(*key));
        let (projection, capacity) = (self.contribution.projection(grid, sign), self.pager.capacity());
        for batch in keys.chunks(capacity) {
            let slots = self.pager.begin_batch(batch.iter().copied(), sign)?;
            let job = |(key, &slot): (&Key, _)| self.contribution.job(grid, key.0.into(), slot);
            let mut jobs: Vec<_> = batch.iter().zip(&slots).map(job).collect();
            jobs.sort_unstable_by_key(|job| job.slot);
            self.pager.pool.fuse(&projection, &self.contribution.texels, &jobs).map_err(Fault::Kernel)?;
            if sign < 0 {
                self.pager.end_removal(&slots)?;
            }
        }
        for votes in votes.iter().filter(|votes| is_inside(Key::space(votes.block))) {
            let slots = self.pager.begin_batch([Key::space(votes.block)].into_iter(), sign)?;
            votes.cast(self.pager.pool.block_mut(slots[0] as usize), keyframe, sign);
            self.unpublished.push(votes.block);
            self.pager.end_removal(&slots)?;
        }
        Ok(())
    }
}
