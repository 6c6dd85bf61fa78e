//! Builds the pipeline, on an empty map or from what a log holds.

mod replay;
#[cfg(test)]
mod tests;

pub(crate) use replay::Purpose;

use super::Mapper;
use super::anchors::Anchors;
use super::budget::Budget;
use super::builder::MapBuilder;
use super::clock::FrameClock;
use super::drivable::Drivable;
use super::guide::Guidance;
use super::live_compaction::LiveCompaction;
use super::overlay::Overlay;
use super::posted::Posted;
use super::prompt::PromptKeyframes;
use super::rig::Rig;
use super::status::{Status, Tally};
use super::stereo::Stereo;
use super::surroundings::{Nearby, Queries};
use super::volume_thread::VolumeThread;
use super::worker::Worker;
use crate::settings::Settings;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use voxroam_align::Aligner;
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_core::error::{Result, bail};
use voxroam_core::model::{Keyframes, MapFrameId, Record, Session};
use voxroam_graph::{Graph, ImuSupervisor, Verifier, WheelSupervisor};
use voxroam_places::{Access, Places};
use voxroam_store::{Archives, IndexFolder, MapReader, MapWriter, Mode, compact};
use voxroam_tracking::Tracker;
use voxroam_volume::{MIN_MEMORY, Volume, check_voxel};
use voxroam_wheels::{Warnings, up_in_camera};

/// The graph has a table by keyframe number. Damage leaves gaps in the numbers, but never this many.
const MOST_MISSING_KEYFRAMES: usize = 1 << 20;

/// What a run leaves behind.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Map(&'a Path, Mode),
    /// Only a trajectory, in the frame of a map that stays as it is.
    Trajectory {
        map: &'a Path,
        file: &'a Path,
    },
    /// Nothing. The map stays as it is, and its volume is made again in a folder inside `scratch`.
    Localisation {
        map: &'a Path,
        scratch: &'a Path,
    },
}

impl<'a> Target<'a> {
    fn map(self) -> &'a Path {
        let (Self::Map(map, _) | Self::Trajectory { map, .. } | Self::Localisation { map, .. }) = self;
        map
    }

    /// The writer, what the map held before, and when localising the overlay that the writer writes to.
    fn open(self, quota: Option<u64>, is_live: bool) -> Result<(MapWriter, MapReader, Option<Overlay>)> {
        match self {
            Self::Map(map, mode) => {
                let (mut writer, mut stored) = MapWriter::open(map, mode, quota)?;
                // A live run has no time for it at its end, which may be a power cut.
                if is_live && compact::may_be_due(stored.state()) {
                    drop((writer, stored));
                    compact::compact_if_due(map, quota);
                    (writer, stored) = MapWriter::open(map, Mode::Resume, quota)?;
                }
                Ok((writer, stored, None))
            }
            Self::Trajectory { map, .. } | Self::Localisation { map, .. } => {
                let stored = MapReader::open_quickly(map)?;
                let Some(part) = stored.state().main_part() else {
                    bail!("{}: the map is empty. Make one with `voxroam map` first", map.display());
                };
                let overlay = match self {
                    Self::Trajectory { file, .. } => Overlay::new(map, part, file),
                    Self::Map(folder, _) | Self::Localisation { scratch: folder, .. } => Overlay::within(folder, part),
                }?;
                let (writer, _) = MapWriter::open(&overlay.map(), Mode::Create, quota)?;
                Ok((writer, stored, Some(overlay)))
            }
        }
    }
}

/// What is known of the input beforehand.
#[derive(Default)]
pub(crate) struct Input {
    /// Identifies a recording. Empty for a source that cannot be replayed.
    pub source: String,
    pub rig: Rig,
    /// Whether it is to be fused at a resumed map's own voxel, rather than at that of the settings.
    pub keeps_voxel: bool,
    /// The bytes of the memory budget that reading it takes.
    pub memory: u64,
    /// Whether nobody will ask for the surroundings, so that the near field can be spared.
    pub is_unqueried: bool,
}

#[cfg(feature = "cli")]
impl Input {
    pub(crate) fn of(recording: &voxroam_sensors::recording::Recording) -> Self {
        let rig = Rig { imu: recording.imu_mounting().map(super::rig::calibration_of), ..Rig::default() };
        Self { source: recording.identity(), rig, memory: recording.memory(), is_unqueried: true, ..Self::default() }
    }
}

impl Mapper {
    /// Refuses the settings that [`Mapper::open`] would, without touching a map.
    pub(crate) fn check_settings(settings: &Settings) -> Result<()> {
        check_voxel(settings.voxel).and(settings.drivable.check())?;
        Budget::spare(settings, 0)?;
        Rig::default().with_settings(settings).map(drop)
    }

    pub(crate) fn start(target: Target, settings: &Settings, input: Input) -> Result<Self> {
        Self::start_after(target, settings, input, Purpose::Resume, |_| Ok(()))
    }

    /// `prepare` may work on the map before any frame does.
    pub(super) fn start_after(
        target: Target,
        settings: &Settings,
        input: Input,
        purpose: Purpose,
        prepare: impl FnOnce(&mut MapBuilder) -> Result<()>,
    ) -> Result<Self> {
        // Whatever can be refused is, before an old map is touched.
        let (mut budget, compute) = Budget::open(settings, input.memory)?;
        Self::check_settings(settings)?;
        if input.is_unqueried {
            budget.leave_out_near_field();
        }
        let rig = input.rig.with_settings(settings)?;
        let (writer, stored, overlay) = target.open(settings.disk_quota, settings.live)?;
        let health = settings.live.then(|| writer.outlive_failures());
        let state = stored.state();
        let voxel = state.voxel().filter(|_| input.keeps_voxel).unwrap_or(settings.voxel);
        let keyframes: Arc<dyn Keyframes> = Arc::new(Archives(vec![writer.archive(), stored.archive()]));
        let (map, is_written) = (target.map(), overlay.is_none());
        let access = match is_written {
            true if settings.live => Access::WriteLive,
            true => Access::Write,
            false => Access::Read,
        };
        let index = IndexFolder::of(map, &stored);
        let mut places =
            Places::new(Aligner::new(compute.registration()), keyframes.clone()).in_map(index, state, access);
        let mut graph = Graph::with_kernels(compute.solver());
        let imu = ImuSupervisor::new(&mut graph, rig.imu.or(state.calibration));
        let wheel_warnings = Warnings::default();
        let purpose = if is_written { purpose } else { Purpose::Localise };
        let verifier = restore(&stored, &mut graph, &mut places, purpose, &budget)?;
        let archive = if is_written { writer.archive() } else { stored.archive() };
        let (volume_thread, shared) = match target {
            Target::Map(..) | Target::Localisation { .. } => {
                let folder = overlay.as_ref().map_or(map.into(), Overlay::map);
                let memory = budget.for_volume(graph.bytes()).unwrap_or(MIN_MEMORY);
                let mut volume = Volume::open(&folder, archive.clone(), voxel, memory, &compute)?;
                volume.place(&state.placements().collect::<Vec<_>>());
                let (volume_thread, shared) = VolumeThread::spawn(volume, settings.live)?;
                shared.0.grid_share.divide(memory);
                (Some(volume_thread), shared)
            }
            Target::Trajectory { .. } => (None, Default::default()),
        };
        let anchors = Arc::new(Anchors::new(is_written.then(|| writer.appender()), archive.clone(), state));
        let drivable = Drivable::new(archive, settings.drivable, shared.0.grid_share.clone());
        let posted = Arc::new(Posted::new(state));
        let queries = Queries { posted: posted.clone(), drivable, anchors: anchors.clone() };
        let resumes_after = state.last_frame_of(&input.source).filter(|_| is_written);
        let session = Session { source: input.source.clone(), backend: compute.name(), voxel };
        let nearby = Nearby::new((!input.is_unqueried).then_some(rig.body), shared, queries, settings.live);
        let mut builder = MapBuilder {
            guidance: Guidance::new(&nearby.surroundings.guide),
            logged: graph.resident().filter_map(|id| Some((id, state.placement(id)?))).collect(),
            newest_frame: None,
            logged_level: graph.level_maps().collect(),
            logged_frames: state.map_frames.clone(),
            loops: state.loops.clone(),
            first_frame: MapFrameId::default(),
            verifier,
            is_out_of_memory: false,
            anchors,
            posted,
            body: state.body_mask.unwrap_or_default(),
            status: Status { backend: compute.name(), ..Status::default() },
            graph,
            imu,
            wheels: WheelSupervisor::new(rig.base_from_camera, state.base.or(rig.learnt_base), wheel_warnings.clone()),
            logged_base: state.base,
            places,
            compaction: LiveCompaction::new((is_written && settings.live).then(|| map.into()), state.keyframes.len()),
            writer,
            overlay,
            volume_thread,
            budget,
            compute: compute.clone(),
        };
        builder.log(&Record::Session(session))?;
        prepare(&mut builder)?;
        let mapper = Self {
            stereo: Stereo::new(compute, rig.body),
            tracker: Tracker::new(
                Aligner::new(Box::new(CpuRegistration)),
                if settings.live { Arc::new(PromptKeyframes::spawn(keyframes)?) } else { keyframes },
                Arc::new(builder.snapshot()),
                state.next_keyframe(),
                state.body_mask.unwrap_or_default(),
                wheel_warnings,
            ),
            worker: Worker::spawn(builder, health)?,
            tally: Tally::default(),
            nearby,
            clock: FrameClock::default(),
            resumes_after,
            compacts: (is_written && !settings.live).then(|| (map.into(), settings.disk_quota)),
        };
        mapper.post(None);
        Ok(mapper)
    }
}

/// Puts a stored map into the graph and the place index.
/// The verifier that it returns knows the closures that can still be undone.
pub(super) fn restore(
    stored: &MapReader,
    graph: &mut Graph,
    places: &mut Places,
    purpose: Purpose,
    budget: &Budget,
) -> Result<Verifier> {
    let state = stored.state();
    let count = state.keyframes.len();
    if let Some(least) = budget.shortfall(count, state.calibration.is_some()).filter(|_| purpose == Purpose::Whole) {
        bail!(OutOfMemory: "the memory budget is too small for this map's {count} keyframes; the minimum is {}M", least >> 20);
    }
    if state.next_keyframe().index() > count + MOST_MISSING_KEYFRAMES {
        bail!(DamagedMap: "the map's keyframes have impossible numbers, so it cannot be added to. It can still be exported");
    }
    if let Some(base) = state.base.filter(|base| base.wheels.is_some()) {
        graph.set_base_up(up_in_camera(&base.base_from_camera));
    }
    let (mut replay, mut ferns) = (replay::Replay::new(state, graph, purpose), BTreeMap::new());
    for record in stored.records() {
        match record? {
            Record::Ferns(keyframe, code) => {
                ferns.insert(keyframe, code);
            }
            other => replay.take(other),
        }
    }
    let verifier = replay.finish();
    for id in state.keyframes.keys() {
        places.restore(*id, ferns.remove(id).unwrap_or_default());
    }
    graph.pin_stored_parts(|part| stored.map_frame(part));
    Ok(verifier)
}
