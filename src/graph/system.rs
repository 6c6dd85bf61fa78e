//! The normal equations, in 6x6 blocks. Every unknown is one block: a pose, a bias, a velocity (padded), the
//! IMU's mounting, or the time offset (padded).

use crate::geometry::Twist;
use nalgebra::Matrix6;

pub(super) type Block = Matrix6<f64>;

/// An unknown. They are eliminated in the order made, except that the two shared ones come last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Var(u32);

impl Var {
    pub(super) const MOUNTING: Var = Var(u32::MAX - 1);
    pub(super) const TIMESHIFT: Var = Var(u32::MAX);

    /// The place in arrays that hold something for each unknown. The shared ones have the first two.
    pub(super) fn slot(self) -> usize {
        self.0.wrapping_add(2) as usize
    }
}

/// One block column of the lower triangle, and its part of the gradient.
#[derive(Clone, Debug, Default)]
pub(super) struct Column {
    pub diagonal: Block,
    pub below: Vec<(Var, Block)>,
    pub gradient: Twist,
    /// Whether it has changed since it was last factorised.
    pub changed: bool,
}

#[derive(Default)]
pub(super) struct System {
    /// Those past `len` are kept for their allocations.
    columns: Vec<Column>,
    len: usize,
}

impl System {
    /// Leaves only the shared unknowns, with nothing known of them.
    pub(super) fn clear(&mut self) {
        self.len = 0;
        self.add_var();
        self.add_var();
    }

    pub(super) fn add_var(&mut self) -> Var {
        /// Keeps padding and unobserved directions from being singular.
        const DAMPING: f64 = 1e-4;
        if self.len == self.columns.len() {
            self.columns.push(Column::default());
        }
        let column = &mut self.columns[self.len];
        column.below.clear();
        (column.diagonal, column.gradient, column.changed) = (Block::identity() * DAMPING, Twist::zeros(), true);
        self.len += 1;
        Var((self.len as u32).wrapping_sub(3))
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// In the order of elimination.
    pub(super) fn vars(&self) -> impl DoubleEndedIterator<Item = Var> + use<> {
        (0..self.len as u32 - 2).map(Var).chain([Var::MOUNTING, Var::TIMESHIFT])
    }

    pub(super) fn column_mut(&mut self, var: Var) -> &mut Column {
        &mut self.columns[var.slot()]
    }

    pub(super) fn add_diagonal(&mut self, var: Var, block: &Block, gradient: &Twist) {
        let column = self.column_mut(var);
        column.diagonal += block;
        column.gradient += gradient;
        column.changed = true;
    }

    /// Adds to the block in `row` and `column`, and so to its mirror image.
    pub(super) fn add_off_diagonal(&mut self, row: Var, column: Var, block: &Block) {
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

    pub(super) fn bytes(&self) -> usize {
        self.columns.iter().map(|c| size_of::<Column>() + c.below.capacity() * size_of::<(Var, Block)>()).sum()
    }
}
