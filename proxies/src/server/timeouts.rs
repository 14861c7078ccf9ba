//! How long a connection may do nothing, judged once a second from a few counters.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use floodway_http::body::memfd::Memfd;
use floodway_http::body::min_rate::{
    CHECK_INTERVAL, MAX_SHORTFALL_WHEN_FULL, STALL_TIMEOUT, Shortfall,
};
use floodway_http::descriptors::quotas;
use floodway_http::net::tcp::SendQueue;
use parking_lot::Mutex;

use super::connections::Connections;
use super::head::Head;
use crate::egress::ConnectionShare;
use crate::site::SiteMonitor;

/// The time allowed to finish a TLS handshake, to begin the first request, and to finish any head.
pub(super) const HEAD_TIME: Duration = Duration::from_secs(10);
/// The time allowed between requests.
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
    /// Open exchanges that wait for something other than the visitor.
    pub waiting: AtomicUsize,
    /// Bytes of responses. Other HTTP/2 frames do not count, since a visitor can cause any number.
    pub written: AtomicU64,
    pub send_queue: SendQueue,
    /// The written bytes that the visitor had acknowledged at the last tick.
    acknowledged: AtomicU64,
    /// The socket is closed for writing, and is still being read.
    pub lingering: AtomicBool,
    /// A body was cut short, and only a TCP reset can tell the visitor so.
    pub must_reset: AtomicBool,
    /// The monitor of the site last asked for, if this node is its shield.
    pub monitor: Mutex<Option<Arc<dyn SiteMonitor>>>,
    /// The file that the latest response's body is in, if it is in one.
    pub memfd: Mutex<Weak<Memfd>>,
    pub share: ConnectionShare,
    /// The connection is from a node that must authenticate again.
    pub dismissed: AtomicBool,
    ended: AtomicBool,
}

impl Activity {
    /// HTTP is over. If the socket lives on, it is a tunnel.
    pub(super) fn end(&self) {
        self.ended.store(true, Relaxed);
    }

    /// Gives up on the visitor, who must not mistake the close for the end of a body.
    pub(super) fn abort(&self) {
        if self.written.load(Relaxed) > 0 && !self.lingering.load(Relaxed) {
            self.must_reset.store(true, Relaxed);
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    fn acknowledged(&self) -> u64 {
        let written = self.written.load(Relaxed);
        if self.acknowledged.load(Relaxed) < written {
            self.acknowledged.fetch_max(written.saturating_sub(self.send_queue.bytes()), Relaxed);
        }
        self.acknowledged.load(Relaxed)
    }

    pub(super) fn observe(&self, connections: &Connections) -> Snapshot {
        let (open, waiting) = (self.open.load(Relaxed), self.waiting.load(Relaxed));
        Snapshot {
            requests: self.requests.load(Relaxed),
            acknowledged: self.acknowledged(),
            open: open > 0,
            waiting: waiting > 0,
            only_waiting: waiting > 0 && waiting >= open,
            in_head: self.head.lock().has_begun(),
            lingering: self.lingering.load(Relaxed),
            diverted: self.monitor.lock().as_ref().is_some_and(|monitor| monitor.is_diverted()),
            short_of_connections: quotas().visitors.is_nearly_full(),
            short_of_descriptors: quotas().is_any_nearly_full(),
            must_close: self.dismissed.load(Relaxed) || connections.is_draining.load(Relaxed),
        }
    }
}

/// The state of a connection and of its node at one tick.
#[derive(Clone, Copy, Default)]
pub(super) struct Snapshot {
    requests: u64,
    acknowledged: u64,
    open: bool,
    waiting: bool,
    only_waiting: bool,
    in_head: bool,
    lingering: bool,
    diverted: bool,
    short_of_connections: bool,
    short_of_descriptors: bool,
    must_close: bool,
}

/// What to do with a connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Keep,
    /// Finish the present requests, and take no more.
    CloseGracefully,
    /// The request's head is taking too long.
    Send408,
    Abort,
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
    /// How far the visitor has read below the minimum rate, since the last request.
    shortfall: Shortfall,
}

impl Timeouts {
    pub(super) fn tick(&mut self, now: Snapshot) -> Action {
        let before = std::mem::replace(&mut self.before, now);
        let no_request = now.requests == before.requests;
        let count = |time: &mut Duration, holds: bool| {
            *time = if holds { *time + CHECK_INTERVAL } else { Duration::ZERO };
        };
        count(&mut self.in_head, now.in_head && no_request);
        count(&mut self.idle, !now.open && no_request);
        count(&mut self.stalled, !now.waiting && now.acknowledged == before.acknowledged);
        count(&mut self.diverted, now.diverted);
        count(&mut self.lingering, now.lingering);
        let waited = if now.only_waiting { Duration::ZERO } else { CHECK_INTERVAL };
        let acknowledged = now.acknowledged - before.acknowledged;
        self.shortfall = if no_request {
            self.shortfall.after(waited, acknowledged)
        } else {
            Shortfall::default()
        };

        let is_too_slow = if now.open {
            now.short_of_descriptors && self.shortfall.reaches(MAX_SHORTFALL_WHEN_FULL)
        } else {
            // The connection has been told to close, so only the unread end of a response keeps it open.
            before.short_of_connections
                && now.short_of_connections
                && self.shortfall.reaches(MAX_SHORTFALL_WHEN_FULL)
                && !now.lingering
        };
        let limit = |usual| if now.short_of_connections { CROWDED_TIME } else { usual };
        if self.lingering >= LINGER_TIME || self.stalled > STALL_TIMEOUT || is_too_slow {
            Action::Abort
        } else if now.in_head {
            if self.in_head >= limit(HEAD_TIME) { Action::Send408 } else { Action::Keep }
        } else if now.requests == 0 && self.idle >= limit(HEAD_TIME) {
            Action::Abort
        } else if now.must_close
            || self.idle >= limit(IDLE_TIME)
            // A browser that must connect again resolves again, and finds the pool.
            || now.diverted && (self.idle >= CHECK_INTERVAL || self.diverted >= DIVERTED_TIME)
        {
            Action::CloseGracefully
        } else {
            Action::Keep
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first action other than `Keep`, and its time, if second `n` looks like `snapshot(n)`.
    fn first_action(snapshot: impl Fn(u64) -> Snapshot) -> Option<(Action, u64)> {
        let mut timeouts = Timeouts { before: snapshot(0), ..Timeouts::default() };
        (1..=600)
            .map(|n| (timeouts.tick(snapshot(n)), n))
            .find(|(action, _)| *action != Action::Keep)
    }

    #[test]
    fn each_way_of_doing_nothing_has_its_limit() {
        let (new, used) = (Snapshot::default(), Snapshot { requests: 1, ..Snapshot::default() });
        for (snapshot, wanted) in [
            (new, (Action::Abort, 10)),
            (Snapshot { in_head: true, ..used }, (Action::Send408, 10)),
            (Snapshot { in_head: true, short_of_connections: true, ..new }, (Action::Send408, 2)),
            (used, (Action::CloseGracefully, 60)),
            (Snapshot { short_of_connections: true, ..used }, (Action::CloseGracefully, 2)),
            (Snapshot { diverted: true, ..used }, (Action::CloseGracefully, 1)),
            (Snapshot { must_close: true, open: true, ..used }, (Action::CloseGracefully, 1)),
            (Snapshot { open: true, ..used }, (Action::Abort, 61)),
            (Snapshot { lingering: true, ..used }, (Action::Abort, 2)),
        ] {
            assert_eq!(first_action(|_| snapshot), Some(wanted));
        }
    }

    #[test]
    fn a_slow_download_and_a_quiet_event_stream_may_last() {
        let open = Snapshot { requests: 1, open: true, ..Snapshot::default() };
        assert_eq!(first_action(|n| Snapshot { acknowledged: n / 30, ..open }), None);
        assert_eq!(first_action(|_| Snapshot { waiting: true, ..open }), None);
    }

    #[test]
    fn a_very_slow_reader_is_dropped_only_when_others_need_room_and_a_modem_is_not() {
        let open = Snapshot { requests: 1, open: true, ..Snapshot::default() };
        let short_of_descriptors = Snapshot { short_of_descriptors: true, ..open };
        let trickle = |snapshot| first_action(|n| Snapshot { acknowledged: n, ..snapshot });
        assert_eq!(trickle(open), None);
        assert_eq!(trickle(short_of_descriptors), Some((Action::Abort, 11)));
        assert_eq!(
            first_action(|n| Snapshot { acknowledged: n / 8 * (16 << 10), ..short_of_descriptors }),
            None
        );

        let beside_a_quiet_stream = Snapshot { waiting: true, ..short_of_descriptors };
        assert_eq!(trickle(beside_a_quiet_stream), Some((Action::Abort, 11)));
        assert_eq!(trickle(Snapshot { only_waiting: true, ..beside_a_quiet_stream }), None);
    }

    #[test]
    fn reading_the_buffered_end_of_a_response_very_slowly_does_not_keep_a_connection() {
        let mut timeouts = Timeouts::default();
        let snapshot = |n| Snapshot {
            requests: 1,
            acknowledged: n,
            short_of_connections: true,
            ..Snapshot::default()
        };
        assert_eq!((1..60).find(|&n| timeouts.tick(snapshot(n)) == Action::Abort), Some(12));
    }

    #[test]
    fn a_busy_connection_leaves_a_diverted_shield_too() {
        let busy =
            |n| Snapshot { requests: n, acknowledged: n, diverted: true, ..Snapshot::default() };
        assert_eq!(first_action(busy), Some((Action::CloseGracefully, 10)));
    }
}
