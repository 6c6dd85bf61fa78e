//! Which old keyframes see a new one's place, and verified edges to them.
//!
//! Candidates come from nearness under the current estimate, from descriptors, and from ferns. Each is then
//! aligned, and a loop must also pass a dense check in both directions.

mod conflict;
#[cfg(test)]
mod device_tests;
mod ferns;
mod index;
mod neighbours;
mod planes;
#[cfg(test)]
mod tests;

pub use index::Access;

use index::Index;
use planes::Plane;
use std::collections::VecDeque;
use std::sync::Arc;
use voxroam_align::{Aligner, Alignment, Fit, Request, Search, Template, consensus, features};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{
    Constraint, Descriptor, Edge, EdgeKind, Feature, Ferns, KeyframeId, Keyframes, Placement, View,
};
use voxroam_store::{IndexFolder, MapState};

/// A keyframe is near if it has this share of the view, from within [`NEAR_BASELINE`] of the scene's distance.
const NEAR_OVERLAP: f64 = 0.35;
const NEAR_BASELINE: f64 = 0.7;
/// The most candidates that are taken from the index, and the score that one needs.
const RECOGNISED: usize = 4;
const LEAST_SCORE: f32 = 3.0;
/// The same while the camera does not know where it is in the map. In another light, the right keyframes score little
/// more than chance.
const RECOGNISED_WHEN_LOST: usize = 16;
const LEAST_SCORE_WHEN_LOST: f32 = 1.5;
/// The index knows only a part of each descriptor. So it proposes this many times more keyframes, which are then scored
/// by their whole descriptors; and this many in all by their ferns.
const SHORTLIST: usize = 4;
const FERN_SHORTLIST: usize = 64;
/// Descriptors this many bits apart add nothing to a score; equal ones add 2.
const FARTHEST: u16 = 56;
/// The descriptor matches that must agree on one motion before it is worth aligning.
const LEAST_INLIERS: usize = 10;
/// The share of the ferns that must agree. They only propose: the dense check decides.
const LEAST_FERN_SIMILARITY: f32 = 0.6;
/// In ranking near keyframes, the overlap that a baseline of the scene's distance costs: wide ones align worse.
const BASELINE_PENALTY: f64 = 0.5;
/// Tracking already knows an odometry edge's pose. An alignment that strays by this share of the scene's distance
/// has slipped.
const SLIP: f64 = 0.05;
/// The correlation in brightness that two views of one place reach, whatever their exposures.
const LEAST_CORRELATION: f64 = 0.6;
/// Another lamp changes the brightness across a view, but not the patches. If this many are found, and this share of
/// those in view, they stand in for the correlation.
const CONVINCING_PATCHES: usize = 30;
const CONVINCING_SHARE: f64 = 0.5;
/// With fewer surfels than this in common, two views that have landmarks are compared by their patches.
const LEAST_SURFACE: f64 = 200.0;
/// The two poses that they then give must agree to this share of the scene's distance.
const SAME_BOTH_WAYS: f64 = 0.02;

/// What the dense check asks of each view's surface in the other.
struct Agreement {
    /// Shares of what is visible.
    least_inliers: f64,
    most_seen_through: f64,
    /// The surface's noise, in multiples of that expected.
    worst_sigma: f32,
}

const WITH_TEXTURE: Agreement = Agreement { least_inliers: 0.5, most_seen_through: 0.1, worst_sigma: 4.0 };
/// Many places have much the same shape, so that alone must agree far better.
const BY_SHAPE_ALONE: Agreement = Agreement { least_inliers: 0.75, most_seen_through: 0.02, worst_sigma: 2.0 };

/// Planes are matched over this many keyframes: few enough for drift not to confuse one wall with another.
const PLANE_MEMORY: usize = 12;

/// An old keyframe that may see the new one's place.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub keyframe: KeyframeId,
    /// Of `old_from_new`.
    pub guess: Pose,
    pub search: Search,
}

pub struct Places {
    aligner: Aligner,
    keyframes: Arc<dyn Keyframes>,
    index: Index,
    /// Of the newest keyframes, oldest first.
    planes: VecDeque<(KeyframeId, Vec<Plane>)>,
    /// The keyframe being linked, and the old one that it is being compared with.
    new: Template,
    new_id: KeyframeId,
    old: Template,
}

impl Places {
    pub fn new(aligner: Aligner, keyframes: Arc<dyn Keyframes>) -> Self {
        Self {
            aligner,
            index: Index::new(keyframes.clone()),
            keyframes,
            planes: VecDeque::new(),
            new: Template::default(),
            new_id: KeyframeId(0),
            old: Template::default(),
        }
    }

    /// With the index that a stored map has. Each of the map's keyframes must then be [restored](Self::restore).
    pub fn in_map(self, folder: IndexFolder, state: &MapState, access: Access) -> Self {
        Self { index: Index::open(self.keyframes.clone(), folder, state, access), ..self }
    }

    /// Takes a keyframe as the one to be linked.
    pub fn look_at(&mut self, id: KeyframeId, view: &View) {
        self.new_id = id;
        self.new.load(view);
        self.new.prepare();
    }

    /// What the keyframe being linked is to be recognised by.
    pub fn describe(&self) -> (Vec<Feature>, Ferns) {
        (features::describe(&self.new), ferns::encode(&self.new.pyramid))
    }

    /// The distance of the scene that the keyframe being linked sees.
    pub fn range(&self) -> f64 {
        self.new.sample.range
    }

    /// Its large planes: each one's normal, towards the camera, and its distance.
    pub fn planes(&self) -> impl Iterator<Item = (nalgebra::Vector3<f64>, f64)> + use<> {
        planes::extract(&self.new.pyramid).into_iter().map(|plane| (plane.normal, -plane.normal.dot(&plane.centre)))
    }

    pub fn remember(&mut self, keyframe: KeyframeId, features: &[Feature], ferns: Ferns) {
        self.index.insert(keyframe, features, &ferns);
    }

    /// Remembers a stored keyframe, whose features are read only if the index lacks it. They come by rising number.
    pub fn restore(&mut self, keyframe: KeyframeId, ferns: Ferns) {
        self.index.restore(keyframe, &ferns);
    }

    /// Forgets the keyframes that a compaction has retired.
    pub fn forget(&mut self, retired: &[KeyframeId]) {
        self.index.forget(retired);
    }

    /// The keyframes that should see much of the same, by the current estimate; the most overlapping first.
    pub fn near(&self, own: &Placement, others: impl Iterator<Item = Placement>) -> Vec<Candidate> {
        let relative = others
            .filter(|p| p.part == own.part && p.keyframe != own.keyframe)
            .map(|p| (p.keyframe, p.part_from_camera.inv_mul(&own.part_from_camera)));
        let close = relative.filter(|(_, guess)| guess.translation.vector.norm() < NEAR_BASELINE * self.range());
        let scored = close.map(|(keyframe, guess)| {
            (self.new.sample.overlap(&guess), Candidate { keyframe, guess, search: Search::Medium })
        });
        let mut near: Vec<_> = scored.filter(|(overlap, _)| *overlap > NEAR_OVERLAP).collect();
        let merit = |(overlap, candidate): &(f64, Candidate)| {
            overlap - BASELINE_PENALTY * candidate.guess.translation.vector.norm() / self.range()
        };
        near.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
        near.into_iter().map(|(_, candidate)| candidate).collect()
    }

    /// Whether a view has enough features to be recognised by them, and not by its shape alone.
    pub fn has_texture(features: &[Feature]) -> bool {
        features.len() >= 2 * LEAST_INLIERS
    }

    /// The keyframes that look like this one, among those that are `wanted`; the likeliest first.
    /// `is_lost` makes it worth trying more of them.
    pub fn alike(
        &mut self,
        own: &[Feature],
        own_ferns: &Ferns,
        is_lost: bool,
        wanted: impl Fn(KeyframeId) -> bool,
    ) -> Vec<Candidate> {
        if !Self::has_texture(own) {
            let proposed = self.index.by_ferns(own_ferns).filter(|(id, _)| wanted(*id)).take(FERN_SHORTLIST);
            let scored = proposed.map(|(id, code)| (ferns::similarity(&code, own_ferns), id));
            let stored = best(scored, LEAST_FERN_SIMILARITY).filter(|id| self.keyframes.features(*id).is_some());
            let candidate = |keyframe| Candidate { keyframe, guess: Pose::identity(), search: Search::Wide };
            return stored.take(RECOGNISED).map(candidate).collect();
        }
        let olds = self.recognise(own, is_lost, wanted);
        let sets: Vec<Vec<Descriptor>> = olds.iter().map(|(_, old)| features::descriptors(old)).collect();
        let nearest = self
            .aligner
            .kernels
            .nearest(&features::descriptors(own), &sets.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let camera = &self.new.pyramid.camera;
        let fitted = olds.iter().zip(nearest.chunks(own.len())).filter_map(|((keyframe, old), nearest)| {
            let pairs = features::pairs(old, own, camera, nearest);
            let new_from_old = consensus::fit(&pairs, camera, None, LEAST_INLIERS)
                .filter(|fit| consensus::is_well_spread(&pairs, camera, fit))?;
            Some(Candidate { keyframe: *keyframe, guess: new_from_old.inverse(), search: Search::Narrow })
        });
        fitted.collect()
    }

    /// The stored keyframes whose descriptors are most like these, with their features; the best first.
    fn recognise(
        &mut self,
        own: &[Feature],
        is_lost: bool,
        wanted: impl Fn(KeyframeId) -> bool,
    ) -> Vec<(KeyframeId, Vec<Feature>)> {
        let (least, most) =
            if is_lost { (LEAST_SCORE_WHEN_LOST, RECOGNISED_WHEN_LOST) } else { (LEAST_SCORE, RECOGNISED) };
        let proposed = self.index.by_features(own).into_iter().filter(|id| wanted(*id));
        let olds: Vec<_> =
            proposed.filter_map(|id| Some((id, self.keyframes.features(id)?))).take(SHORTLIST * most).collect();
        let first = |all: &[Feature], count: usize| features::descriptors(&all[..all.len().min(count)]);
        let (asked, sets): (_, Vec<_>) =
            (first(own, index::ASKED), olds.iter().map(|(_, old)| first(old, index::FILED)).collect());
        let nearest = self.aligner.kernels.nearest(&asked, &sets.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let scores = nearest.chunks(asked.len()).map(|nearest| {
            let closeness = nearest.iter().map(|found| f32::from(FARTHEST.saturating_sub(found.distance)));
            2.0 * closeness.sum::<f32>() / f32::from(FARTHEST)
        });
        best(scores.zip(olds), least).take(most).collect()
    }

    /// The edge to a candidate, if their images bear it out well enough for its kind.
    pub fn edge_to(&mut self, candidate: &Candidate, kind: EdgeKind) -> Option<Edge> {
        let old = self.keyframes.load(candidate.keyframe)?;
        self.old.pyramid.fill_from_view(&old.view);
        let request = Request::new(&self.new, &self.old.pyramid, candidate.guess, candidate.search);
        let alignment = self.aligner.align(&request);
        let has_slipped = kind == EdgeKind::Odometry
            && pose::displacement(&alignment.target_from_source, &candidate.guess, self.range()) > SLIP * self.range();
        if alignment.fit == Fit::Failed || has_slipped || (kind == EdgeKind::Neighbour && alignment.is_doubtful()) {
            return None;
        }
        let constraint = self.aligner.constraint(&request, &alignment);
        (kind != EdgeKind::Loop || self.is_same_place(&alignment, &old.view)).then_some(Edge {
            target: candidate.keyframe,
            source: self.new_id,
            kind,
            constraint,
        })
    }

    /// Whether two stored keyframes cannot lie so, by their depth. A slightly wrong pose is no conflict.
    pub fn conflict(&self, [old, new]: [KeyframeId; 2], old_from_new: &Pose) -> bool {
        let both = self.keyframes.load(old).zip(self.keyframes.load(new));
        both.is_some_and(|(old, new)| conflict::views_conflict(&old.view, &new.view, old_from_new))
    }

    /// An edge to the oldest recent keyframe that has a plane in common with this one, among those that
    /// `placement` knows. Also files this one's planes.
    pub fn plane_edge(&mut self, own: &Placement, placement: impl Fn(KeyframeId) -> Option<Placement>) -> Option<Edge> {
        let found = planes::extract(&self.new.pyramid);
        let edge = self.planes.iter().find_map(|(target, old)| {
            let target_from_source =
                placement(*target).filter(|p| p.part == own.part)?.part_from_camera.inv_mul(&own.part_from_camera);
            let rows = Some(planes::rows(old, &found, &target_from_source)).filter(|rows| !rows.is_empty())?;
            let constraint = Constraint { target_from_source, moments: self.aligner.kernels.row_moments(&rows) };
            Some(Edge { target: *target, source: own.keyframe, kind: EdgeKind::Plane, constraint })
        });
        self.planes.push_back((own.keyframe, found));
        self.planes.drain(..self.planes.len().saturating_sub(PLANE_MEMORY));
        edge
    }

    /// The two-way dense check: neither view may see through much of the other, and they must look alike.
    fn is_same_place(&mut self, alignment: &Alignment, old: &View) -> bool {
        let Agreement { least_inliers, most_seen_through, worst_sigma } =
            if alignment.has_patches() { WITH_TEXTURE } else { BY_SHAPE_ALONE };
        if alignment.surface.visible < LEAST_SURFACE && !(self.new.landmarks.is_empty() && old.landmarks.is_empty()) {
            return self.is_same_place_by_patches(alignment, old);
        }
        if alignment.fit != Fit::Full
            || alignment.is_doubtful()
            || (alignment.correlation().is_some_and(|c| c < LEAST_CORRELATION) && !patches_agree(alignment))
            || alignment.sigmas[1] > worst_sigma
        {
            return false;
        }
        self.old.prepare_surface();
        let back = Request::new(&self.old, &self.new.pyramid, alignment.target_from_source.inverse(), Search::Narrow);
        let directions = [alignment.surface, self.aligner.compare(&back, alignment.sigmas[1])];
        directions.iter().all(|sums| {
            sums.inliers > least_inliers * sums.visible && sums.extras[0] < most_seen_through * sums.visible
        })
    }

    /// The two-way check for views that share no surface: each one's points, at the depths that it found for itself,
    /// must be seen in the other, and both must give the same pose.
    fn is_same_place_by_patches(&mut self, alignment: &Alignment, old: &View) -> bool {
        if alignment.fit != Fit::Full || !patches_agree(alignment) {
            return false;
        }
        self.old.load(old);
        self.old.prepare();
        let (guess, range) = (alignment.target_from_source.inverse(), self.range());
        let back = self.aligner.align(&Request::new(&self.old, &self.new.pyramid, guess, Search::Narrow));
        back.fit == Fit::Full
            && patches_agree(&back)
            && pose::displacement(&back.target_from_source, &guess, range) < SAME_BOTH_WAYS * range
    }
}

/// What scores at least `least`, the highest first.
fn best<T>(scored: impl Iterator<Item = (f32, T)>, least: f32) -> impl Iterator<Item = T> {
    let mut kept: Vec<_> = scored.filter(|(score, _)| *score >= least).collect();
    kept.sort_by(|a, b| b.0.total_cmp(&a.0));
    kept.into_iter().map(|(_, item)| item)
}

fn patches_agree(alignment: &Alignment) -> bool {
    alignment.corners_found >= CONVINCING_PATCHES
        && alignment.corners_found as f64 >= CONVINCING_SHARE * alignment.corners_in_view as f64
}
