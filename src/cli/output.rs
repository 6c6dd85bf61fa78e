//! Standard output.

use std::io::{self, Write};
use voxroam_core::error::{Context, Result};

/// Prints a line of a command's result. A reader that has gone is no error.
pub(super) fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context(|| "standard output"),
    }
}

/// Prints a line about work that stands whether or not anybody reads of it.
pub(super) fn remark(text: &str) {
    let _ = print(text);
}
