//! Replays the log's edges. They are too large to be part of every [`super::MapState`].

use super::MapReader;
use std::collections::BTreeMap;
use voxroam_core::error::Result;
use voxroam_core::model::{Edge, EdgeKind, KeyframeId, Record};

/// The edges that stand after some records, by source, target and kind.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edges(BTreeMap<(KeyframeId, KeyframeId, EdgeKind), Box<Edge>>);

impl Edges {
    /// Takes in the next record. One that says nothing of edges is passed over.
    pub fn replay(&mut self, record: Record) {
        match record {
            Record::Edge(edge) => {
                self.0.insert((edge.source, edge.target, edge.kind), edge);
            }
            Record::EdgeDropped { target, source, kind } => {
                let between = self.0.range((source, target, EdgeKind::Odometry)..).map(|(key, _)| *key);
                let keys: Vec<_> = between.take_while(|key| (key.0, key.1) == (source, target)).collect();
                for key in keys.iter().filter(|key| kind.is_none_or(|kind| kind == key.2)) {
                    self.0.remove(key);
                }
            }
            _ => {}
        }
    }

    /// Takes out those whose source is before this keyframe.
    pub fn take_before(&mut self, source: KeyframeId) -> Self {
        let later = self.0.split_off(&(source, KeyframeId(0), EdgeKind::Odometry));
        Self(std::mem::replace(&mut self.0, later))
    }

    /// Those that stand at the end of a log.
    pub(crate) fn of(map: &MapReader) -> Result<Self> {
        let mut edges = Self::default();
        map.records().try_for_each(|record| record.map(|record| edges.replay(record)))?;
        Ok(edges)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Edge> {
        self.0.values().map(|edge| &**edge)
    }

    pub fn into_edges(self) -> impl Iterator<Item = Box<Edge>> {
        self.0.into_values()
    }

    /// The records that turn these edges into the `wanted` ones.
    pub fn changes_to<'a>(&'a self, wanted: &'a Self) -> impl Iterator<Item = Record> {
        let dropped = self.0.iter().filter(|(key, _)| !wanted.0.contains_key(key));
        let changed = wanted.0.iter().filter(|(key, edge)| self.0.get(key) != Some(edge));
        dropped.map(|(_, edge)| edge.dropped()).chain(changed.map(|(_, edge)| Record::Edge(edge.clone())))
    }
}
