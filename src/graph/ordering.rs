//! Elimination orders: one for a factor that grows on the CPU, and one for a factor that a GPU makes at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Orders `0..count`, given the pairs that share a factor. The nodes of `last` end it, as given: new factors are
/// cheap to add there.
pub(super) fn minimum_degree(count: usize, pairs: impl Iterator<Item = (usize, usize)>, last: &[usize]) -> Vec<usize> {
    let mut neighbours = adjacency(count, pairs);
    let mut is_open = vec![true; count];
    last.iter().for_each(|node| is_open[*node] = false);
    let mut queue: BinaryHeap<_> =
        neighbours.iter().enumerate().map(|(node, list)| Reverse((list.len(), node))).collect();
    let mut order = Vec::with_capacity(count);
    while let Some(Reverse((degree, node))) = queue.pop() {
        if !is_open[node] || degree != neighbours[node].len() {
            continue;
        }
        is_open[node] = false;
        order.push(node);
        for member in eliminate(&mut neighbours, node) {
            queue.push(Reverse((neighbours[member as usize].len(), member as usize)));
        }
    }
    order.extend(last);
    order
}

/// Orders `0..count` in rounds, each of nodes that do not touch. On a chain that is cyclic reduction, whose depth is
/// logarithmic; minimum degree would eat it from its ends, one node after another.
pub(super) fn in_rounds(count: usize, pairs: impl Iterator<Item = (usize, usize)>) -> Vec<usize> {
    let (mut neighbours, mut order) = (adjacency(count, pairs), Vec::with_capacity(count));
    let (mut open, mut is_touched) = (Vec::from_iter(0..count), vec![false; count]);
    while !open.is_empty() {
        open.sort_by_key(|node| neighbours[*node].len());
        open.iter().for_each(|node| is_touched[*node] = false);
        // Nodes with more neighbours than most would fill the factor.
        let most = neighbours[open[open.len() / 2]].len();
        open.retain(|&node| {
            let waits = is_touched[node] || neighbours[node].len() > most;
            if !waits {
                order.push(node);
                eliminate(&mut neighbours, node).iter().for_each(|member| is_touched[*member as usize] = true);
            }
            waits
        });
    }
    order
}

fn adjacency(count: usize, pairs: impl Iterator<Item = (usize, usize)>) -> Vec<Vec<u32>> {
    let mut neighbours = vec![Vec::new(); count];
    for (a, b) in pairs {
        neighbours[a].push(b as u32);
        neighbours[b].push(a as u32);
    }
    for list in &mut neighbours {
        list.sort_unstable();
        list.dedup();
    }
    neighbours
}

/// Takes a node out, and joins its neighbours to each other. Returns them.
fn eliminate(neighbours: &mut [Vec<u32>], node: usize) -> Vec<u32> {
    let clique = std::mem::take(&mut neighbours[node]);
    for member in &clique {
        let list = &mut neighbours[*member as usize];
        list.extend(&clique);
        list.sort();
        list.dedup();
        list.retain(|other| *other != node as u32 && other != member);
    }
    clique
}
