//! All that the status page shows: the pool file, the status and the nodes' accounts, put together.
//!
//! `page/overview.js` describes the same shapes to the page's script.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use floodway_overlay::{NodeId, SiteName};
use serde::Serialize;

use super::survey;
use crate::config::{Config, Site};
use crate::node::history::{Counts, Diversion, STEP};
use crate::status::report::{Asked, Machine, SiteAccount};
use crate::status::{Accounts, NodeStatus, SiteSummary, Status, Summary};

const URLS: usize = 8;

/// What was asked for less often may be one visitor's own.
const FEWEST_REQUESTS: u64 = 3;

/// Times are in seconds.
#[derive(Serialize)]
pub(super) struct Overview<'a> {
    node: &'a NodeId,
    /// Until the next overview.
    period: f64,
    step: f64,
    headline: &'a str,
    concerns: &'a [String],
    nodes: Vec<NodeView<'a>>,
    /// The worst first.
    sites: Vec<SiteView<'a>>,
}

#[derive(Serialize)]
struct NodeView<'a> {
    name: &'a NodeId,
    #[serde(flatten)]
    status: &'a NodeStatus,
    machine: Option<&'a Machine>,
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

/// Rows have an entry for each step, the newest first.
#[derive(Debug, Serialize)]
struct Activity {
    rates: Vec<f64>,
    /// Missing if the monitor, which knows it, gave no account.
    origin_rates: Option<Vec<f64>>,
    minute: Counts,
    /// The share of that minute's requests. Missing like `origin_rates`, or if there were none.
    kept: Option<f64>,
    hottest: Vec<Asked>,
    diversions: Vec<Diversion>,
}

impl Overview<'_> {
    pub(super) fn to_json(config: &Config, status: &Status, accounts: &Accounts) -> Vec<u8> {
        let summary = Summary::of(config, status, accounts);
        let nodes = summary.nodes.iter().map(|(name, status)| NodeView {
            name,
            status,
            machine: accounts.get(name).map(|account| &account.machine),
        });
        let sites = summary.worst_first().into_iter().map(|(name, summary)| {
            let monitor = config.sites.get(name).and_then(MonitorView::of);
            let activity = Activity::of(name, monitor.as_ref().map(|it| &it.node), accounts);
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
    fn of(site: &SiteName, monitor: Option<&NodeId>, accounts: &Accounts) -> Option<Self> {
        let witnesses = accounts.values().filter(|account| account.sites.contains_key(site));
        let parts: Vec<_> = witnesses.clone().map(|account| &account.sites[site]).collect();
        // Each node knows the whole pool's past, but only back to its own start.
        let eldest = witnesses.max_by(|a, b| a.machine.uptime.total_cmp(&b.machine.uptime))?;
        let eldest = &eldest.sites[site];

        let gate = monitor.map_or(Some(eldest), |node| accounts.get(node)?.sites.get(site));
        let origin_rates = gate.map(|gate| origin_rates(&parts, gate.origin_requests.len()));
        let mut minute = Counts::default();
        parts.iter().for_each(|part| minute += part.minute);
        Some(Self {
            rates: eldest.rates.clone(),
            kept: gate.and(minute.kept()),
            origin_rates,
            minute,
            hottest: hottest(&parts),
            diversions: eldest.diversions.clone(),
        })
    }
}

fn origin_rates(parts: &[&SiteAccount], steps: usize) -> Vec<f64> {
    let requests = |step| parts.iter().filter_map(move |part| part.origin_requests.get(step));
    let rate =
        |step| requests(step).map(|&count: &u64| count as f64).sum::<f64>() / STEP.as_secs_f64();
    (0..steps).map(rate).collect()
}

fn hottest(parts: &[&SiteAccount]) -> Vec<Asked> {
    let mut sums = BTreeMap::<_, u64>::new();
    for asked in parts.iter().flat_map(|part| &part.hottest) {
        *sums.entry((&asked.target, asked.is_bypassed)).or_default() += asked.requests;
    }
    let mut sums: Vec<_> = sums.into_iter().filter(|(_, sum)| *sum >= FEWEST_REQUESTS).collect();
    sums.sort_by_key(|(_, sum)| Reverse(*sum));
    let asked = |((target, is_bypassed), requests): ((&String, _), _)| Asked {
        target: target.clone(),
        is_bypassed,
        requests,
    };
    sums.into_iter().take(URLS).map(asked).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json, to_value};

    use super::*;

    /// As an old shield and a young proxy tell it.
    fn activity(monitor: Option<&str>) -> Value {
        let asked = |target, requests| json!({"target": target, "is_bypassed": false, "requests": requests});
        let accounts = json!({
            "home": {"machine": {"uptime": 6}, "sites": {"site": {
                "rates": [9, 8, 7], "origin_requests": [2, 4, 6],
                "minute": {"requests": 10, "origin": 12},
                "hottest": [asked("/a", 5), asked("/b", 2), asked("/own", 2)],
            }}},
            "young": {"machine": {"uptime": 2}, "sites": {"site": {
                "rates": [9], "origin_requests": [1],
                "minute": {"requests": 38, "origin": 1, "failed": 3},
                "hottest": [asked("/b", 4)],
            }}},
        });
        let monitor = monitor.map(|name| name.parse().unwrap());
        let accounts = from_value(accounts).unwrap();
        to_value(Activity::of(&"site".parse().unwrap(), monitor.as_ref(), &accounts)).unwrap()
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
