//! The room that this node keeps in its queue for visitors whom other nodes will redirect here.

use std::time::Duration;

use super::REPLY_TIMEOUT;
use crate::names::NodeId;
use crate::protocol::handover::ExchangeId;
use crate::time::Time;

/// The time for a redirected visitor to resolve this node's name, connect and send a request.
const TRAVEL_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reservations {
    entries: Vec<Reservation>,
    /// Visitors who arrived before their Transfer. They do not say which node sent them, so they
    /// count against the next Transfer.
    early: usize,
}

struct Reservation {
    node: NodeId,
    exchange: ExchangeId,
    count: usize,
    until: Time,
    /// The Transfer has arrived, so the visitors are on their way.
    transferred: bool,
}

impl Reservations {
    pub(super) fn count(&self) -> usize {
        self.entries.iter().map(|reservation| reservation.count).sum::<usize>() - self.early
    }

    pub(super) fn awaits_transfer_from(&self, node: &NodeId) -> bool {
        self.entries.iter().any(|reservation| reservation.node == *node && !reservation.transferred)
    }

    /// A reservation lasts long enough for the reply to arrive, and for the giver to wait for a
    /// task.
    pub(super) fn reserve(&mut self, now: Time, node: &NodeId, exchange: ExchangeId, count: usize) {
        let until = now + 2 * REPLY_TIMEOUT;
        self.entries.push(Reservation {
            node: node.clone(),
            exchange,
            count,
            until,
            transferred: false,
        });
    }

    pub(super) fn reduce(&mut self, node: &NodeId, exchange: ExchangeId, count: usize) {
        if let Some(reservation) = self.open(node, exchange) {
            reservation.count = reservation.count.min(count);
        }
        self.prune();
    }

    pub(super) fn confirm(&mut self, now: Time, node: &NodeId, exchange: ExchangeId, count: usize) {
        let early = self.early;
        if let Some(reservation) = self.open(node, exchange) {
            let sent = reservation.count.min(count);
            let arrived = sent.min(early);
            (reservation.count, reservation.transferred) = (sent - arrived, true);
            reservation.until = now + TRAVEL_TIME;
            self.early -= arrived;
        }
        self.prune();
    }

    /// A redirected visitor has arrived.
    pub(super) fn handle_arrival(&mut self) {
        match self.entries.iter_mut().find(|reservation| reservation.transferred) {
            Some(reservation) => reservation.count -= 1,
            None => self.early += 1,
        }
        self.prune();
    }

    /// Drops expired reservations, and returns the nodes that never sent their Transfer.
    pub(super) fn expire(&mut self, now: Time) -> Vec<NodeId> {
        let expired = self.entries.extract_if(.., |reservation| reservation.until <= now);
        let nodes =
            expired.filter(|it| !it.transferred).map(|reservation| reservation.node).collect();
        self.prune();
        nodes
    }

    /// Drops empty reservations, and forgets early visitors that no expected Transfer can account
    /// for.
    fn prune(&mut self) {
        self.entries.retain(|reservation| reservation.count > 0);
        let open = self.entries.iter().filter(|reservation| !reservation.transferred);
        self.early = self.early.min(open.map(|reservation| reservation.count).sum());
    }

    fn open(&mut self, node: &NodeId, exchange: ExchangeId) -> Option<&mut Reservation> {
        self.entries.iter_mut().find(|reservation| {
            reservation.node == *node
                && reservation.exchange == exchange
                && !reservation.transferred
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn a_visitor_who_arrives_before_the_transfer_uses_up_the_reservation() {
        let [a, b]: [NodeId; 2] = ["a", "b"].map(|name| name.parse().unwrap());
        let mut reservations = Reservations::default();
        reservations.reserve(at(0), &a, ExchangeId(1), 1);
        reservations.reserve(at(0), &b, ExchangeId(2), 3);
        reservations.handle_arrival();
        assert_eq!(reservations.count(), 3);
        reservations.reduce(&a, ExchangeId(1), 0);
        reservations.confirm(at(1), &b, ExchangeId(2), 1);
        assert_eq!(reservations.count(), 0);
    }

    #[test]
    fn a_visitor_whom_nobody_sent_uses_no_later_reservation() {
        let mut reservations = Reservations::default();
        reservations.handle_arrival();
        reservations.reserve(at(0), &"a".parse().unwrap(), ExchangeId(1), 1);
        assert_eq!(reservations.count(), 1);
    }
}
