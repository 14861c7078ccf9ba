//! What a node asks of the pool, and tells it, about the certificates that it orders.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use floodway_overlay::{Account, Challenge, Issued, Order, Outcome, SiteName, Terms, Unconfirmed};

use super::Pool;

impl Pool {
    pub(crate) fn certificate(&self, site: &SiteName) -> Option<Arc<Issued>> {
        self.0.core.lock().member.certificate(site).cloned()
    }

    pub(crate) fn order_failure(&self, site: &SiteName) -> Option<String> {
        self.0.core.lock().member.order_failure(site, wall()).map(String::from)
    }

    pub(crate) fn poll_order(&self) -> Option<Order> {
        self.act(|core, now| core.member.poll_order(now, wall()))
    }

    pub(crate) fn keep_account(&self, terms: &Terms, account: Account) {
        self.act(|core, now| core.member.keep_account(now, terms, account));
    }

    pub(crate) fn post_challenges(&self, challenges: Vec<Challenge>) {
        self.act(|core, now| core.member.post_challenges(now, challenges));
    }

    pub(crate) fn poll_posted(&self) -> Poll<Result<(), Unconfirmed>> {
        self.act(|core, now| core.member.poll_posted(now))
    }

    pub(crate) fn end_order(&self, order: Order, outcome: Outcome) {
        self.act(|core, now| core.member.end_order(now, wall(), order, outcome));
    }

    /// Confirms the open orders' challenges once `answer` has given them to the name server.
    pub(crate) fn answer_challenges(&self, answer: impl FnOnce(&[Challenge])) {
        let challenges = self.act(|core, now| core.member.challenges(now));
        answer(&challenges.all);
        self.act(|core, _| core.member.handle_answering(challenges));
    }
}

fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
