//! The places that this node has promised to visitors who are yet to be sent here.

use std::time::Duration;

use super::{Deal, REPLY_TIME};
use crate::{NodeId, Time};

/// For a redirected visitor to resolve this node's name, connect and ask.
const TRAVEL_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Promises {
    made: Vec<Promise>,
    /// Visitors who have outrun their Transfer. They do not say who sent them, so they are set
    /// against whichever comes next.
    early: usize,
}

struct Promise {
    peer: NodeId,
    deal: Deal,
    places: usize,
    until: Time,
    /// Its visitors are on their way.
    transferred: bool,
}

impl Promises {
    pub(super) fn places(&self) -> usize {
        self.made.iter().map(|promise| promise.places).sum::<usize>() - self.early
    }

    pub(super) fn awaits_word_from(&self, peer: &NodeId) -> bool {
        self.made.iter().any(|promise| promise.peer == *peer && !promise.transferred)
    }

    /// It lasts for the reply to travel, and for the peer to wait for a task to give.
    pub(super) fn make(&mut self, now: Time, peer: &NodeId, deal: Deal, places: usize) {
        let until = now + 2 * REPLY_TIME;
        self.made.push(Promise { peer: peer.clone(), deal, places, until, transferred: false });
    }

    pub(super) fn reduce(&mut self, peer: &NodeId, deal: Deal, places: usize) {
        if let Some(promise) = self.open(peer, deal) {
            promise.places = promise.places.min(places);
        }
        self.tidy();
    }

    pub(super) fn confirm(&mut self, now: Time, peer: &NodeId, deal: Deal, places: usize) {
        let early = self.early;
        if let Some(promise) = self.open(peer, deal) {
            let sent = promise.places.min(places);
            let come = sent.min(early);
            (promise.places, promise.transferred) = (sent - come, true);
            promise.until = now + TRAVEL_TIME;
            self.early -= come;
        }
        self.tidy();
    }

    /// A visitor has come.
    pub(super) fn redeem(&mut self) {
        match self.made.iter_mut().find(|promise| promise.transferred) {
            Some(promise) => promise.places -= 1,
            None => self.early += 1,
        }
        self.tidy();
    }

    /// Names the peers that let a promise lapse with no Transfer.
    pub(super) fn expire(&mut self, now: Time) -> Vec<NodeId> {
        let lapsed = self.made.extract_if(.., |promise| promise.until <= now);
        let peers = lapsed.filter(|it| !it.transferred).map(|promise| promise.peer).collect();
        self.tidy();
        peers
    }

    /// Drops what is used up, and the early visitors whom no Transfer can now explain.
    fn tidy(&mut self) {
        self.made.retain(|promise| promise.places > 0);
        let open = self.made.iter().filter(|promise| !promise.transferred);
        self.early = self.early.min(open.map(|promise| promise.places).sum());
    }

    fn open(&mut self, peer: &NodeId, deal: Deal) -> Option<&mut Promise> {
        self.made
            .iter_mut()
            .find(|promise| promise.peer == *peer && promise.deal == deal && !promise.transferred)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn a_visitor_who_outruns_the_transfer_leaves_no_place_promised() {
        let [a, b]: [NodeId; 2] = ["a", "b"].map(|name| name.parse().unwrap());
        let mut promises = Promises::default();
        promises.make(at(0), &a, Deal(1), 1);
        promises.make(at(0), &b, Deal(2), 3);
        promises.redeem();
        assert_eq!(promises.places(), 3);
        promises.reduce(&a, Deal(1), 0);
        promises.confirm(at(1), &b, Deal(2), 1);
        assert_eq!(promises.places(), 0);
    }

    #[test]
    fn a_visitor_whom_nobody_sent_takes_no_later_place() {
        let mut promises = Promises::default();
        promises.redeem();
        promises.make(at(0), &"a".parse().unwrap(), Deal(1), 1);
        assert_eq!(promises.places(), 1);
    }
}
