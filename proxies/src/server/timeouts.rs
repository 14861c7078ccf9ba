//! How long a connection may do nothing, judged once a second from a few counters.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use floodway_http::body::memfd::Memfd;
use floodway_http::body::min_rate::{GRACE, STALL, Shortfall, TICK};
use floodway_http::descriptors::shares;
use floodway_http::net::tcp::Backlog;
use parking_lot::Mutex;

use super::connections::Connections;
use super::head::Head;
use crate::site::SiteMonitor;

/// To finish a TLS handshake, to begin the first request, and to finish any head.
pub(super) const HEAD_TIME: Duration = Duration::from_secs(10);
/// Between requests.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// Replaces the head and idle times while the node is nearly out of connections.
const CROWDED_TIME: Duration = Duration::from_secs(2);
/// How long a shield keeps a connection that is never idle, once its site is diverted.
const DIVERTED_TIME: Duration = Duration::from_secs(10);
/// How long a closed connection is read, so that an unread upload does not reset the answer.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// What a connection's socket and its exchanges note as they go.
#[derive(Default)]
pub(super) struct Activity {
    pub head: Mutex<Head>,
    pub requests: AtomicU64,
    /// Exchanges that have begun and not ended.
    pub open: AtomicUsize,
    /// Those of them that wait for something other than the visitor.
    pub waiting: AtomicUsize,
    /// Bytes of responses. What HTTP/2 says besides, a visitor can ask for without end.
    pub written: AtomicU64,
    pub backlog: Backlog,
    /// Those of them that had been acknowledged at the last look.
    taken: AtomicU64,
    pub lingering: AtomicBool,
    /// A body broke that only a reset can show to be broken.
    pub must_reset: AtomicBool,
    /// The monitor of the site last asked for, if this node is its shield.
    pub monitor: Mutex<Option<Arc<dyn SiteMonitor>>>,
    /// The file that the latest response's body is in, if it is in one.
    pub memfd: Mutex<Weak<Memfd>>,
    /// It is from a node that must prove itself anew.
    pub dismissed: AtomicBool,
    ended: AtomicBool,
}

impl Activity {
    /// HTTP is over. If the socket lives on, it is a tunnel.
    pub(super) fn end(&self) {
        self.ended.store(true, Relaxed);
    }

    /// We give up on the visitor, who must not take the close for the end of a body.
    pub(super) fn cut_off(&self) {
        if self.written.load(Relaxed) > 0 && !self.lingering.load(Relaxed) {
            self.must_reset.store(true, Relaxed);
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    fn taken(&self) -> u64 {
        let written = self.written.load(Relaxed);
        if self.taken.load(Relaxed) < written {
            self.taken.fetch_max(written.saturating_sub(self.backlog.bytes()), Relaxed);
        }
        self.taken.load(Relaxed)
    }

    pub(super) fn observe(&self, connections: &Connections) -> Snapshot {
        let (open, waiting) = (self.open.load(Relaxed), self.waiting.load(Relaxed));
        Snapshot {
            requests: self.requests.load(Relaxed),
            taken: self.taken(),
            open: open > 0,
            waiting: waiting > 0,
            only_waiting: waiting > 0 && waiting >= open,
            in_head: self.head.lock().has_begun(),
            lingering: self.lingering.load(Relaxed),
            diverted: self.monitor.lock().as_ref().is_some_and(|monitor| monitor.is_diverted()),
            crowded: shares().visitors.is_short(),
            short: shares().is_short(),
            out_of_slots: connections.is_out_of_slots(),
            unwanted: self.dismissed.load(Relaxed) || connections.is_draining.load(Relaxed),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Snapshot {
    requests: u64,
    taken: u64,
    open: bool,
    waiting: bool,
    only_waiting: bool,
    in_head: bool,
    lingering: bool,
    diverted: bool,
    /// Nearly out of visitors' connections.
    crowded: bool,
    /// Nearly out of any kind of descriptor.
    short: bool,
    out_of_slots: bool,
    unwanted: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Wait,
    /// Finish what has begun, and take no more.
    WindDown,
    /// Answer 408.
    TooSlow,
    Drop,
}

/// For how long each condition has held.
#[derive(Default)]
pub(super) struct Timeouts {
    before: Snapshot,
    in_head: Duration,
    idle: Duration,
    stalled: Duration,
    diverted: Duration,
    lingering: Duration,
    /// In taking responses, since the last request.
    shortfall: Shortfall,
}

impl Timeouts {
    pub(super) fn tick(&mut self, now: Snapshot) -> Action {
        let before = std::mem::replace(&mut self.before, now);
        let no_request = now.requests == before.requests;
        let count = |time: &mut Duration, holds: bool| {
            *time = if holds { *time + TICK } else { Duration::ZERO };
        };
        count(&mut self.in_head, now.in_head && no_request);
        count(&mut self.idle, !now.open && no_request);
        count(&mut self.stalled, !now.waiting && now.taken == before.taken);
        count(&mut self.diverted, now.diverted);
        count(&mut self.lingering, now.lingering);
        let waited = if now.only_waiting { Duration::ZERO } else { TICK };
        let taken = now.taken - before.taken;
        self.shortfall =
            if no_request { self.shortfall.after(waited, taken) } else { Shortfall::default() };

        let is_in_the_way = if now.open {
            now.short && self.shortfall.reaches(GRACE)
                || now.out_of_slots && self.shortfall.reaches(STALL)
        } else {
            // It has been told to close, so the end of a response is what keeps it.
            before.crowded && now.crowded && self.shortfall.reaches(GRACE) && !now.lingering
        };
        let limit = |usual| if now.crowded { CROWDED_TIME } else { usual };
        if self.lingering >= LINGER_TIME || self.stalled > STALL || is_in_the_way {
            Action::Drop
        } else if now.in_head {
            if self.in_head >= limit(HEAD_TIME) { Action::TooSlow } else { Action::Wait }
        } else if now.requests == 0 && self.idle >= limit(HEAD_TIME) {
            Action::Drop
        } else if now.unwanted
            || self.idle >= limit(IDLE_TIME)
            // A browser that must connect again resolves again, and finds the pool.
            || now.diverted && (self.idle >= TICK || self.diverted >= DIVERTED_TIME)
        {
            Action::WindDown
        } else {
            Action::Wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first verdict other than waiting, and its second, if the second `n` looks like `snapshot(n)`.
    fn first_action(snapshot: impl Fn(u64) -> Snapshot) -> Option<(Action, u64)> {
        let mut timeouts = Timeouts { before: snapshot(0), ..Timeouts::default() };
        (1..=600)
            .map(|n| (timeouts.tick(snapshot(n)), n))
            .find(|(action, _)| *action != Action::Wait)
    }

    #[test]
    fn each_way_of_doing_nothing_has_its_limit() {
        let (new, used) = (Snapshot::default(), Snapshot { requests: 1, ..Snapshot::default() });
        for (snapshot, wanted) in [
            (new, (Action::Drop, 10)),
            (Snapshot { in_head: true, ..used }, (Action::TooSlow, 10)),
            (Snapshot { in_head: true, crowded: true, ..new }, (Action::TooSlow, 2)),
            (used, (Action::WindDown, 60)),
            (Snapshot { crowded: true, ..used }, (Action::WindDown, 2)),
            (Snapshot { diverted: true, ..used }, (Action::WindDown, 1)),
            (Snapshot { unwanted: true, open: true, ..used }, (Action::WindDown, 1)),
            (Snapshot { open: true, ..used }, (Action::Drop, 61)),
            (Snapshot { lingering: true, ..used }, (Action::Drop, 2)),
        ] {
            assert_eq!(first_action(|_| snapshot), Some(wanted));
        }
    }

    #[test]
    fn a_slow_download_and_a_quiet_event_stream_may_last() {
        let open = Snapshot { requests: 1, open: true, ..Snapshot::default() };
        assert_eq!(first_action(|n| Snapshot { taken: n / 30, ..open }), None);
        assert_eq!(first_action(|_| Snapshot { waiting: true, ..open }), None);
    }

    #[test]
    fn a_reader_who_crawls_makes_way_only_for_others_and_a_modem_does_not() {
        let open = Snapshot { requests: 1, open: true, ..Snapshot::default() };
        let (short, out_of_slots) =
            (Snapshot { short: true, ..open }, Snapshot { out_of_slots: true, ..open });
        let crawl = |snapshot| first_action(|n| Snapshot { taken: n, ..snapshot });
        assert_eq!(crawl(open), None);
        assert_eq!(crawl(short), Some((Action::Drop, 11)));
        assert_eq!(crawl(out_of_slots), Some((Action::Drop, 61)));
        assert_eq!(first_action(|n| Snapshot { taken: n / 8 * (16 << 10), ..short }), None);

        let beside_a_quiet_stream = Snapshot { waiting: true, ..short };
        assert_eq!(crawl(beside_a_quiet_stream), Some((Action::Drop, 11)));
        assert_eq!(crawl(Snapshot { only_waiting: true, ..beside_a_quiet_stream }), None);
    }

    #[test]
    fn crawling_through_the_buffered_end_of_a_response_does_not_keep_a_seat() {
        let mut timeouts = Timeouts::default();
        let snapshot = |n| Snapshot { requests: 1, taken: n, crowded: true, ..Snapshot::default() };
        assert_eq!((1..60).find(|&n| timeouts.tick(snapshot(n)) == Action::Drop), Some(12));
    }

    #[test]
    fn a_busy_connection_leaves_a_diverted_shield_too() {
        let busy = |n| Snapshot { requests: n, taken: n, diverted: true, ..Snapshot::default() };
        assert_eq!(first_action(busy), Some((Action::WindDown, 10)));
    }
}
