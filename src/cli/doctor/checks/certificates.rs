//! Whether HTTPS will work for visitors once the site is diverted.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use floodway_overlay::names::SiteName;
use futures_util::future::join_all;
use jiff::Timestamp;

use crate::cli::doctor::clients::tls::ServedCertificate;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::config::Site;
use crate::control::Command;
use crate::status::stats::{NodeStats, SiteStats};
use crate::status::validity::Validity;
use crate::text::{counted, list};

pub(crate) const ADD_TLS: &str = "Give the site `tls: {acme: {email: ADDRESS}}`, or its own \
                                  certificate with `tls: {cert: FILE, key: FILE}`.";

/// What to do about a certificate depends on where it comes from.
struct Fixes {
    missing: &'static str,
    renew: &'static str,
    names: &'static str,
    trust: &'static str,
}

const FROM_FILES: Fixes = Fixes {
    missing: "Reload the node with a pool file that has the site's `tls`.",
    renew: "Renew it, and copy it to every node that serves the site.",
    names: "Have it issued for the site and all its aliases.",
    trust: "Unless its authority is a private one, put the whole chain in `tls.cert`, \
            as in fullchain.pem.",
};

const FROM_ACME: Fixes = Fixes {
    missing: "A first order takes a minute or so. If one has failed, the reason follows.",
    renew: "Its renewal is overdue. If an order has failed, the reason follows.",
    names: "Delegate each of those names to the pool, and reload every DNS node that lacks one.",
    trust: "If `tls.acme.directory` is a staging authority, whose certificates no browser takes, \
            remove that key and reload.",
};

pub(crate) async fn check(pool: &LivePool<'_>, name: &SiteName) -> Vec<Finding> {
    let (site, port) = (&pool.config.sites[name], pool.config.ports.https);
    if !site.https {
        return vec![without_tls(name, site, port).await];
    }
    let fixes = if site.acme.is_some() { &FROM_ACME } else { &FROM_FILES };
    let at_nodes = pool.servers(name).map(async |node| {
        let finding = match first_served(&node.addresses, port, name).await {
            Some(Ok(served)) => check_certificate(&served, name, site, fixes),
            Some(Err(error)) => {
                Finding::failure(format!("no certificate to show ({error})."), fixes.missing)
            }
            None => Finding::skipped("the certificate cannot be seen while the port is shut."),
        };
        finding.at(&node.name)
    });
    let mut findings = join_all(at_nodes).await;
    if site.acme.is_some() {
        let stats = stats_of(pool, name).await.unwrap_or_default();
        findings.extend([failed_order(&stats), refused_names(&stats)].into_iter().flatten());
    }
    findings
}

/// A handshake cannot show why a certificate or a name is missing. Every node knows why, so the
/// first one is asked.
async fn stats_of(pool: &LivePool<'_>, site: &SiteName) -> Option<SiteStats> {
    let command = Command::Stats { sites: vec![site.clone()] };
    let node = &pool.nodes().next()?.name;
    let mut stats: NodeStats = pool.operator.ask(node, &command).await.ok()?;
    stats.sites.remove(site)
}

fn failed_order(stats: &SiteStats) -> Option<Finding> {
    Some(Finding::warning(
        format!("The last order for a certificate failed: {}.", stats.order_failure.as_ref()?),
        "The site must be delegated to the pool, and the DNS nodes must reach the authority. \
         The pool tries again by itself, and any node's log says when.",
    ))
}

fn refused_names(stats: &SiteStats) -> Option<Finding> {
    let refused = &stats.refused_names;
    let each = Vec::from_iter(refused.iter().map(|(name, why)| format!("{name}: {why}")));
    (!each.is_empty()).then(|| {
        Finding::warning(
            format!("The authority has left out {}.", each.join("; ")),
            "An alias must be delegated to the pool. Without the wildcard no HTTPS visitor is \
             handed over: allow it in the CAA records. The pool tries again within a day.",
        )
    })
}

async fn first_served(
    ips: &[IpAddr],
    port: u16,
    host: &SiteName,
) -> Option<io::Result<ServedCertificate>> {
    let all = join_all(ips.iter().map(|&ip| ServedCertificate::at((ip, port).into(), host))).await;
    all.into_iter().flatten().next()
}

fn check_certificate(
    served: &ServedCertificate,
    name: &SiteName,
    site: &Site,
    fixes: &Fixes,
) -> Finding {
    let until = served.until.strftime("%F");
    let lacking = list(std::iter::once(name).chain(&site.aliases).filter(|it| !served.covers(it)));
    match Validity::of(&(served.from..=served.until), Timestamp::now()) {
        Validity::Expired => {
            Finding::failure(format!("the certificate expired on {until}."), fixes.renew)
        }
        Validity::NotYet => Finding::failure(
            format!("the certificate is not valid until {}.", served.from),
            "Check this machine's clock, or put the last certificate back.",
        ),
        _ if !lacking.is_empty() => Finding::failure(
            format!("the certificate is not for {lacking}, so browsers will refuse it."),
            fixes.names,
        ),
        Validity::Expiring(days) => Finding::warning(
            format!("the certificate expires within {}, on {until}.", counted(days, "day")),
            fixes.renew,
        ),
        _ if !served.is_trusted() => Finding::warning(
            format!("the certificate is valid until {until}, but this machine does not trust it."),
            fixes.trust,
        ),
        _ => Finding::good(format!("the certificate is valid until {until}.")),
    }
}

/// Checks that a site without `tls` has no HTTPS visitors today. A server that presents only some
/// other site's certificate has none.
async fn without_tls(name: &SiteName, site: &Site, port: u16) -> Finding {
    let hosts = std::iter::once(name).chain(&site.aliases);
    let origin = site.origin.as_ref().filter(|it| !it.is_loopback()).and_then(|it| it.address());
    let addresses = BTreeSet::from_iter(site.direct.iter().copied().chain(origin));
    let tries = hosts.flat_map(|host| addresses.iter().map(move |&ip| (host, ip)));
    let answering = join_all(tries.map(async |(host, ip)| {
        ServedCertificate::at((ip, port).into(), host)
            .await?
            .ok()?
            .covers(host)
            .then_some((host, ip))
    }));
    match answering.await.into_iter().flatten().next() {
        Some((host, ip)) => Finding::failure(
            format!(
                "{host} answers HTTPS at {ip}, but the pool has no certificate for it. \
                 Every https:// link will fail while it is diverted."
            ),
            ADD_TLS,
        ),
        None if site.origin.as_ref().is_some_and(|it| it.is_https()) => Finding::warning(
            "Its origin has a certificate for it, but the pool serves it only over HTTP.",
            ADD_TLS,
        ),
        None if addresses.is_empty() => {
            Finding::skipped("It has no `tls`, and no `direct` address at which to try HTTPS.")
        }
        None => Finding::good("It has no `tls`, and does not answer HTTPS directly either."),
    }
}
