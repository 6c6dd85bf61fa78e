//! Running the program on a small simulated flight.

use serde_json::Value;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;

pub const RATE: u64 = 15;
pub const FRAMES: u64 = 12 * RATE;

/// Twelve seconds, and a lap of a room.
pub static FLIGHT: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let _ = fs::remove_dir_all(folder.join("store-flight"));
    succeeds(&mut voxroam(folder, &format!("simulate store-flight --width 160 --rate {RATE} --seconds 12 --lap 12")));
    folder.join("store-flight")
});

pub use crate::program::command as voxroam;

/// `voxroam map` of the flight.
pub fn mapping(folder: &Path, options: &str) -> Command {
    let mut command = voxroam(folder, &format!("map --backend cpu {options}"));
    command.arg(&*FLIGHT);
    command
}

/// All that a command printed, which must have ended with this status.
#[track_caller]
pub fn exits(code: i32, command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
    assert_eq!(status.code(), Some(code), "{command:?}: {printed}");
    printed
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    exits(0, command)
}

#[track_caller]
pub fn info(map: &Path) -> Value {
    serde_json::from_str(&succeeds(voxroam(Path::new("."), "info --json").arg(map))).unwrap()
}

#[track_caller]
pub fn frames(map: &Path) -> u64 {
    info(map)["frames"].as_u64().unwrap()
}

/// Every file under a folder, by its path from there.
pub fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (name, path) = (PathBuf::from(entry.file_name()), entry.path());
        if path.is_dir() {
            found.extend(files(&path).into_iter().map(|(inner, bytes)| (name.join(inner), bytes)));
        } else {
            found.insert(name, fs::read(path).unwrap());
        }
    }
    found
}

/// A silent child that is killed when it goes out of scope.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
