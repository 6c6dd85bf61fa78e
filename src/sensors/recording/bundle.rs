//! The sensor data in a bundle from `voxroam doctor`, as a recording.

use super::Options;
use super::source::{Batch, Identity, MAX_BATCH, Opened, RING, Source, Window};
use crate::uvc::bundle::Replay;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Frame;

pub(super) fn open(path: &Path, options: &Options) -> Result<Opened> {
    let replay = || Replay::open(path).context(|| path.display());
    let (mut probe, mut frame, mut identity) = (replay()?, Frame::default(), Identity::default());
    loop {
        match probe.step(&mut frame, &mut |_| {}).context(|| path.display())? {
            Some(true) => break,
            Some(false) => {}
            None => bail!("{}: its camera sent no whole frame. See camera.txt in the bundle", path.display()),
        }
    }
    if let Some(problem) = &probe.problem {
        log::warn!("{}: {problem}", path.display());
    }
    identity.times.update(&frame.time.nanos().to_le_bytes());
    identity.content.update(bytemuck::cast_slice(frame.depth.pixels()));
    identity.content.update(frame.right.pixels());
    Ok(Opened {
        source: Box::new(Bundle { path: path.into(), replay: replay()?, no_imu: options.no_imu }),
        identity: identity.finish(),
        frame_count: None,
        window: Window::new(frame.time, options),
        mounting: probe.mounting.filter(|_| !options.no_imu),
        memory: probe.bytes(RING),
    })
}

struct Bundle {
    path: PathBuf,
    replay: Replay,
    no_imu: bool,
}

impl Source for Bundle {
    fn fill(&mut self, window: &Window, batch: &mut Batch) -> Result<bool> {
        let Batch { imu, frame, has_frame, skipped, .. } = batch;
        let damaged = self.replay.losses.damaged;
        let more = loop {
            let mut keep = |sample| imu.extend(Some(sample).filter(|_| !self.no_imu));
            match self.replay.step(frame, &mut keep) {
                Ok(None) => break false,
                Ok(Some(filled)) => *has_frame = filled && window.contains(frame.time),
                Err(fault) => {
                    log::warn!("{}: {fault}. It is read up to there", self.path.display());
                    break false;
                }
            }
            if *has_frame || imu.len() >= MAX_BATCH {
                break true;
            }
        };
        *skipped = self.replay.losses.damaged - damaged;
        Ok(more)
    }
}
