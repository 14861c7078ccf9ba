//! The places that this node has promised to visitors who are yet to be sent here.

use std::time::Duration;

use super::{Deal, REPLY_TIME};
use crate::{NodeId, Time};

/// For a redirected visitor to resolve this node's name, connect and ask.
const TRAVEL_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Promises(Vec<Promise>);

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
        self.0.iter().map(|promise| promise.places).sum()
    }

    pub(super) fn awaits_word_from(&self, peer: &NodeId) -> bool {
        self.0.iter().any(|promise| promise.peer == *peer && !promise.transferred)
    }

    /// It lasts for the reply to travel, and for the peer to wait for a task to give.
    pub(super) fn make(&mut self, now: Time, peer: &NodeId, deal: Deal, places: usize) {
        let until = now + 2 * REPLY_TIME;
        self.0.push(Promise { peer: peer.clone(), deal, places, until, transferred: false });
    }

    pub(super) fn reduce(&mut self, peer: &NodeId, deal: Deal, places: usize) {
        if let Some(promise) = self.open(peer, deal) {
            promise.places = promise.places.min(places);
        }
        self.0.retain(|promise| promise.places > 0);
    }

    pub(super) fn confirm(&mut self, now: Time, peer: &NodeId, deal: Deal, places: usize) {
        self.reduce(peer, deal, places);
        if let Some(promise) = self.open(peer, deal) {
            (promise.transferred, promise.until) = (true, now + TRAVEL_TIME);
        }
    }

    /// A visitor has come. They do not say who sent them, and may outrun their Transfer.
    pub(super) fn redeem(&mut self) {
        if let Some(promise) = self.0.iter_mut().min_by_key(|promise| !promise.transferred) {
            promise.places -= 1;
        }
        self.0.retain(|promise| promise.places > 0);
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.0.retain(|promise| now < promise.until);
    }

    fn open(&mut self, peer: &NodeId, deal: Deal) -> Option<&mut Promise> {
        self.0
            .iter_mut()
            .find(|promise| promise.peer == *peer && promise.deal == deal && !promise.transferred)
    }
}
