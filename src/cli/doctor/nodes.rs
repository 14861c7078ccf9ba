//! Whether the nodes are up, hear one another, and run from the same files.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Error, Result};
use floodway_overlay::{NodeId, Role};
use jiff::Timestamp;

use super::clocks::{self, Reading};
use super::findings::Finding;
use super::{Patient, list};
use crate::control::{Command, Operator};
use crate::link::DialError;
use crate::node::self_check::Testimony;
use crate::status::Status;

const MOST_DIFFERENCES_SHOWN: usize = 5;

/// What one node said.
pub(super) struct Interview {
    pub(super) testimony: Testimony,
    view: Status,
    pub(super) clock: Reading,
}

impl Interview {
    pub(super) async fn of(operator: &Operator, node: &NodeId) -> Result<Self> {
        let asked = Timestamp::now().as_millisecond();
        let testimony: Testimony = operator.ask(node, &Command::Testify).await?;
        let clock = Reading::between(asked, testimony.clock, Timestamp::now().as_millisecond());
        Ok(Self { testimony, clock, view: operator.ask(node, &Command::Status).await? })
    }

    fn hears(&self, node: &NodeId) -> bool {
        self.view.nodes.get(node).is_some_and(|peer| peer.up)
    }
}

pub(super) fn check(patient: &Patient, silent: &[(&NodeId, Error)]) -> Vec<Finding> {
    let heard = || patient.heard.iter().map(|(&name, interview)| (name, interview));
    let mut findings = Vec::from_iter(heard().map(|(name, _)| Finding::good("up.").at(name)));
    findings.extend(silent.iter().map(|(name, error)| silence(patient, name, error).at(name)));
    for (name, interview) in heard() {
        let unheard = heard().map(|(other, _)| other).filter(|other| !interview.hears(other));
        findings.extend(unheard.map(|other| cut_off(patient, other).at(name)));
        findings.extend(interview.testimony.unreadable_logs.iter().map(|it| blind(it).at(name)));
        findings.extend(left_out(name, &interview.view));
        findings.extend(pins(&interview.view));
    }
    findings.extend(heard().map(|(name, it)| pool_file(patient, &it.testimony).at(name)));
    findings.extend(zone_files(patient));
    findings.extend(versions(patient));
    findings.extend(clocks::check(&Vec::from_iter(heard().map(|(name, it)| (name, it.clock)))));
    findings
}

fn silence(patient: &Patient, node: &NodeId, error: &Error) -> Finding {
    let port = patient.config.ports.overlay;
    match error.downcast_ref() {
        Some(DialError::Unreachable { .. }) if patient.heard.values().any(|it| it.hears(node)) => {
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

fn cut_off(patient: &Patient, other: &NodeId) -> Finding {
    let port = patient.config.ports.overlay;
    Finding::failure(
        format!("cannot hear {other}, which is running."),
        format!("Open TCP port {port} between them, both ways, and give them the same pool file."),
    )
}

fn blind(log: &str) -> Finding {
    Finding::failure(
        format!("will see no crowd, since it cannot read {log}."),
        "Correct `monitor.access_log`, or let the node's user read it. On Debian: \
         `adduser floodway adm`, and restart the node.",
    )
}

fn left_out(node: &NodeId, view: &Status) -> impl Iterator<Item = Finding> {
    let fix = "Mend what is said below of its ports and certificates. If they pass from here, \
               open its public ports to the DNS nodes and the monitor too.";
    view.nodes.get(node).into_iter().flat_map(|me| &me.cannot_serve).map(move |(site, why)| {
        Finding::failure(format!("left out of DNS answers for {site}: {why}."), fix).at(node)
    })
}

fn pins(view: &Status) -> impl Iterator<Item = Finding> {
    let held = view.sites.iter().filter(|(_, site)| site.pinned && site.state == "direct");
    held.map(|(site, _)| {
        Finding::warning(
            format!("{site} is pinned direct, so no crowd will divert it."),
            format!("Run `floodway pin {site} auto`."),
        )
    })
}

fn pool_file(patient: &Patient, testimony: &Testimony) -> Finding {
    let fix = "Copy the right pool file to every machine, and reload each node that gets a new \
               one: `systemctl reload floodway`, or SIGHUP.";
    let Some(theirs) = &testimony.pool_file else {
        return Finding::skipped("the pool file is too long to be compared.");
    };
    let Some(mut keys) = patient.config.differences(theirs) else {
        let problem = "running from a pool file that this machine's version cannot read.";
        return Finding::failure(problem, fix);
    };
    if keys.is_empty() {
        return Finding::good("running from the same pool file as this machine's.");
    }
    if keys.len() > MOST_DIFFERENCES_SHOWN {
        let rest = keys.split_off(MOST_DIFFERENCES_SHOWN);
        keys.push(format!("and {} more", rest.len()));
    }
    let problem = format!("running from a pool file that differs from this one in {}.", list(keys));
    Finding::failure(problem, fix)
}

fn zone_files(patient: &Patient) -> Vec<Finding> {
    let mut serials = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
    for node in patient.nodes().filter(|node| node.has(Role::Dns)) {
        for (zone, serial) in &patient.heard[&node.name].testimony.serials {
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

fn versions(patient: &Patient) -> Option<Finding> {
    let heard = || patient.heard.iter().map(|(name, it)| (name, &it.testimony.version));
    let is_mixed = BTreeSet::from_iter(heard().map(|(_, version)| version)).len() > 1;
    let each = list(heard().map(|(name, version)| format!("{name} {version}")));
    is_mixed.then(|| Finding::warning(format!("Versions differ: {each}."), "Upgrade the older."))
}
