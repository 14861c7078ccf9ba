//! Warns once, with a fix, when a log could never divert its site.

use std::io::{self, ErrorKind};

use jiff::{SignedDuration, Timestamp};

use super::AccessLog;
use super::follower::MAX_AGE;

/// This many bad lines in a row cause a warning.
const STREAK_THRESHOLD: u32 = 100;
/// The most characters of a line that a warning quotes.
const MAX_QUOTED: usize = 300;
/// A rotation may leave the path empty, or its new file closed to us, for this long.
const ROTATION_GRACE: SignedDuration = SignedDuration::from_secs(2);

/// What became of a line.
#[derive(Clone, Copy)]
pub(super) enum LineOutcome<'a> {
    Counted,
    History,
    NoRequest(&'a str),
    Unknown(&'a str),
    /// The line was appended just now, but has an old date.
    Late(&'a str),
    OtherHost(&'a str),
}

#[derive(Default)]
pub(super) struct LogHealth {
    unknown: Streak,
    no_requests: Streak,
    late: Streak,
    other_hosts: Streak,
    has_parsed: bool,
    has_seen_a_request: bool,
    has_counted: bool,
    file_error: Option<FileError>,
}

/// Consecutive lines that have the same problem.
#[derive(Default)]
struct Streak {
    length: u32,
    first: String,
    is_reported: bool,
}

/// Why the file cannot be read.
struct FileError {
    error: io::Error,
    since: Timestamp,
    has_lasted: bool,
    is_reported: bool,
}

impl LogHealth {
    pub(super) fn record_line(&mut self, outcome: LineOutcome<'_>) {
        match outcome {
            LineOutcome::Unknown(line) => return self.unknown.extend(line),
            LineOutcome::Late(line) => self.late.extend(line),
            LineOutcome::OtherHost(host) => {
                self.other_hosts.extend(host);
                self.late.length = 0;
            }
            LineOutcome::Counted => (self.has_counted, self.late.length) = (true, 0),
            LineOutcome::NoRequest(line) => self.no_requests.extend(line),
            LineOutcome::History => {}
        }
        self.has_seen_a_request |= !matches!(outcome, LineOutcome::NoRequest(_));
        (self.has_parsed, self.unknown.length) = (true, 0);
    }

    pub(super) fn record_file_error(&mut self, error: Option<io::Error>, now: Timestamp) {
        self.file_error = error.map(|error| match self.file_error.take() {
            Some(same) if same.error.kind() == error.kind() => {
                FileError { has_lasted: now.duration_since(same.since) >= ROTATION_GRACE, ..same }
            }
            _ => FileError { error, since: now, has_lasted: false, is_reported: false },
        });
    }

    /// Returns why the log's lines cannot be counted at present, if that is so.
    pub(super) fn fault(&self, is_mixed: bool) -> Option<&'static str> {
        if self.unknown.length >= self.unknown_threshold(is_mixed) {
            Some("its lines are in no known format")
        } else if self.no_requests.length >= STREAK_THRESHOLD && !self.has_seen_a_request {
            Some("none of its lines tells of a request")
        } else {
            (self.late.length >= STREAK_THRESHOLD).then_some("its lines are over a minute old")
        }
    }

    /// Returns how many unknown lines in a row are a problem. A mixed log may start with other
    /// messages.
    fn unknown_threshold(&self, is_mixed: bool) -> u32 {
        if self.has_parsed || is_mixed { STREAK_THRESHOLD } else { 1 }
    }

    pub(super) fn warnings(
        &mut self,
        log: &AccessLog,
        is_mixed: bool,
    ) -> impl Iterator<Item = String> {
        let (path, threshold) = (log.path.display(), self.unknown_threshold(is_mixed));
        let file_error = self.file_error.as_mut().and_then(FileError::report_once).map(|error| {
            let fix = match error.kind() {
                ErrorKind::NotFound => "Waiting for it. If it does not come, check `access_log`",
                ErrorKind::PermissionDenied => {
                    "Give this user the group that may read it and its folder: `adm` on Debian"
                }
                _ => "`access_log` must name the file that the web server writes",
            };
            format!("cannot read the access log {path}: {error}. {fix}")
        });
        let unknown = self.unknown.report_once(threshold).map(|line| {
            format!(
                "the access log {path} has lines in no known format, which cannot divert a site. \
                 {}. One is {line}",
                fix_for(line)
            )
        });
        let no_requests =
            self.no_requests.report_once(STREAK_THRESHOLD).filter(|_| !self.has_seen_a_request);
        let no_requests = no_requests.map(|line| {
            format!(
                "the access log {path} has no line that tells of a request, so it cannot divert a \
                 site. {}. One is {line}",
                fix_for(line)
            )
        });
        let late = self.late.report_once(STREAK_THRESHOLD).map(|line| {
            format!(
                "the access log {path} gets lines that are over {MAX_AGE:#} old, which cannot \
                 divert a site. Check the web server's clock, and that it flushes its log every \
                 second. One is {line}"
            )
        });
        let other_hosts = self.other_hosts.report_once(STREAK_THRESHOLD).filter(|_| !self.has_counted).map(|host| {
            format!(
                "the access log {path} has had no request for {}, only for hosts such as {host}. \
                 If that is the same site, log the name that visitors ask for",
                log.names.join(" or ")
            )
        });
        [file_error, unknown, no_requests, late, other_hosts].into_iter().flatten()
    }
}

impl Streak {
    fn extend(&mut self, text: &str) {
        if self.length == 0 && !self.is_reported {
            self.first = quoted(text);
        }
        self.length = self.length.saturating_add(1);
    }

    fn report_once(&mut self, threshold: u32) -> Option<&str> {
        let is_due = self.length >= threshold && !self.is_reported;
        self.is_reported |= is_due;
        is_due.then_some(&self.first)
    }
}

impl FileError {
    fn report_once(&mut self) -> Option<&io::Error> {
        let is_due = self.has_lasted && !self.is_reported;
        self.is_reported |= is_due;
        is_due.then_some(&self.error)
    }
}

/// Suggests a fix for a line that could not be counted. `line` is the output of `quoted`.
fn fix_for(line: &str) -> &'static str {
    let has_any = |marks: &[&str]| marks.iter().any(|mark| line.contains(mark));
    if has_any(&["\u{fffd}", "\\0"]) {
        "It is compressed, or not UTF-8. Have the server write plain text"
    } else if has_any(&["[error]", "[warn]", "[notice]", ":error]", ":warn]", ":notice]"]) {
        "It looks like an error log. Name the access log in `access_log`"
    } else if has_any(&["haproxy["]) {
        "Give HAProxy `mode http` and `option httplog`"
    } else if line.starts_with("`{") && !line.starts_with("`{\"log\":") {
        "In JSON, log the request line as `request` and the status as `status`"
    } else {
        "Have the server log in its default format, or in the combined format"
    }
}

/// Escapes and shortens `text`, since visitors wrote part of it and a terminal will show it.
fn quoted(text: &str) -> String {
    let mut characters = text.chars();
    let mut quoted = String::from('`');
    for character in characters.by_ref().take(MAX_QUOTED) {
        match character {
            '"' | '\'' => quoted.push(character),
            _ => quoted.extend(character.escape_debug()),
        }
    }
    quoted + if characters.next().is_some() { "`…" } else { "`" }
}
