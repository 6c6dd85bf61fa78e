//! The place index alone, with the real features of views at known poses.

use crate::measure::{Flags, megabytes, process_seconds, size, thread_seconds};
use crate::report::Report;
use std::sync::Arc;
use voxroam::{Frame, Image, Mode, Result, Time};
use voxroam_align::Aligner;
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_core::error::Context;
use voxroam_core::geometry::Pose;
use voxroam_core::memory::resident_bytes;
use voxroam_core::model::{DEPTH_UNIT, Feature, Ferns, Keyframe, KeyframeId, Record, View};
use voxroam_places::{Access, Places};
use voxroam_simulator::{Corridors, Simulation, World};
use voxroam_store::{Archives, IndexFolder, MapReader, MapWriter, fixtures, folder};

/// Metres between keyframes, as the mapper makes them here. At 1 m/s, they are seconds too.
const SPACING: f64 = 0.6;
/// Each size is asked about so many views from another flight, spread over all that it holds.
const QUERIES: u32 = 200;
/// A keyframe within this many metres sees the same place.
const SAME_PLACE: f64 = 3.0;

#[derive(clap::Args)]
pub struct Args {
    /// The largest size. It is also measured at a quarter and a sixteenth of it
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(320..=1_000_000))]
    keyframes: u32,
    #[command(flatten)]
    flags: Flags,
}

struct Camera<'a>(&'a Corridors, Simulation);

impl Camera<'_> {
    fn pose(&self, metres: f64) -> Pose {
        self.1.flight.pose(metres)
    }

    /// Shows `places` the view from here.
    fn describe(&mut self, metres: f64, places: &mut Places) -> (Vec<Feature>, Ferns) {
        let mut frame = Frame::default();
        self.1.world = self.0.around(self.pose(metres).translation.vector);
        self.1.render(Time::from_seconds(metres), &mut frame);
        let ([width, height], scale) = (frame.size(), frame.depth_unit / DEPTH_UNIT);
        let view = View {
            camera: frame.camera,
            depth: Image::from_fn(width, height, |x, y| (f32::from(frame.depth.at(x, y)) * scale).round() as u16),
            luma: Image::from_fn(width, height, |x, y| frame.colour.at(x, y)[1]),
            chroma: Image::new(width / 2, height / 2),
            ..View::default()
        };
        places.look_at(KeyframeId(0), &view);
        places.describe()
    }
}

pub fn run(args: &Args, report: &mut Report) -> Result<()> {
    let (flags, metres) = (&args.flags, f64::from(args.keyframes) * SPACING);
    let corridors = Corridors::new(metres, 2000.0, flags.seed);
    let [mut first, mut second] = [flags.seed, !flags.seed].map(|seed| {
        let flight = corridors.flight(0.0..metres, 1.0, seed);
        Camera(&corridors, Simulation::new(World::default(), flight, flags.rig(), seed))
    });
    let (writer, stored) = MapWriter::open(&flags.map(), Mode::Overwrite, None)?;
    writer.append(&fixtures::session())?;
    // The cache would count as the index's memory.
    writer.archive().set_cache_bytes(0);
    let (mut places, mut random) = (open(flags, &stored), fastrand::Rng::with_seed(flags.seed));
    first.describe(0.0, &mut places);
    let (before, mut filed, mut query_ms) = (resident_bytes(), 0, Vec::new());
    for count in [args.keyframes / 16, args.keyframes / 4, args.keyframes] {
        eprintln!("filing up to {count} keyframes");
        for id in filed..count {
            let (features, ferns) = first.describe(f64::from(id) * SPACING, &mut places);
            // The index never reads the images, so small ones stand in for them.
            let keyframe = Keyframe { features, ..fixtures::noise(id, &mut random) };
            fixtures::append(&writer, &keyframe, fixtures::placement(id, Pose::identity()));
            writer.append(&Record::Ferns(keyframe.id, ferns))?;
            places.remember(keyframe.id, &keyframe.features, ferns);
        }
        filed = count;
        let (mut found, mut seconds) = ([0; 3], [0.0; 3]);
        for query in 0..QUERIES {
            let at = f64::from(count) * SPACING * (f64::from(query) + 0.5) / f64::from(QUERIES);
            let (features, ferns) = second.describe(at, &mut places);
            let distance = |id: KeyframeId| second.pose(at).inv_mul(&first.pose(f64::from(id.0) * SPACING));
            for (kind, (features, is_lost)) in
                [(&features[..], false), (&features, true), (&[], false)].iter().enumerate()
            {
                let start = thread_seconds();
                let candidates = places.alike(features, &ferns, *is_lost, |_| true);
                seconds[kind] += thread_seconds() - start;
                found[kind] +=
                    u32::from(candidates.iter().any(|c| distance(c.keyframe).translation.vector.norm() < SAME_PLACE));
            }
        }
        let [recall, ms] = [found.map(f64::from).map(|n| 100.0 * n), seconds.map(|s| 1e3 * s)]
            .map(|all| all.map(|sum| sum / f64::from(QUERIES)));
        let figure = |kind: usize| format!("{:.1}% in {:.1} ms", recall[kind], ms[kind]);
        report.check(&format!("Recall among {count}"), figure(0), "at least 80%", recall[0] >= 80.0);
        report.note("  when lost", figure(1));
        report.note("  by ferns alone", figure(2));
        query_ms.push(ms[0]);
    }
    let logarithm = f64::from(args.keyframes).ln() / f64::from(args.keyframes / 16).ln();
    report.at_most("A query, largest over smallest", query_ms[2] / query_ms[0], logarithm, "times");
    report.at_most("Memory gained, the log's included", megabytes(resident_bytes().saturating_sub(before)), 6.0, "MB");
    drop(places);
    writer.finish()?;
    let index = size(&flags.map().join(folder::PLACES));
    report.note(
        "On the disk",
        format!("{:.0} MB, and {:.0} MB written with the log", megabytes(index), written_megabytes()),
    );
    report.note("The log", format!("{:.0} MB", megabytes(stored.archive().log_bytes())));
    report.at_most("Reopening, CPU time", reopen(flags)?, 0.3, "s");
    folder::remove_places(&flags.map()).context(|| flags.map().display().to_string())?;
    report.note("Rebuilding, CPU time", format!("{:.1} s", reopen(flags)?));
    Ok(())
}

fn open(flags: &Flags, stored: &MapReader) -> Places {
    let places = Places::new(Aligner::new(Box::new(CpuRegistration)), Arc::new(Archives(vec![stored.archive()])));
    places.in_map(IndexFolder::of(&flags.map(), stored), stored.state(), Access::Write)
}

/// The CPU seconds that the index adds to opening the map.
fn reopen(flags: &Flags) -> Result<f64> {
    let ((_writer, stored), mut ferns) = (MapWriter::open(&flags.map(), Mode::Resume, None)?, Vec::new());
    for record in stored.records() {
        if let Record::Ferns(id, code) = record? {
            ferns.push((id, code));
        }
    }
    let start = process_seconds();
    let mut places = open(flags, &stored);
    ferns.into_iter().for_each(|(id, code)| places.restore(id, code));
    places.alike(&[], &Ferns::default(), false, |_| true);
    Ok(process_seconds() - start)
}

/// By the whole process.
fn written_megabytes() -> f64 {
    let counts = std::fs::read_to_string("/proc/self/io").unwrap_or_default();
    counts.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).map_or(f64::NAN, megabytes)
}
