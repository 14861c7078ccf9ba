//! All that the status page shows: the pool file, the status and the nodes' stats, put together.
//!
//! `page/overview.js` describes the same shapes to the page's script.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_store::client::Census;
use serde::Serialize;

use super::survey;
use crate::config::{Config, Site};
use crate::status::stats::{Counts, Diversion, MachineStats, PoolStats, STEP, SiteStats, UrlCount};
use crate::status::{NodeStatus, SiteSummary, Status, StoreSummary, Summary};

const URLS: usize = 8;

/// A URL with fewer requests may be private to one visitor, and is not shown.
const FEWEST_REQUESTS: u64 = 3;

/// Times are in seconds.
#[derive(Serialize)]
pub(super) struct Overview<'a> {
    node: &'a NodeId,
    /// The time until the next overview.
    period: f64,
    step: f64,
    headline: &'a str,
    concerns: &'a [String],
    nodes: Vec<NodeView<'a>>,
    /// The worst first.
    sites: Vec<SiteView<'a>>,
    store: Option<&'a StoreSummary>,
}

#[derive(Serialize)]
struct NodeView<'a> {
    name: &'a NodeId,
    #[serde(flatten)]
    status: &'a NodeStatus,
    machine: Option<&'a MachineStats>,
}

#[derive(Serialize)]
struct SiteView<'a> {
    name: &'a SiteName,
    #[serde(flatten)]
    summary: &'a SiteSummary<'a>,
    monitor: Option<MonitorView>,
    activity: Option<Activity>,
}

#[derive(Serialize)]
struct MonitorView {
    node: NodeId,
    is_shield: bool,
    trigger: f64,
    release: f64,
}

/// The rates have an entry for each step, the newest first.
#[derive(Debug, Serialize)]
struct Activity {
    rates: Vec<f64>,
    /// Missing if the monitor, which knows it, gave no stats.
    origin_rates: Option<Vec<f64>>,
    minute: Counts,
    /// The share of that minute's requests that were kept from the origin. Missing like `origin_rates`, or if there were none.
    kept: Option<f64>,
    hottest: Vec<UrlCount>,
    diversions: Vec<Diversion>,
}

impl Overview<'_> {
    pub(super) fn to_json(
        config: &Config,
        status: &Status,
        pool_stats: &PoolStats,
        census: Option<&Census>,
    ) -> Vec<u8> {
        let summary = Summary::of(config, status, pool_stats, census);
        let nodes = summary.nodes.iter().map(|(name, status)| NodeView {
            name,
            status,
            machine: pool_stats.get(name).map(|stats| &stats.machine),
        });
        let sites = summary.worst_first().into_iter().map(|(name, summary)| {
            let monitor = config.sites.get(name).and_then(MonitorView::of);
            let activity = Activity::of(name, monitor.as_ref().map(|it| &it.node), pool_stats);
            SiteView { name, summary, monitor, activity }
        });
        let overview = Overview {
            node: summary.node,
            period: survey::period(config.nodes.len()).as_secs_f64(),
            step: STEP.as_secs_f64(),
            headline: &summary.headline,
            concerns: &summary.concerns,
            nodes: nodes.collect(),
            sites: sites.collect(),
            store: summary.store.as_ref(),
        };
        serde_json::to_vec(&overview).expect("every key of an overview is text")
    }
}

impl MonitorView {
    fn of(site: &Site) -> Option<Self> {
        let rules = &site.monitor.as_ref()?.rules;
        Some(Self {
            node: rules.node.clone(),
            is_shield: site.shield().is_some(),
            trigger: rules.trigger.rate,
            release: rules.release.rate,
        })
    }
}

impl Activity {
    fn of(site: &SiteName, monitor: Option<&NodeId>, pool_stats: &PoolStats) -> Option<Self> {
        let nodes = pool_stats.values().filter(|stats| stats.sites.contains_key(site));
        let parts: Vec<_> = nodes.clone().map(|stats| &stats.sites[site]).collect();
        // Each node knows the whole pool's past, but only back to its own start.
        let oldest = nodes.max_by(|a, b| a.machine.uptime.total_cmp(&b.machine.uptime))?;
        let oldest = &oldest.sites[site];

        let at_origin = monitor.map_or(Some(oldest), |node| pool_stats.get(node)?.sites.get(site));
        let origin_rates =
            at_origin.map(|at_origin| origin_rates(&parts, at_origin.origin_requests.len()));
        let mut minute = Counts::default();
        parts.iter().for_each(|part| minute += part.minute);
        Some(Self {
            rates: oldest.rates.clone(),
            kept: at_origin.and(minute.kept()),
            origin_rates,
            minute,
            hottest: hottest(&parts),
            diversions: oldest.diversions.clone(),
        })
    }
}

fn origin_rates(parts: &[&SiteStats], steps: usize) -> Vec<f64> {
    let requests = |step| parts.iter().filter_map(move |part| part.origin_requests.get(step));
    let rate =
        |step| requests(step).map(|&count: &u64| count as f64).sum::<f64>() / STEP.as_secs_f64();
    (0..steps).map(rate).collect()
}

fn hottest(parts: &[&SiteStats]) -> Vec<UrlCount> {
    let mut sums = BTreeMap::<_, u64>::new();
    for url_count in parts.iter().flat_map(|part| &part.hottest) {
        *sums.entry((&url_count.target, url_count.is_bypassed)).or_default() += url_count.requests;
    }
    let mut sums: Vec<_> = sums.into_iter().filter(|(_, sum)| *sum >= FEWEST_REQUESTS).collect();
    sums.sort_by_key(|(_, sum)| Reverse(*sum));
    let url_count = |((target, is_bypassed), requests): ((&String, _), _)| UrlCount {
        target: target.clone(),
        is_bypassed,
        requests,
    };
    sums.into_iter().take(URLS).map(url_count).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json, to_value};

    use super::*;

    /// From a shield that has run for long, and a proxy that has just started.
    fn activity(monitor: Option<&str>) -> Value {
        let url_count = |target, requests| json!({"target": target, "is_bypassed": false, "requests": requests});
        let pool_stats = json!({
            "home": {"machine": {"uptime": 6}, "sites": {"site": {
                "rates": [9, 8, 7], "origin_requests": [2, 4, 6],
                "minute": {"requests": 10, "origin": 12},
                "hottest": [url_count("/a", 5), url_count("/b", 2), url_count("/own", 2)],
            }}},
            "young": {"machine": {"uptime": 2}, "sites": {"site": {
                "rates": [9], "origin_requests": [1],
                "minute": {"requests": 38, "origin": 1, "failed": 3},
                "hottest": [url_count("/b", 4)],
            }}},
        });
        let monitor = monitor.map(|name| name.parse().unwrap());
        let pool_stats = from_value(pool_stats).unwrap();
        to_value(Activity::of(&"site".parse().unwrap(), monitor.as_ref(), &pool_stats)).unwrap()
    }

    #[test]
    fn the_nodes_parts_are_added_up_and_the_past_is_the_eldests() {
        let expected = json!({
            "rates": [9.0, 8.0, 7.0],
            "origin_rates": [1.5, 2.0, 3.0],
            "minute": {
                "arrived": 0, "requests": 48, "failed": 3, "refused": 0, "unserved": 0,
                "origin": 13, "origin_failed": 0, "bytes": 0,
            },
            "kept": 32.0 / 48.0,
            "hottest": [
                {"target": "/b", "is_bypassed": false, "requests": 6},
                {"target": "/a", "is_bypassed": false, "requests": 5},
            ],
            "diversions": [],
        });
        assert_eq!((activity(Some("home")), activity(None)), (expected.clone(), expected));
    }

    #[test]
    fn what_the_monitor_has_not_told_is_unknown_and_not_zero() {
        assert_eq!(activity(Some("silent"))["origin_rates"], Value::Null);
        assert_eq!(activity(Some("silent"))["kept"], Value::Null);
        assert_eq!(activity(Some("young"))["origin_rates"], json!([1.5]));
    }
}
