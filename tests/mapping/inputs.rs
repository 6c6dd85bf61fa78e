//! What reading a recording says, and what it costs.

use super::{command, flight, fs, refusal, run};
use voxroam_sensors::recording::tests::Contents;
use voxroam_sensors::recording::tests::bag_writer::{Form, realsense, write};

#[test]
fn each_warning_about_the_input_appears_once_with_overwrite() {
    let folder = flight(2);
    let list = fs::read_to_string(folder.path().join("flight/rgb.txt")).unwrap();
    fs::write(folder.path().join("flight/rgb.txt"), list.lines().take(20).collect::<Vec<_>>().join("\n")).unwrap();
    fs::remove_file(folder.path().join("flight/depth/0.000000.png")).unwrap();
    let output = command(folder.path(), "map flight --out map --overwrite").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        ["11 depth images have no colour near", "is missing"].map(|text| said.matches(text).count()),
        [1, 1],
        "{said}"
    );
    assert!(String::from_utf8(output.stdout).unwrap().contains("frames     29:"));
}

#[test]
fn a_bags_reader_counts_against_the_memory_budget() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("a.bag"), Form::Ros1("lz4"), &realsense(&Contents::flight(12, 160)));
    let said = refusal(folder.path(), "map a.bag --out map --memory 85M --backend cpu");
    let least = said.trim().rsplit(' ').next().unwrap();
    assert!(said.contains("the minimum is"), "{said}");
    run(folder.path(), &format!("map a.bag --out map --memory {least} --backend cpu"));
}
