//! The threads that bring measurements in: the camera, the IMU, or a recording in their place.
//!
//! A sensor's fault never ends the service. It is reported, and the sensor is looked for again.

use super::hub::{Hub, TICK};
use super::imu_choice::ImuChoice;
use super::inbox::copy_frame;
use super::lock;
use super::pulse::Pulse;
use crate::mapper::check_frame;
use std::collections::VecDeque;
use std::time::Duration;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Frame, ImuSample, Measurement, Time};
use voxroam_sensors::recording::Recording;
use voxroam_sensors::serial::Search;
use voxroam_sensors::uvc::{self, Capture, Losses, Recovery};

const RETRY: Duration = Duration::from_millis(500);
/// Each control transfer to a camera that does not answer takes five seconds to fail.
const OPENING_SECONDS: f64 = 120.0;
/// More than a beat, since restarting a stalled image stream takes a few such transfers too.
const READING_SECONDS: f64 = 30.0;
/// A recording's IMU runs a little ahead of its frames. More than this many samples are let through early.
const MOST_HELD: usize = 1024;
/// Seconds. A longer step in a recording is a jump of its clock or a wrong stamp, and is not waited for.
const LONGEST_PAUSE: f64 = 60.0;

pub(super) const NO_BUILT_IN_IMU: &str = "this camera has no IMU that can be used. A D435i, D436 or D455 has one";

pub(super) fn camera(hub: &Hub, pulse: &Pulse, settings: &uvc::Settings, choice: &ImuChoice) {
    let (mut frame, mut losses, mut recovery) = (Frame::default(), Losses::default(), Recovery::default());
    let wait = || {
        hub.rest(TICK);
        hub.running()
    };
    let mut stream = || -> Result<()> {
        pulse.allow(OPENING_SECONDS);
        let mut capture = Capture::open(settings, &mut recovery, || choice.offer_built_in(wait))?;
        let (name, mut reported) = (capture.describe(), Time::default());
        *lock(&hub.mounting) = capture.imu_mounting();
        while hub.running() {
            pulse.allow(READING_SECONDS);
            if choice.is_built_in() && Time::monotonic().since(reported) > RETRY.as_secs_f64() {
                reported = Time::monotonic();
                match capture.describe_imu() {
                    Some(Ok(name)) => report_imu(hub, Some(&name), None),
                    Some(Err(error)) => report_imu(hub, None, Some(&error.to_string())),
                    None => report_imu(hub, None, Some(NO_BUILT_IN_IMU)),
                }
            }
            if capture.read(&mut frame, &mut losses, &mut |sample| hub.deliver_sample(sample))? {
                deliver(hub, &mut frame, &name, capture.problem())?;
            }
            let dropped = &mut hub.status().dropped;
            (dropped.lost, dropped.damaged, dropped.stale) = (losses.lost, losses.damaged, losses.stale);
        }
        Ok(())
    };
    while hub.running() {
        if let Err(error) = stream() {
            hub.status().camera.report("camera", None, Some(&error.to_string()));
            if choice.is_built_in() {
                report_imu(hub, None, Some("it is the camera's, and waits for that"));
            }
            hub.rest(RETRY);
        }
    }
}

/// Hands on a frame of the camera that has this name and this problem, and leaves a spare one in its place.
pub(super) fn deliver(hub: &Hub, frame: &mut Frame, name: &str, problem: Option<&str>) -> Result<()> {
    // A frame that the mapper refuses is the camera's fault, and must not end the service.
    check_frame(frame, None).context(|| name)?;
    hub.deliver_frame(frame);
    hub.status().camera.report("camera", Some(name), problem);
    Ok(())
}

fn report_imu(hub: &Hub, device: Option<&str>, problem: Option<&str>) {
    hub.status().imu.get_or_insert_default().report("IMU", device, problem);
}

pub(super) fn imu(hub: &Hub, pulse: &Pulse, mut search: Search, choice: &ImuChoice) {
    let go_on = || {
        pulse.beat();
        hub.running()
    };
    while go_on() {
        let found = (!choice.is_built_in()).then(|| search.find(&|| go_on() && !choice.is_built_in()));
        let Some(found) = found.filter(|found| choice.searched(found.is_ok())) else {
            hub.rest(RETRY);
            continue;
        };
        let streamed = found.and_then(|mut imu| {
            let name = imu.describe();
            while go_on() {
                imu.read(TICK, |sample| hub.deliver_sample(sample))?;
                report_imu(hub, Some(&name), imu.problem());
            }
            Ok(())
        });
        if let Err(error) = streamed
            && hub.running()
        {
            report_imu(hub, None, Some(&error.to_string()));
            hub.rest(RETRY);
        }
    }
}

/// Delivers each measurement when its time comes, with its own timestamp, until the recording ends.
pub(super) fn play(hub: &Hub, pulse: &Pulse, mut recording: Recording, name: &str) -> Result<()> {
    let (mut frame, mut held, mut started) = (Frame::default(), VecDeque::<ImuSample>::new(), false);
    let wait_for = |time: Time| {
        if time.since(hub.now()).abs() > LONGEST_PAUSE {
            hub.set_clock(time);
        }
        let seconds = time.since(hub.now()).max(0.0);
        pulse.allow(seconds + OPENING_SECONDS);
        hub.rest(Duration::from_secs_f64(seconds));
    };
    hub.status().camera.report("camera", Some(name), None);
    *lock(&hub.mounting) = recording.imu_mounting();
    while let Some(measurement) = recording.next()?.filter(|_| hub.running()) {
        let next = match measurement {
            Measurement::Imu(sample) => {
                held.push_back(sample);
                if held.len() > MOST_HELD
                    && let Some(oldest) = held.pop_front()
                {
                    hub.deliver_sample(oldest);
                }
                continue;
            }
            Measurement::Odometry(sample) => {
                hub.deliver_odometry(sample);
                continue;
            }
            Measurement::Frame(next) => next,
        };
        if !std::mem::replace(&mut started, true) {
            hub.set_clock(next.time);
        }
        copy_frame(next, &mut frame);
        for sample in take_due(&mut held, frame.time) {
            if sample.time <= frame.time {
                wait_for(sample.time);
            }
            hub.deliver_sample(sample);
            report_imu(hub, Some(name), None);
        }
        wait_for(frame.time);
        hub.deliver_frame(&mut frame);
        hub.status().dropped.damaged = recording.skipped();
    }
    Ok(())
}

/// The samples through the last that is not after `time`, so that one with a wild stamp does not hold up the rest.
fn take_due(held: &mut VecDeque<ImuSample>, time: Time) -> impl Iterator<Item = ImuSample> {
    let due = held.iter().rposition(|sample| sample.time <= time).map_or(0, |last| last + 1);
    held.drain(..due)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_played_sample_stamped_far_ahead_does_not_hold_up_those_behind_it() {
        let sample = |nanos| ImuSample { time: Time::from_nanos(nanos), ..ImuSample::default() };
        let mut held = VecDeque::from([1, 999, 3, 4, 5].map(sample));
        assert_eq!(take_due(&mut held, Time::from_nanos(4)).collect::<Vec<_>>(), [1, 999, 3, 4].map(sample));
        assert_eq!(held, [sample(5)]);
    }
}
