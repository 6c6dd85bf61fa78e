//! The run that shows that a map's size costs neither memory nor time.

use crate::measure::{Feeder, Flags, megabytes, size};
use crate::process;
use crate::report::Report;
use nalgebra::Vector3;
use std::collections::BTreeMap;
use std::path::Path;
use voxroam::{Mapper, Mode, Result, Status, Time};
use voxroam_core::error::{Context, bail};
use voxroam_core::geometry::{Measurement, Pose};
use voxroam_core::memory::peak_bytes;
use voxroam_core::model::{EdgeKind, Record};
use voxroam_sensors::recording::Writer;
use voxroam_simulator::{Corridors, Simulation, World};
use voxroam_store::MapReader;

/// m/s.
const SPEED: f64 = 1.5;
/// The longest loop is this share of the route, up to so many metres.
const LOOP_SHARE: f64 = 0.4;
const LONGEST_LOOP: f64 = 2000.0;
/// A loop, or a relocalised pose, is false if it is off by so many metres or radians.
const FALSE_BY: (f64, f64) = (0.3, 0.1);
/// The metres that are flown to relocalise.
const VISIT: f64 = 6.0;

#[derive(clap::Args)]
pub struct Args {
    /// The length of the route
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(30..=1_000_000))]
    metres: u32,
    /// How many places to relocalise at
    #[arg(long, default_value_t = 8)]
    places: u32,
    /// Do not map, but judge the map that a run with the same flags left in the folder
    #[arg(long)]
    mapped: bool,
    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: &Args, report: &mut Report) -> Result<()> {
    let (flags, metres) = (&args.flags, f64::from(args.metres));
    let corridors = Corridors::new(metres, LONGEST_LOOP.min(LOOP_SHARE * metres), flags.seed);
    let flight = corridors.flight(0.0..metres, SPEED, flags.seed);
    let truth = Simulation::new(World::default(), flight, flags.rig(), flags.seed);
    let mapping = (!args.mapped).then(|| map(flags, &corridors, truth.clone())).transpose()?;
    report.note("Corridors", format!("{} m, {}", corridors.metres(), flags.describe()));
    if let Some(Mapping { tenths, was_full, status }) = mapping {
        let list: Vec<_> = tenths.iter().map(|ms| format!("{ms:.1}")).collect();
        report.note("CPU ms a frame, by tenths", list.join(" "));
        report.at_most("Last tenth over second", tenths[9] / tenths[1], 1.2, "times");
        report.at_most("Peak memory", megabytes(peak_bytes()), flags.memory as f64, "MB");
        report.check("The map stopped growing", if was_full { "yes" } else { "never" }, "never", !was_full);
        report.note("Frames tracked", format!("{} of {}", status.frames_tracked, status.frames));
    }
    let path = judge_map(flags, &corridors, &truth, report)?;

    let [mesh, poses] = ["mesh.ply", "trajectory.txt"].map(|name| flags.folder.join(name));
    eprintln!("exporting");
    match process::voxroam(flags, &[&"export", &flags.map(), &"--mesh", &mesh, &"--trajectory", &poses]) {
        Ok(cost) => {
            report.note("Export", format!("{:.0} MB in {:.1} s of CPU", megabytes(size(&mesh)), cost.cpu_seconds));
            report.at_most("Peak memory of the export", cost.peak_megabytes, flags.memory as f64, "MB");
        }
        Err(error) => report.check("Export", error, "succeeds", false),
    }
    let cost = process::reopen(flags)?;
    report.at_most("Reopening, by the clock", cost.wall_seconds, 2.0, "s");
    report.at_most("Reopening, CPU time", cost.cpu_seconds, 2.0, "s");
    report.at_most("Peak memory of reopening", cost.peak_megabytes, flags.memory as f64, "MB");
    for place in 0..args.places {
        let from = (metres - VISIT) * (f64::from(place) + 0.5) / f64::from(args.places);
        let name = format!("Relocalising at {from:.0} m");
        match relocalise(flags, &corridors, &truth, &path, from) {
            Ok(seconds) => report.at_most(&name, seconds, 1.0, "s"),
            Err(error) => report.check(&name, error, "at most 1.00 s", false),
        }
    }
    Ok(())
}

struct Mapping {
    /// The mapper's CPU milliseconds a frame.
    tenths: [f64; 10],
    was_full: bool,
    status: Status,
}

fn map(flags: &Flags, corridors: &Corridors, mut simulation: Simulation) -> Result<Mapping> {
    let (mut mapper, mut feeder) = (Mapper::open(flags.map(), Mode::Overwrite, &flags.settings())?, Feeder::new());
    let (frames, mut done, mut tenths, mut was_full) = (simulation.frame_count(), 0, [0.0; 10], false);
    let steps = if corridors.metres() > 2500.0 { 100 } else { 10 };
    for step in 0..steps {
        let (first, start) = (done, feeder.mapper_seconds());
        while done < frames * (step + 1) / steps {
            look(corridors, &mut simulation, done);
            feeder.step(&mut simulation, &mut mapper)?;
            done += 1;
        }
        let (ms, status) = (1e3 * (feeder.mapper_seconds() - start) / (done - first) as f64, mapper.status());
        tenths[(10 * step / steps) as usize] += ms * 10.0 / steps as f64;
        was_full |= status.map_full;
        let Status { keyframes, parts, loops_accepted, .. } = status;
        let (metres, resident) = (corridors.metres() * done as f64 / frames as f64, status.resident_bytes >> 20);
        eprintln!(
            "{metres:6.0} m: {keyframes} keyframes in {parts} part(s), {loops_accepted} loops, {resident} MB, {ms:.2} ms a frame; \
             seconds so far: tracking {:.0}, places {:.0}, graph {:.0}, store {:.0}, volume {:.0}",
            status.tracking_seconds,
            status.places_seconds,
            status.graph_seconds,
            status.store_seconds,
            status.volume_seconds
        );
    }
    let status = mapper.finish()?;
    Ok(Mapping { tenths, was_full: was_full || status.map_full, status })
}

/// Puts in the simulation's world what the frame of this number can see.
fn look(corridors: &Corridors, simulation: &mut Simulation, frame: u64) {
    let pose = simulation.flight.pose(frame as f64 / simulation.rig.rate);
    simulation.world = corridors.around(pose.translation.vector);
}

fn seconds(time: Time) -> f64 {
    time.since(Time::default())
}

fn is_false(estimate: &Pose, truth: &Pose) -> bool {
    let error = truth.inv_mul(estimate);
    !(error.translation.vector.norm() < FALSE_BY.0 && error.rotation.angle() < FALSE_BY.1)
}

/// Sets the stored map against the truth, and returns its trajectory.
fn judge_map(
    flags: &Flags,
    corridors: &Corridors,
    truth: &Simulation,
    report: &mut Report,
) -> Result<Vec<(Time, Pose)>> {
    let (map, mut path) = (MapReader::open(&flags.map())?, Vec::new());
    voxroam_export::trajectory::visit(&map, |time, _, pose| {
        path.push((time, *pose));
        Ok(())
    })?;
    let (state, main) = (map.state(), map.state().main_part());
    let kept = state.keyframes.values().filter(|keyframe| Some(keyframe.placement.part) == main);
    let covered = corridors.share_near(kept.map(|keyframe| truth.true_pose(keyframe.time).translation.vector));
    let (parts, posed) = (state.parts().len(), path.len() as f64 / truth.frame_count() as f64);
    report.note("Map", format!("{} keyframes, {:.0} MB", state.keyframes.len(), megabytes(size(&flags.map()))));
    report.check("Route mapped", format!("{:.2}% in {parts} part(s)", 100.0 * covered), "all", covered == 1.0);
    report.check("Frames in the trajectory", format!("{:.2}%", 100.0 * posed), "at least 99%", posed >= 0.99);
    report.at_most("ATE", truth.ate(&path), 2e-4 * corridors.metres(), "m");

    // Of each loop edge that stands: the metres of the route at its two ends, and whether it is false.
    let (mut loops, mut withdrawn) = (BTreeMap::new(), 0);
    for record in map.records() {
        match record? {
            Record::Edge(edge) if edge.kind == EdgeKind::Loop => {
                let [Some(old), Some(new)] = [edge.target, edge.source].map(|id| state.keyframes.get(&id)) else {
                    continue;
                };
                let old_from_new = truth.true_pose(old.time).inv_mul(&truth.true_pose(new.time));
                let ends = [old.time.min(new.time), old.time.max(new.time)].map(|time| seconds(time) * SPEED);
                loops.insert(
                    (edge.target, edge.source),
                    (ends, is_false(&edge.constraint.target_from_source, &old_from_new)),
                );
            }
            Record::EdgeDropped { target, source, kind: None | Some(EdgeKind::Loop) } => {
                withdrawn += usize::from(loops.remove(&(target, source)).is_some_and(|(_, is_false)| is_false));
            }
            _ => {}
        }
    }
    let wrong = loops.values().filter(|(_, is_false)| *is_false).count();
    report.check("False loops", format!("{wrong} of {}, and {withdrawn} withdrawn", loops.len()), "none", wrong == 0);
    for circuit in corridors.circuits() {
        let is_back = |metres: f64| (circuit.again.start - VISIT..circuit.again.end + VISIT).contains(&metres);
        let closes =
            |([old, new], is_false): &&([f64; 2], bool)| !is_false && is_back(*new) && new - old > circuit.metres / 2.0;
        let edges = loops.values().filter(closes).count();
        let name = format!("Loop of {} m, at {} m", circuit.metres, circuit.again.start);
        report.check(&name, format!("{edges} edges"), "closed", edges > 0);
    }
    Ok(path)
}

/// Starts afresh at `from` metres, on another line than the map's. Returns the seconds of the flight up to the first
/// pose in the map. Every such pose must be right.
fn relocalise(
    flags: &Flags,
    corridors: &Corridors,
    truth: &Simulation,
    path: &[(Time, Pose)],
    from: f64,
) -> Result<f64> {
    let folder = tempfile::tempdir_in(&flags.folder).context(|| flags.folder.display())?;
    let [recording, poses, live] = ["recording", "poses.txt", "live.jsonl"].map(|name| folder.path().join(name));
    let seed = !flags.seed ^ from.to_bits();
    let flight = corridors.flight(from..from + VISIT, SPEED, seed);
    let mut visit = Simulation::new(World::default(), flight, flags.rig(), seed);
    record(corridors, &mut visit, &recording)?;
    let (map, cpu) = (flags.map(), "--backend=cpu");
    process::voxroam(
        flags,
        &[&"localize", &recording, &"--map", &map, &"--trajectory", &poses, &"--live-poses", &live, &cpu],
    )?;

    // The map has drifted, so the truth is laid on it where the visit is.
    let near = path.get(path.partition_point(|(time, _)| seconds(*time) * SPEED < from + VISIT / 2.0));
    let Some((time, map_from_camera)) = near else { bail!("the place is not in the map") };
    let (map_from_world, mut first) = (map_from_camera * truth.true_pose(*time).inverse(), None);
    for line in std::fs::read_to_string(&live).context(|| live.display())?.lines() {
        let LivePose { time, map: Some(pose) } = serde_json::from_str(line).context(|| live.display())? else {
            continue;
        };
        let rotation = nalgebra::Unit::new_normalize(pose.orientation.into());
        let estimate = Pose::from_parts(Vector3::from(pose.position).into(), rotation);
        if is_false(&estimate, &(map_from_world * visit.flight.pose(time))) {
            bail!("a wrong pose at {time:.1} s");
        }
        first = first.or(Some(time));
    }
    match first {
        Some(seconds) => Ok(seconds),
        None => bail!("no pose in the map within {:.0} s", visit.flight.seconds()),
    }
}

fn record(corridors: &Corridors, simulation: &mut Simulation, folder: &Path) -> Result<()> {
    let (mut writer, mut frames) = (Writer::create(folder)?, 0);
    loop {
        look(corridors, simulation, frames);
        let Some(measurement) = simulation.next() else { return writer.finish() };
        frames += u64::from(matches!(measurement, Measurement::Frame(_)));
        writer.push(measurement)?;
    }
}

/// A line of `--live-poses`.
#[derive(serde::Deserialize)]
struct LivePose {
    time: f64,
    map: Option<MapPose>,
}

#[derive(serde::Deserialize)]
struct MapPose {
    position: [f64; 3],
    orientation: [f64; 4],
}
