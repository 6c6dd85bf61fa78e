//! The solver kernels' interface: one Gauss-Newton step of a pose graph, in single precision.
//!
//! Whatever would cancel in `f32` is worked out in `f64` first: how far each edge is from its measurement, and the
//! other factors' residuals. So the steps lead to the same optimum as those of the CPU's Cholesky solver.

use nalgebra::Matrix6;
use voxroam_core::geometry::{Pose, Twist};
use voxroam_core::model::Constraint;

/// The last unknowns may appear in any number of factors, as the IMU's calibration does. There are always so many.
pub const SHARED: usize = 2;

pub(crate) type Vec4 = [f32; 4];
/// A 6-vector as two padded halves.
pub(crate) type Six = [Vec4; 2];

/// An array that notes which items differ from the last problem's, so that a device can keep the others.
pub(crate) struct Tracked<T> {
    /// With whether a device has yet to be sent it. Those beyond `len` are left from an earlier problem.
    items: Vec<(T, bool)>,
    len: usize,
}

impl<T> Default for Tracked<T> {
    fn default() -> Self {
        Self { items: Vec::new(), len: 0 }
    }
}

impl<T: PartialEq> Tracked<T> {
    fn push(&mut self, item: T) {
        match self.items.get_mut(self.len) {
            Some((old, _)) if *old == item => {}
            Some(place) => *place = (item, true),
            None => self.items.push((item, true)),
        }
        self.len += 1;
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.items[..])
    }

    /// The items that have changed, or with `is_all` every one, with their places. They then count as sent.
    #[cfg(feature = "vulkan")]
    pub(crate) fn take_changes(&mut self, is_all: bool) -> impl Iterator<Item = (usize, &T)> {
        self.items.truncate(self.len);
        let items = self.items.iter_mut().enumerate();
        items.filter_map(move |(place, (item, is_new))| (std::mem::take(is_new) || is_all).then_some((place, &*item)))
    }
}

/// A linear least-squares problem in unknowns of six numbers each, which are eliminated in their order.
#[derive(Default)]
pub struct Problem {
    /// For each unknown, weights on H's diagonal and their part of the gradient.
    pub(crate) priors: Vec<[Twist; 2]>,
    /// Target and source.
    pub(crate) edge_ends: Vec<[u32; 2]>,
    /// The lower triangle of M in 4x4 tiles, then its last column.
    pub(crate) moments: Tracked<[Vec4; 27]>,
    /// The rows of the relative pose, of its deviation, and of the target's rotation.
    pub(crate) points: Tracked<[Vec4; 9]>,
    /// The other factors, as strips of six whitened rows: each one's residual, and where its terms end.
    pub(crate) residuals: Vec<Six>,
    pub(crate) strip_ends: Vec<u32>,
    /// The strips' Jacobians, and the unknown that each is by.
    pub(crate) terms: Tracked<[[f32; 6]; 6]>,
    pub(crate) term_unknowns: Vec<u32>,
}

impl Problem {
    /// Starts again with so many unknowns, of which nothing is known.
    pub fn reset(&mut self, unknowns: usize) {
        self.priors.clear();
        self.priors.resize(unknowns.max(SHARED), [Twist::zeros(); 2]);
        self.edge_ends.clear();
        (self.moments.len, self.points.len, self.terms.len) = (0, 0, 0);
        self.residuals.clear();
        self.strip_ends.clear();
        self.term_unknowns.clear();
    }

    pub fn unknowns(&self) -> usize {
        self.priors.len()
    }

    pub fn add_prior(&mut self, unknown: u32, weights: &Twist, residual: &Twist) {
        let [sum, gradient] = &mut self.priors[unknown as usize];
        *sum += weights;
        *gradient += weights.component_mul(residual);
    }

    pub fn add_edge(&mut self, ends: [u32; 2], constraint: &Constraint, target: &Pose, relative: &Pose) {
        const TILES: [(usize, usize); 6] = [(0, 0), (4, 0), (4, 4), (8, 0), (8, 4), (8, 8)];
        self.edge_ends.push(ends);
        self.moments.push(std::array::from_fn(|i| {
            let (row, column) = TILES.get(i / 4).map_or((i % 4 * 4, 12), |(row, column)| (*row, column + i % 4));
            std::array::from_fn(|k| constraint.moments[(row + k, column)] as f32)
        }));
        let pose = relative.to_matrix();
        let matrices = [pose, pose - constraint.target_from_source.to_matrix(), target.rotation.to_homogeneous()];
        self.points.push(std::array::from_fn(|i| std::array::from_fn(|k| matrices[i / 3][(i % 3, k)] as f32)));
    }

    /// Adds six whitened rows. No unknown may have two of the `jacobians`.
    pub fn add_strip(&mut self, jacobians: impl Iterator<Item = (u32, Matrix6<f64>)>, residual: &Twist) {
        for (unknown, jacobian) in jacobians {
            self.term_unknowns.push(unknown);
            self.terms.push(jacobian.cast::<f32>().into());
        }
        self.strip_ends.push(self.terms.len() as u32);
        self.residuals.push(six(residual));
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.priors[..])
            + self.moments.bytes()
            + self.points.bytes()
            + size_of_val(&self.residuals[..])
            + self.terms.bytes()
    }
}

pub(crate) fn six(twist: &Twist) -> Six {
    [0, 3].map(|first| [twist[first] as f32, twist[first + 1] as f32, twist[first + 2] as f32, 0.0])
}

/// A back end that solves one [`Problem`] again and again, as that changes. It keeps the factors that do not.
pub trait SolverKernels: Send {
    /// Sets `step` to each unknown's step, and returns the count of iterations. None if the caller has to solve
    /// this one itself. Unless `is_new`, only the poses and residuals differ from the last problem's.
    fn solve(&mut self, problem: &mut Problem, is_new: bool, step: &mut Vec<Twist>) -> Option<u32>;

    /// Whether it will never solve anything again.
    fn is_lost(&self) -> bool;
}
