//! ROS 1 and ROS 2 bags, without ROS. A survey of the start picks the topics; then they stream by header stamps.

mod container;
mod mcap_file;
mod messages;
mod optics;
mod picture;
mod ros1_file;
mod sqlite_file;
mod streams;
mod survey;
mod topics;
mod wire;

pub(super) use container::find;

use super::Options;
use super::pairing::Pairing;
use super::plausible::DepthSample;
use super::source::{Batch, Faults, Identity, MAX_BATCH, Opened, Source, Window};
use crate::error::{Context, Error, Result, bail};
use crate::geometry::{Frame, ImuSample, Time};
use crate::sensors::IMU_LEAD;
use crate::sensors::rectify::Rectifier;
use container::{Files, Message};
use picture::Picture;
use std::path::{Path, PathBuf};
use streams::{Role, Streams};
use survey::{Sighting, Survey};

/// Frames at the start that are decoded to check the bag.
const PROBES: usize = 5;
/// Seconds between two accelerometer samples beyond which the force between them is unknown.
const MAX_ACCEL_GAP: f64 = 0.1;

pub(super) fn open(path: &Path, paths: Vec<PathBuf>, options: &Options) -> Result<Opened> {
    let (files, given) = (Files::new(paths), options.given_calibration()?);
    let survey = Survey::take(&files)?;
    let chosen = topics::choose(&survey, options).context(|| path.display())?;
    let names = [Some(chosen.depth), chosen.colour, chosen.gyro, chosen.accel].map(|topic| topic.map(Sighting::name));
    for topic in [Some(chosen.depth), chosen.colour, chosen.gyro].into_iter().flatten() {
        if let [first, .., last] = topic.stamps[..]
            && first == last
        {
            bail!(
                "{}: the header stamps of {} stand still at {first} s. Its driver must set them",
                path.display(),
                topic.name()
            );
        }
    }
    log::info!("reading {}", names.into_iter().flatten().collect::<Vec<_>>().join(", "));
    let frames = |names, quiet| Frames {
        streams: Streams::new(&files, names),
        pairing: Pairing::new(&chosen.depth.stamps, chosen.colour.map_or(&[], |colour| &colour.stamps)),
        latest: [None; 2],
        depth_scale: options.depth_scale,
        paired: 0,
        faults: Faults { quiet, ..Faults::default() },
    };
    let probe = Probe::take(frames([names[0], names[1], None, None], true)).context(|| path.display())?;
    let rectifier = optics::rectifier(&survey, &chosen, given.as_ref(), probe.sizes).context(|| path.display())?;
    if let Some(doubt) = probe.depths.judge(probe.depth_unit).context(|| path.display())? {
        log::warn!("{}: {doubt}", path.display());
    }

    let count = |counts: &std::collections::BTreeMap<String, u64>| {
        names[..2].iter().flatten().filter_map(|&name| counts.get(name).copied()).min()
    };
    let source = Bag {
        path: path.to_owned(),
        frames: frames(names, false),
        rectifier,
        inertial: Inertial::default(),
        waiting: None,
        span: (probe.first, probe.first),
        counted: 0,
        delivered: false,
    };
    Ok(Opened {
        source: Box::new(source),
        identity: probe.identity.finish(),
        frame_count: survey.counts.as_ref().and_then(count).filter(|_| options.start.or(options.end).is_none()),
        window: Window::new(probe.first, options),
        mounting: given.and_then(|given| given.mounting),
    })
}

/// What the first few frames show.
#[derive(Default)]
struct Probe {
    first: Time,
    sizes: [usize; 4],
    depth_unit: f32,
    depths: DepthSample,
    identity: Identity,
}

impl Probe {
    fn take(mut frames: Frames) -> Result<Self> {
        let (mut probe, mut frame, mut sizes) = (Self::default(), Frame::default(), Vec::new());
        while sizes.len() < PROBES
            && frames.faults.count < 10 * PROBES as u64
            && let Some(shot) = frames.next()?
        {
            if frames.paired == 1 {
                probe.first = shot.time;
            }
            match frames.decode(&shot, &mut frame) {
                Ok(()) => sizes.push(super::source::sizes(&frame)),
                Err(fault) => {
                    frames.faults.report(fault);
                    continue;
                }
            }
            probe.identity.times.update(&shot.time.nanos().to_le_bytes());
            probe.identity.content.update(bytemuck::cast_slice(frame.depth.pixels()));
            probe.depths.add(&frame);
            probe.depth_unit = frame.depth_unit;
        }
        match (super::source::commonest(&sizes), frames.pairing.complaint(frames.paired)) {
            (Some(sizes), _) => Ok(Self { sizes, ..probe }),
            (None, Some(complaint)) if frames.paired == 0 => bail!("{complaint}"),
            (None, _) => bail!("no frame at the start is readable: {}", frames.faults.first),
        }
    }
}

/// A depth image that has found its colour image, which the pairing holds.
struct Shot {
    time: Time,
    depth_time: Time,
    depth: Message,
}

/// The image topics, in time order and paired.
struct Frames {
    streams: Streams,
    pairing: Pairing<(Time, Message)>,
    /// Of depth and of colour.
    latest: [Option<Time>; 2],
    depth_scale: Option<f64>,
    paired: u64,
    faults: Faults,
}

impl Frames {
    fn next(&mut self) -> Result<Option<Shot>> {
        let Self { streams, pairing, latest, faults, .. } = self;
        let has_colour = streams.has(Role::Colour);
        let mut image = |role: Role| loop {
            let Some((stamp, message)) = streams.next(role)? else { return Ok(None) };
            match (stamp, latest[role as usize]) {
                (Err(fault), _) => faults.report(format!("{}: a message {fault}", message.topic.name)),
                (Ok(stamp), Some(latest)) if stamp <= latest => faults.report(format!(
                    "{} at {stamp} s: time stands still or runs backwards from {latest}",
                    message.topic.name
                )),
                (Ok(stamp), _) => {
                    latest[role as usize] = Some(stamp);
                    return Ok(Some((stamp, message)));
                }
            }
        };
        while let Some((depth_time, depth)) = image(Role::Depth)? {
            if !has_colour || pairing.seek(depth_time, || Ok(image(Role::Colour)?.map(|colour| (colour.0, colour))))? {
                self.paired += 1;
                return Ok(Some(Shot {
                    time: pairing.nearest().map_or(depth_time, |colour| colour.0),
                    depth_time,
                    depth,
                }));
            }
        }
        Ok(None)
    }

    fn decode(&self, shot: &Shot, frame: &mut Frame) -> Result<()> {
        let named = |message: &Message, time, fault| Error::new(format!("{} at {time} s {fault}", message.topic.name));
        frame.depth_unit = Picture::parse(&shot.depth)
            .and_then(|picture| picture.depth(self.depth_scale, &mut frame.depth))
            .map_err(|fault| named(&shot.depth, shot.depth_time, fault))?;
        if let Some((time, colour)) = self.pairing.nearest() {
            Picture::parse(colour)
                .and_then(|picture| picture.colour(&mut frame.colour))
                .map_err(|fault| named(colour, *time, fault))?;
        }
        (frame.time, frame.depth_time) = (shot.time, shot.depth_time);
        Ok(())
    }
}

/// The IMU topic, or two of them, whose force is then interpolated to the gyroscope's times.
#[derive(Default)]
struct Inertial {
    /// The next sample to deliver.
    ahead: Option<ImuSample>,
    /// The accelerometer's samples on either side of it.
    forces: [Option<ImuSample>; 2],
    started: bool,
    faults: Faults,
}

impl Inertial {
    fn read(&mut self, streams: &mut Streams, role: Role) -> Result<Option<ImuSample>> {
        while let Some((stamp, message)) = streams.next(role)? {
            match stamp.and_then(|_| message.imu()) {
                Ok((sample, _)) => return Ok(Some(sample)),
                Err(fault) => self.faults.report(format!("{}: a message {fault}", message.topic.name)),
            }
        }
        Ok(None)
    }

    fn next(&mut self, streams: &mut Streams) -> Result<Option<ImuSample>> {
        while let Some(sample) = self.read(streams, Role::Gyro)? {
            if !streams.has(Role::Accel) {
                return Ok(Some(sample));
            }
            while self.forces[1].is_none_or(|after| after.time < sample.time) {
                let Some(next) = self.read(streams, Role::Accel)? else { return Ok(None) };
                self.forces = [self.forces[1], Some(next)];
            }
            let Some(after) = self.forces[1] else { break };
            let before = self.forces[0].filter(|_| after.time != sample.time).unwrap_or(after);
            let span = after.time.since(before.time);
            if before.time <= sample.time && span <= MAX_ACCEL_GAP {
                let share = if span > 0.0 { sample.time.since(before.time) / span } else { 0.0 };
                let accel = std::array::from_fn(|i| before.accel[i] + (after.accel[i] - before.accel[i]) * share);
                return Ok(Some(ImuSample { accel, ..sample }));
            }
        }
        Ok(None)
    }

    /// Appends the samples up to `until`, having dropped those that lead up to `from`. False if `out` filled first.
    fn take(&mut self, streams: &mut Streams, from: Time, until: Time, out: &mut Vec<ImuSample>) -> Result<bool> {
        while out.len() < MAX_BATCH {
            if self.ahead.is_none() {
                self.ahead = self.next(streams)?;
            }
            let Some(sample) = self.ahead.take_if(|sample| sample.time <= until) else { return Ok(true) };
            self.started |= sample.time >= from;
            out.extend(self.started.then_some(sample));
        }
        Ok(false)
    }
}

struct Bag {
    path: PathBuf,
    frames: Frames,
    rectifier: Rectifier,
    inertial: Inertial,
    /// A frame whose IMU samples did not fit in one batch.
    waiting: Option<Shot>,
    /// The times of the first frame and of the latest.
    span: (Time, Time),
    /// Faults that earlier batches have reported.
    counted: u64,
    delivered: bool,
}

impl Source for Bag {
    fn fill(&mut self, window: &Window, batch: &mut Batch) -> Result<bool> {
        let frames = &mut self.frames;
        let more = loop {
            let shot = match self.waiting.take() {
                None => frames.next()?,
                waiting => waiting,
            };
            let Some(shot) = shot.filter(|shot| shot.time <= window.last) else { break false };
            self.span.1 = shot.time;
            let (from, until) = (window.first_imu(), shot.time.plus(IMU_LEAD));
            if !self.inertial.take(&mut frames.streams, from, until, &mut batch.imu)? {
                self.waiting = Some(shot);
                break true;
            }
            if !window.contains(shot.time) {
                continue;
            }
            let place = || format!("{} at {} s", shot.depth.topic.name, shot.depth_time);
            match frames
                .decode(&shot, &mut batch.frame)
                .and_then(|()| self.rectifier.apply(&mut batch.frame).context(place))
            {
                Ok(()) => {
                    (batch.has_frame, self.delivered) = (true, true);
                    break true;
                }
                Err(fault) => frames.faults.report(fault),
            }
        };
        batch.skipped = frames.faults.count - std::mem::replace(&mut self.counted, frames.faults.count);
        if !more {
            if !self.delivered && !window.resumed {
                return Window::refuse_as_empty(self.span.1.since(self.span.0));
            }
            if let Some(complaint) = frames.pairing.complaint(frames.paired) {
                log::warn!("{}: {complaint}", self.path.display());
            }
            if frames.streams.has(Role::Gyro) && self.delivered && !self.inertial.started {
                log::warn!(
                    "{}: no IMU sample is stamped near the frames. Is it on another clock?",
                    self.path.display()
                );
            }
        }
        Ok(more)
    }
}
