//! `voxroam map`: a recording to a map.

use super::feed::{Flags, Run};
use super::live_poses;
use super::output::remark;
use super::pace::Pace;
use crate::estimate::CameraPose;
use crate::mapper::{self, Input, Mapper, Target};
use crate::settings;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_sensors::recording::{self, ColourUse, Recording};
use voxroam_store::Mode;

/// Given poses further apart than this many seconds are not interpolated between.
const LONGEST_POSE_GAP: f64 = 0.5;
/// A frame within this many seconds of a given pose takes it, even with none on its other side.
const NEAR_POSE: f64 = 0.005;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The recording: a folder, a bag or a bundle
    recording: PathBuf,
    /// The folder for the map
    #[arg(long, value_name = "MAP")]
    out: PathBuf,
    /// The edge of a voxel, in metres [default: 0.02, or a resumed map's own]
    #[arg(long, value_name = "M")]
    voxel: Option<f32>,
    /// The most disk space that the map may take
    #[arg(long, value_name = "SIZE", value_parser = settings::parse_size)]
    disk_quota: Option<u64>,
    /// Fuse at these poses (TUM's format) instead of tracking
    #[arg(long, value_name = "FILE")]
    poses: Option<PathBuf>,
    /// Add to the map that is there: carry on with its recording, or join another to it
    #[arg(long, conflicts_with = "overwrite")]
    resume: bool,
    /// Replace the map that is there
    #[arg(long)]
    overwrite: bool,
    /// For benchmarks: feed frames at the recording's own pace, as if live, and print the latency
    #[arg(long, hide = true, conflicts_with = "poses")]
    paced: bool,
    #[command(flatten)]
    live_poses: live_poses::Flag,
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    input: recording::Options,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut settings = args.flags.settings()?;
    settings.voxel = args.voxel.unwrap_or(settings.voxel);
    settings.disk_quota = args.disk_quota.or(settings.disk_quota);
    settings.live = args.paced;
    let colour_use = if args.poses.is_some() { ColourUse::Nothing } else { ColourUse::Brightness };
    let options = recording::Options { colour_use, ..args.input.clone() };
    let mut recording = Recording::open(&args.recording, &options)?;
    let poses = args.poses.as_deref().map(recording::read_poses).transpose()?;
    args.live_poses.check(&args.out, None)?;
    let mut unposed = if args.overwrite { check_input(&args, &mut recording, poses.as_deref())? } else { 0 };
    let mode = match (args.resume, args.overwrite) {
        (true, _) => Mode::Resume,
        (_, true) => Mode::Overwrite,
        _ => Mode::Create,
    };
    let input = Input { keeps_voxel: args.voxel.is_none(), ..Input::of(&recording) };
    let mut mapper = Mapper::start(Target::Map(&args.out, mode), &settings, input)?;
    if let Some(time) = mapper.resumes_after() {
        recording.skip_through(time);
    }
    let mut live_poses = args.live_poses.open()?;
    // Until here a signal ends the process at once, which is safe, however long a large map takes to load.
    let run = Run::begin(recording.frame_count())?;
    let mut pace = Pace::new();
    while let Some(measurement) = recording.next()?.filter(|_| !run.is_stopped()) {
        run.feed(&mut mapper, measurement, |mapper, frame| {
            let estimate = match poses.as_ref().map(|poses| pose_at(poses, frame.time)) {
                None if args.paced => pace.feed(mapper, frame)?,
                None => mapper.push_frame(frame)?,
                Some(Some(pose)) => mapper.push_frame_at(frame, CameraPose::of(&pose))?,
                Some(None) => {
                    unposed += 1;
                    return Ok(());
                }
            };
            live_poses.write(&estimate)
        })?;
    }
    let status = run.end(mapper, recording.skipped())?;
    if args.paced {
        remark(&pace.summary());
    }
    if let Some(file) = &args.poses
        && unposed > 0
    {
        if status.frames == 0 {
            return Err(no_poses(file));
        }
        log::warn!("{}: {unposed} frames have no pose near their time, and were left out", file.display());
    }
    if status.keyframes == 0 && !run.is_stopped() {
        let hint = status
            .camera_warnings
            .first()
            .map_or(". Check the depth scale and the intrinsics".into(), |cause| format!(": {cause}"));
        bail!("{}: no two frames in a row could be aligned, so the map is empty{hint}", args.recording.display());
    }
    Ok(())
}

/// Reads up to the first frame that can be used, so that input which is no good costs nobody their old map.
/// Returns how many frames came before it.
fn check_input(args: &Args, recording: &mut Recording, poses: Option<&[(Time, Pose)]>) -> Result<u64> {
    let (mut passed, has_pose) = (0, |time| poses.is_none_or(|poses| pose_at(poses, time).is_some()));
    let is_late = |time| poses.is_some_and(|poses| poses.last().is_none_or(|(last, _)| *last < time));
    let frame = recording.peek(|time| {
        passed += u64::from(!has_pose(time));
        has_pose(time) || is_late(time)
    })?;
    if let Some(frame) = frame.filter(|frame| has_pose(frame.time)) {
        return mapper::check_frame(frame, None).map(|()| passed);
    }
    match &args.poses {
        Some(file) => Err(no_poses(file)),
        None => bail!("{}: it has no frame that can be read", args.recording.display()),
    }
}

fn no_poses(file: &Path) -> Error {
    Error::new(format!("{}: no pose lies near any frame's time. Are both in seconds, on one clock?", file.display()))
}

fn pose_at(poses: &[(Time, Pose)], time: Time) -> Option<Pose> {
    let next = poses.partition_point(|(at, _)| *at < time);
    match (next.checked_sub(1).map(|index| &poses[index]), poses.get(next)) {
        (Some((start, from)), Some((end, to))) if end.since(*start) <= LONGEST_POSE_GAP => {
            Some(pose::interpolate(from, to, time.since(*start) / end.since(*start)))
        }
        (before, after) => {
            before.into_iter().chain(after).find(|(at, _)| at.since(time).abs() <= NEAR_POSE).map(|(_, pose)| *pose)
        }
    }
}
