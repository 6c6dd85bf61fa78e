//! What refining and undoing leave in the log, on a map whose images say nothing.

use super::{UNDO, refine, undo};
use crate::settings::Settings;
use nalgebra::Matrix6;
use std::path::Path;
use tempfile::{TempDir, tempdir};
use voxroam_compute::Backend;
use voxroam_core::geometry::{Camera, Image, Pose};
use voxroam_core::model::{Constraint, Edge, EdgeKind, Keyframe, KeyframeId, Loop, Record, Session, View};
use voxroam_store::fixtures::{placement, write};
use voxroam_store::{Edges, MapReader, MapWriter, Mode};

fn edge(target: u32, source: u32, kind: EdgeKind, metres: f64, weight: f64) -> Record {
    let mut constraint =
        Constraint::from_information(Pose::translation(metres, 0.0, 0.0), &(Matrix6::identity() * weight));
    // As if from a hundred points.
    constraint.moments[(12, 12)] = 100.0;
    Record::Edge(Box::new(Edge { target: KeyframeId(target), source: KeyframeId(source), kind, constraint }))
}

/// Three keyframes in one place, and a loop that puts the last a metre from the first. Refining has dropped it.
fn refined() -> TempDir {
    let map = tempdir().unwrap();
    let camera = Camera { fx: 120.0, fy: 120.0, cx: 80.0, cy: 60.0 };
    let view = View { camera, depth: Image::new(160, 120), ..View::default() };
    let keyframes = [0, 1, 2].map(|id| {
        (Keyframe { id: KeyframeId(id), view: view.clone(), ..Keyframe::default() }, placement(id, Pose::identity()))
    });
    let writer = write(map.path(), &keyframes);
    for record in [
        edge(0, 1, EdgeKind::Odometry, 0.0, 1e8),
        edge(1, 2, EdgeKind::Odometry, 0.0, 1e8),
        edge(0, 2, EdgeKind::Loop, 1.0, 1e4),
        Record::Loop(Loop { old: KeyframeId(0), new: KeyframeId(2), accepted: true }),
    ] {
        writer.append(&record).unwrap();
    }
    writer.finish().unwrap();
    refine(map.path(), &Settings { backend: Backend::Cpu, ..Settings::default() }, |_, _| true).unwrap();
    map
}

/// The numbers of edges, accepted loops and rejected loops.
fn counts(map: &Path) -> [usize; 3] {
    let (reader, mut edges) = (MapReader::open(map).unwrap(), Edges::default());
    reader.records().for_each(|record| edges.replay(record.unwrap()));
    [edges.into_edges().count(), reader.state().count_loops(true), reader.state().count_loops(false)]
}

#[test]
fn a_loop_that_refining_drops_counts_as_rejected_until_that_is_undone() {
    let map = refined();
    assert_eq!(counts(map.path()), [2, 0, 1]);
    undo(map.path()).unwrap();
    assert_eq!(counts(map.path()), [3, 1, 0]);
}

#[test]
fn an_undoing_that_was_cut_short_can_be_run_again_but_a_whole_one_cannot() {
    let map = refined();
    let (writer, _) = MapWriter::open(map.path(), Mode::Resume, None).unwrap();
    writer.append(&Record::Session(Session { source: UNDO.into(), backend: "cpu".into(), voxel: 0.02 })).unwrap();
    writer.finish().unwrap();
    undo(map.path()).unwrap();
    assert_eq!(counts(map.path()), [3, 1, 0]);
    assert!(undo(map.path()).unwrap_err().to_string().contains("none to undo"));
}
