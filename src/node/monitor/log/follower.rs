//! Tells the requests of the present from history, and the pool's from visitors'.
//!
//! Lines are counted when they are read, so a day's log that is read in a second would be a crowd.

use jiff::{SignedDuration, Timestamp};

use super::entry::{Entry, Reading};
use super::format::Reader;
use super::tail::{Arrival, Tail};
use super::warnings::{Doubts, Verdict};
use super::{Line, Log};

/// A line is history at this age, however it came. Buffered logs and slow requests are younger.
pub(super) const MAX_AGE: SignedDuration = SignedDuration::from_secs(60);
/// Most logs cut their times to the second, and a line is dated before it is written.
const DATING_ERROR: SignedDuration = SignedDuration::from_secs(2);

pub(super) struct Follower {
    log: Log,
    tail: Tail,
    reader: Reader,
    doubts: Doubts,
    /// Whether a line's possible host has been one of the log's names, so that the others' are hosts too.
    has_hosts: bool,
    last_look: Timestamp,
    /// The last look before the present file turned up. Whatever is older was written elsewhere.
    epoch: Timestamp,
}

impl Follower {
    /// Reads the end of what is there already, but only to see that it can be understood.
    pub(super) fn start(log: Log, now: Timestamp) -> Self {
        let (mut doubts, mut reader) = (Doubts::default(), Reader::default());
        let (mut tail, mut last_lines) = (Tail::new(log.path.clone()), Vec::new());
        let looked = tail.look(now, &mut |text, _| last_lines.push(text.to_owned()));
        tail.head(&mut |text| _ = reader.read(text));
        let mut has_hosts = false;
        for text in &last_lines {
            doubts.note(match reader.read(text) {
                Some(Reading::Request(entry)) => {
                    has_hosts |= log.is_named_by(&entry);
                    Verdict::History
                }
                Some(Reading::NoRequest) => Verdict::NoRequest(text),
                None => Verdict::Unknown(text),
            });
        }
        doubts.note_file(looked.err(), now);
        Self { log, tail, reader, doubts, has_hosts, last_look: now, epoch: now }
    }

    /// Gives `each` the requests that were logged since the last look.
    pub(super) fn look(&mut self, now: Timestamp, each: &mut dyn FnMut(&Line<'_>)) {
        let Self { log, tail, reader, doubts, has_hosts, last_look, epoch } = self;
        let looked = tail.look(now, &mut |text, arrival| {
            if arrival == Arrival::Found {
                *epoch = *last_look;
            }
            let mut entry = match reader.read(text) {
                Some(Reading::Request(entry)) => entry,
                Some(Reading::NoRequest) => return doubts.note(Verdict::NoRequest(text)),
                None => return doubts.note(Verdict::Unknown(text)),
            };
            *has_hosts |= log.is_named_by(&entry);
            if *has_hosts && entry.host.is_none() {
                entry.host = entry.possible_host.take();
            }
            doubts.note(match (entry.ended, arrival) {
                (Some(ended), Arrival::Appended) if now.duration_since(ended) > MAX_AGE => {
                    Verdict::Late(text)
                }
                (Some(ended), _) if epoch.duration_since(ended) > DATING_ERROR => Verdict::History,
                (None, Arrival::Found) => Verdict::History,
                _ => deliver(&entry, log, each),
            });
        });
        doubts.note_file(looked.err(), now);
        *last_look = now;
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        self.doubts.fault(self.reader.is_mixed())
    }

    /// What the operator has yet to be told.
    pub(super) fn warnings(&mut self) -> impl Iterator<Item = String> {
        self.doubts.warnings(&self.log, self.reader.is_mixed())
    }
}

impl Log {
    fn is_named_by(&self, entry: &Entry) -> bool {
        entry.possible_host.as_ref().is_some_and(|host| self.names.contains(host))
    }
}

fn deliver<'a>(entry: &'a Entry, log: &Log, each: &mut dyn FnMut(&Line<'_>)) -> Verdict<'a> {
    let host = entry.host.as_deref();
    let is_node = |sender| log.pool.contains(sender);
    each(&Line {
        host,
        target: &entry.target,
        is_get: entry.is_get,
        status: entry.status,
        bytes: entry.bytes,
        // A WebSocket is logged when it closes, and its life is not a wait.
        duration: entry.duration.filter(|_| entry.status != 101),
        from_pool: entry.is_floodway || entry.senders.iter().flatten().any(is_node),
    });
    match host {
        Some(host) if !log.names.iter().any(|name| name == host) => Verdict::OtherHost(host),
        _ => Verdict::Counted,
    }
}
