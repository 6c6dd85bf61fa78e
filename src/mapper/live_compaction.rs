//! Retires replaced keyframes while a live map is being made, so that a busy place does not grow for ever.
//!
//! Threads of their own find those keyframes and write the log anew. In between, tracking, linking and the volume stop
//! using them. Nothing is given up before the new log is in force, so until then any step may be called off.

use super::builder::MapBuilder;
use super::volume_thread::VolumeThread;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};
use voxroam_core::model::{Anchor, KeyframeId, Record};
use voxroam_store::draft::{Draft, Plan};

/// The map is looked at again when it has gained this many keyframes, and one in so many.
const GAIN: (usize, usize) = (4, 16);
/// The batches that must pass without a new closure or any use of those keyframes: about a minute, and more than
/// tracking can have waiting.
const QUIET_BATCHES: u32 = 100;
/// The memory that compacting takes, and what each keyframe adds, mostly for its edges.
const BYTES: (usize, usize) = (1 << 20, 18 << 10);

/// Work on a thread of its own. Dropping it asks the thread to stop, and waits for that.
struct Job<T> {
    thread: Option<JoinHandle<Result<T>>>,
    go_on: Arc<AtomicBool>,
}

impl<T: Send + 'static> Job<T> {
    fn start(work: impl FnOnce(&mut dyn FnMut() -> bool) -> Result<T> + Send + 'static) -> Result<Self> {
        let go_on = Arc::new(AtomicBool::new(true));
        let asked = go_on.clone();
        let thread = std::thread::Builder::new().name("compaction".into());
        let thread = thread.spawn(move || work(&mut || asked.load(Relaxed)));
        Ok(Self { thread: Some(thread.context_as(ErrorKind::OutOfMemory, || "starting a thread")?), go_on })
    }

    /// None while it runs.
    fn outcome(&mut self) -> Result<Option<T>> {
        let ended = self.thread.take_if(|thread| thread.is_finished()).map(JoinHandle::join);
        ended
            .map(|ended| ended.unwrap_or_else(|_| Err(Error::of(ErrorKind::Internal, "its thread failed"))))
            .transpose()
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        self.go_on.store(false, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Planning(Job<Option<Plan>>),
    /// The pipeline is letting go of the keyframes, and has been quiet for so many batches.
    Leaving(Plan, u32),
    Writing(Job<Option<Draft>>),
    /// The log that is not in force is being removed.
    Clearing(Job<()>),
}

#[derive(Default)]
pub(super) struct LiveCompaction {
    /// None unless the map is live and may be changed.
    map: Option<PathBuf>,
    stage: Stage,
    /// The number of keyframes when the map was last looked at.
    looked_at: usize,
    /// The keyframes that nothing is to use any more, by rising number.
    pub leaving: Arc<[KeyframeId]>,
    /// Those that are to be used again, and so to be placed anew.
    pub returned: Vec<KeyframeId>,
    /// Whether a closure has been undone since the plan was begun, which may then rest on a false one.
    is_overtaken: bool,
    has_warned: bool,
}

impl LiveCompaction {
    pub(super) fn new(map: Option<PathBuf>, keyframes: usize) -> Self {
        Self { map, looked_at: keyframes, ..Self::default() }
    }

    pub(super) fn is_leaving(&self, keyframe: KeyframeId) -> bool {
        self.leaving.binary_search(&keyframe).is_ok()
    }

    /// The memory that it needs just now.
    pub(super) fn bytes(&self) -> usize {
        if matches!(self.stage, Stage::Idle) { 0 } else { bytes_for(self.looked_at) }
    }

    /// Follows what is logged.
    pub(super) fn observe(&mut self, record: &Record) {
        self.is_overtaken |= matches!(record, Record::Revocation(_));
        if let Stage::Leaving(plan, quiet) = &mut self.stage
            && (plan.is_upset_by(record) || matches!(record, Record::Closure(_)))
        {
            *quiet = 0;
        }
    }
}

fn bytes_for(keyframes: usize) -> usize {
    BYTES.0 + keyframes * BYTES.1
}

impl MapBuilder {
    /// Takes the next step, between two batches. The map is sound whatever happens, so a failure is only a warning.
    pub(super) fn advance_compaction(&mut self) -> Result<()> {
        let stage = std::mem::take(&mut self.compaction.stage);
        let (stage, cold) = self.step(stage).unwrap_or_else(|error| (self.call_off(&error), Vec::new()));
        self.compaction.stage = stage;
        self.log_cold(&cold)
    }

    /// Also returns the keyframes that have left the graph.
    fn step(&mut self, mut stage: Stage) -> Result<(Stage, Vec<KeyframeId>)> {
        match &mut stage {
            Stage::Idle => stage = self.begin_planning()?,
            Stage::Planning(job) => match job.outcome()? {
                Some(Some(plan)) => stage = Stage::Leaving(self.let_go_of(plan), 0),
                Some(None) => stage = Stage::Idle,
                None => {}
            },
            Stage::Leaving(_, quiet) => *quiet += 1,
            Stage::Writing(job) => match job.outcome()? {
                Some(Some(draft)) => return self.adopt(draft),
                Some(None) => bail!(Stopped: "it was stopped"),
                None => {}
            },
            Stage::Clearing(job) => stage = if job.outcome()?.is_some() { Stage::Idle } else { stage },
        }
        match stage {
            Stage::Leaving(..) if self.compaction.is_overtaken => {
                bail!(Busy: "a loop or a join has been undone meanwhile")
            }
            Stage::Leaving(..) if self.writer.has_stopped() || self.is_out_of_memory => bail!(DiskFull: "it is full"),
            Stage::Leaving(plan, quiet) if quiet >= QUIET_BATCHES && self.is_ready_for_the_cut() => {
                let cut = self.writer.cut()?;
                self.verifier.conclude();
                Ok((Stage::Writing(Job::start(|go_on| Draft::write(cut, plan, go_on))?), Vec::new()))
            }
            other => Ok((other, Vec::new())),
        }
    }

    fn begin_planning(&mut self) -> Result<Stage> {
        let (count, before) = (self.graph.keyframe_count(), self.compaction.looked_at);
        let is_due = count >= before + GAIN.0.max(before / GAIN.1) && !self.status.map_full;
        let Some(map) = self.compaction.map.clone().filter(|_| is_due) else { return Ok(Stage::Idle) };
        (self.compaction.looked_at, self.compaction.is_overtaken) = (count, false);
        if self.budget.for_volume(self.graph.bytes() + bytes_for(count)).is_none() {
            bail!(OutOfMemory: "the memory budget has no room for it");
        }
        if !self.writer.has_room_for_a_draft() {
            return Ok(Stage::Idle);
        }
        Job::start(move |go_on| Plan::for_map(&map, go_on)).map(Stage::Planning)
    }

    /// Returns the plan without the keyframes on which named anchors hang.
    fn let_go_of(&mut self, mut plan: Plan) -> Plan {
        self.anchors.hold(|used| {
            used.for_each(|keyframe| plan.spare(keyframe));
            self.compaction.leaving = plan.heirs().map(|(retired, _)| retired).collect();
            self.posted.forget(&self.compaction.leaving);
        });
        plan
    }

    /// The volume needs a keyframe's images to take it out.
    fn is_ready_for_the_cut(&self) -> bool {
        let is_held = |volume: &VolumeThread| volume.may_hold_any(&self.compaction.leaving);
        !self.status.map_full && !self.volume_thread.as_ref().is_some_and(is_held)
    }

    fn adopt(&mut self, mut draft: Draft) -> Result<(Stage, Vec<KeyframeId>)> {
        let mut cold = Vec::new();
        match self.writer.adopt(&mut draft) {
            Ok(compaction) => {
                log::info!("{compaction}");
                cold = self.forget(draft.plan());
            }
            Err(error) => drop(self.call_off(&error)),
        }
        // Removing a large log takes long.
        let clearing = Job::start(move |_| {
            drop(draft);
            Ok(())
        });
        Ok((clearing.map_or(Stage::Idle, Stage::Clearing), cold))
    }

    /// Drops what is still held of the retired keyframes. Returns those that have left the graph.
    fn forget(&mut self, plan: &Plan) -> Vec<KeyframeId> {
        let pose = |keyframe| self.graph.placement(keyframe).map(|own| own.part_from_camera);
        let inherit = |(retired, keyframe)| {
            Some((retired, Anchor { keyframe, keyframe_from_camera: pose(keyframe)?.inv_mul(&pose(retired)?) }))
        };
        self.guidance.inherit(&plan.heirs().filter_map(inherit).collect());
        self.loops.retain(|(old, new), _| !self.compaction.is_leaving(*old) && !self.compaction.is_leaving(*new));
        let retired = std::mem::take(&mut self.compaction.leaving);
        self.places.forget(&retired);
        let condensed = self.graph.retire(&retired);
        self.verifier.make_final(&condensed);
        (self.compaction.looked_at, self.compaction.has_warned) = (self.graph.keyframe_count(), false);
        condensed.keyframes
    }

    /// Takes the keyframes back into use.
    fn call_off(&mut self, error: &Error) -> Stage {
        if !std::mem::replace(&mut self.compaction.has_warned, true) {
            log::warn!("the map is sound, but is not compacted for now: {error}");
        }
        let leaving = std::mem::take(&mut self.compaction.leaving);
        self.compaction.returned.extend(leaving.iter());
        Stage::Idle
    }
}
