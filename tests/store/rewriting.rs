//! `merge`, `compact` and `anchor`, on the stored maps of each format.

use crate::support::{Process, exits, files, frames, info, succeeds, voxroam};
use std::fs;
use std::path::Path;
use std::time::Instant;
use tempfile::{TempDir, tempdir};

/// With copies of the maps of formats 1 and 2, as `1` and `2`.
fn copies() -> TempDir {
    let folder = tempdir().unwrap();
    for format in ["1", "2"] {
        fs::create_dir_all(folder.path().join(format).join("log")).unwrap();
        for (name, bytes) in
            files(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/maps/format-{format}/log")))
        {
            fs::write(folder.path().join(format).join("log").join(name), bytes).unwrap();
        }
    }
    folder
}

#[test]
fn maps_of_both_formats_merge_with_their_anchors_and_are_not_changed() {
    let folder = copies();
    let (folder, run) = (folder.path(), |code, words| exits(code, &mut voxroam(folder.path(), words)));
    for words in [
        "anchor 2 dock 0.5 -1 0.25",
        "anchor 2 start --at 0.2",
        "anchor 2 gone 0 0 0 0 0 1 0",
        "anchor 2 gone --remove",
    ] {
        run(0, words);
    }
    let before = files(folder);
    for (words, cause) in [
        ("anchor 1 dock 1 2", "X Y Z"),
        ("anchor 1 dock --at 1000", "no frame"),
        ("anchor 1 dock --remove", "no anchor"),
        ("merge 1 absent --out out", "no such map"),
        ("merge 1 2 --out 2", "already there"),
        ("merge 1 2 --out out --memory 10M", "too small"),
    ] {
        assert!(run(1, words).contains(cause), "{words}");
    }
    // The two were flown in rooms with different textures.
    assert!(run(0, "merge 1 2 --out out --backend cpu").contains("2 separate parts"));
    assert!(files(folder).into_iter().filter(|(name, _)| !name.starts_with("out")).eq(before));
    let [first, second, merged] = ["1", "2", "out"].map(|map| info(&folder.join(map)));
    assert_eq!(frames(&folder.join("out")), frames(&folder.join("1")) + frames(&folder.join("2")));
    assert!(first["format"] == 1 && merged["map_frame"] == first["map_frame"]);
    assert!((second["anchors"][0]["position"][1].as_f64().unwrap() + 1.0).abs() < 1e-5);
    assert!(
        merged["anchors"][0]["name"] == "dock"
            && merged["anchors"][1]["name"] == "start"
            && merged["anchors"][2].is_null()
    );
    run(0, "check out");
}

#[test]
fn a_compaction_that_is_killed_at_any_time_leaves_the_old_map_or_the_new() {
    let folder = copies();
    let folder = folder.path();
    succeeds(&mut voxroam(folder, "merge 1 2 1 --out map --backend cpu"));
    let (before, log, start) = (info(&folder.join("map")), files(&folder.join("map/log")), Instant::now());
    succeeds(&mut voxroam(folder, "compact map"));
    let (taken, after) = (start.elapsed(), info(&folder.join("map")));
    assert!(after["keyframes"].as_u64() < before["keyframes"].as_u64() && after["frames"] == before["frames"]);
    for twelfths in 1..=14 {
        fs::remove_dir_all(folder.join("map/log")).and_then(|()| fs::create_dir(folder.join("map/log"))).unwrap();
        log.iter().for_each(|(name, bytes)| fs::write(folder.join("map/log").join(name), bytes).unwrap());
        let compacting = Process::start(&mut voxroam(folder, "compact map"));
        std::thread::sleep(taken * twelfths / 12);
        drop(compacting);
        assert!([&before, &after].contains(&&info(&folder.join("map"))), "{twelfths}");
    }
    succeeds(&mut voxroam(folder, "compact map"));
    assert!(files(&folder.join("map")).keys().all(|name| name.starts_with("log")));
}
