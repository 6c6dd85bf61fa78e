//! The loops and joins that moved the map, what has relied on each since, and how one is taken out again.

use crate::{Graph, NodeId, PoseFactor, Role};
use std::collections::BTreeSet;
use std::ops::Range;
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{
    Anchor, Closure, Constraint, Edge, EdgeKind, FramePose, KeyframeId, Loop, Record, Revocation,
};

/// Radians and metres that an odometry edge is trusted to, if it is made from the estimates and not from images.
const REMADE_SIGMAS: (f64, f64) = (0.02, 0.05);

/// A closure that is in the map.
pub(super) struct Standing {
    pub closure: Closure,
    /// The first keyframe after the next loss or session, once there is one.
    pub end: Option<KeyframeId>,
    /// The old keyframes that frames were tracked from until then, and the time of the last frame.
    visited: BTreeSet<KeyframeId>,
    last_frame: Option<Time>,
    /// The new keyframes whose view was not what the old side shows there, or whose loop edge was dropped.
    pub opponents: BTreeSet<KeyframeId>,
    /// Whether an earlier session made it, whose clock may be another.
    pub is_stored: bool,
}

impl Standing {
    pub(super) fn new(closure: Closure, end: Option<KeyframeId>, is_stored: bool) -> Self {
        Self { closure, end, visited: BTreeSet::new(), last_frame: None, opponents: BTreeSet::new(), is_stored }
    }

    pub(super) fn note_frames(&mut self, frames: &[FramePose]) {
        for frame in frames.iter().filter(|_| self.end.is_none()) {
            self.visited.extend(Some(frame.anchor.keyframe).filter(|keyframe| self.closure.is_old(*keyframe)));
            self.last_frame = self.last_frame.max(Some(frame.time));
        }
    }

    /// The new end of an edge that relies on the closure.
    pub(super) fn new_end(&self, ends: [KeyframeId; 2]) -> Option<KeyframeId> {
        self.closure.new_end(ends, self.end.unwrap_or(KeyframeId(u32::MAX)))
    }

    /// The new keyframes that have an edge to the old side.
    pub(super) fn supporters(&self, graph: &Graph) -> BTreeSet<KeyframeId> {
        graph.pose_factors.iter().filter_map(|factor| self.new_end(graph.ends_of(factor)?)).collect()
    }

    /// An old keyframe that has served for tracking counts as much as a new one that was linked.
    pub(super) fn support(&self, graph: &Graph) -> usize {
        self.supporters(graph).len() + self.visited.len()
    }

    /// Takes every edge that relies on the closure out of the graph, and moves to the new side whatever was
    /// measured from the old one. Returns the records of that, and the loop edges.
    pub(super) fn revoke(&self, graph: &mut Graph) -> (Vec<Record>, Vec<Edge>) {
        let first = self.closure.first;
        let end = self.end.unwrap_or(KeyframeId(graph.keyframes.len() as u32));
        let from = graph.time_of(first).unwrap_or_default();
        let during = [from, self.last_frame.unwrap_or(from)];
        let anchors: Vec<_> =
            self.visited.iter().filter_map(|old| Some((*old, self.look_alike(graph, *old, end)?))).collect();
        if !self.is_stored {
            graph.move_imu_states(&anchors, during);
        }
        let cut: Vec<Edge> = graph.edges().filter(|edge| self.new_end([edge.target, edge.source]).is_some()).collect();
        let mut records = Vec::new();
        for edge in &cut {
            if let Some(remade) = self.remade_odometry(graph, edge) {
                graph.add_edge(&remade);
                records.push(Record::Edge(Box::new(remade)));
            }
            graph.drop_edge(edge, &mut records);
        }
        records.push(Record::Revocation(Revocation { closure: self.closure.clone(), end, during, anchors }));
        if let Some(node) = graph.node_near(first) {
            let is_linked: Vec<bool> = graph.distances_from(node, None).iter().map(Option::is_some).collect();
            let is_old = |index: usize| graph.keyframe_of(NodeId(index)).is_some_and(|id| self.closure.is_old(id));
            if !(0..is_linked.len()).any(|index| is_linked[index] && is_old(index)) {
                graph.split(graph.node(node).part, &is_linked);
            }
        }
        (records, cut.into_iter().filter(|edge| edge.kind == EdgeKind::Loop).collect())
    }

    /// Where the camera really was when it seemed to be at an old keyframe: told from the nearest new one.
    fn look_alike(&self, graph: &Graph, old: KeyframeId, end: KeyframeId) -> Option<Anchor> {
        let seen = graph.placement(old)?;
        let new = (self.closure.first.0..end.0).filter_map(|number| graph.placement(KeyframeId(number)));
        let anchors = new.filter(|own| own.part == seen.part && !self.closure.is_old(own.keyframe)).map(|own| Anchor {
            keyframe: own.keyframe,
            keyframe_from_camera: own.part_from_camera.inv_mul(&seen.part_from_camera),
        });
        let distance = |anchor: &Anchor| anchor.keyframe_from_camera.translation.vector.norm();
        anchors.min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }

    /// A keyframe that was tracked from an old one hangs on the new keyframe before it instead. The look-alike
    /// has the same shape, so the way between the two is still right.
    fn remade_odometry(&self, graph: &Graph, edge: &Edge) -> Option<Edge> {
        let own = graph.placement(edge.source).filter(|_| edge.kind == EdgeKind::Odometry)?;
        let earlier = (0..edge.source.0).rev().filter_map(|number| graph.placement(KeyframeId(number)));
        let target =
            earlier.filter(|other| other.part == own.part).find(|other| !self.closure.is_old(other.keyframe))?;
        let way: Pose = target.part_from_camera.inv_mul(&own.part_from_camera);
        let constraint = Constraint::from_sigmas(way, REMADE_SIGMAS);
        Some(Edge { target: target.keyframe, source: edge.source, kind: EdgeKind::Odometry, constraint })
    }
}

impl Graph {
    /// The closure that an edge would make. Its old side is whatever lies nearer to the target than to the source.
    pub(super) fn closure_by(&self, edge: &Edge, first: KeyframeId) -> Option<Closure> {
        let (target, source) = (self.node_of(edge.target)?, self.node_of(edge.source)?);
        let is_join = self.node(target).part != self.node(source).part;
        let [to_old, to_new] = [target, source].map(|node| self.distances_from(node, None));
        let mut old_side: Vec<Range<u32>> = Vec::new();
        let numbers = 0..self.keyframes.len() as u32;
        for (number, node) in numbers.filter_map(|number| Some((number, self.node_near(KeyframeId(number))?))) {
            let is_nearer = to_old[node.0].is_some_and(|old| to_new[node.0].is_none_or(|new| old < new));
            let is_old =
                if is_join { self.node(node).part == self.node(target).part } else { is_nearer && number < first.0 };
            match old_side.last_mut() {
                _ if !is_old => {}
                Some(run) if run.end == number => run.end += 1,
                _ => old_side.push(number..number + 1),
            }
        }
        Some(Closure { first, old_side, is_join })
    }

    /// Takes out the edge with the same ends and kind. A loop then counts as rejected.
    pub(crate) fn drop_edge(&mut self, edge: &Edge, records: &mut Vec<Record>) {
        if let Some(index) = self.find_edge(edge) {
            self.pose_factors.remove(index);
            self.solver.invalidate();
            records.push(edge.dropped());
            if edge.kind == EdgeKind::Loop {
                records.push(Record::Loop(Loop { old: edge.target, new: edge.source, accepted: false }));
            }
        }
    }

    /// The IMU states of that time which were measured from these old keyframes are measured from their anchors.
    fn move_imu_states(&mut self, anchors: &[(KeyframeId, Anchor)], [from, until]: [Time; 2]) {
        for index in 0..self.pose_factors.len() {
            let PoseFactor { target, source, constraint, .. } = &self.pose_factors[index];
            let (state, old) = (self.node(*target), self.keyframe_of(*source));
            let is_meant = state.role == Role::ImuState && (from..=until).contains(&state.time);
            let Some((_, anchor)) = anchors.iter().find(|(own, _)| is_meant && Some(*own) == old) else { continue };
            let Some(source) = self.node_of(anchor.keyframe) else { continue };
            let (information, _) = constraint.normal_equations(&constraint.target_from_source);
            let state_from_new = constraint.target_from_source * anchor.keyframe_from_camera.inverse();
            let factor = &mut self.pose_factors[index];
            (factor.source, factor.constraint) = (source, Constraint::from_information(state_from_new, &information));
        }
        self.solver.invalidate();
    }
}
