//! `voxroam status`: how the running service is doing.

use crate::config;
use crate::error::{Context, Result};
use crate::service::control::Client;
use crate::service::status::Status;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: Service,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

// Which service is meant. A doc comment here would replace the commands' own in their help.
#[derive(clap::Args)]
pub(super) struct Service {
    /// The configuration [default: /etc/voxroam/voxroam.toml]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The control socket, in place of service.socket
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

impl Service {
    pub fn connect(&self) -> Result<Client> {
        match &self.socket {
            Some(socket) => Client::connect(socket),
            None => Client::connect(&config::load_or_system(self.config.as_deref())?.service.socket),
        }
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    let reply = args.service.connect()?.ask("status")?;
    if args.json {
        return print(&reply.to_string());
    }
    print(&serde_json::from_value::<Status>(reply).context(|| "the service's status")?.to_string())
}

/// Prints a line. A reader that has gone is no error.
pub(super) fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context(|| "standard output"),
    }
}
