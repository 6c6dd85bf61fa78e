//! Reads a recording as the stream of measurements that live sensors would give, decoding ahead on its own thread.

#[cfg(feature = "bags")]
mod bag;
#[cfg(feature = "bundles")]
mod bundle;
mod folder;
mod imu;
mod odometry;
mod options;
mod pairing;
mod plausible;
mod poses;
mod registration;
mod source;
#[cfg(all(feature = "bags", any(test, feature = "testing")))]
pub mod tests;
mod writer;

#[cfg(feature = "bags")]
pub use bag::live;
pub use options::{ColourUse, Options};
pub use poses::read_poses;
pub use writer::Writer;

use crate::calibration::Mounting;
use source::{Batch, MAX_BATCH, Opened, RING, Source, Window};
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use voxroam_core::error::{Context, ErrorKind, Result, bail};
use voxroam_core::geometry::{Frame, Measurement, Time};

/// A recording on disk, of any supported kind.
pub struct Recording {
    identity: String,
    frame_count: Option<u64>,
    window: Window,
    mounting: Option<Mounting>,
    memory: usize,
    /// Until the first measurement is asked for.
    source: Option<Box<dyn Source>>,
    decoder: Option<Decoder>,
    batch: Batch,
    /// How many of the batch's measurements have been handed out.
    delivered: usize,
    skipped: u64,
}

struct Decoder {
    filled: Receiver<Result<Batch>>,
    emptied: SyncSender<Batch>,
    thread: JoinHandle<()>,
}

impl Recording {
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        options.check()?;
        std::fs::metadata(path).context(|| path.display())?;
        let Opened { source, identity, frame_count, window, mounting, memory } = open_source(path, options)?;
        let (source, batch) = (Some(source), Batch::default());
        Ok(Self {
            identity,
            frame_count,
            window,
            mounting,
            memory,
            source,
            decoder: None,
            batch,
            delivered: 0,
            skipped: 0,
        })
    }

    /// Where the IMU is, if the calibration file or the camera says.
    pub fn imu_mounting(&self) -> Option<Mounting> {
        self.mounting
    }

    /// The bytes that reading takes, beyond the decoded frames. They count against the memory budget.
    pub fn memory(&self) -> u64 {
        self.memory as u64
    }

    /// The frames between `--start` and `--end`, bad ones included. For a bag it is its index's estimate, if any.
    pub fn frame_count(&self) -> Option<u64> {
        self.frame_count
    }

    /// A digest of the content, the same wherever the recording lies and whatever part of it is read.
    pub fn identity(&self) -> String {
        self.identity.clone()
    }

    /// Leaves out the frames at or before `time`, undecoded. Call it before the first `next`.
    pub fn skip_through(&mut self, time: Time) {
        self.window.first = self.window.first.max(time.plus(1e-9));
        self.window.resumed = true;
    }

    /// The bad frames that have been left out so far.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// The next measurement, or None at the end.
    pub fn next(&mut self) -> Result<Option<Measurement<'_>>> {
        while self.delivered == self.batch.imu.len() + self.batch.odometry.len() + usize::from(self.batch.has_frame) {
            if !self.next_batch()? {
                return Ok(None);
            }
        }
        let (Batch { imu, odometry, frame, .. }, index) = (&self.batch, self.delivered);
        self.delivered += 1;
        Ok(Some(match imu.get(index) {
            Some(&sample) => Measurement::Imu(sample),
            None => {
                odometry.get(index - imu.len()).map_or(Measurement::Frame(frame), |&own| Measurement::Odometry(own))
            }
        }))
    }

    /// Passes over frames until one is `wanted`, and shows it. `next` then gives the latest IMU samples and that frame.
    /// Call it before the first `next`.
    pub fn peek(&mut self, mut wanted: impl FnMut(Time) -> bool) -> Result<Option<&Frame>> {
        let mut imu = Vec::new();
        while self.next_batch()? {
            imu.drain(..imu.len().saturating_sub(MAX_BATCH));
            imu.append(&mut self.batch.imu);
            if self.batch.has_frame && wanted(self.batch.frame.time) {
                self.batch.imu = imu;
                return Ok(Some(&self.batch.frame));
            }
        }
        Ok(None)
    }

    fn next_batch(&mut self) -> Result<bool> {
        if let Some(source) = self.source.take() {
            self.decoder = Some(Decoder::start(source, self.window)?);
        }
        let Some(decoder) = &self.decoder else { return Ok(false) };
        // The thread is gone once it has read everything, and then needs no more buffers.
        decoder.emptied.send(std::mem::take(&mut self.batch)).ok();
        self.delivered = 0;
        match decoder.filled.recv() {
            Ok(batch) => self.batch = batch?,
            Err(_) => {
                if self.decoder.take().is_some_and(|decoder| decoder.thread.join().is_err()) {
                    bail!(Internal: "the recording's decoder failed. Please report this, with the recording");
                }
                return Ok(false);
            }
        }
        self.skipped += self.batch.skipped;
        Ok(true)
    }
}

fn open_source(path: &Path, options: &Options) -> Result<Opened> {
    #[cfg(feature = "bundles")]
    if crate::uvc::bundle::is_archive(path) {
        return bundle::open(path, options);
    }
    #[cfg(feature = "bags")]
    if let Some(files) = bag::find(path)? {
        return bag::open(path, files, options);
    }
    #[cfg(not(feature = "bags"))]
    if path.is_file() {
        bail!("{}: this build reads only folders. To read bags, build with the feature `bags`", path.display());
    }
    folder::open(path, options)
}

impl Decoder {
    fn start(mut source: Box<dyn Source>, window: Window) -> Result<Self> {
        let ((deliver, filled), (emptied, returned)) = (sync_channel(RING), sync_channel(RING));
        let decode = move || {
            for mut batch in (1..RING).map(|_| Batch::default()).chain(returned) {
                batch.clear();
                let outcome = source.fill(&window, &mut batch);
                let more = outcome == Ok(true);
                if deliver.send(outcome.map(|_| batch)).is_err() || !more {
                    break;
                }
            }
        };
        let thread = std::thread::Builder::new().name("decode".into()).spawn(decode);
        Ok(Self { filled, emptied, thread: thread.context_as(ErrorKind::OutOfMemory, || "starting the decoder")? })
    }
}
