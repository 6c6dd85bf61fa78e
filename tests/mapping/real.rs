//! Accuracy on real recordings, which `VOXROAM_RECORDINGS` must point to.

use super::{fs, run};
use nalgebra::{Matrix3, Vector3};
use std::path::{Path, PathBuf};
use voxroam_sensors::recording::{Options, Recording};

fn positions(file: &Path) -> Vec<(f64, Vector3<f64>)> {
    let row = |line: &str| line.split_whitespace().map(|field| field.parse().unwrap()).collect::<Vec<f64>>();
    let text = fs::read_to_string(file).unwrap();
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .map(row)
        .map(|row| (row[0], Vector3::from_column_slice(&row[1..4])))
        .collect()
}

/// The RMS position error in metres after the best rigid fit, and the number of poses.
pub fn score(recording: &Path, trajectory: &Path) -> (f64, usize) {
    let (truth, path) = (positions(&recording.join("groundtruth.txt")), positions(trajectory));
    let pair = |(time, position): &(f64, Vector3<f64>)| {
        let next = truth.partition_point(|(at, _)| at < time).clamp(1, truth.len() - 1);
        let ((start, from), (end, to)) = (truth[next - 1], truth[next]);
        ((time - start).abs().min((end - time).abs()) <= 0.02)
            .then(|| (*position, from.lerp(&to, (time - start) / (end - start))))
    };
    let pairs: Vec<_> = path.iter().filter_map(pair).collect();
    let count = pairs.len() as f64;
    let (own, real) = pairs
        .iter()
        .fold((Vector3::zeros(), Vector3::zeros()), |sums, (a, b)| (sums.0 + a / count, sums.1 + b / count));
    let svd = pairs.iter().map(|(a, b)| (b - real) * (a - own).transpose()).sum::<Matrix3<f64>>().svd(true, true);
    let (u, v_t) = (svd.u.unwrap(), svd.v_t.unwrap());
    let rotation = u * Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, (u * v_t).determinant())) * v_t;
    (
        (pairs.iter().map(|(a, b)| (rotation * (a - own) - (b - real)).norm_squared()).sum::<f64>() / count).sqrt(),
        path.len(),
    )
}

/// A scratch folder with a link, of the same name, to a recording.
fn recording(name: &str) -> Option<(tempfile::TempDir, PathBuf)> {
    let Some(source) =
        std::env::var_os("VOXROAM_RECORDINGS").map(|all| Path::new(&all).join(name)).filter(|path| path.exists())
    else {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "VOXROAM_RECORDINGS has no {name}");
        // Past the test harness, which would hide it.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("\nSKIPPED: VOXROAM_RECORDINGS has no {name}\n").as_bytes(),
        )
        .unwrap();
        return None;
    };
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(source.canonicalize().unwrap(), folder.path().join(name)).unwrap();
    Some((folder, source))
}

fn map_and_score(folder: &Path, name: &str) -> (f64, usize) {
    run(folder, &format!("map {name} --out map --overwrite"));
    run(folder, "export map --trajectory path.txt");
    score(&folder.join(name), &folder.join("path.txt"))
}

const DESK: &str = "rgbd_dataset_freiburg1_desk";

#[test]
fn fr1_desk_is_tracked_within_16_mm() {
    let Some((folder, _)) = recording(DESK) else { return };
    let (error, poses) = map_and_score(folder.path(), DESK);
    assert!(error <= 0.016 && poses >= 547, "{error} {poses}");
}

#[test]
fn fr1_desk_without_its_colour_is_tracked_within_4_cm() {
    let Some((folder, source)) = recording(DESK) else { return };
    let dark = folder.path().join("freiburg1_dark");
    fs::create_dir(&dark).unwrap();
    for name in ["depth", "depth.txt", "groundtruth.txt"] {
        std::os::unix::fs::symlink(source.join(name).canonicalize().unwrap(), dark.join(name)).unwrap();
    }
    fs::write(dark.join("calibration.txt"), "517.3 516.5 318.6 255.3").unwrap();
    let (error, poses) = map_and_score(folder.path(), "freiburg1_dark");
    assert!(error <= 0.04 && poses >= 566, "{error} {poses}");
}

#[test]
fn a_map_of_the_first_half_of_fr1_desk_localises_the_second() {
    let Some((folder, source)) = recording(DESK) else { return };
    run(folder.path(), &format!("map {DESK} --out map --end 10"));
    run(folder.path(), "export map --trajectory first.txt");
    run(folder.path(), &format!("localize {DESK} --map map --start 10 --trajectory second.txt"));
    // One rigid fit for both halves, so the second must be in the first's frame.
    let halves = ["first.txt", "second.txt"].map(|name| fs::read_to_string(folder.path().join(name)).unwrap());
    fs::write(folder.path().join("both.txt"), halves.concat()).unwrap();
    let (error, poses) = score(&source, &folder.path().join("both.txt"));
    assert!(error <= 0.025 && poses >= 547, "{error} {poses}");
}

#[test]
fn hololens_lounge_is_tracked_within_3_cm() {
    let Some((folder, _)) = recording("hololens_lounge") else { return };
    let (error, poses) = map_and_score(folder.path(), "hololens_lounge");
    assert!(error <= 0.03 && poses >= 355, "{error} {poses}");
}

#[test]
fn a_realsense_viewer_bag_needs_no_flags_and_keeps_the_depth_cameras_whole_view() {
    let Some((folder, source)) = recording("realsense_viewer") else { return };
    let bag = "single_depth_color_640x480.bag";
    run(folder.path(), &format!("map realsense_viewer/{bag} --out map"));
    let mut recording = Recording::open(&source.join(bag), &Options::default()).unwrap();
    let frame = recording.peek(|_| true).unwrap().unwrap();
    assert!((frame.camera.fx - 390.43).abs() < 0.01 && frame.global_shutter_depth && frame.colour.pixels().is_empty());
    assert_eq!(super::info(folder.path(), "map")["keyframes"], 1);
}
