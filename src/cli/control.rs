//! `voxroam control`: one request to the running service.

use super::output::print;
use super::service::Service;
use std::io::Write;
use voxroam_core::error::Result;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: Service,
    /// status, pause, resume, new-map, probe X Y Z, mesh VERSION, grid, anchors, anchor NAME [X Y Z], remove-anchor NAME,
    /// odometry TIME X Y HEADING, or poses for a stream of them
    #[arg(required = true, allow_negative_numbers = true)]
    request: Vec<String>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let mut client = args.service.connect()?;
    print(&client.ask(&args.request.join(" "))?.to_string())?;
    if args.request == ["poses"] {
        while let Some(line) = client.next_line()? {
            if writeln!(std::io::stdout(), "{line}").is_err() {
                break;
            }
        }
    }
    Ok(())
}
