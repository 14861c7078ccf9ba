//! Whether it is this node's turn to order a site's certificate.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Cause;
use crate::{Ledger, Membership, NodeId, Role, Roster, SiteName, Time, Version};

/// How long an open attempt stands, though its node lives. A driver gives up on one sooner.
pub(super) const LEASE: Duration = Duration::from_secs(10 * 60);

/// How long a node leaves to each that is ahead of it in line. That one may be alive and still not
/// order, with a slow clock or an older pool file.
const PRECEDENCE: Duration = Duration::from_secs(30);

/// What this node knows of the pool at one moment.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub(super) now: Time,
    /// Seconds since 1970.
    pub(super) wall: u64,
    pub(super) me: &'a NodeId,
    pub(super) roster: &'a Roster,
    pub(super) membership: &'a Membership,
    pub(super) ledger: &'a Ledger,
}

impl Scene<'_> {
    pub(super) fn cause(&self, site: &SiteName) -> Option<Cause> {
        let terms = self.roster.acme.get(site)?;
        match self.ledger.certificate(site) {
            Some(issued) => issued.needs_order(terms, self.wall),
            None => Some(Cause::Missing),
        }
    }

    /// The live DNS nodes line up by name. After a failure the line starts behind the node that
    /// failed, which may be the only one that cannot reach the authority.
    fn place(&self, failed: Option<&NodeId>) -> Option<usize> {
        let live = self.roster.with(Role::Dns).filter(|node| self.membership.is_up(node));
        let mut line: Vec<_> = live.collect();
        line.sort_by_key(|&node| Some(node) <= failed);
        line.iter().position(|&node| node == self.me)
    }
}

#[derive(Default)]
pub(super) struct Turns {
    /// When this node first saw each site's latest attempt.
    seen: BTreeMap<SiteName, (Version, Time)>,
    /// Since when each site has been free for someone to order.
    waiting: BTreeMap<SiteName, Time>,
}

impl Turns {
    pub(super) fn is_mine(&mut self, scene: Scene<'_>, site: &SiteName) -> bool {
        let Some(place) = self.place_in_line(scene, site) else {
            self.waiting.remove(site);
            return false;
        };
        let since = *self.waiting.entry(site.clone()).or_insert(scene.now);
        scene.now - since >= PRECEDENCE * place as u32
    }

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

    /// `None` while there is nothing to order, or this node must not.
    fn place_in_line(&mut self, scene: Scene<'_>, site: &SiteName) -> Option<usize> {
        let cause = scene.cause(site)?;
        if let Some((version, last)) = scene.ledger.attempt(site) {
            let known_for = self.known_for(scene.now, site, version);
            let is_claimed = last.challenges().is_some() && scene.membership.is_up(&version.author);
            if is_claimed && known_for < LEASE {
                return None;
            }
            if last.failed_on(scene.roster.acme.get(site)?) {
                let place = scene.place(Some(&version.author));
                return place.filter(|_| !last.is_paused(scene.wall, known_for));
            }
        }
        // Two nodes with different pool files would undo each other's change for ever.
        scene.place(None).filter(|&place| place == 0 || cause != Cause::Changed)
    }
}
