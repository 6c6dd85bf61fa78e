//! Builds the pipeline, on an empty map or from what a log holds.

use super::backend::Backend;
use super::budget::Budget;
use super::fusing::{Fusing, Surroundings};
use super::overlay::Overlay;
use super::{Mapper, Status, Tally, Worker};
use crate::align::Aligner;
use crate::compute::cpu::registration::CpuRegistration;
use crate::error::{Error, Result, bail};
use crate::graph::{Fusion, Graph};
use crate::model::{Feature, ImuCalibration, Keyframe, KeyframeId, Keyframes, Record, Session};
use crate::places::Places;
use crate::sensors::{calibration::Mounting, recording::Recording};
use crate::settings::Settings;
use crate::store::{Archive, MapReader, MapWriter, Mode};
use crate::tracking::Tracker;
use crate::volume::{self, Volume};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

/// What a run leaves behind.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Map(&'a Path, Mode),
    /// Only a trajectory, in the frame of a map that stays as it is.
    Trajectory {
        map: &'a Path,
        file: &'a Path,
    },
}

/// What is known of the input beforehand.
#[derive(Default)]
pub(crate) struct Input {
    /// Identifies a recording. Empty for a source that cannot be replayed.
    pub source: String,
    pub calibration: Option<ImuCalibration>,
}

impl Input {
    pub(crate) fn of(recording: &Recording) -> Self {
        Self { source: recording.identity(), calibration: recording.imu_mounting().map(calibration_of) }
    }
}

/// The archives that a run reads: its own, and when localising the map's too.
pub(super) struct Shelves(pub Vec<Archive>);

impl Shelves {
    fn read<T>(&self, id: KeyframeId, read: impl FnOnce(&Archive) -> Result<T>) -> Option<T> {
        read(self.0.iter().find(|archive| archive.contains(id))?).inspect_err(|error| log::warn!("{error}")).ok()
    }
}

impl Keyframes for Shelves {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.read(id, |archive| archive.load(id))
    }

    fn features(&self, id: KeyframeId) -> Option<Vec<Feature>> {
        self.read(id, |archive| archive.features(id))
    }
}

impl Mapper {
    /// Refuses the settings that [`Mapper::open`] would, without touching a map.
    pub(crate) fn check_settings(settings: &Settings) -> Result<()> {
        volume::check_voxel(settings.voxel)?;
        Budget::spare(settings).and(given_calibration(settings)).map(drop)
    }

    pub(crate) fn start(target: Target, settings: &Settings, input: Input) -> Result<Self> {
        // Whatever can be refused is, before an old map is touched.
        let (budget, compute) = Budget::open(settings)?;
        let given = given_calibration(settings)?.or(input.calibration);
        volume::check_voxel(settings.voxel)?;
        let (writer, stored, overlay) = match target {
            Target::Map(map, mode) => (MapWriter::open(map, mode, settings.disk_quota)?.0, MapReader::open(map)?, None),
            Target::Trajectory { map, file } => {
                let stored = MapReader::open(map)?;
                let part = stored
                    .state()
                    .main_part()
                    .ok_or_else(|| Error::new(format!("{}: the map is empty", map.display())))?;
                let overlay = Overlay::new(part, file)?;
                (MapWriter::open(&overlay.map(), Mode::Create, settings.disk_quota)?.0, stored, Some(overlay))
            }
        };
        let keyframes: Arc<dyn Keyframes> = Arc::new(Shelves(vec![writer.archive(), stored.archive()]));
        let mut places = Places::new(Aligner::new(compute.registration()), keyframes.clone());
        let (state, mut graph) = (stored.state(), Graph::with_kernels(compute.solver()));
        let fusion = Fusion::new(&mut graph, given.or(state.calibration));
        restore(&stored, &mut graph, &mut places, keyframes.as_ref(), overlay.is_some(), &budget)?;
        writer.append(&Record::Session(Session {
            source: input.source.clone(),
            backend: compute.name(),
            voxel: settings.voxel,
        }))?;
        let (fusing, surroundings) = match target {
            Target::Map(map, _) => {
                let mut volume =
                    Volume::open(map, writer.archive(), settings.voxel, volume::MIN_MEMORY, compute.fuser())?;
                volume.place(&state.placements().collect::<Vec<_>>());
                Fusing::spawn(volume, settings.live).map(|(fusing, surroundings)| (Some(fusing), surroundings))?
            }
            Target::Trajectory { .. } => (None, Surroundings::none()),
        };
        let count = |accepted: bool| state.loops.values().filter(|verdict| **verdict == accepted).count() as u64;
        let backend = Backend {
            logged: state.placements().map(|placement| (placement.keyframe, placement)).collect(),
            logged_level: graph.level_parts().collect(),
            status: Status {
                backend: compute.name(),
                loops_accepted: count(true),
                loops_rejected: count(false),
                ..Status::default()
            },
            graph,
            fusion,
            places,
            writer,
            overlay,
            fusing,
            budget,
            compute,
        };
        let is_same_input =
            |source: &str| matches!(target, Target::Map(..)) && !source.is_empty() && source == input.source;
        Ok(Self {
            tracker: Tracker::new(
                Aligner::new(Box::new(CpuRegistration)),
                keyframes,
                Arc::new(backend.snapshot()),
                state.next_keyframe(),
            ),
            worker: Worker::spawn(backend, settings.live)?,
            tally: Tally::default(),
            surroundings,
            last_frame: None,
            resumes_after: state
                .sessions
                .iter()
                .filter(|s| is_same_input(&s.session.source))
                .filter_map(|s| s.last_frame)
                .max(),
        })
    }
}

fn given_calibration(settings: &Settings) -> Result<Option<ImuCalibration>> {
    Ok(settings.imu_calibration.as_deref().map(Mounting::read).transpose()?.map(calibration_of))
}

/// A calibration from a file has no uncertainty of its own; the graph gives it that of a stored one.
fn calibration_of(Mounting { imu_from_camera, timeshift }: Mounting) -> ImuCalibration {
    ImuCalibration { imu_from_camera, timeshift, rotation_sigma: 0.0, translation_sigma: 0.0, timeshift_sigma: 0.0 }
}

/// Puts a stored map into the graph and the place index. Fixed keyframes need no factors.
pub(super) fn restore(
    stored: &MapReader,
    graph: &mut Graph,
    places: &mut Places,
    keyframes: &dyn Keyframes,
    is_fixed: bool,
    budget: &Budget,
) -> Result<()> {
    let count = stored.state().keyframes.len();
    if let Some(least) = budget.shortfall(count) {
        bail!("the memory budget is too small for this map's {count} keyframes; the minimum is {}M", least >> 20);
    }
    if stored.state().next_keyframe().index() > count + (1 << 20) {
        bail!("the map's keyframes have impossible numbers, so it cannot be added to. It can still be exported");
    }
    let (mut edges, mut links, mut ferns, mut level) = (BTreeMap::new(), Vec::new(), BTreeMap::new(), Vec::new());
    for record in stored.records() {
        match record? {
            Record::Edge(edge) if !is_fixed => drop(edges.insert((edge.source, edge.target), edge)),
            Record::EdgeDropped { target, source } => drop(edges.remove(&(source, target))),
            Record::Inertial(link) if !is_fixed => links.push(link),
            Record::Ferns(keyframe, code) => drop(ferns.insert(keyframe, code)),
            Record::Level(parts) => level = parts,
            _ => {}
        }
    }
    for (id, keyframe) in &stored.state().keyframes {
        graph.add_keyframe(&keyframe.placement, keyframe.time, is_fixed);
        places.remember(*id, &keyframes.features(*id).unwrap_or_default(), ferns.remove(id).unwrap_or_default());
    }
    level.into_iter().for_each(|part| graph.mark_level(part));
    edges.into_values().for_each(|edge| graph.add_edge(&edge));
    links.into_iter().for_each(|link| graph.restore_link(*link));
    Ok(())
}
