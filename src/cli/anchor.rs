//! `voxroam anchor`: names a pose in a stored map.

use crate::CameraPose;
use crate::mapper::anchors::{self, Edit};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

#[derive(clap::Args)]
#[command(override_usage = "voxroam anchor <MAP> <NAME> <X Y Z [QX QY QZ QW] | --at TIME | --remove>")]
#[command(group = clap::ArgGroup::new("where").required(true))]
pub(crate) struct Args {
    /// The map's folder. `voxroam info` lists its anchors. For the running service, see `voxroam control`
    map: PathBuf,
    /// Up to 64 bytes, without spaces
    name: String,
    /// X Y Z in metres in the map's frame, and then perhaps a quaternion QX QY QZ QW
    #[arg(group = "where", allow_negative_numbers = true)]
    pose: Vec<String>,
    /// Where the camera was at this time, in seconds as in the exported trajectory
    #[arg(long, value_name = "TIME", group = "where", allow_negative_numbers = true)]
    at: Option<f64>,
    /// Remove the anchor
    #[arg(long, group = "where")]
    remove: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let edit = match args.at {
        _ if args.remove => Edit::Remove,
        Some(seconds) if seconds.abs() < 9e9 => Edit::SetAt(Time::from_seconds(seconds)),
        Some(seconds) => bail!("{seconds} is not a time in seconds"),
        None => Edit::SetTo(CameraPose::parse(&args.pose)?.to_pose().unwrap_or_default()),
    };
    anchors::edit(&args.map, &args.name, edit)
}
