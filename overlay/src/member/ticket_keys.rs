//! A [`Member`]'s keys for TLS session tickets.

use super::Member;
use crate::{NodeId, Role, Roster, TicketKey, TicketKeyRing, Time};

impl Member {
    /// Issues tickets under `key` from now on. It must be truly random, as this crate's seeds are not.
    pub fn rotate_ticket_key(&mut self, now: Time, key: TicketKey) {
        let servers = may_serve(&self.roster, self.membership.peers());
        self.ticket_keys.rotate(now, key, servers, &mut self.out);
        self.settle(now);
    }

    pub fn ticket_keys(&self) -> TicketKeyRing {
        self.ticket_keys.ring()
    }
}

/// Those of `nodes` whose roles let them serve visitors.
pub(super) fn may_serve<'a>(
    roster: &Roster,
    nodes: impl IntoIterator<Item = &'a NodeId>,
) -> impl Iterator<Item = &'a NodeId> {
    nodes
        .into_iter()
        .filter(|node| roster.has(node, Role::Proxy) || roster.has(node, Role::Monitor))
}
