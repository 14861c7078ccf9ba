//! How long a connection may do nothing, judged once a second from a few counters.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use floodway_http::body::min_rate::{
    CHECK_INTERVAL, MAX_SHORTFALL_WHEN_FULL, STALL_TIMEOUT, Shortfall,
};
use floodway_http::descriptors::quotas;
use floodway_http::net::tcp::SendQueue;
use parking_lot::Mutex;

use crate::egress::ConnectionShare;
use crate::site::{Site, SiteMonitor};

/// The time allowed to finish a TLS handshake, to begin the first request, and to finish any head.
pub(super) const HEAD_TIME: Duration = Duration::from_secs(10);
/// The time allowed between requests.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// Replaces the head and idle times while the node is nearly out of connections.
const CROWDED_TIME: Duration = Duration::from_secs(2);
/// Replaces the idle time while a connection is to close. HTTP/1 can say so only in a response, and
/// a request that crosses an unannounced close is lost. At least two of these seconds are whole, and
/// a node sends only what it can repeat on a connection that has been idle for one.
const CLOSING_TIME: Duration = Duration::from_secs(3);
/// How long a browser keeps an address, however short its TTL: Chromium's `kMinimumTTLSeconds`.
pub const BROWSER_DNS_CACHE: Duration = Duration::from_secs(60);
/// How long a closed connection is read, so that an unread upload does not reset the answer.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// What a connection's socket and its exchanges note as they go.
#[derive(Default)]
pub(super) struct Activity {
    /// A part of an HTTP/1 head has arrived.
    pub is_in_head: AtomicBool,
    pub is_head_given_up: AtomicBool,
    /// As in `Framing`, of the last head that hyper has been given.
    pub has_two_lengths: AtomicBool,
    pub requests: AtomicU64,
    /// Exchanges that have begun and not ended.
    pub open: AtomicUsize,
    /// Open exchanges that wait for something other than the visitor.
    pub waiting: AtomicUsize,
    /// Open exchanges whose response has no end, such as an event stream.
    pub endless: AtomicUsize,
    /// Bytes of responses. Other HTTP/2 frames do not count, since a visitor can cause any number.
    pub written: AtomicU64,
    /// The socket would take no more at the last write.
    pub is_write_blocked: AtomicBool,
    pub send_queue: SendQueue,
    /// The written bytes that the visitor had acknowledged at the last tick.
    acknowledged: AtomicU64,
    /// The socket is closed for writing, and is still being read.
    pub lingering: AtomicBool,
    /// A body was cut short, and only a TCP reset can tell the visitor so.
    pub must_reset: AtomicBool,
    /// The site that was last asked for.
    site: Mutex<Weak<Site>>,
    /// Its monitor, if this node is its shield.
    monitor: Mutex<Option<Arc<dyn SiteMonitor>>>,
    pub share: ConnectionShare,
    /// The connection is from a node that must authenticate again.
    pub dismissed: AtomicBool,
    /// The next response is to be the last.
    pub is_closing: AtomicBool,
    /// No further request is to be read.
    pub is_shut: AtomicBool,
    /// A response has made the connection a tunnel.
    pub is_tunnel: AtomicBool,
    /// hyper's last response was a hit from memory, and then whether all of it has been written.
    pub has_hit: AtomicBool,
    has_flushed_hit: AtomicBool,
    ended: AtomicBool,
}

impl Activity {
    pub(super) fn begin_exchange(&self) {
        self.requests.fetch_add(1, Relaxed);
        self.open.fetch_add(1, Relaxed);
        self.has_hit.store(false, Relaxed);
        self.has_flushed_hit.store(false, Relaxed);
    }

    pub(super) fn note_site(&self, site: &Arc<Site>) {
        let mut last = self.site.lock();
        if last.as_ptr() != Arc::as_ptr(site) {
            (*last, *self.monitor.lock()) = (Arc::downgrade(site), site.monitor());
        }
    }

    /// hyper flushes its socket only when it has nothing left to write.
    pub(super) fn note_flush(&self) {
        let is_flushed = self.has_hit.load(Relaxed) && self.open.load(Relaxed) == 0;
        self.has_flushed_hit.store(is_flushed, Relaxed);
    }

    /// Whether hyper has finished a hit, and begun nothing since. It is true once for each.
    pub(super) fn take_flushed_hit(&self) -> bool {
        self.has_flushed_hit.load(Relaxed)
            && self.has_hit.swap(false, Relaxed)
            && !self.is_shut.load(Relaxed)
    }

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

    pub(super) fn has_only_endless_responses(&self) -> bool {
        self.endless.load(Relaxed) >= self.open.load(Relaxed).max(1)
    }

    fn acknowledged(&self) -> u64 {
        let written = self.written.load(Relaxed);
        if self.acknowledged.load(Relaxed) < written {
            self.acknowledged.fetch_max(written.saturating_sub(self.send_queue.bytes()), Relaxed);
        }
        self.acknowledged.load(Relaxed)
    }

    pub(super) fn observe(&self, draining: bool) -> Snapshot {
        let open = self.open.load(Relaxed);
        // A body may hold back its next piece until the last has been written. It then seems to wait
        // for the node, and really waits for the visitor.
        let waiting =
            if self.is_write_blocked.load(Relaxed) { 0 } else { self.waiting.load(Relaxed) };
        Snapshot {
            requests: self.requests.load(Relaxed),
            acknowledged: self.acknowledged(),
            open: open > 0,
            waiting: waiting > 0,
            only_waiting: waiting > 0 && waiting >= open,
            in_head: open == 0 && self.is_in_head.load(Relaxed),
            lingering: self.lingering.load(Relaxed),
            diverted: self.monitor.lock().as_ref().is_some_and(|monitor| monitor.is_diverted()),
            short_of_connections: quotas().visitors.is_nearly_full(),
            short_of_descriptors: quotas().is_any_nearly_full(),
            dismissed: self.dismissed.load(Relaxed),
            draining,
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
    dismissed: bool,
    draining: bool,
}

/// What to do with a connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Keep,
    /// Take one more request, if it comes soon, and say in its response that it is the last.
    CloseAfterNextResponse,
    /// Finish the present requests, and take no more.
    CloseGracefully,
    /// The request's head is taking too long.
    Send408,
    Abort,
}

/// For how long each condition has held.
#[derive(Default)]
pub(super) struct Timeouts {
    /// HTTP/2 can announce a close at any time, with GOAWAY.
    is_multiplexed: bool,
    before: Snapshot,
    age: Duration,
    in_head: Duration,
    idle: Duration,
    stalled: Duration,
    lingering: Duration,
    /// How far the visitor has read below the minimum rate, since the last request.
    shortfall: Shortfall,
}

impl Timeouts {
    pub(super) fn multiplexed() -> Self {
        Self { is_multiplexed: true, ..Self::default() }
    }

    pub(super) fn tick(&mut self, now: Snapshot) -> Action {
        let before = std::mem::replace(&mut self.before, now);
        let no_request = now.requests == before.requests;
        let count = |time: &mut Duration, holds: bool| {
            *time = if holds { *time + CHECK_INTERVAL } else { Duration::ZERO };
        };
        count(&mut self.age, true);
        count(&mut self.in_head, now.in_head && no_request);
        count(&mut self.idle, !now.open && no_request);
        count(&mut self.stalled, !now.waiting && now.acknowledged == before.acknowledged);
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
        // A browser looked the name up before it connected. So by now it would do so again, and find
        // the pool. Any sooner, it would only come back here.
        let should_close = now.draining || now.diverted && self.age >= BROWSER_DNS_CACHE;
        let limit = |usual| if now.short_of_connections { CROWDED_TIME } else { usual };
        if self.lingering >= LINGER_TIME || self.stalled > STALL_TIMEOUT || is_too_slow {
            Action::Abort
        } else if now.in_head {
            if self.in_head >= limit(HEAD_TIME) { Action::Send408 } else { Action::Keep }
        } else if now.requests == 0 && self.idle >= limit(HEAD_TIME) {
            Action::Abort
        } else if now.dismissed
            || self.idle >= limit(IDLE_TIME)
            || should_close && (self.is_multiplexed || self.idle >= CLOSING_TIME)
        {
            Action::CloseGracefully
        } else if should_close {
            Action::CloseAfterNextResponse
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
            (Snapshot { diverted: true, ..used }, (Action::CloseGracefully, 60)),
            (Snapshot { dismissed: true, open: true, ..used }, (Action::CloseGracefully, 1)),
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
    fn a_busy_connection_leaves_a_diverted_shield_once_its_browser_would_look_the_name_up() {
        let busy =
            |n| Snapshot { requests: n, acknowledged: n, diverted: true, ..Snapshot::default() };
        assert_eq!(first_action(busy), Some((Action::CloseAfterNextResponse, 60)));
    }

    #[test]
    fn a_drain_closes_http_2_at_once_and_http_1_unannounced_only_when_it_has_been_idle() {
        let (mut http1, idle) =
            (Timeouts::default(), Snapshot { draining: true, ..Snapshot::default() });
        assert_eq!(Timeouts::multiplexed().tick(idle), Action::CloseGracefully);
        let open = Snapshot { open: true, ..idle };
        for snapshot in [open, open, open, open, idle, idle] {
            assert_eq!(http1.tick(snapshot), Action::CloseAfterNextResponse);
        }
        assert_eq!(http1.tick(idle), Action::CloseGracefully);
    }
}
