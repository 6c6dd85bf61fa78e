//! `voxroam run`: the service.

use crate::config;
use std::path::PathBuf;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: super::service::Service,
    /// The folder of maps, in place of service.maps
    #[arg(long, value_name = "FOLDER")]
    maps: Option<PathBuf>,
    /// Find the robot in this map without changing it, in place of service.localize
    #[arg(long, value_name = "MAP", alias = "localise")]
    localize: Option<PathBuf>,
    /// Play a recording, or a bundle from `doctor`, at its own pace in place of the sensors, and stop at its end
    #[arg(long, value_name = "RECORDING")]
    play: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut config = config::load_or_system(args.service.config.as_deref())?;
    config.service.socket = args.service.socket.unwrap_or(config.service.socket);
    config.service.maps = args.maps.unwrap_or(config.service.maps);
    config.service.localize = args.localize.or(config.service.localize);
    crate::service::run(config, args.play.as_deref())
}
