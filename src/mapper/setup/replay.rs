//! Rebuilds the graph from the log's records. A large map is condensed as it is read, so it is never held whole.

use std::collections::VecDeque;
use voxroam_core::model::{EdgeKind, InertialLink, KeyframeId, Record};
use voxroam_graph::{Graph, MOST_ACTIVE, Verifier};
use voxroam_store::{Edges, MapState};

/// An edge waits for this many more keyframes before it enters the graph, since most that are dropped go by then.
const WAIT: u32 = 64;

/// What a stored map is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// To add to it.
    Resume,
    /// To find the camera in it. Its keyframes are fixed.
    Localise,
    /// To solve it again, with every edge.
    Whole,
}

pub(super) struct Replay<'a> {
    state: &'a MapState,
    graph: &'a mut Graph,
    verifier: Verifier,
    is_fixed: bool,
    is_condensed: bool,
    /// The keyframes before this one are in the graph. The edges and links to later ones wait.
    entered: KeyframeId,
    edges: Edges,
    links: VecDeque<Box<InertialLink>>,
}

impl<'a> Replay<'a> {
    pub(super) fn new(state: &'a MapState, graph: &'a mut Graph, purpose: Purpose) -> Self {
        let (verifier, entered, edges, links) = Default::default();
        let (is_fixed, is_condensed) =
            (purpose == Purpose::Localise, purpose != Purpose::Whole && state.keyframes.len() > MOST_ACTIVE);
        Self { state, graph, verifier, is_fixed, is_condensed, entered, edges, links }
    }

    pub(super) fn take(&mut self, record: Record) {
        // Fixed keyframes need edges only to be grouped by.
        if self.is_fixed && !(self.is_condensed && matches!(record, Record::Edge(_))) {
            return;
        }
        self.verifier.restore(&record);
        match record {
            Record::Inertial(link) => self.links.push_back(link),
            Record::Edge(edge) if self.is_condensed => {
                let was_undone =
                    edge.kind == EdgeKind::Loop && self.state.loops.get(&(edge.target, edge.source)) == Some(&false);
                let newer = edge.source.max(edge.target);
                if was_undone {
                } else if edge.source < self.entered {
                    self.enter_before(KeyframeId(newer.0 + 1));
                    self.graph.put_edge(&edge);
                    self.condense();
                } else {
                    self.edges.replay(Record::Edge(edge));
                    if newer.0 >= self.entered.0 + 2 * WAIT {
                        self.enter_before(KeyframeId(newer.0 - WAIT));
                    }
                }
            }
            Record::EdgeDropped { target, source, kind } if source < self.entered => {
                self.graph.remove_edges([target, source], kind);
            }
            other => self.edges.replay(other),
        }
    }

    /// The verifier knows the closures that can still be undone.
    pub(super) fn finish(mut self) -> Verifier {
        self.enter_before(self.state.next_keyframe());
        self.verifier
    }

    /// Puts the keyframes before this one into the graph, with the edges and links that lead to them.
    fn enter_before(&mut self, end: KeyframeId) {
        let mut edges = self.edges.take_before(end).into_edges().peekable();
        while self.entered < end {
            let next = if self.is_condensed { end.min(KeyframeId(self.entered.0.saturating_add(WAIT))) } else { end };
            self.add_keyframes_before(next);
            while let Some(edge) = edges.next_if(|edge| edge.source < next) {
                self.add_keyframe(edge.target);
                self.graph.add_edge(&edge);
            }
            while self.links.front().is_some_and(|link| link.to < next) {
                self.links.pop_front().into_iter().for_each(|link| self.graph.restore_link(*link));
            }
            self.condense();
        }
    }

    fn add_keyframes_before(&mut self, end: KeyframeId) {
        let ids = self.state.keyframes.range(self.entered..end).map(|(id, _)| *id);
        ids.for_each(|id| self.add_keyframe(id));
        self.entered = end;
    }

    fn add_keyframe(&mut self, id: KeyframeId) {
        if let Some(keyframe) = self.state.keyframes.get(&id).filter(|_| !self.graph.contains(id)) {
            self.graph.add_keyframe(&keyframe.placement, keyframe.time, self.is_fixed);
            if self.state.level.contains(&keyframe.placement.part) {
                self.graph.mark_level(keyframe.placement.part);
            }
        }
    }

    fn condense(&mut self) {
        if self.is_condensed {
            self.verifier.make_final(&self.graph.condense());
        }
    }
}
