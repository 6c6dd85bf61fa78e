//! Improves a finished map at leisure: every edge is built again from the final poses, every overlap that was
//! passed over gets an edge, missed loops are searched for, and the graph is solved to convergence.
//!
//! The result is appended to the log like any other change, so what the map was before is still there.

#[cfg(test)]
mod tests;
mod undo;

pub(crate) use undo::undo;

use super::budget::Budget;
use super::linking::{self, VICINITY};
use super::setup::restore;
use crate::settings::Settings;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use voxroam_align::{Aligner, Search};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::pose;
use voxroam_core::model::{Constraint, Edge, EdgeKind, KeyframeId, Keyframes, Loop, Record, Session};
use voxroam_graph::Graph;
use voxroam_places::{Candidate, Places};
use voxroam_store::{Archives, MapReader, MapWriter, Mode, folder};

/// The sources that the sessions of a refinement and of its undoing name.
const REFINE: &str = "refine";
const UNDO: &str = "undo";
/// Each keyframe is aligned with up to this many more that overlap it. Further ones mostly repeat the same
/// systematic errors.
const OVERLAPS: usize = 2;

/// What a refinement did.
#[derive(Debug, Default)]
pub(crate) struct Refinement {
    pub rebuilt: usize,
    pub added: usize,
    pub loops: usize,
    /// The furthest that a keyframe moved, in metres.
    pub moved: f64,
}

/// `go_on` is called with each keyframe's number and their count. If it says no, the map is left as it was.
pub(crate) fn refine(
    map: &Path,
    settings: &Settings,
    mut go_on: impl FnMut(usize, usize) -> bool,
) -> Result<Option<Refinement>> {
    let (budget, compute) = Budget::open(settings, 0)?;
    let (writer, stored) = open(map)?;
    let keyframes: Arc<dyn Keyframes> = Arc::new(Archives(vec![stored.archive()]));
    let mut places = Places::new(Aligner::new(compute.registration()), keyframes.clone());
    let mut graph = Graph::with_kernels(compute.solver());
    if let Some(known) = stored.state().calibration {
        graph.start_from_calibration(known);
    }
    restore(&stored, &mut graph, &mut places, keyframes.as_ref(), false, &budget)?;
    let (mut outcome, mut verdicts) = (Refinement::default(), Vec::new());
    let before: BTreeSet<_> = graph.edges().map(|edge| (edge.target, edge.source)).collect();
    for (done, id) in stored.state().keyframes.keys().enumerate() {
        if !go_on(done, stored.state().keyframes.len()) {
            return Ok(None);
        }
        let Some(keyframe) = keyframes.load(*id) else { continue };
        places.look_at(*id, &keyframe.view);
        outcome.rebuilt += rebuild_edges(&mut graph, &mut places, *id);
        if budget.for_volume(graph.bytes() + places.bytes()).is_some() {
            outcome.added += add_edges(&mut graph, &mut places, *id, &mut verdicts);
        }
    }
    graph.polish();
    while !graph.settle().is_empty() {}
    graph.polish();
    let after: BTreeSet<_> = graph.edges().map(|edge| (edge.target, edge.source)).collect();
    verdicts.retain(|verdict| after.contains(&(verdict.old, verdict.new)));
    outcome.loops = verdicts.len();
    let dropped_loops = before.difference(&after).filter(|ends| stored.state().loops.get(ends) == Some(&true));
    verdicts.extend(dropped_loops.map(|&(old, new)| Loop { old, new, accepted: false }));
    let shifts = graph.placements().zip(stored.state().placements()).filter(|(now, then)| now.part == then.part);
    outcome.moved = shifts
        .map(|(now, then)| pose::displacement(&now.part_from_camera, &then.part_from_camera, 0.0))
        .fold(0.0, f64::max);
    let voxel = stored.state().voxel().unwrap_or(settings.voxel);
    let session = Session { source: REFINE.into(), backend: compute.name(), voxel };
    let dropped = before.difference(&after).map(|&(target, source)| Record::EdgeDropped { target, source, kind: None });
    // The placements go first and in one record, so that a power cut leaves the old poses or the new.
    let head = [
        Record::Session(session),
        Record::Placements(graph.placements().collect()),
        Record::Level(graph.level_parts().collect()),
    ];
    let edges = graph.edges().map(|edge| Record::Edge(Box::new(edge)));
    append(map, writer, head.into_iter().chain(dropped).chain(edges).chain(verdicts.into_iter().map(Record::Loop)))?;
    Ok(Some(outcome))
}

fn open(map: &Path) -> Result<(MapWriter, MapReader)> {
    // Opening the writer would make a map where there is none.
    folder::require_map(map)?;
    MapWriter::open(map, Mode::Resume, None)
}

fn append(map: &Path, writer: MapWriter, mut records: impl Iterator<Item = Record>) -> Result<()> {
    records.try_for_each(|record| writer.append(&record))?;
    if writer.is_full() {
        bail!(
            DiskFull: "{}: the disk is full, so the change is not complete. The map is sound; make room and run this again",
            map.display()
        );
    }
    writer.finish()
}

/// Aligns again each edge whose source is the keyframe in view. One that fails stays as it is.
fn rebuild_edges(graph: &mut Graph, places: &mut Places, source: KeyframeId) -> usize {
    let olds: Vec<Edge> =
        graph.edges_from(source).filter(|edge| edge.kind != EdgeKind::Plane && edge.constraint.has_points()).collect();
    let mut rebuilt = 0;
    for old in olds {
        let (Some(target), Some(own)) = (graph.placement(old.target), graph.placement(source)) else { continue };
        let guess = target.part_from_camera.inv_mul(&own.part_from_camera);
        let candidate = Candidate { keyframe: old.target, guess, search: Search::Narrow };
        let Some(mut edge) = places.edge_to(&candidate, old.kind) else { continue };
        if edge.kind == EdgeKind::Odometry {
            edge.constraint.moments +=
                Constraint::from_sigmas(edge.constraint.target_from_source, linking::TRACKED_SIGMAS).moments;
        }
        graph.replace_edge(&edge);
        rebuilt += 1;
    }
    rebuilt
}

/// Links the keyframe in view to earlier and later ones that overlap it or look like it. Returns how many.
fn add_edges(graph: &mut Graph, places: &mut Places, source: KeyframeId, verdicts: &mut Vec<Loop>) -> usize {
    let Some(own) = graph.placement(source).filter(|_| !graph.is_given(source)) else { return 0 };
    let is_near = graph.vicinity(source, VICINITY);
    let linked: BTreeSet<_> = graph.edges_from(source).map(|edge| edge.target).collect();
    let mut candidates = places.near(&own, graph.placements().filter(|p| !linked.contains(&p.keyframe)));
    let (features, ferns) = places.describe();
    let far = candidates.iter().skip(OVERLAPS).find(|candidate| !is_near[candidate.keyframe.index()]).copied();
    candidates.truncate(OVERLAPS);
    candidates.extend(far.into_iter().chain(places.alike(&features, &ferns, |id| !is_near[id.index()])));
    let mut added = BTreeSet::new();
    for candidate in candidates {
        let kind = if is_near[candidate.keyframe.index()] { EdgeKind::Neighbour } else { EdgeKind::Loop };
        if !added.contains(&candidate.keyframe)
            && places.edge_to(&candidate, kind).is_some_and(|edge| graph.offer(&edge, places.range()))
        {
            added.insert(candidate.keyframe);
            if kind == EdgeKind::Loop {
                verdicts.push(Loop { old: candidate.keyframe, new: source, accepted: true });
            }
        }
    }
    added.len()
}
