//! Decides which keyframes need work. It looks only at those that have changed, or at those near the robot.

use super::window::NEAR;
use super::{LEVER, NEW_FRAME, Volume};
use crate::grid::position;
use glam::IVec3;
use rustc_hash::FxHashSet;
use voxroam_core::model::KeyframeId;
use voxroam_obstacles::CELL;

/// A keyframe is fused again once it is off by this share of a voxel.
const TOLERANCE: f64 = 0.5;

/// Why a keyframe needs work, the least urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Correction,
    Addition,
    /// The main part does not have it.
    Removal,
}

/// The keyframes that need work.
pub(super) struct Waiting {
    /// To be brought up to date, the most urgent last.
    tasks: Vec<KeyframeId>,
    /// To be taken out of a place that has too many, the oldest last.
    surplus: Vec<KeyframeId>,
}

impl Waiting {
    /// The steps that are left.
    pub(super) fn len(&self) -> usize {
        self.tasks.len().max(self.surplus.len())
    }

    /// One of each kind, so that neither starves the other, with whether it is to be in the volume afterwards.
    pub(super) fn step(&mut self) -> Vec<(KeyframeId, bool)> {
        self.tasks.pop().map(|id| (id, true)).into_iter().chain(self.surplus.pop().map(|id| (id, false))).collect()
    }
}

impl Volume {
    pub(super) fn waiting(&mut self) -> Waiting {
        let most = self.shares().keyframes();
        if self.placements.count() > most {
            self.slide();
        }
        let mut surplus = Vec::new();
        if self.window.is_sliding {
            self.give_up_far_keyframes();
            for (rank, (id, _)) in self.placements.near(self.window.robot, NEAR).rev().enumerate() {
                let is_fused = self.fused.contains_key(&id);
                // The gap between coming and going keeps a keyframe from doing both in turn.
                if rank < if is_fused { most } else { most - most / 4 } {
                    self.changed.insert(id);
                } else if is_fused {
                    surplus.push(id);
                }
            }
        }
        let mut tasks: Vec<_> = self.changed.iter().filter_map(|&id| Some((self.need(id)?, id))).collect();
        self.changed = tasks.iter().map(|(_, id)| *id).collect();
        tasks.sort_unstable_by(|(a, a_id), (b, b_id)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a_id.cmp(b_id)));
        Waiting { tasks: tasks.into_iter().map(|(_, id)| id).collect(), surplus }
    }

    /// With its urgency among those that have the same need.
    fn need(&self, id: KeyframeId) -> Option<(Need, f64)> {
        let fused = self.fused.get(&id);
        let Some(pose) = self.placements.pose(id) else {
            // A retired keyframe is still where it was, so it must not hold up new ones.
            let need = if self.placements.is_in_another_part(id) { Need::Removal } else { Need::Correction };
            return fused.map(|_| (need, 0.0));
        };
        let distance = position(pose).distance(self.window.robot);
        let Some(fused) = fused.filter(|fused| !fused.missing.iter().any(|at| self.window.wants((*at).into()))) else {
            return Some((Need::Addition, -distance));
        };
        let error = if fused.contradicted { NEW_FRAME } else { self.error(fused) };
        (error > TOLERANCE * f64::from(self.grid.voxel)).then_some((Need::Correction, error / (LEVER + distance)))
    }

    /// Far keyframes are not fused again. Where they have moved by more than a cell, their regions are dropped.
    fn give_up_far_keyframes(&mut self) {
        let mut wrong = FxHashSet::<IVec3>::default();
        for id in std::mem::take(&mut self.changed) {
            let Some(fused) = self.fused.get(&id) else { continue };
            let Some(pose) = self.placements.pose(id) else {
                self.changed.insert(id);
                continue;
            };
            if !self.window.is_near(position(pose)) && self.error(fused) > f64::from(CELL) {
                wrong.extend(fused.regions.iter().copied().map(IVec3::from));
            }
        }
        if !wrong.is_empty() {
            self.drop_regions(|region| wrong.contains(&region));
        }
    }
}
