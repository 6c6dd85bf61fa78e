//! Replays the log's edges. They are too large to be part of every [`super::MapState`].

use std::collections::BTreeMap;
use voxroam_core::model::{Edge, KeyframeId, Record};

/// The edges that stand after some records, by source and then target.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edges(BTreeMap<(KeyframeId, KeyframeId), Box<Edge>>);

impl Edges {
    /// Takes in the next record. One that says nothing of edges is passed over.
    pub fn replay(&mut self, record: Record) {
        match record {
            Record::Edge(edge) => {
                self.0.insert((edge.source, edge.target), edge);
            }
            Record::EdgeDropped { target, source } => {
                self.0.remove(&(source, target));
            }
            _ => {}
        }
    }

    pub fn into_edges(self) -> impl Iterator<Item = Box<Edge>> {
        self.0.into_values()
    }

    /// The records that turn these edges into the `wanted` ones.
    pub fn changes_to<'a>(&'a self, wanted: &'a Self) -> impl Iterator<Item = Record> {
        let dropped = self.0.keys().filter(|ends| !wanted.0.contains_key(ends));
        let changed = wanted.0.iter().filter(|(ends, edge)| self.0.get(ends) != Some(edge));
        dropped
            .map(|&(source, target)| Record::EdgeDropped { target, source })
            .chain(changed.map(|(_, edge)| Record::Edge(edge.clone())))
    }
}
