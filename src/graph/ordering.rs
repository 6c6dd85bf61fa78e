//! An elimination order in rounds, each of nodes that do not touch.
//!
//! On a chain that is cyclic reduction, and the elimination tree's depth is logarithmic; minimum degree would eat
//! the chain from its ends. So a loop edge changes few columns of the CPU's factor, and a GPU has many to work on
//! at once.

/// Orders `0..count`, given the pairs that share a factor. The nodes of `last` end it, as given: new factors are
/// cheap to add there.
pub(crate) fn in_rounds(count: usize, pairs: impl Iterator<Item = (usize, usize)>, last: &[usize]) -> Vec<usize> {
    let mut neighbours = vec![Vec::new(); count];
    for (a, b) in pairs {
        neighbours[a].push(b as u32);
        neighbours[b].push(a as u32);
    }
    for list in &mut neighbours {
        list.sort_unstable();
        list.dedup();
    }
    let mut open: Vec<usize> = (0..count).filter(|node| !last.contains(node)).collect();
    let (mut order, mut is_touched) = (Vec::with_capacity(count), vec![false; count]);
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
    order.extend(last);
    order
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
