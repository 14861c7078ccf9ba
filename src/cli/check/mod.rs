//! `floodway check`: validates the pool file, and says how it was understood.

mod caching;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::{IpAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use floodway_overlay::roster::Monitoring;
use floodway_proxies::settings::OriginLimit;

use crate::config::{
    Config, FilesToLoad, Monitor, ResolvedNames, Site, StoreSettings, role_name, show_duration,
};
use crate::node::monitor::log;
use crate::text::list;

/// For all lookups together. A caller cannot set a timeout on the system's resolver.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_LOOKUPS: usize = 64;

pub(crate) fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path, FilesToLoad::Everything)?;
    let extra =
        config.extra_warnings(path, &look_up(config.origin_names_to_resolve(), system_lookup));
    for warning in config.warnings.iter().chain(&extra) {
        let _ = writeln!(io::stderr(), "warning: {warning}\n");
    }
    let logs =
        config.sites.values().filter_map(|site| site.monitor.as_ref()?.access_log.as_deref());
    for warning in logs.collect::<BTreeSet<_>>().into_iter().filter_map(log::format_warning) {
        let _ = writeln!(io::stderr(), "warning: {warning}\n");
    }
    let mut out = io::stdout().lock();
    writeln!(out, "{} is valid.", path.display())?;
    Ok(summarise(&config, &mut out)?)
}

/// Leaves out any name that gets no answer in time. Its thread runs on until the process ends.
fn look_up(names: Vec<String>, resolve: fn(&str) -> io::Result<Vec<IpAddr>>) -> ResolvedNames {
    let (found, answers) = mpsc::channel();
    for name in names.into_iter().take(MAX_LOOKUPS) {
        let found = found.clone();
        let lookup = move || resolve(&name).map(|addresses| found.send((name, addresses)));
        let _ = thread::Builder::new().spawn(lookup);
    }
    drop(found);
    let deadline = Instant::now() + LOOKUP_TIMEOUT;
    let next = || answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
    std::iter::from_fn(next).collect()
}

fn system_lookup(name: &str) -> io::Result<Vec<IpAddr>> {
    Ok((name, 0).to_socket_addrs()?.map(|socket| socket.ip()).collect())
}

fn summarise(config: &Config, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nNodes")?;
    let rows = config.nodes.iter().map(|(name, node)| {
        (name, list(node.roles.iter().copied().map(role_name)), list(&node.addresses))
    });
    let name_width = rows.clone().map(|(name, ..)| name.as_str().len()).max().unwrap_or(0);
    let roles_width = rows.clone().map(|(_, roles, _)| roles.len()).max().unwrap_or(0);
    for (name, roles, addresses) in rows {
        writeln!(out, "  {name:name_width$}  {roles:roles_width$}  {addresses}")?;
    }

    if !config.regions.is_empty() {
        writeln!(out, "\nRegions")?;
    }
    for (name, visitors) in &config.regions {
        let nodes = config.nodes.values().filter(|node| node.region == *name);
        let nodes = list(nodes.map(|node| &node.name));
        let (networks, countries) = (visitors.networks.len(), visitors.countries.len());
        writeln!(out, "  {name}: nodes [{nodes}], networks {networks}, countries {countries}")?;
    }

    if let Some(store) = &config.store {
        describe_store(store, out)?;
    }

    if !config.sites.is_empty() {
        writeln!(out, "\nSites")?;
    }
    for (name, site) in &config.sites {
        writeln!(out, "  {name}")?;
        describe_site(site, out)?;
    }

    let files: Vec<_> = config.catalog.iter().flat_map(|catalog| catalog.files()).collect();
    if !files.is_empty() {
        writeln!(out, "\nZone files")?;
    }
    for (zone, serial) in files {
        writeln!(out, "  {zone}, serial {serial}")?;
    }
    Ok(())
}

fn describe_store(store: &StoreSettings, out: &mut impl Write) -> io::Result<()> {
    let (coding, nodes) = (store.layout.coding(), store.layout.nodes().len());
    let (data, parity, shards) = (coding.data(), coding.parity(), coding.shards());
    let cost = shards as f64 / data as f64;
    writeln!(out, "\nStore")?;
    writeln!(out, "  {data} data and {parity} parity shards, at {cost:.2} times a value's size")?;
    writeln!(out, "  every value survives the loss of any {parity} of the {nodes} nodes")?;
    match shards - coding.put_quorum() {
        0 => writeln!(out, "  a put needs all {shards} of its nodes up")?,
        spare => writeln!(out, "  a put succeeds with {spare} of its {shards} nodes down")?,
    }
    let regions = store.layout.max_shards_by_region();
    for (region, most) in regions.iter().filter(|_| regions.len() > 1) {
        let outcome = match parity.checked_sub(*most) {
            None => "values do NOT survive its loss".into(),
            Some(0) => "values survive its loss".into(),
            Some(more) => format!("values survive its loss, and that of {more} more nodes"),
        };
        writeln!(out, "  region {region} holds up to {most} shards of a value: {outcome}")?;
    }
    writeln!(out, "  published files of {} and more go there", ByteSize(store.large))
}

fn describe_site(site: &Site, out: &mut impl Write) -> io::Result<()> {
    if !site.aliases.is_empty() {
        writeln!(out, "    also {}", list(&site.aliases))?;
    }
    let schemes = if site.https { "http and https" } else { "http" };
    match &site.origin {
        Some(origin) => writeln!(out, "    served over {schemes}, from {origin}")?,
        None => writeln!(out, "    served over {schemes}, with no origin: only what is published")?,
    }
    if site.origin.is_some() {
        caching::describe(site, out)?;
        describe_admission(site, out)?;
    }
    if let Some(mirror) = &site.mirror {
        let (every, limit) = (show_duration(&mirror.every), ByteSize(mirror.limit));
        writeln!(out, "    a mirror of up to {limit}, read again every {every}")?;
    }
    match &site.monitor {
        Some(monitor) => describe_monitor(site, monitor, out),
        None => writeln!(out, "    always diverted, since it has no monitor"),
    }
}

fn describe_admission(site: &Site, out: &mut impl Write) -> io::Result<()> {
    let OriginLimit { in_flight, is_adaptive, .. } = site.origin_limit;
    let fewer = if is_adaptive { ", and fewer if that serves as many" } else { "" };
    writeln!(out, "    at most {in_flight} requests at the origin at once{fewer}")?;
    match site.waiting_room.as_ref().map(show_duration) {
        Some(session) => writeln!(
            out,
            "    a waiting room when the origin is full; an unused pass lasts {session}"
        )?,
        None => writeln!(out, "    no waiting room")?,
    }
    if !site.staff_from.is_empty() {
        writeln!(out, "    staff from {}", list(&site.staff_from))?;
    }
    if site.monitor.is_some() && site.shield().is_none() {
        writeln!(
            out,
            "    visitors who still go direct meet no limit and no room; a shield would hold them too"
        )?;
    }
    Ok(())
}

fn describe_monitor(site: &Site, monitor: &Monitor, out: &mut impl Write) -> io::Result<()> {
    let Monitoring { node, trigger, release, .. } = &monitor.rules;
    let role = match &monitor.access_log {
        Some(log) => format!("watched by {node} in {}", log.display()),
        None => format!("shielded by {node}"),
    };
    writeln!(out, "    {role}, direct at {}", list(&site.direct))?;
    let (window, after) = (show_duration(&trigger.window), show_duration(&release.after));
    writeln!(out, "    diverts above {} requests/s over {window}", trigger.rate)?;
    let others = [
        trigger.bandwidth.map(|speed| format!("{} Mbit/s", speed as f64 * 8.0 / 1e6)),
        trigger.latency.map(|latency| format!("{} of latency", show_duration(&latency))),
        trigger.error_ratio.map(|ratio| format!("an error ratio of {ratio}")),
        trigger.in_flight.map(|requests| format!("{requests} requests in flight")),
    ];
    if others.iter().any(Option::is_some) {
        writeln!(out, "    or above {}", list(others.into_iter().flatten()))?;
    }
    writeln!(out, "    or when probes of {} fail", monitor.probe)?;
    writeln!(out, "    releases under {} requests/s over {after}", release.rate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookup_that_fails_or_never_ends_holds_up_no_other() {
        let resolve = |name: &str| match name {
            "stuck" => loop {
                thread::park();
            },
            "known" => Ok(vec![[192, 0, 2, 1].into()]),
            _ => Err(io::ErrorKind::NotFound.into()),
        };
        let resolved = look_up(["stuck", "unknown", "known"].map(String::from).into(), resolve);
        assert_eq!(resolved, [("known".into(), vec![[192, 0, 2, 1].into()])].into());
    }
}
