//! ROS 1 and ROS 2 bags, without ROS. A survey of the start picks the topics; then they stream by header stamps.

mod container;
mod files;
mod frames;
mod inertial;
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
mod wire;

pub(super) use parts::find;

use super::Options;
use super::source::{Batch, Faults, Opened, Source, Window};
use crate::rectify::Rectifier;
use files::Files;
use frames::{Frames, PairedDepth};
use inertial::Inertial;
use probe::Probe;
use std::path::{Path, PathBuf};
use streams::{Role, Streams};
use survey::{Survey, TopicSample};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::IMU_LEAD;
use voxroam_core::geometry::Time;

pub(super) fn open(path: &Path, paths: Vec<PathBuf>, options: &Options) -> Result<Opened> {
    let (files, given) = (Files::new(paths), options.given_calibration()?);
    let survey = Survey::take(&files)?;
    let chosen = topics::choose(&survey, options).context(|| path.display())?;
    let names =
        [Some(chosen.depth), chosen.colour, chosen.gyro, chosen.accel].map(|topic| topic.map(TopicSample::name));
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
    let frames = |names, quiet| {
        Frames::new(Streams::new(&files, names), &chosen, options.depth_scale, Faults { quiet, ..Faults::default() })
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

struct Bag {
    path: PathBuf,
    frames: Frames,
    rectifier: Rectifier,
    inertial: Inertial,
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
