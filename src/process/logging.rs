//! A node's log, on standard error: one line for each thing that happens, as text or as JSON.
//!
//! If a line has an `event` field, its message already contains the values of its other fields.
//! Those fields are for programs, so only JSON has them.

use std::fmt::{self, Write};
use std::io::{self, IsTerminal};
use std::{env, panic};

use anyhow::Context;
use tracing::field::{Field, Visit};
use tracing::{Level, error};
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::Writer;

use super::log_writer::LogWriter;
use crate::config::ConfigError;

#[derive(Clone, Copy, Debug, clap::Args)]
#[group(id = "logging")]
pub(crate) struct Options {
    /// Also log each connection and probe that fails
    #[arg(short, long)]
    verbose: bool,
    /// Log sentences for people, or one JSON object a line
    #[arg(long, value_name = "FORMAT", env = "FLOODWAY_LOG_FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Marks an error that is in the log already.
#[derive(Debug, thiserror::Error)]
#[error("see the log")]
pub(crate) struct Logged;

impl Options {
    /// Runs `node` with a log. A JSON log also gets the error or panic that ends the process.
    pub(crate) fn during<T>(self, node: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        let writer = LogWriter::start(io::stderr()).context("cannot start the log's thread")?;
        let log = tracing_subscriber::fmt()
            .with_writer(writer.clone())
            .with_max_level(if self.verbose { Level::DEBUG } else { Level::INFO })
            .with_target(false)
            .with_ansi(io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none());
        let _finish = FinishOnDrop(&writer);
        match self.log_format {
            Format::Text => {
                log.fmt_fields(OneLine).init();
                node()
            }
            Format::Json => {
                log.json().flatten_event(true).init();
                let writer = writer.clone();
                panic::set_hook(Box::new(move |panic| {
                    error!(event = "panic", "{panic}");
                    writer.finish();
                }));
                node().map_err(|error| {
                    error!(event = "failed", "{}", brief(&error));
                    error.context(Logged)
                })
            }
        }
    }
}

/// Lets the last lines out, also after a panic.
struct FinishOnDrop<'a>(&'a LogWriter);

impl Drop for FinishOnDrop<'_> {
    fn drop(&mut self) {
        self.0.finish();
    }
}

/// An error with its causes. An error in the pool file is given without its excerpt.
pub(crate) fn brief(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(ConfigError(report)) => format!("{report:#}"),
        None => format!("{error:#}"),
    }
}

/// Escapes control characters, so that quoted text can neither forge a line nor command a terminal.
struct OneLine;

impl<'writer> FormatFields<'writer> for OneLine {
    fn format_fields<R: RecordFields>(&self, mut out: Writer<'writer>, fields: R) -> fmt::Result {
        let mut line = Line::default();
        fields.record(&mut line);
        let details = if line.has_event { "" } else { &line.details };
        line.message.chars().chain(details.chars()).try_for_each(|c| {
            if is_unprintable(c) {
                write!(out, "{}", c.escape_default())
            } else {
                out.write_char(c)
            }
        })
    }
}

/// Control characters, and those of Unicode that break a line or reverse it.
fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[derive(Default)]
struct Line {
    message: String,
    details: String,
    has_event: bool,
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            "event" => self.has_event = true,
            name => drop(write!(self.details, " {name}={value:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tracing::info;

    use super::*;

    fn logged(say: impl FnOnce()) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let log = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).without_time();
        let log = log.with_level(false).with_target(false).with_ansi(false).fmt_fields(OneLine);
        tracing::subscriber::with_default(log.finish(), say);
        fs::read_to_string(file).unwrap()
    }

    #[test]
    fn quoted_text_stays_on_its_line() {
        let text = "é\r\nWARN \x1b[2J\u{9b}\u{202e}";
        let escaped = r"é\r\nWARN \u{1b}[2J\u{9b}\u{202e}";
        assert_eq!(
            logged(|| info!(%text, "got {text}")),
            format!("got {escaped} text={escaped}\n")
        );
    }

    #[test]
    fn people_are_not_told_twice() {
        assert_eq!(logged(|| info!(node = "a", event = "up", "a is up")), "a is up\n");
    }
}
