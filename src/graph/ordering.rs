//! A minimum-degree elimination order that keeps chosen nodes for last, where new factors are cheap to add.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Orders `0..count`, given the pairs that share a factor. The nodes of `last` end it, as given.
pub(super) fn minimum_degree(count: usize, pairs: impl Iterator<Item = (usize, usize)>, last: &[usize]) -> Vec<usize> {
    let mut neighbours = vec![Vec::new(); count];
    for (a, b) in pairs {
        neighbours[a].push(b as u32);
        neighbours[b].push(a as u32);
    }
    for list in &mut neighbours {
        list.sort_unstable();
        list.dedup();
    }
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
        let clique = std::mem::take(&mut neighbours[node]);
        for member in &clique {
            let list = &mut neighbours[*member as usize];
            list.extend(&clique);
            list.sort();
            list.dedup();
            list.retain(|other| *other != node as u32 && other != member);
            queue.push(Reverse((list.len(), *member as usize)));
        }
    }
    order.extend(last);
    order
}
