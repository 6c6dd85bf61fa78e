//! The one verifier of every claim that the camera has been somewhere before. `docs/loops.md` explains the tests.
//!
//! A claim that the estimate already bears out is taken at once. Any other must agree with the [`odometry`], be
//! confirmed as a [`hypothesis`], and pass a [`trial`]. It then stands among the [`closures`] until it is outvoted.

mod closures;
mod hypothesis;
mod odometry;
pub(crate) mod trial;

use crate::{Condensed, Graph};
use closures::Standing;
use hypothesis::Hypothesis;
use std::cmp::Reverse;
use trial::Evidence;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Closure, Edge, EdgeKind, KeyframeId, Loop, PartId, Placement, Record};

/// The new keyframes that must agree on a loop, and on a join, where no odometry can bear them out.
const CONFIRM_LOOP: usize = 2;
const CONFIRM_JOIN: usize = 3;
/// A closure is undone when it has this many more votes against it than for it.
const OUTVOTED: usize = 2;
/// A look-alike makes claims as well as the true place does, so this many rival keyframes count as one vote.
const RIVALS_A_VOTE: usize = 2;
/// After this many keyframes with no claim, drift has made a hypothesis or closure's prediction of a view too loose.
const MEMORY: u32 = 40;
/// Bounds on what is held. The weakest hypothesis and the oldest closure make room.
const MOST_HYPOTHESES: usize = 8;
const MOST_CLOSURES: usize = 64;
/// The hypotheses and closures that each new keyframe is compared with, and the closures that a rival is tried against.
const MOST_CHECKED: usize = 2;

/// An edge that has passed the visual checks, and says that its source sees the place of its target.
#[derive(Clone, Debug)]
pub struct Claim {
    pub edge: Edge,
    /// The distance of the scene that the keyframes share.
    pub range: f64,
    /// False if it rests on shape alone, which many places share.
    pub has_texture: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    /// It waits for other keyframes to confirm it.
    Pending,
    Refused,
}

/// Where a hypothesis that is still open puts a new keyframe.
pub struct Prediction {
    pub placement: Placement,
    /// The old keyframe of its newest claim.
    pub near: KeyframeId,
    hypothesis: usize,
}

/// Every method that changes the graph adds to `records` what the log needs in order to do the same.
#[derive(Default)]
pub struct Verifier {
    hypotheses: Vec<Hypothesis>,
    /// Oldest first.
    closures: Vec<Standing>,
    /// The number after the newest keyframe's, and the first keyframe after the last loss or session.
    next_keyframe: KeyframeId,
    last_start: KeyframeId,
    is_finished: bool,
}

fn verdict_on(edge: &Edge, accepted: bool) -> Record {
    Record::Loop(Loop { old: edge.target, new: edge.source, accepted })
}

impl Verifier {
    /// For claims between any keyframes of a finished map. They have no new side, so no closures are kept.
    pub fn for_a_finished_map() -> Self {
        Self { is_finished: true, ..Self::default() }
    }

    /// Follows what is logged, to know which frames and keyframes rely on each closure.
    pub fn observe(&mut self, record: &Record) {
        match record {
            Record::Frames(frames) => self.closures.iter_mut().for_each(|standing| standing.note_frames(frames)),
            Record::Session(_) => self.begin_afresh(self.next_keyframe),
            Record::Placements(placements) => {
                for Placement { keyframe, part, .. } in placements {
                    if *keyframe >= self.next_keyframe && part.0 == keyframe.0 {
                        self.begin_afresh(*keyframe);
                    }
                    self.next_keyframe = self.next_keyframe.max(KeyframeId(keyframe.0.saturating_add(1)));
                }
            }
            _ => {}
        }
    }

    /// Like [`Self::observe`], for the records of earlier sessions.
    pub fn restore(&mut self, record: &Record) {
        match record {
            Record::Closure(closure) => self.add_closure(closure.clone(), true),
            Record::Revocation(undone) => self.closures.retain(|standing| standing.closure != undone.closure),
            other => self.observe(other),
        }
    }

    /// A closure can no longer be undone once an edge that relies on it has been condensed.
    pub fn make_final(&mut self, condensed: &Condensed) {
        self.closures.retain(|standing| condensed.edges.iter().all(|ends| standing.new_end(*ends).is_none()));
    }

    /// Makes every closure final, and forgets the claims that are pending.
    pub fn conclude(&mut self) {
        self.closures.clear();
        self.hypotheses.clear();
    }

    /// Takes a claim. One that is pending is judged by [`Self::decide`].
    pub fn submit(&mut self, graph: &mut Graph, claim: Claim, records: &mut Vec<Record>) -> Verdict {
        if graph.already_agrees(&claim.edge, claim.range) {
            graph.add_edge(&claim.edge);
            records.extend([Record::Edge(Box::new(claim.edge.clone())), verdict_on(&claim.edge, true)]);
            return Verdict::Accepted;
        }
        let is_refused = !graph.agrees_with_odometry(&claim.edge);
        records.extend(is_refused.then(|| verdict_on(&claim.edge, false)));
        let hypothesis = self.hypothesis_for(graph, &claim);
        hypothesis.is_refused = is_refused;
        hypothesis.add(claim);
        if is_refused { Verdict::Refused } else { Verdict::Pending }
    }

    /// Where to look for claims that would confirm what is pending. They hold until the next [`Self::decide`].
    pub fn predictions(&self, graph: &Graph, own: &Placement) -> Vec<Prediction> {
        let mut open: Vec<_> = self.hypotheses.iter().enumerate().filter(|(_, own)| !own.is_refused).collect();
        open.sort_by_key(|(_, hypothesis)| Reverse((hypothesis.votes(), hypothesis.supporters.last().copied())));
        let predict = |(index, hypothesis): (usize, &Hypothesis)| {
            Some(Prediction {
                placement: hypothesis.predict(graph, own)?,
                near: hypothesis.newest()?.target,
                hypothesis: index,
            })
        };
        open.into_iter().filter_map(predict).take(MOST_CHECKED).collect()
    }

    /// The keyframe's view is not what was predicted. That counts unless the keyframe also made a claim for it.
    pub fn oppose(&mut self, prediction: &Prediction) {
        let (hypothesis, keyframe) = (&mut self.hypotheses[prediction.hypothesis], prediction.placement.keyframe);
        if !hypothesis.supporters.contains(&keyframe) {
            hypothesis.opponents.insert(keyframe);
        }
    }

    /// Whether a claim between an old keyframe and a new one is pending.
    pub fn has_claim(&self, ends: [KeyframeId; 2]) -> bool {
        self.hypotheses.iter().flat_map(|own| &own.claims).any(|claim| [claim.edge.target, claim.edge.source] == ends)
    }

    /// Takes a hint of where in `part` a keyframe of another part is. If a hypothesis puts it at a pose that `fits`,
    /// those that put it elsewhere are dropped.
    pub fn favour(&mut self, graph: &Graph, own: &Placement, part: PartId, fits: impl Fn(&Pose) -> bool) {
        let verdict = |hypothesis: &Hypothesis| {
            let predicted = hypothesis.predict(graph, own).filter(|at| at.part == part && own.part != part);
            predicted.filter(|_| !hypothesis.is_refused).map(|at| fits(&at.part_from_camera))
        };
        if self.hypotheses.iter().any(|hypothesis| verdict(hypothesis) == Some(true) && hypothesis.votes() > 0) {
            self.hypotheses.retain(|hypothesis| verdict(hypothesis) != Some(false));
        }
    }

    /// The recent closures to whose old side a new keyframe has found no edge, and whose views it should check.
    pub fn closures_to_check(&self, graph: &Graph, keyframe: KeyframeId) -> Vec<Closure> {
        let is_due = |standing: &&Standing| {
            standing.supporters(graph).last().is_some_and(|last| *last < keyframe && keyframe.0 - last.0 < MEMORY)
        };
        let recent = self.closures.iter().rev().take(MOST_CHECKED).filter(|standing| standing.end.is_none());
        recent.filter(is_due).map(|standing| standing.closure.clone()).collect()
    }

    /// The keyframe's view is not what the closure's old side shows there.
    pub fn oppose_closure(&mut self, closure: &Closure, keyframe: KeyframeId) {
        if let Some(standing) = self.closures.iter_mut().find(|standing| standing.closure == *closure) {
            standing.opponents.insert(keyframe);
        }
    }

    /// Accepts what has been confirmed, and undoes what has been outvoted. `is_at_rest` says that the camera is making
    /// no more keyframes, so that there is no use in waiting for them.
    pub fn decide(&mut self, graph: &mut Graph, is_at_rest: bool, records: &mut Vec<Record>) {
        let newest = self.next_keyframe.0;
        self.hypotheses.retain(|own| own.supporters.last().is_some_and(|last| newest.saturating_sub(last.0) <= MEMORY));
        self.revoke_outvoted(graph, false, records);
        self.hypotheses.sort_by_key(|hypothesis| Reverse(hypothesis.votes()));
        let mut index = 0;
        while let Some(hypothesis) = self.hypotheses.get(index) {
            let is_due = hypothesis.supporters.len() >= hypothesis.next_trial;
            if is_due && self.is_confirmed(graph, hypothesis, is_at_rest) && self.put_on_trial(graph, index, records) {
                self.hypotheses.remove(index);
            } else {
                index += 1;
            }
        }
    }

    /// Solves the graph and drops its outliers. A loop edge among them is a vote against its closure.
    pub fn settle(&mut self, graph: &mut Graph, records: &mut Vec<Record>) {
        let dropped = graph.settle(records);
        for edge in dropped.iter().filter(|edge| edge.kind == EdgeKind::Loop) {
            for standing in &mut self.closures {
                let new = standing.new_end([edge.target, edge.source]);
                standing.opponents.extend(new);
            }
        }
        self.revoke_outvoted(graph, false, records);
    }

    fn begin_afresh(&mut self, first: KeyframeId) {
        self.last_start = first;
        self.closures.iter_mut().for_each(|standing| standing.end = standing.end.or(Some(first)));
    }

    fn add_closure(&mut self, closure: Closure, is_stored: bool) {
        let end = Some(self.last_start).filter(|start| *start > closure.first);
        self.closures.push(Standing::new(closure, end, is_stored));
        self.closures.drain(..self.closures.len().saturating_sub(MOST_CLOSURES));
    }

    fn hypothesis_for(&mut self, graph: &Graph, claim: &Claim) -> &mut Hypothesis {
        let found = self.hypotheses.iter().position(|hypothesis| hypothesis.is_consistent_with(graph, claim));
        let index = found.unwrap_or_else(|| {
            if self.hypotheses.len() < MOST_HYPOTHESES {
                self.hypotheses.push(Hypothesis::default());
            }
            let strength = |index: &usize| (self.hypotheses[*index].votes(), self.hypotheses[*index].supporters.last());
            let weakest = (0..self.hypotheses.len()).min_by_key(strength).unwrap_or(0);
            self.hypotheses[weakest] = Hypothesis::default();
            weakest
        });
        &mut self.hypotheses[index]
    }

    /// Keyframes that also support another place for the same two parts decide nothing.
    fn is_confirmed(&self, graph: &Graph, hypothesis: &Hypothesis, is_at_rest: bool) -> bool {
        let Some([old, new]) = hypothesis.parts(graph) else { return false };
        let is_rival = |other: &&Hypothesis| {
            !std::ptr::eq(*other, hypothesis)
                && !other.is_refused
                && other.parts(graph) == Some([old, new])
                && !other.supporters.is_disjoint(&hypothesis.supporters)
        };
        let rival = self.hypotheses.iter().filter(is_rival).map(Hypothesis::votes).max().unwrap_or(0);
        let lead = hypothesis.votes().saturating_sub(rival);
        if lead >= if old == new { CONFIRM_LOOP } else { CONFIRM_JOIN } {
            return true;
        }
        // With no more keyframes to come, several old ones may confirm it instead, if nothing speaks against it. So may
        // they for a part that has seen nothing else yet, if each of its keyframes has two.
        let size = |part| graph.parts.get(&part).map_or(0, |part| part.keyframes);
        let is_newest =
            hypothesis.supporters.last().is_some_and(|last| last.0.saturating_add(1) == self.next_keyframe.0);
        let textured = hypothesis.claims.iter().filter(|claim| claim.has_texture).count();
        let is_sure_already = lead >= CONFIRM_LOOP && textured >= 2 * lead;
        let is_all = match old == new {
            true => is_newest && is_at_rest,
            false => lead == size(new) && (is_at_rest || !is_newest || is_sure_already),
        };
        is_all && lead == hypothesis.supporters.len() && textured >= size(old).min(2)
    }

    /// Tries a hypothesis on the graph as it is, and then in place of each closure that it outvotes.
    fn put_on_trial(&mut self, graph: &mut Graph, index: usize, records: &mut Vec<Record>) -> bool {
        let hypothesis = &self.hypotheses[index];
        let (was_refused, rivals) = (hypothesis.is_refused, hypothesis.votes() / RIVALS_A_VOTE);
        if !was_refused && self.accept(graph, index, records) {
            return true;
        }
        let margin = |(place, standing): (usize, &Standing)| {
            // Counting the support takes a pass over the edges, which is of no use without votes to spare.
            let spare = (standing.opponents.len() + rivals).checked_sub(OUTVOTED)?;
            Some((Reverse(spare.checked_sub(standing.support(graph))?), Reverse(place)))
        };
        let mut outvoted: Vec<_> = self.closures.iter().enumerate().filter_map(margin).collect();
        outvoted.sort_unstable();
        for &(_, Reverse(place)) in outvoted.iter().take(MOST_CHECKED) {
            let (saved, (mut changes, _)) = (graph.save(), self.closures[place].revoke(graph));
            let revoked = self.closures.remove(place);
            if self.accept(graph, index, &mut changes) {
                log::warn!("a {} was wrong, and has been undone", name(&revoked.closure));
                records.append(&mut changes);
                self.revoke_outvoted(graph, true, records);
                return true;
            }
            self.closures.insert(place, revoked);
            graph.go_back_to(saved);
        }
        let hypothesis = &mut self.hypotheses[index];
        if !was_refused {
            let refused = hypothesis.claims.iter().filter(|claim| graph.find_edge(&claim.edge).is_none());
            records.extend(refused.map(|claim| verdict_on(&claim.edge, false)));
        }
        hypothesis.is_refused = true;
        if !was_refused || !outvoted.is_empty() {
            hypothesis.next_trial = 2 * hypothesis.supporters.len();
        }
        false
    }

    /// Puts a hypothesis's claims into the graph, if they pass. Otherwise nothing changes.
    fn accept(&mut self, graph: &mut Graph, index: usize, records: &mut Vec<Record>) -> bool {
        let claims: Vec<&Claim> =
            self.hypotheses[index].claims.iter().filter(|claim| graph.find_edge(&claim.edge).is_none()).collect();
        let edges: Vec<Edge> = claims.iter().map(|claim| claim.edge.clone()).collect();
        let (Some(oldest), Some(newest)) = (claims.iter().min_by_key(|claim| claim.edge.source), claims.last()) else {
            return true;
        };
        if !graph.agrees_with_odometry(&newest.edge) {
            return false;
        }
        let moves_the_map = !graph.already_agrees(&newest.edge, newest.range);
        let closure = graph.closure_by(&oldest.edge, oldest.edge.source).filter(|_| moves_the_map && !self.is_finished);
        if !graph.try_out(&edges, Evidence::is_acceptable) {
            return false;
        }
        records.extend(edges.into_iter().flat_map(|edge| [verdict_on(&edge, true), Record::Edge(Box::new(edge))]));
        if let Some(closure) = closure {
            records.push(Record::Closure(closure.clone()));
            self.add_closure(closure, false);
        }
        true
    }

    /// Undoes the closures that their opponents outvote. After a revocation, `is_shaken`, others may have lost
    /// their last edge too.
    fn revoke_outvoted(&mut self, graph: &mut Graph, mut is_shaken: bool, records: &mut Vec<Record>) {
        let has_fallen = |standing: &Standing, graph: &Graph, is_shaken: bool| {
            (is_shaken || !standing.opponents.is_empty())
                && (standing.supporters(graph).is_empty()
                    || standing.opponents.len() >= standing.support(graph) + OUTVOTED)
        };
        while let Some(place) = self.closures.iter().rposition(|standing| has_fallen(standing, graph, is_shaken)) {
            let standing = self.closures.remove(place);
            log::warn!("a {} was wrong, and has been undone", name(&standing.closure));
            let (mut changes, loops) = standing.revoke(graph);
            records.append(&mut changes);
            graph.converge();
            is_shaken = true;
            // The place may only have changed. If so, more claims will come, and must make up the lost votes first.
            let claims: Vec<_> = loops.into_iter().map(|edge| Claim { edge, range: 1.0, has_texture: false }).collect();
            if let Some(first) = claims.first() {
                let index = self.hypotheses.len();
                let mut hypothesis = Hypothesis { opponents: standing.opponents, ..Hypothesis::default() };
                hypothesis.is_refused = !graph.agrees_with_odometry(&first.edge);
                claims.into_iter().for_each(|claim| hypothesis.add(claim));
                self.hypotheses.extend((index < MOST_HYPOTHESES && hypothesis.votes() == 0).then_some(hypothesis));
            }
        }
    }
}

fn name(closure: &Closure) -> &'static str {
    if closure.is_join { "join of two parts of the map" } else { "loop closure" }
}
