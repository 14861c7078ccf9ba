//! Telling a peer that is frozen from one that is waiting on a slow origin.
//!
//! A response from a peer may rightly take half a minute. While one is awaited, the peer is pinged,
//! so that the wait can be given up well before SWIM would declare the peer down.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Event, Message, NodeId, Outbox, Time};

/// A response that comes sooner than this costs no ping at all.
const PING_PERIOD: Duration = Duration::from_millis(250);

/// A watched peer that says nothing for this long is silent.
const PATIENCE: Duration = Duration::from_millis(1200);

struct Watch {
    watchers: usize,
    /// Used up one ping at a time, so that a stall of this node is not blamed on the peer.
    patience: Duration,
    next: Time,
}

impl Watch {
    fn is_silent(&self) -> bool {
        self.patience.is_zero()
    }

    fn step(&self) -> Duration {
        if self.is_silent() { PING_PERIOD } else { PING_PERIOD.min(self.patience) }
    }
}

/// Emits [`Event::Silent`]. A silent peer stays so, watched or not, until it is heard again.
#[derive(Default)]
pub struct Vigil {
    watches: BTreeMap<NodeId, Watch>,
}

impl Vigil {
    /// Watches `peer` until there has been one [`Self::unwatch`] for each call of this.
    pub fn watch(&mut self, now: Time, peer: &NodeId) {
        let new = Watch { watchers: 0, patience: PATIENCE, next: now + PING_PERIOD };
        self.watches.entry(peer.clone()).or_insert(new).watchers += 1;
    }

    pub fn unwatch(&mut self, peer: &NodeId) {
        if let Some(watch) = self.watches.get_mut(peer) {
            watch.watchers = watch.watchers.saturating_sub(1);
            self.forget_if_idle(peer);
        }
    }

    pub fn is_silent(&self, peer: &NodeId) -> bool {
        self.watches.get(peer).is_some_and(Watch::is_silent)
    }

    /// Any message is a sign of life.
    pub fn heard(&mut self, now: Time, peer: &NodeId) {
        if let Some(watch) = self.watches.get_mut(peer) {
            (watch.patience, watch.next) = (PATIENCE, now + PING_PERIOD);
            self.forget_if_idle(peer);
        }
    }

    /// A peer that is down is silent, and membership takes over the search for it.
    pub fn handle_down(&mut self, peer: &NodeId, out: &mut Outbox) {
        let Some(watch) = self.watches.get_mut(peer) else { return };
        if !std::mem::take(&mut watch.patience).is_zero() {
            out.emit(Event::Silent(peer.clone()));
        }
        if watch.watchers == 0 {
            self.watches.remove(peer);
        }
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        for (peer, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.next <= now) {
            if !watch.is_silent() {
                watch.patience -= watch.step();
                if watch.is_silent() {
                    out.emit(Event::Silent(peer.clone()));
                }
            }
            watch.next = now + watch.step();
            out.send(peer, Message::Ping);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.watches.values().map(|watch| watch.next).min()
    }

    fn forget_if_idle(&mut self, peer: &NodeId) {
        if self.watches.get(peer).is_some_and(|watch| watch.watchers == 0 && !watch.is_silent()) {
            self.watches.remove(peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    fn watching() -> (Vigil, NodeId, Outbox) {
        let (mut vigil, peer) = (Vigil::default(), "b".parse().unwrap());
        vigil.watch(at(0), &peer);
        (vigil, peer, Outbox::default())
    }

    #[test]
    fn a_peer_is_silent_after_1200_ms_and_until_it_is_heard() {
        let (mut vigil, peer, mut out) = watching();
        for due in [250, 500, 750, 1000, 1200].map(at) {
            assert_eq!((vigil.poll_timeout(), out.poll_event()), (Some(due), None));
            vigil.handle_timeout(due, &mut out);
        }
        assert_eq!(out.poll_event(), Some(Event::Silent(peer.clone())));
        vigil.unwatch(&peer);
        assert!(vigil.is_silent(&peer));
        vigil.heard(at(9000), &peer);
        assert_eq!((vigil.is_silent(&peer), vigil.poll_timeout()), (false, None));
    }

    #[test]
    fn a_stall_of_the_watcher_is_not_blamed_on_the_peer() {
        let (mut vigil, peer, mut out) = watching();
        vigil.handle_timeout(at(5000), &mut out);
        assert!(!vigil.is_silent(&peer));
    }

    #[test]
    fn pings_stop_with_the_last_watcher() {
        let (mut vigil, peer, _) = watching();
        vigil.watch(at(100), &peer);
        vigil.unwatch(&peer);
        assert_eq!(vigil.poll_timeout(), Some(at(250)));
        vigil.unwatch(&peer);
        assert_eq!(vigil.poll_timeout(), None);
    }
}
