//! The threads that bring measurements in: the camera, the IMU, or a recording in their place.
//!
//! A sensor's fault never ends the service. It is reported, and the sensor is looked for again.

use super::hub::{Hub, Pulse, TICK};
use super::inbox::copy_frame;
use crate::error::{Context, Result};
use crate::geometry::{Frame, ImuSample, Measurement, Time};
use crate::mapper::check_frame;
use crate::sensors::recording::Recording;
use crate::sensors::serial::Search;
use crate::sensors::uvc::{self, Capture, Losses};
use std::collections::VecDeque;
use std::time::Duration;

const RETRY: Duration = Duration::from_millis(500);
/// Each control transfer to a camera that does not answer takes five seconds to fail.
const OPENING_SECONDS: f64 = 120.0;
/// A recording's IMU runs a little ahead of its frames. More than this many samples are let through early.
const MOST_HELD: usize = 1024;

pub(super) fn camera(hub: &Hub, pulse: &Pulse, settings: &uvc::Settings) {
    let (mut frame, mut losses) = (Frame::default(), Losses::default());
    let mut stream = || -> Result<()> {
        pulse.allow(OPENING_SECONDS);
        let mut capture = Capture::open(settings)?;
        let name = capture.describe();
        while hub.running() {
            // Not a beat: restarting a stalled image stream takes control transfers too.
            pulse.allow(OPENING_SECONDS / 4.0);
            if capture.read(&mut frame, &mut losses)? {
                // A frame that the mapper refuses is the camera's fault, and must not end the service.
                check_frame(&frame, None).context(|| &name)?;
                hub.deliver_frame(&mut frame);
                hub.status().camera.report("camera", Some(&name), capture.problem());
            }
            let dropped = &mut hub.status().dropped;
            (dropped.lost, dropped.damaged, dropped.stale) = (losses.lost, losses.damaged, losses.stale);
        }
        Ok(())
    };
    while hub.running() {
        if let Err(error) = stream() {
            hub.status().camera.report("camera", None, Some(&error.to_string()));
            hub.rest(RETRY);
        }
    }
}

pub(super) fn imu(hub: &Hub, pulse: &Pulse, mut search: Search) {
    let go_on = || {
        pulse.beat();
        hub.running()
    };
    let report = |device: Option<&str>, problem: Option<&str>| {
        hub.status().imu.get_or_insert_default().report("IMU", device, problem);
    };
    while go_on() {
        let streamed = search.find(&go_on).and_then(|mut imu| {
            let name = imu.describe();
            while go_on() {
                imu.read(TICK, |sample| hub.deliver_sample(sample))?;
                report(Some(&name), imu.stream.problem());
            }
            Ok(())
        });
        if let (Err(error), true) = (streamed, hub.running()) {
            report(None, Some(&error.to_string()));
            hub.rest(RETRY);
        }
    }
}

/// Delivers each measurement when its time comes, with its own timestamp, until the recording ends.
pub(super) fn play(hub: &Hub, pulse: &Pulse, mut recording: Recording, name: &str) -> Result<()> {
    let (mut frame, mut held, mut started) = (Frame::default(), VecDeque::<ImuSample>::new(), false);
    let wait_for = |time: Time| {
        let seconds = time.since(hub.now()).max(0.0);
        pulse.allow(seconds + OPENING_SECONDS);
        hub.rest(Duration::from_secs_f64(seconds));
    };
    hub.status().camera.report("camera", Some(name), None);
    while let Some(measurement) = recording.next()?.filter(|_| hub.running()) {
        let next = match measurement {
            Measurement::Imu(sample) => {
                held.push_back(sample);
                if held.len() > MOST_HELD {
                    held.pop_front().into_iter().for_each(|oldest| hub.deliver_sample(oldest));
                }
                continue;
            }
            Measurement::Frame(next) => next,
        };
        if !std::mem::replace(&mut started, true) {
            hub.set_clock(next.time);
        }
        copy_frame(next, &mut frame);
        while let Some(&sample) = held.front().filter(|sample| sample.time <= frame.time) {
            wait_for(sample.time);
            hub.deliver_sample(sample);
            hub.status().imu.get_or_insert_default().report("IMU", Some(name), None);
            held.pop_front();
        }
        wait_for(frame.time);
        hub.deliver_frame(&mut frame);
        hub.status().dropped.damaged = recording.skipped();
    }
    Ok(())
}
