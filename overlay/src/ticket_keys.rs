//! The keys of TLS session tickets. Every node that serves visitors accepts the tickets of the
//! others.
//!
//! Each node issues tickets under its own random key, and sends that key to the others. So there is
//! nothing to agree on, and a split needs no repair. Keys are never stored, and are not derived
//! from the pool's secret. So a stolen disk or secret cannot decrypt a recorded session.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::event::Event;
use crate::names::NodeId;
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::protocol::ticket_keys::TicketKey;
use crate::roster::{Role, Roster};
use crate::time::{Periodic, Time};

/// How often the driver supplies a new key.
pub const TICKET_ROTATION: Duration = Duration::from_hours(1);
/// The lifetime of a ticket, as told to the visitor.
pub const TICKET_LIFETIME: Duration = Duration::from_hours(6);
/// A key lasts until the last ticket that it issued has expired.
const KEY_LIFETIME: Duration = TICKET_ROTATION.saturating_add(TICKET_LIFETIME);
/// How often expired keys are dropped. A node also resends its own keys then, in case a message was
/// lost.
const REFRESH_PERIOD: Duration = Duration::from_mins(5);
/// The most keys that are kept for each node. Reloads and restarts add keys besides rotation. The
/// oldest are dropped.
const MAX_KEYS: usize = 16;

/// The keys for a node's TLS server.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TicketKeyRing {
    pub issuing: Option<TicketKey>,
    /// Includes the issuing key.
    pub accepted: Vec<TicketKey>,
}

pub(crate) struct TicketKeys {
    me: NodeId,
    /// Each node's keys with their expiry, the newest last.
    by_issuer: BTreeMap<NodeId, Vec<(Time, TicketKey)>>,
    refreshes: Periodic,
}

impl TicketKeys {
    pub(crate) fn new(now: Time, me: NodeId) -> Self {
        Self { me, by_issuer: BTreeMap::new(), refreshes: Periodic::new(now, REFRESH_PERIOD) }
    }

    pub(crate) fn ring(&self) -> TicketKeyRing {
        TicketKeyRing {
            issuing: self.own().last().map(|&(_, key)| key),
            accepted: self.by_issuer.values().flatten().map(|&(_, key)| key).collect(),
        }
    }

    pub(crate) fn rotate<'a>(
        &mut self,
        now: Time,
        key: TicketKey,
        servers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        self.handle_keys(now, &self.me.clone(), &[(key, KEY_LIFETIME)], out);
        self.announce(now, servers, out);
    }

    /// Each key comes with its remaining lifetime, since the nodes' clocks may differ.
    pub(crate) fn handle_keys(
        &mut self,
        now: Time,
        issuer: &NodeId,
        keys: &[(TicketKey, Duration)],
        out: &mut Outbox,
    ) {
        let held = self.by_issuer.entry(issuer.clone()).or_default();
        let before = held.clone();
        for &(key, left) in keys.iter().take(MAX_KEYS) {
            if held.iter().all(|&(_, known)| known != key) {
                held.push((now + left.min(KEY_LIFETIME), key));
            }
        }
        held.sort_by_key(|&(expiry, _)| expiry);
        held.drain(..held.len().saturating_sub(MAX_KEYS));
        if *held != before {
            out.emit(Event::TicketKeysChanged);
        }
    }

    pub(crate) fn announce<'a>(
        &self,
        now: Time,
        servers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        let keys = Vec::from_iter(self.own().iter().map(|&(expiry, key)| (key, expiry - now)));
        if !keys.is_empty() {
            servers.for_each(|node| out.send(node, Message::TicketKeys(keys.clone())));
        }
    }

    pub(crate) fn handle_timeout<'a>(
        &mut self,
        now: Time,
        servers: impl Iterator<Item = &'a NodeId>,
        out: &mut Outbox,
    ) {
        if !self.refreshes.tick(now) {
            return;
        }
        let before = self.ring();
        self.by_issuer.retain(|_, keys| {
            keys.retain(|&(expiry, _)| now < expiry);
            !keys.is_empty()
        });
        if self.ring() != before {
            out.emit(Event::TicketKeysChanged);
        }
        self.announce(now, servers, out);
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (!self.by_issuer.is_empty()).then(|| self.refreshes.next())
    }

    fn own(&self) -> &[(Time, TicketKey)] {
        self.by_issuer.get(&self.me).map_or(&[], Vec::as_slice)
    }
}

/// The nodes among `nodes` whose roles let them serve visitors.
pub(crate) fn tls_servers<'a>(
    roster: &Roster,
    nodes: impl IntoIterator<Item = &'a NodeId>,
) -> impl Iterator<Item = &'a NodeId> {
    let may_serve =
        |node: &&NodeId| roster.has(node, Role::Proxy) || roster.has(node, Role::Monitor);
    nodes.into_iter().filter(may_serve)
}

#[cfg(test)]
mod tests {
    use std::iter::empty;

    use super::*;

    fn accepted(keys: &TicketKeys) -> Vec<u8> {
        keys.ring().accepted.iter().map(|key| key.0[0]).collect()
    }

    #[test]
    fn a_key_outlasts_its_last_ticket_and_is_then_forgotten() {
        let (mut now, mut out) = (Time::START, Outbox::default());
        let mut keys = TicketKeys::new(now, "a".parse().unwrap());
        for hour in 0..10 {
            keys.handle_timeout(now, empty(), &mut out);
            keys.rotate(now, TicketKey([hour; 32]), empty(), &mut out);
            now += TICKET_ROTATION;
        }
        assert_eq!(keys.ring().issuing, Some(TicketKey([9; 32])));
        assert_eq!(accepted(&keys), [3, 4, 5, 6, 7, 8, 9]);
    }

    #[test]
    fn another_node_can_make_it_keep_only_so_many_keys_for_so_long() {
        let (mut out, other) = (Outbox::default(), "b".parse().unwrap());
        let mut keys = TicketKeys::new(Time::START, "a".parse().unwrap());
        for byte in 0..100 {
            keys.handle_keys(
                Time::START,
                &other,
                &[(TicketKey([byte; 32]), Duration::MAX); 2],
                &mut out,
            );
        }
        assert_eq!((keys.ring().issuing, accepted(&keys)), (None, Vec::from_iter(84..100)));
        keys.handle_timeout(Time::START + KEY_LIFETIME, empty(), &mut out);
        assert_eq!((keys.ring(), keys.poll_timeout()), (TicketKeyRing::default(), None));
    }
}
