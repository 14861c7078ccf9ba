//! Whether a site's visitors are being served, and if not, why.

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::reports::{PublicPort, UnfitReason};
use floodway_overlay::roster::Role;
use serde::Serialize;

use super::dns::Dns;
use super::failures::{self, Failures};
use super::stats::SiteStats;
use super::validity::Validity;
use super::{PoolStats, SiteStatus, Status};
use crate::config::Site;

/// How a site's visitors fare, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Visitors {
    /// DNS sends them nowhere that answers, so they appear in no count.
    Unreachable,
    Failing,
    /// They can get only what the pool holds.
    OriginDown,
    /// No node that could see them has given its stats.
    Unknown,
    Served,
    /// None has come for a minute.
    Idle,
}

#[derive(Debug, Serialize)]
pub(crate) struct Health {
    pub(super) visitors: Visitors,
    pub(super) failures: Option<Failures>,
    pub(super) dns: Option<Dns>,
    pub(super) origin_fault: Option<String>,
    /// What a diverted site waits for before it returns to direct. Each item follows "waits for".
    pub(super) release_waits_for: Vec<String>,
    #[serde(skip)]
    pub(super) concerns: Vec<String>,
}

/// All that is known of one site.
pub(super) struct SiteFacts<'a> {
    pub(super) name: &'a SiteName,
    pub(super) site: &'a Site,
    pub(super) state: &'a SiteStatus,
    pub(super) status: &'a Status,
    pub(super) pool_stats: &'a PoolStats,
}

impl SiteFacts<'_> {
    pub(super) fn judge(&self) -> Health {
        let parts = Vec::from_iter(self.pool_stats.keys().filter_map(|node| self.site_stats(node)));
        let dns = Dns::of(self.name, self.site, self.status, self.pool_stats);
        let (failures, origin_fault) = (Failures::of(&parts), self.origin_fault(&parts));
        let dead_end = dns.as_ref().and_then(|dns| self.dead_end(dns, failures.is_some()));
        let worrying = failures.filter(Failures::are_worrying);

        let visitors = if dead_end.is_some() || self.status.has_lost_its_name_servers() {
            Visitors::Unreachable
        } else if worrying.is_some() {
            Visitors::Failing
        } else if origin_fault.is_some() {
            Visitors::OriginDown
        } else if !self.sees_visitors(dns.as_ref()) {
            Visitors::Unknown
        } else if failures.is_some() {
            Visitors::Served
        } else {
            Visitors::Idle
        };
        let name = self.name;
        let concerns = [
            self.dns_concern(dns.as_ref(), dead_end),
            worrying.map(|failures| failures.describe(name.as_str())),
            origin_fault.as_ref().map(|fault| format!("The origin of {name} is down: {fault}.")),
            self.outdated_watcher().map(|node| {
                format!("{node} counts no failures in the log of {name} until it is upgraded.")
            }),
        ];
        let concerns = concerns.into_iter().flatten().collect();
        let release_waits_for = self.release_waits_for();
        Health { visitors, failures, dns, origin_fault, release_waits_for, concerns }
    }

    fn site_stats(&self, node: &NodeId) -> Option<&SiteStats> {
        self.pool_stats.get(node)?.sites.get(self.name)
    }

    fn monitor(&self) -> Option<&NodeId> {
        self.site.monitor.as_ref().map(|monitor| &monitor.rules.node)
    }

    fn lost_shield(&self) -> Option<&NodeId> {
        self.site.shield().filter(|shield| !self.status.is_up(shield))
    }

    /// The site's watching monitor, if it is too old to count the failures in its log.
    fn outdated_watcher(&self) -> Option<&NodeId> {
        let watcher = self.monitor().filter(|_| self.site.shield().is_none())?;
        self.site_stats(watcher)?.recent.is_none().then_some(watcher)
    }

    /// A monitor's probe decides if there is one, since all other requests may be for one broken page.
    fn origin_fault(&self, parts: &[&SiteStats]) -> Option<String> {
        if let Some(shield) = self.lost_shield() {
            return Some(format!("the only way to it is through {shield}, which is down"));
        }
        match self.monitor().and_then(|monitor| self.site_stats(monitor)) {
            Some(monitor) => monitor.probe_fault.clone(),
            None => failures::at_the_origin(parts),
        }
    }

    /// Why none of the addresses that DNS gives will work. The text follows them in a sentence.
    fn dead_end(&self, dns: &Dns, has_visitors: bool) -> Option<&'static str> {
        let lacks_certificate = |node: &NodeId| {
            let validity = self.site_stats(node).and_then(|stats| stats.validity);
            matches!(validity, Some(Validity::Missing | Validity::NotYet | Validity::Expired))
        };
        let shut = UnfitReason::Shut(PublicPort::Http).to_string();
        let answers = |node: &&NodeId| {
            let node = self.status.nodes.get(*node);
            node.is_some_and(|it| it.up && it.cannot_serve.get(self.name) != Some(&shut))
        };
        let mut servers = Vec::from_iter(dns.proxies.iter().filter(answers));
        // If visitors arrive, a failed check is ignored: the name server may be behind the site's NAT.
        let is_calm = !self.state.pinned && !self.state.is_diverted();
        let accepts = dns.direct_accepts.filter(|_| !(is_calm && has_visitors));
        if !dns.direct.is_empty() && accepts.unwrap_or(self.lost_shield().is_none()) {
            // With no shield it is the site's own web server, of whose certificate nothing is known.
            servers.push(self.site.shield()?);
        }
        if dns.direct.is_empty() && dns.proxies.is_empty() {
            Some("since the pool file has none for it")
        } else if servers.is_empty() {
            Some("where nothing answers")
        } else {
            servers.into_iter().all(lacks_certificate).then_some("where no certificate is valid")
        }
    }

    fn sees_visitors(&self, dns: Option<&Dns>) -> bool {
        let is_direct = dns.map_or(!self.state.is_diverted(), |dns| dns.proxies.is_empty());
        if is_direct {
            let monitor = self.monitor().and_then(|monitor| self.site_stats(monitor));
            return monitor.is_some_and(|stats| stats.unreadable_log.is_none())
                && self.outdated_watcher().is_none();
        }
        self.status.with(Role::Proxy).any(|(node, _)| self.site_stats(node).is_some())
    }

    fn dns_concern(&self, dns: Option<&Dns>, dead_end: Option<&str>) -> Option<String> {
        let name = self.name;
        let has_no_proxy = self.status.proxies_for(name).next().is_none();
        let is_diverted = self.state.is_diverted();
        let Some(dns) = dns.filter(|_| dead_end.is_some() || has_no_proxy && is_diverted) else {
            return has_no_proxy
                .then(|| format!("No proxy can serve {name}, so a crowd has nowhere to go."));
        };
        let to = dns.destinations() + &dead_end.map(|why| format!(", {why}")).unwrap_or_default();
        Some(if self.state.pinned && !is_diverted {
            format!("The pin on {name} sends its visitors to {to}. Run `floodway pin {name} auto`.")
        } else if has_no_proxy {
            format!("No proxy can serve {name}, so DNS sends its visitors to {to}.")
        } else {
            format!("DNS sends the visitors of {name} to {to}.")
        })
    }

    fn release_waits_for(&self) -> Vec<String> {
        let Some(monitor) = self.monitor().filter(|_| self.state.is_diverted()) else {
            return Vec::new();
        };
        let pin = self.state.pinned.then(|| "an operator to take the pin out".into());
        let unmet = match self.site_stats(monitor) {
            Some(stats) => stats.release_waits_for.clone(),
            None if self.status.is_up(monitor) || self.state.pinned => Vec::new(),
            None => vec![format!("its monitor, {monitor}, to come back")],
        };
        pin.into_iter().chain(unmet).collect()
    }
}

impl Health {
    /// One line that says what is wrong for the site's visitors, if anything is.
    pub(super) fn problem(&self, name: &SiteName) -> Option<String> {
        Some(match self.visitors {
            Visitors::Unreachable => format!("Visitors cannot reach {name}"),
            Visitors::Failing => format!("{} of requests to {name} fail", self.failures?.percent()),
            Visitors::OriginDown => format!("The origin of {name} is down"),
            Visitors::Unknown => format!("The pool cannot tell whether {name} is being served"),
            Visitors::Served | Visitors::Idle => return None,
        })
    }
}
