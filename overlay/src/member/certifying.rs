//! What a node asks of its [`Member`] about the certificates that the pool orders.
//!
//! `wall` is the time since 1970 as this node's clock has it now.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::Member;
use crate::acme::{Orders, Parts};
use crate::{
    Account, Challenge, Challenges, Fact, Issued, Order, Outcome, SiteName, Stage, Terms, Time,
    Unconfirmed,
};

impl Member {
    pub fn certificate(&self, site: &SiteName) -> Option<&Arc<Issued>> {
        self.ledger.certificate(site)
    }

    /// Why the last order failed, for as long as the site needs another.
    pub fn order_failure(&self, site: &SiteName, wall: Duration) -> Option<&str> {
        let (terms, (_, last)) = self.roster.acme.get(site).zip(self.ledger.attempt(site))?;
        let Stage::Failed(why) = &last.stage else { return None };
        let is_needed = |issued: &Arc<Issued>| issued.needs_order(terms, wall.as_secs()).is_some();
        self.certificate(site).is_none_or(is_needed).then_some(why)
    }

    /// A DNS node calls this a few times a second, except between an order and [`Self::end_order`].
    pub fn poll_order(&mut self, now: Time, wall: Duration) -> Option<Order> {
        self.ordering(now, |orders, parts| orders.poll(now, wall.as_secs(), parts))
    }

    /// Has every later order on these terms use `account`.
    pub fn keep_account(&mut self, now: Time, terms: &Terms, account: Account) {
        let (directory, email) = (terms.directory.clone(), terms.email.clone());
        self.ordering(now, |_, parts| {
            parts.write(now, Fact::Account { directory, email, account })
        });
    }

    /// Has the DNS nodes answer these in place of the order's earlier ones, until it ends.
    pub fn post_challenges(&mut self, now: Time, challenges: Vec<Challenge>) {
        self.ordering(now, |orders, parts| orders.post(now, challenges, parts));
    }

    /// Whether every live DNS node answers them. Each call asks those that have not said so.
    pub fn poll_posted(&mut self, now: Time) -> Poll<Result<(), Unconfirmed>> {
        self.ordering(now, |orders, parts| orders.poll_posted(now, parts))
    }

    pub fn end_order(&mut self, now: Time, wall: Duration, order: Order, outcome: Outcome) {
        self.ordering(now, |orders, parts| orders.end(now, wall.as_secs(), order, outcome, parts));
    }

    /// A DNS node calls this a few times a second.
    pub fn challenges(&mut self, now: Time) -> Challenges {
        self.orders.answering.due(now, &self.roster, &self.ledger)
    }

    pub fn handle_answering(&mut self, challenges: Challenges) {
        self.orders.answering.handle_done(challenges);
    }

    pub(super) fn ordering<T>(
        &mut self,
        now: Time,
        act: impl FnOnce(&mut Orders, &mut Parts<'_>) -> T,
    ) -> T {
        let Self { orders, roster, membership, ledger, out, .. } = self;
        let result = act(orders, &mut Parts { roster, membership, ledger, out });
        self.settle(now);
        result
    }
}
