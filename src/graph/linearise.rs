//! Linearises the graph's factors, for whichever back end is to solve them.

use super::factors::{self, Shared, State};
use super::system::{Equations, Var};
use super::{Graph, NodeId, PoseFactor, Role, floor};
use voxroam_core::geometry::{Twist, pose};
use voxroam_core::model::EdgeKind;
use voxroam_inertial::ACCEL_BIAS_SIGMA;

/// Of Gauss-Newton, in one solve.
pub(crate) const MAX_ITERATIONS: usize = 8;
/// Holds an unknown in place, among edges whose weights are about 10⁶.
const HELD: f64 = 1e12;
/// Keeps a level part's tilt within about 0.1 rad where nothing observes it.
const GENTLY_HELD: f64 = 100.0;
/// Radians to which a node of the skeleton keeps the tilt that gravity gave it.
const SKELETON_TILT: f64 = 0.002;
/// What is known of a gyroscope's bias beforehand, in rad/s.
pub(crate) const GYRO_BIAS_SIGMA: f64 = 0.1;

/// A node's unknowns and the point at which they are linearised.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entry {
    pub pose: Option<Var>,
    /// Velocity and bias.
    pub motion: Option<(Var, Var)>,
    pub origin: State,
}

/// Where the equations were linearised.
#[derive(Default)]
pub(crate) struct Point {
    /// By node.
    pub entries: Vec<Entry>,
    pub shared: Shared,
    /// The pose factors that are in the equations.
    pub pose_factors_held: usize,
}

impl Point {
    /// Makes a place for a node that is not in the equations.
    pub(crate) fn forget(&mut self, node: NodeId) {
        self.entries.resize(self.entries.len().max(node.0 + 1), Entry::default());
        self.entries[node.0] = Entry::default();
    }

    /// With that of the steps from it.
    pub(crate) fn bytes(&self) -> usize {
        self.entries.len() * (size_of::<Entry>() + 3 * size_of::<Twist>())
    }
}

impl Graph {
    /// The nodes that share a factor.
    pub(crate) fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let links =
            self.nodes.iter().enumerate().filter_map(|(index, node)| Some((node.link.as_ref()?.from?.0, index)));
        self.pose_factors.iter().map(|factor| (factor.target.0, factor.source.0)).chain(links)
    }

    /// How many unknowns [`Self::linearise_into`] adds.
    pub(crate) fn var_count(&self) -> usize {
        self.nodes
            .iter()
            .map(|node| usize::from(node.role != Role::Vacant) + 2 * usize::from(node.link.is_some()))
            .sum()
    }

    /// Puts everything into empty equations, at the current estimates, with the nodes' unknowns in this order.
    pub(crate) fn linearise_into(&mut self, order: &[usize], equations: &mut impl Equations) {
        self.solver.new_links.clear();
        let point = &mut self.solver.point;
        point.entries.fill(Entry::default());
        point.shared = self.shared;
        point.pose_factors_held = 0;
        for index in order {
            self.enter_motion(NodeId(*index), equations);
            self.enter_pose(NodeId(*index), equations);
        }
        self.add_calibration_prior(equations);
        self.add_pose_factors(equations);
        (0..self.nodes.len()).for_each(|index| self.add_link(NodeId(index), equations));
    }

    pub(crate) fn enter_pose(&mut self, id: NodeId, equations: &mut impl Equations) {
        let (node, entry) = (&self.nodes[id.0], &mut self.solver.point.entries[id.0]);
        if node.role == Role::Vacant {
            return;
        }
        let var = *entry.pose.insert(equations.add_var());
        entry.origin.part_from_camera = node.state.part_from_camera;
        let part = self.parts.get(&node.part).filter(|part| part.root == id);
        if node.is_fixed || part.is_some() {
            let tilt = if !node.is_fixed && part.is_some_and(|part| part.is_level) { GENTLY_HELD } else { HELD };
            equations.add_prior(var, &Twist::new(tilt, tilt, HELD, HELD, HELD, HELD), &Twist::zeros());
        }
        if let Some(up) = node.up.filter(|_| self.parts.get(&node.part).is_some_and(|part| part.is_level)) {
            let residual = pose::twist(floor::tilt(&node.state.part_from_camera, &up), Default::default());
            equations.add_prior(var, &(Twist::new(1.0, 1.0, 0.0, 0.0, 0.0, 0.0) / SKELETON_TILT.powi(2)), &residual);
        }
    }

    pub(crate) fn enter_motion(&mut self, id: NodeId, equations: &mut impl Equations) {
        let (node, entry) = (&self.nodes[id.0], &mut self.solver.point.entries[id.0]);
        if node.link.is_some() {
            entry.motion = Some((equations.add_var(), equations.add_var()));
            entry.origin.motion = node.state.motion;
        }
    }

    fn add_calibration_prior(&self, equations: &mut impl Equations) {
        let Some(prior) = self.prior else { return };
        let (known, now) = (prior.imu_from_camera.inverse(), &self.shared);
        let turn = pose::log(&(now.camera_from_imu.rotation * known.rotation.inverse()));
        let mounting = pose::twist(turn, now.camera_from_imu.translation.vector - known.translation.vector);
        equations.add_prior(Var::MOUNTING, &factors::weights(prior.rotation_sigma, prior.translation_sigma), &mounting);
        let late = Twist::x() * (self.shared.timeshift - prior.timeshift);
        equations.add_prior(Var::TIMESHIFT, &Twist::repeat(prior.timeshift_sigma.powi(-2)), &late);
    }

    /// Adds those that are not held yet.
    pub(crate) fn add_pose_factors(&mut self, equations: &mut impl Equations) {
        let point = &self.solver.point;
        for factor @ PoseFactor { target, source, constraint, kind, .. } in
            &self.pose_factors[point.pose_factors_held..]
        {
            let ends = [&point.entries[target.0], &point.entries[source.0]];
            let (Some(target), Some(source)) = (ends[0].pose, ends[1].pose) else { continue };
            let relative = ends[0].origin.part_from_camera.inv_mul(&ends[1].origin.part_from_camera);
            equations.add_edge([target, source], constraint, &ends[0].origin.part_from_camera, &relative);
            if *kind == EdgeKind::Wheels {
                self.add_floor(factor, ends, equations);
            }
        }
        self.solver.point.pose_factors_held = self.pose_factors.len();
    }

    pub(crate) fn add_link(&self, id: NodeId, equations: &mut impl Equations) {
        let Point { entries, shared, .. } = &self.solver.point;
        let (Some(link), to) = (&self.nodes[id.0].link, entries[id.0]) else { return };
        let (Some(to_pose), Some((to_velocity, to_bias))) = (to.pose, to.motion) else { return };
        let Some(from @ Entry { pose: Some(from_pose), motion: Some((from_velocity, from_bias)), .. }) =
            link.from.map(|from| entries[from.0])
        else {
            let weights = factors::weights(GYRO_BIAS_SIGMA, ACCEL_BIAS_SIGMA);
            return equations.add_prior(to_bias, &weights, &to.origin.motion.bias);
        };
        if let Some(factor) = &link.factor {
            let residual = factor.residual(&from.origin, &to.origin, shared);
            let jacobians = factor.jacobians(&from.origin, &to.origin, shared, &residual);
            let whitened = jacobians.map(|j| j.tr_mul(&factor.whiten.transpose()));
            let vars = [from_pose, from_velocity, from_bias, to_pose, to_velocity, Var::MOUNTING, Var::TIMESHIFT];
            equations.add_inertial(vars, &whitened, &(factor.whiten * residual));
        }
        let drift = to.origin.motion.bias - from.origin.motion.bias;
        equations.add_walk(from_bias, to_bias, &factors::bias_walk_weights(link.seconds), &drift);
    }
}
