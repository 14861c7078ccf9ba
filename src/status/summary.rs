//! Combines a status with the nodes' stats, to say whether visitors are served and what to fix.

use std::collections::BTreeMap;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_store::client::Census;
use serde::Serialize;

use super::health::{Health, SiteFacts, Visitors};
use super::mirror::MirrorSummary;
use super::uncached::Uncached;
use super::{NodeStatus, PoolStats, SiteStatus, Status, StoreSummary, concerns};
use crate::config::Config;

/// As JSON it is `/status.json`.
#[derive(Serialize)]
pub(crate) struct Summary<'a> {
    pub(crate) node: &'a NodeId,
    pub(crate) headline: String,
    pub(crate) concerns: Vec<String>,
    pub(crate) nodes: &'a BTreeMap<NodeId, NodeStatus>,
    sites: BTreeMap<&'a SiteName, SiteSummary<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) store: Option<StoreSummary>,
}

#[derive(Serialize)]
pub(crate) struct SiteSummary<'a> {
    #[serde(flatten)]
    pub(super) status: &'a SiteStatus,
    /// Missing if the site is not in the pool file of whoever asks.
    #[serde(flatten)]
    pub(super) health: Option<Health>,
    pub(super) uncached: Vec<Uncached>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mirror: Option<MirrorSummary>,
}

impl<'a> Summary<'a> {
    pub(crate) fn of(
        config: &Config,
        status: &'a Status,
        pool_stats: &PoolStats,
        census: Option<&Census>,
    ) -> Self {
        let sites = status.sites.iter().map(|(name, state)| {
            let judge = |site| SiteFacts { name, site, state, status, pool_stats }.judge();
            let site = config.sites.get(name);
            let uncached = Uncached::of(name, site.map(|site| &site.cache), pool_stats);
            let (health, mut mirror) =
                (site.map(judge), MirrorSummary::of(config, name, pool_stats));
            if let Some(mirror) = mirror.as_mut().filter(|mirror| mirror.is_ready())
                && health.as_ref().is_some_and(|health| health.visitors == Visitors::OriginDown)
            {
                mirror.summary += " Visitors now get these pages.";
            }
            (name, SiteSummary { status: state, health, uncached, mirror })
        });
        let (node, nodes, (headline, concerns)) = (&status.node, &status.nodes, Default::default());
        let store = StoreSummary::of(config, status, pool_stats, census);
        let mut summary = Self { node, headline, concerns, nodes, sites: sites.collect(), store };
        let worst_first = summary.worst_first().into_iter();
        let judged: Vec<_> =
            worst_first.filter_map(|(name, site)| Some((name, site.health.as_ref()?))).collect();
        let mirrors = summary.sites.values().flat_map(|site| &site.mirror).map(|it| &it.concerns);
        let stored = summary.store.iter().map(|store| &store.concerns).chain(mirrors).flatten();
        let concerns = concerns::of(status, pool_stats, &judged, stored);
        let headline = self::headline(status, &judged, &concerns);
        (summary.headline, summary.concerns) = (headline, concerns);
        summary
    }

    /// Among sites of equal health, the diverted ones come first.
    pub(crate) fn worst_first(&self) -> Vec<(&'a SiteName, &SiteSummary<'a>)> {
        let mut sites: Vec<_> = self.sites.iter().map(|(name, site)| (*name, site)).collect();
        sites.sort_by(|(_, a), (_, b)| {
            let (first, second) = (a.rank(), b.rank());
            first.0.cmp(&second.0).then(second.1.total_cmp(&first.1)).then(first.2.cmp(&second.2))
        });
        sites
    }

    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key of a status is text") + "\n"
    }
}

impl SiteSummary<'_> {
    /// The sort key: the visitors' state, the share of failures, and whether the site is calm.
    fn rank(&self) -> (Visitors, f64, bool) {
        let health = self.health.as_ref();
        // Idle counts as served, or the page would reorder its sites at each visit to a quiet one.
        let visitors = health.map_or(Visitors::Unknown, |it| it.visitors.min(Visitors::Served));
        let failures = health.and_then(|it| it.failures).filter(|it| it.are_worrying());
        let is_calm =
            !self.status.is_diverted() || self.status.reason.as_deref() == Some("unmonitored");
        (visitors, failures.map_or(0.0, |it| it.share), is_calm)
    }
}

fn headline(status: &Status, worst_first: &[(&SiteName, &Health)], concerns: &[String]) -> String {
    if status.has_lost_its_name_servers() {
        return "No name server is left".into();
    }
    let mut problems = worst_first.iter().filter_map(|(name, health)| health.problem(name));
    if let Some(worst) = problems.next() {
        return match problems.count() {
            0 => worst,
            1 => format!("{worst}, and 1 more site needs attention"),
            more => format!("{worst}, and {more} more sites need attention"),
        };
    }
    let lines = status.sites.values().filter_map(|site| site.admission.as_ref());
    if let waiting @ 1.. = lines.map(|it| u64::from(it.waiting)).sum() {
        let attention = if concerns.is_empty() { "" } else { ", but the pool needs attention" };
        return format!("Visitors are being served, with {waiting} in line{attention}");
    }
    let has_visitors = worst_first.iter().any(|(_, health)| health.visitors == Visitors::Served);
    match (has_visitors, concerns.is_empty()) {
        (true, true) => "Visitors are being served",
        (true, false) => "Visitors are being served, but the pool needs attention",
        (false, true) => "No visitors in the last minute",
        (false, false) => "No visitors in the last minute, and the pool needs attention",
    }
    .into()
}
