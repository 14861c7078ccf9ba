//! Whether resolvers are sent to the pool, and get its answers.
//!
//! A resolver that has reached one DNS node believes that node's list of the others. That would
//! hide stale glue or a forgotten server, so the parent zone is asked as well.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use floodway_overlay::names::SiteName;
use floodway_overlay::roster::Role;
use futures_util::future::join_all;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::cli::doctor::clients::dns::{self, Question, Resolver, display_name};
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::config::{Config, Node, Site};
use crate::text::list;

const DELEGATION_FIX: &str = "Put what `floodway delegation` prints into the parent zone, or enter it at the \
                     registrar, in place of the name's present records.";
/// How many of the parent's name servers are tried. Each one that does not answer costs seconds.
const MAX_PARENT_SERVERS: usize = 2;

/// A name server, as a zone names it.
struct NameServer {
    name: String,
    addresses: Vec<IpAddr>,
}

pub(crate) async fn check(pool: &LivePool<'_>, resolver: &Resolver) -> Vec<Finding> {
    let config = pool.config;
    let name_server = pool.nodes().find(|node| node.has(Role::Dns));
    let Some(zones) = name_server.map(|node| &pool.reports[&node.name].self_check.zones) else {
        return vec![Finding::skipped("The pool has no DNS node that is up.")];
    };
    let zones = join_all(
        zones.iter().map(async |zone| check_zone(config, resolver, &dns::name(zone)?).await),
    );
    let origins =
        join_all(config.sites.values().map(|site| check_origin_name(config, resolver, site)));
    let (zones, origins) = tokio::join!(zones, origins);
    let resolver_failure = |error: io::Error| {
        let fix = "Name another with `--resolver ADDR`.";
        vec![Finding::failure(format!("The resolver {resolver} is of no help: {error}."), fix)]
    };
    let zones = zones.into_iter().flat_map(|findings| findings.unwrap_or_else(resolver_failure));
    zones.chain(origins.into_iter().flatten()).collect()
}

/// Stops at the first step that fails, since the later steps would fail for the same reason.
async fn check_zone(config: &Config, resolver: &Resolver, zone: &Name) -> io::Result<Vec<Finding>> {
    let name = display_name(zone);
    let mut findings = vec![match referral(resolver, zone).await? {
        Some(servers) => check_servers(config, "The parent zone", &name, &servers, DELEGATION_FIX),
        None => Finding::skipped(format!(
            "No name server of the zone above {name} answers this machine, so the glue is unchecked."
        )),
    }];
    if !findings.iter().any(Finding::is_failure) {
        findings.push(check_at_resolver(config, resolver, zone).await);
    }
    if !findings.iter().any(Finding::is_failure) {
        let hosts = config.sites.iter().flat_map(|(name, site)| {
            std::iter::once(name).chain(&site.aliases).map(move |host| (host, site))
        });
        for (host, site) in hosts {
            let name = dns::name(host.as_str())?;
            if zone.zone_of(&name) {
                findings.push(check_addresses(
                    config,
                    host,
                    site,
                    &resolver.addresses(&name).await,
                ));
            }
        }
    }
    Ok(findings)
}

/// The name servers that the parent zone lists, or `None` if the parent cannot be asked.
async fn referral(resolver: &Resolver, zone: &Name) -> io::Result<Option<Vec<NameServer>>> {
    let (mut above, mut parents) = (zone.clone(), Vec::new());
    while parents.is_empty() && !above.is_root() {
        above = above.base_name();
        parents = ns_names(&resolver.ask(&above, RecordType::NS).await?, &above);
    }
    let question = Question::direct(zone.clone(), RecordType::NS);
    for parent in parents.iter().take(MAX_PARENT_SERVERS) {
        let Some(&address) = resolver.addresses(parent).await.first() else { continue };
        let Ok(reply) = question.ask((address, dns::PORT).into()).await else { continue };
        // Ignore a lame server, and a resolver to which the network has redirected the query.
        let is_referral = !reply.metadata.recursion_available && !ns_names(&reply, zone).is_empty();
        let is_parents = reply.metadata.authoritative || is_referral;
        let code = reply.metadata.response_code;
        if is_parents && matches!(code, ResponseCode::NoError | ResponseCode::NXDomain) {
            return Ok(Some(servers(resolver, &reply, zone).await));
        }
    }
    Ok(None)
}

async fn check_at_resolver(config: &Config, resolver: &Resolver, zone: &Name) -> Finding {
    let name = display_name(zone);
    let (ds_records, reply) =
        tokio::join!(resolver.ask(zone, RecordType::DS), resolver.ask(zone, RecordType::NS));
    let mut ds_records = ds_records.iter().flat_map(|reply| &reply.answers);
    if ds_records.any(|record| record.name == *zone && record.record_type() == RecordType::DS) {
        return Finding::failure(
            format!("{name} has a DS record, so validating resolvers refuse the pool's answers."),
            "Have the DS record removed, at the registrar or from the parent zone. \
             The pool's zones are unsigned.",
        );
    }
    let Some(reply) = reply.ok().filter(|it| it.metadata.response_code != ResponseCode::ServFail)
    else {
        return Finding::failure(
            format!("The resolver {resolver} gets no answer from the name servers of {name}."),
            "See that the parent zone has what `floodway delegation` prints, and that port 53 of \
             the DNS nodes is open to everyone, over UDP and TCP.",
        );
    };
    let fix = format!(
        "{DELEGATION_FIX} If that is done, wait until the old records expire, and see that no zone file \
         of the pool has NS records of its own."
    );
    let servers = servers(resolver, &reply, zone).await;
    check_servers(config, &format!("The resolver {resolver}"), &name, &servers, &fix)
}

fn ns_names(reply: &Message, zone: &Name) -> Vec<Name> {
    let records = reply.answers.iter().chain(&reply.authorities).filter(|it| it.name == *zone);
    let ns_names = records.filter_map(|record| match &record.data {
        RData::NS(server) => Some(server.0.clone()),
        _ => None,
    });
    BTreeSet::from_iter(ns_names).into_iter().collect()
}

/// The name servers in a reply. Their addresses come from the glue if there is any, since a
/// resolver uses that first.
async fn servers(resolver: &Resolver, reply: &Message, zone: &Name) -> Vec<NameServer> {
    let server = async |name: Name| {
        let glue = reply.additionals.iter().filter(|record| record.name == name);
        let mut addresses: Vec<_> = glue.filter_map(|record| record.data.ip_addr()).collect();
        if addresses.is_empty() {
            addresses = resolver.addresses(&name).await;
        }
        NameServer { name: display_name(&name), addresses }
    };
    join_all(ns_names(reply, zone).into_iter().map(server)).await
}

/// Servers are matched with nodes by address, since a registrar may insist on names of its own.
fn check_servers(
    config: &Config,
    who: &str,
    zone: &str,
    servers: &[NameServer],
    fix: &str,
) -> Finding {
    if servers.is_empty() {
        let problem = format!("{who} has no name servers for {zone}: it is not delegated.");
        return Finding::failure(problem, fix);
    }
    let nodes = || config.with_role(Role::Dns);
    let is_ours = |address: &IpAddr| nodes().any(|node| node.addresses.contains(address));
    let unknown = servers.iter().filter_map(|NameServer { name, addresses }| {
        let foreign = list(addresses.iter().filter(|address| !is_ours(address)));
        let foreign = if addresses.is_empty() { "no address".into() } else { foreign };
        (!foreign.is_empty()).then(|| format!("{name} ({foreign})"))
    });
    let unknown = list(unknown);
    if !unknown.is_empty() {
        let problem = format!("{who} sends {zone} to what is no DNS node of the pool: {unknown}.");
        return Finding::failure(problem, fix);
    }
    let named: Vec<_> = servers.iter().flat_map(|server| &server.addresses).collect();
    let is_named = |node: &&Node| node.addresses.iter().any(|address| named.contains(&address));
    let (present, absent): (Vec<_>, Vec<_>) = nodes().partition(is_named);
    let [present, absent] = [present, absent].map(|nodes| list(nodes.iter().map(|it| &it.name)));
    if absent.is_empty() {
        Finding::good(format!("{who} sends {zone} to {present}."))
    } else {
        Finding::warning(format!("{who} sends {zone} to {present}, but not to {absent}."), fix)
    }
}

fn check_addresses(config: &Config, host: &SiteName, site: &Site, addresses: &[IpAddr]) -> Finding {
    let is_proxy = |ip| config.with_role(Role::Proxy).any(|node| node.addresses.contains(ip));
    let foreign = list(addresses.iter().filter(|&ip| !site.direct.contains(ip) && !is_proxy(ip)));
    if addresses.is_empty() {
        let fix = "Start a proxy, or give the site a `direct` address. A resolver may also be \
                   remembering an older answer.";
        Finding::failure(format!("{host} resolves to no address."), fix)
    } else if foreign.is_empty() {
        Finding::good(format!("{host} resolves to {}.", list(addresses)))
    } else {
        Finding::failure(
            format!("{host} resolves to {foreign}, which is neither `direct` nor a proxy."),
            "Wait until the old record expires. If this lasts, the resolver has an override of \
             its own for the name.",
        )
    }
}

/// An origin whose name is a CNAME of a site works only until that site is diverted.
async fn check_origin_name(config: &Config, resolver: &Resolver, site: &Site) -> Option<Finding> {
    let origin = site.origin.as_ref()?;
    let host =
        Some(origin.host()).filter(|_| origin.address().is_none() && !origin.is_loopback())?;
    let reply = resolver.ask(&dns::name(host).ok()?, RecordType::A).await.ok()?;
    let site =
        reply.answers.iter().find_map(|record| config.site_named(&display_name(&record.name)))?;
    Some(Finding::failure(
        format!(
            "The origin {host} is a CNAME of {site}, so it will lead to the proxies themselves."
        ),
        "Write the web server's IP address in `origin`, or give that name an address of its own.",
    ))
}
