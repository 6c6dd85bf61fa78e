//! Takes refinements back, by appending whatever differs from the log as it was before them.

use super::{REFINE, UNDO, append, open};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use voxroam_core::error::{Error, Result};
use voxroam_core::model::{KeyframeId, Loop, MapFrameId, PartId, Placement, Record, Session};
use voxroam_store::Edges;

/// All that a refinement may change.
#[derive(Clone, Default, PartialEq)]
struct Solution {
    placements: BTreeMap<KeyframeId, Placement>,
    level: Vec<PartId>,
    frames: BTreeMap<PartId, MapFrameId>,
    edges: Edges,
    /// The old and the new keyframe of each accepted loop.
    loops: BTreeSet<(KeyframeId, KeyframeId)>,
}

impl Solution {
    fn replay(&mut self, record: Record) {
        match record {
            Record::Placements(moved) => {
                self.placements.extend(moved.into_iter().map(|placement| (placement.keyframe, placement)));
            }
            Record::Level(parts) => self.level = parts,
            Record::MapFrames(ids) => self.frames.extend(ids),
            Record::Loop(Loop { old, new, accepted: true }) => {
                self.loops.insert((old, new));
            }
            Record::Loop(Loop { old, new, accepted: false }) => {
                self.loops.remove(&(old, new));
            }
            other => self.edges.replay(other),
        }
    }

    /// The placements go first and in one record, so that a power cut leaves the old poses or the new.
    fn changes_to<'a>(&'a self, wanted: &'a Self) -> impl Iterator<Item = Record> {
        let head = [
            Record::MapFrames(wanted.frames.clone().into_iter().collect()),
            Record::Placements(wanted.placements.values().copied().collect()),
            Record::Level(wanted.level.clone()),
        ];
        let verdict = |&(old, new): &(KeyframeId, KeyframeId)| {
            Record::Loop(Loop { old, new, accepted: wanted.loops.contains(&(old, new)) })
        };
        let verdicts = self.loops.symmetric_difference(&wanted.loops).map(verdict);
        head.into_iter().chain(self.edges.changes_to(&wanted.edges)).chain(verdicts)
    }
}

/// Puts the map back as it was before the refinements that end its log. Completes an undoing that was cut short.
pub(crate) fn undo(map: &Path) -> Result<()> {
    let nothing_to_undo = || {
        let cause = "the last change to this map was not a refinement, so there is none to undo";
        Error::new(format!("{}: {cause}", map.display()))
    };
    let (writer, stored) = open(map)?;
    let sessions = &stored.state().sessions;
    // Where the run of sessions with this source begins that ends at `end`.
    let run_start = |source: &str, end: usize| {
        sessions[..end].iter().rposition(|run| run.session.source != source).map_or(0, |index| index + 1)
    };
    let first_undo = run_start(UNDO, sessions.len());
    let first_refinement = run_start(REFINE, first_undo);
    let last_refinement = sessions[first_refinement..first_undo].last().ok_or_else(nothing_to_undo)?;

    let (mut before, mut now) = (Solution::default(), Solution::default());
    // A map of format 1 has ids that the log does not give.
    let parts = stored.state().parts().into_keys();
    now.frames = parts.map(|part| (part, stored.unlogged_map_frame(part))).collect();
    let mut begun = 0;
    for record in stored.records() {
        let record = record?;
        if matches!(record, Record::Session(_)) {
            if begun == first_refinement {
                before = now.clone();
            }
            begun += 1;
        }
        now.replay(record);
    }
    if first_undo < sessions.len() && now == before {
        return Err(nothing_to_undo());
    }
    let session = Record::Session(Session { source: UNDO.into(), ..last_refinement.session.clone() });
    append(map, writer, std::iter::once(session).chain(now.changes_to(&before)))
}
