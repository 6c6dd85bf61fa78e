//! The bytes of each format, and what old records mean today.

use super::{decode, encode, v1};
use crate::fixtures::{frame, write};
use crate::scan::{Layout, Walk};
use crate::segment::Kind;
use crate::{Edges, MapReader, repair};
use nalgebra::Matrix6;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{
    Anchor, BaseCalibration, BodyMask, Closure, Constraint, Edge, EdgeKind, KeyframeId, MapFrameId, PartId, Record,
    Revocation,
};

fn released() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/maps/format-1")
}

fn copy_of_released() -> tempfile::TempDir {
    let map = tempfile::tempdir().unwrap();
    fs::create_dir(map.path().join("log")).unwrap();
    for entry in fs::read_dir(released().join("log")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), map.path().join("log").join(entry.file_name())).unwrap();
    }
    map
}

fn edge(kind: EdgeKind) -> Edge {
    let constraint = Constraint::from_information(Pose::translation(0.1, 0.2, 0.3), &Matrix6::identity());
    Edge { target: KeyframeId(1), source: KeyframeId(2), kind, constraint }
}

#[test]
fn every_record_of_the_released_map_is_read_to_its_last_byte() {
    let (mut walk, mut numbers) = (Walk::new(Layout::read(&released()).unwrap()), BTreeSet::new());
    while let Some((kind, _)) = walk.next().unwrap() {
        if kind == Kind::Record {
            let stored: v1::Record = postcard::from_bytes(&walk.payload).unwrap();
            assert_eq!(postcard::to_stdvec(&stored).unwrap(), walk.payload);
            match decode(&walk.payload).unwrap().pop().unwrap() {
                Record::Frames(frames) => assert!(frames.iter().all(|frame| frame.sigma.is_nan())),
                edge @ Record::Edge(_) => assert_eq!(encode(&edge).unwrap()[2..], walk.payload[1..]),
                unchanged => assert_eq!(encode(&unchanged).unwrap(), walk.payload),
            }
            numbers.insert(walk.payload[0]);
        }
    }
    assert_eq!(Vec::from_iter(numbers), [0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11]);
}

#[test]
fn the_records_of_format_2_have_the_documented_bytes() {
    let closure = Closure { first: KeyframeId(9), old_side: vec![0..2, 4..5], is_join: true };
    let (during, anchors) = ([1, 2].map(Time::from_nanos), vec![(KeyframeId(1), Anchor::at(KeyframeId(9)))]);
    let revocation = Revocation { closure: closure.clone(), end: KeyframeId(12), during, anchors };
    let base = BaseCalibration {
        base_from_camera: Pose::identity(),
        sigmas: Default::default(),
        is_configured: true,
        wheels: None,
    };
    for (record, bytes) in [
        (Record::Frames(vec![frame(0, 7)]), [&[13, 0, 1, 0, 1, 7][..], &[0; 25], &0.01f32.to_le_bytes()].concat()),
        (edge(EdgeKind::Plane).dropped(), vec![13, 2, 1, 2, 3]),
        (Record::BodyMask(BodyMask { rows: [5; 30] }), [&[13, 3][..], &[5; 30]].concat()),
        (Record::MapFrames(vec![(PartId(4), MapFrameId(300))]), vec![13, 4, 1, 4, 172, 2]),
        (Record::Closure(closure), vec![13, 5, 9, 2, 0, 2, 4, 5, 1]),
        (Record::Revocation(revocation), [&[13, 6, 9, 2, 0, 2, 4, 5, 1, 12, 2, 4, 1, 1, 9][..], &[0; 24]].concat()),
        (Record::NamedAnchor("a".into(), None), vec![13, 7, 1, b'a', 0]),
        (Record::Base(Box::new(base)), [&[13, 8][..], &[0; 24], &1f64.to_le_bytes(), &[0; 72], &[1, 0]].concat()),
        (edge(EdgeKind::Wheels).dropped(), vec![13, 2, 1, 2, 5]),
    ] {
        assert_eq!(encode(&record).unwrap(), bytes, "{record:?}");
        assert_eq!(decode(&bytes).unwrap(), [record]);
    }
    assert!(decode(&[13, 99]).is_none() && decode(&[14]).is_none() && decode(&[13, 2, 1, 2, 6]).is_none());
}

#[test]
fn two_kinds_of_edge_between_one_pair_stand_together_only_since_format_2() {
    let pair = [EdgeKind::Odometry, EdgeKind::Loop].map(edge);
    let old = pair.each_ref().map(|edge| postcard::to_stdvec(&v1::Record::Edge(v1::Edge::of(edge))).unwrap());
    let new = pair.each_ref().map(|edge| encode(&Record::Edge(Box::new(edge.clone()))).unwrap());
    let kinds = |payloads: &[Vec<u8>]| {
        let mut edges = Edges::default();
        payloads.iter().flat_map(|payload| decode(payload).unwrap()).for_each(|record| edges.replay(record));
        edges.into_edges().map(|edge| edge.kind).collect::<Vec<_>>()
    };
    assert_eq!((kinds(&old), kinds(&new)), (vec![EdgeKind::Loop], vec![EdgeKind::Odometry, EdgeKind::Loop]));
    assert_eq!(kinds(&[&new[..], &[encode(&pair[1].dropped()).unwrap()]].concat()), [EdgeKind::Odometry]);
}

#[test]
fn a_map_of_format_1_stays_so_through_a_repair_and_goes_on_in_format_2() {
    let (map, original) = (copy_of_released(), MapReader::open(&released()).unwrap());
    let writer = write(map.path(), &[]);
    for rows in [[1; 30], [2; 30]] {
        writer.append(&Record::BodyMask(BodyMask { rows })).unwrap();
    }
    writer.finish().unwrap();
    let resumed = MapReader::open(map.path()).unwrap();
    assert_eq!((original.format(), resumed.format()), (1, 2));
    assert_eq!((original.state().body_mask, resumed.state().body_mask), (None, Some(BodyMask { rows: [2; 30] })));
    assert!(original.state().placements().eq(resumed.state().placements()));
    assert_eq!(original.map_frame(PartId(0)), resumed.map_frame(PartId(0)));
    for name in ["log/00000000.vxlog", "log/00000001.vxlog"] {
        assert!(fs::read(map.path().join(name)).unwrap() == fs::read(released().join(name)).unwrap());
    }
    for (map, format) in [(copy_of_released(), 1), (map, 2)] {
        repair::repair(map.path()).unwrap();
        let repaired = MapReader::open(map.path()).unwrap();
        assert_eq!((repaired.format(), repaired.state().frames), (format, original.state().frames));
    }
}
