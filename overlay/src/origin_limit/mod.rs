//! How many requests this node may have at each origin, so that the pool stays within the origin's
//! limit.
//!
//! Each request needs a permit. `shares` divides the permits among the live proxies, and this file
//! decides when a node may use its share.
//!
//! Shares change as proxies come and go, and the nodes do not learn of that at the same time. So a
//! node gives permits up at once, but takes more only after it has asked the others what they
//! claim. It claims its share before it asks. So if two nodes ask at once, at least one of them
//! sees the other's claim.

mod shares;

use std::collections::BTreeMap;
use std::time::Duration;

pub use self::shares::LimitShares;
use crate::names::{NodeId, SiteName};
use crate::outbox::Outbox;
use crate::protocol::Message;
use crate::protocol::origin_limit::{ClaimQueryId, PermitClaim, PermitClaims};
use crate::roster::{Role, Roster};
use crate::time::Time;

/// How often a node asks again, while it has less than its share.
const ASK_PERIOD: Duration = Duration::from_millis(100);
/// How long to wait for the answer of a node that seems down. It may be up, and not discovered yet.
const WAIT_IF_DOWN: Duration = Duration::from_secs(1);
/// How long to wait for the answer of a node that is up. After that, only the link between the two
/// nodes can be cut, and the other node is assumed to use its whole share.
const WAIT_IF_UP: Duration = Duration::from_secs(3);

/// How long granted permits stay valid. No node is declared down this quickly. So when a stalled
/// node resumes, any permits that went to other nodes have expired.
pub const PERMIT_LIFETIME: Duration = Duration::from_millis(1500);

/// What the division of a limit depends on.
#[derive(Clone, Copy)]
struct Division<'a> {
    roster: &'a Roster,
    live_proxies: &'a [NodeId],
}

#[derive(Default)]
struct Allowance {
    limit: usize,
    /// The permits that this node should have.
    share: usize,
    /// The part of `share` that no other node claims, and that this node may use.
    granted: usize,
    /// The most requests that can be at the origin now. After a cut, this can be more than
    /// `granted`.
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
    /// `Some` while any allowance has been granted less than its share.
    query: Option<ClaimQuery>,
    last_query_id: u64,
    last_grant: Time,
}

impl OriginLimit {
    /// `seed` must differ between starts.
    pub(crate) fn new(now: Time, me: NodeId, seed: u64) -> Self {
        Self { me, allowances: BTreeMap::new(), query: None, last_query_id: seed, last_grant: now }
    }

    /// Updates the permits, and passes each site's number to `set_permits`, which returns how many
    /// are in use.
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
            for allowance in self.allowances.values_mut() {
                (allowance.share, allowance.granted) = (0, 0);
            }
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
            let permits = allowance.share.max(allowance.in_use);
            (site.clone(), PermitClaim { permits, limit: allowance.limit })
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

    /// Returns whether any share has risen.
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
    /// The permits that no other proxy claims, or `None` until all have answered or timed out.
    /// While pool files differ, the highest limit applies. Otherwise a node with a lower limit
    /// would get nothing.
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
    /// A shield has the whole limit. If there is no shield, the live proxies divide it.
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
