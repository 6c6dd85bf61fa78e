//! Map files. Each part is an entry, framed with good checksums as `docs/map-format.md` says, or else raw bytes.

use super::{part, parts};
use std::path::{Path, PathBuf};
use voxroam_core::geometry::{Camera, Image, Pose, Time};
use voxroam_core::model::{Anchor, Feature, FramePose, Keyframe, KeyframeId, PartId, Placement, Record, Session};
use voxroam_core::model::{TrackingState, View};
use voxroam_store::segment::{FORMAT, HEADER_BYTES};
use voxroam_store::{MapReader, MapWriter, Mode, folder, repair};

const RAW: u8 = 128;

fn segment(map: &Path) -> PathBuf {
    folder::segment_path(&map.join("log"), 0)
}

/// The number of keyframes that could be loaded.
fn keyframes(bytes: &[u8]) -> usize {
    let mut log = [&b"VOXROAM\n"[..], &FORMAT.to_le_bytes(), &[0; 20]].concat();
    log.extend(crc32fast::hash(&log).to_le_bytes());
    for (kind, payload) in parts(bytes) {
        if kind < RAW {
            let words = [payload.len() as u32, crc32fast::hash(payload)].map(u32::to_le_bytes);
            let head = [&[0xF5, b'v', b'x', kind][..], words.as_flattened()].concat();
            let checksum = crc32fast::hash(&[&[0; 4][..], &(log.len() as u64).to_le_bytes(), &head].concat());
            log.extend([&head[..], &checksum.to_le_bytes()].concat());
        }
        log.extend(payload);
    }
    let root = tempfile::tempdir().unwrap();
    let map = root.path().join("map");
    std::fs::create_dir_all(map.join("log")).and_then(|()| std::fs::write(segment(&map), log)).unwrap();
    let Ok(reader) = MapReader::open(&map).or_else(|_| repair::repair(&map).and_then(|_| MapReader::open(&map))) else {
        return 0;
    };
    reader.records().for_each(drop);
    reader.state().next_keyframe();
    if let Ok(saved) = voxroam_export::Map::open(&map) {
        saved.export_trajectory(root.path().join("poses.txt")).ok();
        saved.with_voxel(0.5).export_mesh(root.path().join("mesh.ply")).ok();
    }
    reader.state().placements().filter(|placement| reader.archive().load(placement.keyframe).is_ok()).count()
}

pub(super) fn run(bytes: &[u8]) {
    keyframes(bytes);
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let root = tempfile::tempdir().unwrap();
    let (writer, _) = MapWriter::open(root.path(), Mode::Create, None).unwrap();
    writer.append(&Record::Session(Session { source: "a".into(), backend: "cpu".into(), voxel: 0.02 })).unwrap();
    for id in [0, 1].map(KeyframeId) {
        let view = View {
            camera: Camera { fx: 6.0, fy: 6.0, cx: 3.5, cy: 2.5 },
            depth: Image::from_fn(8, 6, |x, y| (2000 + 9 * x + 200 * (y / 5)) as u16),
            luma: Image::from_fn(8, 6, |x, y| (x * y) as u8),
            chroma: Image::new(4, 3),
            ..View::default()
        };
        let (time, features) = (Time::from_seconds(id.0.into()), vec![Feature { point: [1.0; 3], descriptor: [7; 8] }]);
        writer.append_keyframe(&Keyframe { id, time, view, features }).unwrap();
        let pose = Pose::translation(0.1 * f64::from(id.0), 0.0, 0.0);
        let anchor = Anchor { keyframe: id, keyframe_from_camera: pose };
        let frame = FramePose { time, state: TrackingState::Tracking, anchor, blend: Some((anchor, 0.5)), sigma: 0.01 };
        let placement = Placement { keyframe: id, part: PartId(0), part_from_camera: pose };
        for record in [Record::Placements(vec![placement]), Record::Frames(vec![frame])] {
            writer.append(&record).unwrap();
        }
    }
    writer.finish().unwrap();

    let log = std::fs::read(segment(root.path())).unwrap();
    let (mut rest, mut seed) = (&log[HEADER_BYTES..], Vec::new());
    while let [_, _, _, kind, low, high, ..] = *rest {
        let (entry, after) = rest.split_at(16 + usize::from(u16::from_le_bytes([low, high])));
        seed.extend(part(kind, &entry[16..]));
        rest = after;
    }
    assert_eq!(keyframes(&seed), 2);
    vec![seed]
}
