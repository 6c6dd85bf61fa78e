//! `voxroam localize`: a recording's trajectory in a saved map.

use super::feed::{Flags, Run};
use super::live_poses;
use super::output::remark;
use crate::mapper::{Input, Mapper, Target};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};
use voxroam_sensors::recording::{self, ColourUse, Recording};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The recording: a folder, a bag or a bundle
    recording: PathBuf,
    /// The map to find it in, which is not changed
    #[arg(long)]
    map: PathBuf,
    /// The file for the poses, in TUM's format and the map's frame
    #[arg(long, value_name = "FILE")]
    trajectory: PathBuf,
    #[command(flatten)]
    live_poses: live_poses::Flag,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    input: recording::Options,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut recording =
        Recording::open(&args.recording, &recording::Options { colour_use: ColourUse::Brightness, ..args.input })?;
    args.live_poses.check(&args.map, Some(&args.trajectory))?;
    let target = Target::Trajectory { map: &args.map, file: &args.trajectory };
    let mut mapper = Mapper::start(target, &args.flags.settings()?, Input::of(&recording))?;
    let mut live_poses = args.live_poses.open()?;
    let run = Run::begin(recording.frame_count())?;
    while let Some(measurement) = recording.next()?.filter(|_| !run.is_stopped()) {
        run.feed(&mut mapper, measurement, |mapper, frame| live_poses.write(&mapper.push_frame(frame)?))?;
    }
    let status = run.end(mapper, recording.skipped())?;
    if status.frames_localised == 0 {
        bail!("{}: no place in it was recognised in the map {}", args.recording.display(), args.map.display());
    }
    remark(&format!("localised  {} frames: {}", status.frames_localised, args.trajectory.display()));
    Ok(())
}
