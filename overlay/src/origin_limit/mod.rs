//! How many requests this node may have at each origin, so that the pool never has too many.
//!
//! A node's due changes as proxies come and go, and they do not learn of that together. So it gives
//! places up at once, but takes more only after asking the others what they hold. It claims its due
//! before it asks, so of two that ask at once, at least one sees the other's claim.

mod shares;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::shares::Sharers;
use crate::{Message, NodeId, Outbox, Role, Roster, SiteName, Time};

/// How often a node that is short of its due asks again.
const ASK_PERIOD: Duration = Duration::from_millis(100);
/// How long an answer is awaited from a node that seems down. It may only not have been met yet.
const BRIEF_WAIT: Duration = Duration::from_secs(1);
/// The same for one that is up. Only their own link is cut by then, and it is taken to hold its due.
const LONG_WAIT: Duration = Duration::from_secs(3);

/// For how long places that were [handed out](crate::Member::hand_out_places) hold. No node is
/// declared down this soon, so one that was frozen wakes without those that have gone to others.
pub const PLACES_LIFE: Duration = Duration::from_millis(1500);

/// Drawn at random when a node's due rises. An answer to an earlier question may predate its claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Question(pub(crate) u64);

/// The most that a node may have at an origin, out of the limit in its own pool file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    places: usize,
    limit: usize,
}

pub(crate) type Claims = BTreeMap<SiteName, Claim>;

/// What this node knows of the pool.
#[derive(Clone, Copy)]
pub(crate) struct Outlook<'a> {
    pub(crate) roster: &'a Roster,
    pub(crate) live_proxies: &'a [NodeId],
}

#[derive(Default)]
struct Holding {
    limit: usize,
    due: usize,
    granted: usize,
    /// The most that the gate can have let through, by what it was last told.
    in_use: usize,
}

struct Inquiry {
    question: Question,
    began: Time,
    next: Time,
    answers: BTreeMap<NodeId, (Time, Claims)>,
}

pub(crate) struct Places {
    me: NodeId,
    holdings: BTreeMap<SiteName, Holding>,
    /// Open while any holding is short of its due.
    inquiry: Option<Inquiry>,
    questions: u64,
    handed_out: Time,
}

impl Places {
    /// `seed` must differ between starts.
    pub(crate) fn new(now: Time, me: NodeId, seed: u64) -> Self {
        Self { me, holdings: BTreeMap::new(), inquiry: None, questions: seed, handed_out: now }
    }

    /// Brings the places up to date, and tells them to `gate`, which says how many are in use.
    pub(crate) fn hand_out(
        &mut self,
        now: Time,
        outlook: Outlook<'_>,
        mut gate: impl FnMut(&SiteName, usize) -> usize,
        out: &mut Outbox,
    ) {
        let was_away = now - std::mem::replace(&mut self.handed_out, now) >= PLACES_LIFE;
        if was_away {
            self.holdings.values_mut().for_each(|holding| (holding.due, holding.granted) = (0, 0));
        }
        if self.review_dues(outlook) {
            self.questions = self.questions.wrapping_add(1);
            let (question, answers) = (Question(self.questions), BTreeMap::new());
            self.inquiry = Some(Inquiry { question, began: now, next: now, answers });
        }
        self.take_what_is_free(now, outlook);
        for (site, holding) in &mut self.holdings {
            holding.in_use = holding.granted.max(gate(site, holding.granted));
        }
        if let Some(inquiry) = self.inquiry.as_mut().filter(|inquiry| inquiry.next <= now) {
            inquiry.next = now + ASK_PERIOD;
            let is_new = now - inquiry.began < BRIEF_WAIT;
            for peer in outlook.roster.with(Role::Proxy).filter(|&peer| *peer != self.me) {
                if is_new || outlook.live_proxies.contains(peer) {
                    out.send(peer, Message::AskClaims(inquiry.question));
                }
            }
        }
    }

    pub(crate) fn handle_question(&self, from: &NodeId, question: Question, out: &mut Outbox) {
        let claims = self.holdings.iter().map(|(site, holding)| {
            (site.clone(), Claim { places: holding.due.max(holding.in_use), limit: holding.limit })
        });
        out.send(from, Message::Claims(question, claims.collect()));
    }

    pub(crate) fn handle_claims(&mut self, now: Time, from: &NodeId, to: Question, claims: Claims) {
        if let Some(inquiry) = self.inquiry.as_mut().filter(|inquiry| inquiry.question == to) {
            inquiry.answers.insert(from.clone(), (now, claims));
        }
    }

    /// Says whether any has risen.
    fn review_dues(&mut self, outlook: Outlook<'_>) -> bool {
        let limits = &outlook.roster.origin_limits;
        self.holdings.retain(|site, _| limits.contains_key(site));
        let mut has_risen = false;
        for (site, &limit) in limits {
            let (holding, due) =
                (self.holdings.entry(site.clone()).or_default(), outlook.due(site, &self.me));
            has_risen |= due > holding.due;
            (holding.limit, holding.due, holding.granted) = (limit, due, holding.granted.min(due));
        }
        has_risen
    }

    fn take_what_is_free(&mut self, now: Time, outlook: Outlook<'_>) {
        let Some(inquiry) = &self.inquiry else { return };
        for (site, holding) in &mut self.holdings {
            let free = match outlook.roster.shield(site) {
                Some(_) => Some(holding.limit),
                None => inquiry.free(now, &self.me, site, outlook),
            };
            holding.granted = holding.granted.max(holding.due.min(free.unwrap_or(0)));
        }
        if self.holdings.values().all(|holding| holding.granted == holding.due) {
            self.inquiry = None;
        }
    }
}

impl Inquiry {
    /// The places that no other proxy claims, once all have answered or had the time to. While pool
    /// files differ the highest limit holds, or a node with a lower one would get nothing.
    fn free(&self, now: Time, me: &NodeId, site: &SiteName, outlook: Outlook<'_>) -> Option<usize> {
        let (mut limit, mut claimed) = (outlook.roster.origin_limits[site], 0_usize);
        for peer in outlook.roster.with(Role::Proxy).filter(|&peer| peer != me) {
            let is_up = outlook.live_proxies.contains(peer);
            let wait = if is_up { LONG_WAIT } else { BRIEF_WAIT };
            let claim = match self.answers.get(peer) {
                Some((heard, claims)) if now - *heard < wait => claims.get(site).copied(),
                _ if now - self.began < wait => return None,
                _ => is_up.then(|| Claim { places: outlook.due(site, peer), limit }),
            };
            if let Some(claim) = claim {
                (limit, claimed) = (limit.max(claim.limit), claimed.saturating_add(claim.places));
            }
        }
        Some(limit.saturating_sub(claimed))
    }
}

impl Outlook<'_> {
    /// A shield has the whole limit. Without one, the live proxies split it.
    fn due(self, site: &SiteName, node: &NodeId) -> usize {
        let limit = self.roster.origin_limits[site];
        let sharers = Sharers::new(self.live_proxies, limit);
        match self.roster.shield(site) {
            Some(shield) if shield == node => limit,
            None if self.live_proxies.contains(node) && sharers.gateway(node).is_none() => {
                sharers.part(limit, node)
            }
            _ => 0,
        }
    }
}
