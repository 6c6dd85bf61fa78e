//! ROS 1 and ROS 2 bags, without ROS. A survey of the start picks the topics; then they stream by header stamps.

mod container;
mod files;
mod frames;
mod inertial;
pub mod live;
mod mcap_file;
mod messages;
mod optics;
mod parts;
mod picture;
mod probe;
mod ros1_file;
mod sqlite_file;
mod streams;
mod survey;
mod topics;
mod viewer;
mod wheels;

pub(super) use parts::find;

use super::Options;
use super::source::{Batch, Faults, Opened, RING, Source, Window};
use crate::calibration::Calibration;
use crate::rectify::Rectifier;
use crate::wire;
use files::Files;
use frames::{Frames, PairedDepth};
use inertial::Inertial;
use probe::Probe;
use std::path::{Path, PathBuf};
use streams::{MAX_QUEUED, REORDER, Role, Streams};
use survey::{Survey, TopicSample};
use topics::Chosen;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::IMU_LEAD;
use voxroam_core::geometry::Time;

/// What a cursor holds besides a message: a decompressor's window and blocks, or SQLite's cache.
const CURSOR_BYTES: usize = 3 << 20;

pub(super) fn open(path: &Path, paths: Vec<PathBuf>, options: &Options) -> Result<Opened> {
    let files = Files::new(paths);
    let survey = Survey::take(&files)?;
    let mut chosen = topics::choose(&survey, options).context(|| path.display())?;
    let pair =
        chosen.colour.filter(|_| chosen.is_stereo).map(|left| optics::stereo(&survey, [left, chosen.depth], options));
    let pair = pair.transpose().context(|| path.display())?;
    let mut given = pair.as_ref().map_or_else(|| options.given_calibration(), |pair| Ok(Some(pair.left.clone())))?;
    let mut names = [Some(chosen.depth), chosen.colour, chosen.gyro, chosen.accel, chosen.odometry]
        .map(|topic| topic.map(TopicSample::name));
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
    let frames = |chosen: &Chosen, names, quiet| {
        let (streams, faults) = (Streams::new(&files, names, &survey.details), Faults { quiet, ..Faults::default() });
        Frames::new(streams, chosen, &survey.details, options.depth_scale, faults)
    };
    let probe =
        Probe::take(frames(&chosen, [names[0], names[1], None, None, None], true)).context(|| path.display())?;
    if let Some(colour) = chosen.colour.take_if(|_| probe.sizes[2] == 0) {
        // The frames are then the depth camera's own, with its whole view. Only registered depth has colour's lens.
        names[1] = None;
        let of_colour = || topics::info_of(&survey, colour, None)?.first.camera_info(colour.says(&["rect"])).ok();
        let fits = |info: &Calibration| info.size == Some((probe.sizes[0], probe.sizes[1]));
        given = match optics::is_registered(chosen.depth, colour) {
            true => given.or_else(|| of_colour().filter(fits)),
            false => given.filter(|_| {
                !chosen.depth.is_viewers() && topics::info_of(&survey, chosen.depth, Some(colour)).is_none()
            }),
        };
    }
    log::info!("reading {}", names.into_iter().flatten().collect::<Vec<_>>().join(", "));
    let rectifier = match (&pair, probe.sizes) {
        (Some(pair), [right @ .., width, height]) => pair.rectifier([width, height], right),
        (None, sizes) => optics::rectifier(&survey, &chosen, given.as_ref(), sizes),
    };
    let rectifier = rectifier.context(|| path.display())?;
    let mounting = optics::mounting(&survey, &chosen).context(|| path.display())?;
    let mounting = given.and_then(|given| given.mounting).or(mounting).map(|mounting| rectifier.mounting(mounting));
    let scale = if pair.is_some() { None } else { probe.depths.judge(probe.depth_unit).context(|| path.display())? };
    let is_assumed = !rectifier.registers() && chosen.colour.is_some_and(|colour| !colour.is_viewers());
    for doubt in [probe.complaint, scale, is_assumed.then(|| probe.edges.judge()).flatten()].into_iter().flatten() {
        log::warn!("{}: {doubt}", path.display());
    }

    // Each topic may come to have a cursor of its own, which passes over the largest messages too.
    let [depth, colour] = [Some(chosen.depth), chosen.colour].map(|topic| topic.map_or(0, |topic| topic.length));
    let cursors = names.iter().flatten().count() * (CURSOR_BYTES + depth.max(colour));
    let memory = cursors + MAX_QUEUED + (REORDER + 2) * (depth + colour) + rectifier.bytes(RING);
    let count = |counts: &std::collections::BTreeMap<String, u64>| counts.get(chosen.depth.name()).copied();
    let source = Bag {
        path: path.to_owned(),
        frames: frames(&chosen, names, false),
        rectifier,
        inertial: Inertial::default(),
        wheels: wheels::Wheels::default(),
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
        mounting,
        memory,
    })
}

struct Bag {
    path: PathBuf,
    frames: Frames,
    rectifier: Rectifier,
    inertial: Inertial,
    wheels: wheels::Wheels,
    /// A frame whose IMU samples did not fit in one batch.
    waiting: Option<PairedDepth>,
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
            self.wheels.take(&mut frames.streams, from, until, &mut batch.odometry)?;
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
            if let Some(complaint) = frames.complaint()? {
                log::warn!("{}: {complaint}", self.path.display());
            }
            for (role, name, started) in
                [(Role::Gyro, "IMU", self.inertial.started), (Role::Odometry, "odometry", self.wheels.started)]
            {
                if frames.streams.has(role) && self.delivered && !started {
                    log::warn!(
                        "{}: no {name} sample is stamped near the frames. Is it on another clock?",
                        self.path.display()
                    );
                }
            }
        }
        Ok(more)
    }
}
