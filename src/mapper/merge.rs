//! Makes one map of several. They are copied into one log as separate parts. Each later map's keyframes then look for
//! their places in the earlier ones, in order, just as new keyframes do, and the verifier joins what it can.

use super::builder::MapBuilder;
use super::linking::Added;
use super::setup::Purpose;
use super::{Input, Mapper, Target};
use crate::settings::Settings;
use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use voxroam_align::Aligner;
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{KeyframeId, PartId, Record, Session};
use voxroam_graph::Verifier;
use voxroam_places::Places;
use voxroam_store::rewrite::{self, Rewrite};
use voxroam_store::{Archives, MapReader, MapWriter, Mode, folder};

/// The source that the session of a merge names.
const SOURCE: &str = "merge";
/// Two mountings are taken for one if they put a point a metre away within this many metres.
const SAME_MOUNTING: f64 = 0.05;

/// For each input, the parts of the merged map that its keyframes are in.
pub(crate) type Merged = Vec<BTreeSet<PartId>>;

/// The result appears at `out` whole or not at all. `go_on` is told the steps done and their number, and if it says
/// no, this fails with [`ErrorKind::Stopped`].
pub(crate) fn merge(
    inputs: &[PathBuf],
    out: &Path,
    settings: &Settings,
    mut go_on: impl FnMut(usize, usize) -> bool,
) -> Result<Merged> {
    Mapper::check_settings(settings)?;
    let maps = inputs.iter().map(|input| open(input)).collect::<Result<Vec<_>>>()?;
    let Some(first) = maps.first() else { bail!("there are no maps to merge") };
    let draft = draft_for(out, inputs)?;
    let (mut done, all) = (0, 2 * maps.iter().map(|map| map.state().keyframes.len()).sum::<usize>());
    let mut step = || {
        done += 1;
        go_on(done, all)
    };
    // Opened first, so that the draft of another merge that is under way is refused and not removed.
    let (writer, _) = MapWriter::open(&draft, Mode::Overwrite, None)?;
    let merged = copy(&maps, writer, &mut step).and_then(|numbers| {
        let merged = link(&draft, &numbers, first, settings, &mut step)?;
        let moved =
            folder::remove_blocks(&draft).and(folder::remove_places(&draft)).and_then(|()| fs::rename(&draft, out));
        moved.and_then(|()| folder::sync_parent(out)).context(|| out.display()).map(|()| merged)
    });
    let _ = fs::remove_dir_all(&draft);
    merged
}

fn open(input: &Path) -> Result<MapReader> {
    let map = MapReader::open(input)?;
    if map.state().keyframes.is_empty() {
        bail!("{}: the map is empty. Leave it out", input.display());
    }
    // Each keyframe is read once.
    map.archive().set_cache_bytes(0);
    Ok(map)
}

/// The folder beside `out` in which the map is put together.
fn draft_for(out: &Path, inputs: &[PathBuf]) -> Result<PathBuf> {
    let has_files = fs::read_dir(out).is_ok_and(|mut files| files.next().is_some());
    if has_files || out.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
        bail!(AlreadyExists: "{}: something is already there. Choose a new or empty folder", out.display());
    }
    let absolute = std::path::absolute(out).context(|| out.display())?;
    let Some(name) = absolute.file_name() else { bail!("{}: give the name of a new folder", out.display()) };
    let draft = absolute.with_file_name(format!(".{}.merging", name.to_string_lossy()));
    let within = draft.ancestors().find_map(|folder| folder.canonicalize().ok()).unwrap_or_default();
    if let Some(input) = inputs.iter().find(|input| input.canonicalize().is_ok_and(|input| within.starts_with(input))) {
        bail!("{}: that is inside the map {}, which must not change", out.display(), input.display());
    }
    Ok(draft)
}

fn stopped() -> Error {
    Error::of(ErrorKind::Stopped, "stopped early, so no map was made")
}

fn no_room() -> Error {
    Error::of(ErrorKind::DiskFull, "the disk has no room for the merged map, which is about as large as the inputs")
}

/// Returns the numbers that each map's keyframes now have.
fn copy(maps: &[MapReader], writer: MapWriter, go_on: &mut dyn FnMut() -> bool) -> Result<Vec<Range<KeyframeId>>> {
    let imu_of = |map: &MapReader| map.state().calibration.map(|own| own.imu_from_camera);
    let base_of = |map: &MapReader| map.state().base.map(|own| own.base_from_camera);
    let imu = maps.iter().find_map(imu_of);
    let differ = |(a, b): (Pose, Pose)| pose::displacement(&a, &b, 1.0) > SAME_MOUNTING;
    let (mut rewrites, mut numbers, mut next) = (Vec::new(), Vec::new(), 0u32);
    writer.keep_quiet();
    for map in maps {
        let (state, mut rewrite) = (map.state(), Rewrite::default());
        rewrite.offset = next;
        // A map holds the mountings of one IMU and one base, and one robot's mask.
        rewrite.drops_imu = imu_of(map).zip(imu).is_some_and(differ);
        rewrite.drops_wheels = base_of(map).zip(base_of(&maps[0])).is_some_and(differ);
        rewrite.erases_body = state.body_mask != maps[0].state().body_mask;
        let Some(end) = next.checked_add(state.next_keyframe().0).filter(|end| *end < u32::MAX) else {
            bail!(DamagedMap: "a map's keyframes have impossible numbers, so it cannot be merged");
        };
        if !rewrite.copy(map, &writer, go_on)? {
            return Err(if writer.is_full() { no_room() } else { stopped() });
        }
        numbers.push(KeyframeId(std::mem::replace(&mut next, end))..KeyframeId(end));
        rewrites.push(rewrite);
    }
    rewrite::finish(&Vec::from_iter(maps.iter().zip(&rewrites)), &writer)?;
    if writer.is_full() { Err(no_room()) } else { writer.finish().map(|()| numbers) }
}

fn link(
    draft: &Path,
    numbers: &[Range<KeyframeId>],
    first: &MapReader,
    settings: &Settings,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<Merged> {
    let settings = Settings {
        voxel: first.state().voxel().unwrap_or(settings.voxel),
        memory: settings.memory,
        backend: settings.backend,
        ..Settings::default()
    };
    let input = Input { source: SOURCE.into(), is_unqueried: true, ..Input::default() };
    let mut mapper =
        Mapper::start_after(Target::Map(draft, Mode::Resume), &settings, input, Purpose::Whole, |builder| {
            first.state().main_part().into_iter().for_each(|part| builder.graph.keep_frame_of(part));
            // Both are to meet the keyframes one by one.
            let keyframes = Arc::new(Archives(vec![builder.writer.archive()]));
            builder.places = Places::new(Aligner::new(builder.compute.registration()), keyframes);
            builder.verifier = Verifier::default();
            builder.volume_thread.take().map(super::volume_thread::VolumeThread::finish);
            numbers.iter().try_for_each(|own| builder.meet(own.clone(), go_on))
        })?;
    let graph = mapper.close()?;
    if mapper.status().may_search {
        return Err(no_room());
    } else if mapper.status().map_full {
        bail!(OutOfMemory: "the memory budget has no room for the merged map. Raise --memory");
    }
    let placements = || graph.iter().flat_map(|graph| graph.placements());
    Ok(numbers.iter().map(|own| placements().filter(|p| own.contains(&p.keyframe)).map(|p| p.part).collect()).collect())
}

impl MapBuilder {
    /// Lets the stored keyframes of one input make their claims on the inputs before it.
    fn meet(&mut self, numbers: Range<KeyframeId>, go_on: &mut dyn FnMut() -> bool) -> Result<()> {
        let (archive, is_first) = (self.writer.archive(), numbers.start == KeyframeId(0));
        self.verifier.observe(&Record::Session(Session { source: SOURCE.into(), backend: String::new(), voxel: 0.0 }));
        for id in (numbers.start.0..numbers.end.0).map(KeyframeId) {
            let Some(stored) = self.logged.get(&id).copied() else { continue };
            if !go_on() {
                return Err(stopped());
            }
            self.verifier.observe(&Record::Placements(vec![stored]));
            let keyframe = archive.load(id)?;
            self.places.look_at(id, &keyframe.view);
            let ((_, ferns), features) = (self.places.describe(), keyframe.features.clone());
            let own_map_from = Some(numbers.start);
            // Like a keyframe whose pose was given, one of the first map is only remembered.
            let added =
                Added { id, time: keyframe.time, parent: None, is_given: is_first, own_map_from, features, ferns };
            self.search_loops(Some(&added))?;
            self.judge_claims(false)?;
            self.optimise(!is_first)?;
        }
        self.judge_claims(true)
    }
}
