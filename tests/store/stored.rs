//! A map of each format, kept under `tests/maps`, that every later version has to read the same.

use crate::support::{files, info, mapping, succeeds, voxroam};
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::tempdir;

fn stored() -> [PathBuf; 2] {
    [1, 2].map(|format| Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/maps/format-{format}")))
}

fn numbers(path: &Path) -> Vec<f64> {
    fs::read_to_string(path).unwrap().split_whitespace().map(|word| word.parse().unwrap()).collect()
}

#[test]
fn the_stored_maps_read_as_they_did_when_they_were_made() {
    for stored in stored() {
        let (folder, found) = (tempdir().unwrap(), info(&stored));
        let expected: serde_json::Value = serde_json::from_slice(&fs::read(stored.join("info.json")).unwrap()).unwrap();
        for field in ["format", "keyframes", "frames", "loops_accepted", "sessions", "backend", "timeshift_cam_imu"] {
            assert!(found[field] == expected[field] && !found[field].is_null(), "{field}");
        }
        assert!(found["map_frame"].is_u64() && (found["format"] == 1 || found["map_frame"] == expected["map_frame"]));
        let export = "export --trajectory t.txt --mesh m.ply --report r.html --voxel 0.1";
        succeeds(voxroam(folder.path(), export).arg(&stored));
        let (poses, expected) = (numbers(&folder.path().join("t.txt")), numbers(&stored.join("trajectory.txt")));
        assert!(poses.len() == expected.len() && poses.iter().zip(expected).all(|(a, b)| (a - b).abs() < 2e-6));
        assert!(fs::metadata(folder.path().join("m.ply")).unwrap().len() > 100_000);

        let page = fs::read_to_string(folder.path().join("r.html")).unwrap();
        let data = page.split("application/json\">").nth(1).unwrap().split("</script>").next().unwrap();
        let timeline = serde_json::from_str::<serde_json::Value>(data).unwrap()["timeline"].take();
        let deviations = timeline.as_array().unwrap().iter().filter_map(|row| row[2].as_f64());
        assert_eq!(timeline[9][1], "tracking");
        assert_eq!(deviations.filter(|cm| (0.001..10.0).contains(cm)).count() > 100, found["format"] == 2);
    }
}

#[test]
fn the_stored_maps_resume_in_their_own_frames_and_keep_their_bytes() {
    for stored in stored() {
        let (folder, log) = (tempdir().unwrap(), files(&stored.join("log")));
        fs::create_dir_all(folder.path().join("map/log")).unwrap();
        for (name, bytes) in &log {
            fs::write(folder.path().join("map/log").join(name), bytes).unwrap();
        }
        succeeds(&mut mapping(folder.path(), "--out map --resume --end 3"));
        let (before, after) = (info(&stored), info(&folder.path().join("map")));
        assert!(after["frames"].as_u64() > before["frames"].as_u64() && after["format"] == 2);
        assert_eq!(after["map_frame"], before["map_frame"]);
        assert!(files(&folder.path().join("map/log")).into_iter().take(log.len()).eq(log));
        succeeds(&mut voxroam(folder.path(), "export map --trajectory t.txt"));
        let (poses, expected) = (numbers(&folder.path().join("t.txt")), numbers(&stored.join("trajectory.txt")));
        assert!(poses[..8].iter().zip(&expected).all(|(a, b)| (a - b).abs() < 2e-6), "{:?}", &poses[..8]);
    }
}
