//! Takes off what syslog or a container's runtime puts round a line.
//!
//! ```text
//! Jun  1 21:00:00 host tag[1]: message                                RFC 3164
//! 2026-06-01T21:00:00.25+09:00 host tag[1]: message                   rsyslog, journalctl
//! <134>1 2026-06-01T12:00:00Z host tag 1 - - message                  RFC 5424
//! 2026-06-01T12:00:00.25Z stdout F message                            containerd, CRI-O, Podman
//! {"log":"message\n","stream":"stdout","time":"2026-06-01T12:00:00Z"} Docker
//! ```

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;

use super::super::entry::is_number;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub(super) struct Envelope<'a> {
    pub(super) message: Cow<'a, str>,
    /// When the line was written, if the envelope gives a year and a UTC offset.
    pub(super) time: Option<Timestamp>,
}

impl<'a> Envelope<'a> {
    pub(super) fn of(line: &'a str) -> Option<Self> {
        if line.starts_with("{\"log\":") {
            return docker(line);
        }
        let priority = line.strip_prefix('<').and_then(|rest| rest.split_once('>'));
        let line = priority.filter(|(number, _)| is_number(number)).map_or(line, |(_, rest)| rest);
        let (first, rest) = word(line)?;
        let (time, message) = if MONTHS.contains(&first) {
            let (day, rest) = word(rest)?;
            (None, after_tag(word(rest)?.1).filter(|_| is_number(day))?)
        } else if first == "1" {
            let (time, rest) = word(rest)?;
            (Some(time.parse().ok()?), after_structured_data(rest)?)
        } else if first.as_bytes().get(10) == Some(&b'T') {
            let in_container =
                ["stdout F ", "stderr F "].iter().find_map(|it| rest.strip_prefix(it));
            (Some(first.parse().ok()?), in_container.or_else(|| after_tag(rest)).unwrap_or(rest))
        } else {
            return None;
        };
        Some(Self { message: message.trim_ascii_start().into(), time })
    }
}

fn docker(line: &str) -> Option<Envelope<'static>> {
    #[derive(Deserialize)]
    struct Docker {
        log: String,
        time: String,
    }
    let Docker { log, time } = serde_json::from_str(line).ok()?;
    Some(Envelope { message: log.trim_ascii().to_owned().into(), time: time.parse().ok() })
}

/// Splits off the first word, and drops the spaces after it.
fn word(text: &str) -> Option<(&str, &str)> {
    text.split_once(' ').map(|(word, rest)| (word, rest.trim_ascii_start()))
}

/// Returns the text after syslog's tag. The host before the tag is optional.
fn after_tag(text: &str) -> Option<&str> {
    let tagged = |(word, rest): (&str, _)| word.ends_with(':').then_some(rest);
    let first = word(text)?;
    tagged(first).or_else(|| tagged(word(first.1)?))
}

/// Returns the text after RFC 5424's host, program, process, message type and structured data.
fn after_structured_data(text: &str) -> Option<&str> {
    let data = (0..4).try_fold(text, |text, _| Some(word(text)?.1))?;
    data.strip_prefix("- ").or_else(|| Some(data.split_once("] ")?.1))
}
