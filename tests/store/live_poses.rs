//! `--live-poses` on `map` and `localize`.

use crate::support::{FLIGHT, RATE, exits, files, info, mapping, succeeds, voxroam};
use serde_json::Value;
use std::path::Path;
use tempfile::tempdir;

fn lines(path: &Path) -> Vec<Value> {
    std::fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn every_frame_gets_a_line_with_what_was_known_then() {
    let folder = tempdir().unwrap();
    succeeds(&mut mapping(folder.path(), "--out map --end 2.99 --live-poses mapped.jsonl"));
    let localize = "localize --map map --trajectory t.txt --end 2.99 --live-poses found.jsonl";
    succeeds(voxroam(folder.path(), localize).arg(&*FLIGHT));
    let [mapped, found] = ["mapped.jsonl", "found.jsonl"].map(|name| lines(&folder.path().join(name)));
    for lines in [&mapped, &found] {
        assert_eq!(lines.len() as u64, 3 * RATE);
        assert!(lines[0]["state"] == "starting" && lines[0]["odometry"].is_null());
        let last = lines.last().unwrap();
        assert!(last["state"] == "tracking" && last["map"]["position"].is_array(), "{last}");
        assert!(last["map_frame"].is_u64() && last["map_frame"] == info(&folder.path().join("map"))["map_frame"]);
        assert_eq!(last["odometry"]["pose_variance"].as_array().unwrap().len(), 6);
    }
    assert!(mapped[2]["map"].is_object() && found[2]["map"].is_null(), "the place was not recognised yet");

    let before = files(&folder.path().join("map"));
    for (file, cause) in [("map/log/00000000.vxlog", "belongs to the map"), ("absent/poses", "cannot write")] {
        let refusal = exits(1, &mut mapping(folder.path(), &format!("--out map --overwrite --live-poses {file}")));
        assert!(refusal.contains(cause) && files(&folder.path().join("map")) == before, "{refusal}");
    }
}
