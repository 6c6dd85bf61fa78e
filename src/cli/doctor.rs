//! `voxroam doctor`: is this machine ready to map?

use super::output::print;
use crate::config;
use crate::service::doctor::{Verdict, examine};
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration [default: /etc/voxroam/voxroam.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (mut faults, mut printed) = (Vec::new(), Ok(()));
    examine(&config::load_or_system(args.config.as_deref())?, &mut |name, (verdict, text)| {
        let mark = match verdict {
            Verdict::Good => "ok",
            Verdict::Warning => "warn",
            Verdict::Fault => "FAULT",
        };
        if verdict == Verdict::Fault {
            faults.push(name.to_owned());
        }
        printed = print(&format!("{mark:<6}{name:<12}{text}"));
    });
    if !faults.is_empty() {
        bail!("to mend: {}", faults.join(", "));
    }
    printed
}
