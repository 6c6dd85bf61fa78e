//! `map`, `localize`, `refine` and `demo`, run as a user runs them.

mod errors;
mod inputs;
#[path = "../common/program.rs"]
mod program;
mod real;

use program::command;
use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
fn run(folder: &Path, line: &str) -> String {
    succeed(&mut command(folder, line))
}

#[track_caller]
fn refusal(folder: &Path, line: &str) -> String {
    let output = command(folder, line).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{line}");
    String::from_utf8(output.stderr).unwrap()
}

fn info(folder: &Path, map: &str) -> serde_json::Value {
    serde_json::from_str(&run(folder, &format!("info {map} --json"))).unwrap()
}

fn flight(seconds: u32) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    run(folder.path(), &format!("simulate flight --width 160 --rate 15 --lap 10 --seconds {seconds}"));
    folder
}

/// The names and bytes of every file in a folder and below.
fn contents(folder: &Path) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| if path.is_dir() { contents(&path) } else { vec![(path.clone(), fs::read(path).unwrap())] })
        .collect();
    files.sort();
    files
}

#[test]
fn one_thread_and_two_give_the_same_files_at_any_budget() {
    let folder = flight(12);
    let files = [("1", "512M"), ("2", "90M")].map(|(threads, memory)| {
        for line in [
            "map flight --out map --overwrite --voxel 0.04 --backend cpu",
            "export map --trajectory path.txt --mesh mesh.ply",
        ] {
            succeed(command(folder.path(), &format!("{line} --memory {memory}")).env("RAYON_NUM_THREADS", threads));
        }
        ["path.txt", "mesh.ply"].map(|name| fs::read(folder.path().join(name)).unwrap())
    });
    assert!(files[0] == files[1] && files[0][1].len() > 500_000);
    assert_eq!(files[0][0].iter().filter(|byte| **byte == b'\n').count(), 180);
}

#[test]
fn a_map_is_only_overwritten_when_asked_and_a_bad_run_leaves_it_alone() {
    let flight = flight(2);
    let folder = flight.path();
    run(folder, "map flight --out map --voxel 0.08");
    let before = contents(&folder.join("map"));
    fs::write(folder.join("poses.txt"), "900 0 0 0 0 0 0 1\n901 0 0 0 0 0 0 1\n").unwrap();
    for (line, cause) in [
        ("map flight --out map", "--overwrite"),
        ("demo --out map", "--overwrite"),
        ("map missing --out map --overwrite", "missing"),
        ("map flight --out map --overwrite --memory 10M", "the minimum is"),
        ("map flight --out map --overwrite --voxel 0", "voxel"),
        ("map flight --out map --overwrite --poses poses.txt", "no pose lies near"),
    ] {
        assert!(refusal(folder, line).contains(cause), "{line}");
    }
    run(folder, "localize flight --map map --trajectory path.txt");
    assert!(contents(&folder.join("map")) == before);
}

#[test]
fn a_run_that_is_terminated_resumes_where_it_stopped() {
    let flight = flight(40);
    let folder = flight.path();
    let mut child = command(folder, "map flight --out map --voxel 0.08").stdout(Stdio::null()).spawn().unwrap();
    let stored = || {
        fs::read_dir(folder.join("map/log"))
            .into_iter()
            .flatten()
            .filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))
            .sum::<u64>()
    };
    while stored() < 200_000 && child.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(1));
    }
    rustix::process::kill_process(rustix::process::Pid::from_child(&child), rustix::process::Signal::TERM).unwrap();
    assert!(child.wait().unwrap().success());
    assert!((1..600).contains(&info(folder, "map")["frames"].as_u64().unwrap()));
    for _ in 0..2 {
        run(folder, "map flight --out map --resume");
        run(folder, "export map --trajectory path.txt");
        let (error, poses) = real::score(&folder.join("flight"), &folder.join("path.txt"));
        assert!(error < 0.005 && poses == 600, "{error} {poses}");
    }
    assert!(run(folder, "info map").contains("0.08"), "a resumed map keeps its voxel size");
}

#[test]
fn the_demo_leaves_a_map_a_mesh_and_its_error() {
    let folder = tempfile::tempdir().unwrap();
    let summary = run(folder.path(), "demo --out demo");
    let error: f64 =
        summary.lines().find_map(|line| line.strip_prefix("error")?.split_whitespace().next()?.parse().ok()).unwrap();
    assert!(error < 0.5, "{summary}");
    assert!(fs::metadata(folder.path().join("demo/mesh.ply")).unwrap().len() > 1_000_000);
    let info = info(folder.path(), "demo");
    assert!(
        info["frames"] == 600 && info["loops_accepted"].as_u64() > Some(0) && info["timeshift_cam_imu"].is_f64(),
        "{info}"
    );
}
