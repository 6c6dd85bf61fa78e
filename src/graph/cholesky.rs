//! A left-looking block Cholesky factorisation that redoes only the columns which have changed.
//!
//! A new keyframe touches the last few columns, so the whole history is solved for the price of those and one
//! back-substitution. General sparse libraries refactorise everything, which is why this is our own.

use super::block::{Block, times_transpose};
use super::system::{System, Var};
use fearless_simd::{Level, dispatch, prelude::*};
use fearless_simd_macros::simd;
use std::collections::BTreeMap;
use voxroam_core::geometry::Twist;

#[derive(Clone, Default)]
struct Column {
    /// The inverse of the diagonal block of L.
    inverse: Block,
    /// Sorted by row.
    below: Vec<(Var, Block)>,
    /// The earlier columns that have a block in this one's row. Empty for the shared unknowns: see [`Corner`].
    left: Vec<Var>,
    /// This unknown's part of L⁻¹ times the negated gradient.
    forward: Twist,
}

/// What the columns take off the shared unknowns' equations. Nearly all have a part in it, and gathering those anew
/// at each update would cost more than the rest of it, so it is a running sum.
#[derive(Default)]
struct Corner {
    /// By [`Var::slot`].
    diagonal: [Block; 2],
    forward: [Twist; 2],
    /// The time offset's row of the mounting's column.
    below: Block,
}

impl Corner {
    /// Adds a column's part with a `sign` of 1, and takes it out with -1.
    #[inline(always)]
    fn add(&mut self, column: &Column, sign: f64) {
        let shared = &column.below[column.below.partition_point(|(row, _)| !row.is_shared())..];
        for (row, block) in shared {
            self.diagonal[row.slot()] += times_transpose(block, block) * sign;
            self.forward[row.slot()] += block * column.forward * sign;
        }
        if let [(_, mounting), (_, timeshift)] = shared {
            self.below += times_transpose(timeshift, mounting) * sign;
        }
    }
}

#[derive(Default)]
pub(crate) struct Cholesky {
    columns: Vec<Column>,
    corner: Corner,
    /// The column being worked on, and each row's place in it.
    sums: Vec<(Var, Block)>,
    places: Vec<Option<u32>>,
    /// Blocks of L below the diagonal.
    pub blocks: usize,
}

impl Cholesky {
    /// Forgets the structure. Needed whenever the system is cleared.
    pub(crate) fn clear(&mut self) {
        self.columns.clear();
        self.corner = Corner::default();
        self.blocks = 0;
    }

    /// The step that minimises the system's quadratic, by [`Var::slot`]. False if it is not positive definite.
    pub(crate) fn solve(&mut self, system: &mut System, step: &mut Vec<Twist>) -> bool {
        self.columns.resize_with(system.len(), Column::default);
        self.places.resize(system.len(), None);
        if !dispatch!(Level::new(), simd => factorise(simd, self, system)) {
            return false;
        }
        dispatch!(Level::new(), simd => substitute(simd, &self.columns, system, step));
        step.iter().flatten().all(|x| x.is_finite())
    }

    /// One unknown's marginal covariance: YᵀY with Y = L⁻¹ E, which is zero off the path to the root.
    pub(crate) fn covariance(&self, var: Var) -> Block {
        self.covariance_of([(var, Block::identity())].into())
    }

    /// The covariance of a sum of unknowns, each times its matrix.
    pub(crate) fn covariance_of(&self, mut pending: BTreeMap<Var, Block>) -> Block {
        let mut covariance = Block::zeros();
        while let Some((var, rest)) = pending.pop_first() {
            let column = &self.columns[var.slot()];
            let solved = times_transpose(&rest, &column.inverse);
            covariance += times_transpose(&solved, &solved);
            for (row, block) in &column.below {
                *pending.entry(*row).or_insert_with(Block::zeros) -= times_transpose(&solved, block);
            }
        }
        covariance
    }

    pub(crate) fn bytes(&self) -> usize {
        self.columns.capacity() * size_of::<Column>() + self.blocks * (size_of::<(Var, Block)>() + size_of::<Var>())
    }

    #[inline(always)]
    fn sum_at(sums: &mut Vec<(Var, Block)>, places: &mut [Option<u32>], row: Var) -> usize {
        *places[row.slot()].get_or_insert_with(|| {
            sums.push((row, Block::zeros()));
            sums.len() as u32 - 1
        }) as usize
    }
}

#[simd]
fn factorise<S: Simd>(_: S, factor: &mut Cholesky, system: &mut System) -> bool {
    let Cholesky { columns, corner, sums, places, blocks } = factor;
    for var in system.vars() {
        let own = system.column_mut(var);
        if !std::mem::take(&mut own.changed) {
            continue;
        }
        let (mut diagonal, mut rest) = (own.diagonal, -own.gradient);
        sums.clear();
        for (row, block) in &own.below {
            let place = Cholesky::sum_at(sums, places, *row);
            sums[place].1 = *block;
        }
        if var.is_shared() {
            (diagonal, rest) = (diagonal - corner.diagonal[var.slot()], rest - corner.forward[var.slot()]);
        }
        if var == Var::MOUNTING {
            let place = Cholesky::sum_at(sums, places, Var::TIMESHIFT);
            sums[place].1 -= corner.below;
        }
        for earlier in &columns[var.slot()].left {
            let earlier = &columns[earlier.slot()];
            let tail = &earlier.below[earlier.below.partition_point(|(row, _)| *row < var)..];
            let mine = &tail[0].1;
            diagonal -= times_transpose(mine, mine);
            rest -= mine * earlier.forward;
            for (row, block) in &tail[1..] {
                let place = Cholesky::sum_at(sums, places, *row);
                sums[place].1 -= times_transpose(block, mine);
            }
        }
        for (row, _) in sums.iter() {
            places[row.slot()] = None;
            system.column_mut(*row).changed = true;
            if columns[var.slot()].below.binary_search_by_key(row, |(row, _)| *row).is_err() {
                if !row.is_shared() {
                    columns[row.slot()].left.push(var);
                }
                *blocks += 1;
            }
        }
        let Some(inverse) = inverse_root(&diagonal) else { return false };
        let column = &mut columns[var.slot()];
        let mut order: Vec<(Var, usize)> = sums.iter().map(|(row, _)| *row).zip(0..).collect();
        order.sort_unstable();
        corner.add(column, -1.0);
        column.below.clear();
        column.below.reserve_exact(order.len());
        for (row, place) in order {
            column.below.push((row, times_transpose(&sums[place].1, &inverse)));
        }
        (column.inverse, column.forward) = (inverse, inverse * rest);
        corner.add(column, 1.0);
    }
    true
}

/// Goes through the blocks in the reverse of the order in which they were allocated, which the prefetcher follows.
#[simd]
fn substitute<S: Simd>(_: S, columns: &[Column], system: &System, step: &mut Vec<Twist>) {
    step.resize(columns.len(), Twist::zeros());
    for var in system.vars().rev() {
        let (column, mut products) = (&columns[var.slot()], [[0.0; 6]; 6]);
        for (row, block) in column.below.iter().rev() {
            let known = &step[row.slot()];
            for (sums, entries) in products.iter_mut().zip(&block.data.0) {
                *sums = std::array::from_fn(|i| sums[i] + entries[i] * known[i]);
            }
        }
        let rest = column.forward - Twist::from(products.map(|sums| sums.iter().sum()));
        step[var.slot()] = column.inverse.tr_mul(&rest);
    }
}

/// L⁻¹ for L Lᵀ = the block.
#[inline(always)]
fn inverse_root(block: &Block) -> Option<Block> {
    // Gauss-Jordan on [block | I], by columns: the right half ends as L⁻ᵀ.
    let (mut left, mut right) = (block.data.0, Block::identity().data.0);
    for j in 0..6 {
        let pivot = left[j][j];
        if pivot.is_nan() || pivot <= 0.0 {
            return None;
        }
        let scale = pivot.sqrt().recip();
        (left[j], right[j]) = (left[j].map(|x| x * scale), right[j].map(|x| x * scale));
        for k in j + 1..6 {
            let factor = left[j][k];
            for i in 0..6 {
                left[k][i] -= factor * left[j][i];
                right[k][i] -= factor * right[j][i];
            }
        }
    }
    Some(Block::from(right).transpose())
}
