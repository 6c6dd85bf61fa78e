//! USB depth cameras behind the kernel's UVC driver.
//!
//! `discovery` lists them, `plan` picks the modes and `calibration` the lenses. Buffers from each `node` pass the
//! `inspector`, are matched by `pairing`, and are converted and rectified into frames.

mod cadence;
mod calibration;
mod discovery;
#[cfg(any(test, feature = "testing"))]
mod fake_unit;
#[cfg(any(test, feature = "testing"))]
pub mod fuzz;
mod inspector;
mod node;
mod pairing;
mod plan;
mod realsense;
mod settings;
#[cfg(test)]
mod tests;

pub use inspector::Losses;
pub use settings::Settings;

use super::rectify::Rectifier;
use calibration::Calibration;
use inspector::Inspector;
use node::{FilledBuffer, Node};
use pairing::{Pairing, Side};
use plan::Plan;
use rustix::event::{PollFd, PollFlags, Timespec};
use std::io;
use std::path::Path;
use std::time::Duration;
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};
use voxroam_core::geometry::{Frame, Time};

/// A stream with no good buffer for this long has stalled. Starting one takes a RealSense about a second.
const STALL_SECONDS: f64 = 3.0;
/// How long the kernel and udev may take over the nodes of a camera that has just been plugged in.
const SETTLING: Duration = Duration::from_secs(1);
const POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// A camera that is streaming.
pub struct Capture {
    plan: Plan,
    calibration: Calibration,
    /// Depth, and then the image if there is one.
    streams: Vec<(Node, Inspector)>,
    pairing: Pairing,
    rectifier: Rectifier,
    scratch: Vec<u8>,
    image_stalled: bool,
}

impl Capture {
    pub fn open(settings: &Settings) -> Result<Self> {
        let look = || discovery::cameras(Path::new("/sys"), discovery::driver_modes);
        let plan = Plan::when_settled(look, settings, SETTLING)?;
        let mut nodes = vec![Node::open(&plan.depth)?];
        let calibration =
            Calibration::gather(&plan, settings, &nodes[0]).context_as(ErrorKind::Device, || &plan.camera)?;
        let image = plan.image.as_ref().filter(|_| calibration.image.is_some());
        nodes.extend(image.map(Node::open).transpose()?);
        let rectifier =
            Rectifier::new(&calibration.depth, calibration.image.as_ref().map(|(lens, pose)| (lens, pose)))?;
        if let Err(error) = nodes.iter().try_for_each(Node::start) {
            bail!(Device: "{} would not start: {error}. Try a USB 3 port, or a lower camera.size or camera.rate", plan.camera);
        }
        let inspectors = [Side::Depth, Side::Image].map(|side| Inspector::new(side, Time::monotonic()));
        let pairing = Pairing::new(image.map(|image| 1.0 / image.rate().min(plan.depth.rate())));
        let streams = nodes.into_iter().zip(inspectors).collect();
        Ok(Self { plan, calibration, streams, pairing, rectifier, scratch: Vec::new(), image_stalled: false })
    }

    pub fn describe(&self) -> String {
        let image = self.plan.image.as_ref().filter(|_| self.streams.len() > 1);
        let image = image.map_or(String::new(), |mode| format!(" and {mode}"));
        format!("{}, {} Mbit/s: {}{image}", self.plan.camera, self.plan.camera.megabits, self.plan.depth)
    }

    /// What keeps the camera from doing its best, and how to mend it.
    pub fn problem(&self) -> Option<&str> {
        const STALLED: &str = "its images have stopped, so depth is used alone. Check the cable and the power supply";
        const USB2: &str =
            "it is on USB 2, which limits its size and rate. If it can do USB 3, use such a port and cable";
        let problem = self.calibration.problem.as_deref();
        problem.or(self.image_stalled.then_some(STALLED)).or(self.plan.on_usb2().then_some(USB2))
    }

    /// Waits up to a tenth of a second, and tells whether it has put the newest frame in `frame`.
    /// Fails when the camera is gone or has stalled.
    pub fn read(&mut self, frame: &mut Frame, losses: &mut Losses) -> Result<bool> {
        let filled = self.collect(losses).and_then(|()| self.convert(frame, losses));
        let filled = filled.map_err(|error| match error.raw_os_error() {
            Some(libc::ENODEV) => Error::of(ErrorKind::Device, format!("{} was unplugged", self.plan.camera)),
            _ => Error::of(ErrorKind::Device, format!("{}: {error}", self.plan.camera)),
        })?;
        if Time::monotonic().since(self.streams[0].1.last_good) > STALL_SECONDS {
            bail!(Device: "{} sends no whole depth frames. Check the cable and the power supply", self.plan.camera);
        }
        if filled {
            self.rectifier.apply(frame)?;
        }
        Ok(filled)
    }

    /// Takes every filled buffer from the driver.
    fn collect(&mut self, losses: &mut Losses) -> io::Result<()> {
        let mut fds: heapless::Vec<_, 2> =
            self.streams.iter().map(|s| PollFd::from_borrowed_fd(s.0.fd(), PollFlags::IN)).collect();
        // A failed poll, as after a signal, only means that the nodes are asked a little early.
        let _ = rustix::event::poll(&mut fds, Some(&POLL));
        drop(fds);
        for (node, inspector) in &mut self.streams {
            for _ in 0..node::BUFFERS {
                let Some(shot) = node.take()? else { break };
                let whole = node.layout.is_whole(node.bytes(&shot));
                if !inspector.accepts(&shot, whole, Time::monotonic(), losses) {
                    node.give_back(shot)?;
                } else if let Some(overtaken) =
                    self.pairing.add(inspector.side, FilledBuffer { time: inspector.cadence.steady(shot.time), ..shot })
                {
                    losses.stale += u64::from(inspector.side == Side::Depth);
                    node.give_back(overtaken)?;
                }
            }
        }
        if let [_, (node, inspector)] = &mut self.streams[..] {
            self.image_stalled &= inspector.last_time.is_none();
            if Time::monotonic().since(inspector.last_good) > STALL_SECONDS {
                self.pairing.forget_images();
                node.start()?;
                *inspector = Inspector::new(Side::Image, Time::monotonic());
                self.image_stalled = true;
            }
        }
        Ok(())
    }

    fn convert(&mut self, frame: &mut Frame, losses: &mut Losses) -> io::Result<bool> {
        let mut returned = Ok(());
        let pair = self.pairing.pair(|side, shot| {
            losses.stale += u64::from(side == Side::Depth);
            if let Err(error) = self.streams[side as usize].0.give_back(shot) {
                returned = Err(error);
            }
        });
        returned?;
        let Some((depth, image)) = pair else { return Ok(false) };
        let node = &self.streams[0].0;
        node.layout.depth(node.bytes(&depth), &mut frame.depth);
        (frame.time, frame.depth_time, frame.depth_unit) = (depth.time, depth.time, self.calibration.depth_unit);
        node.give_back(depth)?;
        let mut has_image = false;
        if let Some(image) = image {
            let node = &self.streams[1].0;
            has_image = node.layout.colour(node.bytes(&image), &mut self.scratch, &mut frame.colour);
            losses.damaged += u64::from(!has_image);
            frame.time = if has_image { image.time } else { frame.time };
            node.give_back(image)?;
        }
        if !has_image {
            frame.colour.reshape(0, 0);
        }
        Ok(true)
    }
}
