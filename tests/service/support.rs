//! Starting the program, and waiting for what it should do.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// Far more than anything needs, so that only a real fault runs into it.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Tests that play a recording in real time take turns, so that they do not starve one another.
pub fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

pub fn voxroam(folder: &Path) -> Command {
    crate::program::command(folder, "")
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Whether something that `tests/rigs/prepare` fetches is there. Its absence is a failure in CI.
pub fn has_rig(path: &Path) -> bool {
    if !path.exists() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{} is missing", path.display());
        // Not eprintln, which the test harness would hide.
        let _ = writeln!(std::io::stderr(), "SKIPPED: {} is missing. Run tests/rigs/prepare", path.display());
    }
    path.exists()
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// All that the command printed.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert_eq!(status.code(), Some(1), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8_lossy(&[stdout, stderr].concat()).into()
}

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Some(result) => return result,
            None => assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Renders a small flight afresh.
pub fn simulate(name: &str, options: &str) -> PathBuf {
    let (folder, options) = (Path::new(env!("CARGO_TARGET_TMPDIR")), options.split_whitespace());
    let _ = std::fs::remove_dir_all(folder.join(name));
    succeeds(voxroam(folder).args(["simulate", name, "--width", "160", "--rate", "15"]).args(options));
    folder.join(name)
}

/// Ten seconds along half of a lap.
pub fn flight() -> &'static Path {
    static FLIGHT: OnceLock<PathBuf> = OnceLock::new();
    FLIGHT.get_or_init(|| simulate("service-flight", "--seconds 10 --lap 20"))
}

/// A child that ends with the test.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A folder with a `robot.toml` that keeps the service inside it, and away from any real camera.
pub fn robot(settings: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let own =
        "map.backend = 'cpu'\nservice.maps = 'maps'\nservice.socket = 'control.sock'\ncamera.device = 'no such camera'";
    std::fs::write(folder.path().join("robot.toml"), format!("{own}\n{settings}")).unwrap();
    folder
}

pub struct Service {
    process: Process,
    pub folder: PathBuf,
}

impl Service {
    /// Runs in a `robot` folder. systemd's messages go to `notify.sock` there.
    pub fn start(folder: &TempDir, play: Option<&Path>) -> Self {
        let mut command = voxroam(folder.path());
        command.args(["run", "--config", "robot.toml"]).env("NOTIFY_SOCKET", folder.path().join("notify.sock"));
        command.args(play.iter().flat_map(|recording| [Path::new("--play"), recording]));
        let mut service = Self { process: Process(command.spawn().unwrap()), folder: folder.path().into() };
        eventually("the socket", || {
            assert_eq!(service.process.0.try_wait().unwrap(), None);
            UnixStream::connect(service.folder.join("control.sock")).ok()
        });
        service
    }

    /// The replies to a request.
    pub fn request(&self, request: &[u8]) -> impl Iterator<Item = Value> + use<> {
        let mut stream = UnixStream::connect(self.folder.join("control.sock")).expect("the service has stopped");
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = stream.write_all(&[request, b"\n"].concat());
        BufReader::new(stream).lines().map_while(Result::ok).map(|line| serde_json::from_str(&line).unwrap())
    }

    pub fn ask(&self, request: &str) -> Value {
        self.request(request.as_bytes()).next().unwrap()
    }

    /// The first status that satisfies the condition.
    #[track_caller]
    pub fn await_status(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || Some(self.ask("status")).filter(&condition))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }

    /// Waits for a clean end.
    #[track_caller]
    pub fn finish(mut self) {
        assert!(eventually("the end", || self.process.0.try_wait().unwrap()).success());
        assert!(!self.folder.join("control.sock").exists());
    }
}

pub fn info(folder: &Path, map: &str) -> Value {
    serde_json::from_str(&succeeds(voxroam(folder).args(["info", "--json", "--", map]))).unwrap()
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}
