//! The pose graph: keyframes and light IMU states, their factors, the solver and the test of loops.
//!
//! Each part has a frame of its own. Once the IMU has found gravity in a part, that frame is turned to have z up,
//! and only its heading and origin are held. Gravity's two degrees of freedom are then the tilt of the whole
//! part: the same estimate as with a gravity unknown, but right for any number of parts.

mod block;
mod chain;
mod cholesky;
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
pub mod synthetic;
mod system;
#[cfg(test)]
mod tests;
mod verifier;
mod wheel_supervisor;

pub use imu_supervisor::ImuSupervisor;
pub use verifier::{Claim, Prediction, Verdict, Verifier};
pub use wheel_supervisor::WheelSupervisor;

use chain::Link;
use factors::{Shared, State};
use parts::Part;
use solver::Solver;
use std::collections::{BTreeMap, VecDeque};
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
}

/// A constraint between two nodes: an edge of the map, or what tracking measured from a keyframe to an IMU state.
#[derive(Clone, Debug)]
struct PoseFactor {
    target: NodeId,
    source: NodeId,
    kind: EdgeKind,
    constraint: Constraint,
}

impl PoseFactor {
    /// Whether its ends have no view in common.
    fn is_blind(&self) -> bool {
        matches!(self.kind, EdgeKind::Plane | EdgeKind::Wheels)
            || (self.kind == EdgeKind::Odometry && !self.constraint.has_points())
    }
}

#[derive(Default)]
pub struct Graph {
    nodes: Vec<Node>,
    keyframes: Vec<Option<NodeId>>,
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
        let node = self.add_node(Node { role: Role::Keyframe(keyframe), time, part, is_fixed, state, link: None });
        self.keyframes.resize(self.keyframes.len().max(keyframe.index() + 1), None);
        self.keyframes[keyframe.index()] = Some(node);
        let part = self.parts.entry(part).or_insert(Part::new(node, MapFrameId(part.0).then(time.nanos() as u64)));
        part.keyframes += 1;
        // A given pose is in the map's frame, and holds the solver's to it.
        part.pin = part.pin.filter(|_| !is_fixed);
    }

    /// Adds an edge within a part, unquestioned. One that names an unknown keyframe is ignored.
    pub fn add_edge(&mut self, edge: &Edge) {
        if let (Some(target), Some(source)) = (self.node_of(edge.target), self.node_of(edge.source))
            && target != source
            && self.node(target).part == self.node(source).part
        {
            self.pose_factors.push(PoseFactor { target, source, kind: edge.kind, constraint: edge.constraint.clone() });
        }
    }

    /// Gives the edge of the same kind between the same keyframes this one's constraint.
    pub fn replace_edge(&mut self, edge: &Edge) {
        if let Some(index) = self.find_edge(edge) {
            self.pose_factors[index].constraint = edge.constraint.clone();
            self.solver.invalidate();
        }
    }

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
        let node = self.node(self.node_of(keyframe)?);
        Some(Placement { keyframe, part: node.part, part_from_camera: node.state.part_from_camera })
    }

    /// By rising keyframe number.
    pub fn placements(&self) -> impl Iterator<Item = Placement> {
        (0..self.keyframes.len() as u32).filter_map(|number| self.placement(KeyframeId(number)))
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

    /// For each keyframe's number, whether it is within `hops` edges of this one, by edges that were seen.
    pub fn vicinity(&self, keyframe: KeyframeId, hops: u8) -> Vec<bool> {
        let mut distances = vec![u8::MAX; self.nodes.len()];
        if let Some(node) = self.node_of(keyframe) {
            distances[node.0] = 0;
        }
        for hop in 0..hops {
            for (a, b) in self
                .pose_factors
                .iter()
                .filter(|factor| !factor.is_blind())
                .flat_map(|factor| [(factor.target, factor.source), (factor.source, factor.target)])
            {
                if distances[a.0] == hop {
                    distances[b.0] = distances[b.0].min(hop + 1);
                }
            }
        }
        self.keyframes.iter().map(|node| node.is_some_and(|node| distances[node.0] <= hops)).collect()
    }

    /// The memory held, which grows with the map.
    pub fn bytes(&self) -> usize {
        self.nodes.len() * (size_of::<Node>() + size_of::<factors::ImuFactor>())
            + self.pose_factors.len() * size_of::<PoseFactor>()
            + self.solver.bytes()
    }

    fn node_of(&self, keyframe: KeyframeId) -> Option<NodeId> {
        self.keyframes.get(keyframe.index()).copied().flatten()
    }

    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    /// None for an IMU state's factor.
    fn ends_of(&self, factor: &PoseFactor) -> Option<[KeyframeId; 2]> {
        Some([self.keyframe_of(factor.target)?, self.keyframe_of(factor.source)?])
    }

    fn edge_of(&self, factor: &PoseFactor) -> Option<Edge> {
        let [target, source] = self.ends_of(factor)?;
        Some(Edge { target, source, kind: factor.kind, constraint: factor.constraint.clone() })
    }

    fn relative(&self, factor: &PoseFactor) -> Pose {
        self.node(factor.target).state.part_from_camera.inv_mul(&self.node(factor.source).state.part_from_camera)
    }

    fn add_node(&mut self, node: Node) -> NodeId {
        let id = self.vacant.pop().unwrap_or(NodeId(self.nodes.len()));
        match self.nodes.get_mut(id.0) {
            Some(place) => *place = node,
            None => self.nodes.push(node),
        }
        self.solver.note_node(id);
        id
    }
}
