//! The back end's thread, and the exchange with it.
//!
//! One batch is in flight at a time. In a replay its snapshot is taken when the next batch is ready, a fixed
//! point of the stream, so the result does not depend on timing. Live, it is taken as soon as it is there.

use super::builder::{MapBuilder, MapFrame};
use super::status::{Load, Status, Tally};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Error, ErrorKind, Result};
use voxroam_core::geometry::Pose;
use voxroam_core::memory::resident_bytes;
use voxroam_core::model::{Batch, KeyframeId, Snapshot};
use voxroam_graph::Graph;
use voxroam_store::Health;
use voxroam_tracking::Tracker;

/// A full map sends no batches once tracking has left it, so the back end is woken this often to see if it still is.
const WAKING: Duration = Duration::from_secs(1);

type Job = (Batch, Load);
/// With `base_from_camera`, and the keyframes that tracking is to leave.
type Answer = (Arc<Snapshot>, Option<MapFrame>, Option<Pose>, Arc<[KeyframeId]>);

/// The back end's share of the status, and when it began its current batch.
type SharedStatus = Mutex<(Status, Option<Instant>)>;

pub(super) struct Worker {
    running: Option<(SyncSender<Job>, JoinHandle<Result<Graph>>)>,
    snapshots: Receiver<Answer>,
    /// The one that the tracker has.
    pub snapshot: Arc<Snapshot>,
    /// As of that snapshot.
    pub map_frame: Option<MapFrame>,
    pub base_from_camera: Option<Pose>,
    /// The keyframes that the last frames of that snapshot's batch, and of the batch in flight, were tracked from.
    pub reference: Option<KeyframeId>,
    next_reference: Option<KeyframeId>,
    shared: Arc<SharedStatus>,
    health: Health,
    is_live: bool,
    is_waiting: bool,
    /// When the last snapshot came, if it said that the map is full.
    full_at: Option<Instant>,
}

fn lock(shared: &SharedStatus) -> MutexGuard<'_, (Status, Option<Instant>)> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Worker {
    /// A live map comes with its `health`.
    pub(super) fn spawn(mut builder: MapBuilder, health: Option<Health>) -> Result<Self> {
        let (is_live, health) = (health.is_some(), health.unwrap_or_default());
        let ((batches, inbox), (outbox, snapshots)) = (sync_channel::<Job>(1), sync_channel(1));
        let shared = Arc::new(Mutex::new((builder.status(), None)));
        let (posted, snapshot, map_frame) = (shared.clone(), Arc::new(builder.snapshot()), builder.map_frame());
        let base_from_camera = builder.base_from_camera();
        let run = move || {
            if is_live {
                super::priority::stand_back();
            }
            for (batch, load) in inbox {
                lock(&posted).1 = Some(Instant::now());
                let snapshot = builder.process(batch, load)?;
                *lock(&posted) = (builder.status(), None);
                let leaving = builder.compaction.leaving.clone();
                let _ = outbox.send((Arc::new(snapshot), builder.map_frame(), builder.base_from_camera(), leaving));
            }
            let (status, graph) = builder.finish()?;
            lock(&posted).0 = status;
            Ok(graph)
        };
        let thread = std::thread::Builder::new()
            .name("back end".into())
            .spawn(run)
            .context_as(ErrorKind::OutOfMemory, || "starting the back end's thread")?;
        Ok(Self {
            running: Some((batches, thread)),
            snapshots,
            snapshot,
            map_frame,
            base_from_camera,
            reference: None,
            next_reference: None,
            shared,
            health,
            is_live,
            is_waiting: false,
            full_at: None,
        })
    }

    pub(super) fn status(&self) -> Status {
        let (status, since) = lock(&self.shared).clone();
        let busy_seconds = since.map_or(0.0, |since| since.elapsed().as_secs_f64());
        let storage_problem = self.health.problem();
        let map_full = status.map_full || storage_problem.is_some();
        Status { busy_seconds, resident_bytes: resident_bytes(), map_full, storage_problem, ..status }
    }

    /// The back end cannot begin or end a batch while this is locked.
    #[cfg(test)]
    pub(super) fn shared_status(&self) -> Arc<SharedStatus> {
        self.shared.clone()
    }

    /// Hands the tracker's batches over, and the snapshots back.
    pub(super) fn exchange(&mut self, tracker: &mut Tracker, tally: &mut Tally) -> Result<()> {
        loop {
            if self.is_waiting {
                let received = match self.is_live {
                    true => self.snapshots.try_recv(),
                    false if tracker.outbox().is_empty() => Err(TryRecvError::Empty),
                    false => self.snapshots.recv().map_err(TryRecvError::from),
                };
                match received {
                    Ok((snapshot, map_frame, base_from_camera, leaving)) => {
                        (self.snapshot, self.map_frame) = (snapshot.clone(), map_frame);
                        self.base_from_camera = base_from_camera;
                        self.full_at = (self.is_live && snapshot.is_full).then(Instant::now);
                        self.reference = self.next_reference;
                        tracker.allow_search(snapshot.is_full && lock(&self.shared).0.may_search);
                        tracker.leave(leaving);
                        tracker.update(snapshot);
                    }
                    Err(TryRecvError::Empty) => return Ok(()),
                    Err(TryRecvError::Disconnected) => {
                        return self
                            .join()
                            .and(Err(Error::of(ErrorKind::Stopped, "mapping has stopped after an earlier error")));
                    }
                }
            }
            self.is_waiting = false;
            let waking = || self.full_at.filter(|then| then.elapsed() > WAKING).map(|_| Batch::default());
            let (Some((batches, _)), Some(batch)) = (&self.running, tracker.outbox().pop_front().or_else(waking))
            else {
                return Ok(());
            };
            self.next_reference = batch.frames.last().map(|frame| frame.anchor.keyframe);
            // If the thread has ended, the wait for its snapshot finds out why.
            let _ = batches.send((batch, tally.load()));
            self.is_waiting = true;
        }
    }

    /// Hands over what is left, and waits for the back end to close the map. The first call gives the graph.
    pub(super) fn finish(&mut self, tracker: &mut Tracker, tally: &mut Tally) -> Result<Option<Graph>> {
        self.is_live = false;
        if self.running.is_some() {
            self.exchange(tracker, tally)?;
        }
        self.join()
    }

    fn join(&mut self) -> Result<Option<Graph>> {
        let Some((batches, thread)) = self.running.take() else { return Ok(None) };
        drop(batches);
        thread
            .join()
            .unwrap_or_else(|_| {
                Err(Error::of(ErrorKind::Internal, "the back end failed; the map holds all that came before"))
            })
            .map(Some)
    }
}
