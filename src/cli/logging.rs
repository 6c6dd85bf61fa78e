//! Log lines on standard error: plain for a terminal, with priorities for systemd's journal.

use std::fmt;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::{FormatEvent, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatFields};
use tracing_subscriber::registry::LookupSpan;

pub(super) fn start(verbose: bool) {
    let lines = Lines { for_journal: std::env::var_os("JOURNAL_STREAM").is_some() };
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    tracing_subscriber::fmt().with_max_level(level).with_writer(std::io::stderr).event_format(lines).init();
}

struct Lines {
    for_journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Lines {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (priority, label) = match *event.metadata().level() {
            Level::ERROR => ("<3>", "error: "),
            Level::WARN => ("<4>", "warning: "),
            Level::INFO => ("<6>", ""),
            _ => ("<7>", ""),
        };
        out.write_str(if self.for_journal { priority } else { label })?;
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
