//! Which keyframes are neighbours in the graph. An edge to any other closes a loop.

use super::{Graph, NodeId};
use rustc_hash::FxHashSet;
use voxroam_core::model::KeyframeId;

/// The keyframes within a few edges of one, by edges that were seen.
pub struct Vicinity(FxHashSet<KeyframeId>);

impl Vicinity {
    pub fn contains(&self, keyframe: KeyframeId) -> bool {
        self.0.contains(&keyframe)
    }

    pub fn insert(&mut self, keyframe: KeyframeId) {
        self.0.insert(keyframe);
    }
}

impl Graph {
    /// A cold keyframe's edges are not known, so all of a sub-map counts as one edge from its node.
    pub fn vicinity(&self, keyframe: KeyframeId, hops: u8) -> Vicinity {
        let mut distances = vec![u8::MAX; self.nodes.len()];
        if let Some(node) = self.node_near(keyframe) {
            distances[node.0] = 0;
        }
        let seen = self.pose_factors.iter().filter(|factor| !factor.is_blind());
        let pairs: Vec<(usize, usize)> = seen.map(|factor| (factor.target.0, factor.source.0)).collect();
        for hop in 0..hops {
            for (a, b) in pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
                if distances[a] == hop {
                    distances[b] = distances[b].min(hop + 1);
                }
            }
        }
        let within = |most: u8| {
            let nodes = (0..distances.len()).filter(|index| distances[*index] <= most).collect::<Vec<_>>();
            nodes.into_iter().filter_map(|index| self.keyframe_of(NodeId(index)))
        };
        let followers = within(hops.saturating_sub(1)).flat_map(|anchor| self.submaps.followers(anchor));
        Vicinity(within(hops).chain(followers.copied()).collect())
    }
}
