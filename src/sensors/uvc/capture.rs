//! A camera that is streaming: all the talk with its drivers. What they deliver goes to the assembler.

use super::assembler::{Assembler, Pool};
use super::calibration::Calibration;
use super::device::{AUTOMATIC, Control, MANUAL};
use super::discovery::{self, Mode};
use super::event::{Buffer, Event, Tap, Tapped};
use super::exposure::{self, AutoExposure};
use super::firmware::Family;
use super::hid::Hid;
use super::inspector::Losses;
use super::node::{self, Node};
use super::pairing::Side;
use super::plan::Plan;
use super::realsense::Model;
use super::recovery::Recovery;
use super::settings::{ExposureChoice, Settings};
use crate::calibration::Mounting;
use rustix::event::{PollFd, PollFlags, Timespec};
use std::io;
use std::time::Duration;
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};
use voxroam_core::geometry::{Frame, ImuSample, Time};

/// A stream with nothing good for this long has stalled. Starting one takes a RealSense about a second.
const STALL_SECONDS: f64 = 3.0;
/// A camera that has streamed for this long is in good health.
const HEALTHY_SECONDS: f64 = 5.0;
/// How long the kernel and udev may take over the nodes of a camera that has just been plugged in.
const SETTLING: Duration = Duration::from_secs(1);
const POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// Seconds between readings of an exposure that the frames do not state.
const EXPOSURE_PERIOD: f64 = 0.5;
/// A new exposure reaches the frames that arrive this many periods later: the next one is already being exposed.
const EXPOSURE_LATENCY: f64 = 1.5;
/// Seconds between readings of a D455's colour table, which its firmware rewrites as it warms.
const THERMAL_PERIOD: f64 = 20.0;
/// The longest wait, in seconds, before another attempt to start the IMU. A failing one may hold up the frames.
const LONGEST_IMU_WAIT: f64 = 60.0;

/// A video node, with its metadata node if the kernel has one, and whether that gives a RealSense's own blocks.
struct Nodes {
    video: Node,
    metadata: Option<(Node, bool)>,
}

impl Nodes {
    /// Also returns the bytes from one row to the next.
    fn prepare(mut video: Node, mode: &Mode) -> Result<(Self, usize)> {
        // First, since some kernels refuse a metadata format once the video node has buffers.
        let metadata = mode.metadata.as_deref().and_then(|node| Node::metadata(node).ok());
        video.prepare(mode).map(|stride| (Self { video, metadata }, stride))
    }

    fn start(&mut self) -> io::Result<()> {
        self.metadata.take_if(|(node, _)| node.start().is_err());
        self.video.start()
    }
}

impl Pool for Vec<Nodes> {
    fn bytes(&self, side: Side, buffer: &Buffer) -> &[u8] {
        self[side as usize].video.bytes(buffer)
    }

    fn give_back(&self, side: Side, buffer: Buffer) -> io::Result<()> {
        self[side as usize].video.give_back(buffer)
    }
}

/// The built-in IMU, if it is in use.
struct Imu {
    hid: Result<Hid>,
    /// The last attempt to start it, and the seconds until the next if it is silent.
    started: Time,
    wait: f64,
}

pub struct Capture<'a> {
    plan: Plan,
    calibration: Calibration,
    /// Depth, and then the image if there is one.
    nodes: Vec<Nodes>,
    imu: Option<Imu>,
    assembler: Assembler,
    auto_exposure: Option<AutoExposure>,
    recovery: &'a mut Recovery,
    tap: Tap<'a>,
    image_stalled: bool,
    started: Time,
    exposure_read: Time,
    /// None unless the colour table follows the camera's temperature.
    table_read: Option<Time>,
}

impl<'a> Capture<'a> {
    /// `wants_imu` is asked only of a camera that has one.
    pub fn open(settings: &Settings, recovery: &'a mut Recovery, wants_imu: impl FnOnce() -> bool) -> Result<Self> {
        Self::tapped(settings, recovery, wants_imu, &|_, _| {})
    }

    pub(super) fn tapped(
        settings: &Settings,
        recovery: &'a mut Recovery,
        wants_imu: impl FnOnce() -> bool,
        tap: Tap<'a>,
    ) -> Result<Self> {
        let text = settings.stereo_text()?;
        let settings = &settings.with_pair(&text)?;
        let look = || {
            let cameras = discovery::plugged_in(settings.device.as_deref());
            tap(&Event::Cameras { cameras: cameras.clone(), settings: Box::new(settings.clone()) }, text.as_bytes());
            cameras
        };
        let plan = Plan::when_settled(look, settings, SETTLING)?;
        let (depth, family) = (Node::open(&plan.depth.node)?, Family::of(&plan.camera));
        if let Some(family) = family.filter(|_| recovery.is_due(plan.camera.address, Time::monotonic())) {
            family.firmware(&depth.device).restart();
            bail!(Device: "{} has failed twice in a row, so it is being restarted", plan.camera);
        }
        let (depth, stride) = Nodes::prepare(depth, &plan.depth)?;
        let calibration = Calibration::gather(&plan, settings, &Tapped(&depth.video.device, tap))
            .context_as(ErrorKind::Device, || &plan.camera)?;
        let (mut nodes, mut strides) = (vec![depth], [stride, 0]);
        if let Some(mode) = plan.image.as_ref().filter(|_| calibration.image.is_some()) {
            let (image, stride) = Nodes::prepare(Node::open(&mode.node)?, mode)?;
            strides[1] = stride;
            nodes.push(image);
        }
        let uses_imu = calibration.imu.is_some() && wants_imu();
        if let Err(error) = nodes.iter_mut().try_for_each(Nodes::start) {
            bail!(Device: "{} would not start: {error}. Try a USB 3 port, or a lower camera.size or camera.rate", plan.camera);
        }
        let started = Time::monotonic();
        tap(&Event::Started { strides, uses_imu, time: started }, &[]);
        let warms =
            family == Some(Family::RealSense(Model::D455)) && settings.colour.is_none() && plan.has_colour_camera();
        let mut capture = Self {
            assembler: Assembler::new(&plan, &calibration, strides, settings.full_size, started)?,
            imu: uses_imu.then(|| Imu {
                hid: Err(Error::of(ErrorKind::Device, "not started yet")),
                started: Time::default(),
                wait: 0.0,
            }),
            table_read: (warms && nodes.len() > 1).then_some(started),
            auto_exposure: None,
            image_stalled: false,
            exposure_read: Time::default(),
            plan,
            calibration,
            nodes,
            recovery,
            tap,
            started,
        };
        if family.is_some() {
            capture.take_over_exposure(settings.exposure);
        }
        capture.keep_imu_running();
        Ok(capture)
    }

    pub fn describe(&self) -> String {
        let image = self.plan.image.as_ref().filter(|_| self.nodes.len() > 1);
        let image = image.map_or(String::new(), |mode| format!(" and {mode}"));
        format!("{}, {} Mbit/s: {}{image}", self.plan.camera, self.plan.camera.megabits, self.plan.depth)
    }

    /// Where the frames' times come from.
    pub fn describe_timing(&self) -> String {
        let Some(timing) = self.assembler.streams.last().map(|stream| &stream.timing) else { return String::new() };
        let clock = if timing.is_stamped { "the camera's clock" } else { "arrival" };
        let exposure = match (&self.auto_exposure, timing.has_optical_time) {
            (Some(_), _) => "set here",
            (None, true) => "from the metadata",
            (None, false) => "as its control reads",
        };
        format!("timed by {clock}, with the exposure {exposure}")
    }

    /// What keeps the camera from doing its best, and how to mend it.
    pub fn problem(&self) -> Option<&str> {
        const STALLED: &str = "its images have stopped, so depth is used alone. Check the cable and the power supply";
        const USB2: &str =
            "it is on USB 2, which limits its size and rate. If it can do USB 3, use such a port and cable";
        let problem = self.calibration.problem.as_deref();
        problem.or(self.image_stalled.then_some(STALLED)).or(self.plan.on_usb2().then_some(USB2))
    }

    /// Where the built-in IMU is, if it is in use.
    pub fn imu_mounting(&self) -> Option<Mounting> {
        self.imu.as_ref().and(self.calibration.mounting())
    }

    /// The built-in IMU's name, or why it sends nothing. None if it is not in use.
    pub fn describe_imu(&self) -> Option<Result<String>> {
        let name = format!("the IMU in {}", self.plan.camera);
        Some(self.imu.as_ref()?.hid.as_ref().map(|_| name.clone()).map_err(Clone::clone).context(|| name))
    }

    /// Waits up to a tenth of a second, emits the IMU's samples, and tells whether it has put the newest frame in
    /// `frame`. Fails when the camera is gone or has stalled.
    pub fn read(&mut self, frame: &mut Frame, losses: &mut Losses, emit: &mut dyn FnMut(ImuSample)) -> Result<bool> {
        let filled = self.collect(losses, emit).and_then(|()| self.assembler.convert(&self.nodes, frame, losses));
        let filled = filled.map_err(|error| match error.raw_os_error() {
            Some(libc::ENODEV) => Error::of(ErrorKind::Device, format!("{} was unplugged", self.plan.camera)),
            _ => Error::of(ErrorKind::Device, format!("{}: {error}", self.plan.camera)),
        })?;
        let now = Time::monotonic();
        if now.since(self.assembler.streams[0].inspector.last_good) > STALL_SECONDS {
            let kind = if self.calibration.pair.is_some() { "stereo" } else { "depth" };
            bail!(Device: "{} sends no whole {kind} frames. Check the cable and the power supply", self.plan.camera);
        }
        if filled {
            if now.since(self.started) > HEALTHY_SECONDS {
                self.recovery.succeed();
            }
            self.follow_exposure(frame);
            self.follow_temperature();
            self.keep_imu_running();
            self.assembler.rectifier.apply(frame)?;
        }
        Ok(filled)
    }

    /// Takes every report and every filled buffer from the drivers.
    fn collect(&mut self, losses: &mut Losses, emit: &mut dyn FnMut(ImuSample)) -> io::Result<()> {
        let Self { nodes, assembler, tap, imu, .. } = self;
        let videos = nodes.iter().map(|nodes| PollFd::from_borrowed_fd(nodes.video.device.fd(), PollFlags::IN));
        let hid = imu.iter().flat_map(|imu| &imu.hid).map(|hid| PollFd::from_borrowed_fd(hid.fd(), PollFlags::OUT));
        let mut fds: heapless::Vec<_, 3> = videos.chain(hid).collect();
        // A failed poll, as after a signal, only means that all are asked a little early.
        let failed = rustix::event::poll(&mut fds, Some(&POLL)).is_err();
        let ready = [0, 1].map(|index| failed || fds.get(index).is_some_and(|fd| !fd.revents().is_empty()));
        drop(fds);
        let mut note = |assembler: &mut Assembler, event: Event, bytes: &[u8]| {
            tap(&event, bytes);
            assembler.note(&event, bytes, emit);
        };
        if let Some(Imu { hid, .. }) = imu
            && let Ok(reports) = hid
            && let Err(error) = reports.read(|bytes| note(assembler, Event::Report { time: Time::monotonic() }, bytes))
        {
            *hid = Err(Error::of(ErrorKind::Device, format!("reading it failed: {error}")));
        }
        for (side, Nodes { video, metadata }) in
            Side::BOTH.into_iter().zip(&*nodes).filter(|(side, _)| ready[*side as usize])
        {
            for _ in 0..node::BUFFERS {
                let Some(buffer) = video.take()? else { break };
                for (node, has_blocks) in metadata.iter().cycle().take(node::BUFFERS as usize) {
                    let Some(filled) = node.take()? else { break };
                    let event = Event::Metadata { side, sequence: filled.sequence, has_blocks: *has_blocks };
                    note(assembler, event, node.bytes(&filled));
                    node.give_back(filled)?;
                }
                let time = Time::monotonic();
                tap(&Event::Image { side, buffer: buffer.clone(), time }, video.bytes(&buffer));
                assembler.add(side, buffer, time, nodes, losses)?;
            }
        }
        if let Some(inspector) = assembler.streams.get(1).map(|stream| &stream.inspector) {
            self.image_stalled &= inspector.last_time.is_none();
            let depth_flows = Time::monotonic().since(assembler.streams[0].inspector.last_good) < STALL_SECONDS / 2.0;
            if depth_flows && Time::monotonic().since(inspector.last_good) > STALL_SECONDS {
                nodes[1].start()?;
                assembler.restart_images(Time::monotonic());
                self.image_stalled = true;
            }
        }
        Ok(())
    }

    /// Starts the IMU, and starts it again when it has failed or fallen silent.
    fn keep_imu_running(&mut self) {
        let (Some(imu), Some(model), now) = (&mut self.imu, &self.calibration.imu, Time::monotonic()) else { return };
        let heard = self.assembler.last_report.filter(|&report| report > imu.started);
        if imu.hid.is_ok() && now.since(heard.unwrap_or(imu.started)) > STALL_SECONDS {
            imu.hid = Err(Error::new("it sends nothing. Replug the camera, or update its firmware"));
            imu.wait = if heard.is_some() { 0.0 } else { imu.wait };
        }
        if imu.hid.is_err() && now.since(imu.started) >= imu.wait {
            let wait = (2.0 * imu.wait).clamp(0.5, LONGEST_IMU_WAIT);
            *imu = Imu { hid: Hid::open(self.plan.camera.address, model), started: Time::monotonic(), wait };
        }
    }

    fn note_exposure(&mut self, side: Side, seconds: f64, time: Time) {
        let event = Event::Exposure { side, seconds, time };
        (self.tap)(&event, &[]);
        self.assembler.note(&event, &[], &mut |_| {});
    }

    /// Sets the colour camera's exposure from here on, if that is wanted and it lets us.
    fn take_over_exposure(&mut self, choice: ExposureChoice) {
        let Some((mode, nodes)) =
            self.plan.image.as_ref().zip(self.nodes.get(1)).filter(|_| self.plan.has_colour_camera())
        else {
            return;
        };
        let device = &nodes.video.device;
        let ranges = device.range(Control::Exposure).ok().zip(device.range(Control::Gain).ok());
        self.auto_exposure = (ranges.filter(|_| choice == ExposureChoice::Auto))
            .and_then(|(exposures, gains)| AutoExposure::new(exposures, gains, 1.0 / mode.rate()))
            .filter(|_| device.set(Control::ExposureMode, MANUAL).is_ok());
        self.apply_exposure(Time::default());
    }

    /// Sends our setting. Without one, or if it is refused, the camera sees to its own exposure.
    fn apply_exposure(&mut self, from: Time) {
        let device = &self.nodes[1].video.device;
        let granted = self.auto_exposure.as_ref().and_then(|auto| {
            device
                .set(Control::Gain, auto.setting.gain)
                .and_then(|_| device.set(Control::Exposure, auto.setting.exposure))
                .ok()
        });
        match granted {
            Some(units) => self.note_exposure(Side::Image, f64::from(units) * exposure::UNIT, from),
            None => {
                self.auto_exposure = None;
                // Also after a run that was killed, and left it manual. A camera without the control needs nothing.
                device.set(Control::ExposureMode, AUTOMATIC).ok();
            }
        }
    }

    fn follow_exposure(&mut self, frame: &Frame) {
        let (now, periods) = (
            Time::monotonic(),
            [Some(&self.plan.depth), self.plan.image.as_ref()].map(|mode| mode.map_or(0.0, |mode| 1.0 / mode.rate())),
        );
        if self.auto_exposure.as_mut().is_some_and(|auto| auto.adapt(&frame.colour)) {
            self.apply_exposure(now.plus(EXPOSURE_LATENCY * periods[1]));
        }
        if now.since(self.exposure_read) < EXPOSURE_PERIOD {
            return;
        }
        self.exposure_read = now;
        let firmware = Family::of(&self.plan.camera).filter(|_| !self.assembler.streams[0].timing.has_optical_time);
        let depth = firmware.and_then(|family| family.firmware(&self.nodes[0].video.device).depth_exposure());
        let image = match self.nodes.get(1).filter(|_| self.auto_exposure.is_none()) {
            Some(nodes) if self.plan.has_colour_camera() => {
                nodes.video.device.get(Control::Exposure).ok().map(|units| f64::from(units) * exposure::UNIT)
            }
            Some(_) => depth,
            None => None,
        };
        for (side, seconds) in Side::BOTH.into_iter().zip([depth, image]) {
            seconds.inspect(|seconds| self.note_exposure(side, seconds.min(periods[side as usize]), now));
        }
    }

    fn follow_temperature(&mut self) {
        let now = Time::monotonic();
        let Some(read) = self.table_read.as_mut().filter(|read| now.since(**read) > THERMAL_PERIOD) else { return };
        *read = now;
        let firmware = Family::RealSense(Model::D455).firmware(&self.nodes[0].video.device);
        let colour = self.plan.image.as_ref().and_then(|mode| firmware.colour(mode.size).ok());
        if let Some((lens, pose)) = colour.filter(|colour| Some(colour) != self.calibration.image.as_ref())
            && self.assembler.rectifier.recalibrate(&self.calibration.depth, &lens, &pose).is_ok()
        {
            self.calibration.image = Some((lens, pose));
        }
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        if self.auto_exposure.take().is_some() {
            self.apply_exposure(Time::default());
        }
    }
}
