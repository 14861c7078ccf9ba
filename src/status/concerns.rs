//! What an operator should fix, in sentences, the most serious first.

use std::collections::BTreeMap;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;

use super::health::{Health, Visitors};
use super::validity::Validity;
use super::{Concern, PoolStats, Status};

pub(super) fn of<'a>(
    status: &Status,
    pool_stats: &PoolStats,
    worst_first: &[(&SiteName, &Health)],
    of_store_and_mirrors: impl Iterator<Item = &'a Concern>,
) -> Vec<String> {
    let (mut concerns, me) = (Vec::new(), &status.node);
    if status.nodes.len() > 2 && status.up().len() == 1 {
        concerns.push(format!(
            "{me} reaches no other node. If it is the one that is cut off, ask another."
        ));
    }
    if status.has_lost_its_name_servers() {
        let outcome = "Once resolvers forget their last answer, visitors find no site.";
        concerns.push(format!("No name server is up. {outcome}"));
    }
    concerns.extend(worst_first.iter().flat_map(|(_, health)| health.concerns.iter().cloned()));
    let proxies = status.with(Role::Proxy).filter(|(_, node)| node.up);
    if proxies.map(|(_, node)| node.load == "heavy").min() == Some(true) {
        let fix = "Add a proxy, or raise `uplink` or `slots`.";
        concerns.push(format!("Downloads are queuing at every proxy. {fix}"));
    }
    for (node, stats) in pool_stats {
        for (site, stats) in &stats.sites {
            concerns.extend(stats.unreadable_log.as_ref().map(|log| {
                format!("{node} will see no crowd at {site}, since it cannot read {log}.")
            }));
        }
    }
    let down = status.down();
    let verb = if down.len() == 1 { "is" } else { "are" };
    concerns.extend(listed(&down).map(|nodes| format!("{nodes} {verb} down.")));
    concerns.extend(of_store_and_mirrors.map(Concern::to_string));
    concerns.extend(failing_disks(pool_stats).map(|concern| concern.to_string()));
    for (name, node) in &status.nodes {
        let left_out = |(site, why)| format!("{name} is left out for {site}: {why}.");
        concerns.extend(node.cannot_serve.iter().map(left_out));
    }
    concerns.extend(certificates(status, pool_stats));
    for (name, _) in pool_stats.iter().filter(|(_, stats)| stats.has_refused_reload) {
        concerns
            .push(format!("{name} refused its pool file at the last reload; its log says why."));
    }
    for (name, health) in worst_first {
        let site = &status.sites[*name];
        // A pin that leads nowhere is already among the concerns above.
        let is_reported =
            health.visitors == Visitors::Unreachable && health.dns.is_some() && !site.is_diverted();
        if site.pinned && !is_reported {
            let undo = format!("floodway pin {name} auto");
            concerns.push(format!("{name} is pinned {} until you run `{undo}`.", site.state));
        }
    }
    for (site, stats) in pool_stats.values().flat_map(|stats| &stats.sites) {
        let awaited = listed(&Vec::from_iter(stats.publish_waits_for.iter().cloned()));
        let waits =
            |nodes| format!("A new release of {site} waits for its files to reach {nodes}.");
        concerns.extend(awaited.map(waits));
    }
    let missing =
        status.nodes.iter().filter(|(name, node)| node.up && !pool_stats.contains_key(*name));
    let missing: Vec<_> = missing.map(|(name, _)| name.clone()).collect();
    concerns.extend(listed(&missing).map(|nodes| format!("Figures from {nodes} are missing.")));
    concerns
}

/// The nodes whose cache cannot write to its folder.
pub(crate) fn failing_disks(pool_stats: &PoolStats) -> impl Iterator<Item = Concern> {
    pool_stats.iter().filter_map(|(node, stats)| {
        let fault = stats.machine.disk_fault.as_ref()?;
        Some(Concern::warning(
            format!("{node} cannot write copies to its disk: {fault}."),
            "It caches no large file, and a restart would lose its new copies. Free some space, or lower its `disk`.",
        ))
    })
}

/// What is true of several nodes is said once.
fn certificates(status: &Status, pool_stats: &PoolStats) -> impl Iterator<Item = String> {
    let (mut flawed, mut refused) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
    let mut failures = BTreeMap::new();
    for (node, stats) in pool_stats {
        for (site, stats) in &stats.sites {
            let is_reported =
                status.nodes.get(node).is_some_and(|it| it.cannot_serve.contains_key(site));
            if let Some(flaw) = stats.validity.filter(|_| !is_reported).and_then(flaw) {
                flawed.entry((site, flaw)).or_default().push(node.clone());
            }
            refused.extend(stats.refused_names.iter().map(|(name, why)| ((site, name), why)));
            failures.extend(stats.order_failure.as_ref().map(|why| (site, why)));
        }
    }
    let flawed = flawed.into_iter().filter_map(|((site, flaw), nodes)| {
        Some(format!("The certificate for {site} {flaw} at {}.", listed(&nodes)?))
    });
    let refused = refused.into_iter().map(|((site, name), why)| {
        format!("{name} is left out of the certificate for {site}: {why}.")
    });
    let failures = failures
        .into_iter()
        .map(|(site, why)| format!("The pool could not get a certificate for {site}: {why}."));
    flawed.chain(failures).chain(refused)
}

fn flaw(validity: Validity) -> Option<String> {
    Some(match validity {
        Validity::Sound => return None,
        Validity::Missing => "is missing".into(),
        Validity::NotYet => "is not valid yet".into(),
        Validity::Expiring(1) => "expires within a day".into(),
        Validity::Expiring(days) => format!("expires within {days} days"),
        Validity::Expired => "has expired".into(),
    })
}

fn listed(nodes: &[NodeId]) -> Option<String> {
    let names: Vec<_> = nodes.iter().map(NodeId::as_str).collect();
    (!names.is_empty()).then(|| names.join(", "))
}
