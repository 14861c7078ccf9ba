//! Which DNS node should order a site's certificate.

use std::collections::BTreeMap;
use std::time::Duration;

use super::renewal::{OrderReason, order_reason};
use crate::context::NodeContext;
use crate::names::{NodeId, SiteName};
use crate::protocol::Version;
use crate::roster::Role;
use crate::time::Time;

/// How long an open attempt locks the site, if its node stays up. A driver gives up sooner.
pub(super) const LEASE: Duration = Duration::from_secs(10 * 60);

/// A node waits this long for each node that is ahead of it in line. Such a node may be up and
/// still not order, if it has a slow clock or an older pool file.
const WAIT_PER_POSITION: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Election {
    /// When this node first saw each site's latest attempt.
    seen: BTreeMap<SiteName, (Version, Time)>,
    /// Since when each site has been waiting for some node to order.
    waiting: BTreeMap<SiteName, Time>,
}

impl Election {
    /// Whether this node should order for `site` now.
    pub(super) fn is_elected(
        &mut self,
        now: Time,
        wall: u64,
        site: &SiteName,
        cx: &NodeContext,
    ) -> bool {
        let Some(position) = self.position(now, wall, site, cx) else {
            self.waiting.remove(site);
            return false;
        };
        let since = *self.waiting.entry(site.clone()).or_insert(now);
        now - since >= WAIT_PER_POSITION * position as u32
    }

    /// This node's position in line, or `None` if there is nothing to order or it must not order.
    fn position(
        &mut self,
        now: Time,
        wall: u64,
        site: &SiteName,
        cx: &NodeContext,
    ) -> Option<usize> {
        let reason = order_reason(site, wall, cx)?;
        if let Some((version, last)) = cx.ledger.attempt(site) {
            let known_for = self.known_for(now, site, version);
            let is_locked = last.challenges().is_some() && cx.membership.is_up(&version.author);
            if is_locked && known_for < LEASE {
                return None;
            }
            if last.failed_for(cx.roster.acme.get(site)?) {
                let position = position_in_line(Some(&version.author), cx);
                return position.filter(|_| !last.is_in_backoff(wall, known_for));
            }
        }
        // Only the first node orders a change. Otherwise two nodes with different pool files would
        // undo each other's change for ever.
        position_in_line(None, cx)
            .filter(|&position| position == 0 || reason != OrderReason::Changed)
    }

    /// How long ago this node first saw the attempt with this version.
    fn known_for(&mut self, now: Time, site: &SiteName, version: &Version) -> Duration {
        match self.seen.get(site) {
            Some((seen, since)) if seen == version => now - *since,
            _ => {
                self.seen.insert(site.clone(), (version.clone(), now));
                self.waiting.remove(site);
                Duration::ZERO
            }
        }
    }
}

/// The live DNS nodes line up by name. After a failure, the line starts after the node that
/// `failed`, since that may be the only node that cannot reach the CA.
fn position_in_line(failed: Option<&NodeId>, cx: &NodeContext) -> Option<usize> {
    let live = cx.roster.with(Role::Dns).filter(|node| cx.membership.is_up(node));
    let mut line: Vec<_> = live.collect();
    line.sort_by_key(|&node| Some(node) <= failed);
    line.iter().position(|&node| *node == cx.me)
}
