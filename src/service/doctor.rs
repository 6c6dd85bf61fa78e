//! Checks what the service needs of the machine, and says how to mend what is wrong.
//!
//! A running service holds the sensors, so it is asked about them. Otherwise they are opened here.

use super::autopilot;
use super::control::Client;
use super::gpu_check::{self, Choice};
use super::hub::TICK;
use super::machine;
use super::status::{Device, Setup, Status};
use crate::config::Config;
use rustix::fs::Access;
use std::fs;
use std::path::Path;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Time;

/// How long a sensor is watched.
pub(super) const WATCH_SECONDS: f64 = 2.5;
/// Room for the map of a large building, with its block file.
const COMFORTABLE_DISK: u64 = 4 << 30;
/// Room for a few rooms.
const LEAST_DISK: u64 = 200 << 20;
/// Boards throttle at 85 °C and above.
const HOT: f64 = 80.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Good,
    /// Mapping works, but not at its best.
    Warning,
    Fault,
}

pub(crate) type Finding = (Verdict, String);

/// What was found, and what is wrong with it if anything.
pub(super) fn found(what: String, problem: Option<&str>) -> Finding {
    problem.map_or((Verdict::Good, what.clone()), |problem| (Verdict::Warning, format!("{what}; {problem}")))
}

/// Runs each check, and reports it by name as soon as it is done. Returns where each kernel is to run.
pub(crate) fn examine(config: &Config, report: &mut dyn FnMut(&str, Finding)) -> Vec<Choice> {
    let mut check = |name: &str, finding: Result<Finding>| {
        report(name, finding.unwrap_or_else(|error| (Verdict::Fault, error.to_string())));
    };
    check("board", super::mapper_settings(config, false).map(|_| board(config)));
    let status = Client::connect(&config.service.socket).and_then(settled_status);
    let running = status.is_ok();
    match status {
        Ok(status) => {
            check("service", Ok((Verdict::Good, format!("{}; the sensors are as it sees them", status.state))));
            for warning in &status.camera_warnings {
                check("camera", Ok((Verdict::Warning, warning.clone())));
            }
            for warning in &status.imu_warnings {
                check("IMU", Ok((Verdict::Warning, warning.clone())));
            }
            for (role, device) in status.devices() {
                check(role, Ok(as_reported(device)));
            }
            if let Some(ros2) = &status.ros2 {
                let warnings = Some(ros2.warnings.join("; ")).filter(|all| !all.is_empty());
                check("ROS 2", Ok(found(ros2.to_string(), warnings.as_deref())));
            }
            if status.autopilot.is_some() {
                setup(status.autopilot_setup).for_each(|finding| check("parameters", Ok(finding)));
            }
            if let Some(problem) = status.storage_problem {
                check("storage", Ok((Verdict::Fault, problem)));
            }
        }
        Err(error) => {
            check("service", Ok((Verdict::Warning, error.to_string())));
            super::sensor_checks::examine(config, &mut check);
            match config.autopilot.link.as_ref().map(|link| quietly(|| autopilot::examine(link, config))) {
                None => {}
                Some(Err(error)) => check("autopilot", Err(error)),
                Some(Ok(Status { imu, autopilot, autopilot_setup, .. })) => {
                    imu.iter().for_each(|imu| check("IMU", Ok(as_reported(imu))));
                    let Device { device, problem, .. } = autopilot.unwrap_or_default();
                    check("autopilot", Ok(found(device.unwrap_or_default(), problem.as_deref())));
                    setup(autopilot_setup).for_each(|finding| check("parameters", Ok(finding)));
                }
            }
        }
    }
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    check("permissions", permissions(&read("/etc/group"), &config.service.maps, running));
    let choices = gpu_check::examine(config.map.backend, &mut check);
    check("disk", disk(&config.service.maps));
    choices
}

/// Without the log, which would repeat each finding.
fn quietly<T>(work: impl FnOnce() -> T) -> T {
    let level = log::max_level();
    log::set_max_level(log::LevelFilter::Off);
    let outcome = work();
    log::set_max_level(level);
    outcome
}

/// The service's status, once it has had time to read the parameters of an autopilot that it hears.
fn settled_status(mut client: Client) -> Result<Status> {
    let start = Time::monotonic();
    loop {
        let status = client.status()?;
        let is_heard = status.autopilot.as_ref().is_some_and(|autopilot| autopilot.problem.is_none());
        if !is_heard || status.autopilot_setup.is_read || Time::monotonic().since(start) > 3.0 * WATCH_SECONDS {
            return Ok(status);
        }
        std::thread::sleep(TICK);
    }
}

fn setup(Setup { is_read, faults, warnings }: Setup) -> impl Iterator<Item = Finding> {
    let summary = match is_read {
        false => Some((Verdict::Warning, "the autopilot's have not been read".into())),
        true => (faults.is_empty() && warnings.is_empty()).then(|| (Verdict::Good, "the autopilot's are right".into())),
    };
    let faults = faults.into_iter().map(|text| (Verdict::Fault, text));
    faults.chain(warnings.into_iter().map(|text| (Verdict::Warning, text))).chain(summary)
}

/// A device as the running service sees it.
fn as_reported(device: &Device) -> Finding {
    match (&device.device, device.problem.as_deref()) {
        (Some(name), problem) => found(format!("{name}; {:.0} Hz", device.rate), problem),
        (None, Some(problem)) => (Verdict::Fault, problem.into()),
        (None, None) => (Verdict::Warning, "not started yet".into()),
    }
}

fn board(config: &Config) -> Finding {
    let (total, temperature) = (machine::total_memory().unwrap_or(u64::MAX), machine::temperature(Path::new("/sys")));
    let problem = match temperature {
        _ if config.map.memory > total / 4 * 3 => Some("that leaves too little for the rest. Lower map.memory"),
        Some(HOT..) => Some("it is hot enough to throttle. Check the fan and the heat sink"),
        _ => None,
    };
    let heat = temperature.map_or(String::new(), |degrees| format!(", {degrees:.0} °C"));
    let name = config.board.as_deref().unwrap_or_default();
    found(format!("{name}{heat}, {} of {} MiB for mapping", config.map.memory >> 20, total >> 20), problem)
}

/// `groups` is the text of /etc/group. Where the package has made its user, that user's groups are what counts.
fn permissions(groups: &str, maps: &Path, running: bool) -> Result<Finding> {
    let members = |group: &str| groups.lines().find(|line| line.split(':').next() == Some(group))?.rsplit(':').next();
    if members("voxroam").is_some() {
        let lacks = |group: &&str| members(group).is_some_and(|names| !names.split(',').any(|name| name == "voxroam"));
        let missing: Vec<_> = ["video", "render", "dialout"].into_iter().filter(lacks).collect();
        if !missing.is_empty() {
            bail!(Io: "the service cannot reach its devices. Run: sudo usermod -aG {} voxroam", missing.join(","));
        }
        return Ok(found("the user voxroam is in the devices' groups".into(), None));
    }
    let absolute = std::path::absolute(maps).context(|| maps.display())?;
    let existing = absolute.ancestors().find(|path| path.exists()).unwrap_or(&absolute);
    if !running && rustix::fs::access(existing, Access::WRITE_OK).is_err() {
        bail!(Io: "this user cannot write in {}. Install the package, or set service.maps", existing.display());
    }
    Ok(found(format!("{} can be written", maps.display()), None))
}

fn disk(maps: &Path) -> Result<Finding> {
    let Some(free) = machine::free_bytes(maps) else { bail!(Io: "{}: its disk cannot be examined", maps.display()) };
    let what = format!("{:.1} GB free for {}", free as f64 / 1e9, maps.display());
    let advice = "Pull and delete old maps, or set service.keep_maps";
    if free < LEAST_DISK {
        bail!(DiskFull: "only {what}. {advice}");
    }
    Ok(found(what, (free < COMFORTABLE_DISK).then(|| format!("a long flight may fill it. {advice}")).as_deref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_groups_that_the_services_user_lacks_are_named() {
        let check = |groups| permissions(groups, Path::new("maps"), false);
        let error = check("video:x:44:ann,voxroam\ndialout:x:20:voxroam2\nrender:x:9:\nvoxroam:x:999:\n").unwrap_err();
        assert!(error.to_string().ends_with("usermod -aG render,dialout voxroam"));
        assert_eq!(check("video:x:44:voxroam\ndialout:x:20:voxroam\nvoxroam:x:999:\n").unwrap().0, Verdict::Good);
    }
}
