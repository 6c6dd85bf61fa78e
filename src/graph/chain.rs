//! The chain of IMU states through the graph.
//!
//! Keyframes are made for new views, so they can be minutes apart. IMU states fill the gaps: tracking measures them
//! from a keyframe, and they have no images. Only the newest are kept; older ones are merged away, so
//! that the graph grows with the space covered and not with the hours.

use super::factors::{ImuFactor, Shared, State};
use super::{Graph, Node, NodeId, PoseFactor, Role, Source};
use nalgebra::{Vector3, Vector6};
use voxroam_core::geometry::{Pose, Rotation, pose};
use voxroam_core::model::{
    Constraint, EdgeKind, ImuCalibration, InertialLink, KeyframeId, Motion, PartId, PoseSample, Preintegrated,
};
use voxroam_inertial::GRAVITY;

/// When there are this many IMU states, the oldest third go: each such change costs a full linearisation.
const MAX_IMU_STATES: usize = 150;
/// Over more seconds than this, the first-order bias correction of a preintegrated interval is too coarse.
pub(crate) const LONGEST_LINK: f64 = 6.0;
/// A factor whose cost stays above this after solving is not noise: 9 is expected.
const WORST_COST: f64 = 150.0;
/// The least standard deviations of a calibration from elsewhere, in radians, metres and seconds. However sure an
/// earlier run was, mountings flex and latencies change.
const SUREST_ROTATION: f64 = 0.01;
const SUREST_TRANSLATION: f64 = 0.01;
const SUREST_TIMESHIFT: f64 = 0.003;

/// How a node's velocity and bias follow from the node before it.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub from: Option<NodeId>,
    pub seconds: f64,
    /// Without it, only the biases are linked.
    pub factor: Option<Box<ImuFactor>>,
}

/// The turn of a frame that puts its z against gravity, and its x the way that this camera faces.
pub(crate) fn upright(camera: &Pose, gravity: &Vector3<f64>) -> Pose {
    let level =
        Rotation::rotation_between(gravity, &GRAVITY).unwrap_or_else(|| pose::exp(Vector3::x() * std::f64::consts::PI));
    let forward = level * camera.rotation * Vector3::z();
    Pose::from_parts(Default::default(), pose::exp(Vector3::z() * -forward.y.atan2(forward.x)) * level)
}

impl Graph {
    /// Sets the calibration's estimate, and what is known of it before any factor.
    pub(crate) fn set_calibration(&mut self, prior: ImuCalibration) {
        self.shared = Shared { camera_from_imu: prior.imu_from_camera.inverse(), timeshift: prior.timeshift };
        self.prior = Some(prior);
        self.solver.invalidate();
    }

    /// Takes a stored or given calibration as the prior.
    pub fn start_from_calibration(&mut self, known: ImuCalibration) {
        self.set_calibration(ImuCalibration {
            rotation_sigma: known.rotation_sigma.max(SUREST_ROTATION),
            translation_sigma: known.translation_sigma.max(SUREST_TRANSLATION),
            timeshift_sigma: known.timeshift_sigma.max(SUREST_TIMESHIFT),
            ..known
        });
    }

    /// The current estimate, with its uncertainty as of the last solve.
    pub(crate) fn calibration(&self) -> Option<ImuCalibration> {
        let mut calibration = ImuCalibration {
            imu_from_camera: self.shared.camera_from_imu.inverse(),
            timeshift: self.shared.timeshift,
            ..self.prior?
        };
        if let Some((mounting, timeshift)) = self.solver.calibration_covariance() {
            let worst = |at: usize| mounting.fixed_view::<3, 3>(at, at).symmetric_eigenvalues().max().sqrt();
            (calibration.rotation_sigma, calibration.translation_sigma) = (worst(0), worst(3));
            calibration.timeshift_sigma = timeshift.sqrt();
        }
        Some(calibration)
    }

    pub(crate) fn is_level(&self, part: PartId) -> bool {
        self.parts.get(&part).is_some_and(|part| part.is_level)
    }

    /// Declares that z is up in a part, as in a stored map that was made with an IMU.
    pub fn mark_level(&mut self, part: PartId) {
        self.parts.entry(part).and_modify(|part| part.is_level = true);
        self.solver.invalidate();
    }

    /// Turns a part so that z is up and its first camera faces along x. False if its poses are fixed.
    pub(crate) fn level(&mut self, part: PartId, gravity: &Vector3<f64>) -> bool {
        let Some(root) = self.parts.get(&part).map(|part| self.node(part.root)).filter(|root| !root.is_fixed) else {
            return false;
        };
        self.move_part(part, &upright(&root.state.part_from_camera, gravity));
        self.mark_level(part);
        true
    }

    /// The node for a pose sample: its keyframe's, or a new IMU state.
    pub(crate) fn add_pose_sample(&mut self, pose_sample: &PoseSample) -> Option<NodeId> {
        let keyframe = self.wake(pose_sample.anchor.keyframe)?;
        let Some(information) = &pose_sample.information else {
            let node = self.node(keyframe).link.is_none().then_some(keyframe)?;
            self.chain_end = Some((node, keyframe));
            return Some(node);
        };
        let (part, part_from_keyframe) = (self.node(keyframe).part, self.node(keyframe).state.part_from_camera);
        let state = State {
            part_from_camera: part_from_keyframe * pose_sample.anchor.keyframe_from_camera,
            ..State::default()
        };
        let node = self.add_node(Node::new(Role::ImuState, pose_sample.time, part, state));
        self.chain_end = Some((node, keyframe));
        let information = information + nalgebra::Matrix6::identity();
        let constraint = Constraint::from_information(pose_sample.anchor.keyframe_from_camera.inverse(), &information);
        self.pose_factors.push(PoseFactor {
            target: node,
            source: keyframe,
            kind: EdgeKind::Odometry,
            origin: Source::Measured,
            constraint,
        });
        self.imu_states.push_back(node);
        Some(node)
    }

    /// Gives `to` a velocity and a bias, linked to those of `from`.
    pub(crate) fn link(&mut self, from: Option<NodeId>, to: NodeId, delta: Option<Preintegrated>, bias: &Vector6<f64>) {
        let seconds = from.map_or(0.0, |from| self.node(to).time.since(self.node(from).time).abs());
        let factor = from.and(delta).and_then(ImuFactor::new).map(Box::new);
        let mut motion = Motion { velocity: Vector3::zeros(), bias: *bias };
        if let (Some(from), Some(factor)) = (from, &factor) {
            let imu = |node: NodeId| self.node(node).state.part_from_camera * self.shared.camera_from_imu;
            let (seconds, delta) = (factor.delta.seconds, &factor.delta);
            let mean = (imu(to).translation.vector - imu(from).translation.vector) / seconds;
            motion.velocity =
                mean + GRAVITY * (seconds / 2.0) + imu(from).rotation * (delta.velocity - delta.position / seconds);
        }
        self.nodes[to.0].state.motion = motion;
        self.nodes[to.0].link = Some(Link { from, seconds, factor });
        self.solver.note_link(to);
    }

    /// Restores a link from the log, unless it disagrees with the poses: the IMU may have been moved since.
    pub fn restore_link(&mut self, stored: InertialLink) {
        /// Radians: well above an edge's error, and below any turn of the mounting that would matter.
        const STILL_AGREES: f64 = 0.03;
        let (Some(from), Some(to)) = (self.node_of(stored.from), self.node_of(stored.to)) else { return };
        let (bias, part) = (stored.delta.bias, self.node(to).part);
        let is_usable = self.prior.is_some()
            && from != to
            && stored.delta.seconds > 0.0
            && self.node(from).part == part
            && self.is_level(part);
        if is_usable && self.node(to).link.is_none() && self.turn_error(from, to, &stored.delta) < STILL_AGREES {
            if self.node(from).link.is_none() {
                self.link(None, from, None, &bias);
            }
            self.link(Some(from), to, Some(stored.delta), &bias);
        }
    }

    /// Radians between the turn that the gyroscope felt and the one between two nodes.
    pub(crate) fn turn_error(&self, from: NodeId, to: NodeId, delta: &Preintegrated) -> f64 {
        let imu = |node: NodeId| self.node(node).state.part_from_camera.rotation * self.shared.camera_from_imu.rotation;
        (imu(from) * delta.corrected(&delta.bias, self.shared.timeshift).0).angle_to(&imu(to))
    }

    /// The cost of the factors that lead to a node.
    pub(crate) fn link_cost(&self, node: &Node) -> f64 {
        let Some(Link { from: Some(from), seconds, factor }) = &node.link else { return 0.0 };
        let (from, to) = (&self.node(*from).state, &node.state);
        let drift = to.motion.bias - from.motion.bias;
        drift.component_mul(&drift).dot(&super::factors::bias_walk_weights(*seconds))
            + factor.as_ref().map_or(0.0, |f| f.cost(from, to, &self.shared))
    }

    /// Takes the factor that leads to a node out, if the solved graph cannot be reconciled with it.
    pub(crate) fn cut_if_absurd(&mut self, id: NodeId) -> bool {
        let is_absurd = self.link_cost(self.node(id)) > WORST_COST;
        if let Some(link) = self.nodes[id.0].link.as_mut().filter(|_| is_absurd) {
            link.factor = None;
            self.solver.invalidate();
        }
        is_absurd
    }

    /// Merges the oldest IMU states away, if there are too many.
    pub(crate) fn retire_imu_states(&mut self) {
        if self.imu_states.len() < MAX_IMU_STATES {
            return;
        }
        for _ in 0..MAX_IMU_STATES / 3 {
            let Some(id) = self.imu_states.pop_front() else { break };
            let leads_on = |node: &Node| node.link.as_ref().is_some_and(|link| link.from == Some(id));
            let next = self.nodes.iter().position(leads_on);
            // The last state before a blackout is all that places the keyframe after it. It stays for good.
            if next.is_some_and(|next| self.is_across_a_blackout(&self.nodes[next])) {
                continue;
            }
            let first = self.vacate(id);
            if let (Some(first), Some(second)) = (first, next.and_then(|next| self.nodes[next].link.as_mut())) {
                let seconds = first.seconds + second.seconds;
                let both = first.factor.zip(second.factor.take()).filter(|_| seconds < LONGEST_LINK);
                let factor = both.and_then(|(a, b)| ImuFactor::new(a.delta.then(&b.delta))).map(Box::new);
                *second = Link { from: first.from, seconds, factor };
            }
        }
        self.drop_orphaned_factors();
    }

    fn is_across_a_blackout(&self, node: &Node) -> bool {
        const LONGER_THAN_ANY_STRIDE: f64 = 0.8;
        node.role != Role::ImuState
            && node
                .link
                .as_ref()
                .and_then(|link| link.factor.as_ref())
                .is_some_and(|f| f.delta.seconds > LONGER_THAN_ANY_STRIDE)
    }

    /// Removes every IMU state and IMU factor: they were made with a calibration that has proved wrong.
    pub(crate) fn forget_inertia(&mut self) {
        for index in 0..self.nodes.len() {
            (self.nodes[index].link, self.nodes[index].up) = (None, None);
            if self.nodes[index].role == Role::ImuState {
                self.vacate(NodeId(index));
            }
        }
        self.imu_states.clear();
        self.chain_end = None;
        self.parts.values_mut().for_each(|part| part.is_level = false);
        self.prior = None;
        self.drop_orphaned_factors();
    }

    pub(crate) fn vacate(&mut self, id: NodeId) -> Option<Link> {
        self.nodes[id.0].role = Role::Vacant;
        self.vacant.push(id);
        self.nodes[id.0].link.take()
    }

    pub(crate) fn drop_orphaned_factors(&mut self) {
        self.pose_factors.retain(|factor| self.nodes[factor.target.0].role != Role::Vacant);
        self.solver.invalidate();
    }

    pub(crate) fn keyframe_of(&self, node: NodeId) -> Option<KeyframeId> {
        match self.node(node).role {
            Role::Keyframe(keyframe) => Some(keyframe),
            _ => None,
        }
    }
}
