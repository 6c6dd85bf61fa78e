//! Real power cuts on ext4, and a really full disk. Each test mounts its own, in a mount namespace of its own.
//! `VOXROAM_POWER_CUTS=N` makes more cuts than the usual three.

use crate::support::{FLIGHT, FRAMES, Process, RATE, exits, files, frames, info, mapping, succeeds, voxroam};
use rustix::fs::{major, minor};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::{TempDir, tempdir};

const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
/// Drops the journal's pending transactions as well as the data.
const WITHOUT_FLUSHING: u32 = 2;
const ALLOWED_LOSS: Duration = Duration::from_secs(2);

/// A folder in which `disk` can be mounted, unseen by anything but this thread and its children.
struct Bench(TempDir);

impl Bench {
    /// None without the right to mount, which is a failure in CI.
    fn new() -> Option<Self> {
        // SAFETY: the call takes no pointer, and only gives this thread its own copy of the mounts.
        if unsafe { libc::unshare(libc::CLONE_NEWNS) } != 0 {
            assert!(std::env::var("CI").as_deref() != Ok("true"), "these tests need root, to mount their own disks");
            // Not eprintln, which the test harness would hide.
            let _ =
                writeln!(std::io::stderr(), "SKIPPED: power cuts and full disks need root, to mount their own disks");
            return None;
        }
        let bench = Self(tempdir().unwrap());
        bench.run("mount --make-rprivate /");
        fs::create_dir(bench.path("disk")).unwrap();
        Some(bench)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, line: &str) {
        let mut words = line.split(' ');
        succeeds(Command::new(words.next().unwrap()).args(words).current_dir(self.0.path()));
    }

    /// Everything that has not been synced is gone at the next mount.
    fn cut_power(&self) {
        let disk = File::open(self.path("disk")).unwrap();
        let device = disk.metadata().unwrap().dev();
        let backing =
            fs::read_to_string(format!("/sys/dev/block/{}:{}/loop/backing_file", major(device), minor(device)));
        assert_eq!(Path::new(backing.unwrap().trim_end()), self.path("image").canonicalize().unwrap(), "not our disk");
        // By a program of the host's, since qemu-user does not pass this request on.
        let request = format!("ioctl(STDIN, {EXT4_IOC_SHUTDOWN}, my $flags = pack('L', {WITHOUT_FLUSHING})) or die $!");
        succeeds(Command::new("perl").args(["-e", &request]).stdin(disk));
    }

    /// The map that the service is writing, once it has begun one.
    fn live_map(&self) -> Option<PathBuf> {
        let entries = fs::read_dir(self.path("disk/maps")).ok()?.map(|entry| entry.unwrap().path());
        entries.filter(|map| !map.is_symlink()).find(|map| map.join("log").exists())
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(self.path("disk")).output();
    }
}

#[test]
fn a_power_cut_loses_two_seconds_at_most_and_the_map_resumes() {
    let Some(bench) = Bench::new() else { return };
    let settings = "map.backend = 'cpu'\nservice.maps = 'disk/maps'\nservice.socket = 'socket'\ncamera.device = 'none'";
    fs::write(bench.path("robot.toml"), settings).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for cut in 0..std::env::var("VOXROAM_POWER_CUTS").map_or(3, |cuts| cuts.parse().unwrap()) {
        File::create(bench.path("image")).unwrap().set_len(512 << 20).unwrap();
        bench.run("mkfs.ext4 -q -F -b 4096 image");
        bench.run(["mount -o loop image disk", "mount -o loop,data=writeback image disk"][cut % 2]);
        let service = Process::start(voxroam(bench.0.path(), "run --config robot.toml --play").arg(&*FLIGHT));
        let (start, enough) = (Instant::now(), random.u64(3 * RATE..6 * RATE));
        let mut written: Vec<(Instant, u64)> = Vec::new();
        while written.last().is_none_or(|(_, frames)| *frames < enough) {
            assert!(start.elapsed() < Duration::from_secs(90), "the service maps nothing");
            std::thread::sleep(Duration::from_millis(100));
            written.extend(bench.live_map().map(|map| frames(&map)).map(|frames| (Instant::now(), frames)));
        }
        std::thread::sleep(Duration::from_millis(random.u64(..500)));
        fs::write(bench.path("disk/unsynced"), "lost").unwrap();
        let due = written.iter().rfind(|(when, _)| when.elapsed() >= ALLOWED_LOSS).map_or(1, |(_, frames)| *frames);
        let flown = start.elapsed().as_secs_f64();
        bench.cut_power();
        drop(service);
        bench.run("umount disk");
        bench.run("mount -o loop image disk");

        assert!(fs::read(bench.path("disk/unsynced")).unwrap_or_default() != b"lost", "the cut was no cut");
        let map = bench.live_map().unwrap();
        succeeds(voxroam(bench.0.path(), "check").arg(&map));
        let kept = frames(&map);
        println!("cut {cut} after {flown:.2} s lost at most {:.2} s", flown - kept as f64 / RATE as f64);
        assert!(kept >= due, "{kept} frames of {due}");
        succeeds(&mut mapping(bench.0.path(), &format!("--resume --out {}", map.display())));
        assert!(frames(&map) >= FRAMES * 3 / 4, "{}", info(&map));
        bench.run("umount disk");
    }
}

#[test]
fn a_full_disk_stops_the_map_and_leaves_it_sound_readable_and_resumable() {
    let Some(bench) = Bench::new() else { return };
    let (folder, map) = (bench.0.path(), bench.path("disk/map"));
    bench.run("mount -t tmpfs -o size=600k tmpfs disk");
    succeeds(&mut mapping(folder, "--out disk/map --end 1"));
    fs::write(map.join("blocks.bin"), vec![1; 200 << 10]).unwrap();
    for _ in 0..2 {
        let printed = succeeds(&mut mapping(folder, "--out disk/map --resume"));
        assert_eq!(printed.matches("the disk is full").count(), 1, "{printed}");
    }
    assert!(info(&map)["log_bytes"].as_u64().unwrap() > 580 << 10, "the log took the block file's place");
    let before = files(&bench.path("disk"));
    assert!(exits(1, &mut voxroam(folder, "export disk/map --mesh disk/m.ply")).contains("No space left"));
    assert!(files(&bench.path("disk")) == before);

    bench.run("mount -o remount,ro disk");
    succeeds(&mut voxroam(folder, "check disk/map"));
    succeeds(&mut voxroam(folder, "export disk/map --mesh m.ply --trajectory t.txt"));
    assert!(exits(1, &mut mapping(folder, "--out disk/map --resume")).contains("Read-only"));

    bench.run("mount -o remount,rw,size=20m disk");
    succeeds(&mut mapping(folder, "--out disk/map --resume"));
    assert!(frames(&map) >= FRAMES * 9 / 10, "{}", info(&map));
}

#[test]
fn poses_outlive_a_stalled_failed_full_and_read_only_disk_and_storing_resumes() {
    let Some(bench) = Bench::new() else { return };
    let settings = "map.backend = 'cpu'\nservice = { maps = 'disk/maps', socket = 'socket', on_boot = 'continue' }";
    fs::write(bench.path("robot.toml"), settings).unwrap();
    succeeds(&mut voxroam(bench.0.path(), "simulate flight --width 160 --rate 10 --seconds 60 --lap 40"));
    File::create(bench.path("image")).unwrap().set_len(64 << 20).unwrap();
    bench.run("mkfs.ext4 -q -F -m 0 image");
    bench.run("mount -o loop image disk");
    let start = || Process::start(&mut voxroam(bench.0.path(), "run --config robot.toml --play flight"));
    let status = || -> Option<serde_json::Value> {
        serde_json::from_slice(&voxroam(bench.0.path(), "status --json --socket socket").output().ok()?.stdout).ok()
    };
    // Whether it comes to be tracking, with ten more frames, and with this problem or none. It never panics, so
    // that no disk is left frozen.
    let comes_to = |problem: Option<&str>| {
        let (mut first, mut last) = (None, None);
        let is_so = (0..100).any(|_| {
            std::thread::sleep(Duration::from_millis(200));
            last = status();
            last.as_ref().is_some_and(|status| {
                let (found, frames) = (status["storage_problem"].as_str(), status["frames"].as_u64().unwrap_or(0));
                let is_so =
                    problem.map_or(found.is_none(), |problem| found.is_some_and(|found| found.contains(problem)));
                is_so && status["state"] == "tracking" && frames > *first.get_or_insert(frames) + 10
            })
        });
        println!("waiting for {problem:?} ended with {last:?}");
        is_so
    };
    let service = start();
    assert!(comes_to(None));

    bench.run("fsfreeze --freeze disk");
    let is_stalled = comes_to(Some("stalled"));
    bench.run("fsfreeze --unfreeze disk");
    assert!(is_stalled && comes_to(None));

    // Each sync gives back some of what the file system had reserved.
    let mut filler = File::create(bench.path("disk/filler")).unwrap();
    for _ in 0..4 {
        while filler.write_all(&[1; 1024]).is_ok() {}
        let _ = filler.sync_all();
    }
    drop(filler);
    assert!(comes_to(Some("full")));
    fs::remove_file(bench.path("disk/filler")).unwrap();
    assert!(comes_to(None));

    // The card drops out, and comes back as another device with what had been synced.
    bench.cut_power();
    assert!(comes_to(Some("cannot write the log")));
    for line in ["umount --lazy disk", "cp image again", "mount -o loop again disk"] {
        bench.run(line);
    }
    assert!(comes_to(None));
    let (map, keyframes) = (bench.live_map().unwrap(), status().unwrap()["keyframes"].as_u64());
    drop(service);
    succeeds(voxroam(bench.0.path(), "check").arg(&map));
    assert!(info(&map)["keyframes"].as_u64() >= keyframes && info(&map)["parts"][1].is_null(), "{}", info(&map));

    bench.run("mount -o remount,ro disk");
    let _service = start();
    assert!(comes_to(Some("Read-only")));
    bench.run("mount -o remount,rw disk");
    assert!(comes_to(None) && info(&map)["sessions"] == 2);
}
