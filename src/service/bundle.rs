//! Gathers what a bug report needs into one archive. Nothing is sent anywhere.

use super::control::Client;
use super::sensor_checks::find_serial_imu;
use crate::config::{self, Config};
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use voxroam_core::error::{Result, bail};
use voxroam_sensors::uvc::bundle::Bundle;

/// Bytes kept of a program's output, or of a file of the system's.
const LONGEST_TEXT: usize = 1 << 20;
/// Seconds for which a program may run. A GPU's driver can hang.
const PATIENCE: &str = "600";
const SYSTEM_FILES: [&str; 7] = [
    "/proc/version",
    "/etc/os-release",
    "/etc/nv_tegra_release",
    "/proc/device-tree/model",
    "/proc/cpuinfo",
    "/proc/meminfo",
    "/proc/modules",
];
const USB_ATTRIBUTES: [&str; 7] =
    ["idVendor", "idProduct", "product", "speed", "bcdDevice", "power/control", "power/autosuspend"];

/// What is to go into a bundle.
pub(crate) struct Request<'a> {
    pub file: &'a Path,
    pub config: &'a Config,
    pub config_file: Option<&'a Path>,
    /// What `doctor` has printed.
    pub findings: &'a str,
    pub with_bench: bool,
}

/// Writes the bundle, and returns the list of its contents. That list is in it too.
pub(crate) fn write(Request { file, config, config_file, findings, with_bench }: Request) -> Result<String> {
    if Client::connect(&config.service.socket).is_ok() {
        bail!(Busy:
            "the service holds the sensors, so no bundle was made. Run `sudo systemctl stop voxroam`, and then this again"
        );
    }
    let mut bundle = Bundle::create(file)?;
    let settings = voxroam_sensors::text::read(config_file.unwrap_or(config::SYSTEM_FILE.as_ref())).unwrap_or_default();
    let (serial, choice) = find_serial_imu(config);
    let table = config::imu_table(&settings);
    let serial = serial.and_then(Result::ok).map(|imu| (imu, table));
    let sensors = bundle.add_sensors(&config.camera, choice.offer_built_in(|| false), serial)?;
    let mut contents = format!(
        "sensors.log    what the camera saw for two seconds, with its calibration: {sensors}\n\
         camera.txt     the cameras' formats, and the calibration tables as they were read\n"
    );
    let mut add = |name: &str, about: &str, text: &str| {
        contents += &format!("{name:<15}{about}\n");
        bundle.add(name, text.as_bytes())
    };
    add("doctor.txt", "the findings above", findings)?;
    add("voxroam.toml", "your settings", &settings)?;
    add(
        "system.txt",
        "the versions of voxroam, the kernel and the system; the board, its CPU, memory and drivers",
        &system(),
    )?;
    add("usb.txt", "each USB device's ids, speed and descriptors", &usb(Path::new("/sys/bus/usb/devices")))?;
    let journal = output(
        "journalctl",
        &["--unit=voxroam", "--lines=500", "--no-pager", "--no-hostname", "--output=short-monotonic"],
    );
    add("journal.txt", "the service's last 500 log lines", &journal)?;
    add(
        "gpu.txt",
        "the Vulkan devices' properties, limits, memory types and extensions",
        &voxroam_compute::survey_devices(),
    )?;
    if with_bench {
        log::info!("running the benchmarks, which can take a few minutes");
        let program = std::env::current_exe().unwrap_or("voxroam".into());
        add(
            "bench.md",
            "the output of `voxroam bench --quick`",
            &output(&program.to_string_lossy(), &["bench", "--quick"]),
        )?;
    }
    contents +=
        "It shows pictures of your surroundings and the cameras' serial numbers. To replay it: voxroam run --play FILE";
    bundle.add("README.txt", format!("{contents}\n").as_bytes())?;
    let megabytes = bundle.finish()? as f64 / 1e6;
    Ok(format!("\n{} ({megabytes:.1} MB) has been sent nowhere. It holds:\n{contents}", file.display()))
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST_TEXT)]).trim_end_matches(['\0', '\n']).into()
}

/// What a program prints, or why it could not run. Either belongs in the report.
fn output(program: &str, arguments: &[&str]) -> String {
    match Command::new("timeout").args([PATIENCE, program]).args(arguments).stdin(Stdio::null()).output() {
        Ok(output) => format!("{}\n{}\n({})\n", text(&output.stdout), text(&output.stderr), output.status),
        Err(error) => format!("{program}: {error}\n"),
    }
}

fn system() -> String {
    let files =
        SYSTEM_FILES.into_iter().filter_map(|file| Some(format!("\n# {file}\n{}\n", text(&fs::read(file).ok()?))));
    format!("voxroam {} for {}\n{}", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH, files.collect::<String>())
}

fn usb(devices: &Path) -> String {
    let mut folders: Vec<_> = devices.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    folders.sort();
    let describe = |folder: &Path| {
        let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let driver = folder.join("driver").read_link().map_or("none".into(), |driver| name(&driver));
        let attribute = |key: &str| Some(format!(" {key}={}", text(&fs::read(folder.join(key)).ok()?)));
        let attributes: String = USB_ATTRIBUTES.into_iter().filter_map(attribute).collect();
        let descriptors: String =
            fs::read(folder.join("descriptors")).iter().flatten().map(|byte| format!("{byte:02x}")).collect();
        format!("{} driver={driver}{attributes} {descriptors}\n", name(folder))
    };
    folders.iter().map(|folder| describe(folder)).collect()
}
