//! What each autopilot's parameters must be for it to fly by voxroam. `config/` has a file of them for each.

use crate::config::{Config, Link, LocalFrame};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use voxroam_sensors::serial::mavlink::Firmware;

pub(super) type Values = BTreeMap<String, f64>;

/// ArduPilot's serial ports, and from 4.7 on its MAVLink channels.
const SERIAL_PORTS: RangeInclusive<u32> = 0..=8;
const CHANNELS: RangeInclusive<u32> = 1..=6;
/// The bit that stops forwarding, in SERIALn_OPTIONS and in MAVn_OPTIONS.
const PRIVATE_PORT: u32 = 1 << 10;
const PRIVATE_CHANNEL: u32 = 1 << 1;
/// ArduPilot refuses a stream that is faster than this share of its loop's rate.
const LOOP_SHARE: f64 = 0.8;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Findings {
    /// What keeps the autopilot from using our poses or obstacles at all, or makes it use them wrongly.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

struct Requirement {
    name: &'static str,
    accepts: Box<dyn Fn(f64) -> bool>,
    /// The value to set, and what for.
    advice: String,
    is_essential: bool,
}

impl Requirement {
    fn new(name: &'static str, advice: impl Into<String>, accepts: impl Fn(f64) -> bool + 'static) -> Self {
        Self { name, accepts: Box::new(accepts), advice: advice.into(), is_essential: false }
    }

    fn equal(name: &'static str, value: f64, purpose: &str) -> Self {
        Self::new(name, format!("{value}, {purpose}"), move |found| found == value)
    }

    fn essential(self) -> Self {
        Self { is_essential: true, ..self }
    }
}

const MOUNTED: &str = "as voxroam has applied the camera's mounting already";

fn quality(name: &'static str) -> Requirement {
    Requirement::new(name, "30, to refuse poses from the IMU alone", |least| (26.0..=50.0).contains(&least))
}

fn px4(config: &Config) -> Vec<Requirement> {
    let mut all = vec![
        Requirement::new("EKF2_EV_CTRL", "15, to fuse position, velocity and yaw", |bits| bits as u32 & 1 == 1)
            .essential(),
        Requirement::equal("EKF2_EV_CTRL", 15.0, "to fuse position, velocity and yaw"),
        Requirement::equal("EKF2_HGT_REF", 3.0, "to take the height from vision"),
        Requirement::new("EKF2_EV_DELAY", "0, as poses bear the time of exposure", |delay| delay <= 10.0),
        Requirement::equal("EKF2_EV_NOISE_MD", 0.0, "to use the variances that are sent"),
        quality("EKF2_EV_QMIN"),
    ];
    all.extend(["EKF2_EV_POS_X", "EKF2_EV_POS_Y", "EKF2_EV_POS_Z"].map(|name| Requirement::equal(name, 0.0, MOUNTED)));
    if config.autopilot.obstacles {
        let range = f64::from(config.autopilot.obstacle_range);
        let advice = "the metres to keep from obstacles, such as 1.5, and less than autopilot.obstacle_range";
        all.push(Requirement::new("CP_DIST", advice, move |metres| metres > 0.0 && metres < range).essential());
    }
    all
}

fn ardupilot(config: &Config) -> Vec<Requirement> {
    let external = |name| Requirement::equal(name, 6.0, "for external navigation");
    let mut all = vec![
        Requirement::new("VISO_TYPE", "3, to take poses over MAVLink", |kind| kind == 1.0 || kind == 3.0).essential(),
        Requirement::equal("AHRS_EKF_TYPE", 3.0, "for EKF3").essential(),
        external("EK3_SRC1_POSXY").essential(),
        Requirement::new("VISO_DELAY_MS", "10, about the age of a pose when it arrives", |delay| delay <= 30.0),
        quality("VISO_QUAL_MIN"),
        Requirement::equal("VISO_SCALE", 1.0, "as poses are in metres").essential(),
        Requirement::equal("VISO_ORIENT", 0.0, MOUNTED).essential(),
    ];
    all.extend(["EK3_SRC1_VELXY", "EK3_SRC1_POSZ", "EK3_SRC1_VELZ", "EK3_SRC1_YAW"].map(external));
    all.extend(["VISO_POS_X", "VISO_POS_Y", "VISO_POS_Z"].map(|name| Requirement::equal(name, 0.0, MOUNTED)));
    if config.imu_is_autopilots() {
        let least = (config.imu.rate / LOOP_SHARE).ceil();
        let advice = format!("at least {least}, for the {} IMU samples a second of imu.rate", config.imu.rate);
        all.push(Requirement::new("SCHED_LOOP_RATE", advice, move |rate| rate >= least));
    }
    if config.autopilot.obstacles {
        all.push(Requirement::equal("PRX1_TYPE", 2.0, "to take obstacles over MAVLink").essential());
    }
    all
}

fn requirements(firmware: Firmware, config: &Config) -> Vec<Requirement> {
    match firmware {
        Firmware::Px4 => px4(config),
        Firmware::ArduPilot => ardupilot(config),
        Firmware::Other => Vec::new(),
    }
}

/// The parameters to read.
pub(super) fn names(firmware: Firmware, config: &Config) -> Vec<String> {
    let mut names: Vec<_> = requirements(firmware, config).iter().map(|required| required.name.to_owned()).collect();
    names.dedup();
    if firmware == Firmware::ArduPilot {
        names.extend(SERIAL_PORTS.flat_map(|n| ["PROTOCOL", "BAUD", "OPTIONS"].map(|end| format!("SERIAL{n}_{end}"))));
        names.extend(CHANNELS.map(|n| format!("MAV{n}_OPTIONS")));
    }
    names
}

pub(super) fn check(firmware: Firmware, config: &Config, values: &Values) -> Findings {
    let (mut findings, mut unanswered, mut named) = (Findings::default(), Vec::new(), None);
    for Requirement { name, accepts, advice, is_essential } in requirements(firmware, config) {
        match values.get(name) {
            None => unanswered.push(name),
            Some(&value) if !accepts(value) && named.replace(name) != Some(name) => {
                let list = if is_essential { &mut findings.faults } else { &mut findings.warnings };
                list.push(format!("{name} is {}. Set it to {advice}", value as f32));
            }
            Some(_) => {}
        }
    }
    unanswered.dedup();
    if !unanswered.is_empty() {
        findings.warnings.push(format!("no value came for {}. Check by hand", unanswered.join(", ")));
    }
    match (firmware, config.autopilot.frame) {
        (Firmware::Px4, LocalFrame::Frd) => findings.warnings.push(
            "with autopilot.frame = \"frd\", PX4 counts its yaw as not aligned, and may refuse position mode. Set it to \"ned\""
                .into(),
        ),
        (Firmware::ArduPilot, LocalFrame::Ned) => {
            findings.faults.push("ArduPilot drops every pose with autopilot.frame = \"ned\". Set it to \"frd\"".into());
        }
        (Firmware::Other, _) => findings.warnings.push("it is neither PX4 nor ArduPilot, so no parameter is checked".into()),
        _ => {}
    }
    findings.warnings.extend(forwarding(config, values));
    findings
}

/// ArduPilot passes poses on to every other link, where they flood a radio. It does not say which of its ports we are
/// on, so any that speaks MAVLink at our baud rate may be.
fn forwarding(config: &Config, values: &Values) -> Option<String> {
    let value = |name: String| values.get(&name).map(|value| *value as u32);
    let (baud, is_serial) = (config.autopilot.baud, matches!(config.autopilot.link, Some(Link::Serial(_))));
    let of_port = |n: u32, end: &str| value(format!("SERIAL{n}_{end}"));
    let speaks_mavlink =
        |n: &u32| of_port(*n, "OPTIONS").is_some() && matches!(of_port(*n, "PROTOCOL"), None | Some(1 | 2));
    let has_our_baud = |n: &u32| is_serial && of_port(*n, "BAUD").is_some_and(|set| [baud, baud / 1000].contains(&set));
    let mut ports: Vec<u32> = SERIAL_PORTS.filter(speaks_mavlink).collect();
    if ports.iter().any(has_our_baud) {
        ports.retain(has_our_baud);
    }
    let channels: Vec<u32> = CHANNELS.filter_map(|n| value(format!("MAV{n}_OPTIONS"))).collect();
    let is_private = channels.iter().any(|options| options & PRIVATE_CHANNEL != 0)
        || ports.iter().any(|&n| of_port(n, "OPTIONS").is_some_and(|options| options & PRIVATE_PORT != 0));
    let names: Vec<String> = ports.iter().map(|n| format!("SERIAL{n}_OPTIONS")).collect();
    let remedy = match channels.is_empty() {
        true => format!("add 1024 to {}", names.join(" or ")),
        false => "add 2 to MAVn_OPTIONS".into(),
    };
    (!is_private && !ports.is_empty())
        .then(|| format!("poses are forwarded to every other link. For the port that voxroam is on, {remedy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values in one of the files under `config/`, whose lines end in a name and a value, and perhaps a type.
    fn shipped(text: &str) -> Values {
        let entry = |line: &str| {
            let mut words = line.split([',', '\t']).skip_while(|word| word.parse::<u8>().is_ok());
            Some((words.next()?.to_owned(), words.next()?.parse().unwrap()))
        };
        text.lines().filter(|line| !line.starts_with('#')).filter_map(entry).collect()
    }

    fn config(frame: LocalFrame) -> Config {
        let mut config = Config::default();
        config.autopilot.link = Some(Link::Serial("/dev/ttyTHS1".into()));
        (config.autopilot.obstacles, config.autopilot.frame) = (true, frame);
        config
    }

    #[test]
    fn the_shipped_files_pass_and_each_wrong_value_is_named() {
        let px4 = (Firmware::Px4, LocalFrame::Ned, include_str!("../../../config/px4.params"));
        let ardupilot = (Firmware::ArduPilot, LocalFrame::Frd, include_str!("../../../config/ardupilot.param"));
        for (firmware, frame, text) in [px4, ardupilot] {
            let (config, values) = (config(frame), shipped(text));
            assert_eq!(check(firmware, &config, &values), Findings::default());
            for name in requirements(firmware, &config).iter().map(|required| required.name) {
                let mut wrong = values.clone();
                wrong.insert(name.into(), 98.0);
                let Findings { faults, warnings } = check(firmware, &config, &wrong);
                let all = [faults, warnings].concat();
                assert!(all.len() == 1 && all[0].starts_with(&format!("{name} is 98.")), "{all:?}");
            }
        }
    }

    #[test]
    fn forwarding_is_named_by_the_port_that_has_our_baud_rate() {
        let mut values =
            shipped("SERIAL1_PROTOCOL,2\nSERIAL1_BAUD,57\nSERIAL1_OPTIONS,1024\nSERIAL2_BAUD,921\nSERIAL2_OPTIONS,0");
        let config = config(LocalFrame::Frd);
        assert!(forwarding(&config, &values).unwrap().ends_with("add 1024 to SERIAL2_OPTIONS"));
        values.insert("MAV3_OPTIONS".into(), 0.0);
        assert!(forwarding(&config, &values).unwrap().ends_with("MAVn_OPTIONS"));
        values.insert("MAV3_OPTIONS".into(), 2.0);
        assert_eq!(forwarding(&config, &values), None);
    }
}
