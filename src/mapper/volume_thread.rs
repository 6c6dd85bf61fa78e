//! The volume's thread.
//!
//! The log is the map. If the volume fails, mapping goes on without it, and exports lose nothing.

use super::drivable::GridShare;
use nalgebra::Vector3;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, TryLockError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::model::{BodyMask, KeyframeId, Placement};
use voxroam_volume::{SharedGrid, Volume};

/// Each batch fuses one keyframe: its own, or else one that has moved. One batch in this many takes out and puts
/// back a second, so that a loop's backlog shrinks even in new territory, without a burst of load.
const CATCH_UP_EVERY: usize = 4;
/// Live, a backlog is also worked off between batches, one keyframe at this interval.
const IDLE: Duration = Duration::from_millis(100);
/// Checkpoints only save fusing again after a crash, so they are rare, which spares the flash.
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(120);
/// Live, a query gives up on a volume that is busy for longer than one keyframe's fusion takes.
const PATIENCE: Duration = Duration::from_millis(30);

/// The volume, which its thread shares with those who ask for the mesh. The default has none.
#[derive(Clone, Default)]
pub(super) struct SharedVolume {
    volume: Arc<Mutex<Option<Volume>>>,
    is_live: bool,
    pub grid_share: Arc<GridShare>,
}

impl SharedVolume {
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        work(self.volume.lock().map_err(|_| failed())?.as_mut().ok_or_else(closed)?)
    }

    /// Live, None if the volume stays busy.
    pub(super) fn try_with<T>(&self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<Option<T>> {
        if !self.is_live {
            return self.with(work).map(Some);
        }
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            match self.volume.try_lock() {
                Ok(mut volume) => return work(volume.as_mut().ok_or_else(closed)?).map(Some),
                Err(TryLockError::Poisoned(_)) => return Err(failed()),
                Err(TryLockError::WouldBlock) => std::thread::sleep(PATIENCE / 30),
            }
        }
        Ok(None)
    }
}

/// A volume that was left half changed must not answer as if it were current.
fn failed() -> Error {
    Error::of(ErrorKind::Internal, "fusion has failed; the map is still recorded")
}

fn closed() -> Error {
    Error::of(ErrorKind::Stopped, "no map is being made")
}

/// Marks the grid as stale when the volume's thread ends, however it does.
struct StaleAtEnd(SharedGrid);

impl Drop for StaleAtEnd {
    fn drop(&mut self) {
        if let Ok(mut grid) = self.0.write() {
            grid.is_stale = true;
        }
    }
}

/// What a batch changed.
pub(super) struct Update {
    pub moved: Vec<Placement>,
    /// The keyframes that are to be taken out.
    pub leaving: Arc<[KeyframeId]>,
    /// Where the camera is, if that is in the main part.
    pub camera: Option<Vector3<f64>>,
    /// The bytes that the volume and the drivable grid may now hold.
    pub memory: usize,
    /// Whether the map has stopped growing.
    pub is_full: bool,
    pub body: BodyMask,
}

pub(super) struct VolumeThread {
    updates: SyncSender<Update>,
    thread: JoinHandle<()>,
    busy_micros: Arc<AtomicU64>,
    volume: SharedVolume,
}

impl VolumeThread {
    pub(super) fn spawn(volume: Volume, is_live: bool) -> Result<(Self, (SharedVolume, SharedGrid))> {
        let (grid, (updates, inbox)) = (volume.occupancy(), sync_channel(2));
        let shared = SharedVolume { volume: Arc::new(Mutex::new(Some(volume))), is_live, grid_share: Arc::default() };
        let guard = StaleAtEnd(grid.clone());
        let busy_micros = Arc::new(AtomicU64::new(0));
        let (volume, busy) = (shared.clone(), busy_micros.clone());
        let run = move || {
            let (shared, _guard) = (volume.clone(), guard);
            let work = move || fuse(&shared, &inbox, is_live, &busy);
            if let Err(error) = if is_live { on_one_core(work) } else { work() } {
                log::warn!("{error}. Fusion has stopped; the map is still recorded, and exports are whole");
            }
            let left = volume.volume.lock().ok().and_then(|mut volume| volume.take());
            if let Some(volume) = left {
                volume.close();
            }
        };
        let thread = std::thread::Builder::new()
            .name("volume".into())
            .spawn(run)
            .context_as(ErrorKind::OutOfMemory, || "starting the volume's thread")?;
        Ok((Self { updates, thread, busy_micros, volume: shared.clone() }, (shared, grid)))
    }

    pub(super) fn send(&self, update: Update) {
        let _ = self.updates.send(update);
    }

    /// Whether any of these keyframes is still fused, or the volume is too busy to tell.
    pub(super) fn may_hold_any(&self, keyframes: &[KeyframeId]) -> bool {
        let answer = self.volume.try_with(|volume| Ok(keyframes.iter().any(|keyframe| volume.holds(*keyframe))));
        answer.is_ok_and(|holds| holds != Some(false))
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

fn fuse(volume: &SharedVolume, inbox: &Receiver<Update>, is_live: bool, busy_micros: &AtomicU64) -> Result<()> {
    let (mut backlog, mut batches, mut saved) = (0, 0usize, Instant::now());
    let (mut is_full, mut is_failing) = (false, false);
    loop {
        let received = inbox.recv_timeout(if is_live && backlog > 0 { IDLE } else { CHECKPOINT_PERIOD });
        let start = Instant::now();
        let fusions = match received {
            Ok(update) => {
                (batches, is_full) = (batches + 1, update.is_full);
                let memory = volume.grid_share.divide(update.memory);
                volume.with(|volume| {
                    update.camera.into_iter().for_each(|camera| volume.follow(camera));
                    volume.place(&update.moved);
                    volume.retire(&update.leaving);
                    volume.set_memory(memory);
                    volume.hide(update.body);
                    Ok(1 + usize::from(batches.is_multiple_of(CATCH_UP_EVERY)))
                })?
            }
            Err(RecvTimeoutError::Timeout) => 1,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        };
        for _ in 0..fusions {
            // A keyframe that cannot be read is tried again with the next batch.
            let worked = volume.with(|volume| {
                let worked = volume.work(1);
                volume.set_stale(is_full || worked.is_err());
                Ok(worked)
            })?;
            if let (Err(error), false) = (&worked, std::mem::replace(&mut is_failing, worked.is_err())) {
                log::warn!("{error}. Fusion waits until that keyframe can be read");
            }
            backlog = worked.unwrap_or(0);
        }
        if saved.elapsed() >= CHECKPOINT_PERIOD && !is_full {
            volume.with(|volume| {
                volume.checkpoint();
                Ok(())
            })?;
            saved = Instant::now();
        }
        busy_micros.fetch_add(start.elapsed().as_micros() as u64, Ordering::Relaxed);
    }
}
