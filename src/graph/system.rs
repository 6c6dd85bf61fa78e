//! The normal equations, in 6x6 blocks. Every unknown is one block: a pose, a bias, a velocity (padded), the
//! IMU's mounting, or the time offset (padded).

use super::block::{Block, times_transpose};
use super::factors;
use nalgebra::{SMatrix, SVector};
use voxroam_core::geometry::{Pose, Twist};
use voxroam_core::model::Constraint;

/// The weight that every unknown starts with. It keeps padding and unobserved directions from being singular.
pub(crate) const DAMPING: f64 = 1e-4;

/// Where linearised factors go: into the CPU's [`System`], or into the problem that a device solves.
pub(crate) trait Equations {
    fn add_var(&mut self) -> Var;

    fn add_prior(&mut self, var: Var, weights: &Twist, residual: &Twist);

    /// `ends` are the target and the source.
    fn add_edge(&mut self, ends: [Var; 2], constraint: &Constraint, target: &Pose, target_from_source: &Pose);

    /// Whitened, and with each Jacobian transposed.
    fn add_inertial(&mut self, vars: [Var; 7], jacobians: &[SMatrix<f64, 6, 9>; 7], residual: &SVector<f64, 9>);

    /// A cost on `to` minus `from`, which is now `drift`.
    fn add_walk(&mut self, from: Var, to: Var, weights: &Twist, drift: &Twist);
}

/// An unknown. They are eliminated in the order made, except that the two shared ones come last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Var(pub u32);

impl Var {
    pub(crate) const MOUNTING: Var = Var(u32::MAX - 1);
    pub(crate) const TIMESHIFT: Var = Var(u32::MAX);

    pub(crate) fn is_shared(self) -> bool {
        self >= Self::MOUNTING
    }

    /// The place in arrays that hold something for each unknown. The shared ones have the first two.
    pub(crate) fn slot(self) -> usize {
        self.0.wrapping_add(2) as usize
    }
}

/// One block column of the lower triangle, and its part of the gradient.
#[derive(Clone, Debug, Default)]
pub(crate) struct Column {
    pub diagonal: Block,
    pub below: Vec<(Var, Block)>,
    pub gradient: Twist,
    /// Whether it has changed since it was last factorised.
    pub changed: bool,
}

#[derive(Default)]
pub(crate) struct System {
    /// Those past `len` are kept for their allocations.
    columns: Vec<Column>,
    len: usize,
}

impl System {
    /// Leaves only the shared unknowns, with nothing known of them.
    pub(crate) fn clear(&mut self) {
        self.len = 0;
        self.add_var();
        self.add_var();
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// In the order of elimination.
    pub(crate) fn vars(&self) -> impl DoubleEndedIterator<Item = Var> + use<> {
        (0..self.len as u32 - 2).map(Var).chain([Var::MOUNTING, Var::TIMESHIFT])
    }

    pub(crate) fn column_mut(&mut self, var: Var) -> &mut Column {
        &mut self.columns[var.slot()]
    }

    fn add_diagonal(&mut self, var: Var, block: &Block, gradient: &Twist) {
        let column = self.column_mut(var);
        column.diagonal += block;
        column.gradient += gradient;
        column.changed = true;
    }

    /// Adds to the block in `row` and `column`, and so to its mirror image.
    fn add_off_diagonal(&mut self, row: Var, column: Var, block: &Block) {
        let (row, column, block) = if row > column { (row, column, *block) } else { (column, row, block.transpose()) };
        let column = self.column_mut(column);
        column.changed = true;
        match column.below.iter_mut().find(|(other, _)| *other == row) {
            Some((_, sum)) => *sum += block,
            None => {
                column.below.reserve_exact(1);
                column.below.push((row, block));
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.columns.iter().map(|c| size_of::<Column>() + c.below.capacity() * size_of::<(Var, Block)>()).sum()
    }
}

impl Equations for System {
    fn add_var(&mut self) -> Var {
        if self.len == self.columns.len() {
            self.columns.push(Column::default());
        }
        let column = &mut self.columns[self.len];
        column.below.clear();
        column.diagonal = Block::identity() * DAMPING;
        column.gradient = Twist::zeros();
        column.changed = true;
        self.len += 1;
        Var((self.len as u32).wrapping_sub(3))
    }

    fn add_prior(&mut self, var: Var, weights: &Twist, residual: &Twist) {
        self.add_diagonal(var, &Block::from_diagonal(weights), &weights.component_mul(residual));
    }

    fn add_edge(&mut self, ends: [Var; 2], constraint: &Constraint, target: &Pose, target_from_source: &Pose) {
        let (hessian, gradient) = constraint.normal_equations(target_from_source);
        let [a, b] = factors::relative_jacobians(target, target_from_source).map(|j| j.transpose());
        let (weighted_a, weighted_b) = (times_transpose(&a, &hessian), times_transpose(&b, &hessian));
        self.add_diagonal(ends[0], &times_transpose(&weighted_a, &a), &(a * gradient));
        self.add_diagonal(ends[1], &times_transpose(&weighted_b, &b), &(b * gradient));
        self.add_off_diagonal(ends[0], ends[1], &times_transpose(&weighted_a, &b));
    }

    fn add_inertial(&mut self, vars: [Var; 7], jacobians: &[SMatrix<f64, 6, 9>; 7], residual: &SVector<f64, 9>) {
        for (i, own) in jacobians.iter().enumerate() {
            self.add_diagonal(vars[i], &times_transpose(own, own), &(own * residual));
            (0..i).for_each(|j| self.add_off_diagonal(vars[i], vars[j], &times_transpose(own, &jacobians[j])));
        }
    }

    fn add_walk(&mut self, from: Var, to: Var, weights: &Twist, drift: &Twist) {
        self.add_off_diagonal(to, from, &Block::from_diagonal(&-weights));
        self.add_prior(to, weights, drift);
        self.add_prior(from, weights, &-drift);
    }
}
