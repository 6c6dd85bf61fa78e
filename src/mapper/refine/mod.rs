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
use super::setup::{Purpose, restore};
use crate::settings::Settings;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use voxroam_align::{Aligner, Search};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::pose;
use voxroam_core::model::{Constraint, Edge, EdgeKind, KeyframeId, Keyframes, Loop, Record, Session};
use voxroam_graph::{Claim, Graph, Verifier};
use voxroam_places::{Access, Candidate, Places};
use voxroam_store::{Archives, IndexFolder, MapReader, MapState, MapWriter, Mode, folder};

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
    let mut places = Places::new(Aligner::new(compute.registration()), keyframes.clone()).in_map(
        IndexFolder::of(map, &stored),
        stored.state(),
        Access::Read,
    );
    let mut graph = Graph::with_kernels(compute.solver());
    if let Some(known) = stored.state().calibration {
        graph.start_from_calibration(known);
    }
    restore(&stored, &mut graph, &mut places, Purpose::Whole, &budget)?;
    // Refining makes no new keyframes, so it has no evidence against the stored closures.
    let (mut outcome, mut verifier, mut changes) = (Refinement::default(), Verifier::for_a_finished_map(), Vec::new());
    let before = keys(&graph);
    for (done, id) in stored.state().keyframes.keys().enumerate() {
        if !go_on(done, stored.state().keyframes.len()) {
            return Ok(None);
        }
        let Some(keyframe) = keyframes.load(*id) else { continue };
        places.look_at(*id, &keyframe.view);
        outcome.rebuilt += rebuild_edges(&mut graph, &mut places, *id);
        if budget.for_volume(graph.bytes()).is_some() {
            add_edges(&mut graph, &mut places, &mut verifier, stored.state(), *id, &mut changes);
            verifier.decide(&mut graph, false, &mut changes);
            // All edges are written at the end.
            changes.clear();
        }
    }
    graph.polish();
    while !graph.settle(&mut changes).is_empty() {}
    graph.polish();
    let after = keys(&graph);
    let loops = before.symmetric_difference(&after).filter(|(.., kind)| *kind == EdgeKind::Loop);
    let verdicts: Vec<_> = loops.map(|key| Loop { old: key.0, new: key.1, accepted: after.contains(key) }).collect();
    outcome.added = after.difference(&before).count();
    outcome.loops = verdicts.iter().filter(|verdict| verdict.accepted).count();
    let shifts = graph.map_placements().zip(stored.state().placements()).filter(|(now, then)| now.part == then.part);
    outcome.moved = shifts
        .map(|(now, then)| pose::displacement(&now.part_from_camera, &then.part_from_camera, 0.0))
        .fold(0.0, f64::max);
    let voxel = stored.state().voxel().unwrap_or(settings.voxel);
    let session = Session { source: REFINE.into(), backend: compute.name(), voxel };
    let dropped = before.difference(&after).map(|&(target, source, kind)| Record::EdgeDropped {
        target,
        source,
        kind: Some(kind),
    });
    // The placements go first and in one record, so that a power cut leaves the old poses or the new.
    let head = [
        Record::Session(session),
        Record::MapFrames(graph.map_frames().collect()),
        Record::Placements(graph.map_placements().collect()),
        Record::Level(graph.level_maps().collect()),
    ];
    let edges = graph.edges().map(|edge| Record::Edge(Box::new(edge)));
    append(map, writer, head.into_iter().chain(dropped).chain(edges).chain(verdicts.into_iter().map(Record::Loop)))?;
    Ok(Some(outcome))
}

fn keys(graph: &Graph) -> BTreeSet<(KeyframeId, KeyframeId, EdgeKind)> {
    graph.edges().map(|edge| (edge.target, edge.source, edge.kind)).collect()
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

/// Links the keyframe in view to earlier and later ones that overlap it or look like it.
fn add_edges(
    graph: &mut Graph,
    places: &mut Places,
    verifier: &mut Verifier,
    stored: &MapState,
    source: KeyframeId,
    changes: &mut Vec<Record>,
) {
    let Some(own) = graph.placement(source).filter(|_| !graph.is_given(source)) else { return };
    let is_near = graph.vicinity(source, VICINITY);
    let linked: BTreeSet<_> = graph.edges_from(source).map(|edge| edge.target).collect();
    let mut candidates = places.near(&own, graph.placements().filter(|p| !linked.contains(&p.keyframe)));
    let (features, ferns) = places.describe();
    let far = candidates.iter().skip(OVERLAPS).find(|candidate| !is_near.contains(candidate.keyframe)).copied();
    candidates.truncate(OVERLAPS);
    candidates.extend(far.into_iter().chain(places.alike(
        &features,
        &ferns,
        graph.main_part() != Some(own.part),
        |id| !is_near.contains(id),
    )));
    let mut tried = BTreeSet::new();
    for candidate in candidates {
        let ends = [candidate.keyframe, source];
        // The views that once misled the mapper still look alike.
        let was_undone =
            stored.revocations.iter().any(|(_, undone)| undone.closure.new_end(ends, undone.end).is_some());
        let kind = if is_near.contains(candidate.keyframe) { EdgeKind::Neighbour } else { EdgeKind::Loop };
        if tried.contains(&candidate.keyframe) || (was_undone && kind == EdgeKind::Loop) {
            continue;
        }
        let Some(edge) = places.edge_to(&candidate, kind) else { continue };
        tried.insert(candidate.keyframe);
        if kind == EdgeKind::Neighbour {
            graph.offer(&edge, places.range());
        } else {
            verifier.submit(
                graph,
                Claim { edge, range: places.range(), has_texture: Places::has_texture(&features) },
                changes,
            );
        }
    }
}
