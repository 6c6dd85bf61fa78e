//! The flags that say which service a command means.

use crate::config;
use crate::service::control::Client;
use std::path::PathBuf;
use voxroam_core::error::Result;

// A doc comment here would replace the commands' own in their help.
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
