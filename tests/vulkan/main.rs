//! The program on a Vulkan device, without one, and when it loses one. The kernels' own tests are beside them.

#[path = "../common/program.rs"]
mod program;

use serde_json::Value;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use tempfile::tempdir;

const VALIDATED: (&str, &str) = ("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation");

/// Whether the command succeeded, and all that it printed.
fn voxroam(folder: &Path, arguments: &str, environment: &[(&str, &str)]) -> (bool, String) {
    let output = program::command(folder, arguments).envs(environment.iter().copied()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(matches!(output.status.code(), Some(0 | 1)) && !text.contains("Validation"), "{arguments}: {text}");
    (output.status.success(), text)
}

#[track_caller]
fn succeeds(folder: &Path, arguments: &str, environment: &[(&str, &str)]) -> String {
    let (succeeded, text) = voxroam(folder, arguments, environment);
    assert!(succeeded, "{arguments}: {text}");
    text
}

/// A lap and a bit with an IMU, so that there are loops to test.
static FLIGHT: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let _ = std::fs::remove_dir_all(folder.join("vulkan-flight"));
    succeeds(folder, "simulate vulkan-flight --width 160 --rate 15 --seconds 14 --lap 12", &[]);
    folder.join("vulkan-flight")
});

static ON_THE_CPU: LazyLock<Mapped> = LazyLock::new(|| map("--backend cpu", &[]).unwrap());

struct Mapped {
    printed: String,
    info: Value,
    positions: Vec<[f64; 3]>,
}

/// The error is what the command printed.
fn map(options: &str, environment: &[(&str, &str)]) -> Result<Mapped, String> {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    std::os::unix::fs::symlink(&*FLIGHT, folder.join("flight")).unwrap();
    let (succeeded, printed) = voxroam(folder, &format!("map flight --out map {options}"), environment);
    if !succeeded {
        assert!(!folder.join("map").exists(), "{printed}");
        return Err(printed);
    }
    succeeds(folder, "check map", &[]);
    succeeds(folder, "export map --trajectory path.txt", &[]);
    let position = |line: &str| [1, 2, 3].map(|field| line.split(' ').nth(field).unwrap().parse().unwrap());
    let path = std::fs::read_to_string(folder.join("path.txt")).unwrap();
    let positions = path.lines().filter(|line| !line.starts_with('#')).map(position).collect();
    Ok(Mapped { printed, info: serde_json::from_str(&succeeds(folder, "info map --json", &[])).unwrap(), positions })
}

fn has_device() -> bool {
    static FAULT: LazyLock<Option<String>> = LazyLock::new(|| map("--backend vulkan --end 0.2", &[VALIDATED]).err());
    if let Some(fault) = &*FAULT {
        let is_absent = ["no Vulkan", "not installed", "finds no GPU"].iter().any(|words| fault.contains(words));
        assert!(is_absent && std::env::var("CI").as_deref() != Ok("true"), "{fault}");
        let _ = write!(std::io::stderr(), "SKIPPED a Vulkan test; tools/test installs a driver: {fault}");
    }
    FAULT.is_none()
}

#[track_caller]
fn assert_is_like_the_cpus(mapped: &Mapped) {
    let expected = &*ON_THE_CPU;
    assert!(expected.positions.len() > 200 && expected.info["loops_accepted"] != 0, "{}", expected.printed);
    assert!(mapped.info["loops_accepted"] != 0 && !mapped.info["imu_from_camera"].is_null(), "{}", mapped.printed);
    assert_eq!(mapped.positions.len(), expected.positions.len());
    let coordinates = mapped.positions.as_flattened().iter().zip(expected.positions.as_flattened());
    let distance = (coordinates.map(|(a, b)| (a - b).powi(2)).sum::<f64>() / mapped.positions.len() as f64).sqrt();
    assert!(distance < 0.002, "{distance} m");
}

#[test]
fn mapping_on_vulkan_follows_the_cpu_and_says_so() {
    if has_device() {
        let mapped = map("--backend vulkan", &[VALIDATED]).unwrap();
        assert_is_like_the_cpus(&mapped);
        assert_eq!([&mapped.info["backend"], &ON_THE_CPU.info["backend"]], ["vulkan", "cpu"]);
        let summary = mapped.printed.lines().find_map(|line| line.strip_prefix("Vulkan")).unwrap();
        let submissions: f64 = summary.split_whitespace().next().unwrap().parse().unwrap();
        assert!(
            (2.0..10.0).contains(&submissions) && !ON_THE_CPU.printed.contains("submissions"),
            "{}",
            mapped.printed
        );
    }
}

#[test]
fn a_device_lost_in_flight_leaves_a_complete_map() {
    if has_device() {
        let mapped = map("--backend vulkan", &[VALIDATED, ("VOXROAM_LOSE_GPU_AT", "60")]).unwrap();
        assert_is_like_the_cpus(&mapped);
        assert_eq!(mapped.printed.matches("Going on on the CPU").count(), 1, "{}", mapped.printed);
        assert!(!mapped.printed.contains("Fusion has stopped"), "{}", mapped.printed);
        assert_eq!(mapped.info["backend"], "vulkan, then cpu");
        assert_eq!(mapped.info["sessions"], 1);
    }
}

#[test]
fn without_a_loader_or_a_driver_vulkan_says_why_and_auto_goes_on() {
    let libraries = tempdir().unwrap();
    std::fs::write(libraries.path().join("libvulkan.so.1"), "not a library").unwrap();
    let no_loader = ("LD_LIBRARY_PATH", libraries.path().to_str().unwrap());
    for (lack, reason) in [(no_loader, "no Vulkan loader"), (("VK_ICD_FILENAMES", "/dev/null"), "there is no Vulkan")] {
        let refusal = map("--backend vulkan", &[lack]).err().unwrap();
        assert!(refusal.contains(reason), "{refusal}");
        let mapped = map("--backend auto --end 1", &[lack]).unwrap();
        assert!(mapped.info["backend"] == "cpu" && mapped.printed.contains("running on the CPU"), "{}", mapped.printed);
    }
}

#[test]
fn auto_times_a_device_once_doctor_shows_that_and_no_choice_changes_a_replay() {
    if !has_device() {
        return;
    }
    let folder = tempdir().unwrap();
    let (cache, config) = (folder.path().join("voxroam/kernels.json"), folder.path().join("voxroam.toml"));
    let environment = [("VOXROAM_TRY_SOFTWARE_GPU", "1"), ("XDG_CACHE_HOME", folder.path().to_str().unwrap())];
    let first = map("--end 0.2", &environment).unwrap();
    assert!(first.printed.contains("timing the kernels"), "{}", first.printed);
    let mut timings: Value = serde_json::from_slice(&std::fs::read(&cache).unwrap()).unwrap();
    for timed in timings["tasks"].as_array_mut().unwrap() {
        let is_software = first.printed.contains("software");
        assert!(!is_software || timed["on_gpu"]["cpu_ms"].as_f64() > timed["on_cpu"]["cpu_ms"].as_f64(), "{timed}");
        timed["on_gpu"] = serde_json::json!({ "cpu_ms": 0.0, "wall_ms": 0.0 });
    }
    std::fs::write(&cache, timings.to_string()).unwrap();

    let mapped = map("", &environment).unwrap();
    assert!(
        mapped.printed.contains("(matching, stereo, fusion)") && !mapped.printed.contains("timing"),
        "{}",
        mapped.printed
    );
    assert!(mapped.info["backend"] == "vulkan" && mapped.positions == ON_THE_CPU.positions);

    if cfg!(feature = "service") {
        std::fs::write(config, "[service]\nmaps = \"maps\"\nsocket = \"socket\"\n").unwrap();
        let (_, text) = voxroam(folder.path(), "doctor --config voxroam.toml", &environment);
        assert!(text.contains("optimisation on the GPU, but on the CPU in a replay: by the CPU"), "{text}");
        let (_, text) = voxroam(folder.path(), "doctor --config voxroam.toml --json", &environment);
        let report = serde_json::Deserializer::from_str(&text).into_iter::<Value>().next().unwrap().unwrap();
        let places =
            |kind: &str| (0..5).map(|task| report["kernels"][task][kind].as_str().unwrap()).collect::<Vec<_>>();
        assert_eq!([places("live"), places("replay")], [["gpu"; 5], ["cpu", "gpu", "gpu", "gpu", "cpu"]]);
        assert!(
            report["checks"]
                .as_array()
                .unwrap()
                .iter()
                .any(|check| check["name"] == "GPU" && check["verdict"] == "good")
        );
    }
}

#[test]
fn a_driver_that_does_not_fit_the_budget_is_refused() {
    if has_device() {
        let refusal = map("--backend vulkan --memory 1M", &[]).err().unwrap();
        let least = refusal.split("the minimum is ").nth(1).unwrap().trim();
        let refusal = map(&format!("--backend vulkan --memory {least}"), &[]).err().unwrap();
        assert!(refusal.contains("Raise the budget by"), "{refusal}");
    }
}

#[test]
fn the_benchmark_compares_every_kernel() {
    if has_device() {
        let printed = succeeds(Path::new("."), "bench --quick --backend vulkan", &[VALIDATED]);
        let verdicts = printed.lines().filter(|line| line.ends_with("identical |") || line.contains(" within "));
        assert_eq!(verdicts.count(), 12, "{printed}");
    }
}
