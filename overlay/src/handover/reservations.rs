//! The places that this node has promised to visitors who are yet to be sent here.

use std::time::Duration;

use super::REPLY_TIMEOUT;
use crate::names::NodeId;
use crate::protocol::handover::ExchangeId;
use crate::time::Time;

/// For a redirected visitor to resolve this node's name, connect and ask.
const TRAVEL_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reservations {
    entries: Vec<Reservation>,
    /// Visitors who have outrun their Transfer. They do not say who sent them, so they are set
    /// against whichever comes next.
    early: usize,
}

struct Reservation {
    node: NodeId,
    exchange: ExchangeId,
    count: usize,
    until: Time,
    /// Its visitors are on their way.
    transferred: bool,
}

impl Reservations {
    pub(super) fn count(&self) -> usize {
        self.entries.iter().map(|reservation| reservation.count).sum::<usize>() - self.early
    }

    pub(super) fn awaits_transfer_from(&self, node: &NodeId) -> bool {
        self.entries.iter().any(|reservation| reservation.node == *node && !reservation.transferred)
    }

    /// It lasts for the reply to travel, and for the peer to wait for a task to give.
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

    /// A visitor has come.
    pub(super) fn handle_arrival(&mut self) {
        match self.entries.iter_mut().find(|reservation| reservation.transferred) {
            Some(reservation) => reservation.count -= 1,
            None => self.early += 1,
        }
        self.prune();
    }

    /// Names the peers that let a promise lapse with no Transfer.
    pub(super) fn expire(&mut self, now: Time) -> Vec<NodeId> {
        let expired = self.entries.extract_if(.., |reservation| reservation.until <= now);
        let nodes =
            expired.filter(|it| !it.transferred).map(|reservation| reservation.node).collect();
        self.prune();
        nodes
    }

    /// Drops what is used up, and the early visitors whom no Transfer can now explain.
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
    fn a_visitor_who_outruns_the_transfer_leaves_no_place_promised() {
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
    fn a_visitor_whom_nobody_sent_takes_no_later_place() {
        let mut reservations = Reservations::default();
        reservations.handle_arrival();
        reservations.reserve(at(0), &"a".parse().unwrap(), ExchangeId(1), 1);
        assert_eq!(reservations.count(), 1);
    }
}
