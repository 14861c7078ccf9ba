//! How many requests this node may have at each origin, so that the pool never has too many.
//!
//! A node's due changes as proxies come and go, and they do not learn of that together. So it gives
//! places up at once, but takes more only after asking the others what they hold. It claims its due
//! before it asks, so of two that ask at once, at least one sees the other's claim.

mod shares;

use std::collections::BTreeMap;
use std::time::Duration;

pub use self::shares::{LimitShares, LimitShares as Sharers};
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::protocol::origin_limit::{ClaimQueryId, PermitClaim, PermitClaims};
use crate::roster::{Role, Roster};
use crate::time::Time;

/// How often a node that is short of its due asks again.
const ASK_PERIOD: Duration = Duration::from_millis(100);
/// How long an answer is awaited from a node that seems down. It may only not have been met yet.
const WAIT_IF_DOWN: Duration = Duration::from_secs(1);
/// The same for one that is up. Only their own link is cut by then, and it is taken to hold its due.
const WAIT_IF_UP: Duration = Duration::from_secs(3);

/// For how long places that were granted hold. No node is
/// declared down this soon, so one that was frozen wakes without those that have gone to others.
pub const PERMIT_LIFETIME: Duration = Duration::from_millis(1500);

/// What this node knows of the pool.
#[derive(Clone, Copy)]
struct Division<'a> {
    roster: &'a Roster,
    live_proxies: &'a [NodeId],
}

#[derive(Default)]
struct Allowance {
    limit: usize,
    share: usize,
    granted: usize,
    /// The most that the gate can have let through, by what it was last told.
    in_use: usize,
}

struct ClaimQuery {
    id: ClaimQueryId,
    began: Time,
    next: Time,
    answers: BTreeMap<NodeId, (Time, PermitClaims)>,
}

pub(crate) struct OriginLimit {
    me: NodeId,
    allowances: BTreeMap<SiteName, Allowance>,
    /// Open while any holding is short of its due.
    query: Option<ClaimQuery>,
    last_query_id: u64,
    last_grant: Time,
}

impl OriginLimit {
    /// `seed` must differ between starts.
    pub(crate) fn new(now: Time, me: NodeId, seed: u64) -> Self {
        Self { me, allowances: BTreeMap::new(), query: None, last_query_id: seed, last_grant: now }
    }

    /// Brings the places up to date, and tells them to `set_permits`, which says how many are in use.
    pub(crate) fn grant(
        &mut self,
        now: Time,
        roster: &Roster,
        live_proxies: &[NodeId],
        mut set_permits: impl FnMut(&SiteName, usize) -> usize,
        out: &mut Outbox,
    ) {
        let division = Division { roster, live_proxies };
        let was_stalled = now - std::mem::replace(&mut self.last_grant, now) >= PERMIT_LIFETIME;
        if was_stalled {
            self.allowances
                .values_mut()
                .for_each(|allowance| (allowance.share, allowance.granted) = (0, 0));
        }
        if self.update_shares(division) {
            self.last_query_id = self.last_query_id.wrapping_add(1);
            let (id, answers) = (ClaimQueryId(self.last_query_id), BTreeMap::new());
            self.query = Some(ClaimQuery { id, began: now, next: now, answers });
        }
        self.take_what_is_free(now, division);
        for (site, allowance) in &mut self.allowances {
            allowance.in_use = allowance.granted.max(set_permits(site, allowance.granted));
        }
        if let Some(query) = self.query.as_mut().filter(|query| query.next <= now) {
            query.next = now + ASK_PERIOD;
            let is_new = now - query.began < WAIT_IF_DOWN;
            for node in division.roster.with(Role::Proxy).filter(|&node| *node != self.me) {
                if is_new || division.live_proxies.contains(node) {
                    out.send(node, Message::AskClaims(query.id));
                }
            }
        }
    }

    pub(crate) fn handle_query(&self, from: &NodeId, id: ClaimQueryId, out: &mut Outbox) {
        let claims = self.allowances.iter().map(|(site, allowance)| {
            (
                site.clone(),
                PermitClaim {
                    permits: allowance.share.max(allowance.in_use),
                    limit: allowance.limit,
                },
            )
        });
        out.send(from, Message::Claims(id, claims.collect()));
    }

    pub(crate) fn handle_claims(
        &mut self,
        now: Time,
        from: &NodeId,
        id: ClaimQueryId,
        claims: PermitClaims,
    ) {
        if let Some(query) = self.query.as_mut().filter(|query| query.id == id) {
            query.answers.insert(from.clone(), (now, claims));
        }
    }

    /// Says whether any has risen.
    fn update_shares(&mut self, division: Division<'_>) -> bool {
        let limits = &division.roster.origin_limits;
        self.allowances.retain(|site, _| limits.contains_key(site));
        let mut has_risen = false;
        for (site, &limit) in limits {
            let (allowance, share) =
                (self.allowances.entry(site.clone()).or_default(), division.share(site, &self.me));
            has_risen |= share > allowance.share;
            (allowance.limit, allowance.share, allowance.granted) =
                (limit, share, allowance.granted.min(share));
        }
        has_risen
    }

    fn take_what_is_free(&mut self, now: Time, division: Division<'_>) {
        let Some(query) = &self.query else { return };
        for (site, allowance) in &mut self.allowances {
            let free = match division.roster.shield(site) {
                Some(_) => Some(allowance.limit),
                None => query.free(now, &self.me, site, division),
            };
            allowance.granted = allowance.granted.max(allowance.share.min(free.unwrap_or(0)));
        }
        if self.allowances.values().all(|allowance| allowance.granted == allowance.share) {
            self.query = None;
        }
    }
}

impl ClaimQuery {
    /// The places that no other proxy claims, once all have answered or had the time to. While pool
    /// files differ the highest limit holds, or a node with a lower one would get nothing.
    fn free(
        &self,
        now: Time,
        me: &NodeId,
        site: &SiteName,
        division: Division<'_>,
    ) -> Option<usize> {
        let (mut limit, mut claimed) = (division.roster.origin_limits[site], 0_usize);
        for node in division.roster.with(Role::Proxy).filter(|&node| node != me) {
            let is_up = division.live_proxies.contains(node);
            let wait = if is_up { WAIT_IF_UP } else { WAIT_IF_DOWN };
            let claim = match self.answers.get(node) {
                Some((heard, claims)) if now - *heard < wait => claims.get(site).copied(),
                _ if now - self.began < wait => return None,
                _ => is_up.then(|| PermitClaim { permits: division.share(site, node), limit }),
            };
            if let Some(claim) = claim {
                (limit, claimed) = (limit.max(claim.limit), claimed.saturating_add(claim.permits));
            }
        }
        Some(limit.saturating_sub(claimed))
    }
}

impl Division<'_> {
    /// A shield has the whole limit. Without one, the live proxies split it.
    fn share(self, site: &SiteName, node: &NodeId) -> usize {
        let limit = self.roster.origin_limits[site];
        let shares = LimitShares::new(self.live_proxies, limit);
        match self.roster.shield(site) {
            Some(shield) if shield == node => limit,
            None if self.live_proxies.contains(node) && shares.gateway(node).is_none() => {
                shares.share_of(limit, node)
            }
            _ => 0,
        }
    }
}
