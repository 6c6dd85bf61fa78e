//! `voxroam status`: how the running service is doing.

use super::output::print;
use super::service::Service;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: Service,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut client = args.service.connect()?;
    print(&if args.json { client.ask("status")?.to_string() } else { client.status()?.to_string() })
}
