//! Which node orders a site's certificate from the certificate authority (CA), and when.
//!
//! DNS nodes place the orders, since no order can succeed without a DNS node.
//!
//! - `renewal` says when a site needs an order, and `election` says which node should place it.
//! - That node checks by `ledger_sync` that it has not missed a record. It then writes an open
//!   `attempt`, which locks the site, and waits until the DNS nodes have that record.
//! - The driver then gets an `order`, and talks to the CA.
//! - The `responder` on each DNS node says which challenges to answer.
//!
//! The challenges, the outcome and the certificate are all records, so any node can carry on.
//!
//! Certificates expire by the calendar. So the driver polls with the wall clock's time, in seconds
//! since 1970, and this machine has no timer.

mod attempt;
mod election;
mod ledger_sync;
mod order;
mod renewal;
mod responder;

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

pub use self::attempt::FailureKind;
use self::election::Election;
use self::ledger_sync::LedgerSync;
pub use self::order::{ConfirmError, Order, OrderOutcome};
pub use self::renewal::OrderReason;
use self::renewal::order_reason;
pub use self::responder::ChallengeSet;
use self::responder::Responder;
use crate::context::NodeContext;
use crate::names::{NodeId, SiteName};
use crate::protocol::acme::{
    AcmeVersions, AttemptStage, CertificateSpec, Challenge, IssuedCertificate, OrderAttempt,
};
use crate::protocol::{Fact, Message};
use crate::roster::Role;
use crate::time::Time;

/// How long a starting node waits for the others to appear. It is also how long a node waits for
/// their replies before it takes the lock.
const GRACE: Duration = Duration::from_secs(5);

/// After this long a dead DNS node is known to be down. So a node that has still not confirmed is
/// alive, and is not going to confirm.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(20);

/// A node has one order at a time.
enum Phase {
    Idle,
    /// Checking that no other node has newer records.
    Syncing(LedgerSync),
    /// This node has written an open attempt, and waits for the DNS nodes to confirm it.
    Locking(LedgerSync),
    /// The driver has the order.
    Ordering(LedgerSync),
}

pub(crate) struct Acme {
    started: Time,
    phase: Phase,
    election: Election,
    pub(crate) responder: Responder,
}

impl Acme {
    pub(crate) fn new(now: Time) -> Self {
        let (election, responder) = Default::default();
        Self { started: now, phase: Phase::Idle, election, responder }
    }

    pub(crate) fn poll_order(
        &mut self,
        now: Time,
        wall: u64,
        cx: &mut NodeContext,
    ) -> Option<Order> {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle | Phase::Ordering(_) => self.look_for_work(now, wall, cx),
            Phase::Syncing(sync) => self.lock_once_synced(now, wall, sync, cx),
            Phase::Locking(mut sync) => match self.poll_confirmed(now, &mut sync, cx) {
                Poll::Pending => self.phase = Phase::Locking(sync),
                Poll::Ready(Ok(())) => return self.begin_order(now, wall, sync, cx),
                Poll::Ready(Err(error)) => {
                    fail_attempt(
                        now,
                        wall,
                        sync.site(),
                        error.to_string(),
                        FailureKind::Harmless,
                        cx,
                    );
                }
            },
        }
        None
    }

    pub(crate) fn post_challenges(
        &mut self,
        now: Time,
        challenges: Vec<Challenge>,
        cx: &mut NodeContext,
    ) {
        let Phase::Ordering(sync) = &self.phase else { return };
        let site = sync.site().clone();
        if let Some(open) = own_open_attempt(&site, cx) {
            let attempt = OrderAttempt { stage: AttemptStage::Open(challenges), ..open.clone() };
            cx.write(now, Fact::Attempt { site: site.clone(), attempt });
            self.phase = Phase::Ordering(LedgerSync::new(now, &cx.ledger, &site));
        }
    }

    pub(crate) fn poll_posted(
        &mut self,
        now: Time,
        cx: &mut NodeContext,
    ) -> Poll<Result<(), ConfirmError>> {
        let Phase::Ordering(mut sync) = std::mem::replace(&mut self.phase, Phase::Idle) else {
            return Poll::Ready(Err(ConfirmError::Superseded));
        };
        let confirmed = self.poll_confirmed(now, &mut sync, cx);
        self.phase = Phase::Ordering(sync);
        confirmed
    }

    /// A certificate is kept even if another node has taken the lock meanwhile, since the CA has
    /// already counted it against its limits.
    pub(crate) fn end_order(
        &mut self,
        now: Time,
        wall: u64,
        Order { site, terms, .. }: Order,
        outcome: OrderOutcome,
        cx: &mut NodeContext,
    ) {
        self.phase = Phase::Idle;
        let issued = match outcome {
            OrderOutcome::Failed(reason, kind) => {
                return fail_attempt(now, wall, &site, reason, kind, cx);
            }
            OrderOutcome::Issued(bundle, left_out) => {
                let CertificateSpec { directory, mut names, .. } = terms;
                names.retain(|name| !left_out.contains_key(name));
                let (received, tried) = (wall, wall);
                Some(IssuedCertificate { bundle, directory, names, left_out, received, tried })
            }
            OrderOutcome::Unchanged(left_out) => cx.ledger.certificate(&site).map(|current| {
                IssuedCertificate { left_out, tried: wall, ..IssuedCertificate::clone(current) }
            }),
        };
        if let Some(issued) = issued {
            cx.write(now, Fact::Certificate { site: site.clone(), issued: Arc::new(issued) });
        }
        cx.write(now, Fact::Attempt { site, attempt: OrderAttempt::done(wall) });
    }

    pub(crate) fn handle_sync(
        &self,
        from: &NodeId,
        theirs: Box<AcmeVersions>,
        cx: &mut NodeContext,
    ) {
        if *theirs != AcmeVersions::of(&cx.ledger, &theirs.site) {
            cx.ledger.catch_up(from, &mut cx.out);
        } else if !cx.roster.has(&cx.me, Role::Dns)
            || self.responder.is_serving(&cx.ledger, &theirs.site)
        {
            cx.out.send(from, Message::AcmeSynced(theirs));
        }
    }

    pub(crate) fn handle_synced(&mut self, from: &NodeId, versions: &AcmeVersions) {
        if let Phase::Syncing(sync) | Phase::Locking(sync) | Phase::Ordering(sync) = &mut self.phase
        {
            sync.handle_synced(from, versions);
        }
    }

    fn look_for_work(&mut self, now: Time, wall: u64, cx: &mut NodeContext) {
        let are_all_up = cx.roster.nodes.keys().all(|node| cx.membership.is_up(node));
        let is_starting = now - self.started < GRACE;
        if is_starting && !are_all_up {
            return;
        }
        for site in cx.roster.clone().acme.keys() {
            // This node is idle, so any open attempt of its own is from before a restart. The pool
            // may have newer records by now, and closing the attempt too soon would overwrite them.
            if !is_starting {
                fail_attempt(now, wall, site, "it was restarted".into(), FailureKind::Counted, cx);
            }
            let is_elected = self.election.is_elected(now, wall, site, cx);
            if is_elected && matches!(self.phase, Phase::Idle) {
                self.phase = Phase::Syncing(LedgerSync::new(now, &cx.ledger, site));
            }
        }
    }

    fn lock_once_synced(
        &mut self,
        now: Time,
        wall: u64,
        mut sync: LedgerSync,
        cx: &mut NodeContext,
    ) {
        let site = sync.site().clone();
        let is_elected = self.election.is_elected(now, wall, &site, cx);
        let Some(spec) = cx.roster.acme.get(&site).filter(|_| is_elected) else { return };
        let unconfirmed = sync.ask(cx.membership.live_others(), &cx.ledger, &mut cx.out);
        // An older Floodway never replies, but it has no ACME records either.
        self.phase = if unconfirmed.is_empty() || now - sync.began >= GRACE {
            let last = cx.ledger.attempt(&site).map(|(_, last)| last);
            let attempt = OrderAttempt::open(last, spec, wall);
            cx.write(now, Fact::Attempt { site: site.clone(), attempt });
            Phase::Locking(LedgerSync::new(now, &cx.ledger, &site))
        } else {
            Phase::Syncing(sync)
        };
    }

    /// Ready once every live DNS node, this node included, has this node's open attempt and answers
    /// its challenges.
    fn poll_confirmed(
        &self,
        now: Time,
        sync: &mut LedgerSync,
        cx: &mut NodeContext,
    ) -> Poll<Result<(), ConfirmError>> {
        if own_open_attempt(sync.site(), cx).is_none() {
            return Poll::Ready(Err(ConfirmError::Superseded));
        }
        let dns_nodes = cx.membership.live_others().filter(|node| cx.roster.has(node, Role::Dns));
        let mut unconfirmed = sync.ask(dns_nodes, &cx.ledger, &mut cx.out);
        if !self.responder.is_serving(&cx.ledger, sync.site()) {
            unconfirmed.push(cx.me.clone());
        }
        match unconfirmed.pop() {
            None => Poll::Ready(Ok(())),
            Some(_) if now - sync.began < CONFIRMATION_TIMEOUT => Poll::Pending,
            Some(node) => Poll::Ready(Err(ConfirmError::By(node))),
        }
    }

    fn begin_order(
        &mut self,
        now: Time,
        wall: u64,
        sync: LedgerSync,
        cx: &mut NodeContext,
    ) -> Option<Order> {
        let site = sync.site().clone();
        let Some(reason) = order_reason(&site, wall, cx) else {
            cx.write(now, Fact::Attempt { site, attempt: OrderAttempt::done(wall) });
            return None;
        };
        let failures = own_open_attempt(&site, cx)?.failures;
        self.phase = Phase::Ordering(sync);
        Order::new(site, reason, failures, wall, cx)
    }
}

/// Why the site's last order failed, if the site still needs an order.
pub(crate) fn last_order_failure<'a>(
    site: &SiteName,
    wall: u64,
    cx: &'a NodeContext,
) -> Option<&'a str> {
    let (_, last) = cx.ledger.attempt(site)?;
    let AttemptStage::Failed(reason) = &last.stage else { return None };
    order_reason(site, wall, cx).map(|_| reason.as_str())
}

fn own_open_attempt<'a>(site: &SiteName, cx: &'a NodeContext) -> Option<&'a OrderAttempt> {
    let (version, attempt) = cx.ledger.attempt(site)?;
    (version.author == cx.me && attempt.challenges().is_some()).then_some(attempt)
}

/// Records that this node's open attempt has failed. Does nothing if it has none.
fn fail_attempt(
    now: Time,
    wall: u64,
    site: &SiteName,
    reason: String,
    kind: FailureKind,
    cx: &mut NodeContext,
) {
    if let Some(open) = own_open_attempt(site, cx) {
        let attempt = open.failed(reason, kind, wall);
        cx.write(now, Fact::Attempt { site: site.clone(), attempt });
    }
}
