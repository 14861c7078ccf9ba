//! Tells a node that has stalled from a node that is waiting for a slow origin.
//!
//! A healthy node may take half a minute to respond. While a fill waits for a node, that node is
//! pinged. If it stalls, the fill can give up well before SWIM would declare the node down.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::event::Event;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::time::Time;

/// A response that arrives sooner than this needs no ping at all.
const PING_PERIOD: Duration = Duration::from_millis(250);

/// A watched node that sends nothing for this long has stalled.
const TIMEOUT: Duration = Duration::from_millis(1200);

struct Watch {
    watchers: usize,
    /// Reduced by one step at each ping, so that a stall of this node is not blamed on the watched
    /// node.
    time_left: Duration,
    next: Time,
}

impl Watch {
    fn is_stalled(&self) -> bool {
        self.time_left.is_zero()
    }

    fn step(&self) -> Duration {
        if self.is_stalled() { PING_PERIOD } else { PING_PERIOD.min(self.time_left) }
    }
}

/// Emits [`Event::Unresponsive`]. A node stays stalled until it sends a message, even if it is no longer
/// watched.
#[derive(Default)]
pub(crate) struct StallDetector {
    watches: BTreeMap<NodeId, Watch>,
}

impl StallDetector {
    /// Watches `node` until each call of this has been matched by a call of [`Self::unwatch`].
    pub(crate) fn watch(&mut self, now: Time, node: &NodeId) {
        let new = Watch { watchers: 0, time_left: TIMEOUT, next: now + PING_PERIOD };
        self.watches.entry(node.clone()).or_insert(new).watchers += 1;
    }

    pub(crate) fn unwatch(&mut self, node: &NodeId) {
        if let Some(watch) = self.watches.get_mut(node) {
            watch.watchers = watch.watchers.saturating_sub(1);
            self.forget_if_idle(node);
        }
    }

    pub(crate) fn is_stalled(&self, node: &NodeId) -> bool {
        self.watches.get(node).is_some_and(Watch::is_stalled)
    }

    /// Any message shows that the node has not stalled.
    pub(crate) fn handle_message(&mut self, now: Time, node: &NodeId) {
        if let Some(watch) = self.watches.get_mut(node) {
            (watch.time_left, watch.next) = (TIMEOUT, now + PING_PERIOD);
            self.forget_if_idle(node);
        }
    }

    /// A node that is down counts as stalled. Once nobody watches it, only SWIM keeps looking for
    /// it.
    pub(crate) fn handle_down(&mut self, node: &NodeId, out: &mut Outbox) {
        let Some(watch) = self.watches.get_mut(node) else { return };
        if !std::mem::take(&mut watch.time_left).is_zero() {
            out.emit(Event::Unresponsive(node.clone()));
        }
        if watch.watchers == 0 {
            self.watches.remove(node);
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        for (node, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.next <= now) {
            if !watch.is_stalled() {
                watch.time_left -= watch.step();
                if watch.is_stalled() {
                    out.emit(Event::Unresponsive(node.clone()));
                }
            }
            watch.next = now + watch.step();
            out.send(node, Message::Ping);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.watches.values().map(|watch| watch.next).min()
    }

    fn forget_if_idle(&mut self, node: &NodeId) {
        if self.watches.get(node).is_some_and(|watch| watch.watchers == 0 && !watch.is_stalled()) {
            self.watches.remove(node);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    fn watching() -> (StallDetector, NodeId, Outbox) {
        let (mut detector, node) = (StallDetector::default(), "b".parse().unwrap());
        detector.watch(at(0), &node);
        (detector, node, Outbox::default())
    }

    #[test]
    fn a_node_is_stalled_after_1200_ms_and_until_it_is_heard() {
        let (mut detector, node, mut out) = watching();
        for due in [250, 500, 750, 1000, 1200].map(at) {
            assert_eq!((detector.poll_timeout(), out.poll_event()), (Some(due), None));
            detector.handle_timeout(due, &mut out);
        }
        assert_eq!(out.poll_event(), Some(Event::Unresponsive(node.clone())));
        detector.unwatch(&node);
        assert!(detector.is_stalled(&node));
        detector.handle_message(at(9000), &node);
        assert_eq!((detector.is_stalled(&node), detector.poll_timeout()), (false, None));
    }

    #[test]
    fn a_stall_of_the_watcher_is_not_blamed_on_the_watched_node() {
        let (mut detector, node, mut out) = watching();
        detector.handle_timeout(at(5000), &mut out);
        assert!(!detector.is_stalled(&node));
    }

    #[test]
    fn pings_stop_with_the_last_watcher() {
        let (mut detector, node, _) = watching();
        detector.watch(at(100), &node);
        detector.unwatch(&node);
        assert_eq!(detector.poll_timeout(), Some(at(250)));
        detector.unwatch(&node);
        assert_eq!(detector.poll_timeout(), None);
    }
}
