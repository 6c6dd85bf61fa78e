//! Keeps the graph to a fixed size, whatever the map's.
//!
//! The keyframes that were used longest ago leave the graph, and go cold in [sub-maps](super::submaps). A few of them
//! stay, as a skeleton (Konolige and Agrawal, 2008). Each is linked to its neighbours by one condensed factor, whose
//! covariance is that of the best chain of edges between them. That leaves out the parallel edges and the IMU, so it
//! errs on the loose side. When the skeleton itself grows too large, it is thinned out in the same way.

use super::submaps::position;
use super::{Graph, NodeId, PoseFactor, Role, Source};
use nalgebra::{Matrix6, Vector3};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Constraint, EdgeKind, KeyframeId, Placement};

/// The most keyframes that keep all their factors. It is the same for every memory budget, so that results are too.
pub const MOST_ACTIVE: usize = 224;
/// This many go cold at once, since each such change costs a full linearisation.
const BATCH: usize = 32;
const MOST_IN_SKELETON: usize = 384;
/// At first, no keyframe is further than this many metres along the edges from a node. Thinning raises it by a factor.
const FIRST_SPACING: f64 = 3.0;
const THINNING: f64 = 1.5;
/// An edge counts as longer by this many times its standard deviation, so that both ends of a weak one stay.
const WEAKNESS: f64 = 20.0;
/// Metres from the camera at which a turn is compared with a shift.
const LEVER: f64 = 1.0;

#[derive(Default)]
pub(crate) struct Skeleton {
    thinnings: i32,
    /// Its size after the last thinning. Parts that no edge links cannot be thinned.
    least: usize,
}

/// What condensing has changed.
#[derive(Default)]
pub struct Condensed {
    /// The keyframes that have gone cold.
    pub keyframes: Vec<KeyframeId>,
    /// The ends of the edges that have left the graph.
    pub edges: Vec<[KeyframeId; 2]>,
}

/// A chain of factors: its length, and its covariance as a twist in the part's frame, where covariances simply add.
#[derive(Clone, Copy)]
struct Way {
    metres: f64,
    covariance: Matrix6<f64>,
}

impl Way {
    fn then(&self, next: &Self) -> Self {
        Self { metres: self.metres + next.metres, covariance: self.covariance + next.covariance }
    }
}

/// The nodes that are to leave, and the factors that touch them.
struct Region {
    is_leaving: Vec<bool>,
    neighbours: BTreeMap<usize, Vec<(usize, Way)>>,
    /// For each of these nodes, the nearest that stays, and the way there.
    nearest: BTreeMap<usize, (usize, Way)>,
}

impl Graph {
    /// Makes the graph smaller if it has grown too large. Call it when the estimates are at their optimum.
    pub fn condense(&mut self) -> Condensed {
        let mut condensed = Condensed::default();
        while self.may_leave(false).count() > MOST_ACTIVE {
            self.remove_most_of(&self.oldest(false)[..BATCH], &mut condensed);
        }
        if self.may_leave(true).count() > MOST_IN_SKELETON.max(self.skeleton.least * 5 / 4) {
            let skeleton = self.oldest(true);
            self.skeleton.thinnings += 1;
            // Those that are in use have edges which may still be needed.
            let in_use = self.may_leave(false).map(|node| self.node(node).last_use).min().unwrap_or(u64::MAX);
            self.remove_most_of(
                &skeleton[..skeleton.partition_point(|node| self.node(*node).last_use < in_use)],
                &mut condensed,
            );
            self.skeleton.least = self.may_leave(true).count();
        }
        self.forget_cold_retired();
        condensed
    }

    /// Drops keyframes that the map no longer has. They are condensed, so the others stay linked as they were.
    pub fn retire(&mut self, keyframes: &[KeyframeId]) -> Condensed {
        let known: Vec<KeyframeId> = keyframes.iter().copied().filter(|keyframe| self.contains(*keyframe)).collect();
        self.retired.extend(known);
        let (mut condensed, mut batch) = (Condensed::default(), self.oldest(false));
        batch.retain(|node| self.keyframe_of(*node).is_some_and(|keyframe| self.is_retired(keyframe)));
        batch.chunks(BATCH).for_each(|some| self.remove_most_of(some, &mut condensed));
        self.forget_cold_retired();
        condensed
    }

    fn forget_cold_retired(&mut self) {
        for keyframe in std::mem::take(&mut self.retired) {
            if self.node_of(keyframe).is_some() {
                self.retired.insert(keyframe);
            } else if let Some(own) = self.cold_placement(keyframe) {
                self.parts.entry(own.part).and_modify(|part| part.keyframes -= 1);
                self.submaps.detach(keyframe);
            }
        }
    }

    /// The keyframes' nodes in the skeleton, or else outside it, that could leave.
    fn may_leave(&self, is_in_skeleton: bool) -> impl Iterator<Item = NodeId> {
        let is_held = move |id: NodeId| {
            Some(id) == self.chain_end.map(|(_, keyframe)| keyframe) || (is_in_skeleton && self.is_root(id))
        };
        let all = self.resident().filter_map(|keyframe| self.node_of(keyframe));
        all.filter(move |id| self.node(*id).is_in_skeleton == is_in_skeleton && !is_held(*id))
    }

    /// The same, the longest unused first.
    fn oldest(&self, is_in_skeleton: bool) -> Vec<NodeId> {
        let mut nodes: Vec<NodeId> = self.may_leave(is_in_skeleton).collect();
        nodes.sort_unstable_by_key(|id| (self.node(*id).last_use, id.0));
        nodes
    }

    fn is_root(&self, id: NodeId) -> bool {
        self.parts.get(&self.node(id).part).is_some_and(|part| part.root == id)
    }

    fn remove_most_of(&mut self, batch: &[NodeId], condensed: &mut Condensed) {
        let mut is_in_batch = vec![false; self.nodes.len()];
        batch.iter().for_each(|node| is_in_batch[node.0] = true);
        let mut region = self.region(&is_in_batch);
        self.choose_skeleton(batch, &mut region);
        for id in batch.iter().filter(|id| !region.is_leaving[id.0]) {
            self.enter_skeleton(*id);
        }
        self.remove_imu_states(batch, &is_in_batch);
        let (leaving, moved) = self.keyframes_to_attach(batch, &region);
        let touches = |factor: &PoseFactor| is_in_batch[factor.target.0] || is_in_batch[factor.source.0];
        condensed.edges.extend(self.pose_factors.iter().filter(|it| touches(it)).filter_map(|it| self.ends_of(it)));
        self.pose_factors.retain(|factor| !touches(factor));
        self.add_condensed_factors(&region);
        leaving.iter().for_each(|keyframe| self.submaps.dissolve(*keyframe));
        self.attach(&moved);
        for keyframe in &leaving {
            if let Some(node) = self.keyframes[keyframe.index()].take() {
                self.vacate(node);
            }
        }
        self.drop_orphaned_factors();
        condensed.keyframes.extend(leaving);
    }

    fn region(&self, is_in_batch: &[bool]) -> Region {
        // Parallel factors add up, so each pair's information is gathered first, as a step of its lower node's frame.
        let mut pairs: BTreeMap<[usize; 2], Matrix6<f64>> = BTreeMap::new();
        let is_keyframe = |node: NodeId| self.keyframe_of(node).is_some();
        for PoseFactor { target, source, constraint, .. } in &self.pose_factors {
            if (is_in_batch[target.0] || is_in_batch[source.0]) && is_keyframe(*target) && is_keyframe(*source) {
                let ends = [target.0.min(source.0), target.0.max(source.0)];
                let change = pose::adjoint(&self.pose_of(target.0).inv_mul(self.pose_of(ends[0])));
                let information = constraint.normal_equations(&constraint.target_from_source).0;
                // The identity keeps a free direction's variance finite.
                *pairs.entry(ends).or_insert_with(Matrix6::identity) += change.transpose() * information * change;
            }
        }
        let mut neighbours: BTreeMap<usize, Vec<(usize, Way)>> = BTreeMap::new();
        for ([a, b], information) in pairs {
            let own = information.cholesky().map_or_else(Matrix6::identity, |factor| factor.inverse());
            let way = self.way(a, b, &own);
            neighbours.entry(a).or_default().push((b, way));
            neighbours.entry(b).or_default().push((a, way));
        }
        Region { is_leaving: is_in_batch.to_vec(), neighbours, nearest: BTreeMap::new() }
    }

    /// `own` is the covariance of a step in the first node's frame.
    fn way(&self, from: usize, to: usize, own: &Matrix6<f64>) -> Way {
        let (part_from_own, weakness) = (pose::adjoint(self.pose_of(from)), own.diagonal().max().sqrt());
        Way {
            metres: pose::displacement(self.pose_of(from), self.pose_of(to), LEVER) + WEAKNESS * weakness,
            covariance: part_from_own * own * part_from_own.transpose(),
        }
    }

    fn pose_of(&self, node: usize) -> &Pose {
        &self.nodes[node].state.part_from_camera
    }

    /// Keeps the node that is furthest from any that stays, until none is too far.
    fn choose_skeleton(&self, batch: &[NodeId], region: &mut Region) {
        let spacing = FIRST_SPACING * THINNING.powi(self.skeleton.thinnings);
        batch.iter().filter(|id| self.is_root(**id)).for_each(|id| region.is_leaving[id.0] = false);
        let staying: Vec<usize> = region.neighbours.keys().copied().filter(|node| !region.is_leaving[*node]).collect();
        staying.into_iter().for_each(|node| self.spread_from(node, region));
        loop {
            let distance = |id: &NodeId| region.nearest.get(&id.0).map_or(f64::INFINITY, |(_, way)| way.metres);
            let open = batch.iter().filter(|id| region.is_leaving[id.0] && distance(id) > spacing);
            let Some(furthest) = open.max_by(|a, b| distance(a).total_cmp(&distance(b))) else { return };
            region.is_leaving[furthest.0] = false;
            self.spread_from(furthest.0, region);
        }
    }

    /// Gives a node that stays all the leaving ones that are nearer to it than to any other (Dijkstra).
    fn spread_from(&self, start: usize, region: &mut Region) {
        region.nearest.insert(start, (start, Way { metres: 0.0, covariance: Matrix6::zeros() }));
        // Numbers that are not negative sort as their bits do.
        let mut queue = BinaryHeap::from([Reverse((0, start))]);
        while let Some(Reverse((_, node))) = queue.pop() {
            let so_far = region.nearest[&node].1;
            for (next, step) in region.neighbours.get(&node).into_iter().flatten() {
                let is_nearer =
                    region.nearest.get(next).is_none_or(|(_, way)| so_far.metres + step.metres < way.metres);
                // A pose that must not move cannot follow one that may, nor the reverse.
                if region.is_leaving[*next] && is_nearer && self.nodes[*next].is_fixed == self.nodes[start].is_fixed {
                    region.nearest.insert(*next, (start, so_far.then(step)));
                    queue.push(Reverse(((so_far.metres + step.metres).to_bits(), *next)));
                }
            }
        }
    }

    /// What the IMU or the floor said of a node's tilt stays with it.
    fn enter_skeleton(&mut self, id: NodeId) {
        let was_held = self.node(id).link.is_some() || self.base_up.is_some();
        let up = (was_held && self.is_level(self.node(id).part))
            .then(|| self.pose_of(id.0).rotation.inverse() * Vector3::z());
        self.keyframe_of(id).into_iter().for_each(|keyframe| self.submaps.detach(keyframe));
        let node = &mut self.nodes[id.0];
        (node.is_in_skeleton, node.up) = (true, node.up.or(up));
    }

    /// Takes the batch, and the IMU states that are as old, off the IMU's chain. The calibration keeps what they showed.
    fn remove_imu_states(&mut self, batch: &[NodeId], is_in_batch: &[bool]) {
        let (mut is_off, newest) = (is_in_batch.to_vec(), batch.last().map_or(0, |id| self.node(*id).last_use));
        for PoseFactor { target, source, .. } in &self.pose_factors {
            let is_old = is_in_batch[source.0] || self.node(*target).last_use < newest;
            is_off[target.0] |= self.node(*target).role == Role::ImuState
                && is_old
                && self.chain_end.is_none_or(|(end, _)| end != *target);
        }
        let is_linked = |index: usize| is_off[index] && self.nodes[index].link.is_some();
        if let Some(known) = self.calibration().filter(|_| (0..self.nodes.len()).any(is_linked)) {
            self.start_from_calibration(known);
        }
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            if is_off[index] {
                node.link = None;
                if node.role == Role::ImuState {
                    self.vacate(NodeId(index));
                }
            } else if let Some(link) = node.link.as_mut().filter(|link| link.from.is_some_and(|from| is_off[from.0])) {
                (link.from, link.factor) = (None, None);
            }
        }
        self.imu_states.retain(|state| !is_off[state.0]);
        self.solver.new_links.clear();
    }

    /// The keyframes that leave, and all that need a new sub-map, each with the node that is to be its anchor.
    fn keyframes_to_attach(&self, batch: &[NodeId], region: &Region) -> (Vec<KeyframeId>, Vec<(Placement, usize)>) {
        let leaving: Vec<_> =
            batch.iter().filter(|id| region.is_leaving[id.0]).filter_map(|id| self.keyframe_of(*id)).collect();
        let followers = leaving.iter().flat_map(|keyframe| self.submaps.followers(*keyframe));
        let all: BTreeSet<KeyframeId> = leaving.iter().chain(followers).copied().collect();
        let staying = |node: NodeId| {
            if region.is_leaving[node.0] { region.nearest.get(&node.0).map(|it| it.0) } else { Some(node.0) }
        };
        let with_anchor = |keyframe: KeyframeId| {
            let own = self.placement(keyframe)?;
            let former =
                self.submaps.cold(keyframe).into_iter().flat_map(|cold| cold.anchors.map(|(anchor, _)| anchor));
            let itself = Some(keyframe).filter(|_| leaving.contains(&keyframe));
            let choices = former.chain(itself).filter_map(|other| staying(self.node_of(other)?));
            let distance = |node: &usize| (position(self.pose_of(*node)) - position(&own.part_from_camera)).norm();
            Some((
                own,
                choices
                    .filter(|node| self.nodes[*node].part == own.part)
                    .min_by(|a, b| distance(a).total_cmp(&distance(b)))?,
            ))
        };
        let moved = all.into_iter().filter_map(with_anchor).collect();
        (leaving, moved)
    }

    /// Links every two nodes whose shares of the region touch, at their present poses. A pair has only its best factor.
    fn add_condensed_factors(&mut self, region: &Region) {
        let mut best: BTreeMap<[usize; 2], Way> = BTreeMap::new();
        for (node, (next, step)) in
            region.neighbours.iter().flat_map(|(node, all)| all.iter().map(move |it| (node, it)))
        {
            let (Some((a, first)), Some((b, last))) = (region.nearest.get(node), region.nearest.get(next)) else {
                continue;
            };
            let way = first.then(step).then(last);
            if a < b && best.get(&[*a, *b]).is_none_or(|known| way.metres < known.metres) {
                best.insert([*a, *b], way);
            }
        }
        for ([a, b], way) in best {
            let own_from_part = pose::adjoint(&self.pose_of(a).inverse());
            let covariance = own_from_part * way.covariance * own_from_part.transpose();
            // The floor is far below any edge's variance, and above the rounding of a long way's.
            let Some(information) = (covariance + Matrix6::identity() * 1e-11).cholesky().map(|it| it.inverse()) else {
                continue;
            };
            let constraint = Constraint::from_information(self.pose_of(a).inv_mul(self.pose_of(b)), &information);
            let (target, source) = (NodeId(a), NodeId(b));
            let factor = PoseFactor { target, source, kind: EdgeKind::Odometry, origin: Source::Condensed, constraint };
            let is_twin =
                |it: &&mut PoseFactor| it.origin == Source::Condensed && (it.target, it.source) == (target, source);
            match self.pose_factors.iter_mut().find(is_twin) {
                Some(twin) if strength(&twin.constraint) < strength(&factor.constraint) => *twin = factor,
                Some(_) => {}
                None => self.pose_factors.push(factor),
            }
        }
    }

    /// Puts each keyframe in its anchor's sub-map. Its second anchor is the neighbour of the first that it lies towards.
    fn attach(&mut self, moved: &[(Placement, usize)]) {
        let mut neighbours: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for PoseFactor { target, source, .. } in self.pose_factors.iter().filter(|it| it.origin == Source::Condensed) {
            if self.node(*target).is_fixed == self.node(*source).is_fixed {
                neighbours.entry(target.0).or_default().push(source.0);
                neighbours.entry(source.0).or_default().push(target.0);
            }
        }
        for (own, first) in moved {
            let between = |a: &Pose, node: usize| (position(a) - position(self.pose_of(node))).norm();
            let approach = |node: &usize| between(&own.part_from_camera, *node) - between(self.pose_of(*first), *node);
            let ahead = neighbours.get(first).into_iter().flatten().copied().filter(|node| approach(node) < 0.0);
            let second = ahead.min_by(|a, b| approach(a).total_cmp(&approach(b))).unwrap_or(*first);
            let anchors = [*first, second].map(|node| self.placement(self.keyframe_of(NodeId(node))?));
            if let ([Some(first), Some(second)], Some(time)) = (anchors, self.time_of(own.keyframe)) {
                self.submaps.attach(own, time, [first, second]);
            }
        }
    }
}

/// Grows with what a constraint knows in every direction.
fn strength(constraint: &Constraint) -> f64 {
    constraint.normal_equations(&constraint.target_from_source).0.determinant()
}
