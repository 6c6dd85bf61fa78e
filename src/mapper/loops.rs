//! Finds the claims that a new keyframe makes on old places, and the evidence against earlier ones, for the verifier.

use super::builder::{MapBuilder, timed};
use super::linking::{Added, VICINITY};
use voxroam_core::error::Result;
use voxroam_core::model::{Edge, EdgeKind, Loop, Placement, Record};
use voxroam_graph::{Claim, Graph, Verdict, Verifier, Vicinity};
use voxroam_places::{Candidate, Places};

/// From each source of candidates: the most loops that a keyframe closes, and the most that it tries.
const LOOPS: usize = 2;
const ATTEMPTS: usize = 3;
/// A hypothesis is confirmed among the keyframes within this many edges of the one that it last claimed.
const CONFIRMING_REACH: u8 = 2 * VICINITY;
/// Metres to the scene of a crossing, whose frame the back end never sees.
const CROSSING_RANGE: f64 = 1.0;

impl MapBuilder {
    pub(super) fn search_loops(&mut self, added: Option<&Added>) -> Result<()> {
        let Some(added) = added else { return Ok(()) };
        if let Some(own) = self.graph.placement(added.id).filter(|_| !added.is_given) {
            let mut is_known = self.known_to(added);
            let near = self.places.near(&own, self.round(&own).filter(|p| !is_known.contains(p.keyframe)));
            self.try_loops(added, &near, &mut is_known)?;
            // Places that the new loops have brought close need no recognising.
            let is_known_now = self.known_to(added);
            let is_lost = self.main_part() != Some(own.part) || added.own_map_from.is_some();
            let alike = timed(&mut self.status.places_seconds, || {
                let is_wanted = |id| !is_known_now.contains(id) && !self.compaction.is_leaving(id);
                self.places.alike(&added.features, &added.ferns, is_lost, is_wanted)
            });
            self.try_loops(added, &alike, &mut is_known)?;
            // Testing a claim solves the graph, which moves the keyframe.
            let own = self.graph.placement(added.id).unwrap_or(own);
            self.check_hypotheses(added, &own, &mut is_known)?;
            self.check_closures(&own);
        }
        self.places.remember(added.id, &added.features, added.ferns);
        Ok(())
    }

    /// The keyframes on which the new one has no claim to make.
    fn known_to(&self, added: &Added) -> Vicinity {
        let mut is_known = self.graph.vicinity(added.id, VICINITY);
        if let Some(first) = added.own_map_from {
            self.graph.resident().filter(|keyframe| *keyframe >= first).for_each(|keyframe| is_known.insert(keyframe));
        }
        is_known
    }

    /// Tracking's own way back to an old keyframe is a claim too, if nothing else has linked the two.
    pub(super) fn add_crossings(&mut self, crossings: &[Edge]) -> Result<()> {
        for edge in crossings {
            let is_known =
                !self.graph.contains(edge.target) || self.graph.vicinity(edge.source, VICINITY).contains(edge.target);
            if is_known || self.status.map_full {
                continue;
            }
            if self.places.conflict([edge.target, edge.source], &edge.constraint.target_from_source) {
                self.log(&Record::Loop(Loop { old: edge.target, new: edge.source, accepted: false }))?;
            } else {
                let claim = Claim { edge: edge.clone(), range: CROSSING_RANGE, has_texture: false };
                self.verify(|verifier, graph, records| verifier.submit(graph, claim, records))?;
            }
        }
        Ok(())
    }

    /// Lets the verifier work on the graph, and logs what it did.
    pub(super) fn verify<T>(
        &mut self,
        work: impl FnOnce(&mut Verifier, &mut Graph, &mut Vec<Record>) -> T,
    ) -> Result<T> {
        let mut records = Vec::new();
        let result = timed(&mut self.status.graph_seconds, || work(&mut self.verifier, &mut self.graph, &mut records));
        records.iter().try_for_each(|record| self.log(record)).map(|()| result)
    }

    /// Looks where each open hypothesis says that the keyframe is.
    fn check_hypotheses(&mut self, added: &Added, own: &Placement, is_known: &mut Vicinity) -> Result<()> {
        let (mut candidates, own_side) = (Vec::new(), self.known_to(added));
        for prediction in self.verifier.predictions(&self.graph, own) {
            let in_reach = self.graph.vicinity(prediction.near, CONFIRMING_REACH);
            let old = self
                .round(&prediction.placement)
                .filter(|p| in_reach.contains(p.keyframe) && !own_side.contains(p.keyframe));
            let near = self.places.near(&prediction.placement, old);
            if near.first().is_some_and(|best| self.places.conflict([best.keyframe, added.id], &best.guess)) {
                self.verifier.oppose(&prediction);
            }
            candidates.push(near);
        }
        candidates.iter().try_for_each(|near| self.try_loops(added, near, is_known))
    }

    /// Looks whether the keyframe sees what each recent closure says that it should.
    fn check_closures(&mut self, own: &Placement) {
        for closure in self.verifier.closures_to_check(&self.graph, own.keyframe) {
            let near = self.places.near(own, self.round(own).filter(|p| closure.is_old(p.keyframe)));
            if near.first().is_some_and(|best| self.places.conflict([best.keyframe, own.keyframe], &best.guess)) {
                self.verifier.oppose_closure(&closure, own.keyframe);
            }
        }
    }

    pub(super) fn try_loops(&mut self, added: &Added, candidates: &[Candidate], is_known: &mut Vicinity) -> Result<()> {
        let mut closed = 0;
        for candidate in candidates.iter().take(ATTEMPTS) {
            if closed == LOOPS || is_known.contains(candidate.keyframe) {
                continue;
            }
            let found = timed(&mut self.status.places_seconds, || self.places.edge_to(candidate, EdgeKind::Loop));
            let Some(edge) = found else { continue };
            is_known.insert(candidate.keyframe);
            let claim = Claim { edge, range: self.places.range(), has_texture: Places::has_texture(&added.features) };
            closed = match self.verify(|verifier, graph, records| verifier.submit(graph, claim, records))? {
                Verdict::Accepted => closed + 1,
                // The next candidate may be a look-alike, which the verifier must hear of.
                Verdict::Pending => closed,
                // The other candidates most likely show the same wrong place.
                Verdict::Refused => LOOPS,
            };
        }
        Ok(())
    }
}
