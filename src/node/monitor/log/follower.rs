//! Tells new requests from old ones, and the pool's requests from those of visitors.
//!
//! Lines are counted when they are read, so a day's log that is read in a second would look like a
//! crowd.

use jiff::{SignedDuration, Timestamp};

use super::entry::{Entry, ParsedLine};
use super::format::Parser;
use super::tail::{LineSource, Tail};
use super::warnings::{LineOutcome, LogHealth};
use super::{AccessLog, LoggedRequest};

/// An older line is never counted. The limit leaves room for buffered logs and slow requests.
pub(super) const MAX_AGE: SignedDuration = SignedDuration::from_secs(60);
/// Most logs round times down to the second, and a line gets its time before it is written.
const TIMESTAMP_TOLERANCE: SignedDuration = SignedDuration::from_secs(2);

pub(super) struct Follower {
    log: AccessLog,
    tail: Tail,
    parser: Parser,
    health: LogHealth,
    /// Set once a line's `possible_host` was one of the log's names. From then on that field is
    /// trusted.
    has_hosts: bool,
    last_poll: Timestamp,
    /// The last poll before the current file appeared. Older lines are history that came with the
    /// file.
    epoch: Timestamp,
}

impl Follower {
    /// Reads the existing end of the file, but only to check its format. Those lines are not
    /// counted.
    pub(super) fn start(log: AccessLog, now: Timestamp) -> Self {
        let (mut health, mut parser) = (LogHealth::default(), Parser::default());
        let (mut tail, mut last_lines) = (Tail::new(log.path.clone()), Vec::new());
        let polled = tail.poll(now, &mut |text, _| last_lines.push(text.to_owned()));
        tail.head(&mut |text| _ = parser.read(text));
        let mut has_hosts = false;
        for text in &last_lines {
            health.record_line(match parser.read(text) {
                Some(ParsedLine::Request(entry)) => {
                    has_hosts |= log.is_named_by(&entry);
                    LineOutcome::History
                }
                Some(ParsedLine::NoRequest) => LineOutcome::NoRequest(text),
                None => LineOutcome::Unknown(text),
            });
        }
        health.record_file_error(polled.err(), now);
        Self { log, tail, parser, health, has_hosts, last_poll: now, epoch: now }
    }

    /// Calls `on_line` for the requests that were logged since the last poll.
    pub(super) fn poll(&mut self, now: Timestamp, on_line: &mut dyn FnMut(&LoggedRequest<'_>)) {
        let Self { log, tail, parser, health, has_hosts, last_poll, epoch } = self;
        let polled = tail.poll(now, &mut |text, source| {
            if source == LineSource::Existing {
                *epoch = *last_poll;
            }
            let mut entry = match parser.read(text) {
                Some(ParsedLine::Request(entry)) => entry,
                Some(ParsedLine::NoRequest) => {
                    return health.record_line(LineOutcome::NoRequest(text));
                }
                None => return health.record_line(LineOutcome::Unknown(text)),
            };
            *has_hosts |= log.is_named_by(&entry);
            if *has_hosts && entry.host.is_none() {
                entry.host = entry.possible_host.take();
            }
            health.record_line(match (entry.ended, source) {
                (Some(ended), LineSource::Appended) if now.duration_since(ended) > MAX_AGE => {
                    LineOutcome::Late(text)
                }
                (Some(ended), _) if epoch.duration_since(ended) > TIMESTAMP_TOLERANCE => {
                    LineOutcome::History
                }
                (None, LineSource::Existing) => LineOutcome::History,
                _ => deliver(&entry, log, on_line),
            });
        });
        health.record_file_error(polled.err(), now);
        *last_poll = now;
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        self.health.fault(self.parser.is_mixed())
    }

    /// Returns the warnings that have not been given yet.
    pub(super) fn warnings(&mut self) -> impl Iterator<Item = String> {
        self.health.warnings(&self.log, self.parser.is_mixed())
    }
}

impl AccessLog {
    fn is_named_by(&self, entry: &Entry) -> bool {
        entry.possible_host.as_ref().is_some_and(|host| self.names.contains(host))
    }
}

fn deliver<'a>(
    entry: &'a Entry,
    log: &AccessLog,
    on_line: &mut dyn FnMut(&LoggedRequest<'_>),
) -> LineOutcome<'a> {
    let host = entry.host.as_deref();
    let is_node = |sender| log.pool.contains(sender);
    on_line(&LoggedRequest {
        host,
        target: &entry.target,
        is_get: entry.is_get,
        status: entry.status,
        bytes: entry.bytes,
        // A WebSocket is logged when it closes, and its lifetime is not a response time.
        duration: entry.duration.filter(|_| entry.status != 101),
        from_pool: entry.is_floodway || entry.senders.iter().flatten().any(is_node),
    });
    match host {
        Some(host) if !log.names.iter().any(|name| name == host) => LineOutcome::OtherHost(host),
        _ => LineOutcome::Counted,
    }
}
