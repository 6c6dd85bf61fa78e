//! `pull`, through the real ssh to a throw-away sshd on loopback.

use crate::support::*;
use std::fs;
use std::io::{self, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::thread::JoinHandle;

/// What a login and the listings take, in bytes from the robot.
const OVERHEAD: u64 = 12_000;

struct Sshd<'a> {
    _process: Process,
    folder: &'a Path,
    port: u16,
}

impl<'a> Sshd<'a> {
    /// Serves a robot whose service keeps its maps in `folder/maps`.
    fn start(folder: &'a Path) -> Option<Self> {
        if !has_rig(&project("target/rigs/sshd")) {
            return None;
        }
        fs::create_dir(folder.join("bin")).unwrap();
        script(&folder.join("bin/voxroam"), &format!("echo {}/maps", folder.display()));
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let process =
            Process(Command::new(project("tests/rigs/sshd")).arg(folder).arg(port.to_string()).spawn().unwrap());
        eventually("sshd", || TcpStream::connect(("127.0.0.1", port)).ok());
        Some(Self { _process: process, folder, port })
    }

    fn pull_from(&self, port: u16, arguments: &[&str]) -> Command {
        let mut command = voxroam(self.folder);
        command.args(["pull", "--rsh", &format!("ssh -F ssh_config -p {port}")]).args(arguments);
        command
    }

    fn pull(&self, arguments: &[&str]) -> Command {
        self.pull_from(self.port, arguments)
    }

    /// A pull over a link that breaks after `limit` bytes from the robot, and the count of the bytes that passed.
    fn metered_pull(&self, limit: u64, arguments: &[&str]) -> (Command, JoinHandle<u64>) {
        let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.port);
        let command = self.pull_from(listener.local_addr().unwrap().port(), arguments);
        let relay = std::thread::spawn(move || {
            let (near, far) = (listener.accept().unwrap().0, TcpStream::connect(("127.0.0.1", port)).unwrap());
            std::thread::scope(|scope| {
                scope.spawn(|| (io::copy(&mut &near, &mut &far), far.shutdown(Shutdown::Both)));
                let mut metered = (&far).take(limit);
                let _ = (io::copy(&mut metered, &mut &near), near.shutdown(Shutdown::Write));
                limit - metered.limit()
            })
        });
        (command, relay)
    }
}

fn script(path: &Path, text: &str) {
    fs::write(path, format!("#!/bin/sh\n{text}\n")).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// All the bytes of a map's log.
fn log(map: &Path) -> Vec<u8> {
    let mut segments: Vec<_> = fs::read_dir(map.join("log")).unwrap().map(|entry| entry.unwrap().path()).collect();
    segments.sort();
    segments.iter().flat_map(|segment| fs::read(segment).unwrap()).collect()
}

fn make_map(folder: &Path, name: &str, options: &[&str]) {
    succeeds(
        voxroam(folder).arg("map").arg(flight()).arg(format!("--out={name}")).args(["--backend", "cpu"]).args(options),
    );
}

#[test]
fn a_map_is_pulled_while_it_grows_then_topped_up_over_a_link_that_breaks() {
    let (_turn, robot) = (turn(), robot(""));
    let (folder, copy) = (robot.path(), robot.path().join("copy"));
    let Some(sshd) = Sshd::start(folder) else { return };
    let service = Service::start(&robot, Some(flight()));
    service.await_status("keyframes", |status| number(&status["keyframes"]) >= 2.0);
    succeeds(&mut sshd.pull(&["robot", "copy"]));
    service.finish();
    succeeds(voxroam(folder).args(["check", "copy"]));
    let (early, whole) = (log(&copy), log(&folder.join("maps/map-0001")));
    let missing = (whole.len() - early.len()) as u64;
    assert!(
        whole.starts_with(&early) && early.len() as u64 > OVERHEAD && missing > 8 * OVERHEAD,
        "{} {missing}",
        early.len()
    );

    let (mut cut, relay) = sshd.metered_pull(missing * 3 / 4, &["robot", "copy"]);
    assert!(fails(&mut cut).contains("Run the same command again"));
    relay.join().unwrap();
    assert!(log(&copy) == early);
    let staged = log(&copy.join(".pull")).len();
    assert!(staged > early.len());
    for expected in [(whole.len() - staged) as u64, 0] {
        let (mut again, relay) = sshd.metered_pull(u64::MAX, &["robot", "copy"]);
        assert!(succeeds(&mut again).contains(&format!("fetched {expected} of {} bytes", whole.len())));
        assert!((expected..expected + OVERHEAD).contains(&relay.join().unwrap()));
    }
    assert!(log(&copy) == whole && fs::read_dir(&copy).unwrap().count() == 1);

    let exports = ["maps/map-0001", "copy"].map(|map| {
        succeeds(voxroam(folder).args(["export", map, "--trajectory", "out.txt", "--mesh", "out.ply"]));
        ["out.txt", "out.ply"].map(|file| fs::read(folder.join(file)).unwrap())
    });
    assert!(exports[0] == exports[1] && exports[0][1].len() > 100_000);
}

#[test]
fn names_stay_names_and_nothing_is_overwritten_that_the_robot_lacks() {
    const ODD: &str = "-rf 'it\"s' $(touch made) *;é";
    let robot = tempfile::tempdir().unwrap();
    let folder = robot.path();
    let Some(sshd) = Sshd::start(folder) else { return };
    for name in ["map-0009", "map-0010", ODD] {
        make_map(folder, &format!("maps/{name}"), &["--end", "0.5"]);
    }
    let listed = succeeds(&mut sshd.pull(&["robot", "--list"]));
    assert_eq!(
        listed.lines().map(|line| line.split_once("MB  ").unwrap().1).collect::<Vec<_>>(),
        [ODD, "map-0009", "map-0010"]
    );
    succeeds(&mut sshd.pull(&["--", &format!("robot:{ODD}"), "-odd copy"]));
    assert!(log(&folder.join("-odd copy")) == log(&folder.join("maps").join(ODD)) && !folder.join("made").exists());
    succeeds(&mut sshd.pull(&["robot", "copy"]));
    assert!(log(&folder.join("copy")) == log(&folder.join("maps/map-0010")));

    assert!(fails(&mut sshd.pull(&["robot:map-0009", "copy"])).contains("holds another map"));
    assert!(fails(&mut sshd.pull(&["robot:map-0404", "other"])).contains("group voxroam"));
    assert!(fails(&mut sshd.pull(&["robot", "bin"])).contains("holds other files"));

    // A damaged copy is mended, a damaged original is refused, and a copy that was mapped into is left alone.
    let flip = |map: &str| {
        let segment = folder.join(map).join("log/00000000.vxlog");
        let mut bytes = fs::read(&segment).unwrap();
        bytes[60] ^= 1;
        fs::write(segment, bytes).unwrap();
    };
    flip("copy");
    succeeds(&mut sshd.pull(&["robot", "copy"]));
    assert!(log(&folder.join("copy")) == log(&folder.join("maps/map-0010")));
    flip("maps/map-0009");
    assert!(fails(&mut sshd.pull(&["robot:map-0009", "damaged"])).contains("the robot's map has a fault"));
    make_map(folder, "copy", &["--resume", "--end", "1"]);
    let extended = log(&folder.join("copy"));
    assert!(fails(&mut sshd.pull(&["robot", "copy"])).contains("data that the robot's map lacks"));
    assert!(log(&folder.join("copy")) == extended);
}

#[test]
fn a_copy_follows_a_compaction_and_one_during_the_download_costs_it_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, program) = (scratch.path(), env!("CARGO_BIN_EXE_voxroam"));
    let run = |words: &str| succeeds(voxroam(folder).args(words.split(' ')));
    // The robot is a local shell. While there is a file `due`, its first `tail` compacts the map, which grows it.
    fs::create_dir(folder.join("bin")).unwrap();
    script(
        &folder.join("bin/tail"),
        &format!("rm due && {program} compact map >&2; PATH=${{PATH#*:}} exec tail \"$@\""),
    );
    script(&folder.join("rsh"), "PATH=$PWD/bin:$PATH exec sh");
    let pull = |dest: &str| {
        let mut command = voxroam(folder);
        command.args(["pull", "--rsh", "./rsh", "robot:./map", dest]);
        command
    };
    make_map(folder, "map", &["--end", "1"]);
    run("compact map");
    succeeds(&mut pull("copy"));
    let early = log(&folder.join("copy"));

    fs::write(folder.join("due"), "").unwrap();
    assert!(fails(&mut pull("fresh")).contains("compacted") && !folder.join("fresh/log").exists());
    fs::write(folder.join("due"), "").unwrap();
    assert!(fails(&mut pull("copy")).contains("compacted") && log(&folder.join("copy")) == early);
    for dest in ["fresh", "copy"] {
        succeeds(&mut pull(dest));
        assert!(log(&folder.join(dest)) == log(&folder.join("map")));
    }
    run("anchor copy dock 0 0 0");
    run("compact map");
    assert!(fails(&mut pull("copy")).contains("data that the robot's map lacks") && run("info copy").contains("dock"));
}

#[test]
fn a_far_side_that_lies_writes_nothing_outside_the_destination() {
    let scratch = tempfile::tempdir().unwrap();
    let (folder, end) = (scratch.path(), r"voxroam-end\000");
    let listing = r"../../escaped.vxlog\0004\0../00000000.vxlog\0004\00000000001.vxlog\0004\0";
    for (answers, complaint) in [
        (format!(r"printf '{end}yes\0{end}{listing}{end}evil{end}1 4\0{end}evil{end}1 4\0{end}'"), "failed twice"),
        ("head -c 1000000 /dev/zero".into(), "cannot log in"),
        (format!(r"printf '{end}'; head -c 1000000 /dev/zero | tr '\0' x"), "makes no sense"),
    ] {
        fs::write(folder.join("rsh"), format!("{answers}; cat >/dev/null")).unwrap();
        let message = fails(voxroam(folder).args(["pull", "--rsh", "sh rsh", "robot:/map", "inner/copy"]));
        assert!(message.contains(complaint), "{message}");
        assert_eq!(succeeds(Command::new("find").args([".", "-type", "f"]).current_dir(folder)), "./rsh\n");
    }
}
