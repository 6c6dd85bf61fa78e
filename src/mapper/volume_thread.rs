//! The volume's thread, and the handle through which planners query it.
//!
//! The log is the map. If the volume fails, mapping goes on without it, and exports lose nothing.

use nalgebra::Vector3;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::geometry::Pose;
use voxroam_core::model::Placement;
use voxroam_volume::{MeshChanges, Probe, Sector, Volume};

/// Each batch fuses one keyframe: its own, or else one that has moved. One batch in this many takes out and puts
/// back a second, so that a loop's backlog shrinks even in new territory, without a burst of load.
const CATCH_UP_EVERY: usize = 4;
/// Live, a backlog is also worked off between batches, one keyframe at this interval.
const IDLE: Duration = Duration::from_millis(100);
/// Checkpoints only save re-fusing after a crash, so they are rare, which spares the flash.
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(120);

/// What is round the robot, by the map as it is being made. Points are in the map's frame.
///
/// Clones share one volume and may be used from any thread. A query can wait a few milliseconds for a fusion.
#[derive(Clone)]
pub struct Surroundings(Arc<Mutex<Option<Volume>>>);

impl Surroundings {
    /// Whether a point is free, occupied or unknown, and how far it is from the nearest surface.
    ///
    /// While [`Status::map_full`](super::Status::map_full) is set, that is of the world as it last was mapped.
    pub fn probe(&self, point: [f64; 3]) -> Result<Probe> {
        self.with(|volume| volume.probe(point))
    }

    /// The mesh blocks that have changed since `version`, which is 0 at first.
    pub fn mesh_changes(&self, version: u64) -> Result<MeshChanges> {
        self.with(|volume| volume.mesh_changes(version))
    }

    pub(crate) fn sectors(&self, map_from_body: &Pose) -> Result<[Sector; 72]> {
        self.with(|volume| volume.sectors(map_from_body))
    }

    /// For a run that fuses nothing.
    pub(super) fn none() -> Self {
        Self(Arc::default())
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        // A volume that was left half changed must not answer as if it were current.
        let mut volume = self
            .0
            .lock()
            .map_err(|_| Error::of(ErrorKind::Internal, "fusion has failed; the map is still recorded"))?;
        work(volume.as_mut().ok_or_else(|| Error::of(ErrorKind::Stopped, "no map is being made"))?)
    }
}

/// What a batch changed.
pub(super) struct Update {
    pub moved: Vec<Placement>,
    pub camera: Option<Vector3<f64>>,
    /// The bytes that the volume may now hold.
    pub memory: usize,
    /// Whether the map has stopped growing.
    pub is_full: bool,
}

pub(super) struct VolumeThread {
    updates: SyncSender<Update>,
    thread: JoinHandle<()>,
    busy_micros: Arc<AtomicU64>,
}

impl VolumeThread {
    pub(super) fn spawn(volume: Volume, is_live: bool) -> Result<(Self, Surroundings)> {
        let (shared, (updates, inbox)) = (Surroundings(Arc::new(Mutex::new(Some(volume)))), sync_channel(2));
        let busy_micros = Arc::new(AtomicU64::new(0));
        let (volume, busy) = (shared.clone(), busy_micros.clone());
        let run = move || {
            let shared = volume.clone();
            let work = move || fuse(&shared, &inbox, is_live, &busy);
            if let Err(error) = if is_live { on_one_core(work) } else { work() } {
                log::warn!("{error}. Fusion has stopped; the map is still recorded, and exports are whole");
            }
            if let Some(volume) = volume.0.lock().ok().and_then(|mut volume| volume.take()) {
                volume.close();
            }
        };
        let thread = std::thread::Builder::new()
            .name("volume".into())
            .spawn(run)
            .context_as(ErrorKind::OutOfMemory, || "starting the volume's thread")?;
        Ok((Self { updates, thread, busy_micros }, shared))
    }

    pub(super) fn send(&self, update: Update) {
        let _ = self.updates.send(update);
    }

    pub(super) fn busy_seconds(&self) -> f64 {
        self.busy_micros.load(Ordering::Relaxed) as f64 * 1e-6
    }

    /// Does the work that is queued, and leaves any backlog to the next run. Returns the seconds spent in all.
    pub(super) fn finish(self) -> f64 {
        drop(self.updates);
        let _ = self.thread.join();
        self.busy_micros.load(Ordering::Relaxed) as f64 * 1e-6
    }
}

/// Live, a keyframe is not worth a burst on every core.
fn on_one_core(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    super::priority::stand_back();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build();
    pool.context_as(ErrorKind::OutOfMemory, || "starting the volume's thread")?.install(work)
}

fn fuse(volume: &Surroundings, inbox: &Receiver<Update>, is_live: bool, busy_micros: &AtomicU64) -> Result<()> {
    let (mut camera, mut backlog, mut batches, mut saved) = (Vector3::zeros(), 0, 0usize, Instant::now());
    loop {
        let received = inbox.recv_timeout(if is_live && backlog > 0 { IDLE } else { CHECKPOINT_PERIOD });
        let start = Instant::now();
        let fusions = match received {
            Ok(update) => {
                (camera, batches) = (update.camera.unwrap_or(camera), batches + 1);
                volume.with(|volume| {
                    volume.set_memory(update.memory);
                    volume.place(&update.moved);
                    if update.is_full {
                        volume.mark_stale();
                    }
                    Ok(1 + usize::from(batches.is_multiple_of(CATCH_UP_EVERY)))
                })?
            }
            Err(RecvTimeoutError::Timeout) => 1,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        };
        for _ in 0..fusions {
            backlog = volume.with(|volume| volume.work(1, camera))?;
        }
        if saved.elapsed() >= CHECKPOINT_PERIOD {
            volume.with(|volume| {
                volume.checkpoint();
                Ok(())
            })?;
            saved = Instant::now();
        }
        busy_micros.fetch_add(start.elapsed().as_micros() as u64, Ordering::Relaxed);
    }
}
