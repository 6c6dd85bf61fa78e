//! Starts the program under test.

use std::path::Path;
use std::process::Command;

/// The program with these words as arguments, to run in `folder`; behind the emulator if the tests are cross-built.
pub fn command(folder: &Path, words: &str) -> Command {
    let runner = std::env::var("VOXROAM_RUNNER").unwrap_or_default();
    let mut line = runner.split_whitespace().chain([env!("CARGO_BIN_EXE_voxroam")]).chain(words.split_whitespace());
    let mut command = Command::new(line.next().unwrap());
    command.args(line).current_dir(folder).env_remove("NOTIFY_SOCKET");
    command
}
