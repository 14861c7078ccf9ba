//! The metrics that say whether an idle pool would work if a crowd came now.
//!
//! Most are about the whole pool, so that one node can speak for those that cannot be scraped.

use floodway_overlay::roster::Role;

use super::Readings;
use crate::config::Config;
use crate::node::history::History;
use crate::status::Status;

pub(super) fn read(status: &Status, config: &Config, history: &History, readings: &mut Readings) {
    nodes(status, readings);
    sites(status, readings);
    store(status, config, readings);
    thresholds(config, readings);
    monitors(history, status, config, readings);
}

fn nodes(status: &Status, readings: &mut Readings) {
    let mut up = readings.gauge("floodway_peer_up", "1 while this node sees that one as up.");
    for (name, node) in &status.nodes {
        up.set(&[("peer", name.as_str())], node.up);
    }
    let help = "Live name servers, if the pool has any.";
    let mut name_servers = readings.gauge("floodway_name_servers_up", help);
    if status.with(Role::Dns).next().is_some() {
        name_servers.set(&[], status.with(Role::Dns).filter(|(_, node)| node.up).count() as f64);
    }
    let help = "1 while DNS leaves a live proxy out for a site, and otherwise absent.";
    let mut left_out = readings.gauge("floodway_proxy_left_out", help);
    for (name, node) in &status.nodes {
        for (site, why) in &node.cannot_serve {
            left_out.set(&[("peer", name.as_str()), ("site", site.as_str()), ("why", why)], 1);
        }
    }
}

fn sites(status: &Status, readings: &mut Readings) {
    let mut proxies =
        readings.gauge("floodway_site_proxies", "Live proxies that can serve the site.");
    for name in status.sites.keys() {
        proxies.set(&[("site", name.as_str())], status.proxies_for(name).count() as f64);
    }
    let mut pinned =
        readings.gauge("floodway_site_pinned", "1 while the site is pinned to that state.");
    for (name, site) in &status.sites {
        for state in ["direct", "diverted"] {
            let labels = [("site", name.as_str()), ("state", state)];
            pinned.set(&labels, site.pinned && site.state == state);
        }
    }
    let help = "Visitors' requests over the whole pool, a watched log included.";
    let mut rate = readings.gauge("floodway_site_requests_per_second", help);
    for (name, site) in &status.sites {
        rate.set(&[("site", name.as_str())], site.rate);
    }
}

fn store(status: &Status, config: &Config, readings: &mut Readings) {
    let Some(layout) = config.store.as_ref().map(|store| &store.layout) else { return };
    let down = layout.nodes().iter().filter(|node| !status.is_up(node)).count();
    readings.gauge("floodway_store_nodes_down", "Store nodes that are down.").set(&[], down as f64);
    let help = "How many store nodes may be down while every complete value can be read.";
    readings.gauge("floodway_store_parity", help).set(&[], layout.coding().parity() as f64);
}

fn thresholds(config: &Config, readings: &mut Readings) {
    let help = "The trigger.rate and release.rate of a site that has a monitor.";
    let mut rates = readings.gauge("floodway_site_threshold_requests_per_second", help);
    for (name, site) in &config.sites {
        let Some(rules) = site.monitor.as_ref().map(|monitor| &monitor.rules) else { continue };
        rates.set(&[("site", name.as_str()), ("threshold", "trigger")], rules.trigger.rate);
        rates.set(&[("site", name.as_str()), ("threshold", "release")], rules.release.rate);
    }
}

/// What only a site's monitor knows.
fn monitors(history: &History, status: &Status, config: &Config, readings: &mut Readings) {
    let monitored = config.monitored_by(&status.node).map(|(_, monitor, site)| {
        (site.name.as_str(), monitor.access_log.is_some(), history.checks(&site.name))
    });
    let monitored: Vec<_> = monitored.collect();
    let mut failing =
        readings.gauge("floodway_probe_failing", "1 while the origin keeps failing its probe.");
    for (site, _, checks) in &monitored {
        failing.set(&[("site", site)], checks.probe_fault().is_some());
    }
    let help = "Requests that a watched access log has shown.";
    let watched = monitored.iter().filter(|(_, is_watching, _)| *is_watching);
    let mut logged = readings.counter("floodway_watched_requests_total", help);
    for (site, _, checks) in watched.clone() {
        logged.set(&[("site", site), ("from", "visitor")], checks.visitors().arrived as f64);
        logged.set(&[("site", site), ("from", "pool")], checks.own_requests() as f64);
    }
    let help = "Visitors' requests that a watched access log has shown with a 5xx status.";
    let mut failures = readings.counter("floodway_watched_failures_total", help);
    for (site, _, checks) in watched {
        failures.set(&[("site", site)], checks.visitors().failed as f64);
    }
}
