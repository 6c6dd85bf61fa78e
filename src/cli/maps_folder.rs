//! `voxroam maps-folder`, a hidden command: what `pull` asks the robot to learn where its maps are.

use voxroam_core::error::Result;

/// Print the folder that the service keeps its maps in
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_: Args) -> Result<()> {
    super::output::print(&crate::config::load_or_system(None)?.service.maps.display().to_string())
}
