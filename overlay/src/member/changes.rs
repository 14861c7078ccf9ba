//! Changes that the whole pool makes: purges, releases, certificates and keys.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::Duration;

use super::Member;
use crate::acme::{ChallengeSet, ConfirmError, Order, OrderOutcome, last_order_failure};
use crate::content::ContentHash;
use crate::context::NodeContext;
use crate::names::{NodeId, ObjectId, SiteName};
use crate::protocol::Fact;
use crate::protocol::acme::{Account, CertificateSpec, Challenge};
use crate::protocol::publish::{ContentChange, SwitchId};
use crate::protocol::purge::{Purge, PurgeMark};
use crate::protocol::ticket_keys::TicketKey;
use crate::purge::PurgeWork;
use crate::ticket_keys::{TicketKeyRing, tls_servers};
use crate::time::Time;

/// [Purging](crate::purge).
impl Member {
    /// Purges the whole pool. One [`Event::PurgeEnded`] with the returned stamp follows.
    pub fn purge(&mut self, now: Time, purge: Purge) -> u64 {
        let stamp = self.purges.begin(now, purge, &mut self.cx);
        self.dispatch_events(now);
        stamp
    }

    /// A node that has stored copies calls this at its start, with the purges that they have seen.
    /// It uses none of them until some work [`is_caught_up`](PurgeWork::is_caught_up).
    pub fn resume_purges(&mut self, now: Time, applied: &PurgeMark) {
        self.purges.resume(now, applied, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Every node calls this at its start and after an [`Event::PurgeDue`], one batch at a time.
    pub fn take_purge_work(&mut self) -> PurgeWork {
        if self.publish.is_refresh_pending() {
            return self.purges.no_work();
        }
        self.purges.take_work(self.cx.ledger.purge_mark())
    }

    /// The cache has dropped everything that `work` names.
    pub fn handle_purged(&mut self, now: Time, work: PurgeWork) {
        self.purges.handle_done(work, &mut self.cx.out);
        self.dispatch_events(now);
    }

    /// Tells the other nodes, soon, that a request has changed `object` at its origin.
    pub fn invalidate(&mut self, object: ObjectId) {
        self.invalidations.add(object);
    }
}

/// [Publishing](crate::publish).
impl Member {
    /// Switches every live server at the same instant. One [`Event::SwitchEnded`] follows.
    pub fn begin_switch(&mut self, now: Time, change: ContentChange) -> SwitchId {
        let id = self.publish.begin(now, change, &mut self.cx);
        self.dispatch_events(now);
        id
    }

    /// Cancels a switch, unless its time has been announced.
    pub fn cancel_switch(&mut self, now: Time, id: SwitchId) {
        self.publish.cancel(now, id, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Completes a [`PublishAction::Prepare`]. An error's text must continue the sentence "node N
    /// …".
    pub fn handle_prepared(&mut self, now: Time, id: SwitchId, result: Result<(), String>) {
        self.publish.handle_prepared(now, id, result, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Completes a [`PublishAction::Switch`].
    pub fn handle_switched(&mut self, now: Time, id: SwitchId) {
        self.publish.handle_switched(now, id, &mut self.cx);
        self.dispatch_events(now);
    }

    /// The servers that are not ready yet for a release of `site` that this node is publishing.
    pub fn publish_waits_for(&self, site: &SiteName) -> BTreeSet<NodeId> {
        self.publish.waits_for(site)
    }

    /// The site's current release, if this node should serve it and does not have it yet.
    pub fn missing_release(&self, site: &SiteName) -> Option<ContentHash> {
        self.publish.missing_release(site, &self.cx)
    }

    /// Completes a [`PublishAction::CatchUp`].
    pub fn handle_release_fetched(&mut self, now: Time, site: &SiteName, release: ContentHash) {
        self.publish.handle_release_fetched(now, site, release, &mut self.cx);
        self.dispatch_events(now);
    }
}

/// [Certificates](crate::acme) and [ticket keys](crate::ticket_keys). `wall` is the time since
/// 1970, as this node's clock has it now.
impl Member {
    /// Returns an order when this node should place one. A DNS node calls this a few times a
    /// second, except between getting an order and [`Self::end_order`].
    pub fn poll_order(&mut self, now: Time, wall: Duration) -> Option<Order> {
        let order = self.acme.poll_order(now, wall.as_secs(), &mut self.cx);
        self.dispatch_events(now);
        order
    }

    /// Makes all later orders with the same directory and email address use `account`.
    pub fn save_account(&mut self, now: Time, spec: &CertificateSpec, account: Account) {
        let (directory, email) = (spec.directory.clone(), spec.email.clone());
        self.cx.write(now, Fact::Account { directory, email, account });
        self.dispatch_events(now);
    }

    /// Makes the DNS nodes answer `challenges` until the order ends. They replace any that were
    /// posted for this order before.
    pub fn post_challenges(&mut self, now: Time, challenges: Vec<Challenge>) {
        self.acme.post_challenges(now, challenges, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Ready once every live DNS node answers the posted challenges. Each call asks the nodes that
    /// have not confirmed yet.
    pub fn poll_posted(&mut self, now: Time) -> Poll<Result<(), ConfirmError>> {
        let confirmed = self.acme.poll_posted(now, &mut self.cx);
        self.dispatch_events(now);
        confirmed
    }

    pub fn end_order(&mut self, now: Time, wall: Duration, order: Order, outcome: OrderOutcome) {
        self.acme.end_order(now, wall.as_secs(), order, outcome, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Why the site's last order failed, for as long as the site needs another order.
    pub fn order_failure(&self, site: &SiteName, wall: Duration) -> Option<&str> {
        last_order_failure(site, wall.as_secs(), &self.cx)
    }

    /// The challenges to answer. A DNS node calls this a few times a second.
    pub fn due_challenges(&mut self, now: Time) -> ChallengeSet {
        self.acme.responder.due(now, &self.cx.roster, &self.cx.ledger)
    }

    /// This node's name server now answers `challenges`.
    pub fn handle_challenges_served(&mut self, challenges: ChallengeSet) {
        self.acme.responder.handle_served(challenges);
    }

    /// Issues tickets under `key` from now on. It must come from a secure random source, and not
    /// from this crate's seeds.
    pub fn rotate_ticket_key(&mut self, now: Time, key: TicketKey) {
        let NodeContext { roster, membership, out, .. } = &mut self.cx;
        self.ticket_keys.rotate(now, key, tls_servers(roster, membership.live_others()), out);
        self.dispatch_events(now);
    }

    pub fn ticket_keys(&self) -> TicketKeyRing {
        self.ticket_keys.ring()
    }
}
