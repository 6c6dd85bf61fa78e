//! A map of format 1, kept under `tests/maps`, that every later version has to read the same.

use crate::support::{files, info, mapping, succeeds, voxroam};
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::tempdir;

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/maps/format-1")
}

fn numbers(path: &Path) -> Vec<f64> {
    fs::read_to_string(path).unwrap().split_whitespace().map(|word| word.parse().unwrap()).collect()
}

#[test]
fn the_stored_map_reads_as_it_did_when_it_was_made() {
    let (folder, found) = (tempdir().unwrap(), info(&stored()));
    let expected: serde_json::Value = serde_json::from_slice(&fs::read(stored().join("info.json")).unwrap()).unwrap();
    for field in ["format", "keyframes", "frames", "loops_accepted", "sessions", "backend", "timeshift_cam_imu"] {
        assert!(found[field] == expected[field] && !found[field].is_null(), "{field}");
    }
    let export = "export --trajectory t.txt --mesh m.ply --report r.html --voxel 0.1";
    succeeds(voxroam(folder.path(), export).arg(stored()));
    let (poses, expected) = (numbers(&folder.path().join("t.txt")), numbers(&stored().join("trajectory.txt")));
    assert!(poses.len() == expected.len() && poses.iter().zip(expected).all(|(a, b)| (a - b).abs() < 2e-6));
    assert!(fs::metadata(folder.path().join("m.ply")).unwrap().len() > 100_000);
}

#[test]
fn the_stored_map_resumes() {
    let folder = tempdir().unwrap();
    fs::create_dir_all(folder.path().join("map/log")).unwrap();
    for (name, bytes) in files(&stored().join("log")) {
        fs::write(folder.path().join("map/log").join(name), bytes).unwrap();
    }
    succeeds(&mut mapping(folder.path(), "--out map --resume --end 3"));
    assert!(info(&folder.path().join("map"))["frames"].as_u64() > info(&stored())["frames"].as_u64());
}
