//! What the solver's kernels need to know of a problem's structure: who uses whom, where the factor L has blocks,
//! and which of its columns can be worked on at once. Only indices; no arithmetic happens here.

use crate::solver::Problem;
use std::ops::Range;

/// One workgroup takes at most so many columns of a triangular solve, in turn. With fewer there are more
/// dispatches; with more, fewer workgroups in each.
const TASK_COLUMNS: u32 = 48;

/// Lists of numbers, one after another.
#[derive(Default)]
pub(super) struct Lists {
    /// Where each list starts, and where the last one ends.
    pub starts: Vec<u32>,
    pub items: Vec<u32>,
}

impl Lists {
    /// Sorts (list, item) pairs into `count` lists, keeping their order.
    fn of(count: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let mut starts = vec![0u32; count + 2];
        pairs.clone().for_each(|(list, _)| starts[list as usize + 2] += 1);
        (2..count + 2).for_each(|list| starts[list] += starts[list - 1]);
        let mut items = vec![0; starts[count + 1] as usize];
        for (list, item) in pairs {
            items[starts[list as usize + 1] as usize] = item;
            starts[list as usize + 1] += 1;
        }
        starts.pop();
        Self { starts, items }
    }

    pub(super) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn span(&self, list: usize) -> Range<usize> {
        self.starts[list] as usize..self.starts[list + 1] as usize
    }

    fn list(&self, list: usize) -> &[u32] {
        &self.items[self.span(list)]
    }

    /// For each item, the list that it is in.
    pub(super) fn owners(&self) -> Vec<u32> {
        (0..self.len()).flat_map(|list| self.span(list).map(move |_| list as u32)).collect()
    }
}

pub(super) struct Plan {
    /// Each strip's terms' unknowns, edges first; each term's strip; and each unknown's terms.
    pub strips: Lists,
    pub term_strips: Vec<u32>,
    pub uses: Lists,
    /// The rows of each column's blocks, rising from the diagonal; each block's column; and each row's blocks left
    /// of the diagonal.
    pub columns: Lists,
    pub block_columns: Vec<u32>,
    pub rows: Lists,
    /// The blocks of each level of the elimination tree, and the longest row of any of its columns.
    pub levels: Lists,
    pub longest_rows: Vec<usize>,
    /// The columns of each task, and the tasks of each stage. A task needs only those of earlier stages.
    pub tasks: Lists,
    pub stages: Vec<Range<usize>>,
}

impl Plan {
    pub(super) fn of(problem: &Problem) -> Self {
        let (count, edge_terms) = (problem.unknowns(), 2 * problem.edge_ends.len() as u32);
        let strips = Lists {
            starts: (0..=edge_terms).step_by(2).chain(problem.strip_ends.iter().map(|end| edge_terms + end)).collect(),
            items: [problem.edge_ends.as_flattened(), &problem.term_unknowns].concat(),
        };
        let (term_strips, uses) = (strips.owners(), Lists::of(count, strips.items.iter().copied().zip(0..)));
        let neighbours =
            |unknown| uses.list(unknown).iter().flat_map(|term| strips.list(term_strips[*term as usize] as usize));
        let columns = fill(count, neighbours);
        let block_columns = columns.owners();
        let blocks = columns.items.iter().zip(&block_columns).zip(0..);
        let rows =
            Lists::of(count, blocks.filter(|((row, column), _)| row != column).map(|((row, _), block)| (*row, block)));

        let parents: Vec<Option<usize>> = (0..count).map(|j| columns.list(j).get(1).map(|row| *row as usize)).collect();
        let (mut heights, mut longest_rows) = (vec![0; count], Vec::new());
        for (column, parent) in parents.iter().enumerate() {
            let height = heights[column];
            longest_rows.resize(longest_rows.len().max(height + 1), 0);
            longest_rows[height] = longest_rows[height].max(rows.span(column).len());
            if let Some(parent) = *parent {
                heights[parent] = heights[parent].max(height + 1);
            }
        }
        let levels = Lists::of(longest_rows.len(), block_columns.iter().map(|j| heights[*j as usize] as u32).zip(0..));
        let (tasks, stages) = cut(&parents);
        Self { strips, term_strips, uses, columns, block_columns, rows, levels, longest_rows, tasks, stages }
    }
}

/// The structure of L: a column has the rows of H's, and those that its children in the elimination tree hand on.
fn fill<'a, I: Iterator<Item = &'a u32>>(count: usize, neighbours: impl Fn(usize) -> I) -> Lists {
    let mut columns = Lists { starts: vec![0], items: Vec::new() };
    let (mut last_child, mut sibling) = (vec![None; count], vec![None; count]);
    let (mut seen_in, mut rows) = (vec![usize::MAX; count], Vec::new());
    for column in 0..count {
        let children = std::iter::successors(last_child[column], |child: &usize| sibling[*child]);
        let all = children.flat_map(|child| columns.list(child)).copied().chain(neighbours(column).copied());
        rows.clear();
        rows.extend(
            all.filter(|row| {
                *row as usize > column && std::mem::replace(&mut seen_in[*row as usize], column) != column
            }),
        );
        rows.sort_unstable();
        if let Some(parent) = rows.first() {
            sibling[column] = last_child[*parent as usize].replace(column);
        }
        columns.items.push(column as u32);
        columns.items.extend(&rows);
        columns.starts.push(columns.items.len() as u32);
    }
    columns
}

/// Cuts the elimination tree into tasks, from the leaves up.
fn cut(parents: &[Option<usize>]) -> (Lists, Vec<Range<usize>>) {
    // Each column's stage, and the columns of that stage below it.
    let mut places = vec![(0usize, 0u32); parents.len()];
    for (column, parent) in parents.iter().enumerate() {
        let (stage, below) = places[column];
        let (stage, size) = if below < TASK_COLUMNS { (stage, below + 1) } else { (stage + 1, 1) };
        places[column].0 = stage;
        match parent.map(|parent| &mut places[parent]) {
            Some(above) if above.0 < stage => *above = (stage, size),
            Some(above) if above.0 == stage => above.1 += size,
            _ => {}
        }
    }
    let same_task = |column: usize| parents[column].filter(|parent| places[*parent].0 == places[column].0);
    let tops = (0..parents.len()).filter(|column| same_task(*column).is_none());
    let count = places.iter().map(|(stage, _)| stage + 1).max().unwrap_or(0);
    let stages = Lists::of(count, tops.map(|top| (places[top].0 as u32, top as u32)));
    let mut task_of = vec![0; parents.len()];
    stages.items.iter().zip(0..).for_each(|(top, task)| task_of[*top as usize] = task);
    for column in (0..parents.len()).rev() {
        task_of[column] = task_of[same_task(column).unwrap_or(column)];
    }
    let tasks = Lists::of(stages.items.len(), task_of.iter().copied().zip(0..));
    (tasks, (0..count).map(|stage| stages.span(stage)).collect())
}
