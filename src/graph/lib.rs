//! The pose graph: keyframes and light IMU states, their factors, the solver and the test of loops.
//!
//! Each part has a frame of its own. Once the IMU has found gravity in a part, that frame is turned to have z up,
//! and only its heading and origin are held. Gravity's two degrees of freedom are then the tilt of the whole
//! part: the same estimate as with a gravity unknown, but right for any number of parts.

mod block;
mod chain;
mod cholesky;
mod condense;
mod device;
#[cfg(test)]
mod device_tests;
mod factors;
mod floor;
mod imu_supervisor;
mod linearise;
mod ordering;
mod parts;
mod solver;
mod submaps;
pub mod synthetic;
mod system;
#[cfg(test)]
mod tests;
mod verifier;
mod vicinity;
mod wheel_supervisor;

pub use condense::{Condensed, MOST_ACTIVE};
pub use imu_supervisor::ImuSupervisor;
pub use verifier::{Claim, Prediction, Verdict, Verifier};
pub use vicinity::Vicinity;
pub use wheel_supervisor::WheelSupervisor;

use chain::Link;
use factors::{Shared, State};
use parts::Part;
use solver::Solver;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{
    self, Constraint, Edge, EdgeKind, ImuCalibration, KeyframeId, MapFrameId, PartId, Placement,
};

/// A place in [`Graph::nodes`]. Those of retired IMU states are used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct NodeId(usize);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Keyframe(KeyframeId),
    /// A state between keyframes, with no images. A pose factor links it to one of them.
    ImuState,
    Vacant,
}

#[derive(Clone, Debug)]
struct Node {
    role: Role,
    time: Time,
    part: PartId,
    /// A pose that was given, or that belongs to a map which must not change.
    is_fixed: bool,
    state: State,
    /// Set once the node has a velocity and a bias.
    link: Option<Link>,
    /// The count of [`Graph::uses`] when it was made, or when a factor last needed it.
    last_use: u64,
    /// Whether it stayed when the keyframes round it went cold, and which way was up in its frame then, if that was known.
    is_in_skeleton: bool,
    up: Option<nalgebra::Vector3<f64>>,
}

impl Node {
    fn new(role: Role, time: Time, part: PartId, state: State) -> Self {
        Self { role, time, part, is_fixed: false, state, link: None, last_use: 0, is_in_skeleton: false, up: None }
    }
}

/// Where a pose factor comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Measured,
    /// It stands for a chain of edges that have left the graph.
    Condensed,
    /// It holds a woken keyframe to its sub-map.
    Tie,
}

/// A constraint between two nodes: an edge of the map, or what tracking measured from a keyframe to an IMU state.
#[derive(Clone, Debug)]
struct PoseFactor {
    target: NodeId,
    source: NodeId,
    kind: EdgeKind,
    origin: Source,
    constraint: Constraint,
}

impl PoseFactor {
    /// Whether its ends have no view in common.
    fn is_blind(&self) -> bool {
        matches!(self.kind, EdgeKind::Plane | EdgeKind::Wheels)
            || (self.kind == EdgeKind::Odometry && !self.constraint.has_points() && self.origin != Source::Tie)
    }
}

#[derive(Default)]
pub struct Graph {
    nodes: Vec<Node>,
    /// By keyframe number. None for one that is cold.
    keyframes: Vec<Option<NodeId>>,
    submaps: submaps::Submaps,
    skeleton: condense::Skeleton,
    /// Nodes that are no longer keyframes of the map, and stay only to hold others together.
    retired: BTreeSet<KeyframeId>,
    uses: u64,
    /// The newest node of the IMU's chain, and that of its keyframe.
    chain_end: Option<(NodeId, NodeId)>,
    /// Oldest first.
    imu_states: VecDeque<NodeId>,
    vacant: Vec<NodeId>,
    pose_factors: Vec<PoseFactor>,
    parts: BTreeMap<PartId, Part>,
    shared: Shared,
    /// What was known of the IMU before this graph's own data.
    prior: Option<ImuCalibration>,
    /// The z axis of a base on wheels, in the camera's frame.
    base_up: Option<nalgebra::Vector3<f64>>,
    solver: Solver,
}

impl Graph {
    pub fn add_keyframe(&mut self, placement: &Placement, time: Time, is_fixed: bool) {
        let Placement { keyframe, part, part_from_camera } = *placement;
        let state = State { part_from_camera, ..State::default() };
        let node = self.add_node(Node { is_fixed, ..Node::new(Role::Keyframe(keyframe), time, part, state) });
        self.keyframes.resize(self.keyframes.len().max(keyframe.index() + 1), None);
        self.keyframes[keyframe.index()] = Some(node);
        let part = self.parts.entry(part).or_insert(Part::new(node, MapFrameId(part.0).then(time.nanos() as u64)));
        part.keyframes += 1;
        // A given pose is in the map's frame, and holds the solver's to it.
        part.pin = part.pin.filter(|_| !is_fixed);
    }

    /// Adds an edge within a part, unquestioned. One that names an unknown keyframe is ignored.
    pub fn add_edge(&mut self, edge: &Edge) {
        if let (Some(target), Some(source)) = (self.wake(edge.target), self.wake(edge.source))
            && target != source
            && self.node(target).part == self.node(source).part
        {
            self.pose_factors.push(PoseFactor {
                target,
                source,
                kind: edge.kind,
                origin: Source::Measured,
                constraint: edge.constraint.clone(),
            });
        }
    }

    /// Gives the edge of the same kind between the same keyframes this one's constraint.
    pub fn replace_edge(&mut self, edge: &Edge) {
        if let Some(index) = self.find_edge(edge) {
            self.pose_factors[index].constraint = edge.constraint.clone();
            self.solver.invalidate();
        }
    }

    /// Replaces the edge of the same kind between the same keyframes, or else adds this one.
    pub fn put_edge(&mut self, edge: &Edge) {
        if self.find_edge(edge).is_some() { self.replace_edge(edge) } else { self.add_edge(edge) }
    }

    /// Takes out the edges from a source to a target: those of one kind, or all.
    pub fn remove_edges(&mut self, ends: [KeyframeId; 2], kind: Option<EdgeKind>) {
        let mut factors = std::mem::take(&mut self.pose_factors);
        factors.retain(|factor| self.ends_of(factor) != Some(ends) || kind.is_some_and(|kind| kind != factor.kind));
        self.pose_factors = factors;
        self.solver.invalidate();
    }

    /// Those that have not been condensed.
    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        self.pose_factors.iter().filter_map(|factor| self.edge_of(factor))
    }

    pub fn edges_from(&self, source: KeyframeId) -> impl Iterator<Item = Edge> {
        let source = self.node_of(source);
        self.pose_factors
            .iter()
            .filter(move |factor| Some(factor.source) == source)
            .filter_map(|factor| self.edge_of(factor))
    }

    /// Whether a keyframe's pose came from the user.
    pub fn is_given(&self, keyframe: KeyframeId) -> bool {
        let node = self.node_of(keyframe);
        self.pose_factors
            .iter()
            .any(|factor| factor.kind == EdgeKind::Given && [Some(factor.target), Some(factor.source)].contains(&node))
    }

    /// The place among the pose factors of the edge with the same ends and kind.
    fn find_edge(&self, edge: &Edge) -> Option<usize> {
        let ends = Some([edge.target, edge.source]);
        self.pose_factors.iter().position(|factor| factor.kind == edge.kind && self.ends_of(factor) == ends)
    }

    pub fn placement(&self, keyframe: KeyframeId) -> Option<Placement> {
        let Some(node) = self.node_of(keyframe).map(|node| self.node(node)) else {
            return self.cold_placement(keyframe);
        };
        Some(Placement { keyframe, part: node.part, part_from_camera: node.state.part_from_camera })
    }

    pub fn contains(&self, keyframe: KeyframeId) -> bool {
        self.node_near(keyframe).is_some()
    }

    pub fn keyframe_count(&self) -> usize {
        self.parts.values().map(|part| part.keyframes).sum::<usize>().saturating_sub(self.retired.len())
    }

    pub fn is_retired(&self, keyframe: KeyframeId) -> bool {
        self.retired.contains(&keyframe)
    }

    /// All of them, by rising keyframe number. Work that is done for each keyframe uses [`Self::placements_round`].
    pub fn placements(&self) -> impl DoubleEndedIterator<Item = Placement> {
        self.numbers().filter_map(|keyframe| self.placement(keyframe))
    }

    /// Every number that a keyframe of the map may have.
    fn numbers(&self) -> impl DoubleEndedIterator<Item = KeyframeId> {
        (0..self.keyframes.len() as u32).map(KeyframeId).filter(|keyframe| !self.is_retired(*keyframe))
    }

    pub fn main_part(&self) -> Option<PartId> {
        model::main_part(self.parts.iter().map(|(id, part)| (*id, part.keyframes)))
    }

    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    /// The parts whose z is up.
    pub fn level_parts(&self) -> impl Iterator<Item = PartId> {
        self.parts.iter().filter(|(_, part)| part.is_level).map(|(id, _)| *id)
    }

    /// The memory held. Once the graph is condensed, it grows by about 100 bytes a keyframe.
    pub fn bytes(&self) -> usize {
        self.nodes.len() * (size_of::<Node>() + size_of::<factors::ImuFactor>())
            + self.pose_factors.len() * size_of::<PoseFactor>()
            + self.solver.bytes()
            + size_of_val(&self.keyframes[..])
            + self.submaps.bytes()
    }

    fn node_of(&self, keyframe: KeyframeId) -> Option<NodeId> {
        self.keyframes.get(keyframe.index()).copied().flatten()
    }

    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    /// None unless it is an edge of the map.
    fn ends_of(&self, factor: &PoseFactor) -> Option<[KeyframeId; 2]> {
        let ends = [self.keyframe_of(factor.target)?, self.keyframe_of(factor.source)?];
        (factor.origin == Source::Measured).then_some(ends)
    }

    fn edge_of(&self, factor: &PoseFactor) -> Option<Edge> {
        let [target, source] = self.ends_of(factor)?;
        Some(Edge { target, source, kind: factor.kind, constraint: factor.constraint.clone() })
    }

    fn relative(&self, factor: &PoseFactor) -> Pose {
        self.node(factor.target).state.part_from_camera.inv_mul(&self.node(factor.source).state.part_from_camera)
    }

    fn add_node(&mut self, node: Node) -> NodeId {
        self.uses += 1;
        let node = Node { last_use: self.uses, ..node };
        let id = self.vacant.pop().unwrap_or(NodeId(self.nodes.len()));
        match self.nodes.get_mut(id.0) {
            Some(place) => *place = node,
            None => self.nodes.push(node),
        }
        self.solver.note_node(id);
        id
    }
}
