//! `voxroam pull`: download a map from the robot.

use super::output::print;
use crate::service::pull::Robot;
use indicatif::{ProgressBar, ProgressStyle};
use std::path::PathBuf;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The robot, and a map's name or path on it. Without MAP, its latest map
    #[arg(value_name = "[USER@]HOST[:MAP]")]
    source: String,
    /// The folder of the copy
    #[arg(required_unless_present = "list")]
    dest: Option<PathBuf>,
    /// List the robot's maps, the latest last
    #[arg(long, conflicts_with = "dest")]
    list: bool,
    /// Use this command in place of ssh, such as "ssh -p 2222"
    #[arg(long, value_name = "COMMAND")]
    rsh: Option<String>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut robot = Robot::connect(&args.source, args.rsh.as_deref())?;
    let Some(dest) = args.dest else {
        let line = |(name, kib): (String, u64)| {
            format!("{:9.1} MB  {}", kib as f64 * 1024e-6, name.replace(char::is_control, "?"))
        };
        return print(&robot.list()?.into_iter().map(line).collect::<Vec<_>>().join("\n"));
    };
    let style =
        ProgressStyle::with_template("{bar:30} {decimal_bytes}/{decimal_total_bytes} {decimal_bytes_per_sec} {eta}");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let pulled = robot.pull(&dest, &mut |fetched, missing| {
        bar.set_length(missing);
        bar.set_position(fetched);
    });
    bar.finish_and_clear();
    let pulled = pulled?;
    let (map, dest) = (&pulled.map, dest.display());
    print(&format!(
        "{map:?} is in {dest}: {} keyframes, fetched {} of {} bytes",
        pulled.keyframes, pulled.fetched, pulled.total
    ))
}
