//! `check`, `export` and `info` on whole, killed, damaged and capped maps.

use crate::support::{FRAMES, Process, exits, files, frames, info, mapping, succeeds, voxroam};
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};
use tempfile::{TempDir, tempdir};

const SEGMENT: &str = "map/log/00000000.vxlog";

fn mapped() -> TempDir {
    let folder = tempdir().unwrap();
    succeeds(&mut mapping(folder.path(), "--out map"));
    folder
}

#[test]
fn a_map_killed_at_random_times_opens_keeps_its_frames_and_resumes() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let (folder, map) = (folder.path(), folder.path().join("map"));
    let (mut whole, start) = (mapping(folder, "--out whole"), Instant::now());
    succeeds(&mut whole);
    let (duration, mut kept) = (start.elapsed(), 0);
    for _ in 0..8 {
        let process = Process::start(&mut mapping(folder, "--out map --resume"));
        std::thread::sleep(duration.mul_f64(0.3 * random.f64()));
        drop(process);
        if map.join("log").exists() {
            succeeds(&mut voxroam(folder, "check map"));
            let now = frames(&map);
            assert!(std::mem::replace(&mut kept, now) <= now);
        }
    }
    succeeds(&mut mapping(folder, "--out map --resume"));
    assert!((FRAMES * 9 / 10..=FRAMES).contains(&frames(&map)), "{}", info(&map));
}

#[test]
fn check_passes_a_torn_tail_names_damage_and_repairs_it() {
    let folder = mapped();
    let (folder, map) = (folder.path(), folder.path().join("map"));
    let mut log = fs::read(folder.join(SEGMENT)).unwrap();
    log.truncate(log.len() - 30);
    fs::write(folder.join(SEGMENT), &log).unwrap();
    assert!(succeeds(&mut voxroam(folder, "check map --repair")).contains("never written whole"));
    assert_eq!(files(&map.join("log")).into_values().collect::<Vec<_>>(), [&log[..]], "a torn tail needs no repair");

    // A later session vouches for the first, whenever that was last synced.
    succeeds(&mut mapping(folder, "--out map --resume"));
    let (keyframes, middle) = (info(&map)["keyframes"].as_u64().unwrap(), log.len() / 2);
    log[middle..middle + 4096].fill(0);
    fs::write(folder.join(SEGMENT), &log).unwrap();
    assert!(exits(1, &mut voxroam(folder, "check map")).contains("of log/00000000.vxlog are damaged"));
    assert!(exits(1, &mut voxroam(folder, "export map --mesh m.ply")).contains("check --repair"));
    succeeds(&mut voxroam(folder, "check map --repair"));
    assert_eq!(fs::read(map.join("log.damaged/00000000.vxlog")).unwrap(), log);
    assert!(info(&map)["keyframes"].as_u64().unwrap() >= keyframes - 2);
    succeeds(&mut voxroam(folder, "export map --mesh m.ply --trajectory t.txt"));
    succeeds(&mut mapping(folder, "--out map --resume"));

    fs::write(map.join("blocks.index"), "not a checkpoint").unwrap();
    assert!(exits(1, &mut voxroam(folder, "check map")).contains("nothing is lost"));
    succeeds(&mut voxroam(folder, "check map --repair"));
    assert!(succeeds(&mut voxroam(folder, "check map")).contains("sound"));
}

#[test]
fn a_quota_stops_the_map_with_one_warning_and_tracking_goes_on() {
    let folder = tempdir().unwrap();
    let printed = succeeds(&mut mapping(folder.path(), "--out map --disk-quota 300K"));
    assert!(printed.matches("disk quota").count() == 1 && printed.contains(&format!(" {FRAMES}:")), "{printed}");
    assert!(files(folder.path()).values().map(Vec::len).sum::<usize>() <= 300 << 10);
    assert!((1..FRAMES * 3 / 4).contains(&frames(&folder.path().join("map"))));
    succeeds(&mut voxroam(folder.path(), "check map"));
}

/// Runs an export on many threads, and returns its peak resident size in bytes.
fn peak_memory(folder: &Path, words: &str) -> u64 {
    let (mut process, mut peak) = (Process::start(voxroam(folder, words).env("RAYON_NUM_THREADS", "32")), 0);
    loop {
        let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
        let mark = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        peak = mark.unwrap_or(peak);
        if let Some(status) = process.0.try_wait().unwrap() {
            assert!(status.success());
            return peak << 10;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn all_exports_keep_to_their_memory_change_no_byte_and_do_not_depend_on_it() {
    let folder = mapped();
    let (folder, before) = (folder.path(), files(&folder.path().join("map")));
    let export = |memory: &str| {
        fs::create_dir(folder.join(memory)).unwrap();
        let files = "--mesh m.glb --cloud c.ply --grid g.yaml --report r.html --lights l.json --trajectory t.txt";
        peak_memory(&folder.join(memory), &format!("export ../map --voxel 0.015 --memory {memory} {files}"))
    };
    let (capped, ample) = (export("44M"), export("1G"));
    // An emulator's own memory would count too.
    assert!(std::env::var_os("VOXROAM_RUNNER").is_some() || capped <= 44 << 20 && ample > 88 << 20, "{capped} {ample}");
    assert!(files(&folder.join("44M")) == files(&folder.join("1G")) && files(&folder.join("1G")).len() == 7);
    assert!(files(&folder.join("map")) == before);
}

#[test]
fn mistakes_are_explained_and_leave_earlier_files_alone() {
    let folder = mapped();
    fs::write(folder.path().join("m.ply"), "earlier").unwrap();
    for (words, expected) in [
        ("info absent", "no such map"),
        ("check .", "not a map"),
        ("export map --mesh m.obj", ".ply or .glb"),
        ("export map --cloud c.glb", "written as PLY"),
        ("export map --mesh m.ply --voxel 2", "out of range"),
        ("export map --mesh m.ply --voxel NaN", "out of range"),
        ("export map --mesh m.ply --trajectory t.txt --memory 8M", "Give --memory"),
        ("export map --mesh m.ply --cloud m.ply", "two outputs"),
        ("export map --mesh m.ply --grid absent/g.yaml", "cannot write"),
        ("export map --grid g.yaml --band 1,0.5", "LOW,HIGH"),
        ("export map --grid g.yaml --drivable --max-slope 90", "degrees between"),
        ("export map --grid g.yaml --drivable --max-step 5", "metres between"),
        ("export map --grid g.yaml --drivable --headroom NaN", "out of range"),
        ("export map --grid g.yaml --storey 1", "only storey 0"),
        ("export map --mesh m.ply --part 7", "no part 7"),
        ("export map --trajectory map/log/00000001.vxlog", "belongs to the map"),
    ] {
        let printed = exits(1, &mut voxroam(folder.path(), words));
        assert!(printed.contains(expected), "{words}: {printed}");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    assert_eq!(fs::read(folder.path().join("m.ply")).unwrap(), b"earlier");
}
