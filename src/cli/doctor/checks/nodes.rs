//! Whether the nodes are up, can reach one another, and run from the same files.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Error;
use floodway_overlay::names::NodeId;
use floodway_overlay::roster::Role;

use super::clocks;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::link::DialError;
use crate::node::self_check::SelfCheck;
use crate::status::{Status, failing_disks};
use crate::text::{list, list_first};

const MAX_DIFFERENCES_SHOWN: usize = 5;

pub(crate) fn check(pool: &LivePool) -> Vec<Finding> {
    let reports = || pool.reports.iter().map(|(&name, report)| (name, report));
    let mut findings = Vec::from_iter(reports().map(|(name, _)| Finding::good("up.").at(name)));
    findings
        .extend(pool.unreachable.iter().map(|(name, error)| no_answer(pool, name, error).at(name)));
    for (name, report) in reports() {
        let missing = reports().map(|(other, _)| other).filter(|other| !report.sees_as_up(other));
        findings.extend(missing.map(|other| cannot_hear(pool, other).at(name)));
        findings
            .extend(report.self_check.unreadable_logs.iter().map(|it| unreadable_log(it).at(name)));
        findings.extend(left_out_of_dns(name, &report.status));
        findings.extend(pins(&report.status));
    }
    findings.extend(reports().map(|(name, it)| pool_file(pool, &it.self_check).at(name)));
    findings.extend(failing_disks(&pool.stats).map(|concern| Finding::from(&concern)));
    findings.extend(zone_files(pool));
    findings.extend(versions(pool));
    findings.extend(clocks::check(&Vec::from_iter(reports().map(|(name, it)| (name, it.clock)))));
    findings
}

fn no_answer(pool: &LivePool, node: &NodeId, error: &Error) -> Finding {
    let port = pool.config.ports.overlay;
    match error.downcast_ref() {
        Some(DialError::Unreachable { .. })
            if pool.reports.values().any(|it| it.sees_as_up(node)) =>
        {
            Finding::failure(
                format!("other nodes hear it, but from this machine {error}."),
                format!(
                    "Unless it has only just stopped, open its TCP port {port} to this machine, \
                     or run this on another node."
                ),
            )
        }
        Some(DialError::Unreachable { .. }) => Finding::failure(
            format!("down: {error}."),
            format!(
                "Start it: `systemctl start floodway`, or `floodway run --node {node}`. If it is \
                 running, open its TCP port {port} to the other nodes and to this machine."
            ),
        ),
        Some(DialError::AnotherSecret { .. }) => Finding::failure(
            "has another secret than this machine.",
            "Put the same `secret_file` on every machine, and reload the nodes that get a new one.",
        ),
        Some(DialError::AnotherNode { address, found }) => Finding::failure(
            format!("{found} answers in its place, at {address}."),
            "Correct the addresses in the pool file, or the name under which that machine runs.",
        ),
        _ => Finding::failure(
            format!("cannot be examined: {error:#}."),
            "Read its log, and see that it runs the same version of Floodway as this machine.",
        ),
    }
}

fn cannot_hear(pool: &LivePool, other: &NodeId) -> Finding {
    let port = pool.config.ports.overlay;
    Finding::failure(
        format!("cannot hear {other}, which is running."),
        format!("Open TCP port {port} between them, both ways, and give them the same pool file."),
    )
}

fn unreadable_log(log: &str) -> Finding {
    Finding::failure(
        format!("will see no crowd, since it cannot read {log}."),
        "Correct `monitor.access_log`, or let the node's user read it. On Debian: \
         `adduser floodway adm`, and restart the node.",
    )
}

fn left_out_of_dns(node: &NodeId, status: &Status) -> impl Iterator<Item = Finding> {
    let fix = "Mend what is said below of its ports and certificates. If they pass from here, \
               open its public ports to the DNS nodes and the monitor too.";
    status.nodes.get(node).into_iter().flat_map(|me| &me.cannot_serve).map(move |(site, why)| {
        Finding::failure(format!("left out of DNS answers for {site}: {why}."), fix).at(node)
    })
}

fn pins(status: &Status) -> impl Iterator<Item = Finding> {
    let held = status.sites.iter().filter(|(_, site)| site.pinned && site.state == "direct");
    held.map(|(site, _)| {
        Finding::warning(
            format!("{site} is pinned direct, so no crowd will divert it."),
            format!("Run `floodway pin {site} auto`."),
        )
    })
}

fn pool_file(pool: &LivePool, self_check: &SelfCheck) -> Finding {
    let fix = "Copy the right pool file to every machine, and reload each node that gets a new \
               one: `systemctl reload floodway`, or SIGHUP.";
    let Some(theirs) = &self_check.pool_file else {
        return Finding::skipped("the pool file is too long to be compared.");
    };
    let Some(keys) = pool.config.differences(theirs) else {
        let problem = "running from a pool file that this machine's version cannot read.";
        return Finding::failure(problem, fix);
    };
    if keys.is_empty() {
        return Finding::good("running from the same pool file as this machine's.");
    }
    let keys = list_first(MAX_DIFFERENCES_SHOWN, keys);
    let problem = format!("running from a pool file that differs from this one in {keys}.");
    Finding::failure(problem, fix)
}

fn zone_files(pool: &LivePool) -> Vec<Finding> {
    let mut serials = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
    for node in pool.nodes().filter(|node| node.has(Role::Dns)) {
        for (zone, serial) in &pool.reports[&node.name].self_check.serials {
            serials.entry(zone).or_default().entry(serial).or_default().push(&node.name);
        }
    }
    let differing = serials.into_iter().filter(|(_, holders)| holders.len() > 1);
    let failure = |(zone, holders): (_, BTreeMap<_, _>)| {
        let each =
            holders.into_iter().map(|(serial, nodes)| format!("{serial} at {}", list(nodes)));
        Finding::failure(
            format!("The zone file of {zone} differs: serial {}.", list(each)),
            "Copy the newest to every DNS node, and reload them.",
        )
    };
    differing.map(failure).collect()
}

fn versions(pool: &LivePool) -> Option<Finding> {
    let reports = || pool.reports.iter().map(|(name, it)| (name, &it.self_check.version));
    let is_mixed = BTreeSet::from_iter(reports().map(|(_, version)| version)).len() > 1;
    let each = list(reports().map(|(name, version)| format!("{name} {version}")));
    is_mixed.then(|| Finding::warning(format!("Versions differ: {each}."), "Upgrade the older."))
}
