//! Says once, with the fix, why a log would never divert its site.

use std::io::{self, ErrorKind};

use jiff::{SignedDuration, Timestamp};

use super::Log;
use super::follower::MAX_AGE;

/// So many lines in a row are no accident.
const MANY: u32 = 100;
/// Of a line in a warning, in characters.
const SHOWN: usize = 300;
/// A rotation may leave the path empty, or its new file closed to us, for this long.
const ROTATING: SignedDuration = SignedDuration::from_secs(2);

/// What became of a line.
#[derive(Clone, Copy)]
pub(super) enum Verdict<'a> {
    Counted,
    History,
    NoRequest(&'a str),
    Unknown(&'a str),
    /// It was written just now, with an old date.
    Late(&'a str),
    OtherHost(&'a str),
}

#[derive(Default)]
pub(super) struct Doubts {
    unknown: Run,
    no_requests: Run,
    late: Run,
    other_hosts: Run,
    has_understood: bool,
    has_seen_a_request: bool,
    has_counted: bool,
    trouble: Option<Trouble>,
}

/// Lines in a row that have the same fault.
#[derive(Default)]
struct Run {
    length: u32,
    first: String,
    is_told: bool,
}

/// Why the file cannot be read.
struct Trouble {
    error: io::Error,
    since: Timestamp,
    has_lasted: bool,
    is_told: bool,
}

impl Doubts {
    pub(super) fn note(&mut self, verdict: Verdict<'_>) {
        match verdict {
            Verdict::Unknown(line) => return self.unknown.extend(line),
            Verdict::Late(line) => self.late.extend(line),
            Verdict::OtherHost(host) => {
                self.other_hosts.extend(host);
                self.late.length = 0;
            }
            Verdict::Counted => (self.has_counted, self.late.length) = (true, 0),
            Verdict::NoRequest(line) => self.no_requests.extend(line),
            Verdict::History => {}
        }
        self.has_seen_a_request |= !matches!(verdict, Verdict::NoRequest(_));
        (self.has_understood, self.unknown.length) = (true, 0);
    }

    pub(super) fn note_file(&mut self, error: Option<io::Error>, now: Timestamp) {
        self.trouble = error.map(|error| match self.trouble.take() {
            Some(same) if same.error.kind() == error.kind() => {
                Trouble { has_lasted: now.duration_since(same.since) >= ROTATING, ..same }
            }
            _ => Trouble { error, since: now, has_lasted: false, is_told: false },
        });
    }

    /// Why the log is of no use at present, though it can be opened.
    pub(super) fn fault(&self, is_mixed: bool) -> Option<&'static str> {
        if self.unknown.length >= self.enough_unknown(is_mixed) {
            Some("its lines are in no known format")
        } else if self.no_requests.length >= MANY && !self.has_seen_a_request {
            Some("none of its lines tells of a request")
        } else {
            (self.late.length >= MANY).then_some("its lines are over a minute old")
        }
    }

    /// A log that `is_mixed` may well start with lines that are not requests.
    fn enough_unknown(&self, is_mixed: bool) -> u32 {
        if self.has_understood || is_mixed { MANY } else { 1 }
    }

    pub(super) fn warnings(&mut self, log: &Log, is_mixed: bool) -> impl Iterator<Item = String> {
        let (path, enough) = (log.path.display(), self.enough_unknown(is_mixed));
        let trouble = self.trouble.as_mut().and_then(Trouble::tell).map(|error| {
            let fix = match error.kind() {
                ErrorKind::NotFound => "Waiting for it. If it does not come, check `access_log`",
                ErrorKind::PermissionDenied => {
                    "Give this user the group that may read it and its folder: `adm` on Debian"
                }
                _ => "`access_log` must name the file that the web server writes",
            };
            format!("cannot read the access log {path}: {error}. {fix}")
        });
        let unknown = self.unknown.tell(enough).map(|line| {
            format!(
                "the access log {path} has lines in no known format, which cannot divert a site. \
                 {}. One is {line}",
                fix_for(line)
            )
        });
        let no_requests = self.no_requests.tell(MANY).filter(|_| !self.has_seen_a_request);
        let no_requests = no_requests.map(|line| {
            format!(
                "the access log {path} has no line that tells of a request, so it cannot divert a \
                 site. {}. One is {line}",
                fix_for(line)
            )
        });
        let late = self.late.tell(MANY).map(|line| {
            format!(
                "the access log {path} gets lines that are over {MAX_AGE:#} old, which cannot \
                 divert a site. Check the web server's clock, and that it flushes its log every \
                 second. One is {line}"
            )
        });
        let other_hosts = self.other_hosts.tell(MANY).filter(|_| !self.has_counted).map(|host| {
            format!(
                "the access log {path} has had no request for {}, only for hosts such as {host}. \
                 If that is the same site, log the name that visitors ask for",
                log.names.join(" or ")
            )
        });
        [trouble, unknown, no_requests, late, other_hosts].into_iter().flatten()
    }
}

impl Run {
    fn extend(&mut self, text: &str) {
        if self.length == 0 && !self.is_told {
            self.first = shown(text);
        }
        self.length = self.length.saturating_add(1);
    }

    fn tell(&mut self, enough: u32) -> Option<&str> {
        let is_due = self.length >= enough && !self.is_told;
        self.is_told |= is_due;
        is_due.then_some(&self.first)
    }
}

impl Trouble {
    fn tell(&mut self) -> Option<&io::Error> {
        let is_due = self.has_lasted && !self.is_told;
        self.is_told |= is_due;
        is_due.then_some(&self.error)
    }
}

/// `line` could not be counted, and is as `shown` gives it.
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

/// Visitors wrote part of `text`, and a terminal will show it.
fn shown(text: &str) -> String {
    let mut characters = text.chars();
    let mut shown = String::from('`');
    for character in characters.by_ref().take(SHOWN) {
        match character {
            '"' | '\'' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown + if characters.next().is_some() { "`…" } else { "`" }
}
