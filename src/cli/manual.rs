//! `voxroam manual`, a hidden command: writes the man pages and shell completions for a package.

use clap::CommandFactory;
use clap_complete::Shell;
use std::fs;
use std::path::PathBuf;
use voxroam_core::error::{Context, Result};

/// Write man pages and shell completions under a folder that stands for /usr/share
#[derive(clap::Args)]
pub(crate) struct Args {
    share: PathBuf,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let write = || {
        let pages = args.share.join("man/man1");
        fs::create_dir_all(&pages)?;
        clap_mangen::generate_to(super::Cli::command(), pages)?;
        for (shell, folder, name) in [
            (Shell::Bash, "bash-completion/completions", "voxroam"),
            (Shell::Zsh, "zsh/vendor-completions", "_voxroam"),
            (Shell::Fish, "fish/vendor_completions.d", "voxroam.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut super::Cli::command(), "voxroam", &mut script);
            fs::create_dir_all(args.share.join(folder))?;
            fs::write(args.share.join(folder).join(name), script)?;
        }
        std::io::Result::Ok(())
    };
    write().context(|| args.share.display())
}
