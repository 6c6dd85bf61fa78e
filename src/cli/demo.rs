//! `voxroam demo`: a simulated flight through the whole pipeline.

use super::feed::{Flags, Run};
use super::output::remark;
use crate::mapper::{Input, Mapper, Target};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};
use voxroam_export::{Map, trajectory};
use voxroam_simulator::Simulation;
use voxroam_store::{MapReader, Mode};

/// The source that the demo's maps name, by which it knows one that it may replace.
const SOURCE: &str = "demo";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for the map and its exports. Only an earlier demo's map is replaced
    #[arg(long, value_name = "MAP", default_value = "voxroam-demo")]
    out: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let is_own = |map: MapReader| map.state().sessions.iter().all(|run| run.session.source == SOURCE);
    let mode = if MapReader::open(&args.out).is_ok_and(is_own) { Mode::Overwrite } else { Mode::Create };
    let mut simulation = Simulation::demo(1);
    let run = Run::begin(Some(simulation.frame_count()))?;
    let mut mapper = Mapper::start(
        Target::Map(&args.out, mode),
        &args.flags.settings()?,
        Input { source: SOURCE.into(), ..Input::default() },
    )?;
    while let Some(measurement) = simulation.next().filter(|_| !run.is_stopped()) {
        run.feed(&mut mapper, measurement, |mapper, frame| mapper.push_frame(frame).map(drop))?;
    }
    run.end(mapper, 0)?;
    if run.is_stopped() {
        return Ok(());
    }
    let mut path = Vec::new();
    trajectory::visit(&MapReader::open(&args.out)?, |time, _, pose| {
        path.push((time, *pose));
        Ok(())
    })?;
    if path.is_empty() {
        bail!(Internal: "the simulated flight was not tracked. Please report this");
    }
    remark(&format!(
        "error      {:.2} cm against the true path (RMS over {} poses)",
        100.0 * simulation.ate(&path),
        path.len()
    ));
    let map = Map::open(&args.out)?;
    let files = ["trajectory.txt", "mesh.ply", "report.html"].map(|name| args.out.join(name));
    map.export_trajectory(&files[0])?;
    map.export_mesh(&files[1])?;
    map.export_report(&files[2])?;
    files.iter().for_each(|file| remark(&format!("wrote      {}", file.display())));
    Ok(())
}
