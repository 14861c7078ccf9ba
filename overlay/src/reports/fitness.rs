//! Which sites this node cannot serve, and why.

use std::collections::{BTreeMap, BTreeSet};

use super::port_check::PortChecks;
use crate::names::{NodeId, SiteName};
use crate::protocol::reports::{PublicPort, UnfitReason};
use crate::roster::{Role, Roster};
use crate::time::Time;

#[derive(Default)]
pub(crate) struct Fitness {
    pub(crate) port_checks: PortChecks,
    /// The sites for which this node has no valid certificate.
    pub(crate) uncertified: BTreeSet<SiteName>,
    /// This node is about to stop.
    pub(crate) is_leaving: bool,
}

impl Fitness {
    /// `rate` is this node's requests a second. `is_behind` says whether this node lacks a site's
    /// current release.
    pub(crate) fn unfit_sites(
        &self,
        now: Time,
        me: &NodeId,
        roster: &Roster,
        rate: f64,
        is_behind: impl Fn(&SiteName) -> bool,
    ) -> BTreeMap<SiteName, UnfitReason> {
        let is_unreachable = |port| self.port_checks.is_unreachable(now, port, rate);
        let is_proxy = roster.has(me, Role::Proxy);
        let reason = |site: &SiteName| {
            if self.is_leaving && (is_proxy || roster.shield(site) == Some(me)) {
                Some(UnfitReason::Leaving)
            } else if !is_proxy {
                None
            } else if is_behind(site) {
                Some(UnfitReason::Behind)
            } else if self.uncertified.contains(site) {
                Some(UnfitReason::Certificate)
            } else if is_unreachable(PublicPort::Http) {
                Some(UnfitReason::Shut(PublicPort::Http))
            } else if roster.secure.contains(site) && is_unreachable(PublicPort::Https) {
                Some(UnfitReason::Shut(PublicPort::Https))
            } else {
                None
            }
        };
        roster.sites.keys().filter_map(|site| Some((site.clone(), reason(site)?))).collect()
    }
}
