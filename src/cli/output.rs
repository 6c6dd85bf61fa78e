//! Standard output, for commands whose result is what they print.

use crate::error::{Context, Result};
use std::io::{self, Write};

/// Prints a line. A reader that has gone is no error.
pub(super) fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context(|| "standard output"),
    }
}
