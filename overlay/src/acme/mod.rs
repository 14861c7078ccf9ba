//! Which node orders a site's certificate, and when.
//!
//! DNS nodes order, since no order can succeed without one. The node whose [`turn`] it is asks the
//! others what they know, writes an [`attempt`] as its claim, and goes to the authority once the
//! DNS nodes are in [`accord`] with it. The challenges, the outcome and the [`certificate`] are
//! records too, so whoever comes next carries on from them.
//!
//! Certificates live by the calendar. So the driver polls with the wall clock in hand, and this
//! machine has no timer of its own.

mod answering;
mod attempt;
mod certificate;
mod ledger_sync;
mod order;
mod turn;

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use self::answering::Answering;
pub use self::answering::Challenges;
pub use self::attempt::{Attempt, Challenge, Setback, Stage};
pub use self::certificate::{Account, Bundle, Cause, Issued, LeftOut, PrivateKey, Terms};
use self::ledger_sync::Accord;
pub use self::ledger_sync::Standing;
pub use self::order::{Order, Outcome, Unconfirmed};
use self::turn::{Scene, Turns};
use crate::{Fact, Ledger, Membership, Message, NodeId, Outbox, Role, Roster, SiteName, Time};

/// How long a starting node gives the others to appear, and then a live one to say what it knows.
const GRACE: Duration = Duration::from_secs(5);

/// By now a dead DNS node is known to be down, so one that has not agreed is alive and will not.
const CONFIRMATION_WAIT: Duration = Duration::from_secs(20);

/// The other parts of a member that this machine works with.
pub(crate) struct Parts<'a> {
    pub(crate) roster: &'a Roster,
    pub(crate) membership: &'a Membership,
    pub(crate) ledger: &'a mut Ledger,
    pub(crate) out: &'a mut Outbox,
}

impl Parts<'_> {
    pub(crate) fn write(&mut self, now: Time, fact: Fact) {
        self.ledger.write(now, fact, self.membership.peers(), self.out);
    }

    fn scene<'a>(&'a self, now: Time, wall: u64, me: &'a NodeId) -> Scene<'a> {
        let (roster, membership) = (self.roster, self.membership);
        Scene { now, wall, me, roster, membership, ledger: self.ledger }
    }
}

/// A node has one order at a time.
enum Phase {
    Idle,
    Asking(Accord),
    Claiming(Accord),
    /// The driver has it.
    Placing(Accord),
}

pub(crate) struct Orders {
    me: NodeId,
    started: Time,
    phase: Phase,
    turns: Turns,
    pub(crate) answering: Answering,
}

impl Orders {
    pub(crate) fn new(now: Time, me: NodeId) -> Self {
        let (turns, answering) = Default::default();
        Self { me, started: now, phase: Phase::Idle, turns, answering }
    }

    pub(crate) fn poll(&mut self, now: Time, wall: u64, parts: &mut Parts<'_>) -> Option<Order> {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle | Phase::Placing(_) => self.look_for_work(now, wall, parts),
            Phase::Asking(accord) => self.ask(now, wall, accord, parts),
            Phase::Claiming(mut accord) => match self.confirm(now, &mut accord, parts) {
                Poll::Pending => self.phase = Phase::Claiming(accord),
                Poll::Ready(Ok(())) => return self.hand_out(now, wall, accord, parts),
                Poll::Ready(Err(why)) => {
                    self.fail(now, wall, accord.site(), why.to_string(), Setback::Harmless, parts);
                }
            },
        }
        None
    }

    fn look_for_work(&mut self, now: Time, wall: u64, parts: &mut Parts<'_>) {
        let Parts { roster, membership, .. } = *parts;
        let sees_all = roster.nodes.keys().all(|node| membership.is_up(node));
        let is_starting = now - self.started < GRACE;
        if is_starting && !sees_all {
            return;
        }
        for site in roster.acme.keys() {
            // An open claim of an idle node is from before a restart. The pool may have moved on
            // since, and closing it too soon would overwrite that.
            if !is_starting {
                self.fail(now, wall, site, "it was restarted".into(), Setback::Counted, parts);
            }
            let is_mine = self.turns.is_mine(parts.scene(now, wall, &self.me), site);
            if is_mine && matches!(self.phase, Phase::Idle) {
                self.phase = Phase::Asking(Accord::seek(now, parts.ledger, site));
            }
        }
    }

    fn ask(&mut self, now: Time, wall: u64, mut accord: Accord, parts: &mut Parts<'_>) {
        let site = accord.site().clone();
        let is_mine = self.turns.is_mine(parts.scene(now, wall, &self.me), &site);
        let Some(terms) = parts.roster.acme.get(&site).filter(|_| is_mine) else { return };
        let lacking = accord.ask(parts.membership.peers(), parts.ledger, parts.out);
        // An older Floodway does not know the question, and has no certificate either.
        self.phase = if lacking.is_empty() || now - accord.began >= GRACE {
            let last = parts.ledger.attempt(&site).map(|(_, last)| last);
            let attempt = Attempt::open(last, terms, wall);
            parts.write(now, Fact::Attempt { site: site.clone(), attempt });
            Phase::Claiming(Accord::seek(now, parts.ledger, &site))
        } else {
            Phase::Asking(accord)
        };
    }

    /// Ready once this node and every other live DNS node stand by this node's claim.
    fn confirm(
        &self,
        now: Time,
        accord: &mut Accord,
        parts: &mut Parts<'_>,
    ) -> Poll<Result<(), Unconfirmed>> {
        if self.claim(parts.ledger, accord.site()).is_none() {
            return Poll::Ready(Err(Unconfirmed::Superseded));
        }
        let peers = parts.membership.peers().filter(|peer| parts.roster.has(peer, Role::Dns));
        let mut lacking = accord.ask(peers, parts.ledger, parts.out);
        lacking
            .extend((!self.answering.covers(parts.ledger, accord.site())).then(|| self.me.clone()));
        match lacking.pop() {
            None => Poll::Ready(Ok(())),
            Some(_) if now - accord.began < CONFIRMATION_WAIT => Poll::Pending,
            Some(node) => Poll::Ready(Err(Unconfirmed::By(node))),
        }
    }

    fn hand_out(
        &mut self,
        now: Time,
        wall: u64,
        accord: Accord,
        parts: &mut Parts<'_>,
    ) -> Option<Order> {
        let site = accord.site().clone();
        let Some(cause) = parts.scene(now, wall, &self.me).cause(&site) else {
            parts.write(now, Fact::Attempt { site, attempt: Attempt::done(wall) });
            return None;
        };
        let failures = self.claim(parts.ledger, &site)?.failures;
        self.phase = Phase::Placing(accord);
        Order::new(parts.scene(now, wall, &self.me), site, cause, failures)
    }

    pub(crate) fn post(&mut self, now: Time, challenges: Vec<Challenge>, parts: &mut Parts<'_>) {
        let Phase::Placing(accord) = &self.phase else { return };
        let site = accord.site().clone();
        if let Some(claim) = self.claim(parts.ledger, &site) {
            let attempt = Attempt { stage: Stage::Open(challenges), ..claim.clone() };
            parts.write(now, Fact::Attempt { site: site.clone(), attempt });
            self.phase = Phase::Placing(Accord::seek(now, parts.ledger, &site));
        }
    }

    pub(crate) fn poll_posted(
        &mut self,
        now: Time,
        parts: &mut Parts<'_>,
    ) -> Poll<Result<(), Unconfirmed>> {
        let Phase::Placing(mut accord) = std::mem::replace(&mut self.phase, Phase::Idle) else {
            return Poll::Ready(Err(Unconfirmed::Superseded));
        };
        let confirmed = self.confirm(now, &mut accord, parts);
        self.phase = Phase::Placing(accord);
        confirmed
    }

    /// A certificate is kept even if the claim was lost meanwhile: the authority has counted it.
    pub(crate) fn end(
        &mut self,
        now: Time,
        wall: u64,
        Order { site, terms, .. }: Order,
        outcome: Outcome,
        parts: &mut Parts<'_>,
    ) {
        self.phase = Phase::Idle;
        let issued = match outcome {
            Outcome::Failed(why, setback) => {
                return self.fail(now, wall, &site, why, setback, parts);
            }
            Outcome::Issued(bundle, left_out) => {
                let Terms { directory, mut names, .. } = terms;
                names.retain(|name| !left_out.contains_key(name));
                Some(Issued { bundle, directory, names, left_out, received: wall, tried: wall })
            }
            Outcome::Unchanged(left_out) => (parts.ledger.certificate(&site))
                .map(|present| Issued { left_out, tried: wall, ..Issued::clone(present) }),
        };
        if let Some(issued) = issued {
            parts.write(now, Fact::Certificate { site: site.clone(), issued: Arc::new(issued) });
        }
        parts.write(now, Fact::Attempt { site, attempt: Attempt::done(wall) });
    }

    /// Closes this node's claim, if it has one.
    fn fail(
        &self,
        now: Time,
        wall: u64,
        site: &SiteName,
        reason: String,
        setback: Setback,
        parts: &mut Parts<'_>,
    ) {
        if let Some(claim) = self.claim(parts.ledger, site) {
            let attempt = claim.failed(reason, setback, wall);
            parts.write(now, Fact::Attempt { site: site.clone(), attempt });
        }
    }

    fn claim<'a>(&self, ledger: &'a Ledger, site: &SiteName) -> Option<&'a Attempt> {
        let (version, attempt) = ledger.attempt(site)?;
        (version.author == self.me && attempt.challenges().is_some()).then_some(attempt)
    }

    pub(crate) fn handle_question(
        &self,
        from: &NodeId,
        theirs: Box<Standing>,
        parts: &mut Parts<'_>,
    ) {
        if *theirs != Standing::of(parts.ledger, &theirs.site) {
            parts.ledger.catch_up(from, parts.out);
        } else if !parts.roster.has(&self.me, Role::Dns)
            || self.answering.covers(parts.ledger, &theirs.site)
        {
            parts.out.send(from, Message::Agreed(theirs));
        }
    }

    pub(crate) fn handle_agreement(&mut self, from: &NodeId, standing: &Standing) {
        if let Phase::Asking(accord) | Phase::Claiming(accord) | Phase::Placing(accord) =
            &mut self.phase
        {
            accord.handle_agreement(from, standing);
        }
    }
}
