//! Whether a claim agrees with the way that the camera has come: a chi-square test against the graph's own
//! estimate of the relative pose, with its covariance.
//!
//! That covariance knows only noise. Errors of scale and calibration add up along the way, so a drift is allowed too.

use crate::block::Block;
use crate::{Graph, NodeId};
use nalgebra::{Matrix3, Vector3};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::Edge;

/// The 99.9th percentile of chi-square with three degrees of freedom: about four standard deviations.
const WORST_CHI2: f64 = 16.3;
/// Residuals are correlated, so the graph's standard deviations are multiplied by this.
const OVERCONFIDENCE: f64 = 2.0;
/// Standard deviations of the claim itself, in metres and radians.
const CLAIM_SHIFT: f64 = 0.04;
const CLAIM_TURN: f64 = 0.02;
/// Standard deviations of the drift for each metre of the way, in metres and radians.
const SHIFT_DRIFT: f64 = 0.03;
const TURN_DRIFT: f64 = 0.01;
/// Gravity holds the tilt, so where z is up, tilt and height drift only by this share as much.
const UPRIGHT_SHARE: f64 = 0.15;
/// Two parts that both know gravity must agree on it within this many radians.
const WORST_TILT: f64 = 0.06;
/// Turning on the spot drifts too. A radian counts as this many metres of the way.
const LEVER: f64 = 1.0;

impl Graph {
    /// Between two parts there is no odometry, and only gravity can disagree.
    pub(crate) fn agrees_with_odometry(&mut self, edge: &Edge) -> bool {
        let (Some(target), Some(source)) = (self.wake(edge.target), self.wake(edge.source)) else { return false };
        let [own_part, other_part] = [source, target].map(|node| self.node(node).part);
        if own_part == other_part {
            self.optimise_with_covariances();
        }
        let [from, to] = [target, source].map(|node| self.node(node).state.part_from_camera);
        let claimed = from * edge.constraint.target_from_source;
        let turn = claimed.rotation * to.rotation.inverse();
        let is_level = self.is_held_level(own_part) && self.is_held_level(other_part);
        if own_part != other_part {
            return !is_level || (turn * Vector3::z()).angle(&Vector3::z()) < WORST_TILT;
        }
        // A repair can leave pieces that no edge links. Nothing is then known of the way.
        let Some(way) = self.distances_from(target, Some(source))[source.0] else { return true };
        let covariance = self.relative_covariance([target, source], &from, &to) * OVERCONFIDENCE.powi(2);
        let upright = if is_level { UPRIGHT_SHARE } else { 1.0 };
        let climb = (to.translation.z - from.translation.z).abs();
        let turn_sigmas = (Vector3::new(upright, upright, 1.0) * (TURN_DRIFT * way)).add_scalar(CLAIM_TURN);
        let shift_sigmas = (Vector3::new(way, way, (upright * way).max(climb)) * SHIFT_DRIFT).add_scalar(CLAIM_SHIFT);
        let chi2 = |at: usize, error: Vector3<f64>, sigmas: Vector3<f64>| {
            let spread = covariance.fixed_view::<3, 3>(at, at) + Matrix3::from_diagonal(&sigmas.component_mul(&sigmas));
            spread.cholesky().map_or(f64::INFINITY, |spread| error.dot(&spread.solve(&error)))
        };
        let shift = claimed.translation.vector - to.translation.vector;
        let found = [chi2(0, pose::log(&turn), turn_sigmas), chi2(3, shift, shift_sigmas)];
        log::debug!(
            "claim from keyframe {} to {}: {:.2} m off after {way:.1} m, chi-square {found:.1?}",
            edge.source.0,
            edge.target.0,
            shift.norm()
        );
        found.iter().all(|chi2| *chi2 < WORST_CHI2)
    }

    /// Of the second node's turn and shift, in the part's axes, were the first held still.
    pub(crate) fn relative_covariance(&self, [first, second]: [NodeId; 2], from: &Pose, to: &Pose) -> Block {
        let mut by_first = -Block::identity();
        by_first
            .fixed_view_mut::<3, 3>(3, 0)
            .copy_from(&(to.translation.vector - from.translation.vector).cross_matrix());
        self.solver.pose_covariance([(first, by_first), (second, Block::identity())]).unwrap_or_default()
    }

    /// By node: the metres of the shortest way along the pose factors (Dijkstra). The search ends at `goal`.
    pub(crate) fn distances_from(&self, start: NodeId, goal: Option<NodeId>) -> Vec<Option<f64>> {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for factor in &self.pose_factors {
            let metres = pose::displacement(&factor.constraint.target_from_source, &Pose::identity(), LEVER);
            neighbours[factor.target.0].push((factor.source.0, metres));
            neighbours[factor.source.0].push((factor.target.0, metres));
        }
        // Numbers that are not negative sort as their bits do.
        let (mut distances, mut queue) = (vec![None; self.nodes.len()], BinaryHeap::from([Reverse((0, start.0))]));
        while let Some(Reverse((bits, node))) =
            queue.pop().filter(|_| goal.is_none_or(|goal| distances[goal.0].is_none()))
        {
            if distances[node].is_none() {
                let so_far = *distances[node].insert(f64::from_bits(bits));
                queue.extend(
                    neighbours[node].iter().map(|(next, metres)| Reverse(((so_far + metres).to_bits(), *next))),
                );
            }
        }
        distances
    }
}
