//! `voxroam doctor`: is this machine ready to map?

use super::output::print;
use crate::config;
use crate::service::bundle;
use crate::service::doctor::{Verdict, examine};
use serde_json::json;
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration [default: /etc/voxroam/voxroam.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also write a .tar.gz for a bug report, with two seconds of raw sensor data. Nothing is sent anywhere
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
    /// Leave the benchmarks out of the bundle, which saves most of the time
    #[arg(long, requires = "bundle")]
    no_bench: bool,
    /// Print one JSON object at the end, with the checks and the kernels' timings
    #[arg(long, conflicts_with = "bundle")]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let config = config::load_or_system(args.config.as_deref())?;
    let (mut faults, mut findings, mut printed) = (Vec::new(), String::new(), Ok(()));
    let mut checks = Vec::new();
    let kernels = examine(&config, &mut |name, (verdict, text)| {
        let mark = match verdict {
            Verdict::Good => "ok",
            Verdict::Warning => "warn",
            Verdict::Fault => "FAULT",
        };
        if verdict == Verdict::Fault && !faults.iter().any(|named| named == name) {
            faults.push(name.to_owned());
        }
        let line = format!("{mark:<6}{name:<12}{text}");
        if args.json {
            checks.push(json!({ "name": name, "verdict": verdict, "text": text }));
        } else {
            printed = print(&line);
        }
        findings += &(line + "\n");
    });
    if args.json {
        printed = print(&format!("{:#}", json!({ "checks": checks, "kernels": kernels })));
    }
    if let Some(file) = &args.bundle {
        let (config_file, with_bench) = (args.config.as_deref(), !args.no_bench);
        print(&bundle::write(bundle::Request {
            file,
            config: &config,
            config_file,
            findings: &findings,
            with_bench,
        })?)?;
    }
    if !faults.is_empty() {
        bail!("to mend: {}", faults.join(", "));
    }
    printed
}
