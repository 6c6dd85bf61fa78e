//! `doctor`'s look at the camera and the IMU, when no service holds them.

use super::doctor::{Finding, WATCH_SECONDS, found};
use super::hub::TICK;
use super::imu_choice::ImuChoice;
use super::sources::NO_BUILT_IN_IMU;
use crate::config::Config;
use voxroam_compute::Compute;
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::{Frame, ImuSample, Time};
use voxroam_sensors::serial::{Imu, Search};
use voxroam_sensors::uvc::{Capture, Losses, Recovery};
use voxroam_stereo::StereoDepth;

/// A sound cable loses next to no frames, and even a far, bare scene gives more depth than this.
const MOST_LOST_PERCENT: u64 = 10;
const LEAST_DEPTH_PERCENT: usize = 10;
/// m/s²: gravity, give or take an uncalibrated accelerometer's error.
const AT_REST: std::ops::Range<f64> = 8.8..10.8;

/// The serial IMU if one is to be looked for, and the choice that the service would make.
pub(super) fn find_serial_imu(config: &Config) -> (Option<Result<Imu>>, ImuChoice) {
    let (imu, choice) =
        (config.imu_place().map(|place| Search::new(&config.imu, place).find(&|| true)), ImuChoice::new(config));
    choice.searched(matches!(imu, Some(Ok(_))));
    (imu, choice)
}

pub(super) fn examine(config: &Config, check: &mut dyn FnMut(&str, Result<Finding>)) {
    let (serial, choice) = find_serial_imu(config);
    let serial = serial.map(|imu| serial_imu(imu?));
    let mut built_in = Err(Error::new("it is the camera's, which does not work"));
    if config.ros2.has_camera() {
        check("camera", Ok(found("a ROS driver's".into(), Some("only the running service can check it"))));
    } else {
        check("camera", camera(config, &choice, &mut built_in));
    }
    if let Some(finding) = if choice.is_built_in() && !config.ros2.has_camera() { Some(built_in) } else { serial } {
        check("IMU", finding);
    }
}

/// The mean size of the force, which is gravity's at rest.
#[derive(Default)]
struct Force {
    sum: f64,
    samples: f64,
}

impl Force {
    fn add(&mut self, sample: ImuSample) {
        self.sum += nalgebra::Vector3::from(sample.accel).norm();
        self.samples += 1.0;
    }

    fn finding(&self, name: &str, rate: f64, problem: Option<&str>, advice: &str) -> Finding {
        let gravity = self.sum / self.samples.max(1.0);
        let odd = (!AT_REST.contains(&gravity)).then(|| format!("at rest that should be 9.8. {advice}"));
        found(format!("{name}; {rate:.0} Hz, {gravity:.1} m/s²"), problem.or(odd.as_deref()))
    }
}

fn camera(config: &Config, choice: &ImuChoice, imu: &mut Result<Finding>) -> Result<Finding> {
    let (mut recovery, mut frame, mut losses) = (Recovery::default(), Frame::default(), Losses::default());
    let mut capture = Capture::open(&config.camera, &mut recovery, || choice.offer_built_in(|| false))?;
    while !capture.read(&mut frame, &mut losses, &mut |_| {})? {}
    let (start, mut frames, mut force) = (Time::monotonic(), 0, Force::default());
    let (mut stereo, mut matched) = (StereoDepth::new(Compute::default().matcher()), Frame::default());
    losses = Losses::default();
    while Time::monotonic().since(start) < WATCH_SECONDS {
        let is_new = capture.read(&mut frame, &mut losses, &mut |sample| force.add(sample))?;
        frames += u64::from(is_new);
        if is_new && frame.is_stereo() {
            stereo.apply(&frame, &mut matched);
        }
    }
    let silent = (force.samples == 0.0).then_some("it sends nothing. Replug the camera, or update its firmware");
    let name = capture.describe_imu().unwrap_or(Err(Error::new(NO_BUILT_IN_IMU)));
    *imu = name.map(|name| force.finding(&name, force.samples / WATCH_SECONDS, silent, "Hold the camera still"));
    let (depth, warning) = (if frame.is_stereo() { &matched } else { &frame }.depth.pixels(), stereo.warning());
    let readings = depth.iter().filter(|&&count| count != 0).count() * 100 / depth.len().max(1);
    let lossy = (losses.lost + losses.damaged) * 100 > frames * MOST_LOST_PERCENT;
    let problem = warning
        .as_deref()
        .or(capture.problem())
        .or(lossy.then_some("many frames are lost. Use a shorter cable and no hub"));
    let problem =
        problem.or((readings < LEAST_DEPTH_PERCENT).then_some("it sees almost no depth. Is the lens covered?"));
    let rate = frames as f64 / WATCH_SECONDS;
    let (name, timing) = (capture.describe(), capture.describe_timing());
    Ok(found(format!("{name}; {rate:.0} Hz, depth in {readings}% of the image; {timing}"), problem))
}

fn serial_imu(mut imu: Imu) -> Result<Finding> {
    let (start, mut force) = (Time::monotonic(), Force::default());
    // Twice as long, since an autopilot must first be asked for its rate.
    while Time::monotonic().since(start) < 2.0 * WATCH_SECONDS {
        imu.read(TICK, |sample| force.add(sample))?;
    }
    Ok(force.finding(&imu.describe(), imu.stream.rate().unwrap_or(0.0), imu.problem(), "Check the units in imu.csv"))
}
